"""The SQLite journal that takes each point as it is measured. docs/file-formats.md describes the layout."""

import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner._drift import TIE_POINTS, TIE_READS
from scanner._errors import InputError, RunError
from scanner._files import replacing
from scanner._plan.grid import Plan, joined
from scanner._readings import Entry, Header, assemble, plan_of
from scanner._scan import RawReadings, Scan, TieReadings, measured
from scanner._storage.hdf5 import require_known_version

_VERSION = 1
_SCHEMA = f"""
PRAGMA user_version = {_VERSION};
CREATE TABLE scan (
    name TEXT NOT NULL, calibrated INTEGER NOT NULL, has_phase INTEGER NOT NULL, probe_length_m REAL NOT NULL,
    frequencies_hz BLOB NOT NULL, field_per_volt BLOB NOT NULL, ref_field_per_volt BLOB, record TEXT NOT NULL
);
CREATE TABLE plan (points_m BLOB NOT NULL, components TEXT NOT NULL, ref_points_m BLOB, ref_components TEXT);
CREATE TABLE readings (
    point INTEGER PRIMARY KEY, time_s REAL NOT NULL, faults INTEGER NOT NULL, reached_m BLOB NOT NULL,
    ref_reached_m BLOB, probe_v BLOB NOT NULL, reference_v BLOB NOT NULL, probe_power_v2 BLOB
);
CREATE TABLE ties (points BLOB NOT NULL, time_s REAL NOT NULL, after_break INTEGER NOT NULL, ratios BLOB NOT NULL);
"""
_ADD_PLAN = "INSERT INTO plan VALUES (?, ?, ?, ?)"
_ADD_READING = "INSERT OR REPLACE INTO readings VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
_ADD_TIE = "INSERT INTO ties VALUES (?, ?, ?, ?)"
_REAL, _COMPLEX = "<f8", "<c16"
_ARRAYS = {
    "reached_m": _REAL,
    "ref_reached_m": _REAL,
    "probe_v": _COMPLEX,
    "reference_v": _COMPLEX,
    "probe_power_v2": _REAL,
}
_LOCAL_FILE_SYSTEMS = ("ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay", "apfs", "hfs", "ntfs", "refs")
_WAIT_FOR_LOCK_S = 120.0
_VALUES_PER_READ = 20_000  # on a network share a reader holds up the writer, so it takes little at a time


def journal_path(scan_path: Path) -> Path:
    return scan_path.with_name(scan_path.name + ".journal")


