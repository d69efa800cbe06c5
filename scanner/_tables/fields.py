"""Our own field tables and pair tables: a row for each reading."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from scanner import _units as units
from scanner._components import COMPONENTS
from scanner._errors import InputError
from scanner._files import replacing
from scanner._scan import Scan
from scanner._tables.reader import Column, Table, read_table

FREQUENCY = Column(("frequency", "freq", "f"), "frequency_hz", units.FREQUENCY.units)
PAIR_HEADINGS = ("ref_x_m", "ref_y_m", "ref_z_m", "ref_component", "power", "ref_power")
RELATIVE_NOTE = "nfscan: uncalibrated values"
_VOLTS_NOTE = "nfscan: uncalibrated values in peak volts"
_PLACES = (
    *(Column((axis,), f"{axis}_m", units.LENGTH.units) for axis in "xyz"),
    FREQUENCY,
    Column(("component",), "component", None),
)


@dataclass(frozen=True)
class Places:
    """Where, at what frequency and of which component each row is."""

    points_m: NDArray[np.float64]
    frequencies_hz: NDArray[np.float64]
    components: NDArray[np.str_]


def read_places(path: Path) -> Places:
    """The rows of a field table in their order. Values, if it has any, are not read."""
    table = read_table(path, _PLACES)
    codes = component_codes(path, table.lines, table.texts["component"])
    points_m = np.column_stack([table.numbers[axis] for axis in "xyz"])
    if (far := (np.abs(points_m) > 1e9).any(axis=1)).any():
        raise table.mistake(int(far.argmax()), "the position is over 1e9 m away. Correct it.")
    return Places(points_m, frequencies_of(table), np.array(COMPONENTS)[codes])


def frequencies_of(table: Table) -> NDArray[np.float64]:
    """To a millihertz, so that the unit of the column cannot matter."""
    frequencies_hz = np.clip(table.numbers["frequency"], 0, 1e16).round(3)
    if (wrong := (frequencies_hz <= 0) | (frequencies_hz > 1e15)).any():
        raise table.mistake(int(wrong.argmax()), "the frequency must be above 0 and below 1e15 Hz. Correct it.")
    return frequencies_hz


def component_name(written: str) -> str:
    return re.sub(r"[\s_']", "", units.plain(written)).capitalize()


def component_codes(path: Path, lines: NDArray[np.int64], written: list[str]) -> NDArray[np.uint8]:
    """Indexes of COMPONENTS."""
    codes = {}
    for word in dict.fromkeys(written):
        if (name := component_name(word)) not in COMPONENTS:
            raise InputError(
                f"{path}, line {lines[written.index(word)]}: {word[:40]!r} is not a component. "
                f"Use one of {' '.join(COMPONENTS)}."
            )
        codes[word] = COMPONENTS.index(name)
    return np.fromiter(map(codes.__getitem__, written), np.uint8, len(written))


def write_field_table(path: Path, scan: Scan) -> None:
    """Only good readings are written. Comments keep what the columns cannot say."""
    column, point = np.nonzero(scan.flags.T == 0)
    if not len(point):
        raise InputError("The scan has no readings yet. Go on with nfscan resume.")
    if pairs := scan.pairs:
        references = [*pairs.ref_points_m[point].T, pairs.ref_components[point]]
        powers = [pairs.power[point, column], pairs.ref_power[point, column]]
        columns = value_columns(pairs.cross[point, column]) | dict(zip(PAIR_HEADINGS, references + powers, strict=True))
    else:
        columns = value_columns(scan.field[point, column] if scan.has_phase else np.abs(scan.field[point, column]))
    named_after_a_file = "imported" in scan.record and "device" not in scan.record
    notes = [*([] if named_after_a_file else [name_note(scan.name)]), *notes_of(scan)]
    write_rows(path, Places(scan.points_m[point], scan.frequencies_hz[column], scan.components[point]), columns, notes)


def name_note(name: str) -> str:
    """All that could end a cell or a line is escaped, so that no spreadsheet can take a part for a formula."""
    return "nfscan: name " + re.sub(
        r'[,;|"%\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|(?<=\s)[=+@-]|^[=+@-]',
        lambda match: quote(match[0], errors="replace").replace("-", "%2D"),
        name,
    )


def notes_of(scan: Scan) -> list[str]:
    return [
        *([] if scan.complete else ["nfscan: incomplete scan"]),
        *([] if scan.calibrated else [_VOLTS_NOTE if scan.record.get("unit") == "V" else RELATIVE_NOTE]),
        *([f"nfscan: probe length {scan.probe_length_m!r} m"] if scan.probe_length_m else []),
    ]


def with_notes(scan: Scan, notes: Sequence[str]) -> Scan:
    """Undoes `notes_of` and `name_note`."""
    text, record = "\n".join(notes), dict(scan.record)
    length = re.search(r"^nfscan: probe length (\d{1,9}(?:\.\d+)?(?:e-\d+)?) m\b", text, re.MULTILINE)
    if name := re.search(r"^nfscan: name (.+)", text, re.MULTILINE):
        record["device"] = unquote(name[1]).replace("\0", " ")
    if _VOLTS_NOTE in notes:
        record["unit"] = "V"
    return replace(
        scan,
        complete=not any(note.startswith("nfscan: incomplete") for note in notes),
        calibrated=scan.calibrated and not any(note.startswith("nfscan: uncalibrated") for note in notes),
        probe_length_m=float(length[1]) if length else 0.0,
        record=record,
    )


def value_columns(values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else {"magnitude": values}


def write_rows(path: Path, places: Places, columns: Mapping[str, NDArray[Any]], notes: Iterable[str] = ()) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"# {note}\n" for note in notes)
        file.write(",".join([*(column.heading for column in _PLACES), *columns]) + "\n")
        for (x, y, z), frequency_hz, *cells in zip(
            places.points_m, places.frequencies_hz, places.components, *columns.values(), strict=True
        ):
            file.write(f"{x:.12g},{y:.12g},{z:.12g},{frequency_hz:.15g},{','.join(map(str, cells))}\n")
