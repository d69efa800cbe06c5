"""A device under test as a stage with rotary axes meets it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._components import to_probes
from scanner._frames import Frame


@dataclass(frozen=True)
class InFrame:
    """The simulator moves a probe in three coordinates and turns it between the first two of three directions.

    This gives those the meaning that they have on a sphere or a cylinder.
    """

    field_in_space: Callable[[float, recon.Probes], NDArray[np.complex128]]
    frame: Frame

    def field(self, frequency_hz: float, probes: recon.Probes) -> NDArray[np.complex128]:
        points_m = self.frame.to_space(probes.points_m)
        along = (to_probes(points_m, np.full(len(points_m), f"E{name}")).directions for name in self.frame.orientations)
        directions = sum(unit * probes.directions[:, [axis]] for axis, unit in enumerate(along))
        return self.field_in_space(
            frequency_hz, recon.Probes(points_m, np.asarray(directions), probes.magnetic, probes.length_m)
        )
