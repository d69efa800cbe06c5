"""The [simulation] part of a bench file: the device under test, and the flaws of the instruments."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from scanner import _units as units
from scanner._settings.values import (
    Angle,
    FilePath,
    Frequency,
    Gap,
    Length,
    Point,
    Section,
    Size,
    SizeXY,
    Text,
    Time,
    quantity,
    spelled,
)

_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_ORIGIN = '["0 mm", "0 mm", "0 mm"]'


def _direction(value: object) -> tuple[float, ...]:
    if isinstance(value, str) and value.strip().lower() in _AXES:
        return _AXES[value.strip().lower()]
    if isinstance(value, list) and len(value) == 3 and all(isinstance(part, int | float) for part in value):
        norm = math.hypot(*value)
        if 0 < norm < math.inf:
            return tuple(part / norm for part in value)
    raise ValueError(f'{value!r} is not a direction. Write "x", "y", "z" or three numbers such as [1, 1, 0].')


_Direction = Annotated[tuple[float, float, float], BeforeValidator(_direction)]


class Signal(Section):
    name: Text = Field(examples=['"a"'])
    kind: Annotated[Literal["tone", "am", "noise", "bursts"], spelled(str.lower)] = Field(examples=['"noise"'])
    frequency_hz: Frequency = Field(examples=['"1 GHz"'])
    bandwidth_hz: Frequency = 1e6
    modulation_hz: Frequency = 1e3
    depth: Annotated[float, Field(ge=0, le=1)] = 0.5
    mains_hz: Frequency = 50.0
    correlation: Annotated[float, Field(ge=0, le=1)] = 0.0


class Ambient(Section):
    frequency_hz: Frequency = Field(examples=['"98 MHz"'])
    level_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = Field(examples=['"-60 dBm"'])


class Radiator(Section):
    signal: Text | None = None


class Conductor(Radiator):
    radius_m: Size = 1e-4
    feed_v: Annotated[float, quantity(units.VOLTAGE)] = 1.0
    phase_rad: Angle = 0.0


class Dipole(Conductor):
    centre_m: Point = Field(examples=[_ORIGIN])
    direction: _Direction = Field(examples=['"y"'])
    length_m: Size = Field(examples=['"75 mm"'])


class Loop(Conductor):
    centre_m: Point = Field(examples=[_ORIGIN])
    size_m: SizeXY = Field(examples=['"45 mm"'])


class Wire(Conductor):
    path_m: tuple[Point, ...] = Field(min_length=2, examples=[f'[{_ORIGIN}, ["50 mm", "0 mm", "0 mm"]]'])
    feed_at_m: Point | None = None
    start_ohms: Annotated[float, Field(ge=0)] = 0.0
    end_ohms: Annotated[float, Field(ge=0)] = 0.0


class PointDipole(Radiator):
    centre_m: Point = Field(examples=[_ORIGIN])
    direction: _Direction = Field(examples=['"y"'])
    kind: Annotated[Literal["electric", "magnetic"], spelled(str.lower)] = "electric"
    moment: float = Field(examples=["1e-4, in A m, or in V m if magnetic"])
    phase_rad: Angle = 0.0


_Rate = Annotated[float, Field(ge=0, le=1)]


class Faults(Section):
    """The rates are probabilities, in each reading or move."""

    silence: _Rate = 0.0
    late_reply: _Rate = 0.0
    cut_block: _Rate = 0.0
    garbage: _Rate = 0.0
    closed_connection: _Rate = 0.0
    restart: _Rate = 0.0
    controller_reset: _Rate = 0.0
    limit_alarm: _Rate = 0.0
    stall: _Rate = 0.0
    lost_steps: _Rate = 0.0
    overload: _Rate = 0.0
    sleep: _Rate = 0.0
    late_by_s: Time = 2.0
    lost_distance_m: Gap = 0.001
    sleep_for_s: Time = 60.0
    drift_an_hour_rad: Angle = 0.0
    gain_drift_an_hour_db: Annotated[float, quantity(units.DECIBELS)] = 0.0

    def rates(self) -> dict[str, float]:
        return {name: value for name, value in self if value and not name.endswith(("_s", "_m", "_rad", "_db"))}


class Simulation(Section):
    clock_rate: Annotated[float, Field(ge=0.01, le=1e6)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0
    firmware: Annotated[Literal["grbl", "grblhal"], spelled(str.lower)] = "grbl"
    noise_dbm_hz: Annotated[float, quantity(units.NOISE_DENSITY), Field(le=0)] = -140.0
    phase_wander_rad: Angle = math.pi
    faults: Faults = Faults()
    backlash_m: Gap = 0.0
    ringing_m: Gap = 0.0
    ringing_time_s: Annotated[Time, Field(gt=0)] = 0.02
    reference_at_m: Point | None = None
    reference_direction: _Direction = _AXES["y"]
    ground_z_m: Length | None = None
    playback: FilePath | None = None
    dialect: Annotated[Literal["u3872", "scpi-example"], spelled(str.lower)] = "u3872"
    channel_gain_db: Annotated[float, quantity(units.DECIBELS)] = 0.0
    channel_phase_rad: Angle = 0.0
    power_drift_db: Annotated[float, quantity(units.DECIBELS), Field(ge=0, le=20)] = 0.0
    spoilt_captures: Annotated[float, Field(ge=0, le=1)] = 0.0
    lines_hz: tuple[Frequency, ...] = ()
    ambient: tuple[Ambient, ...] = ()
    signal: tuple[Signal, ...] = ()
    dipole: tuple[Dipole, ...] = ()
    loop: tuple[Loop, ...] = ()
    wire: tuple[Wire, ...] = ()
    point_dipole: tuple[PointDipole, ...] = ()

    @model_validator(mode="after")
    def _one_device(self) -> Self:
        radiators: list[Radiator] = [*self.dipole, *self.loop, *self.wire, *self.point_dipole]
        names = [signal.name for signal in self.signal]
        if len(set(names)) < len(names):
            raise ValueError("Two signals have the same name. Give each its own.")
        if unknown := {radiator.signal for radiator in radiators} - {None, *names}:
            raise ValueError(f"No signal is named {unknown.pop()!r}. Add a [[simulation.signal]] of that name.")
        if unused := set(names) - {radiator.signal for radiator in radiators}:
            name = unused.pop()
            raise ValueError(f'Nothing radiates the signal {name!r}. Add signal = "{name}" to a radiator.')
        if self.playback and (radiators or self.reference_at_m):
            raise ValueError("A playback table is the whole device. Remove it, or the radiators and reference_at.")
        if not self.playback and not radiators:
            raise ValueError(
                'Nothing radiates. Add playback = "TABLE.csv", or a [[simulation.dipole]], loop, wire or point_dipole.'
            )
        return self
