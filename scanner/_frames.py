"""The coordinates in which a bench moves.

Plans, limits and routes are all in the bench's own three coordinates, so one planner serves planes, spheres and
cylinders. Rows run along the first, and the third leads away from the device. Where such a "point in metres" has an
angle for a coordinate, it is in radians. Stored scans are always in x, y and z.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scanner._units import millimetres, place


@dataclass(frozen=True)
class Frame:
    section: str  # of a job
    coordinates: tuple[str, str, str]
    levels: str  # the job's key for the third coordinate
    from_where: str  # the third coordinate counts
    orientations: tuple[str, str]  # what the probe senses when it is turned to 0 and to 90 degrees

    def turn_rad(self, orientation: str) -> float | None:
        """None for a probe that senses along the third coordinate, however it is turned."""
        return self.orientations.index(orientation) * math.pi / 2 if orientation in self.orientations else None

    def to_space(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        if self is PLANE:
            return points
        phi, second, radius = points.T
        across, z = (radius * np.sin(second), radius * np.cos(second)) if self is SPHERE else (radius, second)
        return np.stack([across * np.cos(phi), across * np.sin(phi), z], axis=-1).round(12) + 0.0

    def is_angle(self, axis: int) -> bool:
        return self.coordinates[axis] in ("phi", "theta")

    def value_text(self, axis: int, value: float) -> str:
        return f"{round(math.degrees(value), 2) + 0.0:g} deg" if self.is_angle(axis) else millimetres(value)

    def place_text(self, point: Iterable[float]) -> str:
        if self is PLANE:
            return place(point)
        return (
            "(" + ", ".join(f"{self.coordinates[i]} {self.value_text(i, value)}" for i, value in enumerate(point)) + ")"
        )


PLANE = Frame("grid", ("x", "y", "z"), "heights", "above z = 0", ("x", "y"))
SPHERE = Frame("sphere", ("phi", "theta", "radius"), "radii", "from the centre", ("theta", "phi"))
CYLINDER = Frame("cylinder", ("phi", "z", "radius"), "radii", "from the axis", ("z", "phi"))
