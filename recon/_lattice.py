"""Recognises a regular grid in a list of points, in spite of holes and small errors of position."""

from dataclasses import dataclass

import numpy as np
import scipy

from recon._types import Indices, Real

_JITTER_STEPS = 0.12
_JITTER_HEIGHTS = 0.02
_MOST_LAYERS = 36
_MOST_NODES_PER_POINT = 30


@dataclass(frozen=True)
class Lattice:
    """Reading p lies at origin + nodes[p] * steps, in layer layers[p]. A layer is one component at one height."""

    origin_m: tuple[float, float]
    steps_m: tuple[float, float]
    nodes: Indices  # (P, 2)
    layers: Indices  # (P,)
    jitter_m: float  # the farthest that a point lies from its node


def find_lattice(points_m: Real, sensors: Indices, height_m: float) -> Lattice | None:
    """The grid along x and y that holds the points, if there is one. `sensors` numbers each row's component."""
    levels, level_z_m = _clusters(points_m[:, 2], _JITTER_HEIGHTS * height_m)
    layers = np.unique(sensors * len(level_z_m) + levels, return_inverse=True)[1]
    sag_m = float(np.abs(points_m[:, 2] - level_z_m[levels]).max())
    if layers.max() >= _MOST_LAYERS or sag_m > 2 * _JITTER_HEIGHTS * height_m:
        return None
    nearest_m = _neighbour_distance(np.c_[points_m[:, :2], layers * 1e6], 1)
    # Where few of the nodes are taken, neighbours lie several steps apart.
    tried = (_with_gap(points_m, layers, sag_m, nearest_m / parts) for parts in (4, 24))
    return next((lattice for lattice in tried if lattice), None)


def _with_gap(points_m: Real, layers: Indices, sag_m: float, gap_m: float) -> Lattice | None:
    """`gap_m` is the least distance between two lines of the grid."""
    x, y = (_axis(points_m[:, axis], gap_m) for axis in (0, 1))
    if x is None or y is None:
        return None
    origin_m, steps_m, nodes = (x[0], y[0]), (x[1], y[1]), np.c_[x[2], y[2]]
    off_m = np.abs(points_m[:, :2] - origin_m - nodes * steps_m).max(axis=0)
    if (
        (off_m > _JITTER_STEPS * np.array(steps_m)).any()
        or np.prod(nodes.max(axis=0) + 1) > _MOST_NODES_PER_POINT * len(nodes)
        or len(np.unique(np.c_[nodes, layers], axis=0)) < len(nodes)
    ):
        return None
    return Lattice(origin_m, steps_m, nodes, layers, max(float(off_m.max()), sag_m))


def spacing(points_m: Real, sensors: Indices) -> float:
    """The step of a square grid that is as dense as these points typically are."""
    rows = np.c_[points_m, sensors * 1e6]
    neighbours = max(1, min(6, int(np.bincount(sensors).max()) - 1))
    typical_m = _neighbour_distance(rows, neighbours) * np.sqrt(np.pi / neighbours)
    return float(min(typical_m, np.ptp(points_m[:, :2], axis=0).max() / 2))


def _neighbour_distance(rows: Real, rank: int) -> float:
    return float(np.median(scipy.spatial.KDTree(rows).query(rows, k=[rank + 1])[0]))


def _clusters(values: Real, gap: float) -> tuple[Indices, Real]:
    """For each value the number of its cluster, and the clusters' means in rising order."""
    order = np.argsort(values, kind="stable")
    numbers = np.empty(len(values), dtype=np.intp)
    numbers[order] = np.r_[0, np.cumsum(np.diff(values[order]) > gap)]
    return numbers, np.bincount(numbers, values) / np.bincount(numbers)


def _axis(values: Real, gap: float) -> tuple[float, float, Indices] | None:
    """Origin, step, and the node of each value."""
    numbers, lines = _clusters(values, gap)
    if len(lines) < 2:
        return None
    gaps = np.diff(lines)
    nodes = np.r_[0, np.cumsum(np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])))].astype(np.intp)[numbers]
    step, origin = np.polyfit(nodes, values, 1)
    return float(origin), float(step), nodes
