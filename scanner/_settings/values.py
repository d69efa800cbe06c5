"""The kinds of value that settings hold. Each validator raises ValueError with the cause and the mend."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from scanner import _units as units


@dataclass(frozen=True)
class Context:
    """What a value may refer to."""

    folder: Path
    wavelength_m: float | None = None


def _key(field_name: str) -> str:
    """A field names its SI unit; its key does not, since the value carries one."""
    return re.sub(r"_(m|hz|s|v|db|dbm|rad|m_s|m_s2|rad_s|dbm_hz)$", "", field_name)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, alias_generator=_key, allow_inf_nan=False, defer_build=True)


def _context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


def quantity(dimension: units.Dimension) -> BeforeValidator:
    def validate(value: object, info: ValidationInfo) -> float:
        return units.parse(value, dimension, _context(info).wavelength_m)

    return BeforeValidator(validate)


def _items(count: int, shape: str) -> BeforeValidator:
    def validate(value: object) -> object:
        if not isinstance(value, list) or len(value) != count:
            raise ValueError(f"{value!r} is not a list of {count} values. Write {shape}.")
        return value

    return BeforeValidator(validate)


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("The first value is above the second. Write the lower one first.")
    return span


def spelled(change: Callable[[str], str]) -> BeforeValidator:
    """Accept a fixed word in any case."""
    return BeforeValidator(lambda value: change(value.strip()) if isinstance(value, str) else value)


def to_path(value: object, info: ValidationInfo) -> Path:
    """Relative to the settings file, with either kind of slash."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError(f"{value!r} is not a file name. Write it in quotes, with / between folders.")
    return (_context(info).folder / Path(value.strip().replace("\\", "/")).expanduser()).resolve()


def _text(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    return " ".join(value.replace("\0", " ").split()) if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _twice(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


one_or_more = BeforeValidator(_as_list)

Text = Annotated[str, BeforeValidator(_text)]
FilePath = Annotated[Path, BeforeValidator(to_path)]
Length = Annotated[float, quantity(units.LENGTH)]
Size = Annotated[Length, Field(gt=0)]
Gap = Annotated[Length, Field(ge=0)]
Frequency = Annotated[float, quantity(units.FREQUENCY), Field(gt=0)]
Time = Annotated[float, quantity(units.TIME), Field(ge=0)]
Angle = Annotated[float, quantity(units.ANGLE)]
Span = Annotated[tuple[Length, Length], _items(2, '["-50 mm", "50 mm"]'), AfterValidator(_ascending)]
AngleSpan = Annotated[tuple[Angle, Angle], _items(2, '["0 deg", "180 deg"]'), AfterValidator(_ascending)]
Arc = Annotated[Angle, Field(gt=0)]
ArcPair = Annotated[
    tuple[Arc, Arc], _items(2, '"5 deg", or ["5 deg", "2 deg"] for phi and theta'), BeforeValidator(_twice)
]
ArcAndSize = Annotated[tuple[Arc, Size], _items(2, '["5 deg", "10 mm"] for phi and z')]
SizeXY = Annotated[tuple[Size, Size], _items(2, '"5 mm", or ["5 mm", "2 mm"] for x and y'), BeforeValidator(_twice)]
Point = Annotated[tuple[Length, Length, Length], _items(3, '["10 mm", "20 mm", "0 mm"]')]
Box = Annotated[tuple[Span, Span, Span], _items(3, "a [from, to] for each of x, y and z")]
