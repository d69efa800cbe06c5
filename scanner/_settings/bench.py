"""A bench file: what is wired to what, and where the probe may go."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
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
    Size,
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
_ReceiverDriver = Literal["keysight-pna", "cross-domain", "keysight-infiniivision", "spectrum-analyzer"]
_Port = Annotated[int, Field(ge=1, le=4)]
_LevelOrTable = Annotated[float | Path, BeforeValidator(_level_or_table)]


class Receiver(Section):
    driver: Annotated[_ReceiverDriver, spelled(str.lower)] = Field(examples=['"keysight-pna"'])
    resource: Text | None = None
    backend: Text = "@py"
    timeout_s: Annotated[Time, Field(gt=0, le=3600)] = 10.0
    mode: Annotated[Literal["reference", "s21"], spelled(str.lower)] | None = None
    probe_port: _Port = 2
    reference_port: _Port = 1
    range_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = 0.0
    profile: FilePath | None = None
    dialect: Annotated[Literal["keysight", "rohde-schwarz", "rigol"], spelled(str.lower)] | None = None

    @property
    def has_phase(self) -> bool:
        return self.driver != "spectrum-analyzer"

    @property
    def captures(self) -> bool:
        """Whether it records both channels over time."""
        return self.driver in ("cross-domain", "keysight-infiniivision")

    @model_validator(mode="after")
    def _fits_its_driver(self) -> Self:
        if self.profile and self.driver != "cross-domain":
            raise ValueError('Only the driver "cross-domain" reads a profile. Remove the key profile.')
        if self.dialect and self.has_phase:
            raise ValueError('Only the driver "spectrum-analyzer" has dialects. Remove the key dialect.')
        if self.mode is None and self.has_phase and not self.captures:
            raise ValueError(
                'mode is missing. Add mode = "reference" (a fixed reference probe) or "s21" (the analyzer drives '
                "the device)."
            )
        if self.mode and not self.has_phase:
            raise ValueError("A spectrum analyzer has one input, and no source or reference. Remove the key mode.")
        if self.mode == "s21" and self.driver == "keysight-infiniivision":
            raise ValueError("An oscilloscope cannot drive the device. Remove the key mode.")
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
    safe_to_home: bool = False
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


class Reference(Section):
    """A reference probe that the scan places: a twin of the moving probe, on a second stage or moved by hand."""

    min_distance_m: Size = Field(examples=['"30 mm", the least horizontal distance between the probes\' tips'])
    gain_db: Annotated[float, quantity(units.DECIBELS), Field(ge=-200, le=200)] = 0.0
    phase_rad: Angle = 0.0
    delay_s: Annotated[float, quantity(units.TIME)] = 0.0
    stage: Stage | None = None
    limits: Limits | None = None


@dataclass(frozen=True)
class Side:
    """One positioner of a bench."""

    key: str  # of its section
    stage: Stage
    limits: Limits


class Bench(Section):
    name: Text = ""
    lambda_at_hz: Frequency | None = None
    traffic_log: FilePath | None = None
    receiver: Receiver
    stage: Stage
    limits: Limits
    keep_out: tuple[KeepOut, ...] = ()
    probe: Probe
    reference: Reference | None = None
    simulation: Simulation | None = None

    @property
    def sides(self) -> dict[str, Side]:
        """By the probe that each carries: "probe", and "reference" if that has a stage."""
        sides = {"probe": Side("stage", self.stage, self.limits)}
        if self.reference and self.reference.stage:
            sides["reference"] = Side("reference.stage", self.reference.stage, self.reference.limits or self.limits)
        return sides

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        for key, address, example in (
            ("receiver.resource", self.receiver.resource, 'resource = "TCPIP::ADDRESS::5025::SOCKET"'),
            *((f"{side.key}.port", side.stage.port, 'port = "COM3" or "/dev/ttyUSB0"') for side in self.sides.values()),
        ):
            if self.simulation is None and not address:
                raise ValueError(f"{key}: This is missing. Add {example}, or describe a [simulation].")
            if self.simulation is not None and address:
                raise ValueError(
                    f"{key}: A bench is either real or simulated. "
                    "Remove the [simulation] sections to use real instruments, or else this key."
                )
        if not self.receiver.has_phase or (self.receiver.mode == "s21" and not self.receiver.captures):
            for key, given in (
                ("reference", self.reference),
                ("simulation.reference_at", self.simulation and self.simulation.reference_at_m),
            ):
                if given:
                    raise ValueError(f"{key}: This receiver has no input for a reference probe. Remove this.")
        for side in self.sides.values():
            if side.stage.z and not side.limits.z_m:
                key = side.key.replace("stage", "limits")
                raise ValueError(f'{key}.z: The stage has a z axis, which needs limits. Add z = ["2 mm", "50 mm"].')
        ports = [side.stage.port for side in self.sides.values() if side.stage.port]
        if len(set(ports)) < len(ports):
            raise ValueError("reference.stage.port: Both stages have this port. Each needs a controller of its own.")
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
