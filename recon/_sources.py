"""Divides a current map into distinct radiators."""

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from recon._grid import Grid
from recon._scan import Scan
from recon._survey import Survey
from recon._types import Complex, Indices, Mask, Real, Source

_BLUR_CELLS = 0.6
_FLOOR = 0.01  # of the peak current; weaker cells belong to no radiator
_SHALLOW_DIP = 0.62  # two peaks are one radiator if the current between them stays above this share of the lower
_SHARED_CHARGE = 0.17  # or if their charges correlate this well
_LEFTOVER_CHARGE = 0.4  # or if together they leave only this share of the squared charge that they have apart
_CHARGE_BLUR_WAVELENGTHS = 0.07
_SIGNIFICANCE = 30.0  # a radiator's field, summed over the scan, in units of one reading's noise power
_DYNAMIC_RANGE_DB = 30.0
_MOST_HILLS = 60


def find_sources(scan: Scan, survey: Survey) -> tuple[Source, ...]:
    """One entry for each radiator that stands clear of the noise, strongest first."""
    grid = survey.grid
    currents = ndimage.gaussian_filter(survey.currents, (0, _BLUR_CELLS, _BLUR_CELLS), mode="constant")
    sizes = np.linalg.norm(currents, axis=0)
    labels = _hills(sizes)
    numbers = np.unique(labels[labels >= 0])
    numbers = numbers[np.argsort(-sizes.ravel()[numbers], kind="stable")][:_MOST_HILLS]
    regions = _join_by_charge([labels == number for number in numbers], currents, grid)
    fields = np.array([survey.operator.forward((survey.currents * region).ravel()) for region in regions])
    energies = np.linalg.norm(fields, axis=1) ** 2
    least = max(_SIGNIFICANCE * survey.noise, energies.max() * 10 ** (-_DYNAMIC_RANGE_DB / 10))
    kept = np.flatnonzero(energies >= least)
    # Regularisation shrinks weak radiators most. One factor for each, fitted to the readings, undoes that.
    gains = np.linalg.lstsq(fields[kept].T, scan.values, rcond=None)[0] * scan.scale / abs(scan.scale)
    found = [_measure(currents * regions[i] * gain, grid) for i, gain in zip(kept, gains, strict=True)]
    found.sort(key=lambda entry: -entry[0])
    return tuple(
        Source(x_m, y_m, scan.source_z_m, float(20 * np.log10(strength / found[0][0])), phase_deg)
        for strength, x_m, y_m, phase_deg in found
        if strength >= found[0][0] * 10 ** (-_DYNAMIC_RANGE_DB / 20)
    )


def _hills(sizes: Real) -> Indices:
    """Labels each cell with the flat index of its hill's peak, or -1. Hills parted by a shallow dip are one."""
    flat, (nx, ny) = sizes.ravel(), sizes.shape
    parents = np.full(flat.size, -1)

    def peak(cell: int) -> int:
        while parents[cell] != cell:
            parents[cell] = parents[parents[cell]]
            cell = int(parents[cell])
        return cell

    order = np.argsort(-flat, kind="stable")[: np.count_nonzero(flat > _FLOOR * flat.max())].tolist()
    for cell in order:
        x, y = divmod(cell, ny)
        around = [
            i * ny + j for i in range(max(x - 1, 0), min(x + 2, nx)) for j in range(max(y - 1, 0), min(y + 2, ny))
        ]
        higher = [other for other in around if parents[other] >= 0]
        parents[cell] = peak(max(higher, key=lambda other: flat[other])) if higher else cell
        peaks = sorted({peak(other) for other in higher}, key=lambda other: (-flat[other], other))
        for lower in peaks[1:]:
            if flat[cell] > _SHALLOW_DIP * flat[lower]:
                parents[lower] = peaks[0]
    labels = np.full(flat.size, -1)
    labels[order] = [peak(cell) for cell in order]
    return labels.reshape(sizes.shape)


def _join_by_charge(regions: list[Mask], currents: Complex, grid: Grid) -> list[Mask]:
    """Joins the lobes of a standing wave and the arcs of a circulating current, by the charge that each implies.

    Where the current on a conductor has a node, both lobes bring the same charge to the same place; across a gap
    between conductors they bring opposite or unrelated charges. The arcs of a closed current leave none between them.
    """
    if grid.axes[:2] != (0, 1):
        return regions
    blur = np.minimum(_CHARGE_BLUR_WAVELENGTHS * 2 * np.pi / grid.k / np.array(grid.steps_m), 1.5)
    if blur.min() < 0.4:  # too coarse a grid to show standing waves
        return regions

    def charge(region: Mask) -> Complex:
        slopes = (np.gradient(currents[axis] * region, grid.steps_m[axis], axis=axis) for axis in (0, 1))
        return ndimage.gaussian_filter(sum(slopes), blur, mode="constant").ravel()

    charges = np.array([charge(region) for region in regions])
    overlaps = (charges.conj() @ charges.T).real
    bar = _SHARED_CHARGE * np.sqrt(np.outer(overlaps.diagonal(), overlaps.diagonal()))
    joined = overlaps > bar
    for arcs in _groups(overlaps < -bar):
        among = np.ix_(arcs, arcs)
        joined[among] |= overlaps[among].sum() < _LEFTOVER_CHARGE * overlaps[among].trace()
    return [np.logical_or.reduce([regions[i] for i in group]) for group in _groups(joined)]


def _groups(links: Mask) -> list[Indices]:
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _measure(currents: Complex, grid: Grid) -> tuple[float, float, float, float | None]:
    """Strength, centre and phase of the one radiator in `currents`."""
    sizes = np.linalg.norm(currents, axis=0)
    # Flat-topped weights find the middle of the shape, not of its strongest part.
    weights = np.clip(sizes / sizes.max() - 0.2, 0, 0.4)
    x_m, y_m = np.array(ndimage.center_of_mass(weights)) * grid.steps_m + grid.origin_m[:2]
    body = sizes > 0.1 * sizes.max()
    strength, net = float(sizes[body].sum()), currents[:, body].sum(axis=1)
    if np.linalg.norm(net) < 0.5 * strength:  # it circulates or alternates
        return strength, float(x_m), float(y_m), None
    # The bias settles diagonal currents, whose two components would otherwise tie with opposite signs.
    leading = net[np.argmax(np.abs(net) * 1.3 ** np.array(grid.axes))]
    return strength, float(x_m), float(y_m), float(np.angle(leading / 1j if grid.magnetic else leading, deg=True))