class Journal:
    """The writing end. One process at a time may hold it. What a method writes is on disk when it returns."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # WAL costs a third as much and lets readers in at any time, but does not work on network shares.
        mode = "WAL" if _on_a_local_disk(path) else "TRUNCATE"
        with self._writing():
            self._database = _connect(path)
            self._database.executescript(f"PRAGMA journal_mode = {mode}; PRAGMA synchronous = FULL;")

    def commit(self, point: int, time_s: float, reached_m: Mapping[str, NDArray[np.float64]], entry: Entry) -> None:
        arrays = (
            reached_m["probe"],
            reached_m.get("reference"),
            entry.probe_v,
            entry.reference_v,
            entry.probe_power_v2,
        )
        with self._writing():
            self._database.execute(_ADD_READING, (point, time_s, entry.faults, *map(_blob, arrays, _ARRAYS.values())))

    def flag(self, points: Sequence[int], flag: int) -> None:
        if points:
            with self._writing():
                query = "UPDATE readings SET faults = faults | ? WHERE point IN (SELECT value FROM json_each(?))"
                self._database.execute(query, (flag, json.dumps(points)))

    def add_tie(self, points: Sequence[int], time_s: float, after_break: bool, ratios: NDArray[np.complex128]) -> None:
        with self._writing():
            self._database.execute(_ADD_TIE, _tie_row(np.array(points), time_s, after_break, ratios))

    def drop_ties(self, points: Sequence[int]) -> None:
        with self._writing():
            self._database.execute("DELETE FROM ties WHERE points = ?", (np.array(points, "<i8").tobytes(),))

    def extend(self, plan: Plan) -> None:
        with self._writing():
            self._database.execute(_ADD_PLAN, _plan_row(plan))

    def update_record(self, record: Mapping[str, Any]) -> None:
        with self._writing():
            self._database.execute("UPDATE scan SET record = ?", (json.dumps(record),))

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._database.execute("PRAGMA journal_mode = DELETE")  # takes in and removes SQLite's side files
        self._database.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RunError(f"Cannot write {self._path}: {error}. Check the disk and its free space.") from error


def create_journal(path: Path, scan: Scan) -> None:
    """Start a journal with what `scan` holds, in place of any other. It appears whole or not at all."""
    raw, header = scan.raw, Header.of(scan)
    assert raw is not None
    factors = (_blob(header.field_per_volt, _REAL), _blob(header.ref_field_per_volt, _COMPLEX))
    first = (
        header.name,
        header.calibrated,
        header.has_phase,
        header.probe_length_m,
        _blob(header.frequencies_hz, _REAL),
        *factors,
    )
    columns = [(getattr(raw, name), kind) for name, kind in _ARRAYS.items()]
    rows = (
        (
            point,
            raw.times_s[point],
            int(raw.faults[point]),
            *(_blob(None if c is None else c[point], kind) for c, kind in columns),
        )
        for point in np.flatnonzero(measured(scan)).tolist()
    )
    with replacing(path) as temporary:
        delete_journal(path)
        try:
            with closing(sqlite3.connect(temporary)) as database, database:
                database.executescript("PRAGMA journal_mode = OFF;" + _SCHEMA)
                database.execute("INSERT INTO scan VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*first, json.dumps(scan.record)))
                database.execute(_ADD_PLAN, _plan_row(plan_of(scan)))
                database.executemany(_ADD_READING, rows)
                if ties := raw.ties:
                    database.executemany(
                        _ADD_TIE, map(_tie_row, ties.points, ties.times_s, ties.after_break, ties.ratios)
                    )
        except sqlite3.Error as error:
            raise OSError(str(error)) from error


def delete_journal(path: Path) -> None:
    # SQLite would apply a stale side file to the next database of this name.
    for ending in ("", "-journal", "-wal", "-shm"):
        path.with_name(path.name + ending).unlink(missing_ok=True)


def read_journal(path: Path) -> Scan:
    """The committed points, as a scan that is never complete: only a finished HDF5 file says so."""
    try:
        with closing(_connect(path)) as database:
            require_known_version(path, database.execute("PRAGMA user_version").fetchone()[0], _VERSION)
            name, calibrated, has_phase, length_m, hertz, factor, ref_factor, record = database.execute(
                "SELECT * FROM scan"
            ).fetchall()[0]
            factors = _array(factor, _REAL), ref_factor and _array(ref_factor, _COMPLEX)
            header = Header(name, bool(calibrated), bool(has_phase), length_m, _array(hertz, _REAL), *factors)
            plan = joined([_plan(*row) for row in database.execute("SELECT * FROM plan ORDER BY rowid").fetchall()])
            raw = replace(header.blank_readings(len(plan.points_m)), ties=_ties(database, len(plan.points_m)))
            _fill(raw, database)
            return assemble(header, plan, raw, json.loads(record))
    except (sqlite3.Error, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"Cannot read the journal {path}: {error}. Check that you may write to its folder. If it is damaged, "
            "move it away: the scan then goes on from what its HDF5 file holds."
        ) from error


def _fill(raw: RawReadings, database: sqlite3.Connection) -> None:
    # The plan may have grown since it was read.
    query = "SELECT * FROM readings WHERE point > ? AND point < ? ORDER BY point LIMIT ?"
    last, batch = -1, max(1, min(1000, _VALUES_PER_READ // len(raw.field_per_volt)))
    while rows := database.execute(query, (last, len(raw.times_s), batch)).fetchall():
        points, times_s, faults, *blobs = map(list, zip(*rows, strict=True))
        raw.times_s[points], raw.faults[points] = times_s, faults
        for (name, kind), column in zip(_ARRAYS.items(), blobs, strict=True):
            present = [point for point, blob in zip(points, column, strict=True) if blob is not None]
            if present and (target := getattr(raw, name)) is not None:
                target[present] = _array(b"".join(filter(None, column)), kind).reshape(len(present), -1)
        if len(rows) < batch:
            return
        last = points[-1]


def _on_a_local_disk(path: Path) -> bool:
    import psutil

    with suppress(OSError, ValueError):
        holders = (disk for disk in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(disk.mountpoint))
        disk = max(holders, key=lambda disk: len(disk.mountpoint))
        return disk.fstype.lower() in _LOCAL_FILE_SYSTEMS and "remote" not in disk.opts
    return False


def _connect(path: Path) -> sqlite3.Connection:
    # mode=rw never creates the file. The empty authority keeps Windows' \\server\share paths valid.
    uri = "file://" + path.absolute().as_uri().removeprefix("file:").replace("///", "/", 1) + "?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=_WAIT_FOR_LOCK_S, isolation_level=None)


def _blob(values: NDArray[Any] | None, kind: str) -> bytes | None:
    return None if values is None else values.astype(kind).tobytes()


def _array(blob: bytes, kind: str) -> NDArray[Any]:
    return np.frombuffer(blob, kind).copy()


def _tie_row(points: NDArray[Any], time_s: float, after_break: bool, ratios: NDArray[Any]) -> tuple[Any, ...]:
    return _blob(points, "<i8"), time_s, bool(after_break), _blob(ratios, _COMPLEX)


def _ties(database: sqlite3.Connection, planned: int) -> TieReadings | None:
    rows = database.execute("SELECT * FROM ties ORDER BY rowid").fetchall()
    if not (rows := [row for row in rows if _array(row[0], "<i8").max() < planned]):
        return None
    points, times_s, after_break, ratios = zip(*rows, strict=True)
    return TieReadings(
        points=_array(b"".join(points), "<i8").reshape(len(rows), TIE_POINTS),
        times_s=np.array(times_s),
        after_break=np.array(after_break, dtype=bool),
        ratios=_array(b"".join(ratios), _COMPLEX).reshape(len(rows), TIE_POINTS, TIE_READS, -1),
    )


def _plan_row(plan: Plan) -> tuple[Any, ...]:
    ref_components = None if plan.ref_components is None else " ".join(plan.ref_components)
    return _blob(plan.points_m, _REAL), " ".join(plan.components), _blob(plan.ref_points_m, _REAL), ref_components


def _plan(points: bytes, components: str, ref_points: bytes | None, ref_components: str | None) -> Plan:
    references = (
        (_array(ref_points, _REAL).reshape(-1, 3), np.array(ref_components.split()))
        if ref_points and ref_components
        else ()
    )
    return Plan(_array(points, _REAL).reshape(-1, 3), np.array(components.split()), *references)
