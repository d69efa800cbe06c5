"""The simple radiators that groups of selections are refitted as: point dipoles, straight currents and loops."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from recon._scan import Scan
from recon._spm._candidates import Candidates
from recon._types import Elements, Kind, Real

_LONGEST_SEGMENT_WAVELENGTHS = 0.45
_SHORTEST_HEIGHTS = 0.1


class Shape(Enum):
    ELECTRIC = auto()  # a point dipole with three moments
    MAGNETIC = auto()
    LOOP = auto()  # a level square with one current; its length is that of a side
    WIRE = auto()  # piecewise-sinusoidal current that is zero at both ends
    TRACE = auto()  # the same with current at the ends, which goes on down to the ground plane if there is one


@dataclass(frozen=True)
class Radiator:
    shape: Shape
    pose: Real  # x, y, z of the centre (m), azimuth and elevation (rad), length (m)
    order: int = 1  # the number of complex amplitudes along a straight one

    @property
    def straight(self) -> bool:
        return self.shape in (Shape.WIRE, Shape.TRACE)

    @property
    def segments(self) -> int:
        return self.order + 1 if self.shape is Shape.WIRE else max(1, self.order - 1)

    @property
    def axis(self) -> Real:
        azimuth, elevation = self.pose[3:5]
        return np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])

    @property
    def ends_m(self) -> Real:
        return self.pose[:3] + np.outer([-0.5, 0.5], self.axis * self.pose[5] * self.straight)

    def expand(self, ground_z_m: float | None) -> tuple[Elements, Real]:
        """Its elements, and the (elements, amplitudes) matrix of their weights. Legs to the ground come last."""
        if self.shape is Shape.LOOP:
            turns = self.pose[3] + np.arange(4) * np.pi / 2
            sides = np.c_[np.cos(turns), np.sin(turns), np.zeros(4)]
            centres = np.tile(self.pose[:3] + np.roll(sides, 1, axis=0) * self.pose[5] / 2, (2, 1))
            kinds = np.full(8, Kind.HALF_SINUSOID, np.uint8)
            halves = Elements(centres, np.vstack([sides, -sides]), np.full(8, self.pose[5]), kinds)
            return halves, np.repeat([[1.0], [-1.0]], 4, axis=0)
        if not self.straight:
            kinds = np.full(3, Kind.MAGNETIC if self.shape is Shape.MAGNETIC else Kind.ELECTRIC, dtype=np.uint8)
            return Elements(np.tile(self.pose[:3], (3, 1)), np.eye(3), np.zeros(3), kinds), np.eye(3)
        count, axis = self.segments, self.axis
        middles = self.pose[:3] + np.outer((np.arange(count) + 0.5) / count - 0.5, axis * self.pose[5])
        centres, directions = np.vstack([middles, middles]), np.repeat([axis, -axis], count, axis=0)
        lengths, at_nodes = np.full(2 * count, self.pose[5] / count), np.eye(count + 1)
        weights = np.vstack([at_nodes[:-1], -at_nodes[1:]])
        if self.shape is Shape.WIRE:
            centres, directions, lengths, weights = centres[1:-1], directions[1:-1], lengths[1:-1], weights[1:-1, 1:-1]
        elif ground_z_m is not None:
            legs = np.repeat(self.ends_m, 2, axis=0)
            lengths = np.r_[lengths, legs[:, 2] - ground_z_m]
            legs[:, 2] = (legs[:, 2] + ground_z_m) / 2
            centres, directions = np.vstack([centres, legs]), np.vstack([directions, [[0, 0, 1], [0, 0, -1]] * 2])
            weights = np.vstack([weights, at_nodes[[0, 0, -1, -1]] * [[1], [-1], [-1], [1]]])
        if self.order == 1:
            weights = weights.sum(axis=1, keepdims=True)
        return Elements(centres, directions, lengths, np.full(len(lengths), Kind.HALF_SINUSOID, np.uint8)), weights


@dataclass(frozen=True)
class Room:
    """Where radiators may be, and of which shapes."""

    scan: Scan
    low_m: Real
    high_m: Real
    shapes: tuple[Shape, ...]

    @property
    def detail_m(self) -> float:
        """About the finest detail that the probe sees."""
        return min(self.scan.height_m, self.scan.wavelength_m / 6)

    def free(self, radiator: Radiator) -> list[int]:
        """Which numbers of its pose can be fitted."""
        deep = self.high_m > self.low_m
        sized = radiator.straight or radiator.shape is Shape.LOOP
        return [n for n, free in enumerate([*deep, sized, deep[2] and radiator.straight, sized]) if free]

    def placed(self, radiator: Radiator, pose: Real) -> Radiator:
        """At the nearest allowed pose: centred in the room, clear of the probe and the ground."""
        scan = self.scan
        centre = np.clip(pose[:3], self.low_m, self.high_m)
        longest = min(
            _LONGEST_SEGMENT_WAVELENGTHS * scan.wavelength_m * radiator.segments,
            2 * float(np.linalg.norm(self.high_m - self.low_m)),
        )
        clearance = self.high_m[2] + scan.height_m / 4 - centre[2]
        if scan.ground_z_m is not None:
            clearance = min(clearance, 0.98 * (centre[2] - scan.ground_z_m))
        length = min(
            max(pose[5], _SHORTEST_HEIGHTS * self.detail_m), longest, 2 * clearance / (abs(np.sin(pose[4])) + 1e-12)
        )
        return replace(radiator, pose=np.r_[centre, pose[3:5], length])


def room_for(scan: Scan, candidates: Candidates, currents: str | None, *, boxed: bool) -> Room:
    shapes = [] if currents == "magnetic" else [Shape.ELECTRIC, Shape.WIRE, Shape.LOOP]
    if shapes and (scan.ground_z_m is None or candidates.high_m[2] - scan.ground_z_m < scan.wavelength_m / 4):
        shapes.append(Shape.TRACE)
    if currents != "electric":
        shapes.append(Shape.MAGNETIC)
    margin_m = np.array([1.0, 1.0, 0.0]) * (0 if boxed else 2 * scan.height_m)  # a source beside the scan shows in it
    return Room(scan, candidates.low_m - margin_m, candidates.high_m + margin_m, tuple(shapes))
