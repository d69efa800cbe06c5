"""Where a report gets its sources: from the result beside the scan, or from a quick reconstruction."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import recon
from scanner._errors import InputError, NfscanError
from scanner._reconstruction import Recipe, Workers, result_of
from scanner._result import Result
from scanner._scan import Scan, at_columns, frequency_index
from scanner._storage.hdf5 import is_result
from scanner._storage.result_file import open_result
from scanner._storage.store import Companions, open_scan
from scanner._units import hertz

_QUICK_WITH_PHASE, _QUICK_WITHOUT_PHASE, _QUICK_PAIRS = 3000, 1000, 6000  # readings
_PATIENCE_S = 20.0  # after which no further frequency is begun


@dataclass(frozen=True)
class Subject:
    """What a report is about."""

    scan: Scan
    result: Result | None = None
    notes: tuple[str, ...] = ()  # where the sources come from, or why there are none


def open_subject(path: Path) -> Subject:
    if is_result(path):
        result = open_result(path)
        scan_path = path.with_name(f"{path.stem.removesuffix('-result')}.h5")
        with suppress(InputError):  # the scan adds the other frequencies and the drift, but is not needed
            if Companions(scan_path).result == path and _belongs(result, scan := open_scan(scan_path)):
                return Subject(
                    scan, result, (f"The sources are from {path.name}, the readings from {scan_path.name}.",)
                )
        return Subject(result.scan, result, (f"The sources are from {path.name}.",))
    scan, beside = open_scan(path), Companions(path.with_suffix("") if path.suffix == ".journal" else path).result
    if not beside.exists():
        return Subject(scan)
    try:
        result = open_result(beside)
    except InputError as error:
        return Subject(scan, notes=(f"The stored result is not used: {error}",))
    if _belongs(result, scan):
        return Subject(scan, result, (f"The sources are from {beside.name}.",))
    return Subject(scan, notes=(f"{beside.name} is not used, because it was made from other readings.",))


def _belongs(result: Result, scan: Scan) -> bool:
    """By the readings: tables have no identity, and a resumed scan has outgrown its result."""
    try:
        part = at_columns(scan, [frequency_index(scan.frequencies_hz, hz) for hz in result.scan.frequencies_hz])
    except InputError:
        return False
    return (
        np.array_equal(part.points_m, result.scan.points_m)
        and np.array_equal(part.components, result.scan.components)
        and np.array_equal(part.flags, result.scan.flags)
        and np.allclose(part.field, result.scan.field, rtol=1e-6, atol=0, equal_nan=True)
    )


def reconstructed(subject: Subject, frequencies_hz: Sequence[float]) -> Subject:
    """With sources at those frequencies, the first ones first, as far as that is quick and possible."""
    scan, notes, found = subject.scan, list(subject.notes), dict[int, recon.Reconstruction]()
    if scan.done > (_QUICK_PAIRS if scan.pairs else _QUICK_WITH_PHASE if scan.has_phase else _QUICK_WITHOUT_PHASE):
        note = f"{scan.done} readings are too many to reconstruct for a report. Run nfscan reconstruct first."
        return Subject(scan, notes=(*notes, note))
    options, began_s = recon.Options(), time.process_time()
    for frequency_hz in frequencies_hz:
        if time.process_time() - began_s > _PATIENCE_S:
            notes.append(f"{hertz(frequency_hz)} was not reconstructed, to save time.")
            continue
        try:
            one = result_of(Recipe("auto", options, [frequency_hz]).for_scan(scan), Workers())
        except NfscanError as error:
            notes.append(str(error))
            continue
        options, found[frequency_index(scan.frequencies_hz, frequency_hz)] = one.options, one.reconstructions[0]
    if not found:
        return Subject(scan, notes=tuple(notes[: len(subject.notes) + 1]))  # the first reason stands for all
    columns = sorted(found)
    result = Result(
        scan=at_columns(scan, columns), options=options, reconstructions=tuple(map(found.__getitem__, columns))
    )
    note = (
        "The sources were reconstructed for this report, by the method auto with default settings and no ground plane. "
        "For other settings run nfscan reconstruct, and report on its result."
    )
    return Subject(scan, result, (note, *notes))
