"""Named columns from a text table, whatever its encoding, separator, decimal mark and title rows."""

import csv
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._files import read_text
from scanner._tables.numbers import possible_marks, to_number
from scanner._units import normal_unit, plain

_LIMIT_BYTES = 1 << 30
_MOST_TITLE_LINES = 200
_SEPARATORS = ",;\t| "
# A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is a spoilt reading and no comment.
_COMMENT = re.compile(r'[ \t"]*#(?!(?:N/A|NV|#{2,}|[A-ZÄÖÜ/0]+[!?])"?[,;\t|])')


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
    comments: list[str]

    def mistake(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    cells: list[str]
    found: list[tuple[Column, int, str]]  # with the index and the unit of each


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    text = read_text(path, _LIMIT_BYTES)
    header = _find_header(path, text, columns)
    numeric = [(column, index, _scale(path, header, column, index, unit)) for column, index, unit in header.found]
    numbers = {index: array("d") for column, index, _ in numeric if column.units}
    texts: dict[int, list[str]] = {index: [] for column, index, _ in numeric if not column.units}
    mark = _decimal_mark(path, text, header, list(numbers))
    lines = array("q")
    seen: dict[str, str] = {}
    for line, cells in _rows(path, text, header):
        lines.append(line)
        for index, values in numbers.items():
            try:
                values.append(to_number(cells[index], mark))
            except ValueError:
                raise _not_a_number(path, line, header.cells[index], cells[index], mark) from None
        for index, words in texts.items():
            words.append(seen.setdefault(cells[index], cells[index]))
    if not lines:
        raise InputError(f"{path} has headings but no rows. Add a row for each reading.")
    return Table(
        path,
        np.array(lines, dtype=np.int64),
        {column.names[0]: np.array(numbers[index]) * scale for column, index, scale in numeric if column.units},
        {column.names[0]: texts[index] for column, index, _ in numeric if not column.units},
        re.findall(r'^"?#[ \t]*(.*)', text, re.MULTILINE),
    )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        return next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    return line.split() if separator == " " else line.rstrip("\n").split(separator)


def _name_and_unit(heading: str, column: Column) -> str | None:
    """The unit that the heading gives, if it names this column."""
    for name in sorted(column.names, key=len, reverse=True):
        pattern = name.replace("_", "[ _-]?") + r"(?:[\s_/-]+(?:in\s+)?([^\s(\[]+)|[\s_]*[(\[](.*)[)\]])?"
        if match := re.fullmatch(pattern, plain(heading), re.IGNORECASE):
            return normal_unit(match[1] or match[2] or "")
    return None


def _find_header(path: Path, text: str, columns: Sequence[Column]) -> _Header:
    """The early line, and the separator, that name the most columns. A heading in a comment is second best."""
    best, best_score = _Header(0, ",", [], []), 0.0
    for number, line in enumerate(islice(_lines(text), _MOST_TITLE_LINES), 1):
        if len(line) > 100_000 or not re.search("[a-df-zA-DF-Z]", line):
            continue
        for separator in _SEPARATORS:
            cells = [cell.strip() for cell in _split(line.lstrip("# "), separator)]
            found = [(column, *match) for column in columns for match in _matches(cells, column)]
            score = len({column.names for column, _, _ in found}) - _is_comment(line) * 1.5
            if score > best_score:
                best, best_score = _Header(number, separator, cells, found), score
        if best_score >= max(sum(column.required for column in columns), 2):
            break
    present = [column for column, _, _ in best.found]
    if missing := [column.heading for column in columns if column.required and column not in present]:
        seen = f"Line {best.line} has the headings {', '.join(best.cells)[:200]}. " if len(present) > 1 else ""
        wanted = ",".join(column.heading for column in columns if column.required or column in present)
        raise InputError(
            f"{path} has no column {', '.join(missing)}. {seen}Start the table with headings: {wanted},..."
        )
    for column in present:
        if present.count(column) > 1:
            raise InputError(f"{path}, line {best.line}: more than one column is {column.heading}. Keep one.")
    return best


def _matches(cells: Sequence[str], column: Column) -> list[tuple[int, str]]:
    """Headings with a known unit win, so that x_error beside x_m is just another column."""
    named = [(index, unit) for index, cell in enumerate(cells) if (unit := _name_and_unit(cell, column)) is not None]
    return [(index, unit) for index, unit in named if unit in (column.units or {""})] or named[: column.strict]


def _scale(path: Path, header: _Header, column: Column, index: int, unit: str) -> float:
    if column.units is None:
        return 1.0
    if unit not in column.units:
        cause = f"the unit {unit!r} is not known here" if unit else "it has no unit"
        raise InputError(
            f"{path}, line {header.line}: column {header.cells[index]!r}: {cause}. Write the heading as "
            f"{column.heading}, or with one of the units {', '.join(filter(None, column.units))}."
        )
    return column.units[unit]


def _rows(path: Path, text: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    needed = max(index for _, index, _ in header.found) + 1
    for number, line in enumerate(islice(_lines(text), header.line, None), header.line + 1):
        if not line.strip(f' \t\n"\xa0{header.separator}') or _is_comment(line):
            continue
        try:
            cells = _split(line, header.separator)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Mend or delete the line.") from None
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            hint = " Decimal commas need another separator, such as ;." if len(cells) > width else ""
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells under {width} headings. Mend or delete the line.{hint}"
            )
        # Tables that were joined repeat their headings.
        if plain(cells[needed - 1]) != plain(header.cells[needed - 1]):
            yield number, cells


def _decimal_mark(path: Path, text: str, header: _Header, indexes: Sequence[int]) -> str:
    """The first cell that is a number with only one of the marks decides for the whole file."""
    doubtful = None
    for line, cells in _rows(path, text, header):
        for cell in (cells[index] for index in indexes):
            marks = possible_marks(cell)
            if len(marks) == 1:
                return marks.pop()
            if marks and doubtful is None and ("," in cell or ("." in cell and header.separator == ";")):
                doubtful = line, cell.strip()
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: the mark in {doubtful[1]!r} may stand for decimals or for thousands. "
            "Save the table with decimal points, commas between cells and no grouping of digits."
        )
    return "."


def _not_a_number(path: Path, line: int, heading: str, cell: str, mark: str) -> InputError:
    if possible_marks(cell) == {"," if mark == "." else "."}:
        problem = f"has another decimal mark than the cells before it ({mark!r}). Use one mark throughout."
    else:
        problem = "is not a finite number. Correct the value, or delete the row."
    return InputError(f"{path}, line {line}: {heading} = {cell.strip()[:40]!r} {problem}")
