"""A job file: what to measure and reconstruct."""

import math
import re
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

import recon
from scanner import _units as units
from scanner._frames import CYLINDER, PLANE, SPHERE, Frame
from scanner._settings.reader import Document
from scanner._settings.stage import KeepOut
from scanner._settings.values import (
    AngleSpan,
    ArcAndSize,
    ArcPair,
    Box,
    FilePath,
    Frequency,
    Length,
    Point,
    Section,
    Size,
    SizeXY,
    Span,
    Text,
    Time,
    one_or_more,
    quantity,
    spelled,
    to_path,
)
from scanner._spectrum import FEWEST_IN_A_SPECTRUM

_MOST_FREQUENCIES = 10_001
_MOST_ADAPTIVE_FREQUENCIES = 8


def _frequencies(value: Any) -> tuple[float, ...]:
    """One frequency, a list, or an evenly spaced range; ascending."""
    if isinstance(value, dict):
        count = value.get("points")
        if set(value) != {"start", "stop", "points"} or not isinstance(count, int) or count < 2:
            raise ValueError('Write a range as { start = "1 GHz", stop = "2 GHz", points = 11 }.')
        ends = [units.parse(value[key], units.FREQUENCY) for key in ("start", "stop")]
        found = np.linspace(*ends, min(count, _MOST_FREQUENCIES + 1)).round(3).tolist()  # type: ignore[call-overload]
    else:
        found = [units.parse(item, units.FREQUENCY) for item in (value if isinstance(value, list) else [value])]
    if len(found) > _MOST_FREQUENCIES:
        raise ValueError(f"A job takes at most {_MOST_FREQUENCIES} frequencies. Split it.")
    if not found or min(found) <= 0:
        raise ValueError('Give at least one frequency, each above 0: ["2.45 GHz"].')
    return _distinct(tuple(sorted(found)))


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(set(values)) < len(values):
        raise ValueError("A value stands twice. Keep one.")
    return values


def _method(name: str) -> str:
    if name not in recon.METHODS:
        raise ValueError(f"{name!r} is not a method. Choose from {', '.join(recon.METHODS)}.")
    return name


def _shape_or_file(value: object, info: ValidationInfo) -> str:
    return value if isinstance(value, str) and re.match(r"(plate|box|sphere):", value) else str(to_path(value, info))


_Levels = Annotated[tuple[Size, ...], one_or_more, AfterValidator(_distinct)]
_Count = Annotated[int, Field(ge=1)]
_Frequencies = Annotated[tuple[float, ...], BeforeValidator(_frequencies)]
_Component = Annotated[
    Literal["Ex", "Ey", "Ez", "Hx", "Hy", "Hz", "Etheta", "Ephi", "Htheta", "Hphi"], spelled(str.capitalize)
]


class Measure(Section):
    frequencies_hz: _Frequencies = Field(examples=['["2.45 GHz"]'])
    components: Annotated[tuple[_Component, ...], one_or_more, AfterValidator(_distinct)] = Field(
        min_length=1, examples=['["Ex", "Ey"]']
    )
    bandwidth_hz: Frequency = 1e3
    source_power_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = -10.0
    averages: Annotated[int, Field(ge=1, le=10_000)] = 1
    settle_s: Annotated[Time, Field(le=3600)] = 0.1
    retakes: Annotated[int, Field(ge=0, le=100)] = 3
    # For spectrum analyzers:
    whole_spectrum: bool = False
    hold_s: Annotated[Time, Field(le=3600)] = 0.0
    background: bool = False

    @model_validator(mode="after")
    def _spectrum_is_even(self) -> Self:
        steps_hz = np.diff(self.frequencies_hz)
        if self.whole_spectrum and not (len(steps_hz) and np.ptp(steps_hz) < 1e-4 * steps_hz[0]):
            raise ValueError(
                'whole_spectrum needs a range: frequencies = { start = "30 MHz", stop = "1 GHz", points = 601 }.'
            )
        if self.whole_spectrum and len(self.frequencies_hz) < FEWEST_IN_A_SPECTRUM:
            raise ValueError(
                f"whole_spectrum needs {FEWEST_IN_A_SPECTRUM} points or more, to tell lines from the floor. "
                "Give more, or leave it out."
            )
        if self.whole_spectrum and "bandwidth_hz" not in self.model_fields_set:
            raise ValueError('whole_spectrum needs a resolution bandwidth. Add one such as bandwidth = "120 kHz".')
        return self


class Grid(Section):
    x_m: Span = Field(examples=['["-50 mm", "50 mm"]'])
    y_m: Span = Field(examples=['["-50 mm", "50 mm"]'])
    step_m: SizeXY = Field(examples=['"5 mm"'])
    heights_m: _Levels = Field(min_length=1, examples=['["5 mm"]'])
    skip_keep_outs: bool = False


