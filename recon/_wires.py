"""Currents on driven thin wires, by the method of moments with piecewise-sinusoidal Galerkin functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import ArrayLike

from recon._impedance import Segments, segment_impedances
from recon._kernels import dot, wavenumber
from recon._model import SourceModel
from recon._types import Elements, Indices, Kind, Mask, Real, ReconstructionError

_SAME_POINT_M = 1e-8
_SEGMENTS_PER_WAVELENGTH = 40
_SEGMENTS_PER_WIRE = 16
_SHORTEST_SEGMENT_RADII = 4
_MOST_SEGMENTS = 1500


@dataclass(frozen=True)
class Wire:
    """A perfectly conducting wire, closed if its last point equals its first.

    Wires are joined where points of their paths coincide, and grounded where one lies on the ground plane.
    """

    path_m: ArrayLike  # (n, 3)
    radius_m: float
    feed_m: ArrayLike | None = None  # the generator sits at the nearest place on the wire; None has no generator
    volts: complex = 1  # peak; drives current in the direction of the path
    loads: Sequence[tuple[ArrayLike, complex]] = ()  # places, taken like the feed's, and ohms in series there


def solve_wires(wires: Sequence[Wire], frequency_hz: float, ground_z_m: float | None = None) -> SourceModel:
    """The currents that the generators drive on all the wires, with their coupling.

    Solves Z I = V with gaps of no width as generators. Wires are cut into segments of at most a fortieth of a
    wavelength where their radius allows. The model has two HALF_SINUSOID elements for each segment, in path order.
    """
    k = wavenumber(frequency_hz)
    if not wires:
        raise ReconstructionError("There are no wires to solve. Give at least one.")
    paths = [_checked_path(wire, number, k, ground_z_m) for number, wire in enumerate(wires, 1)]
    nodes = [_nodes(path, wire, k) for path, wire in zip(paths, wires, strict=True)]
    owners = np.repeat(np.arange(len(wires)), [len(n) - 1 for n in nodes])
    segments = Segments(
        np.vstack([n[:-1] for n in nodes]),
        np.vstack([n[1:] for n in nodes]),
        np.array([float(wire.radius_m) for wire in wires])[owners],
    )
    if len(owners) > _MOST_SEGMENTS:
        raise ReconstructionError(
            f"The wires need {len(owners)} segments at {frequency_hz / 1e6:g} MHz, and the limit is {_MOST_SEGMENTS}. "
            "Use fewer or shorter wires, or a lower frequency."
        )
    _refuse_overlap(segments, owners.tolist())
    tips = np.stack([segments.starts_m, segments.ends_m], axis=1).reshape(-1, 3)
    basis = _continuous_currents(tips, ground_z_m)
    live: Mask = np.asarray(abs(basis).sum(axis=1)).ravel() > 0
    volts = np.zeros(len(tips), dtype=np.complex128)
    between_tips = segment_impedances(segments, segments, k, ground_z_m)
    for index, wire in enumerate(wires):
        places = np.flatnonzero(live & (np.repeat(owners, 2) == index))
        if wire.feed_m is not None:
            volts[_nearest(tips, places, wire.feed_m)] = wire.volts
        for at_m, ohms in wire.loads:
            tip = _nearest(tips, places, at_m)
            between_tips[tip, tip] += ohms
    impedances = basis.T @ (basis.T @ between_tips).T
    currents = basis @ np.linalg.solve((impedances + impedances.T) / 2, basis.T @ volts)
    # A current that peaks at a segment's end is a falling one turned round.
    signs = np.tile([1.0, -1.0], len(owners))
    elements = Elements(
        np.repeat((segments.starts_m + segments.ends_m) / 2, 2, axis=0),
        np.repeat(segments.tangents, 2, axis=0) * signs[:, None],
        np.repeat(segments.lengths_m, 2),
        np.full(len(tips), Kind.HALF_SINUSOID, dtype=np.uint8),
    )
    return SourceModel(frequency_hz, elements, currents * signs, ground_z_m)


def _nearest(tips_m: Real, places: Indices, at_m: ArrayLike) -> int:
    return int(places[np.argmin(np.linalg.norm(tips_m[places] - np.asarray(at_m), axis=1))])


def _checked_path(wire: Wire, number: int, k: float, ground_z_m: float | None) -> Real:
    def refuse(problem: str) -> ReconstructionError:
        return ReconstructionError(f"Wire {number} {problem}")

    path = np.asarray(wire.path_m, dtype=np.float64)
    if path.ndim != 2 or path.shape[1] != 3 or len(path) < 2 or not np.isfinite(path).all():
        raise refuse("has no usable path. Give two or more points, each with finite x, y and z.")
    if wire.feed_m is not None and (np.shape(wire.feed_m) != (3,) or not np.isfinite(wire.feed_m).all()):
        raise refuse("has no usable feed point. Give a finite x, y and z.")
    if not np.isfinite(wire.volts):
        raise refuse(f"is driven with {wire.volts} V. Give a finite voltage.")
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    if lengths.min() < 10 * _SAME_POINT_M:
        raise refuse(f"repeats point {lengths.argmin() + 1} of its path. Remove the repeat.")
    thickest_m = min(lengths.sum() / 8, 0.2 / k)
    if not 0 < wire.radius_m <= thickest_m:
        raise refuse(
            f"has a radius of {wire.radius_m * 1e3:g} mm. To be thin beside its length and the wavelength it needs "
            f"one above 0 and up to {thickest_m * 1e3:.3g} mm."
        )
    if ground_z_m is not None:
        heights = path[:, 2] - ground_z_m
        if heights.min() < -_SAME_POINT_M or np.maximum(heights[:-1], heights[1:]).min() < wire.radius_m:
            raise refuse(f"runs in or under the ground plane at z = {ground_z_m * 1e3:g} mm. Raise the wire.")
    return path


def _nodes(path: Real, wire: Wire, k: float) -> Real:
    """The path's points, a node at the feed, and evenly spaced ones between those."""
    spans = np.diff(path, axis=0)
    lengths = np.linalg.norm(spans, axis=1)
    if wire.feed_m is not None:
        feed = np.asarray(wire.feed_m, dtype=np.float64)
        shares = np.clip(dot(feed - path[:-1], spans) / lengths**2, 0, 1)
        nearest = path[:-1] + shares[:, None] * spans
        piece = int(np.argmin(np.linalg.norm(nearest - feed, axis=1)))
        if min(shares[piece], 1 - shares[piece]) * lengths[piece] > 2 * wire.radius_m:
            path = np.insert(path, piece + 1, nearest[piece], axis=0)
    step = min(2 * np.pi / k / _SEGMENTS_PER_WAVELENGTH, lengths.sum() / _SEGMENTS_PER_WIRE)
    step = max(step, _SHORTEST_SEGMENT_RADII * wire.radius_m)
    counts = [max(1, math.ceil(math.dist(a, b) / step - 1e-3)) for a, b in pairwise(path)]
    pieces = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(pairwise(path), counts, strict=True)]
    return np.vstack([*pieces, path[-1:]])


