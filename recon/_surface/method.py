"""From samples and a mesh to surface currents.

After Li and Jiang, "An iterative source reconstruction method exploiting phaseless electric field data".
"""

from collections.abc import Iterator

import numpy as np

from recon._kernels import ETA_OHMS, wavenumber
from recon._model import Reconstruction
from recon._surface import placement
from recon._surface.basis import Basis, Whitening
from recon._surface.capacity import UNIT_HINT, check_capacity
from recon._surface.dipoles import SAFE_ERROR, dipole_model, safe_distance_m
from recon._surface.fill import fill
from recon._surface.inputs import check_options, checked, row_weights
from recon._surface.mesh import Mesh, corners, is_closed, side_lengths, size_m, size_text
from recon._surface.phased import Solution, solve_with_phase
from recon._surface.phaseless import solve_without_phase
from recon._surface.published import scan_surfaces, solve_as_published
from recon._surface.quadrature import DEGREE_2
from recon._surface.repair import repair
from recon._surface.singular import SingularBasis, decompose
from recon._surface.spots import hot_spots
from recon._types import Complex, Indices, Options, Real, ReconstructionError, Samples

_NAMES = {"electric": "electric", "magnetic": "magnetic", "both": "electric and magnetic"}
_POOR_FIT, _NO_FIT = 0.25, 0.9
_CANCELLING = 30  # times the current that the strongest pattern would need; meshes that hold their sources need 1 to 8
_SPECK = 0.02  # of the wavelength and of the scan's extent
_AMBIGUOUS = 0.2
_CHECKED_READINGS = 100