class Sphere(Section):
    phi_rad: AngleSpan = Field(examples=['["0 deg", "350 deg"]'])
    theta_rad: AngleSpan = Field(examples=['["5 deg", "175 deg"]'])
    step_rad: ArcPair = Field(examples=['"10 deg"'])
    radii_m: _Levels = Field(min_length=1, examples=['["500 mm"]'])

    @model_validator(mode="after")
    def _avoids_the_poles(self) -> Self:
        if not 0 < self.theta_rad[0] <= self.theta_rad[1] < math.pi - 1e-9:
            raise ValueError(
                "theta must lie between the poles, where theta and phi have no direction. Start half a step in."
            )
        return self


class Cylinder(Section):
    phi_rad: AngleSpan = Field(examples=['["0 deg", "350 deg"]'])
    z_m: Span = Field(examples=['["-200 mm", "200 mm"]'])
    step: ArcAndSize = Field(examples=['["10 deg", "20 mm"]'])
    radii_m: _Levels = Field(min_length=1, examples=['["300 mm"]'])


class Lattice(NamedTuple):
    """A grid, sphere or cylinder, in the coordinates of its frame."""

    frame: Frame
    spans: tuple[tuple[float, float], tuple[float, float]]
    steps: tuple[float, float]
    levels_m: tuple[float, ...]


class Adaptive(Section):
    accuracy: Annotated[float, Field(gt=0, lt=1)] = 0.1
    most_points: _Count | None = None


class Tie(Section):
    enabled: bool = True
    every_s: Annotated[Time, Field(gt=0)] = 600.0
    every_points: _Count | None = None
    tolerance: Annotated[float, Field(gt=0, le=1)] = 0.05


class Placement(Section):
    """A place for the reference probe."""

    at_m: Point = Field(examples=['["0 mm", "0 mm", "10 mm"]'])
    component: _Component = Field(examples=['"Ey"'])


class Coherence(Section):
    strategy: Annotated[Literal["adaptive", "given", "full"], spelled(str.lower)] | None = None
    most_references: Annotated[int, Field(ge=1, le=200)] = 16
    bandwidth_hz: Frequency = Field(examples=['"2 MHz"'])
    sample_rate_hz: Frequency | None = None
    samples: Annotated[int, Field(ge=16, le=1 << 24)] = 4096
    bands: Annotated[int, Field(ge=1, le=256)] = 1
    keep_iq: bool = False

    @model_validator(mode="after")
    def _bands_fit(self) -> Self:
        rate_hz = self.sample_rate_hz or self.bandwidth_hz
        if self.bands > 1 and (
            rate_hz < self.bandwidth_hz or self.samples * self.bandwidth_hz < 4 * self.bands * rate_hz
        ):
            raise ValueError(
                "bands needs a sample_rate of at least the bandwidth, and four frequency bins in each band. "
                "Raise sample_rate or samples, or take fewer bands."
            )
        return self


class Reconstruct(Section):
    method: Annotated[str, spelled(str.lower), AfterValidator(_method)] = "auto"
    frequencies_hz: _Frequencies | None = None
    source_z_m: Length = 0.0
    ground_z_m: Length | None = None
    source_step_m: Size | None = None
    currents: Annotated[Literal["electric", "magnetic", "both"], spelled(str.lower)] | None = None
    regularisation: Annotated[float, Field(gt=0)] | None = None
    threshold_db: Annotated[float, quantity(units.DECIBELS), Field(le=0)] | None = None
    modes: _Count | None = None
    rank: _Count | None = None
    variant: Annotated[str, spelled(str.lower)] | None = None
    source_box_m: Box | None = None
    selections: _Count | None = None
    starts: _Count | None = None
    stopping: Annotated[str, spelled(str.lower)] | None = None
    board: FilePath | None = None
    mesh: Annotated[str, BeforeValidator(_shape_or_file)] | None = None
    mesh_unit: Text | None = None
    magnetic_box_m: Box | None = None

    @property
    def has_own_sources(self) -> bool:
        """Whether something other than source_z says where they lie."""
        return bool(self.board or self.mesh or self.source_box_m)

    def options(self) -> recon.Options:
        return recon.Options(
            **self.model_dump(exclude={"method", "frequencies_hz", "board", "mesh", "mesh_unit", "magnetic_box_m"})
        )


