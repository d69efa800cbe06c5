"""From pairs to a source model with a column of weights for each mode."""

import numpy as np
from scipy import linalg

from recon._advice import sampling_advice
from recon._coherence._estimate import (
    Coherence,
    best_place,
    coherence_of,
    coherent_surfaces,
    joined,
    unexplained_share,
)
from recon._coherence._layouts import Layout, around, is_flat, matrix_of, under_plane
from recon._coherence._radiators import radiators
from recon._coherence._solve import damped, focused
from recon._coherence._surface import Surface
from recon._coherence._table import step_of
from recon._fields import effective_lengths
from recon._kernels import wavenumber
from recon._model import Reconstruction, SourceModel
from recon._options import check_options
from recon._types import Complex, Indices, Options, Pairs, Probes, Real, ReconstructionError, Source

_VARIANTS = ("field", "published")
_MOST_UNEXPLAINED = 0.2
_NOTABLE_UNEXPLAINED = 0.003
_POOR_SCATTER = 0.15
_POOR_RESIDUAL = 0.25
_PASSES, _TRIAL_PASSES = 7, 4
_TRIAL_READINGS = 600
_MODEL_ACCURACY = 0.01  # of the peak field; readings that are better than this all have the same say
_SHARED_MODE = 0.01  # of the strongest eigenvalue, for a mode that no single surface calls for
_LISTED_EIGENVALUES = 20


def reconstruct_coherence(pairs: Pairs, options: Options) -> Reconstruction:
    """Solves each mode of the coherence matrix on equivalent dipoles, after Nishina and Chen.

    A mode's field is sqrt(lambda) phi, so the model predicts rms fields. The variant "published" takes lambda phi.
    """
    _check(options)
    k, surfaces = wavenumber(pairs.frequency_hz), coherent_surfaces(pairs, options.rank)
    warnings = _completeness(surfaces, options) + _steadiness(surfaces)
    found = [(surface, part) for surface in surfaces if (part := coherence_of(surface, options.rank)).rank]
    parts = [part for _, part in found]
    probes, ranks = joined([part.probes for part in parts]), [part.rank for part in parts]
    modes = linalg.block_diag(*(part.factor for part in parts))
    say = _row_weights([surface for surface, _ in found])
    values = modes * say[:, None]
    planar = options.source_box_m is None and is_flat(probes)
    if planar and len(parts) == 1:
        layout = under_plane(pairs.frequency_hz, probes, modes, options)
    else:
        layout = _likeliest(around(pairs.frequency_hz, probes, options), probes, values, say, ranks, k, options)
    matrix = _weighted_matrix(layout, probes, np.arange(len(say)), say, k, options)
    currents = focused(matrix, values, ranks, layout, _PASSES)
    scales = np.concatenate([surface.columns.scales for surface, _ in found])
    turn, eigenvalues, rule = _common_modes(parts, modes @ currents.mixing * (scales[0] / scales[:, None]), options)
    values, moments, numbers = values @ currents.mixing @ turn, currents.moments @ turn, currents.numbers
    rank = turn.shape[1]
    emphasis = np.sqrt(eigenvalues[:rank]) if options.variant == "published" else np.ones(rank)
    elements = layout.elements.take(numbers)
    noise = currents.noise * emphasis[-1] ** 2
    sources = radiators(
        elements, moments * emphasis, layout.step_m, 2 * np.pi / k, matrix[:, numbers], values * emphasis, noise
    )
    if options.regularisation is not None:
        elements, moments = layout.elements, damped(matrix, values, options.regularisation)
    else:
        matrix = matrix[:, numbers]
    residual = float(np.linalg.norm(matrix @ moments - values) / np.linalg.norm(values))
    weights = moments * emphasis / effective_lengths(elements, k)[:, None]
    warnings += _advice(pairs.frequency_hz, probes if planar else None, sources, residual, options)
    return Reconstruction(
        "coherence",
        f"Used coherence, with {rank} mode{'s' * (rank > 1)} on {layout.description}.",
        SourceModel(pairs.frequency_hz, elements, weights, options.ground_z_m),
        sources,
        residual,
        {"rank": float(rank), "unexplained": unexplained_share(surfaces), "elements": float(len(weights))},
        {"eigenvalues": eigenvalues},
        tuple(warnings),
        {"eigenvalues": eigenvalues[:_LISTED_EIGENVALUES].tolist(), "rank_rule": rule},
    )


def _check(options: Options) -> None:
    # The settings that it shares with tikhonov have the same limits.
    shared = ("source_z_m", "ground_z_m", "source_step_m", "currents", "regularisation")
    check_options(Options(**{name: getattr(options, name) for name in shared}))
    if options.variant not in (None, *_VARIANTS):
        raise ReconstructionError(
            f"The method coherence has no variant {options.variant!r}. Choose {' or '.join(_VARIANTS)}."
        )


