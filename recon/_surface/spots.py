"""The distinct hot spots of a current on a mesh."""

import math

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from recon._surface.basis import Basis
from recon._surface.mesh import Mesh, joined_sides
from recon._types import Complex, Indices, Real, Source

_NEIGHBOURS = 48
_RANGE_DB = 12.0  # the side lobes of a blurred spot lie just under this
_SHALLOW_DIP = 0.62  # two peaks are one spot if the current between them stays above this share of the lower
_CORE = 0.6  # of a spot's peak
_MOST_SPOTS = 20


def hot_spots(mesh: Mesh, basis: Basis, currents: Complex, blur_m: float, *, has_phase: bool) -> tuple[Source, ...]:
    """Peaks of |eta J|^2 + |M|^2, strongest first. `currents` is (2, T, 3), at the triangles' centres."""
    centres_m, count = basis.corners_m.mean(axis=1), len(mesh.triangles)
    gaps_m, near = KDTree(centres_m).query(centres_m, k=list(range(1, min(_NEIGHBOURS, count) + 1)))
    weights = basis.areas_m2[near] * np.exp(-((gaps_m / blur_m) ** 2) / 2)
    sizes = np.sqrt((weights * (np.abs(currents) ** 2).sum(axis=(0, 2))[near]).sum(axis=1) / weights.sum(axis=1))
    # Close through the air counts too: the two faces of a thin box show the same spot.
    rows, columns = np.nonzero(gaps_m <= 2 * blur_m)
    first, second = joined_sides(mesh.triangles)
    ends = (np.r_[rows, first // 3], np.r_[near[rows, columns], second // 3])
    links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    labels = _hills(sizes, sparse.csr_array(links + links.T))
    peaks = np.unique(labels[labels >= 0])
    spots: list[Source] = []
    for peak in peaks[np.argsort(-sizes[peaks], kind="stable")][:_MOST_SPOTS]:
        level_db = float(20 * np.log10(sizes[peak] / sizes.max()))
        if level_db < -_RANGE_DB:
            break
        shares = (labels == peak) * basis.areas_m2 * np.maximum(sizes - _CORE * sizes[peak], 0)
        x_m, y_m, z_m = (shares @ centres_m / shares.sum()).tolist()
        # The halves of a ring, or of a flat top, have one centre.
        if any(math.dist((x_m, y_m, z_m), (spot.x_m, spot.y_m, spot.z_m)) < 2 * blur_m for spot in spots):
            continue
        spots.append(Source(x_m, y_m, z_m, level_db, _phase_deg(currents, shares) if has_phase else None))
    return tuple(spots)


def _hills(sizes: Real, links: sparse.csr_array) -> Indices:
    """Labels each triangle with its hill's peak, or -1 where it is too weak to matter."""
    labels = np.full(len(sizes), -1)
    strong = np.count_nonzero(sizes > _CORE * 10 ** (-_RANGE_DB / 20) * sizes.max())
    for triangle in np.argsort(-sizes, kind="stable")[:strong]:
        around = links.indices[links.indptr[triangle] : links.indptr[triangle + 1]]
        higher = around[labels[around] >= 0]
        labels[triangle] = labels[higher[sizes[higher].argmax()]] if len(higher) else triangle
        peaks = sorted(set(labels[higher].tolist()), key=lambda peak: -sizes[peak])
        for lower in peaks[1:]:
            if sizes[triangle] > _SHALLOW_DIP * sizes[lower]:
                labels[labels == lower] = peaks[0]
    return labels


def _phase_deg(currents: Complex, shares: Real) -> float | None:
    """Of the largest component of the spot's current, unless that circulates or alternates."""
    totals = np.linalg.norm(currents, axis=2) @ shares
    kind = int(totals.argmax())
    net = shares @ currents[kind]
    if np.linalg.norm(net) < 0.5 * totals[kind]:
        return None
    # The bias settles diagonal currents. A magnetic current leads that of its loop by a quarter turn.
    return float(np.angle(net[np.argmax(np.abs(net) * 1.3 ** np.arange(3))] / 1j**kind, deg=True))
