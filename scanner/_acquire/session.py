"""Starting and resuming a scan, and making its result."""

import threading
from contextlib import suppress
from pathlib import Path

from scanner._acquire.events import Events, Watcher
from scanner._acquire.live import discard_live_result
from scanner._acquire.record import new_scan, reconstruct_as_the_job_says, resumed_setup, stored_job
from scanner._acquire.run import Prompt, Run
from scanner._errors import InputError, NfscanError, RunError
from scanner._exchange import HDF5_SUFFIXES
from scanner._files import PathLike, check_output, remove_leftovers
from scanner._plan.preview import Preview, preview_of
from scanner._plan.setup import read_setup
from scanner._scan import Scan, cautions
from scanner._settings.job import parse_job
from scanner._storage.journal import journal_path
from scanner._storage.result_file import open_result, write_result_file
from scanner._storage.store import Companions, open_scan, settle, sole_writer


def preview(job: PathLike, *, bench: PathLike | None = None) -> Preview:
    """Check a job against its bench and lay out its path, without touching an instrument."""
    return preview_of(read_setup(job, bench))


def run(
    job: PathLike,
    out: PathLike,
    *,
    bench: PathLike | None = None,
    force: bool = False,
    on_event: Watcher | None = None,
    prompt: Prompt | None = None,
    cancel: threading.Event | None = None,
) -> Scan:
    """Measure a job into `out` and return the complete scan. A job that names a reconstruction also leaves a result.

    `on_event` gets the events on a thread of its own. `prompt(request)` returns once the operator has done as asked.
    Setting `cancel` stops the stage. If the scan cannot be finished, RunError is raised and `resume` can go on.
    """
    path = Path(out)
    if path.suffix.lower() not in HDF5_SUFFIXES:
        raise InputError(f"A scan is an HDF5 file, and {path} is not named like one. End its name in .h5.")
    setup = read_setup(job, bench)
    check_output(path, force=True)
    with sole_writer(path), Events() as events:
        if journal_path(path).exists() and not force:
            raise InputError(
                f"{path} holds an unfinished scan. Go on with nfscan resume, or add --force to discard it."
            )
        for existing in Companions(path).existing(setup.job):
            check_output(existing, force)
        if on_event:
            events.watch(on_event)
        session = Run(path, setup, new_scan(setup), events, prompt, cancel or threading.Event(), is_new=True)
        return _conclude(path, session.measure(), events)


def resume(
    scan: PathLike,
    *,
    bench: PathLike | None = None,
    trust_position: bool = False,
    on_event: Watcher | None = None,
    prompt: Prompt | None = None,
    cancel: threading.Event | None = None,
) -> Scan:
    """Finish an interrupted scan, as `run` would have. A complete scan is left as it is.

    `trust_position` says that a stage without homing really stands where its controller believes.
    """
    path = Path(scan)
    path = path.with_suffix("") if path.suffix == ".journal" else path
    if not path.is_file() and not journal_path(path).exists():
        raise InputError(f"There is no scan {path}. Check the name, or start the scan with nfscan run.")
    with sole_writer(path), Events() as events:
        if on_event:
            events.watch(on_event)
        found = open_scan(path)
        if found.raw is None:
            raise InputError(f"{path} comes from a table, not from nfscan run, so there is nothing to resume.")
        if not found.complete and (found.done < found.total or found.pairs):
            setup = resumed_setup(found, bench)
            stop = cancel or threading.Event()
            found = Run(path, setup, found, events, prompt, stop, trust_position=trust_position).measure()
        elif journal_path(path).exists() or not found.complete:
            found = settle(path, finished=True)
        return _conclude(path, found, events)


def _conclude(path: Path, scan: Scan, events: Events) -> Scan:
    """Make the job's reconstruction from the stored scan, exactly as `nfscan reconstruct` would."""
    for caution in cautions(scan):
        if caution not in scan.record.get("cautions", []):  # those were told as they arose
            events.notice(caution)
    events.emit("end", complete=scan.complete, done=scan.done, total=scan.total)
    if parse_job(stored_job(scan)).reconstruct is None:
        return scan
    target = Companions(path).result
    discard_live_result(path)
    if target.exists():
        with suppress(InputError):
            earlier = open_result(target).scan
            if earlier.complete and earlier.record.get("id") == scan.record["id"]:
                return scan
        events.notice(f"{target} is in the way of the job's result. Run nfscan reconstruct with another name.")
        return scan
    try:
        result = reconstruct_as_the_job_says(scan)
        remove_leftovers(target)
        write_result_file(target, result)
    except NfscanError as error:
        raise RunError(f"The scan is complete and saved in {path}, but its reconstruction failed. {error}") from error
    events.emit("reconstruction", final=True, done=scan.done, total=scan.total, path=str(target), **result.summary())
    return scan
