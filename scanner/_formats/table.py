"""Tables of readings: a row a reading, a column a frequency or component, or the spectrum at one point."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner import _units as units
from scanner._errors import InputError
from scanner._formats.blocks import Block, References
from scanner._formats.headings import TEXT_ROLES, VALUE_ROLES, Heading, judge, meanings, unclear_phases
from scanner._formats.levels import UNITS, Quantity, unit_name
from scanner._formats.request import Request
from scanner._formats.values import Part, to_values
from scanner._tables.cells import Cells, read_cells
from scanner._tables.fields import PAIR_HEADINGS, component_codes
from scanner._tables.sheet import Sheet, find_sheet, sheet_under

_Reading = tuple[str, float | None, str]  # component, frequency and its unit


@dataclass(frozen=True)
class Known:
    """What is known of a table from outside it, such as from its name."""

    place_m: Mapping[str, float] = field(default_factory=dict)  # by axis
    component: str = ""
    frequency_hz: float | None = None

    def point_m(self, request: Request) -> NDArray[np.float64]:
        z_m = self.place_m["z"] if "z" in self.place_m else request.height()
        return np.array([[self.place_m.get("x", 0.0), self.place_m.get("y", 0.0), z_m]])


def read_table_text(path: Path, text: str, request: Request, known: Known) -> list[Block]:
    entries = [entry.strip() for entry in (request.options.columns or "").split(",")]
    renames = {old: new for new, _, old in (entry.partition("=") for entry in entries) if old}
    for entry in renames.values() if renames else entries:
        if entry not in ("", "-") and not meanings([entry]):
            raise InputError(
                f"--columns: {entry!r} is not known. Use x, y, z, frequency, component, real, imag, magnitude or "
                "phase, with a unit as in x_mm, and - for a column to leave out."
            )
    if any(entries) and not renames:
        if not (numeric := judge(entries)[1]):
            raise InputError("--columns names no column of numbers. Write it like x_mm,y_mm,-,magnitude_dBuV.")
        sheet = sheet_under(path, text, entries, numeric)
    else:
        sheet = find_sheet(path, text, judge, 2 if known.place_m or request.is_background else 3, renames)
    request.notes += [note.strip() for note in re.findall(r'# ?(nfscan: [^\n,;\t|"]*)', text)]
    return sheet_blocks(sheet, request, replace(known, frequency_hz=_title_frequency_hz(sheet)))


def sheet_blocks(sheet: Sheet, request: Request, known: Known) -> list[Block]:
    found = meanings(sheet.headings)
    named = _named_columns(sheet, found)
    readings = _value_columns(sheet, found, request)
    placed = known.place_m or request.is_background
    lacking = [f"column {axis}_m" for axis in "xy" if axis not in named and not placed]
    if not readings and "--parts" not in request.questions:
        lacking.append("values: it needs the columns real and imag, or magnitude")
    if lacking:
        seen = f" Its headings are {', '.join(sheet.headings)[:200]}." if sheet.headings else ""
        request.ask("--columns", f"{sheet.path.name} has no {', no '.join(lacking)}.{seen}")
    if (unclear := unclear_phases(sheet.headings)) and any(len(parts) == 1 for parts in readings.values()):
        request.cautions.append(
            f'The column {unclear[0]!r} was left out. If it is the phase, import with --columns "phase={unclear[0]}".'
        )
    numeric = [index for role, index in named.items() if role not in TEXT_ROLES]
    numeric += [index for parts in readings.values() for index in parts.values()]
    if not numeric or (lacking and len(named) < 2):
        return []
    cells = read_cells(sheet, numeric, [named[role] for role in TEXT_ROLES if role in named], request.mark)
    table = _Table(sheet, request, found, named, cells)
    points_m = table.points_m(known)
    blocks = []
    for component in dict.fromkeys(key[0] for key in readings or [("",)]):
        chosen = {key: parts for key, parts in readings.items() if key[0] == component}
        if "component" in named and not component:
            codes = table.codes("component")
        else:
            codes = np.full(len(points_m), request.component_code(component or known.component), np.uint8)
        frequencies_hz = table.frequencies_hz(list(chosen), known)
        if chosen:
            values, quantity = table.values(list(chosen.values()), bool(component) or "component" in named)
            lines, references = cells.lines[:, None], table.references(values)
            if "x" not in named and not {"y", "z", "component"} & set(named) and values.shape[1] == 1:
                # One point's spectrum, whose place need not be kept for each frequency.
                block = Block(sheet.path, lines.T, points_m[:1].copy(), codes[:1], frequencies_hz.T, values.T, quantity)
            else:
                block = Block(sheet.path, lines, points_m, codes, frequencies_hz, values, quantity, references)
            blocks.append(block)
    return blocks


@dataclass(frozen=True)
class _Table:
    sheet: Sheet
    request: Request
    found: dict[int, Heading]
    named: dict[str, int]
    cells: Cells

    def what(self, index: int) -> str:
        return f"the column {self.sheet.headings[index]!r}"

    def codes(self, role: str) -> NDArray[np.uint8]:
        return component_codes(self.sheet.path, self.cells.lines, self.cells.texts[self.named[role]])

    def length_m(self, role: str) -> NDArray[np.float64]:
        index = self.named[role]
        unit = self.found[index].unit or _title_unit(self.sheet, role)
        return self.cells.numbers.pop(index) * self.request.metres(unit, self.what(index))

    def points_m(self, known: Known) -> NDArray[np.float64]:
        points_m = np.zeros((len(self.cells.lines), 3))
        for place, axis in enumerate("xyz"):
            if axis in self.named:
                points_m[:, place] = self.length_m(axis)
            else:
                points_m[:, place] = known.point_m(self.request)[0, 2] if axis == "z" else known.place_m.get(axis, 0)
        return points_m

    def frequencies_hz(self, readings: list[_Reading], known: Known) -> NDArray[np.float64]:
        if (index := self.named.get("frequency")) is not None:
            return self.request.hertz(self.found[index].unit, self.what(index), self.cells.numbers[index])[:, None]
        headed = [(meaning.frequency, meaning.frequency_unit) for meaning in self.found.values()]
        stated = [key[1:] for key in readings] or [entry for entry in headed if entry[0] is not None]
        if all(number is None for number, _ in stated):
            return self.request.frequency(known.frequency_hz)
        if any(number is None for number, _ in stated):
            raise InputError(f"{self.sheet.path}: only some columns of values name a frequency. Name it in each.")
        numbers, names = np.array([number for number, _ in stated]), np.array([unit for _, unit in stated])
        for unit in np.unique(names):
            numbers[names == unit] = self.request.hertz(str(unit), "the frequencies", numbers[names == unit])
        return numbers[None]

    def values(self, readings: list[dict[str, int]], names_component: bool) -> tuple[NDArray[Any], Quantity | None]:
        """Numbers without a unit are V/m or A/m only in a table that itself names the component."""
        columns, quantities = [], set[Quantity | None]()
        for indexes in readings:
            parts = {
                role: Part(self.cells.numbers.pop(index), self.found[index].unit, self.what(index))
                for role, index in indexes.items()
            }
            role = "real" if "real" in parts else "magnitude"
            if role == "real":
                stated = {parts["real"].unit, parts["imag"].unit} - {""}
                if len(stated) > 1:
                    raise InputError(f"{self.sheet.path}: real and imag have different units. Give both the same.")
                parts["real"] = replace(parts["real"], unit="".join(stated))
            unit = parts[role].unit or _title_value_unit(self.sheet)
            linear = role == "real" or (names_component and self.found[indexes[role]].role == "magnitude")
            parts[role] = replace(parts[role], unit=unit or "linear" * linear)
            values, quantity = to_values(self.sheet.path, self.cells.lines, parts, self.request)
            columns.append(values)
            quantities.add(None if names_component and not (unit or self.request.options.unit) else quantity)
        if len(quantities) > 1 or len({column.dtype for column in columns}) > 1:
            self.request.settle(self.sheet.path)
            raise InputError(f"{self.sheet.path}: the columns of values differ in unit or in having phase. Mend them.")
        return np.column_stack(columns) if len(columns) > 1 else columns[0][:, None], quantities.pop()

    def references(self, values: NDArray[Any]) -> References | None:
        path = self.sheet.path
        if not any(role.startswith("ref_") for role in self.named):
            return None
        missing = [heading for heading in PAIR_HEADINGS if heading.removesuffix("_m") not in self.named]
        if missing := missing + ["real, imag"] * (not np.iscomplexobj(values) or values.shape[1] > 1):
            raise InputError(
                f"{path} is a pair table without the column {', '.join(missing)}. "
                f"It needs {', '.join(PAIR_HEADINGS)}, real, imag beside the probe's own."
            )
        stated = [meaning.unit for meaning in self.found.values() if meaning.role in ("real", "imag", "magnitude")]
        if any(
            UNITS[name].peak != 1 for name in [*stated, unit_name(self.request.options.unit or "")] if name in UNITS
        ):
            raise InputError(f"{path} is a pair table, whose products must be in SI units. Convert them.")
        powers = {role: self.cells.numbers[self.named[role]] for role in ("power", "ref_power")}
        for role, power in powers.items():
            if (power < 0).any():
                line = self.cells.lines[(power < 0).argmax()]
                raise InputError(f"{path}, line {line}: {role} is negative. Give mean squares, not dB.")
        points_m = np.column_stack([self.length_m(f"ref_{axis}") for axis in "xyz"])
        return References(points_m, self.codes("ref_component"), powers["power"][:, None], powers["ref_power"][:, None])


def _named_columns(sheet: Sheet, found: dict[int, Heading]) -> dict[str, int]:
    named: dict[str, int] = {}
    for index, meaning in found.items():
        if meaning.role not in VALUE_ROLES and named.setdefault(meaning.role, index) != index:
            raise _twice(sheet, named[meaning.role], index)
    if "ref_power" not in named and "ref_component" not in named:
        named.pop("power", None)
    return named


def _value_columns(sheet: Sheet, found: dict[int, Heading], request: Request) -> dict[_Reading, dict[str, int]]:
    """For each component and frequency that the headings name, the index of each part."""
    groups: dict[_Reading, list[int]] = {}
    for index, meaning in found.items():
        if meaning.role in VALUE_ROLES:
            groups.setdefault((meaning.component, meaning.frequency, meaning.frequency_unit), []).append(index)
    readings, legend = {}, request.parts or _title_parts(sheet)
    for key, indexes in groups.items():
        roles = [found[index].role for index in indexes]
        if roles == ["value", "value"] and key[1] is not None:
            if not legend:
                request.ask("--parts", "Each frequency has two columns: real,imag or magnitude,phase?")
                return {}
            roles = legend
        parts: dict[str, int] = {}
        for role, index in zip(roles, indexes, strict=True):
            if parts.setdefault(part := "magnitude" if role == "value" else role, index) != index:
                raise _twice(sheet, parts[part], index)
        wanted = ("real", "imag") if "real" in parts and "imag" in parts else ("magnitude", "phase")
        if wanted[0] in parts:
            readings[key] = {role: parts[role] for role in wanted if role in parts}
        elif len(groups) > 1:
            raise InputError(
                f"{sheet.path}: the column {sheet.headings[indexes[0]]!r} lacks its other part. "
                "Each reading needs the columns real and imag, or magnitude."
            )
    return readings


def _twice(sheet: Sheet, first: int, second: int) -> InputError:
    return InputError(
        f"{sheet.path}: more than one column has the same meaning: {sheet.headings[first]!r} and "
        f"{sheet.headings[second]!r}. Keep one, or choose with nfscan import --columns."
    )


def _free_text(sheet: Sheet) -> str:
    return units.plain("\n".join(line[:500] for line in sheet.title if line not in sheet.repeated))


def _agreed(pattern: str, sheet: Sheet) -> str:
    """What the lines above the table say, if they all say the same."""
    found = {match.strip() for match in re.findall(pattern, _free_text(sheet), re.IGNORECASE | re.MULTILINE)}
    return found.pop() if len(found) == 1 else ""


def _title_unit(sheet: Sheet, axis: str) -> str:
    return _agreed(rf"(?:^|[\t,;]) *{axis} ?[(\[](\w+)[)\]] *(?=$|[\t,;])", sheet)


def _title_value_unit(sheet: Sheet) -> str:
    unit = _agreed(r"^\W{0,4}(?:(?:y|level|amplitude|magnitude)[ -])?units?[ \t]*[:=,;\t] *([^,;\t\n]+)", sheet)
    return unit if unit_name(unit) in UNITS else ""


def _title_parts(sheet: Sheet) -> list[str]:
    order = _agreed(r"\b(real|imag)(?:inary)?\b.*\b(?:real|imag|imaginary)\b", sheet).lower()
    return {"real": ["real", "imag"], "imag": ["imag", "real"]}.get(order, [])


def _title_frequency_hz(sheet: Sheet) -> float | None:
    stated = _agreed(r"^\W{0,4}freq(?:uency)?[ \t]*[:=,;\t] *([\d.,e+]+ ?[kmg]?hz)\W*$", sheet)
    try:
        return units.parse(stated, units.FREQUENCY)
    except ValueError:
        return None
