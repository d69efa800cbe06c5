"""The SQLite journal that takes each point as it is measured. docs/file-formats.md describes the layout.

It uses a rollback journal, not WAL, which does not work on network shares.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers import Reading
from scanner._errors import InputError, RunError
from scanner._files import replacing
from scanner._scan import RawReadings, Scan, measured, referenced_field
from scanner._storage.hdf5 import require_known_version

_VERSION = 1
_SCHEMA = f"""
PRAGMA user_version = {_VERSION};
CREATE TABLE scan (header TEXT NOT NULL, record TEXT NOT NULL, points_m BLOB NOT NULL, components TEXT NOT NULL);
CREATE TABLE readings (
    point INTEGER PRIMARY KEY, time_s REAL NOT NULL, x_m REAL NOT NULL, y_m REAL NOT NULL, z_m REAL NOT NULL,
    probe_v BLOB NOT NULL, reference_v BLOB NOT NULL
);
"""
_INSERT = "INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?, ?)"
_WAIT_FOR_LOCK_S = 120.0
_VALUES_PER_READ = 20_000  # a reader holds up the writer, so it takes little at a time


def journal_path(scan_path: Path) -> Path:
    return scan_path.with_name(scan_path.name + ".journal")


class Journal:
    """The writing end. One process at a time may hold it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._writing():
            self._database = _connect(path)
            self._database.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL;")

    def commit(self, point: int, time_s: float, reached_m: NDArray[np.float64], reading: Reading) -> None:
        """The point is on disk when this returns."""
        with self._writing():
            self._database.execute(_INSERT, _row(point, time_s, reached_m, reading))

    def update_record(self, record: Mapping[str, Any]) -> None:
        with self._writing():
            self._database.execute("UPDATE scan SET record = ?", (json.dumps(record),))

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._database.execute("PRAGMA journal_mode = DELETE")  # removes SQLite's empty side file
        self._database.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RunError(f"Cannot write {self._path}: {error}. Check the disk and its free space.") from error


def create_journal(path: Path, scan: Scan) -> None:
    """Start a journal with what `scan` holds. It appears whole or not at all."""
    raw = scan.raw
    assert raw is not None
    header = {
        "name": scan.name,
        "calibrated": scan.calibrated,
        "probe_length_m": scan.probe_length_m,
        "frequencies_hz": scan.frequencies_hz.tolist(),
        "field_per_volt": raw.field_per_volt.tolist(),
    }
    first = (
        json.dumps(header),
        json.dumps(scan.record),
        scan.points_m.astype("<f8").tobytes(),
        " ".join(scan.components),
    )
    rows = (
        _row(point, raw.times_s[point], raw.reached_m[point], Reading(raw.probe_v[point], raw.reference_v[point]))
        for point in np.flatnonzero(measured(scan)).tolist()
    )
    with replacing(path) as temporary:
        delete_journal(path)
        try:
            with closing(sqlite3.connect(temporary)) as database, database:
                database.executescript("PRAGMA journal_mode = OFF;" + _SCHEMA)
                database.execute("INSERT INTO scan VALUES (?, ?, ?, ?)", first)
                database.executemany(_INSERT, rows)
        except sqlite3.Error as error:
            raise OSError(str(error)) from error


def delete_journal(path: Path) -> None:
    # SQLite would apply a stale side file to the next database of this name.
    for file in (path, path.with_name(path.name + "-journal")):
        file.unlink(missing_ok=True)


def read_journal(path: Path) -> Scan:
    """The committed points, as a scan that is never complete: only a finished HDF5 file says so."""
    try:
        with closing(_connect(path)) as database:
            require_known_version(path, database.execute("PRAGMA user_version").fetchone()[0], _VERSION)
            header_text, record_text, points, components = database.execute("SELECT * FROM scan").fetchall()[0]
            header = json.loads(header_text)
            points_m = np.frombuffer(points, "<f8").reshape(-1, 3).astype(float)
            raw = blank_readings(len(points_m), np.array(header["field_per_volt"]))
            _fill(raw, database)
    except (sqlite3.Error, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"Cannot read the journal {path}: {error}. Check that you may write to its folder. If it is damaged, "
            "move it away: the scan then goes on from what its HDF5 file holds."
        ) from error
    field, flags = referenced_field(raw)
    return Scan(
        name=header["name"],
        frequencies_hz=np.array(header["frequencies_hz"]),
        points_m=points_m,
        components=np.array(components.split()),
        field=field,
        flags=flags,
        complete=False,
        calibrated=header["calibrated"],
        probe_length_m=header["probe_length_m"],
        raw=raw,
        record=json.loads(record_text),
    )


def blank_readings(points: int, field_per_volt: NDArray[np.float64]) -> RawReadings:
    shape = (points, len(field_per_volt))
    return RawReadings(
        reached_m=np.full((points, 3), np.nan),
        times_s=np.full(points, np.nan),
        probe_v=np.full(shape, np.nan, dtype=complex),
        reference_v=np.full(shape, np.nan, dtype=complex),
        field_per_volt=field_per_volt,
    )


def _fill(raw: RawReadings, database: sqlite3.Connection) -> None:
    query = "SELECT * FROM readings WHERE point > ? ORDER BY point LIMIT ?"
    point, batch = -1, max(1, min(1000, _VALUES_PER_READ // len(raw.field_per_volt)))
    while True:
        rows = database.execute(query, (point, batch)).fetchall()
        for point, time_s, *reached_m, probe_v, reference_v in rows:
            raw.times_s[point], raw.reached_m[point] = time_s, reached_m
            raw.probe_v[point] = np.frombuffer(probe_v, "<c16")
            raw.reference_v[point] = np.frombuffer(reference_v, "<c16")
        if len(rows) < batch:
            return


def _connect(path: Path) -> sqlite3.Connection:
    # mode=rw never creates the file. The empty authority keeps Windows' \\server\share paths valid.
    uri = "file://" + path.absolute().as_uri().removeprefix("file:").replace("///", "/", 1) + "?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=_WAIT_FOR_LOCK_S, isolation_level=None)


def _row(point: int, time_s: float, reached_m: NDArray[np.float64], reading: Reading) -> tuple[Any, ...]:
    channels = (channel.astype("<c16").tobytes() for channel in (reading.probe_v, reading.reference_v))
    return (point, time_s, *reached_m.tolist(), *channels)
