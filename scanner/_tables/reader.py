"""Named columns from a text table, whatever its encoding, separator, decimal mark and title rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._files import read_text
from scanner._tables.cells import read_cells
from scanner._tables.sheet import LIMIT_BYTES, Sheet, find_sheet
from scanner._units import normal_unit, plain


@dataclass(frozen=True)
class Column:
    """A column to look for. Its heading is one of `names`, in any case, and then a unit: x_mm, X [mm] or X (mm)."""

    names: tuple[str, ...]
    heading: str  # how to write it, for messages
    units: Mapping[str, float] | None  # the SI value of each unit, "" if it may be left out; None for a text column
    required: bool = True
    strict: bool = True  # if not, a heading with another unit is some other column


@dataclass(frozen=True)
class Table:
    path: Path
    lines: NDArray[np.int64]  # of each row in the file
    numbers: dict[str, NDArray[np.float64]]  # by the column's first name, in SI
    texts: dict[str, list[str]]
    comments: list[str]  # those above the rows

    def mistake(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    def judge(headings: Sequence[str]) -> tuple[int, list[int]]:
        found = _found(headings, columns)
        return len({column.names for column, _, _ in found}), [index for column, index, _ in found if column.units]

    enough = max(sum(column.required for column in columns), 1)
    sheet = find_sheet(path, read_text(path, LIMIT_BYTES), judge, enough)
    found = _found(sheet.headings, columns)
    _require_once(sheet, columns, [column for column, _, _ in found])
    scales = {index: _scale(sheet, column, index, unit) for column, index, unit in found if column.units}
    cells = read_cells(sheet, list(scales), [index for column, index, _ in found if not column.units])
    with np.errstate(over="ignore"):
        numbers = {column.names[0]: cells.numbers[index] * scales[index] for column, index, _ in found if column.units}
    texts = {column.names[0]: cells.texts[index] for column, index, _ in found if not column.units}
    return Table(path, cells.lines, numbers, texts, sheet.comments)


def unit_after(heading: str, names: Iterable[str]) -> str | None:
    """The unit that the heading gives, if it is one of these names."""
    match = _pattern(tuple(names)).fullmatch(" ".join(plain(heading).split()))
    return normal_unit(match[1] or match[2] or "") if match else None


@cache
def _pattern(names: tuple[str, ...]) -> re.Pattern[str]:
    words = "|".join(name.replace("_", "[ _-]?") for name in sorted(names, key=len, reverse=True))
    pattern = rf"(?:{words})\.?(?:[\s_/,-]+(?:in\s+)?([^\s(\[]+(?: ?\(.*\))?)|[\s_/]*[(\[](.*)[)\]])?:?"
    return re.compile(pattern, re.IGNORECASE)


def _found(headings: Sequence[str], columns: Sequence[Column]) -> list[tuple[Column, int, str]]:
    return [(column, *match) for column in columns for match in _matches(headings, column)]


def _matches(headings: Sequence[str], column: Column) -> list[tuple[int, str]]:
    """Headings with a known unit win, so that x_error beside x_m is just another column."""
    units = ((index, unit_after(heading, column.names)) for index, heading in enumerate(headings))
    named = [(index, unit) for index, unit in units if unit is not None]
    return [(index, unit) for index, unit in named if unit in (column.units or {""})] or named[: column.strict]


def _require_once(sheet: Sheet, columns: Sequence[Column], present: list[Column]) -> None:
    line = sheet.first_line - len(sheet.repeated)
    if missing := [column.heading for column in columns if column.required and column not in present]:
        seen = f"Line {line} has the headings {', '.join(sheet.headings)[:200]}. " if present else ""
        wanted = ",".join(column.heading for column in columns if column.required or column in present)
        raise InputError(
            f"{sheet.path} has no column {', '.join(missing)}. {seen}Start the table with headings: {wanted},..."
        )
    for column in present:
        if present.count(column) > 1:
            raise InputError(f"{sheet.path}, line {line}: more than one column is {column.heading}. Keep one.")


def _scale(sheet: Sheet, column: Column, index: int, unit: str) -> float:
    assert column.units
    if unit not in column.units:
        cause = f"the unit {unit!r} is not known here" if unit else "it has no unit"
        raise InputError(
            f"{sheet.path}, line {sheet.first_line - 1}: column {sheet.headings[index]!r}: {cause}. Write the heading "
            f"as {column.heading}, or with one of the units {', '.join(filter(None, column.units))}."
        )
    return column.units[unit]
