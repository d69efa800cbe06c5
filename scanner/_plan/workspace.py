"""Where the probe may be, and safe ways between two places."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._settings.stage import KeepOut, Side
from scanner._units import millimetres, place

Points = NDArray[np.float64]

_ROUNDING_M = 1e-9
_CORNER_GAP_M = 1e-4


@dataclass(frozen=True)
class _Box:
    """A keep-out with its clearance. It has no floor, since the probe hangs from above."""

    name: str
    low_m: Points  # (2,)
    high_m: Points
    top_m: float

    @classmethod
    def of(cls, keep_out: KeepOut) -> "_Box":
        low_m, high_m = np.array([keep_out.x_m, keep_out.y_m]).T
        return cls(keep_out.name, low_m, high_m, keep_out.top_m)

    def grown(self, by_m: float) -> "_Box":
        return _Box(self.name, self.low_m - by_m, self.high_m + by_m, self.top_m + by_m)

    def meets(self, starts_m: Points, ends_m: Points) -> NDArray[np.bool_]:
        """Which segments, taken at their lower end's height, enter the box. Touching it is allowed."""
        start, step = starts_m[:, :2], ends_m[:, :2] - starts_m[:, :2]
        low, high = self.low_m + _ROUNDING_M, self.high_m - _ROUNDING_M
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            at_low, at_high = (low - start) / step, (high - start) / step
        within = np.where((low < start) & (start < high), np.inf, -np.inf)
        enter = np.where(step == 0, -within, np.minimum(at_low, at_high)).max(axis=1)
        leave = np.where(step == 0, within, np.maximum(at_low, at_high)).min(axis=1)
        below = np.minimum(starts_m[:, 2], ends_m[:, 2]) < self.top_m - _ROUNDING_M
        return below & (enter < leave) & (enter < 1) & (leave > 0)

    def corners(self, z_m: float) -> list[tuple[float, float, float]]:
        wider = self.grown(_CORNER_GAP_M)
        xs, ys = zip(wider.low_m, wider.high_m, strict=True)
        return [(x, y, z_m) for x in xs for y in ys]


@dataclass(frozen=True)
class _Disc:
    """The room around the other probe, at every height."""

    centre_m: Points  # (2,) or (3,)
    radius_m: float
    name: str = "the other probe"
    top_m: float = math.inf

    def grown(self, by_m: float) -> "_Disc":
        return replace(self, radius_m=self.radius_m + by_m)

    def meets(self, starts_m: Points, ends_m: Points) -> NDArray[np.bool_]:
        return nearest_pass_m(starts_m, ends_m, self.centre_m) < self.radius_m - _ROUNDING_M

    def corners(self, z_m: float) -> list[tuple[float, float, float]]:
        reach_m = (self.radius_m + _CORNER_GAP_M) / math.cos(math.pi / 8)
        x, y = self.centre_m[:2]
        return [(x + reach_m * math.cos(a), y + reach_m * math.sin(a), z_m) for a in np.arange(0.5, 8) * math.pi / 4]


def nearest_pass_m(starts_m: Points, ends_m: Points, centres_m: Points) -> NDArray[np.float64]:
    """How close each straight move comes to a centre, seen from above."""
    start, step = starts_m[:, :2] - centres_m[..., :2], ends_m[:, :2] - starts_m[:, :2]
    along = np.clip(-(start * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-30), 0, 1)
    return np.linalg.norm(start + along[:, None] * step, axis=1)


def least_distance_m(one_m: Points, other_m: Points) -> float:
    """Between two paths of at least two waypoints each, seen from above."""
    one, other = (path[:, 0] + 1j * path[:, 1] for path in (one_m, other_m))

    def straddles(lines: NDArray[np.complex128], ends: NDArray[np.complex128]) -> NDArray[np.bool_]:
        sides = ((ends[None] - lines[:-1, None]) * np.diff(lines).conj()[:, None]).imag
        return sides[:, :-1] * sides[:, 1:] < 0

    if (straddles(one, other) & straddles(other, one).T).any():
        return 0.0
    pairs = ((one_m, other_m), (other_m, one_m))
    return min(
        float(nearest_pass_m(path[:-1], path[1:], point_m).min()) for path, points_m in pairs for point_m in points_m
    )


