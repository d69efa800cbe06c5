"""A bench file: what is wired to what, and where the probe may go."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from scanner import _units as units
from scanner._frames import PLANE
from scanner._plugins import RECEIVERS, known_driver
from scanner._settings.reader import Document
from scanner._settings.simulation import Simulation
from scanner._settings.stage import KeepOut, Limits, Side, Stage
from scanner._settings.values import (
    Angle,
    FilePath,
    Frequency,
    Gap,
    Length,
    Section,
    Size,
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


_Port = Annotated[int, Field(ge=1, le=4)]
_LevelOrTable = Annotated[float | Path, BeforeValidator(_level_or_table)]


class Receiver(Section):
    driver: Annotated[str, spelled(str.lower), AfterValidator(known_driver(RECEIVERS))] = Field(
        examples=['"keysight-pna"']
    )
    resource: Text | None = None
    backend: Text = "@py"
    timeout_s: Annotated[Time, Field(gt=0, le=3600)] = 10.0
    mode: Annotated[Literal["reference", "s21"], spelled(str.lower)] | None = None
    probe_port: _Port = 2
    reference_port: _Port = 1
    range_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = 0.0
    highest_range_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = 20.0
    options: dict[str, Any] = Field(default_factory=dict)
    profile: FilePath | None = None
    dialect: Annotated[Literal["keysight", "rohde-schwarz", "rigol"], spelled(str.lower)] | None = None

    @property
    def has_phase(self) -> bool:
        return self.driver != "spectrum-analyzer"

    @property
    def has_reference_probe(self) -> bool:
        return self.has_phase and self.mode != "s21"

    @property
    def has_range(self) -> bool:
        return self.captures or not self.has_phase

    @property
    def captures(self) -> bool:
        """Whether it records both channels over time."""
        return self.driver in ("cross-domain", "keysight-infiniivision")

    @model_validator(mode="after")
    def _fits_its_driver(self) -> Self:
        if self.profile and self.driver != "cross-domain":
            raise ValueError('Only the driver "cross-domain" reads a profile. Remove the key profile.')
        if self.options and self.driver in RECEIVERS.built_in:
            raise ValueError("options are for drivers from other packages. Remove them.")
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


class Probe(Section):
    field: Annotated[Literal["E", "H"], spelled(str.upper)] = Field(examples=['"E" or "H"'])
    orientation: Annotated[Literal["x", "y", "z", "theta", "phi"], spelled(str.lower)] | None = None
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


class Recovery(Section):
    patience_s: Time | None = None  # None: short at a terminal, long in a campaign
    wait_for_device_s: Time = 3600.0
    check_reference: bool = True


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
    recovery: Recovery = Recovery()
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
            side.require_limits()
        ports = [side.stage.port for side in self.sides.values() if side.stage.port]
        if len(set(ports)) < len(ports):
            raise ValueError("reference.stage.port: Both stages have this port. Each needs a controller of its own.")
        return self

    @model_validator(mode="after")
    def _probe_suits_stage(self) -> Self:
        frame, probe = self.stage.frame, self.probe
        if self.stage.lifts and probe.height_m is not None:
            raise ValueError(f"probe.height: The stage's {frame.coordinates[2]} axis sets this. Remove this key.")
        if probe.orientation not in (None, *frame.orientations, *(["z"] if frame is PLANE else [])):
            raise ValueError(f"probe.orientation: On this stage it is {' or '.join(frame.orientations)}. Choose one.")
        if self.stage.turn and probe.orientation in frame.orientations:
            raise ValueError("probe.orientation: The stage's turn axis sets the orientation. Remove this key.")
        simulation = self.simulation
        planar_only = {
            "keep_out": self.keep_out,
            "reference": self.reference,
            "simulation.signal": simulation and simulation.signal,
            "simulation.reference_at": simulation and simulation.reference_at_m,
        }
        for key, given in planar_only.items():
            if given and any(side.stage.frame is not PLANE for side in self.sides.values()):
                raise ValueError(f"{key}: This is for planar stages only. Remove it.")
        return self


def parse_bench(document: Document) -> Bench:
    table = document.table()
    if "measure" in table and "stage" not in table:
        raise document.mistake("measure", "This is a job file, where a bench file is needed.")
    wavelength_m = None
    with suppress(ValueError, ZeroDivisionError):
        wavelength_m = units.SPEED_OF_LIGHT_M_S / units.parse(table.get("lambda_at"), units.FREQUENCY)
    return document.validate(Bench, wavelength_m)
