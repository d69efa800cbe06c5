"""Near fields from Feko (.efe, .hfe) and HFSS (.fld, .nfd). CST's export is an ordinary table."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from scanner import _units as units
from scanner._errors import InputError
from scanner._formats.blocks import Block
from scanner._formats.request import Request
from scanner._formats.table import Known, sheet_blocks
from scanner._tables.sheet import Sheet, lines_of, split

_FEKO_HEADER = re.compile(r"(?:^[ \t]*#.*\n(?:[ \t]*(?:\*\*.*)?\n)*)+", re.MULTILINE)
_FEKO_FRAME = {"origin": [0, 0, 0], "u-vector": [1, 0, 0], "v-vector": [0, 1, 0]}
_NFD_FREQUENCY = re.compile(r"^[ \t]*Frequency[ \t]+(.*)\n", re.MULTILINE | re.IGNORECASE)
_NUMBER = r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?"


def read_feko(path: Path, text: str, request: Request) -> list[Block]:
    blocks = []
    for header, end, line in _sections(text, _FEKO_HEADER):
        keys = {
            key.strip(" \t#").lower(): value.strip()
            for key, _, value in (entry.partition(":") for entry in units.plain(header[0]).split("\n"))
        }
        where = f"{path}, block above line {line}"
        names = next((entry for entry in header[0].split("\n") if '"' in entry and ":" not in entry), "")
        if "near field" not in keys.get("file type", "near field").lower() or not re.search(r"\([EH]\w+\)", names):
            raise InputError(f"{where}: These are not values of an electric or magnetic near field. Export those.")
        moved = any(_numbers(keys[key]) != usual for key, usual in _FEKO_FRAME.items() if key in keys)
        if moved or keys.get("coordinate system", "cartesian").lower() != "cartesian":
            raise InputError(f"{where}: Only Cartesian requests in the global frame are read. Request such a one.")
        headings = [f"{name}_m" if name.upper() in "XYZ" else name for name in split(names.strip(" \t#"), " ")]
        sheet = Sheet(path, text, " ", headings, header.end(), end, line)
        found = sheet_blocks(sheet, request, Known(frequency_hz=_frequency_hz(where, keys.get("frequency"))))
        counts = [_numbers(keys.get(f"no. of {axis} samples", "")) for axis in "xyz"]
        if found and all(counts) and (promised := math.prod(n[0] for n in counts)) != len(found[0].points_m):
            raise InputError(f"{where}: It has {len(found[0].points_m)} rows of {promised:g}. Export it again.")
        blocks += found
    return blocks


def read_fld(path: Path, text: str, request: Request) -> list[Block]:
    """The rows are in metres, whatever unit the grid is described in, unless the header has a Unit of its own."""
    early = list(islice(lines_of(text), 5))
    pattern = r'\W*X\W+Y\W+Z\W+Complex\s+(Vector\s+)?data\s*"(.*)"'
    for number, (line, end) in enumerate(early, 1):
        if not (match := re.match(pattern, units.plain(line[:500]), re.IGNORECASE)):
            continue
        expression = re.sub(r"^Smooth\((.*)\)$", r"\1", match[2].replace(" ", ""))
        if own := re.fullmatch(r"<([EH])x,\1y,\1z>" if match[1] else "[EH][xyz]", expression):
            components = [own[1] + axis for axis in "xyz"] if match[1] else [expression]
        else:
            if not request.component:
                request.ask("--component", f"It is not known what field the expression {expression[:40]!r} is.")
            name = request.component or "Ex"
            components = [name[0] + axis for axis in "xyz"] if match[1] else [name]
        unit = re.search(r'Unit:\s*"(\w+)"', text[:end])
        headings = [f"{axis} [{unit[1] if unit else 'm'}]" for axis in "xyz"] + _parts(components)
        return sheet_blocks(Sheet(path, text, " ", headings, end, len(text), number + 1), request, Known())
    raise InputError(f"{path} holds no complex field with its positions. Export <Ex,Ey,Ez> or <Hx,Hy,Hz> on a grid.")


def read_nfd(path: Path, text: str, request: Request) -> list[Block]:
    headings = ["index", "x_m", "y_m", "z_m", *_parts([field + axis for field in "EH" for axis in "xyz"])]
    blocks = []
    for header, end, line in _sections(text, _NFD_FREQUENCY):
        known = Known(frequency_hz=_frequency_hz(f"{path}, line {line - 1}", header[1]))
        blocks += sheet_blocks(Sheet(path, text, ",", headings, header.end(), end, line), request, known)
    return blocks


def _parts(components: list[str]) -> list[str]:
    return [f"{part}({component})" for component in components for part in ("Re", "Im")]


def _sections(text: str, pattern: re.Pattern[str]) -> Iterator[tuple[re.Match[str], int, int]]:
    """Each header, where its rows end, and the number of the line at which they start."""
    header, line, counted = pattern.search(text), 1, 0
    while header:
        following = pattern.search(text, header.end())
        line, counted = line + text.count("\n", counted, header.end()), header.end()
        yield header, following.start() if following else len(text), line
        header = following


def _numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(_NUMBER, text)]


def _frequency_hz(where: str, stated: str | None) -> float | None:
    try:
        return None if stated is None else units.parse(stated[:80], units.FREQUENCY, bare_si=True)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
