"""The keys of a board file. They name their SI units, so bare numbers are welcome beside quantities."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator

from scanner import _units as units
from scanner._boards.align import Alignment, parse_alignment
from scanner._errors import InputError
from scanner._settings.values import Angle, FilePath, Section, Text, one_or_more, spelled

# No "mohm": units are read in any case, and it could be milli or mega.
_RESISTANCE = units.Dimension("resistance", "50 ohm", {"ohm": 1, "ohms": 1, "ω": 1, "kohm": 1e3, "kω": 1e3})
_CAPACITANCE = units.Dimension("capacitance", "5 pF", {"f": 1, "uf": 1e-6, "nf": 1e-9, "pf": 1e-12})
_INDUCTANCE = units.Dimension("inductance", "2 nH", {"h": 1, "uh": 1e-6, "nh": 1e-9, "ph": 1e-12})
_CURRENT = units.Dimension("current", "20 mA", {"a": 1, "ma": 1e-3, "ua": 1e-6})
_SHARE = units.Dimension("share", "10 %", {"%": 0.01})


def _si(dimension: units.Dimension) -> BeforeValidator:
    return BeforeValidator(lambda value: units.parse(value, dimension, bare_si=True))


def _point(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'{repr(value)[:80]} is not a point. Write x and y, as [0.01, 0.02] or ["10 mm", "20 mm"].')
    return value


def _load(value: object) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "open":
        return "open"
    ohms = units.parse(value, _RESISTANCE, bare_si=True)
    if ohms < 0:
        raise ValueError(f'{value!r} is negative. Give a resistance of 0 or more, or "open".')
    return ohms


def _alignment(value: Any) -> Alignment:
    try:
        return parse_alignment(str(value))
    except InputError as error:
        raise ValueError(str(error)) from None


_Metres = Annotated[float, _si(units.LENGTH)]
_Size = Annotated[_Metres, Field(gt=0)]
_Ohms = Annotated[float, _si(_RESISTANCE), Field(ge=0)]
_Volts = Annotated[float, _si(units.VOLTAGE), Field(gt=0)]
_Permittivity = Annotated[float, Field(ge=1)]
_Path = Annotated[tuple[Annotated[tuple[_Metres, _Metres], BeforeValidator(_point)], ...], Field(min_length=2)]


class _Keys(Section):
    model_config = ConfigDict(alias_generator=None)


class Load(_Keys):
    load_ohms: Annotated[float | str, PlainValidator(_load)] | None = None
    load_farads: Annotated[float, _si(_CAPACITANCE), Field(gt=0)] | None = None
    load_henries: Annotated[float, _si(_INDUCTANCE), Field(ge=0)] | None = None
    tolerance: Annotated[float, _si(_SHARE), Field(ge=0, lt=1)] | None = None


class Generator(_Keys):
    source_ohms: _Ohms | None = None
    source_volts: _Volts | None = None
    source_phase: Angle | None = None


class Bounds(_Keys):
    max_volts: _Volts | None = None
    max_amps: Annotated[float, _si(_CURRENT), Field(gt=0)] | None = None


class Line(_Keys):
    height_m: _Size | None = None
    radius_m: _Size | None = None
    width_m: _Size | None = None
    thickness_m: Annotated[_Metres, Field(ge=0)] | None = None
    permittivity: _Permittivity | None = None
    loss_tangent: Annotated[float, Field(ge=0, le=1)] | None = None
    z0_ohms: Annotated[_Ohms, Field(gt=0)] | None = None
    effective_permittivity: _Permittivity | None = None
    loss_db_per_m: Annotated[float, Field(ge=0)] | None = None
    constant_current: bool | None = None


class BranchKeys(Load, Line):
    path_m: _Path = Field(examples=["[[0, 0], [0.1, 0]]"])


class TraceKeys(Bounds, Generator, BranchKeys):
    name: Text = Field(examples=['"clock"'], min_length=1)
    height_m: _Size = Field(examples=['"1.5 mm"'])
    branch: tuple[BranchKeys, ...] = ()


class PadKeys(Generator, Load):
    name: Text = Field(examples=['"U1.3"'])


class NetKeys(Bounds):
    name: Text = Field(examples=['"CLK"'])
    pad: tuple[PadKeys, ...] = ()


class KicadKeys(_Keys):
    file: FilePath = Field(examples=['"board.kicad_pcb"'])
    nets: Annotated[tuple[Text, ...], one_or_more] = ()
    align: Annotated[tuple[Annotated[Alignment, PlainValidator(_alignment)], ...], one_or_more] = ()
    side: Annotated[Literal["top", "bottom"], spelled(str.lower)] = "top"
    ground_layer: Text | None = None
    top_z_m: _Metres = 0.0


class BoardFile(_Keys):
    ground_z_m: _Metres | None = None
    trace: tuple[TraceKeys, ...] = ()
    kicad: KicadKeys | None = None
    net: tuple[NetKeys, ...] = ()
