"""A device under test made of point dipoles and wires."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from recon import Elements, Kind, Probes, SourceModel, Wire, solve_wires
from sim_backends._errors import SimulationError
from sim_backends._setup import Point

_CACHED_FREQUENCIES = 4096


@dataclass(frozen=True)
class PointDipole:
    at_m: Point
    direction: Point  # of any length
    moment: complex  # peak; A m, or V m if magnetic
    magnetic: bool = False


class Radiators:
    """Point dipoles of fixed moment and wires, in free space or over a perfect ground plane.

    The wires are solved together, with their coupling. The dipoles induce no current on them.
    """

    def __init__(
        self, dipoles: Sequence[PointDipole] = (), wires: Sequence[Wire] = (), ground_z_m: float | None = None
    ) -> None:
        for number, dipole in enumerate(dipoles, 1):
            _check(number, dipole, ground_z_m)
        self._wires, self._ground_z_m = tuple(wires), ground_z_m
        directions = np.array([dipole.direction for dipole in dipoles], float).reshape(-1, 3)
        self._elements = Elements(
            centres_m=np.array([dipole.at_m for dipole in dipoles], float).reshape(-1, 3),
            directions=directions / np.linalg.norm(directions, axis=1, keepdims=True),
            lengths_m=np.zeros(len(dipoles)),
            kinds=np.array([Kind.MAGNETIC if dipole.magnetic else Kind.ELECTRIC for dipole in dipoles], np.uint8),
        )
        self._moments = np.array([dipole.moment for dipole in dipoles], complex)
        self._models = lru_cache(maxsize=_CACHED_FREQUENCIES)(self._solve)

    def field(self, frequency_hz: float, probes: Probes) -> NDArray[np.complex128]:
        """What each probe reads, in V/m or A/m."""
        total = np.zeros(len(probes.points_m), complex)
        for model in self._models(frequency_hz):
            total += model.field(probes)
        return total

    def _solve(self, frequency_hz: float) -> list[SourceModel]:
        models = []
        if len(self._moments):
            models.append(SourceModel(frequency_hz, self._elements, self._moments, self._ground_z_m))
        if self._wires:
            models.append(solve_wires(self._wires, frequency_hz, self._ground_z_m))
        return models


def _check(number: int, dipole: PointDipole, ground_z_m: float | None) -> None:
    if not len(dipole.at_m) == len(dipole.direction) == 3:
        raise SimulationError(f"Dipole {number} is {dipole}. Give x, y and z for both its place and its direction.")
    if not (all(map(cmath.isfinite, (*dipole.at_m, dipole.moment))) and 0 < math.hypot(*dipole.direction) < math.inf):
        raise SimulationError(f"Dipole {number} is {dipole}. Give finite numbers, and a direction that is not zero.")
    if ground_z_m is not None and dipole.at_m[2] < ground_z_m:
        raise SimulationError(
            f"Dipole {number} at z = {dipole.at_m[2]:g} m is under the ground plane at {ground_z_m:g} m. "
            "Raise the dipole or lower the plane."
        )
