"""A stage, seen in the coordinates of the bench's frame."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

import drivers
from scanner._errors import InputError
from scanner._plan.workspace import Points
from scanner._settings.stage import Mount, Side, Stage

_AT_ZERO_SI = 1e-6


def machine_axes(settings: Stage) -> list[drivers.Axis]:
    return [
        drivers.Axis(mount.axis, settings.speed_si_s(mount), mount.units_per_si) for mount in settings.mounts.values()
    ]


def to_machine(mount: Mount, value_si: float) -> float:
    return mount.origin_si + (-value_si if mount.reversed else value_si)


class Gantry:
    def __init__(self, stage: drivers.Stage, side: Side) -> None:
        self.stage, self._side = stage, side
        self._driven = [mount for name, mount in side.stage.mounts.items() if name != "turn"]

    def position_m(self) -> Points:
        """The third coordinate is NaN if the stage has no such axis."""
        return self._to_frame(self.stage.position(), np.nan)

    @cached_property
    def unhomed(self) -> list[str]:
        """The axes that count from wherever they stood when the controller started."""
        letters: list[str] = [mount.axis for mount in self._side.stage.mounts.values()]
        if not self._side.stage.home:
            return letters
        # A controller that names no homed axes and knows no travel tells nothing about its homing.
        homed: Any = self.stage.describe().settings.get("homed_axes") or self.stage.travel()
        return [letter for letter in letters if homed and letter not in homed]

    def at_machine_zero(self, letters: Sequence[str] = ()) -> bool:
        position = self.stage.position()
        return all(abs(position[letter]) < _AT_ZERO_SI for letter in letters or position)

    def move_to(self, point_m: Points) -> Points:
        """Returns the position read back."""
        target: drivers.Position = {
            mount.axis: to_machine(mount, float(point_m[axis])) for axis, mount in enumerate(self._driven)
        }
        return self._to_frame(self.stage.move_to(target), point_m[2])

    def turn_to(self, angle_rad: float) -> None:
        mount = self._side.stage.mounts["turn"]
        self.stage.move_to({mount.axis: to_machine(mount, angle_rad)})

    def require_travel(self, points_m: Points, turns_rad: Sequence[float] = ()) -> None:
        """Refuse places that the controller itself would not reach."""
        travel, frame = self.stage.travel(), self._side.stage.frame
        needs = {**dict(zip(frame.coordinates, points_m.T, strict=True)), "turn": np.array(turns_rad)}
        for axis, (name, mount) in enumerate(self._side.stage.mounts.items()):
            if mount.axis not in travel or not len(needs[name]):
                continue
            (low, high), scale = travel[mount.axis], mount.units_per_si
            for value in (needs[name].min(), needs[name].max()):
                if not low - 1e-9 <= (machine := to_machine(mount, value)) <= high + 1e-9:
                    shown = f"{np.degrees(value):g} deg" if name == "turn" else frame.value_text(axis, value)
                    raise InputError(
                        f"{self._side.key}.{name}: {name} = {shown} is machine coordinate {machine * scale:g}, but the "
                        f"controller's {mount.axis} axis runs from {low * scale:g} to {high * scale:g}. "
                        "Correct the origin and the limits in the bench file."
                    )

    def _to_frame(self, position: drivers.Position, third_m: float) -> Points:
        driven = [(position[mount.axis] - mount.origin_si) * (-1 if mount.reversed else 1) for mount in self._driven]
        return np.array([*driven, third_m][:3])
