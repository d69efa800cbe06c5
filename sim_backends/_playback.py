"""A device under test that plays back a table of fields."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon import Probes, Samples
from sim_backends._errors import SimulationError

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

_SNAP_M = 25e-6  # a motor step or two: a probe this near to a point of the table is on it
_SAME_FREQUENCY = 1e-6  # relative


class Playback:
    """Exact at the table's points, cubic between them in a plane, and linear between its planes.

    A probe reads the projection of the components that the table holds; one that it lacks counts as zero. So does
    everything outside its area and heights, and every frequency that it does not list. A probe's length is ignored,
    as the table already holds what a probe read.
    """

    def __init__(self, samples: Sequence[Samples]) -> None:
        if not any(len(part.values) for part in samples):
            raise SimulationError("There is no field to play back. Give a table with at least one reading.")
        self._parts: dict[float, list[Samples]] = {}
        for part in samples:
            if not (np.isfinite(part.values).all() and np.isfinite(part.probes.points_m).all()):
                raise SimulationError(
                    f"The table holds numbers that are not finite at {part.frequency_hz:g} Hz. Remove those rows."
                )
            self._parts.setdefault(part.frequency_hz, []).append(part)
        self._components: dict[tuple[float, bool], list[_Component]] = {}

    def field(self, frequency_hz: float, probes: Probes) -> Complex:
        """What each probe reads, in the table's units."""
        readings = np.zeros(len(probes.points_m), complex)
        listed_hz = min(self._parts, key=lambda hz: abs(hz - frequency_hz))
        if not math.isclose(listed_hz, frequency_hz, rel_tol=_SAME_FREQUENCY):
            return readings
        for row, (point_m, direction) in enumerate(zip(probes.points_m, probes.directions, strict=True)):
            key = listed_hz, bool(probes.magnetic[row])
            if key not in self._components:
                self._components[key] = _cartesian_components(self._parts[listed_hz], key[1])
            shares = zip(direction, self._components[key], strict=True)
            readings[row] = sum(share * component.at(point_m) for share, component in shares if abs(share) > 1e-12)
        return readings


def _cartesian_components(parts: list[Samples], magnetic: bool) -> "list[_Component]":
    """At each point, the least vector that has the table's projections; and which of its axes they touch."""
    chosen = np.concatenate([part.probes.magnetic for part in parts]) == magnetic
    directions = np.concatenate([part.probes.directions for part in parts])[chosen]
    values = np.concatenate([part.values for part in parts])[chosen]
    all_points_m = np.concatenate([part.probes.points_m for part in parts])[chosen]
    points_m, owner = np.unique(all_points_m.round(9), axis=0, return_inverse=True)
    gram, projected = np.zeros((len(points_m), 3, 3)), np.zeros((len(points_m), 3), complex)
    np.add.at(gram, owner.ravel(), directions[:, :, None] * directions[:, None, :])
    np.add.at(projected, owner.ravel(), directions * values[:, None])
    vectors = (np.linalg.pinv(gram, 1e-10) @ projected[:, :, None])[:, :, 0]
    held = np.diagonal(gram, axis1=1, axis2=2) > 1e-12
    return [_Component(points_m[held[:, axis]], vectors[held[:, axis], axis]) for axis in range(3)]


class _Component:
    """One Cartesian component, as a stack of planes."""

    def __init__(self, points_m: Real, values: Complex) -> None:
        order = np.argsort(points_m[:, 2])
        groups = np.split(order, np.flatnonzero(np.diff(points_m[order, 2]) > _SNAP_M) + 1) if len(order) else []
        self._planes = [_Plane(points_m[rows], values[rows]) for rows in groups]

    def at(self, point_m: Real) -> complex:
        z_m, below = point_m[2], None
        for plane in self._planes:
            if z_m < plane.bottom_m - _SNAP_M:
                if below is None:
                    return 0j
                share = (z_m - below.top_m) / (plane.bottom_m - below.top_m)
                return (1 - share) * below.at(point_m[:2]) + share * plane.at(point_m[:2])
            if z_m <= plane.top_m + _SNAP_M:
                return plane.at(point_m[:2])
            below = plane
        return 0j


class _Plane:
    def __init__(self, points_m: Real, values: Complex) -> None:
        self.bottom_m, self.top_m = float(points_m[:, 2].min()), float(points_m[:, 2].max())
        self._xy_m, self._values = points_m[:, :2], values
        self._centre_m = self._xy_m.mean(axis=0)

    def at(self, xy_m: Real) -> complex:
        distances_m = np.hypot(*(self._xy_m - xy_m).T)
        nearest = distances_m.argmin()
        return complex(self._values[nearest]) if distances_m[nearest] <= _SNAP_M else self._between(xy_m)

    @cached_property
    def _between(self) -> Callable[[Real], complex]:
        offsets_m = self._xy_m - self._centre_m
        across, along = np.linalg.eigh(offsets_m.T @ offsets_m)[1].T
        if np.abs(offsets_m @ across).max() <= _SNAP_M:  # a line scan has no triangles
            order = np.argsort(offsets_m @ along)

            def on_line(xy_m: Real) -> complex:
                offset_m = xy_m - self._centre_m
                if abs(offset_m @ across) > _SNAP_M:
                    return 0j
                return complex(np.interp(offset_m @ along, offsets_m[order] @ along, self._values[order], 0, 0))

            return on_line

        from scipy.interpolate import CloughTocher2DInterpolator  # slow to import

        scale = np.abs(self._values).max() or 1.0  # its tolerance is absolute
        surface = CloughTocher2DInterpolator(offsets_m, self._values / scale)

        def in_area(xy_m: Real) -> complex:
            offset_m = xy_m - self._centre_m
            # Rounding to steps can put a probe just past the edge, so try a little further in as well.
            inward_m = offset_m * (1 - _SNAP_M / max(float(np.hypot(*offset_m)), _SNAP_M))
            return next((complex(scale * value) for value in surface([offset_m, inward_m]) if np.isfinite(value)), 0j)

        return in_area
