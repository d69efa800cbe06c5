"""What the headings of a table of readings mean: X [mm], Re(Ex), HyIm [A/m], Level 100 MHz (dBuV), 8.2e9."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from scanner import _units as units
from scanner._formats.levels import UNITS
from scanner._tables.reader import unit_after

TEXT_ROLES = ("component", "ref_component")
VALUE_ROLES = ("real", "imag", "magnitude", "phase", "value")  # a "value" does not say which part it is

_AXIS_NAMES = ("{}", "{}_pos", "{}_position", "pos_{}", "position_{}", "{}_coord", "{}_coordinate", "{}_axis")
_NAMED = {
    **{
        axis: ((*(name.format(axis) for name in _AXIS_NAMES), *["height"] * (axis == "z")), units.LENGTH.units)
        for axis in "xyz"
    },
    **{f"ref_{axis}": ((f"ref_{axis}",), units.LENGTH.units) for axis in "xyz"},
    "frequency": (("frequency", "freq", "f"), units.FREQUENCY.units),
    **{name: ((name,), {}) for name in (*TEXT_ROLES, "power", "ref_power")},
}
_PARTS = {
    **dict.fromkeys(("real", "re"), "real"),
    **dict.fromkeys(("imaginary", "imag", "im"), "imag"),
    **dict.fromkeys(("magnitude", "mag", "amplitude", "ampl", "amp", "abs"), "magnitude"),
    **dict.fromkeys(("phase", "pha", "angle", "ang", "arg"), "phase"),
    **dict.fromkeys(("level", "value"), "value"),
}
_FILLERS = re.compile(r"s\d\d|[ehf]|freq(uency)?|field|measured?|part|at|in|of|lin|log|peak")
_UNIT_WORDS = "|".join(map(re.escape, sorted([*UNITS, "degrees", "degree", "deg", "rad"], key=len, reverse=True)))
_UNIT = re.compile(rf"(?<![a-z])({_UNIT_WORDS})(?![a-z/])")
_FREQUENCY = re.compile(r"(?<![a-z\d.])f?(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)(?:[\s_(\[]*([kmg]?hz))?(?![a-z\d])")
_PART = "|".join(_PARTS)
_WORD = re.compile(rf"({_PART})?([eh](?:x|y|z|theta|phi))?({_PART})?")


@dataclass(frozen=True)
class Heading:
    role: str
    unit: str = ""
    component: str = ""
    frequency: float | None = None  # in frequency_unit
    frequency_unit: str = ""
    doubtful: bool = False  # counts only if no other heading takes its role, as x_error beside x_m does not


def meanings(headings: Sequence[str]) -> dict[int, Heading]:
    """Of the columns that are to be read, by their index."""
    found = {
        index: meaning
        for index, heading in enumerate(headings)
        if (meaning := _meaning(heading)) and meaning.role != "unclear"
    }
    sure = {meaning.role for meaning in found.values() if not meaning.doubtful}
    if sure & {"real", "magnitude", "value"}:
        sure |= {"value", "magnitude"}
    if {"real", "imag"} <= sure:
        sure.add("phase")
    found = {index: meaning for index, meaning in found.items() if not (meaning.doubtful and meaning.role in sure)}
    plain_values = any(m.role in VALUE_ROLES and m.frequency is None for m in found.values())
    if "frequency" in sure and plain_values:
        return {index: meaning for index, meaning in found.items() if meaning.frequency is None}
    if any(meaning.frequency is not None for meaning in found.values()):
        # A cell "Frequency" then only says what the numbers beside it are.
        unit = next((meaning.unit for meaning in found.values() if meaning.role == "frequency"), "")
        return {
            index: replace(meaning, frequency_unit=meaning.frequency_unit or unit)
            for index, meaning in found.items()
            if meaning.role != "frequency"
        }
    return found


def unclear_phases(headings: Sequence[str]) -> list[str]:
    return [heading for heading in headings if (meaning := _meaning(heading)) and meaning.role == "unclear"]


def judge(headings: Sequence[str]) -> tuple[int, list[int]]:
    found = meanings(headings)
    roles = {"value" if meaning.role in VALUE_ROLES else meaning.role for meaning in found.values()}
    return len(roles), [index for index, meaning in found.items() if meaning.role not in TEXT_ROLES]


@lru_cache(maxsize=4096)
def _meaning(heading: str) -> Heading | None:
    doubtful = None
    for role, (names, known) in _NAMED.items() if heading[:1].isalpha() or not heading.isascii() else ():
        if (unit := unit_after(heading, names)) is not None:
            if not unit or unit in known:
                return Heading(role, unit)
            if role != "power":
                doubtful = Heading(role, unit, doubtful=True)
    value = _value(heading)
    return value if value and not (value.doubtful and doubtful) else doubtful


def _value(heading: str) -> Heading | None:
    text = units.plain(heading).lower().replace("\u03bc", "u").replace("°", " deg ")
    text = re.sub(r"db[ _]?\(?([mu]?[va](?:/m)?)(?![a-z])\)?", r"db\1", text)
    text = re.sub(r"(?<![a-z])([eh])[_ ](x|y|z|theta|phi)", r"\1\2", text)
    stated = {units.normal_unit(unit) for unit in _UNIT.findall(text)}
    text = _UNIT.sub(" ", text)
    frequency = _FREQUENCY.search(text)
    parts, components, others = {"magnitude"} if text.count("|") == 2 else set(), set(), []
    for word in re.findall(r"[^\W_]+(?:/\w+)?|[%\ufffd]", _FREQUENCY.sub(" ", text, count=1)):
        if match := _WORD.fullmatch(word):
            parts |= {_PARTS[part] for part in (match[1], match[3]) if part}
            components |= {match[2].capitalize()} if match[2] else set()
        elif not _FILLERS.fullmatch(word):
            others.append(word)
    if len(parts) > 1:
        parts.discard("value")
    if len(parts) > 1 or len(components) > 1 or len(stated) > 1:
        return None
    unit = stated.pop() if stated else ""
    role = parts.pop() if parts else None
    if "rms" in others and unit in UNITS:
        others.remove("rms")
        unit += "rms" * (unit + "rms" in UNITS)
    if others and not (unit in UNITS or role):
        return None
    if others and role == "phase" and (unit or not text.startswith("phase")) and not re.search(r"s\d\d", text):
        return Heading("unclear")  # such as the angle of the probe, or the phase of a reference
    if not (role or components or frequency or unit):
        return None
    named = bool(role or components or frequency or re.search(r"s\d\d", text))
    if role in (None, "value"):
        role = "phase" if unit in units.ANGLE.units else "value"
    return Heading(
        role or "value",
        unit or " ".join(others),
        components.pop() if components else "",
        float(frequency[1].replace(",", ".")) if frequency and not others else None,
        (frequency[2] or "") if frequency else "",
        doubtful=bool(others) or not named,
    )
