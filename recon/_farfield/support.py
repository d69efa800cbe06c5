"""The directions about which a scan can speak.

A direction is supported if the rays that leave every part of the sources along it pass through the scanned surface.
For a plane that is the rule tan(theta) < (scan - sources) / (2 distance) of Newell, "Error Analysis Techniques for
Planar Near-Field Measurements".
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from recon._farfield.sphere import frame
from recon._kernels import ETA_OHMS
from recon._model import SourceModel
from recon._types import Kind, Mask, Real

_FLAT = 0.1  # the height of a planar scan over its width, at most
_MOST_PLANES = 3
_FAINT = 0.01  # of the strongest place's power; weaker places do not widen the sources
_TAIL = 0.025  # the share of the power that may lie beyond each side of the sources' box
_MOSTLY_ABOVE = 0.25


@dataclass(frozen=True)
class Support:
    covers: Callable[[Real], Mask]  # of directions (D, 3)
    upper_half: bool  # nothing is known of the half space below the sources


def extent_m(places_m: Real, powers: Real) -> Real:
    """The corners (2, 3) of the box that holds nearly all the power."""
    strong = powers >= _FAINT * powers.max()
    places_m, powers = places_m[strong], powers[strong] + 1e-300
    box_m = np.empty((2, 3))
    for axis, order in enumerate(np.argsort(places_m, axis=0).T):
        shares = np.cumsum(powers[order]) / powers.sum()
        box_m[:, axis] = places_m[order[np.searchsorted(shares, [_TAIL, 1 - _TAIL])], axis]
    return box_m


def model_support(model: SourceModel, scanned_m: Real | None) -> Support:
    """Without a scan the model is taken as exact."""
    grounded = model.ground_z_m is not None
    if scanned_m is None:
        seen = Support(lambda directions: np.ones(len(directions), dtype=bool), upper_half=False)
    else:
        scale = np.where(model.elements.kinds == Kind.MAGNETIC, 1 / ETA_OHMS, 1)
        powers = (np.abs(model.moments().reshape(len(scale), -1)) ** 2).sum(axis=1) * scale**2
        seen = scan_support(scanned_m, extent_m(model.elements.centres_m, powers))
    return Support(lambda directions: seen.covers(directions) & (directions[:, 2] > -1e-9), True) if grounded else seen


def scan_support(scanned_m: Real, sources_m: Real) -> Support:
    points_m = np.unique(scanned_m.round(9), axis=0)
    corners_m = np.unique(np.array(list(itertools.product(*sources_m.T))), axis=0)
    heights_m, width_m = points_m[:, 2], np.ptp(points_m[:, :2], axis=0).max()
    levels = np.unique(heights_m)
    if heights_m.min() > sources_m[1, 2] and (len(levels) <= _MOST_PLANES or np.ptp(heights_m) < _FLAT * width_m):
        planes = [points_m[heights_m == level] for level in levels] if len(levels) <= _MOST_PLANES else [points_m]
        tests = [_through_plane(plane, corners_m) for plane in planes if len(plane) > 3]
        return Support(lambda directions: np.any([test(directions) for test in tests], axis=0), upper_half=True)
    covers = _through_shell(points_m, corners_m)
    above = frame(np.arccos(np.linspace(0.025, 0.975, 20))[:, None], np.arange(36) * np.pi / 18)[0].reshape(-1, 3)
    return Support(covers, upper_half=bool(covers(-above).sum() < _MOSTLY_ABOVE * covers(above).sum()))


def _through_plane(points_m: Real, corners_m: Real) -> Callable[[Real], Mask]:
    rim = points_m[ConvexHull(points_m[:, :2], qhull_options="QJ").vertices, :2]
    sides = ConvexHull(rim, qhull_options="QJ").equations
    room_m = -(corners_m[:, :2] @ sides[:, :2].T + sides[:, 2])
    slopes = (room_m / (points_m[:, 2].mean() - corners_m[:, 2:])).min(axis=0)

    def covers(directions: Real) -> Mask:
        inside = directions[:, 2] > 0
        for normal, slope in zip(sides[:, :2], slopes, strict=True):
            inside &= directions[:, :2] @ normal <= slope * directions[:, 2]
        return inside

    return covers


def _through_shell(points_m: Real, corners_m: Real) -> Callable[[Real], Mask]:
    """Spheres, cylinders and boxes: a ray passes through if it comes as near to a point as their spacing explains."""

    def seen_from(origin_m: Real) -> tuple[Real, Real]:
        distances_m = np.maximum(np.linalg.norm(points_m - origin_m, axis=1), 1e-9)
        return (points_m - origin_m) / distances_m[:, None], distances_m

    # The facets of the hull of the directions are the gaps between them. Most are ordinary ones, not openings.
    towards = np.unique(seen_from(corners_m.mean(axis=0))[0].round(6), axis=0)
    depths = -ConvexHull(towards, qhull_options="QJ").equations[:, 3]
    usual_gap = np.quantile(np.sqrt(np.maximum(2 - 2 * depths, 0)), 0.7)
    steps_m = KDTree(points_m).query(points_m, k=[2])[0][:, 0]
    views = [
        (KDTree(towards), np.maximum(1.6 * usual_gap, 0.75 * np.median(steps_m) / distances_m))
        for towards, distances_m in map(seen_from, corners_m)
    ]

    def covers(directions: Real) -> Mask:
        inside = np.ones(len(directions), dtype=bool)
        for tree, reach in views:
            gaps, nearest = tree.query(directions[inside], distance_upper_bound=reach.max())
            inside[inside] = gaps <= np.append(reach, 0)[nearest]
        return inside

    return covers
