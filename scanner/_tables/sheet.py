"""Where the headings and rows stand in a text file, and what separates the cells."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path

from scanner._errors import InputError
from scanner._tables.numbers import possible_marks
from scanner._units import normal_unit, plain

LIMIT_BYTES = 1 << 30
MOST_TITLE_LINES = 500
LONGEST_LINE = 4_000_000
MOST_WORDS = 100_000  # in the title and headings together
_LONGEST_HEADING = 100
_SEPARATORS = ";\t|, "
# A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is a spoilt reading and no comment.
_COMMENT = re.compile(r"""[ \t"]*(?:#(?!(?:N/A|NV|#{2,}|[A-ZÄÖÜ/0]+[!?])"?[,;\t| ])|[%!]|//|\*\*|```)""")
_NO_CONTENT = re.compile(r'[\s",;|=\u200b\ufeff-]*')
_WORD = re.compile(r'"([^"]*)"|(\S+(?:[ \xa0][(\[][^()\[\]]{1,20}[)\]](?!\S))?)')
_UNIT_OR_PART = re.compile(r"[mcu]?m|in|mil|[kmg]?hz|deg|rad|db.*|[mu]?[va](/m)?|re(al)?|im(ag)?")

# Of some headings: how many wanted kinds of column they name, and which of them hold numbers.
Judge = Callable[[Sequence[str]], tuple[int, list[int]]]


@dataclass(frozen=True)
class Sheet:
    path: Path
    text: str
    separator: str
    headings: list[str]
    start: int  # of the rows, in the text
    end: int
    first_line: int  # the number of the line at `start`
    title: tuple[str, ...] = ()  # the lines above the rows
    repeated: tuple[str, ...] = ()  # lines of headings and units, which joined tables have more than once

    @property
    def comments(self) -> list[str]:
        return [line.strip('" \t')[1:].strip() for line in self.title if line.lstrip('" \t').startswith("#")]


def is_row(line: str) -> bool:
    return not (_NO_CONTENT.fullmatch(line) or _COMMENT.match(line))


def split(line: str, separator: str) -> list[str]:
    """Raises csv.Error for a quoted cell of absurd length."""
    if separator == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' in line:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def find_sheet(path: Path, text: str, judge: Judge, enough: int, renames: Mapping[str, str] | None = None) -> Sheet:
    """The first line that names `enough` columns and has numbers below it; failing that, the closest to it."""
    lines = _early_lines(path, text)
    rows = [index for index, (line, _) in enumerate(lines) if is_row(line)]
    best, best_rank, best_numeric = _sheet(path, text, lines, 0, ",", []), (False, 0, False), []
    words = 0
    for index, (line, _) in enumerate(lines[:MOST_TITLE_LINES]):
        if best_rank[0] and index >= best.first_line - 1 and is_row(line):
            break
        if not re.search("[a-df-zA-DF-Z]", plain(line)):
            continue
        if (words := words + max(map(line.count, _SEPARATORS))) > MOST_WORDS:
            raise InputError(f"{path} has a title or headings of over {MOST_WORDS} words, the limit. Split the table.")
        below = list(islice((row for row in rows if row > index), 2))
        for separator in _SEPARATORS:
            cells = _cells(re.sub(r'^[ \t]*("?)[#%!/]+ *', r"\1", line), separator)
            headings = [_renamed(cell, renames or {}) for cell in cells]
            if not judge(headings)[0]:
                continue
            own, following = [index], [_cells(lines[row][0], separator) for row in below]
            if following and _are_units(following[0]):
                headings = list(
                    map(_with_unit, *zip(*zip_longest(headings, following.pop(0), fillvalue=""), strict=True))
                )
                own.append(below[0])
            score, numeric = judge(headings)
            rank = (score >= enough and bool(following) and _has_numbers(following[0], numeric), score, is_row(line))
            if rank >= best_rank and (rank > best_rank or index >= best.first_line - 1):
                best = _sheet(path, text, lines, own[-1] + 1, separator, headings)
                best = replace(best, repeated=tuple(lines[row][0] for row in own))
                best_rank, best_numeric = rank, numeric
    for number, line in enumerate(best.title[: -len(best.repeated)] if best_rank[0] else (), 1):
        cells = _cells(line, best.separator)
        if is_row(line) and len(cells) == len(best.headings) and _has_numbers(cells, best_numeric, share=1):
            raise InputError(f"{path}, line {number}: a row of numbers stands above the headings. Move or delete it.")
    return best


def sheet_under(path: Path, text: str, headings: Sequence[str], numeric: Sequence[int]) -> Sheet:
    """The rows of numbers, under headings that the user gives in place of any that the file has."""
    lines = _early_lines(path, text)
    for index, (line, _) in enumerate(lines):
        for separator in _SEPARATORS if is_row(line) else "":
            cells = _cells(line, separator)
            fits = len(cells) == len(headings) and _has_numbers(cells, numeric)
            if fits or (len(cells) > 1 and all(map(possible_marks, cells))):
                return _sheet(path, text, lines, index, separator, list(headings))
    raise InputError(f"{path} has no row of {len(headings)} cells with numbers. Name every column in --columns.")


def lines_of(text: str, start: int = 0) -> Iterator[tuple[str, int]]:
    """Each line, and where the next one starts."""
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield text[start:end], min(end + 1, len(text))
        start = end + 1


def _early_lines(path: Path, text: str) -> list[tuple[str, int]]:
    lines = []
    for line, end in islice(lines_of(text), MOST_TITLE_LINES + 2):
        if len(line) > LONGEST_LINE:
            raise InputError(f"{path} has a line of over {LONGEST_LINE} characters, the limit. Split the table.")
        lines.append((line, end))
        if end > 3 * LONGEST_LINE:
            break
    return lines


def _sheet(path: Path, text: str, lines: list[tuple[str, int]], first: int, separator: str, names: list[str]) -> Sheet:
    start = lines[first - 1][1] if first else 0
    return Sheet(path, text, separator, names, start, len(text), first + 1, tuple(line for line, _ in lines[:first]))


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = [cell.strip()[:_LONGEST_HEADING] for cell in split(line, separator)]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _has_numbers(cells: Sequence[str], numeric: Sequence[int], share: float = 0.5) -> bool:
    first = numeric[:6]
    count = sum(index < len(cells) and bool(possible_marks(cells[index])) for index in first)
    return count >= max(share * len(first), 1)


def _bare_unit(cell: str) -> str:
    return cell[1:-1] if cell[:1] + cell[-1:] in ("()", "[]") else cell


def _are_units(cells: Sequence[str]) -> bool:
    known = any(_UNIT_OR_PART.fullmatch(normal_unit(_bare_unit(cell))) for cell in cells)
    return known and not any(possible_marks(cell) for cell in cells if cell != "1")


def _with_unit(heading: str, cell: str) -> str:
    unit = _bare_unit(cell)
    stated = re.search(rf"[\s_/(\[]{re.escape(unit)}[)\]]?$", heading, re.IGNORECASE)
    return heading if unit in ("", "-", "1") or stated else f"{heading} [{unit}]"


def _renamed(heading: str, renames: Mapping[str, str]) -> str:
    """A unit in brackets stays, unless the new heading brings its own."""
    stem = re.split(r"[(\[]", heading)[0]
    for old, new in renames.items():
        if plain(old).casefold() in (plain(heading).casefold(), plain(stem).casefold()):
            return new if re.search(r"[_(\[]|^-$", new) else f"{new} {heading[len(stem) :]}".strip()
    return heading
