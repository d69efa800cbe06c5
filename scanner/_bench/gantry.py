"""A stage, seen in the scan's coordinates."""

import numpy as np

import drivers
from scanner._errors import InputError
from scanner._plan.workspace import Points
from scanner._settings.bench import LinearAxis, Side, Stage, TurnAxis
from scanner._units import millimetres

_AT_ZERO_SI = 1e-6


def machine_axes(settings: Stage) -> list[drivers.Axis]:
    return [
        drivers.Axis(
            mount.axis, mount.speed_rad_s if isinstance(mount, TurnAxis) else settings.speed_m_s, mount.units_per_si
        )
        for mount in settings.mounts.values()
    ]


def to_machine(mount: LinearAxis | TurnAxis, value_si: float) -> float:
    return mount.origin_si + (-value_si if mount.reversed else value_si)


class Gantry:
    def __init__(self, stage: drivers.Stage, side: Side) -> None:
        settings = side.stage
        self.stage, self._settings, self._key = stage, settings, side.key
        self._linear = [mount for mount in (settings.x, settings.y, settings.z) if mount]

    def position_m(self) -> Points:
        """z is NaN if the stage has no such axis."""
        return self._to_scan(self.stage.position(), np.nan)

    def at_machine_zero(self) -> bool:
        return all(abs(value) < _AT_ZERO_SI for value in self.stage.position().values())

    def move_to(self, point_m: Points) -> Points:
        """Returns the position read back."""
        target: drivers.Position = {
            mount.axis: to_machine(mount, float(point_m[axis])) for axis, mount in enumerate(self._linear)
        }
        return self._to_scan(self.stage.move_to(target), point_m[2])

    def turn_to(self, angle_rad: float) -> None:
        mount = self._settings.turn
        assert mount is not None
        self.stage.move_to({mount.axis: to_machine(mount, angle_rad)})

    def require_travel(self, points_m: Points, angles_rad: tuple[float, ...] = ()) -> None:
        """Refuse places that the controller itself would not reach."""
        travel = self.stage.travel()
        needs = {**dict(zip("xyz", points_m.T, strict=True)), "angle": np.array(angles_rad)}
        for name, mount in self._settings.mounts.items():
            if mount.axis not in travel or not len(needs[name]):
                continue
            low, high = travel[mount.axis]
            for value in (needs[name].min(), needs[name].max()):
                if not low - 1e-9 <= (machine := to_machine(mount, value)) <= high + 1e-9:
                    key, shown = (
                        ("turn", f"{np.degrees(value):g} deg") if name == "angle" else (name, millimetres(value))
                    )
                    raise InputError(
                        f"{self._key}.{key}: {name} = {shown} is machine coordinate "
                        f"{machine * mount.units_per_si:g}, but "
                        f"the controller's {mount.axis} axis runs from {low * mount.units_per_si:g} to "
                        f"{high * mount.units_per_si:g}. Correct the origin and the limits in the bench file."
                    )

    def _to_scan(self, position: drivers.Position, z_m: float) -> Points:
        driven = [(position[mount.axis] - mount.origin_m) * (-1 if mount.reversed else 1) for mount in self._linear]
        return np.array([*driven, z_m][:3])
