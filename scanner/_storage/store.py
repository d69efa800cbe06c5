"""A scan on disk as users see it: one name, behind which stand an HDF5 file and, until it is complete, a journal."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from scanner._errors import InputError, RunError
from scanner._files import PathLike, remove_leftovers
from scanner._scan import Scan
from scanner._settings.job import Job
from scanner._storage.hdf5 import is_hdf5
from scanner._storage.journal import delete_journal, journal_path, read_journal
from scanner._storage.scan_file import read_scan_file, write_scan_file


def open_scan(path: PathLike) -> Scan:
    """Read an nfscan HDF5 file together with its journal, or what imports without options. A scan may be running."""
    path = Path(path)
    if path.suffix == ".journal":
        path = path.with_suffix("")
    journal = journal_path(path)
    if journal.exists():
        try:
            return _newer(path, read_journal(journal))
        except InputError:
            if journal.exists():  # else the scan was finished this very moment
                raise
    if is_hdf5(path):
        return read_scan_file(path)
    from scanner._formats.load import import_scan

    return import_scan(path)


def _newer(path: Path, journaled: Scan) -> Scan:
    try:
        saved = read_scan_file(path)
    except InputError:
        return journaled  # the journal holds everything
    if saved.record.get("id") != journaled.record["id"]:
        raise InputError(f"{path} and {journal_path(path)} belong to different scans. Rename or move one of them.")
    return saved if saved.complete else journaled


@dataclass(frozen=True)
class Companions:
    """The other files that a job writes beside its scan."""

    scan: Path

    @property
    def result(self) -> Path:
        return self.scan.with_name(f"{self.scan.stem}-result.h5")

    @property
    def live(self) -> Path:
        return self.scan.with_name(f"{self.scan.stem}-live.h5")

    @property
    def iq(self) -> Path:
        return self.scan.with_name(f"{self.scan.stem}-iq")

    def existing(self, job: Job) -> list[Path]:
        """The files that a new run of this job would replace, the scan first."""
        files = [self.scan, *([self.result, self.live] if job.reconstruct else [])]
        if job.coherence and job.coherence.keep_iq:
            files += self.iq.glob("[0-9]" * 7 + "-*.npz")
        return [path for path in files if path.exists()]

    def discard(self, job: Job) -> None:
        for path in self.existing(job):
            try:
                path.unlink()
            except OSError as error:
                raise RunError(f"Cannot replace {path}: {error.strerror}. Close it elsewhere.") from error


def settle(path: Path, finished: bool) -> Scan:
    """Write the HDF5 file from the journal, and delete the journal once the scan is whole in that file."""
    scan = open_scan(path)
    scan = replace(scan, complete=finished and scan.done == scan.total)
    write_scan_file(path, scan)
    if scan.complete:
        with suppress(OSError):  # Windows refuses while someone reads it; the complete file wins over it anyway
            delete_journal(journal_path(path))
    return scan


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The system drops the lock when its holder dies, so a killed scan never blocks its resumption."""
    lock_path = path.with_name(f".{path.name}.lock")
    lock = FileLock(lock_path, timeout=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another nfscan is writing {path}. Let it finish, or stop it first.") from None
    except OSError as error:
        raise InputError(f"Cannot write beside {path}: {error.strerror}. Choose another folder.") from None
    try:
        remove_leftovers(path)
        yield
    finally:
        lock.release()
        with suppress(OSError):
            lock_path.unlink()
