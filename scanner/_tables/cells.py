"""The rows of a sheet as arrays. NumPy reads plain stretches; all others are read, and judged, cell by cell."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._tables.numbers import possible_marks, to_number
from scanner._tables.sheet import LONGEST_LINE, Sheet, is_row, split
from scanner._units import plain

_STRETCH = 1 << 18  # characters


@dataclass(frozen=True)
class Cells:
    lines: NDArray[np.int64]  # of each row in the file
    numbers: dict[int, NDArray[np.float64]]  # by the index of the column
    texts: dict[int, list[str]]


def read_cells(sheet: Sheet, numeric: Sequence[int], textual: Sequence[int] = (), mark: str | None = None) -> Cells:
    needed = max([*numeric, *textual]) + 1
    mark = mark or _decimal_mark(sheet, numeric, needed)
    lines, numbers = [], []
    texts: dict[int, list[str]] = {index: [] for index in textual}
    seen: dict[str, str] = {}
    for first, stretch in _stretches(sheet):
        at, values, words = _plain_rows(sheet, first, stretch, numeric, textual, mark) or _any_rows(
            sheet, first, stretch, numeric, textual, mark
        )
        lines.append(at)
        numbers.append(values)
        for index, column in zip(textual, words, strict=True):
            texts[index] += map(seen.setdefault, column, column)
    if not sum(map(len, lines)):
        raise InputError(f"{sheet.path} has headings but no rows. Add a row for each reading.")
    columns = {index: np.concatenate([part[:, place] for part in numbers]) for place, index in enumerate(numeric)}
    return Cells(np.concatenate(lines), columns, texts)


_Rows = tuple[NDArray[np.int64], NDArray[np.float64], list[list[str]]]


def _stretches(sheet: Sheet) -> Iterator[tuple[int, str]]:
    start, line = sheet.start, sheet.first_line
    while start < sheet.end:
        end = sheet.text.find("\n", start + _STRETCH, sheet.end) + 1 or sheet.end
        if end - start > _STRETCH + LONGEST_LINE:
            raise InputError(f"{sheet.path} has a line of over {LONGEST_LINE} characters, the limit. Split the table.")
        stretch = sheet.text[start:end]
        yield line, stretch.rstrip("\n")
        start, line = end, line + stretch.count("\n")


def _plain_rows(
    sheet: Sheet, first: int, stretch: str, numeric: Sequence[int], textual: Sequence[int], mark: str
) -> _Rows | None:
    if not stretch.strip() or any(sign in stretch for sign in ("#", "%", "!", "//", "**", '"')):
        return None
    if mark == ",":
        if "." in stretch or sheet.separator == ",":
            return None
        stretch = stretch.replace(",", ".")
    lines = stretch.split("\n")
    if sheet.separator != " " and lines[0].endswith(sheet.separator):
        lines = [line.rstrip(sheet.separator) for line in lines]
    if not all(lines):
        return None
    kinds = dict.fromkeys(range(len(sheet.headings)), "U1") | dict.fromkeys(numeric, "f8") | dict.fromkeys(textual, "O")
    layout = np.dtype([(str(index), kind) for index, kind in kinds.items()])
    try:
        rows = np.loadtxt(lines, layout, comments=None, delimiter=sheet.separator.strip(" ") or None, ndmin=1)
    except ValueError:
        return None
    values = np.column_stack([rows[str(index)] for index in numeric])
    if len(rows) != len(lines) or not np.isfinite(values).all():
        return None
    words = [rows[str(index)].tolist() for index in textual]
    if mark == ",":
        words = [[word.replace(".", ",") for word in column] for column in words]
    return first + np.arange(len(rows)), values, words


def _any_rows(
    sheet: Sheet, first: int, stretch: str, numeric: Sequence[int], textual: Sequence[int], mark: str
) -> _Rows:
    lines, values = [], []
    words: list[list[str]] = [[] for _ in textual]
    for line, cells in _rows(sheet, first, stretch, max([*numeric, *textual]) + 1):
        lines.append(line)
        for index in numeric:
            try:
                values.append(to_number(cells[index], mark))
            except ValueError:
                raise _not_a_number(sheet, line, index, cells[index], mark) from None
        for index, column in zip(textual, words, strict=True):
            column.append(cells[index])
    return np.array(lines, dtype=np.int64), np.array(values).reshape(-1, len(numeric)), words


def _rows(sheet: Sheet, first: int, stretch: str, needed: int) -> Iterator[tuple[int, list[str]]]:
    width = len(sheet.headings)
    repeated = {plain(line) for line in sheet.repeated}
    if sheet.separator == " ":
        needed = width  # a gap cannot be seen, and would shift the cells after it
    for number, line in enumerate(stretch.split("\n"), first):
        if not is_row(line) or (line.strip() if line.isascii() else plain(line)) in repeated:
            continue
        try:
            cells = split(line, sheet.separator)
        except csv.Error as error:
            raise InputError(f"{sheet.path}, line {number}: {error}. Mend or delete the line.") from None
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            commas = len(cells) > width and sheet.separator == ","
            raise InputError(
                f"{sheet.path}, line {number}: {len(cells)} cells under {width} headings. Mend or delete the line."
                + " Decimal commas need another separator, such as ;." * commas
            )
        yield number, cells


def _decimal_mark(sheet: Sheet, numeric: Sequence[int], needed: int) -> str:
    """The first cell that is a number with only one of the marks decides for the whole file."""
    telling = '"' if sheet.separator == "," else ","
    if sheet.separator != ";" and sheet.text.find(telling, sheet.start, sheet.end) < 0:
        return "."
    doubtful = None
    for first, stretch in _stretches(sheet):
        for line, cells in _rows(sheet, first, stretch, needed):
            for cell in (cells[index] for index in numeric):
                marks = possible_marks(cell)
                if len(marks) == 1:
                    return marks.pop()
                if marks and doubtful is None and ("," in cell or ("." in cell and sheet.separator == ";")):
                    doubtful = line, cell.strip()
    if doubtful:
        raise InputError(
            f"{sheet.path}, line {doubtful[0]}: the mark in {doubtful[1]!r} may stand for decimals or for thousands. "
            "Save the table with decimal points, commas between cells and no grouping of digits; or, for a scan, "
            "give nfscan import --decimal point or --decimal comma."
        )
    return "."


def _not_a_number(sheet: Sheet, line: int, index: int, cell: str, mark: str) -> InputError:
    if possible_marks(cell) == {"," if mark == "." else "."}:
        problem = f"has another decimal mark than the cells before it ({mark!r}). Use one mark throughout."
    else:
        problem = "is not a finite number. Correct the value, or delete the row."
    return InputError(f"{sheet.path}, line {line}: {sheet.headings[index]} = {cell.strip()[:40]!r} {problem}")
