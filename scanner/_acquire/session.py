"""Starting and resuming a scan, and making its result."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from scanner._acquire.controls import Controls, Prompt
from scanner._acquire.events import Events, Watcher
from scanner._acquire.live import discard_live_result
from scanner._acquire.record import new_scan, reconstruct_as_the_job_says, resumed_setup, stored_job
from scanner._acquire.run import Run
from scanner._bench.wiring import Wiring
from scanner._errors import InputError, NfscanError, RunError
from scanner._exchange import HDF5_SUFFIXES
from scanner._files import PathLike, check_output, remove_leftovers
from scanner._plan.preview import Preview, preview_of
from scanner._plan.setup import Setup, read_setup
from scanner._scan import Scan, cautions
from scanner._settings.job import parse_job
from scanner._storage.journal import journal_path
from scanner._storage.result_file import open_result, write_result_file
from scanner._storage.store import Companions, open_scan, settle, sole_writer

_PATIENCE_S = {False: 20.0, True: 900.0}  # by whether the scan is unattended; an analyzer takes minutes to boot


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
    pause: threading.Event | None = None,
) -> Scan:
    """Measure a job into `out` and return the complete scan. A job that names a reconstruction also leaves a result.

    `on_event` gets the events on a thread of its own. `prompt(request)` returns once the operator has done as asked.
    Setting `cancel` stops the stage; while `pause` is set, the scan waits between points. If the scan cannot be
    finished, RunError is raised and `resume` can go on.
    """
    return Session(Path(out), on_event, prompt, cancel, pause).start(read_setup(job, bench), force)


def resume(
    scan: PathLike,
    *,
    bench: PathLike | None = None,
    trust_position: bool = False,
    on_event: Watcher | None = None,
    prompt: Prompt | None = None,
    cancel: threading.Event | None = None,
    pause: threading.Event | None = None,
) -> Scan:
    """Finish an interrupted scan, as `run` would have. A complete scan is left as it is.

    `trust_position` says that a stage without homing really stands where its controller believes.
    """
    return Session(scan_to_resume(scan), on_event, prompt, cancel, pause).resume(bench, trust_position)


def scan_to_resume(scan: PathLike) -> Path:
    path = Path(scan)
    path = path.with_suffix("") if path.suffix == ".journal" else path
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path} is a settings file. Name the scan to finish: the .h5 file given to nfscan run --out.")
    if not has_begun(path):
        raise InputError(f"There is no scan {path}. Check the name, or start the scan with nfscan run.")
    return path


def has_begun(scan_path: Path) -> bool:
    return scan_path.is_file() or journal_path(scan_path).exists()


@dataclass(frozen=True)
class Session:
    path: Path
    on_event: Watcher | None = None
    prompt: Prompt | None = None
    cancel: threading.Event | None = None
    pause: threading.Event | None = None
    unattended: bool = False
    wiring: Wiring | None = None  # of a bench that the caller holds already

    def start(self, setup: Setup, force: bool) -> Scan:
        if self.path.suffix.lower() not in HDF5_SUFFIXES:
            raise InputError(f"A scan is an HDF5 file, and {self.path} is not named like one. End its name in .h5.")
        check_output(self.path, force=True)
        with self._holding_the_scan() as events:
            if journal_path(self.path).exists() and not force:
                raise InputError(
                    f"{self.path} holds an unfinished scan. Go on with nfscan resume, or add --force to discard it."
                )
            for existing in Companions(self.path).existing(setup.job):
                check_output(existing, force)
            scan = new_scan(setup, self.unattended)
            return self._conclude(
                Run(self.path, setup, scan, self._controls(setup, events), is_new=True).measure(self.wiring), events
            )

    def resume(self, bench: PathLike | None = None, trust_position: bool = False) -> Scan:
        with self._holding_the_scan() as events:
            scan = open_scan(self.path)
            if scan.raw is None:
                raise InputError(f"{self.path} comes from a table, not from nfscan run, so there is nothing to resume.")
            if not scan.complete:
                setup = resumed_setup(scan, bench, events.notice)
                controls = self._controls(setup, events)
                scan = Run(self.path, setup, scan, controls, is_new=False, trust_position=trust_position).measure(
                    self.wiring
                )
            elif journal_path(self.path).exists():
                scan = settle(self.path, finished=True)
            return self._conclude(scan, events)

    @contextmanager
    def _holding_the_scan(self) -> Iterator[Events]:
        with sole_writer(self.path), Events() as events:
            if self.on_event:
                events.watch(self.on_event)
            yield events

    def _controls(self, setup: Setup, events: Events) -> Controls:
        patience_s = setup.bench.recovery.patience_s
        patience_s = _PATIENCE_S[self.unattended] if patience_s is None else patience_s
        return Controls(
            events, self.prompt, self.cancel or threading.Event(), self.pause or threading.Event(), patience_s
        )

    def _conclude(self, scan: Scan, events: Events) -> Scan:
        """Make the job's reconstruction from the stored scan, exactly as `nfscan reconstruct` would."""
        for caution in cautions(scan):
            if caution not in scan.record.get("cautions", []):  # those were told as they arose
                events.notice(caution)
        events.emit("end", complete=scan.complete, done=scan.done, total=scan.total)
        if parse_job(stored_job(scan)).reconstruct is None:
            return scan
        target = Companions(self.path).result
        discard_live_result(self.path)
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
            raise RunError(
                f"The scan is complete and saved in {self.path}, but its reconstruction failed. {error}"
            ) from error
        events.emit(
            "reconstruction", final=True, done=scan.done, total=scan.total, path=str(target), **result.summary()
        )
        return scan
