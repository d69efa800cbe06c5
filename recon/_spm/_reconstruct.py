"""From samples to a source model by sampled pattern matching, in three variants."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from recon._advice import warnings_for
from recon._fit import magnitude_error
from recon._model import Reconstruction, SourceModel
from recon._regularised import choose_damping, solve_iteratively
from recon._scan import Scan, prepare
from recon._spm._candidates import Candidates, joined, lay_out, weighted_fields
from recon._spm._findings import Current, current_of, distinct_currents, neighbours, sources_of
from recon._spm._grouping import MOST_RADIATORS, group
from recon._spm._shapes import room_for
from recon._spm._sweep import AxisMatchers, Sweep, peaks
from recon._types import Complex, Elements, Indices, Options, Real, ReconstructionError, Samples

VARIANTS = ("grouped", "improved", "conventional")
PHASES_DEG = np.arange(-180.0, 180.0, 10.0)

_USUAL_SELECTIONS = 100
_MOST_SELECTIONS = 1000
_CELLS_PER_SELECTION = 10
_SMALLEST_CLUSTER = 0.3  # of the largest at its phase
_STEPS = 60
_WORTHWHILE_REMAINDER = 0.8  # of the cross-validation score without it
_NEGLIGIBLE_REMAINDER = 0.01
_NOTABLE_REMAINDER = 0.15


@dataclass(frozen=True)
class _Solution:
    elements: Elements
    weights: Complex
    currents: list[Current]
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Dense:
    """A matrix as an Operator."""

    matrix: Complex

    def forward(self, moments: Complex) -> Complex:
        return self.matrix @ moments

    def adjoint(self, readings: Complex) -> Complex:
        return (readings.conj() @ self.matrix).conj()

    def columns(self, numbers: Indices) -> Complex:
        return self.matrix[:, numbers]

    def rows(self, numbers: Indices) -> Complex:
        return self.matrix[numbers]

    def variances(self, prior: Real) -> Real:
        return np.abs(self.matrix) ** 2 @ prior


def reconstruct_spm(samples: Samples, options: Options) -> Reconstruction:
    """Find a few coherent sources and their phases. `_sweep` has the published method, `_grouping` the default."""
    variant = VARIANTS[0] if options.variant is None else options.variant
    scan = _prepare(samples, options, variant)
    candidates = lay_out(scan, options)
    selections = _selections(options, len(candidates.elements.kinds) // 3)
    matcher = AxisMatchers(weighted_fields(scan, candidates.elements))
    measured = scan.values * scan.scale / abs(scan.scale)  # the curve's phases are those of the measurement
    if variant == "conventional":
        sweep = matcher.sweep(measured, selections, None)
        lead = np.angle(np.vdot(matcher.fields[:, sweep.picks[0]].sum(axis=1), measured), deg=True)
        curve, peaks_deg = sweep.correlation[0] * np.cos(np.radians(PHASES_DEG - lead)), [float(lead)]
    else:
        sweep = matcher.sweep(measured, selections, PHASES_DEG)
        curve, peaks_deg = sweep.correlation, PHASES_DEG[peaks(sweep.correlation)].tolist()
    if variant == "grouped":
        solution = _grouped(scan, options, candidates, matcher)
    else:
        solution = _as_published(scan, candidates, matcher, sweep)
    currents = sorted(solution.currents, key=lambda current: -current.strength)
    sources = sources_of(currents)
    model = SourceModel(scan.frequency_hz, solution.elements, solution.weights * scan.scale, scan.ground_z_m)
    fitted = model.field(scan.probes) * scan.row_weights / scan.scale
    residual = float(np.linalg.norm(fitted - scan.values) / np.linalg.norm(scan.values))
    figures = {
        "eps": magnitude_error(fitted, scan.values),
        "correlation": sweep.correlation.max(),
        "selections": selections,
        "elements": len(solution.weights),
    }
    return Reconstruction(
        "spm",
        f"Used spm ({variant}), with {selections} selections from {candidates.describe()}.",
        model,
        sources,
        residual,
        {name: float(value) for name, value in figures.items()},
        {"phase_deg": PHASES_DEG.copy(), "correlation": curve},
        warnings_for(scan, fitted, residual, 1.0, sources) + solution.warnings,
        {"peaks_deg": peaks_deg, "neighbours": neighbours(currents)},
    )


def _prepare(samples: Samples, options: Options, variant: str) -> Scan:
    if variant not in VARIANTS:
        raise ReconstructionError(f"The method spm has no variant {variant!r}. Choose one of {', '.join(VARIANTS)}.")
    if not samples.has_phase:
        raise ReconstructionError(
            "The method spm needs phase, and this scan has magnitudes only. Use the method auto or traces."
        )
    if options.source_step_m is not None and not 0 < options.source_step_m < np.inf:
        raise ReconstructionError(f"The source step is {options.source_step_m * 1e3:g} mm. Give a length above zero.")
    if options.source_box_m is None:
        return prepare(samples, options)
    spans = options.source_box_m
    if [np.size(span) for span in spans] != [2] * 3 or not np.isfinite(spans).all() or (np.diff(spans) < 0).any():
        raise ReconstructionError("The source box is not usable. Give finite limits for x, y and z, the lower first.")
    bottom_m, top_m = spans[2]
    if options.ground_z_m is not None and bottom_m < options.ground_z_m:
        raise ReconstructionError(
            f"The source box reaches down to z = {bottom_m * 1e3:g} mm, under the ground plane at "
            f"z = {options.ground_z_m * 1e3:g} mm. Raise the bottom of the box."
        )
    try:
        return prepare(samples, replace(options, source_z_m=top_m))
    except ReconstructionError as error:
        if "source plane" not in str(error):
            raise
        raise ReconstructionError(
            f"The source box reaches up to z = {top_m * 1e3:g} mm, at or above the probe. Lower the top of the box."
        ) from None


def _selections(options: Options, cells: int) -> int:
    if options.selections is None:
        return max(1, min(_USUAL_SELECTIONS, cells // _CELLS_PER_SELECTION))
    most = min(_MOST_SELECTIONS, cells)
    if not (isinstance(options.selections, Integral) and 1 <= options.selections <= most):
        raise ReconstructionError(
            f"The number of selections is {options.selections}. With {cells} places to pick from, give a whole number "
            f"from 1 to {most}, or leave it out."
        )
    return options.selections


def _as_published(scan: Scan, candidates: Candidates, matcher: AxisMatchers, sweep: Sweep) -> _Solution:
    """The selections at each peak share one current. The paper leaves it open; here it is fitted to the readings."""
    chosen = sweep.picks[peaks(sweep.correlation)]
    gains = np.linalg.lstsq(matcher.patterns(chosen), scan.values)[0]
    found: list[tuple[Indices, complex]] = []
    for picks, gain in zip(chosen, gains, strict=True):
        clusters = candidates.clusters(picks)
        found += [(c, gain * scan.scale) for c in clusters if len(c) >= _SMALLEST_CLUSTER * len(clusters[0])]
    # A source can show at two peaks. It is listed at the higher one.
    currents = [
        current_of(candidates.elements.take(cluster), np.full(len(cluster), gain), scan.k)
        for n, (cluster, gain) in enumerate(found)
        if gain and not any(np.isin(cluster, earlier).mean() > 0.5 for earlier, _ in found[:n])
    ]
    return _Solution(candidates.elements.take(chosen.ravel()), np.repeat(gains, chosen.shape[1]), currents)


def _grouped(scan: Scan, options: Options, candidates: Candidates, matcher: AxisMatchers) -> _Solution:
    room = room_for(scan, candidates, options.currents, boxed=options.source_box_m is not None)
    fit = group(room, candidates, matcher)
    currents = distinct_currents(room, fit)
    whole = [radiator.expand(scan.ground_z_m) for radiator in fit.radiators]
    parts = [(elements, spread @ a) for (elements, spread), a in zip(whole, fit.amplitudes, strict=True)]
    remainder = _remainder(scan, matcher, fit.left)
    share = 0.0
    if remainder is not None:
        parts.append((candidates.elements, remainder))
        share = float(np.linalg.norm(matcher.fields @ remainder) / np.linalg.norm(scan.values))
    warnings: tuple[str, ...] = ()
    if share > _NOTABLE_REMAINDER or len(fit.radiators) >= MOST_RADIATORS:
        warnings = (
            "A few straight currents and point sources do not describe this device, so the list of sources may be "
            "wrong or incomplete. Check the source plane and the ground plane, or use the method auto.",
        )
    parts = parts or [(candidates.elements.take(slice(1)), np.zeros(1, dtype=np.complex128))]
    return _Solution(joined([e for e, _ in parts]), np.concatenate([w for _, w in parts]), currents, warnings)


def _remainder(scan: Scan, matcher: AxisMatchers, left: Complex) -> Complex | None:
    """Regularised moments of all candidates for what the radiators leave, unless that is only noise."""
    if np.linalg.norm(left) < _NEGLIGIBLE_REMAINDER * np.linalg.norm(scan.values):
        return None
    operator = Dense(matcher.fields)
    damping = choose_damping(operator, left, None, max(0.01, scan.least_regularisation), _STEPS)
    moments = solve_iteratively(operator, left, damping, _STEPS)
    kept = np.linalg.norm(left - operator.forward(moments)) / np.linalg.norm(left)
    spare = max(1 - damping.freedom / len(left), 1e-6)
    return moments if (kept / spare) ** 2 < _WORTHWHILE_REMAINDER else None