def _completeness(surfaces: list[Surface], options: Options) -> list[str]:
    share = unexplained_share(surfaces)
    if share < _NOTABLE_UNEXPLAINED:
        return []
    fault = f"{share * 100:.2g} % of the measured power is unexplained"
    remedy = f"Finish the pass under way, or add one with the reference on {best_place(surfaces)}"
    if share > _MOST_UNEXPLAINED and options.rank is None:
        raise ReconstructionError(
            f"These captures cannot determine the sources: {fault}, because there are more independent sources than "
            f"the references have caught. {remedy}. To see only the part that they did catch, give a rank."
        )
    return [f"The picture is incomplete: {fault}, so sources may be missing or too weak. {remedy}."]


def _steadiness(surfaces: list[Surface]) -> list[str]:
    scatter = max(_scatter(surface) for surface in surfaces)
    if scatter < _POOR_SCATTER:
        return []
    return [
        f"The captures scatter by {scatter:.0%} of the field, so the levels are uncertain. Take longer captures: each "
        "should span several periods of the slowest modulation or beat."
    ]


def _scatter(surface: Surface) -> float:
    """The standard deviation of a measured entry, as a share of the field, over the strongest quarter of the points."""
    columns = surface.columns
    strong = columns.measured & (columns.power >= np.quantile(columns.power, 0.75))[:, None]
    return float(np.median(1 / (columns.weights * columns.power[:, None])[strong]) ** 0.5) if strong.any() else 0.0


def _row_weights(surfaces: list[Surface]) -> Real:
    """Rows that were interpolated, or are otherwise far less sure than most, count less."""
    variances = np.concatenate([surface.variances for surface in surfaces])
    peak = max(surface.columns.power.max() for surface in surfaces)
    floor = _MODEL_ACCURACY**2 * peak + 2 * np.median(variances)
    return 1 / (np.sqrt(1 + variances / floor) * np.concatenate([surface.columns.scales for surface in surfaces]))


def _weighted_matrix(layout: Layout, probes: Probes, rows: Indices, say: Real, k: float, options: Options) -> Complex:
    matrix = matrix_of(layout, probes, rows, k, options.ground_z_m)
    matrix *= say[rows, None]
    if not matrix.any():
        raise ReconstructionError(
            "These currents make no field that the probe senses. Let the kind of currents be chosen."
        )
    return matrix


def _likeliest(
    layouts: list[Layout], probes: Probes, values: Complex, say: Real, ranks: list[int], k: float, options: Options
) -> Layout:
    """The kind of current that best explains a sample of the readings."""
    if len(layouts) == 1:
        return layouts[0]
    rows = np.random.default_rng(0).permutation(len(values))[:_TRIAL_READINGS]

    def cost(layout: Layout) -> float:
        matrix = _weighted_matrix(layout, probes, rows, say, k, options)
        return focused(matrix, values[rows], ranks, layout, _TRIAL_PASSES).cost

    return min(layouts, key=cost)


def _common_modes(parts: list[Coherence], aligned: Complex, options: Options) -> tuple[Complex, Real, str]:
    """The mixing that makes the aligned modes orthogonal and drops the idle ones, their eigenvalues, and the rule."""
    if len(parts) == 1:
        return np.eye(parts[0].rank, dtype=np.complex128), parts[0].eigenvalues, parts[0].rule
    _, sizes, right = np.linalg.svd(aligned, full_matrices=False)
    needed = max(int(np.count_nonzero(sizes**2 > _SHARED_MODE * sizes[0] ** 2)), *(part.rank for part in parts))
    rank = min(options.rank or needed, len(sizes))
    rule = (
        f"Rank {rank}: the {len(parts)} surfaces have ranks of {', '.join(str(part.rank) for part in parts)}. After "
        f"aligning them, the highest of those is kept, and any further mode with {_SHARED_MODE * 100:g} % of the "
        "strongest's power."
    )
    return right[:rank].conj().T, sizes**2, rule if options.rank is None else f"Rank {rank}, as asked."


def _advice(
    frequency_hz: float, plane: Probes | None, sources: tuple[Source, ...], residual: float, options: Options
) -> list[str]:
    advice = []
    if not sources:
        advice.append("No source stands out from the noise. Scan closer, or take longer captures.")
    if residual > _POOR_RESIDUAL:
        advice.append(
            f"The fit is poor: it leaves a residual of {residual:.0%}. Either the captures are short or noisy, or the "
            "source plane, box or step does not suit the device."
        )
    if plane is not None:
        low, high = plane.points_m.min(axis=0), plane.points_m.max(axis=0)
        if coarse := sampling_advice(step_of(plane), low[2] - options.source_z_m, frequency_hz):
            advice.append(coarse)
        if not all(low[0] <= s.x_m <= high[0] and low[1] <= s.y_m <= high[1] for s in sources):
            advice.append("A source lies beyond the edge of the scan, so its place is uncertain. Widen the scan.")
    if options.variant == "published":
        advice.append("The variant published weights modes by their power, so currents and fields have no unit.")
    return advice
