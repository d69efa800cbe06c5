"""Divides the total current of eq. 12 into distinct radiators, on a plane, on faces or in a volume."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from recon._types import Complex, Elements, Indices, Mask, Real, Source

_BLUR_CELLS = 0.6
_FLOOR = 0.01  # of the peak current
_SHALLOW_DIP = 0.7  # two coherent peaks are one radiator if the current between them stays above this share
_COHERENT = 0.5
_SHARED_CHARGE = 0.25
_LEFTOVER_CHARGE = 0.4
_SIGNIFICANCE = 30.0  # a radiator's field, summed over the scan, in units of one reading's misfit
_RANGE_DB = 30.0
_MOST_HILLS = 60


def radiators(
    elements: Elements,
    moments: Complex,
    step_m: float,
    wavelength_m: float,
    matrix: Complex,
    values: Complex,
    noise: float,
) -> tuple[Source, ...]:
    """One entry for each radiator whose part of `values` stands clear of `noise`, strongest first."""
    centres_m, cell = np.unique(elements.centres_m, axis=0, return_inverse=True)
    currents = np.zeros((len(centres_m), 3, moments.shape[1]), dtype=np.complex128)
    np.add.at(currents, cell, elements.directions[:, :, None] * moments[:, None])
    cells = centres_m / step_m
    smooth = np.tensordot(np.exp(-cdist(cells, cells, "sqeuclidean") / (2 * _BLUR_CELLS**2)), currents, 1)
    sizes = np.linalg.norm(smooth, axis=(1, 2))
    peaks = _hills(cells, smooth, sizes)
    tops = np.unique(peaks[peaks >= 0])
    hills = peaks == tops[np.argsort(-sizes[tops], kind="stable")][:_MOST_HILLS, None]
    regions = _joined_by_charge(hills, cells, smooth, min(0.07 * wavelength_m / step_m, 1.5))
    fields = np.array([(matrix @ (moments * region[cell, None])).ravel() for region in regions])
    energies = np.linalg.norm(fields, axis=1) ** 2
    # Captures scatter most where the field is strong, so each radiator is held against the misfit where it is seen.
    misfits = np.repeat((np.abs(values - matrix @ moments) ** 2).sum(axis=1), values.shape[1])
    local = np.abs(fields) ** 2 @ misfits / energies
    least = np.maximum(_SIGNIFICANCE * np.maximum(local, noise), energies.max() * 10 ** (-_RANGE_DB / 10))
    # Regularisation shrinks weak radiators most. One factor for each, fitted to the modes, undoes that.
    gains = np.abs(np.linalg.lstsq(fields[energies >= least].T, values.ravel(), rcond=None)[0])
    found = []
    for region, gain in zip(regions[energies >= least], gains, strict=True):
        own = sizes[region] / sizes[region].max()
        # Flat-topped weights find the middle of the shape, not of its strongest part.
        centre_m = np.average(centres_m[region], axis=0, weights=np.clip(own - 0.2, 0, 0.4))
        found.append((float(gain * sizes[region][own > 0.1].sum()), *map(float, centre_m)))
    found.sort(reverse=True)
    return tuple(Source(x, y, z, float(20 * np.log10(size / found[0][0])), None) for size, x, y, z in found)


def _hills(cells: Real, currents: Complex, sizes: Real) -> Indices:
    """For each cell the cell at the top of its hill, or -1, found by lowering a water level."""
    neighbours = KDTree(cells).query_ball_point(cells, 1.8)
    peaks = np.full(len(cells), -1)
    for cell in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > _FLOOR * sizes.max())]:
        dry = [other for other in neighbours[cell] if peaks[other] >= 0]
        peaks[cell] = peaks[max(dry, key=sizes.__getitem__)] if dry else cell
        top, *others = sorted({peaks[other] for other in (cell, *dry)}, key=lambda peak: -sizes[peak])
        for other in others:
            coherence = np.linalg.norm(currents[top] @ currents[other].conj().T) / (sizes[top] * sizes[other])
            if sizes[cell] > _SHALLOW_DIP * sizes[other] and coherence > _COHERENT:
                peaks[peaks == other] = top
    return peaks


def _joined_by_charge(hills: Mask, cells: Real, currents: Complex, blur_cells: float) -> Mask:
    """Joins the lobes of a standing wave, which share their charge, and the arcs of a loop, whose charges cancel.

    It is the rule of `recon._sources`, summed over the modes, so that independent currents are never joined.
    """
    if blur_cells < 0.4:  # too coarse a grid to show standing waves
        return hills
    width = 4 * (blur_cells**2 + 1 / 3)
    active = hills.any(axis=0)
    cells, currents, members = cells[active], currents[active], hills[:, active].astype(np.float64)
    offsets = [np.subtract.outer(line, line) for line in cells.T]
    bell = np.exp(-sum(offset**2 for offset in offsets) / width)
    overlaps = np.zeros((len(hills), len(hills)))
    for a, b in np.ndindex(3, 3):  # the divergences of two Gaussian blobs overlap as the curvature of `bell`
        curvature = ((a == b) - 2 * offsets[a] * offsets[b] / width) * bell
        overlaps += members @ (curvature * (currents[:, a] @ currents[:, b].conj().T).real) @ members.T
    bar = _SHARED_CHARGE * np.sqrt(np.abs(np.outer(overlaps.diagonal(), overlaps.diagonal())))
    links = overlaps > bar
    rings = connected_components(overlaps < -bar, directed=False)[1]
    for among in (np.ix_(rings == ring, rings == ring) for ring in np.unique(rings)):
        links[among] |= overlaps[among].sum() < _LEFTOVER_CHARGE * overlaps[among].trace()
    groups = connected_components(links, directed=False)[1]
    return np.array([hills[groups == group].any(axis=0) for group in np.unique(groups)])
