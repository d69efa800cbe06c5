"""Field tables and pair tables: a row for each reading."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner import _units as units
from scanner._components import COMPONENTS
from scanner._errors import InputError
from scanner._files import replacing
from scanner._scan import MISSING, MOST_VALUES, PairReadings, Scan, followed_field
from scanner._tables.reader import Column, Table, read_table

FREQUENCY = Column(("frequency", "freq", "f"), "frequency_hz", units.FREQUENCY.units)
_FIELD_UNITS = {"": 1.0, "v/m": 1.0, "a/m": 1.0}
_PLACES = (
    *(Column((axis,), f"{axis}_m", units.LENGTH.units) for axis in "xyz"),
    FREQUENCY,
    Column(("component",), "component", None),
)
_VALUES = (
    Column(("real", "re"), "real", _FIELD_UNITS, required=False),
    Column(("imag", "im", "imaginary"), "imag", _FIELD_UNITS, required=False),
    Column(("magnitude", "mag", "amplitude"), "magnitude", _FIELD_UNITS, required=False),
    Column(("phase",), "phase_deg", units.ANGLE.units, required=False),
)
_SQUARED_UNITS = {"": 1.0}
_PAIRS = (
    *(Column((f"ref_{axis}",), f"ref_{axis}_m", units.LENGTH.units, required=False) for axis in "xyz"),
    Column(("ref_component",), "ref_component", None, required=False),
    Column(("power",), "power", _SQUARED_UNITS, required=False, strict=False),
    Column(("ref_power",), "ref_power", _SQUARED_UNITS, required=False),
)


@dataclass(frozen=True)
class Places:
    """Where, at what frequency and of which component each row is."""

    points_m: NDArray[np.float64]
    frequencies_hz: NDArray[np.float64]
    components: NDArray[np.str_]


def read_places(path: Path) -> Places:
    """The rows of a field table in their order. Values, if it has any, are not read."""
    return _places(read_table(path, _PLACES))


def read_field_table(path: Path) -> Scan:
    table = read_table(path, _PLACES + _VALUES + _PAIRS)
    places, references = _places(table), _references(table)
    values, has_phase = _values(table)
    frequencies_hz, column = np.unique(places.frequencies_hz, return_inverse=True)
    # Sorted by component, z, y and x, so that the order of the rows cannot matter.
    point = _ranks(_keys(places))
    if references:
        point = _ranks(np.column_stack([_keys(references), point]))
        point = _ranks(np.column_stack([point, _repeats(point * len(frequencies_hz) + column)]))  # a pair may recur
    first = np.unique(point, return_index=True)[1]
    shape = (len(first), len(frequencies_hz))
    if shape[0] * shape[1] > MOST_VALUES:
        raise InputError(
            f"{path} has {shape[0]} points at {shape[1]} different frequencies, over the limit of {MOST_VALUES} "
            "values. Give readings of one frequency the very same number, or split the table."
        )
    _refuse_duplicates(table, places, point * shape[1] + column)

    def spread(rows: NDArray[Any], blank: float = np.nan) -> NDArray[Any]:
        grid = np.full(shape, blank, dtype=rows.dtype)
        grid[point, column] = rows
        return grid

    pairs = (
        None
        if references is None
        else PairReadings(
            ref_points_m=references.points_m[first],
            ref_components=references.components[first],
            cross=spread(values),
            power=spread(table.numbers["power"]),
            ref_power=spread(table.numbers["ref_power"]),
        )
    )
    notes = "\n".join(table.comments)
    length = re.search(r"^nfscan: probe length (\d+(?:\.\d+)?(?:e-?\d+)?) m\b", notes, re.MULTILINE)
    return Scan(
        name=path.stem,
        frequencies_hz=frequencies_hz,
        points_m=places.points_m[first],
        components=places.components[first],
        field=followed_field(pairs) if pairs else spread(values),
        flags=spread(np.zeros(len(point), np.uint8), MISSING),
        complete="nfscan: incomplete" not in notes,
        calibrated="nfscan: uncalibrated" not in notes,
        has_phase=has_phase,
        probe_length_m=float(length[1]) if length else 0.0,
        pairs=pairs,
    )


def write_field_table(path: Path, scan: Scan) -> None:
    """Only good readings are written. Comments keep what the columns cannot say."""
    column, point = np.nonzero(scan.flags.T == 0)
    if not len(point):
        raise InputError("The scan has no readings yet. Go on with nfscan resume.")
    notes = [
        *([] if scan.complete else ["nfscan: incomplete scan"]),
        *([] if scan.calibrated else ["nfscan: uncalibrated values"]),
        *([f"nfscan: probe length {scan.probe_length_m!r} m"] if scan.probe_length_m else []),
    ]
    if pairs := scan.pairs:
        references = [*pairs.ref_points_m[point].T, pairs.ref_components[point]]
        powers = [pairs.power[point, column], pairs.ref_power[point, column]]
        columns = dict(zip((entry.heading for entry in _PAIRS), references + powers, strict=True))
        columns = value_columns(pairs.cross[point, column]) | columns
    else:
        columns = value_columns(scan.field[point, column] if scan.has_phase else np.abs(scan.field[point, column]))
    write_rows(path, Places(scan.points_m[point], scan.frequencies_hz[column], scan.components[point]), columns, notes)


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


def frequencies_of(table: Table) -> NDArray[np.float64]:
    """To a millihertz, so that the unit of the column cannot matter."""
    frequencies_hz = table.numbers["frequency"].round(3)
    if (wrong := (frequencies_hz <= 0) | (frequencies_hz > 1e15)).any():
        raise table.mistake(int(wrong.argmax()), "the frequency must be above 0 and below 1e15 Hz. Correct it.")
    return frequencies_hz


def _keys(places: Places) -> NDArray[np.float64]:
    return np.column_stack(
        [np.unique(places.components, return_inverse=True)[1], places.points_m[:, ::-1].round(9) + 0.0]
    )


def _ranks(keys: NDArray[Any]) -> NDArray[np.intp]:
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _repeats(cells: NDArray[np.intp]) -> NDArray[np.intp]:
    """How many earlier rows fall into each row's cell."""
    order = np.argsort(cells, kind="stable")
    repeats = np.empty_like(cells)
    repeats[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return repeats


def _references(table: Table) -> Places | None:
    present = {*table.numbers, *table.texts}
    if not any(name.startswith("ref_") for name in present):
        return None
    needed = (*_PAIRS, *_VALUES[:2])
    if missing := [column.heading for column in needed if column.names[0] not in present]:
        raise InputError(
            f"{table.path} is a pair table without the column {', '.join(missing)}. "
            f"It needs {', '.join(column.heading for column in needed)} beside the probe's own."
        )
    for name in ("power", "ref_power"):
        if (negative := table.numbers[name] < 0).any():
            raise table.mistake(int(negative.argmax()), f"{name} is negative. Give mean squares, not dB.")
    return _places(table, "ref_")


def _places(table: Table, prefix: str = "") -> Places:
    written = table.texts[f"{prefix}component"]
    names = {word: re.sub(r"[\s_]", "", units.plain(word)).capitalize() for word in dict.fromkeys(written)}
    for word, name in names.items():
        if name not in COMPONENTS:
            problem = f"{word[:40]!r} is not a component. Use one of {' '.join(COMPONENTS)}."
            raise table.mistake(written.index(word), problem)
    points_m = np.column_stack([table.numbers[prefix + axis] for axis in "xyz"])
    if (far := (np.abs(points_m) > 1e9).any(axis=1)).any():
        raise table.mistake(int(far.argmax()), "the position is over 1e9 m away. Correct it.")
    return Places(points_m, frequencies_of(table), np.array([names[word] for word in written]))


def _values(table: Table) -> tuple[NDArray[np.complex128], bool]:
    numbers = table.numbers
    if "real" in numbers and "imag" in numbers:
        return numbers["real"] + 1j * numbers["imag"], True
    if "magnitude" not in numbers:
        raise InputError(f"{table.path} lacks values. It needs the columns real and imag, or the column magnitude.")
    if (negative := numbers["magnitude"] < 0).any():
        raise table.mistake(int(negative.argmax()), "the magnitude is negative. Give linear values, not dB.")
    return numbers["magnitude"] * np.exp(1j * numbers.get("phase", np.zeros(1))), "phase" in numbers


def _refuse_duplicates(table: Table, places: Places, cells: NDArray[np.intp]) -> None:
    if len(repeats := np.flatnonzero(_repeats(cells))):
        row, earlier = repeats[0], (cells == cells[repeats[0]]).argmax()
        raise table.mistake(
            int(row),
            f"duplicate of line {table.lines[earlier]}: both are {places.components[row]} at "
            f"{units.place(places.points_m[row])} and {units.hertz(places.frequencies_hz[row])}. "
            f"Keep one, or their mean. Duplicates in all: {len(repeats)}.",
        )