@dataclass(frozen=True)
class Workspace:
    low_m: Points  # (3,)
    high_m: Points
    safe_z_m: float | None  # None if the stage cannot lift the probe
    boxes: tuple[_Box, ...]
    other_probe: tuple[_Disc, ...] = ()

    @classmethod
    def of(cls, side: Side, keep_outs: Iterable[KeepOut], lowest_m: float = 0.0) -> "Workspace":
        limits = side.limits
        low_m, high_m = np.array(side.spans).T
        # Even a keep-out drawn as a line has an inside.
        clearance_m = max(limits.clearance_m, 2 * _ROUNDING_M)
        boxes = [_Box.of(box).grown(clearance_m) for box in keep_outs]
        if side.stage.lifts:
            return cls(low_m, high_m, side.safe_level_m, tuple(boxes))
        # The probe is lowered by hand wherever it stands, so what blocks the lowest pass blocks them all.
        walls = tuple(replace(box, top_m=math.inf) for box in boxes if box.top_m - _ROUNDING_M > lowest_m)
        return cls(low_m, high_m, None, walls)

    def eased(self, by_m: float) -> "Workspace":
        boxes, other_probe = (box.grown(-by_m) for box in self.boxes), (disc.grown(-by_m) for disc in self.other_probe)
        return replace(self, boxes=tuple(boxes), other_probe=tuple(other_probe))

    def avoiding(self, other_probe_m: Points | None, distance_m: float) -> "Workspace":
        return self if other_probe_m is None else replace(self, other_probe=(_Disc(other_probe_m, distance_m),))

    @property
    def _in_the_way(self) -> tuple[_Box | _Disc, ...]:
        return self.boxes + self.other_probe

    def allows(self, points_m: Points) -> NDArray[np.bool_]:
        return ~(self.outside(points_m).any(axis=1) | self.blocked(points_m, points_m))

    def has_way_round_other_probe(self, z_m: float) -> bool:
        return all(self.allows(np.array(disc.corners(z_m))).all() for disc in self.other_probe)

    def outside(self, points_m: Points, slack_m: float = _ROUNDING_M) -> NDArray[np.bool_]:
        """Shape (n, 3): which coordinates are beyond the limits."""
        return (points_m < self.low_m - slack_m) | (points_m > self.high_m + slack_m)

    def blocked(self, starts_m: Points, ends_m: Points) -> NDArray[np.bool_]:
        hit = np.zeros(len(starts_m), dtype=bool)
        for box in self._in_the_way:
            hit |= box.meets(starts_m, ends_m)
        return hit

    def obstacles(self, start_m: Points, end_m: Points) -> str:
        """Names of the keep-outs on a straight move; empty if it is clear."""
        return ", ".join(repr(box.name) for box in self._in_the_way if box.meets(start_m[None], end_m[None])[0])

    def lifted(self, point_m: Points) -> Points:
        """The nearest place that is inside the limits and at or above the safe height."""
        x, y, z = np.clip(point_m, self.low_m, self.high_m)
        return np.array([x, y, z if self.safe_z_m is None else max(z, self.safe_z_m)])

    def route(self, start_m: Points, end_m: Points) -> list[Points]:
        """Waypoints after the start: straight if level or vertical and clear, else over or round the keep-outs."""
        straight = start_m[2] == end_m[2] or (start_m[:2] == end_m[:2]).all()
        if straight and not self.obstacles(start_m, end_m):
            return [end_m]
        only_the_other_probe = straight and not any(box.meets(start_m[None], end_m[None])[0] for box in self.boxes)
        if only_the_other_probe and start_m[2] == end_m[2] and (way := self._round(start_m, end_m)):
            return way
        z_m = max(self.lifted(start_m)[2], self.lifted(end_m)[2])
        up, over = np.append(start_m[:2], z_m), np.append(end_m[:2], z_m)
        way = self._round(up, over)
        if way is None or self.obstacles(start_m, up) or self.obstacles(over, end_m):
            raise InputError(
                f"There is no way from {place(start_m)} to {place(end_m)} at a height of {millimetres(z_m)}: keep-out "
                f"{self.obstacles(start_m, end_m)} blocks it. Raise limits.safe_z, or scan each side as its own job."
            )
        places = [start_m, up, *way, end_m]
        return [there for here, there in pairwise(places) if (here != there).any()]

    def _round(self, start_m: Points, end_m: Points) -> list[Points] | None:
        """The shortest level way, by the corners of the keep-outs."""
        if not self.obstacles(start_m, end_m):
            return [end_m]
        from scipy.sparse.csgraph import dijkstra

        corners = np.array([corner for box in self._in_the_way for corner in box.corners(start_m[2])])
        nodes = np.vstack([start_m, end_m, corners[~self.outside(corners).any(axis=1)]])
        starts, ends = np.repeat(nodes, len(nodes), axis=0), np.tile(nodes, (len(nodes), 1))
        lengths = np.where(self.blocked(starts, ends), np.inf, np.linalg.norm(ends - starts, axis=1))
        _, towards_end = dijkstra(lengths.reshape(len(nodes), -1), indices=1, return_predecessors=True)
        way, node = [], 0
        while (node := towards_end[node]) >= 0:
            way.append(nodes[node])
        return way or None
