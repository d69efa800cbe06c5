"""A job file: what to measure and reconstruct."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

import recon
from scanner import _units as units
from scanner._settings.bench import KeepOut
from scanner._settings.reader import Document
from scanner._settings.values import (
    FilePath,
    Frequency,
    Length,
    Section,
    Size,
    SizeXY,
    Span,
    Text,
    Time,
    one_or_more,
    quantity,
    spelled,
)

_MOST_FREQUENCIES = 10_001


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


_Frequencies = Annotated[tuple[float, ...], BeforeValidator(_frequencies)]
_Component = Annotated[Literal["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"], spelled(str.capitalize)]


class Measure(Section):
    frequencies_hz: _Frequencies = Field(examples=['["2.45 GHz"]'])
    components: Annotated[tuple[_Component, ...], one_or_more, AfterValidator(_distinct)] = Field(
        min_length=1, examples=['["Ex", "Ey"]']
    )
    bandwidth_hz: Frequency = 1e3
    source_power_dbm: Annotated[float, quantity(units.POWER_LEVEL)] = -10.0
    averages: Annotated[int, Field(ge=1, le=10_000, strict=True)] = 1
    settle_s: Annotated[Time, Field(le=3600)] = 0.1


class Grid(Section):
    x_m: Span = Field(examples=['["-50 mm", "50 mm"]'])
    y_m: Span = Field(examples=['["-50 mm", "50 mm"]'])
    step_m: SizeXY = Field(examples=['"5 mm"'])
    heights_m: Annotated[tuple[Size, ...], one_or_more, AfterValidator(_distinct)] = Field(
        min_length=1, examples=['["5 mm"]']
    )
    skip_keep_outs: bool = False


class Reconstruct(Section):
    method: Annotated[str, spelled(str.lower), AfterValidator(_method)] = "auto"
    frequencies_hz: _Frequencies | None = None
    source_z_m: Length = 0.0
    ground_z_m: Length | None = None
    source_step_m: Size | None = None
    currents: Annotated[Literal["electric", "magnetic"], spelled(str.lower)] | None = None
    regularisation: Annotated[float, Field(gt=0)] | None = None
    threshold_db: Annotated[float, quantity(units.DECIBELS), Field(le=0)] | None = None
    modes: Annotated[int, Field(ge=1, strict=True)] | None = None

    def options(self) -> recon.Options:
        return recon.Options(**self.model_dump(exclude={"method", "frequencies_hz"}))


class Job(Section):
    name: Text = ""
    bench: FilePath | None = None
    measure: Measure
    grid: Grid
    keep_out: tuple[KeepOut, ...] = ()
    reconstruct: Reconstruct | None = None

    @property
    def source_z_m(self) -> float:
        return self.reconstruct.source_z_m if self.reconstruct else 0.0

    @model_validator(mode="after")
    def _can_be_reconstructed(self) -> Self:
        if self.source_z_m >= min(self.grid.heights_m):
            raise ValueError(
                f"reconstruct.source_z: The source plane is at or above the probe, which comes down to "
                f"{units.millimetres(min(self.grid.heights_m))}. Lower source_z, or raise grid.heights."
            )
        wanted_hz = self.reconstruct.frequencies_hz if self.reconstruct else None
        for frequency_hz in wanted_hz or ():
            if not np.isclose(self.measure.frequencies_hz, frequency_hz, rtol=1e-6, atol=0).any():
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
    wavelength_m = None
    with suppress(ValueError, KeyError, TypeError):
        wavelength_m = units.SPEED_OF_LIGHT_M_S / _frequencies(table["measure"]["frequencies"])[-1]
    return document.validate(Job, wavelength_m)
