"""Reading the XML of IEC TR 61967-1-1, "Near-field scan data exchange format", as CST and ESEO write it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser
from numpy.typing import NDArray

from scanner import _units as units
from scanner._components import COMPONENTS
from scanner._errors import InputError
from scanner._formats.blocks import Block
from scanner._formats.request import Request
from scanner._formats.values import Part, to_values
from scanner._tables.cells import read_cells
from scanner._tables.fields import RELATIVE_NOTE, component_name
from scanner._tables.numbers import to_number
from scanner._tables.sheet import MOST_WORDS, Sheet, is_row, lines_of

DEEPEST = 32
MOST_ELEMENTS = 100_000
_ROLES = {"ri": ["real", "imag"], "ma": ["magnitude", "phase"], "m": ["magnitude"]}

# The path and text of a data file that the XML names.
Beside = Callable[[str], tuple[Path, str]]


class _Builder(TreeBuilder):
    """Drops namespaces and case, and stops at the limits."""

    depth = count = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self.depth, self.count = self.depth + 1, self.count + 1
        if self.depth > DEEPEST or self.count > MOST_ELEMENTS:
            raise ParseError(f"it is past the limit of {MOST_ELEMENTS} elements, nested {DEEPEST} deep")
        return super().start(tag.rpartition("}")[2].lower(), attrs)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2].lower())


@dataclass(frozen=True)
class _Document:
    path: Path
    root: Element

    def text(self, where: str) -> str:
        found = self.root.findall(where.lower())
        if len(found) > 1:
            raise InputError(f"{self.path} has {where} more than once. Keep one in each file.")
        return (found[0].text or "").strip() if found else ""

    def length_m(self, name: str) -> float | None:
        try:
            return units.parse(text[:80], units.LENGTH, bare_si=True) if (text := self.text(f"Data/{name}")) else None
        except ValueError as error:
            raise InputError(f"{self.path}, {name}: {error}") from None


def read_iec(path: Path, text: str, request: Request, beside: Beside) -> list[Block]:
    document = _Document(path, _parse(path, text))
    request.name = request.name or " ".join(document.text("Component/Name").split())
    notes = [line.strip() for line in document.text("Notes").split("\n") if line.strip().startswith("nfscan: ")]
    request.notes += notes
    frequencies_hz = _frequencies_hz(document, request)
    coordinates = document.text("Data/Coordinates").lower() or "xyz"
    if coordinates not in ("xyz", "none"):
        raise InputError(f"{path}: The coordinates {coordinates[:20]!r} are not read. Export the scan with xyz.")
    lead = 3 if coordinates == "xyz" else 0
    source, lines, table = _rows(document, request, beside)
    stated = document.text("Data/Measurement/Format").lower()
    roles = request.parts or _ROLES.get(stated or ("m" if table.shape[1] == lead + frequencies_hz.size else ""))
    if not roles:
        request.ask("--parts", f"The format of the values is {repr(stated[:20]) if stated else 'not stated'}.")
        roles = _ROLES["ri"]
    if table.shape[1] != (width := lead + len(roles) * frequencies_hz.size):
        request.settle(path)
        raise InputError(
            f"{source}, line {lines[0]}: {table.shape[1]} numbers, where {path.name} promises {width}. Export it again."
        )
    component = component_name(document.text("Probe/Field"))
    code = request.component_code(component if component in COMPONENTS else "")
    unit = document.text("Data/Measurement/Unit")
    if (request.component or COMPONENTS[code]).startswith("H"):
        unit = re.sub("v/m", "A/m", unit, flags=re.IGNORECASE)  # CST labels H as V/m
    if RELATIVE_NOTE in notes:
        unit = "linear"
    parts = {
        role: Part(table[:, lead + place :: len(roles)], "" if role == "phase" else unit, f"the {role} values")
        for place, role in enumerate(roles)
    }
    values, quantity = to_values(source, lines, parts, request)
    if quantity == "V" and document.root.find("probe/perf_factor") is not None:
        request.cautions.append("The file's probe factor was not applied, as writers differ on what it means.")
    if lead:
        scales = [request.metres(document.text(f"Data/Measurement/Unit_{axis}") or "m", axis) for axis in "xyz"]
        points_m = table[:, :3] * scales
    else:
        points_m = _grid_m(document, len(table))
    codes = np.full(len(table), code, np.uint8)
    return [Block(source, lines[:, None], points_m, codes, frequencies_hz, values, quantity)]


def _parse(path: Path, text: str) -> Element:
    parser = DefusedXMLParser(target=_Builder())
    try:
        parser.feed(text.lstrip())
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError(f"{path} defines XML entities, which a scan does not need. Remove its DOCTYPE.") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{path} is not XML that can be read: {error}. Export it again.") from None
    if root.tag != "emissionscan":
        raise InputError(f"{path} is not an EmissionScan of IEC TR 61967-1-1, but {root.tag[:40]!r}. Export one.")
    return root


def _frequencies_hz(document: _Document, request: Request) -> NDArray[np.float64]:
    if not (words := document.text("Data/Frequencies/List").split()):
        return request.frequency()
    try:
        numbers = np.array([to_number(word, request.mark or ".") for word in words if "," not in word or request.mark])
        if len(numbers) < len(words):
            raise ValueError(next(word for word in words if "," in word))
    except ValueError as error:
        raise InputError(
            f"{document.path}: the frequency {str(error)[:40]!r} is not a number. Correct it, or give --decimal comma."
        ) from None
    return request.hertz(document.text("Data/Frequencies/Unit") or "Hz", "the frequencies", numbers)[None]


def _rows(document: _Document, request: Request, beside: Beside) -> tuple[Path, NDArray[np.int64], NDArray[np.float64]]:
    if name := document.text("Data/Measurement/Data_files"):
        path, text = beside(name)
    else:
        path, text = document.path / "List", document.text("Data/Measurement/List")
    if not (width := len(next((line for line, _ in lines_of(text) if is_row(line)), "").split())):
        raise InputError(f"{document.path} has no readings, in Data_files or in a List. Export it again.")
    if width > MOST_WORDS:
        raise InputError(f"{path} has over {MOST_WORDS} numbers in a row, the limit. Export fewer frequencies.")
    sheet = Sheet(path, text, " ", [f"column {index + 1}" for index in range(width)], 0, len(text), 1)
    cells = read_cells(sheet, range(width), mark=request.mark)
    return path, cells.lines, np.column_stack(list(cells.numbers.values()))


def _grid_m(document: _Document, rows: int) -> NDArray[np.float64]:
    """x varies fastest, and an axis with one sample has only a start."""
    axes = []
    for axis in "XYZ":
        start_m, step_m, end_m = (document.length_m(axis + name) for name in ("0", "step", "max"))
        if start_m is None:
            raise InputError(f"{document.path} has neither coordinates nor {axis}0. Export it again.")
        steps = (end_m - start_m) / step_m if step_m and end_m is not None else 0
        axes.append((start_m, step_m or 0.0, round(min(max(steps, -1), rows)) + 1))
    if math.prod(count for _, _, count in axes) != rows:
        raise InputError(f"{document.path}: its grid does not have as many points as the {rows} rows. Export it again.")
    z_m, y_m, x_m = np.meshgrid(*(start + step * np.arange(count) for start, step, count in axes[::-1]), indexing="ij")
    return np.column_stack([x_m.ravel(), y_m.ravel(), z_m.ravel()])