def _refuse_overlap(segments: Segments, owners: list[int]) -> None:
    middles = (segments.starts_m + segments.ends_m) / 2
    reach_m = min(segments.radii_m.min(), segments.lengths_m.min() / 4)
    if pairs := scipy.spatial.KDTree(middles).query_pairs(reach_m):
        first, second = min(pairs)
        raise ReconstructionError(
            f"Wire {owners[first] + 1} runs inside wire {owners[second] + 1}. Move them apart, or remove one."
        )


def _continuous_currents(tips: Real, ground_z_m: float | None) -> "scipy.sparse.csr_array":
    """(2 S, B): each column is 1 A through a node, from one segment into another or from the ground."""
    outward = np.tile([1.0, -1.0], len(tips) // 2)
    columns: list[dict[int, float]] = []
    for tip, meeting in enumerate(scipy.spatial.KDTree(tips).query_ball_point(tips, _SAME_POINT_M)):
        first = min(meeting)
        if ground_z_m is not None and abs(tips[tip, 2] - ground_z_m) <= _SAME_POINT_M:
            columns.append({tip: outward[tip]})
        elif tip != first:
            columns.append({first: -outward[first], tip: outward[tip]})
    entries = [(value, tip, number) for number, column in enumerate(columns) for tip, value in column.items()]
    values, rows, numbers = zip(*entries, strict=True)
    return scipy.sparse.csr_array((values, (rows, numbers)), shape=(len(tips), len(columns)))