class Job(Section):
    name: Text = ""
    bench: FilePath | None = None
    measure: Measure
    grid: Grid | None = None
    sphere: Sphere | None = None
    cylinder: Cylinder | None = None
    adaptive: Adaptive | None = None
    tie: Tie | None = None
    keep_out: tuple[KeepOut, ...] = ()
    reference: Annotated[tuple[Placement, ...], one_or_more, AfterValidator(_distinct)] = ()
    coherence: Coherence | None = None
    reconstruct: Reconstruct | None = None

    @property
    def lattice(self) -> Lattice:
        if self.sphere:
            return Lattice(
                SPHERE, (self.sphere.phi_rad, self.sphere.theta_rad), self.sphere.step_rad, self.sphere.radii_m
            )
        if self.cylinder:
            return Lattice(
                CYLINDER, (self.cylinder.phi_rad, self.cylinder.z_m), self.cylinder.step, self.cylinder.radii_m
            )
        assert self.grid
        return Lattice(PLANE, (self.grid.x_m, self.grid.y_m), self.grid.step_m, self.grid.heights_m)

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        """Those of the scan: for dual-probe captures, the middle of each band."""
        if self.coherence is None:
            return self.measure.frequencies_hz
        shares = (np.arange(self.coherence.bands) + 0.5) / self.coherence.bands - 0.5
        return tuple((self.measure.frequencies_hz[0] + shares * self.coherence.bandwidth_hz).round(3).tolist())

    @property
    def strategy(self) -> str | None:
        """How the references of dual-probe captures are chosen."""
        if self.coherence is None:
            return None
        return self.coherence.strategy or ("given" if self.reference else "adaptive")

    @property
    def source_z_m(self) -> float:
        return self.reconstruct.source_z_m if self.reconstruct else 0.0

    @model_validator(mode="after")
    def _has_one_surface(self) -> Self:
        if not (surfaces := [name for name in ("grid", "sphere", "cylinder") if getattr(self, name)]):
            raise ValueError("grid: This is missing. Add [grid], or [sphere] or [cylinder].")
        if len(surfaces) > 1:
            raise ValueError(f"{surfaces[1]}: The job has a [{surfaces[0]}] too. Keep one.")
        if not self.grid and (self.keep_out or self.adaptive):
            raise ValueError(
                f"{'keep_out' if self.keep_out else 'adaptive'}: This is for planar scans only. Remove it."
            )
        if self.adaptive and len(self.measure.frequencies_hz) > _MOST_ADAPTIVE_FREQUENCIES:
            raise ValueError(
                f"adaptive: Each frequency asks for its own points, so over {_MOST_ADAPTIVE_FREQUENCIES} gain nothing. "
                "Remove [adaptive], or take fewer."
            )
        if not self.grid and np.ptp(self.lattice.spans[0]) > math.tau - 1e-9:
            raise ValueError(f"{surfaces[0]}.phi: A whole turn would measure one place twice. End it one step short.")
        return self

    @model_validator(mode="after")
    def _references_fit(self) -> Self:
        if self.coherence is None:
            if len(self.reference) > 1:
                raise ValueError("reference: An ordinary scan has one fixed reference. Keep one, or add [coherence].")
            return self
        if len(self.measure.frequencies_hz) > 1:
            raise ValueError(
                "measure.frequencies: Captures have one centre frequency. Keep one; coherence.bands splits it."
            )
        if self.coherence.bandwidth_hz >= 2 * self.measure.frequencies_hz[0]:
            raise ValueError("coherence.bandwidth: It reaches below 0 Hz. Narrow it, or raise the centre frequency.")
        if "bandwidth_hz" in self.measure.model_fields_set:
            raise ValueError("measure.bandwidth: Captures take theirs from coherence.bandwidth. Remove this key.")
        if (self.strategy == "given") != bool(self.reference):
            raise ValueError(
                'coherence.strategy: "given" goes with [[reference]] sections, and no other strategy does.'
            )
        return self

    @model_validator(mode="after")
    def _can_be_reconstructed(self) -> Self:
        if self.grid and self.source_z_m >= min(self.grid.heights_m):
            raise ValueError(
                f"reconstruct.source_z: The source plane is at or above the probe, which comes down to "
                f"{units.millimetres(min(self.grid.heights_m))}. Lower source_z, or raise grid.heights."
            )
        how = self.reconstruct
        if how and how.ground_z_m is not None and how.ground_z_m > how.source_z_m and not how.has_own_sources:
            raise ValueError("reconstruct.ground_z: The ground is above the sources. Lower it, or raise source_z.")
        wanted_hz = self.reconstruct.frequencies_hz if self.reconstruct else None
        for frequency_hz in wanted_hz or ():
            if not np.isclose(self.frequencies_hz, frequency_hz, rtol=1e-6, atol=0).any():
                raise ValueError(
                    f"reconstruct.frequencies: {units.hertz(frequency_hz)} is not measured. "
                    "Add it to measure.frequencies, or remove it here."
                )
        return self


def parse_job(document: Document) -> Job:
    """In a job, `lambda` is the wavelength at its highest frequency."""
    table = document.table()
    if "stage" in table and "measure" not in table:
        raise document.mistake("stage", "This is a bench file, where a job file is needed. A bench goes after --bench.")
    if "job" in table and "measure" not in table:
        raise document.mistake("job", "This is a campaign file, where a job file is needed. Use nfscan campaign.")
    wavelength_m = None
    with suppress(ValueError, KeyError, TypeError):
        wavelength_m = units.SPEED_OF_LIGHT_M_S / _frequencies(table["measure"]["frequencies"])[-1]
    return document.validate(Job, wavelength_m)
