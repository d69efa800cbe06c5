"""A bench file: what is wired to what, and where the probe may go."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from scanner import _units as units
from scanner._settings.reader import Document
from scanner._settings.simulation import Simulation
from scanner._settings.values import (
    Angle,
    FilePath,
    Frequency,
    Gap,
    Length,
    Section,
    Span,
    Text,
    Time,
    quantity,
    spelled,
    to_path,
)


def _level_or_table(value: object, info: ValidationInfo) -> float | Path:
    if isinstance(value, str) and not re.fullmatch(r"[-+\d.,e]+\s*(db.{0,6})?", units.plain(value), re.IGNORECASE):
        return to_path(value, info)
    return units.parse(value, units.DECIBELS)


_Letter = Annotated[Literal["X", "Y", "Z", "A", "B", "C"], spelled(str.upper)]
_Port = Annotated[int, Field(ge=1, le=4, strict=True)]
_LevelOrTable = Annotated[float | Path, BeforeValidator(_level_or_table)]


class Receiver(Section):
    driver: Annotated[Literal["keysight-pna"], spelled(str.lower)] = Field(examples=['"keysight-pna"'])
    resource: Text | None = None
    backend: Text = "@py"
    timeout_s: Annotated[Time, Field(gt=0, le=3600)] = 10.0
    mode: Annotated[Literal["reference", "s21"], spelled(str.lower)] = Field(
        examples=['"reference" (a fixed reference probe) or "s21" (the analyzer drives the device)']
    )
    probe_port: _Port = 2
    reference_port: _Port = 1

    @model_validator(mode="after")
    def _two_ports(self) -> Self:
        if self.probe_port == self.reference_port:
            raise ValueError("probe_port and reference_port are the same. Give each its own port.")
        return self


class LinearAxis(Section):
    axis: _Letter = Field(examples=['"X"'])
    origin_m: Length = Field(examples=['"-100 mm", the machine coordinate at which the probe is at 0'])
    reversed: bool = False

    @property
    def origin_si(self) -> float:
        return self.origin_m

    @property
    def units_per_si(self) -> float:
        return 1000.0


class TurnAxis(Section):
    axis: _Letter = Field(examples=['"A"'])
    origin_rad: Angle = 0.0
    reversed: bool = False
    speed_rad_s: Annotated[float, quantity(units.TURN_RATE), Field(gt=0)] = math.pi / 4
    units_per_turn: Annotated[float, Field(gt=0)] = 360.0

    @property
    def origin_si(self) -> float:
        return self.origin_rad

    @property
    def units_per_si(self) -> float:
        return self.units_per_turn / math.tau


class Stage(Section):
    driver: Annotated[Literal["grbl"], spelled(str.lower)] = Field(examples=['"grbl"'])
    port: Text | None = None
    baud: Annotated[int, Field(gt=0, le=10_000_000)] = 115200
    home: bool = True
    speed_m_s: Annotated[float, quantity(units.SPEED), Field(ge=1e-5)] = 0.02
    acceleration_m_s2: Annotated[float, quantity(units.ACCELERATION), Field(ge=1e-5)] = 0.1
    x: LinearAxis = Field(examples=['{ axis = "X", origin = "-100 mm" }'])
    y: LinearAxis = Field(examples=['{ axis = "Y", origin = "-100 mm" }'])
    z: LinearAxis | None = None
    turn: TurnAxis | None = None

    @property
    def mounts(self) -> dict[str, LinearAxis | TurnAxis]:
        """The driven coordinates of the probe."""
        named = {"x": self.x, "y": self.y, "z": self.z, "angle": self.turn}
        return {name: mount for name, mount in named.items() if mount is not None}

    @model_validator(mode="after")
    def _distinct_letters(self) -> Self:
        letters = [mount.axis for mount in self.mounts.values()]
        if len(set(letters)) < len(letters):
            raise ValueError(f"The axes are {', '.join(letters)}: one is used twice. Give each its own letter.")
        return self


class Limits(Section):
    x_m: Span = Field(examples=['["-100 mm", "100 mm"]'])
    y_m: Span = Field(examples=['["-100 mm", "100 mm"]'])
    z_m: Span | None = None
    safe_z_m: Length | None = None
    clearance_m: Gap = 0.001

    @model_validator(mode="after")
    def _safe_height_in_reach(self) -> Self:
        if self.safe_z_m is not None and self.z_m and not self.z_m[0] <= self.safe_z_m <= self.z_m[1]:
            raise ValueError("safe_z lies outside z. Choose a safe height that the probe may reach.")
        return self


class KeepOut(Section):
    name: Text = "unnamed"
    x_m: Span = Field(examples=['["10 mm", "30 mm"]'])
    y_m: Span = Field(examples=['["10 mm", "30 mm"]'])
    top_m: Length = math.inf


class Probe(Section):
    field: Annotated[Literal["E", "H"], spelled(str.upper)] = Field(examples=['"E" or "H"'])
    orientation: Annotated[Literal["x", "y", "z"], spelled(str.lower)] | None = None
    height_m: Length | None = None
    length_m: Gap = 0.0
    factor: _LevelOrTable | None = None
    cable_loss: _LevelOrTable = 0.0
    amplifier_gain: _LevelOrTable = 0.0

    @model_validator(mode="after")
    def _length_of_a_dipole(self) -> Self:
        if self.length_m and self.field == "H":
            raise ValueError("length describes a dipole E probe, and this is an H probe. Remove length.")
        return self


class Bench(Section):
    name: Text = ""
    lambda_at_hz: Frequency | None = None
    traffic_log: FilePath | None = None
    receiver: Receiver
    stage: Stage
    limits: Limits
    keep_out: tuple[KeepOut, ...] = ()
    probe: Probe
    simulation: Simulation | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        for key, address, example in (
            ("receiver.resource", self.receiver.resource, 'resource = "TCPIP::ADDRESS::5025::SOCKET"'),
            ("stage.port", self.stage.port, 'port = "COM3" or "/dev/ttyUSB0"'),
        ):
            if self.simulation is None and not address:
                raise ValueError(f"{key}: This is missing. Add {example}, or describe a [simulation].")
            if self.simulation is not None and address:
                raise ValueError(
                    f"{key}: A bench is either real or simulated. "
                    "Remove the [simulation] sections to use real instruments, or else this key."
                )
        if self.simulation and self.simulation.reference_at_m and self.receiver.mode == "s21":
            raise ValueError("simulation.reference_at: An s21 bench has no reference probe. Remove this key.")
        if self.stage.z and not self.limits.z_m:
            raise ValueError('limits.z: The stage has a z axis, which needs limits. Add z = ["2 mm", "50 mm"].')
        if self.stage.z and self.probe.height_m is not None:
            raise ValueError("probe.height: The stage's z axis sets the height. Remove this key.")
        if self.stage.turn and self.probe.orientation in ("x", "y"):
            raise ValueError("probe.orientation: The stage's turn axis sets the orientation. Remove this key.")
        return self


def parse_bench(document: Document) -> Bench:
    table = document.table()
    if "measure" in table and "stage" not in table:
        raise document.mistake("measure", "This is a job file, where a bench file is needed.")
    wavelength_m = None
    with suppress(ValueError, ZeroDivisionError):
        wavelength_m = units.SPEED_OF_LIGHT_M_S / units.parse(table.get("lambda_at"), units.FREQUENCY)
    return document.validate(Bench, wavelength_m)