def reconstruct_surface(samples: Samples, mesh: Mesh, options: Options = Options()) -> Reconstruction:  # noqa: B008
    """The least currents on the mesh that explain the samples down to their noise.

    The mesh is repaired, and refined if it is coarse; the result's curves hold the one that was used. Input that cannot
    give a result raises ReconstructionError.
    """
    check_options(options, has_phase=samples.has_phase)
    samples = checked(samples, options.ground_z_m)
    probes, k = samples.probes, wavenumber(samples.frequency_hz)
    given = len(mesh.triangles)
    mesh, basis, currents, notes = _prepare(samples, mesh, options)
    clearance_m = placement.check_clearance(mesh, np.unique(probes.points_m, axis=0))
    surfaces = scan_surfaces(probes.points_m, mesh.vertices_m.mean(axis=0))
    if options.variant == "published" and len(surfaces) < 2:
        raise ReconstructionError(
            "The published iteration needs two or more planes, spheres or cylinders, and the scan does not divide into "
            "such. Scan a second surface, or leave the variant out."
        )

    weights, impedances = row_weights(samples), np.where(probes.magnetic, ETA_OHMS, 1.0)
    values, scale = samples.values * weights, (weights / impedances).max()
    singular = _singular_basis(samples, basis, weights / impedances / scale, options.ground_z_m, clearance_m)
    solution, how = _solve(singular, values, samples.has_phase, surfaces, options)
    unknowns, fitted = singular.unknowns(solution.amounts) / scale, singular.field(solution.amounts)
    eq10 = _relative(np.abs(fitted), np.abs(values))
    residual = _relative(fitted, values) if samples.has_phase else eq10
    notes += _fit_notes(mesh, samples, residual)
    if np.linalg.norm(solution.amounts) * singular.gains.max() > _CANCELLING * np.linalg.norm(fitted):
        notes.append(
            "The fit needs large currents that nearly cancel, as when sources lie outside the mesh. The currents and "
            f"hot spots may be wrong: check the size and place of the mesh ({size_text(mesh)})."
        )
    if not samples.has_phase:
        notes += _phase_notes(singular, solution, len(surfaces))

    rows = np.r_[np.argsort(np.abs(fitted))[-_CHECKED_READINGS:], : len(fitted) : len(fitted) // _CHECKED_READINGS + 1]
    exact = fill(basis, probes.take(rows), k, options.ground_z_m, clearance_m) @ unknowns
    model, error = dipole_model(basis, unknowns, samples.frequency_hz, options.ground_z_m, probes.take(rows), exact)
    safe_m = safe_distance_m(model, mesh, basis, unknowns)
    if error > SAFE_ERROR:
        notes.append(
            f"The scan is so close to the mesh that fields predicted at its points are off by {error:.0%}. "
            f"Predict from {safe_m * 1e3:.3g} mm outwards, or move the mesh away from the scan."
        )
    densities = basis.densities(unknowns, DEGREE_2[0])
    blur_m = min(0.5 / k, clearance_m / 2, size_m(mesh) / 10)
    origin = f", refined from {given}" if len(mesh.triangles) > given else ""
    return Reconstruction(
        "surface",
        f"Used surface, with {_NAMES[currents]} currents on {'a closed' if is_closed(mesh) else 'an open'} mesh of "
        f"{len(mesh.triangles)} triangles{origin} ({sum(basis.counts)} unknowns), by {how}. "
        f"Predict fields no closer than {safe_m * 1e3:.3g} mm to the mesh.",
        model,
        hot_spots(mesh, basis, densities.mean(axis=2), blur_m, has_phase=samples.has_phase)
        if residual < _NO_FIT
        else (),
        residual,
        {
            "iterations": float(len(solution.convergence)),
            "eq10": eq10,
            "unknowns": float(sum(basis.counts)),
            "safe_distance_m": safe_m,
        },
        {"convergence": solution.convergence, **_curves(mesh, basis, densities)},
        tuple(notes),
    )


def _prepare(samples: Samples, given: Mesh, options: Options) -> tuple[Mesh, Basis, str, list[str]]:
    """The mesh to use, its basis, the kind of currents, and what the user should know of them."""
    sound, repairs = repair(given)
    notes = list(repairs)
    points_m, wavelength_m = np.unique(samples.probes.points_m, axis=0), 2 * np.pi / wavenumber(samples.frequency_hz)
    placement.check_scale(sound, points_m, wavelength_m, options.ground_z_m)
    mesh = placement.refined(sound, points_m, wavelength_m)
    longest_m = side_lengths(corners(sound)).max()
    if mesh is not sound and longest_m > min(wavelength_m, size_m(sound)) / 3:
        notes.append(
            f"The mesh was too coarse, with edges up to {longest_m * 1e3:.4g} mm, and was refined from "
            f"{len(sound.triangles)} to {len(mesh.triangles)} triangles."
        )
    currents: str = options.currents or ("both" if is_closed(mesh) or mesh.magnetic is not None else "electric")
    if currents == "electric" and mesh.magnetic is not None:
        notes.append("The region for magnetic currents has no effect, since only electric ones were asked for.")
    basis = Basis(mesh, currents, options.ground_z_m)
    if currents != "electric" and mesh.magnetic is not None and not basis.counts[1]:
        raise ReconstructionError("The region for magnetic currents holds no two adjoining triangles. Enlarge it.")
    if not sum(basis.counts):
        raise ReconstructionError("No two triangles share an edge, so no current can flow. Weld the mesh.")
    if currents == "electric" and options.ground_z_m is not None:
        height_m = mesh.vertices_m[:, 2].max() - options.ground_z_m
        if height_m <= 1e-6 * size_m(mesh):
            raise ReconstructionError(
                "The mesh lies in the ground plane, where electric currents do not radiate. Use magnetic currents, or "
                "lower the ground plane."
            )
    text = f"{len(mesh.triangles)} triangles ({size_text(mesh)})"
    check_capacity(len(samples.values), sum(basis.counts), text, refined=mesh is not sound, both=currents == "both")
    return mesh, basis, currents, notes


def _singular_basis(
    samples: Samples, basis: Basis, weights: Real, ground_z_m: float | None, clearance_m: float
) -> SingularBasis:
    matrix = fill(basis, samples.probes, wavenumber(samples.frequency_hz), ground_z_m, clearance_m)
    matrix *= weights.astype(np.float32)[:, None]
    if not matrix.any():
        raise ReconstructionError(
            "No current of this kind on the mesh can be sensed by these probes. Use both kinds of currents, or scan "
            "another component."
        )
    return decompose(matrix, Whitening(basis))


def _solve(
    singular: SingularBasis, values: Complex, has_phase: bool, surfaces: list[Indices], options: Options
) -> tuple[Solution, str]:
    if has_phase:
        return solve_with_phase(singular, values), "conjugate gradients"
    if options.variant == "published":
        return solve_as_published(singular, values.real, surfaces), "the published forward and backward iteration"
    return solve_without_phase(singular, values.real, options.starts), "averaged reflections from random starts"


def _relative(values: Complex | Real, reference: Complex | Real) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def _fit_notes(mesh: Mesh, samples: Samples, residual: float) -> Iterator[str]:
    wavelength_m = 2 * np.pi / wavenumber(samples.frequency_hz)
    if size_m(mesh) < _SPECK * min(wavelength_m, np.ptp(samples.probes.points_m, axis=0).max()):
        speck = f"The mesh measures only {size_text(mesh)}, a speck beside the scan and the wavelength"
        if residual > _POOR_FIT:
            raise ReconstructionError(f"{speck}, and leaves {residual:.0%} of the readings unexplained. {UNIT_HINT}")
        yield f"{speck}. {UNIT_HINT}"
    elif residual > _POOR_FIT:
        yield (
            f"The currents leave {residual:.0%} of the readings unexplained. Unless the scan is that noisy, the mesh "
            f"({size_text(mesh)}) misses some sources: check its size, place and unit."
        )


def _phase_notes(singular: SingularBasis, solution: Solution, surfaces: int) -> Iterator[str]:
    if surfaces < 2:
        yield (
            "The scan does not divide into two or more surfaces. Magnitudes on one seldom fix the phase, so the "
            "currents and the field elsewhere may be wrong. Add a second surface, farther away."
        )
    if len(solution.rivals) < 2:
        return
    best, *others = (singular.gains * amounts / np.linalg.norm(singular.gains * amounts) for amounts in solution.rivals)
    apart = np.sqrt(max(0.0, 2 - 2 * float(np.abs(np.array(others) @ best.conj()).min())))
    if apart > _AMBIGUOUS:
        yield (
            f"Fields that differ by {apart:.0%} through their phase fit the magnitudes equally well. Trust predicted "
            "magnitudes near and beyond the scan more than the currents. Scan closer, or another component."
        )


def _curves(mesh: Mesh, basis: Basis, densities: Complex) -> dict[str, Real]:
    curves = {"vertices_m": mesh.vertices_m, "triangles": mesh.triangles.astype(float)}
    kinds = (("electric", "a_m", densities[0] / ETA_OHMS), ("magnetic", "v_m", densities[1]))
    for (kind, unit, density), count in zip(kinds, basis.counts, strict=True):
        if count:
            curves[f"{kind}_{unit}"] = np.sqrt((np.abs(density) ** 2).sum(axis=2).mean(axis=1))
            curves[f"{kind}_real_{unit}"] = density.real.mean(axis=1)
            curves[f"{kind}_imag_{unit}"] = density.imag.mean(axis=1)
    return curves
