"""One S-parameter from a Touchstone file (versions 1 and 2, full matrices), as the reading at one point."""

import re
from pathlib import Path

import numpy as np

from scanner import _units as units
from scanner._errors import InputError
from scanner._formats.blocks import Block
from scanner._formats.request import Request
from scanner._formats.table import Known
from scanner._formats.values import Part, to_values
from scanner._tables.numbers import to_number

SUFFIX = re.compile(r"\.(?:s([1-9])p|ts)", re.IGNORECASE)
_NOISE_ROW = 5


def read_touchstone(path: Path, text: str, request: Request, known: Known) -> list[Block]:
    if not (known.place_m or request.is_background):
        raise InputError(
            f"{path} is the reading at one point. Import a folder of such files, named like x10mm_y20mm{path.suffix}."
        )
    settings, keywords, rows = _sections(path, text)
    suffix = SUFFIX.fullmatch(path.suffix)
    stated = keywords.get("number of ports") or (suffix and suffix[1]) or ""
    if not re.fullmatch("[1-9]", stated) or keywords.get("matrix format", "full") != "full" or settings & set("yzhg"):
        raise InputError(f"{path} is not a full matrix of S-parameters of 1 to 9 ports. Save it as .s1p or .s2p.")
    ports, mark = int(stated), request.mark or ("," if any("," in cell for _, row in rows for cell in row) else ".")
    width, numbers, lines = 1 + 2 * ports**2, list[float](), []
    for line, cells in rows:
        try:
            row = [to_number(cell, mark) for cell in cells]
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {str(error)[:40]!r} is not a finite number. Correct it.") from None
        if not (filled := len(numbers) % width):
            if ports == 2 and len(row) == _NOISE_ROW and numbers and row[0] <= numbers[-width]:
                break
            lines.append(line)
        if filled + len(row) > width:
            raise InputError(f"{path}, line {line}: the numbers do not add up to {width} a frequency. Mend the file.")
        numbers += row
    if not lines or len(numbers) % width or keywords.get("number of frequencies", str(len(lines))) != str(len(lines)):
        raise InputError(f"{path} is cut short, or does not hold {ports} ports. Save it again.")
    table, at = np.array(numbers).reshape(-1, width), np.array(lines)
    to, source = _ports(request, ports)
    by_column = ports == 2 and keywords.get("two-port data order", "21_12") == "21_12"
    column = 1 + 2 * (source * ports + to if by_column else to * ports + source)
    roles = ("real", "imag") if "ri" in settings else ("magnitude", "phase")
    first = 10 ** (table[:, column] / 20) if "db" in settings else table[:, column]
    parts = {roles[0]: Part(first, "linear", "the values"), roles[1]: Part(table[:, column + 1], "deg", "the phase")}
    values, quantity = to_values(path, at, parts, request)
    unit = next((word for word in units.FREQUENCY.units if word in settings), "ghz")  # the format's default
    frequencies_hz = request.hertz(unit, "the frequencies", table[:, 0])
    code = np.array([request.component_code(known.component)], np.uint8)
    return [Block(path, at[None], known.point_m(request), code, frequencies_hz[None], values[None], quantity)]


def _sections(path: Path, text: str) -> tuple[set[str], dict[str, str], list[tuple[int, list[str]]]]:
    settings, keywords, rows = None, dict[str, str](), []
    for number, whole in enumerate(text.lower().split("\n"), 1):
        line = units.plain(whole.partition("!")[0])
        if line.startswith("#"):
            settings = set(line[1:].split()) if settings is None else settings
        elif line.startswith("["):
            keyword, _, value = line[1:].partition("]")
            if keyword in ("noise data", "end"):
                break
            keywords[keyword] = value.strip()
        elif line and ("version" not in keywords or "network data" in keywords):
            rows.append((number, line.split()))
    known = {*units.FREQUENCY.units, *"syzhgr", "ri", "ma", "db"}
    if settings is None or any(word not in known and not word[0].isdigit() for word in settings):
        raise InputError(f"{path} lacks a Touchstone option line, such as # GHz S RI R 50. Add or mend it.")
    return settings, keywords, rows


def _ports(request: Request, ports: int) -> tuple[int, int]:
    wanted = request.options.parameter
    if wanted is None:
        if ports > 1:
            request.ask("--parameter", f"The files hold {ports**2} S-parameters. Which one is the probe's?")
        return 0, 0
    if not (match := re.fullmatch(f"[sS]([1-{ports}])([1-{ports}])", wanted.strip())):
        raise InputError(f"--parameter: The files have no {wanted!r}. Choose from S11 to S{ports}{ports}.")
    return int(match[1]) - 1, int(match[2]) - 1
