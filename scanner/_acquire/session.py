"""Starting and resuming a scan: everything around the loop."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import drivers
from scanner._acquire.events import Events, Watcher
from scanner._acquire.live import LiveReconstruction
from scanner._acquire.loop import Loop
from scanner._acquire.record import new_scan, resumed_setup, stored_job, with_run
from scanner._bench.check import stage_cautions
from scanner._bench.gantry import Gantry
from scanner._bench.wiring import Wiring, sweep_of, wired
from scanner._errors import InputError, NfscanError, RunError
from scanner._exchange import HDF5_SUFFIXES
from scanner._files import PathLike, check_output, remove_leftovers
from scanner._plan.preview import Preview, preview_of, sampling_advice
from scanner._plan.setup import Setup, read_setup
from scanner._plan.steps import ANGLES_RAD, ByHand, Step
from scanner._result import reconstruct
from scanner._scan import Scan, cautions, measured
from scanner._settings.job import parse_job
from scanner._storage.journal import Journal, create_journal, journal_path
from scanner._storage.result_file import open_result, write_result_file
from scanner._storage.scan_file import write_scan_file
from scanner._storage.store import open_scan, settle, sole_writer

Prompt = Callable[[str], None]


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
        check_output(path, force)
        if setup.job.reconstruct:
            check_output(result_path(path), force)
        if on_event:
            events.watch(on_event)
        session = _Session(path, setup, new_scan(setup), events, prompt, cancel or threading.Event(), is_new=True)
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
        if found.done < found.total:
            setup = resumed_setup(found, bench)
            stop = cancel or threading.Event()
            found = _Session(path, setup, found, events, prompt, stop, trust_position=trust_position).measure()
        elif journal_path(path).exists():
            found = settle(path)
        return _conclude(path, found, events)


def result_path(scan_path: Path) -> Path:
    return scan_path.with_name(f"{scan_path.stem}-result.h5")


@dataclass
class _Session:
    path: Path
    setup: Setup
    scan: Scan
    events: Events
    prompt: Prompt | None
    cancel: threading.Event
    is_new: bool = False  # until its journal exists
    trust_position: bool = False

    def measure(self) -> Scan:
        """Returns the complete scan. However else this ends, the instruments are safe and the files are whole."""
        try:
            self._measure()
        except (drivers.DriverError, RunError) as error:
            cause = " ".join([str(error), *getattr(error, "__notes__", [])])
            if self.is_new:
                raise RunError(f"{cause}\nThe scan did not start, and nothing was written.") from error
            saved = self._save_what_there_is()
            if not saved.complete:
                raise RunError(
                    f'{cause}\n{saved.done} of {saved.total} points are saved. To go on: nfscan resume "{self.path}"'
                ) from error
            raise RunError(f"{cause}\nThe scan itself is complete and saved in {self.path}.") from error
        except BaseException:
            if not self.is_new:
                self._save_what_there_is()
            raise
        return settle(self.path)

    def _save_what_there_is(self) -> Scan:
        try:
            saved = settle(self.path)
        except RunError:  # the disk is full, and the journal still holds every point
            saved = open_scan(self.path)
        self.events.emit("end", complete=saved.complete, done=saved.done, total=saved.total)
        return saved

    def _measure(self) -> None:
        setup, itinerary = self.setup, self.setup.itinerary
        todo = np.flatnonzero(~measured(self.scan)).tolist()
        first_m, orientation = itinerary.plan.points_m[todo[0]], itinerary.plan.components[todo[0]][1:]
        with ExitStack() as stack:
            wiring = stack.enter_context(wired(setup.bench, setup.calibration, first_m[2], orientation))
            receiver = stack.enter_context(wiring.receiver())
            gantry = stack.enter_context(wiring.gantry(self.cancel))
            # Whatever can be refused is refused before the first move.
            angles_rad = tuple(ANGLES_RAD[name[1]] for name in setup.job.measure.components if name[1] in ANGLES_RAD)
            gantry.require_travel(preview_of(setup).path_m, angles_rad)
            receiver.configure(sweep_of(setup.bench, setup.job.measure))
            instruments = {"receiver": receiver.describe(), "stage": gantry.stage.describe()}
            self._announce([warning for described in instruments.values() for warning in described.warnings])
            approach = self._find_the_way(gantry, todo[0])
            journal = stack.enter_context(closing(self._open_journal(instruments)))
            if setup.job.reconstruct:
                stack.enter_context(LiveReconstruction(self.path, setup.job.reconstruct, self.events))
            self.events.emit("start", done=self.scan.done, total=self.scan.total)
            loop = Loop(gantry, receiver, self._operator(wiring), wiring.sleep, self.cancel, self.events)
            loop.run(itinerary, approach, todo, setup.job.measure, journal)
        self._remind_of_the_mount()

    def _announce(self, warnings: list[str]) -> None:
        setup = self.setup
        warnings += stage_cautions(setup.bench, setup.itinerary.workspace)
        if setup.bench.receiver.mode == "reference" and "source_power_dbm" in setup.job.measure.model_fields_set:
            warnings.append("source_power is not used: this bench measures against a reference, with the source off.")
        for warning in filter(None, [*warnings, sampling_advice(setup)]):
            self.events.notice(warning)

    def _remind_of_the_mount(self) -> None:
        probe, plan = self.setup.bench.probe, self.setup.itinerary.plan
        turned = probe.orientation not in (None, plan.components[-1][1:])
        lifted = probe.height_m is not None and not np.isclose(probe.height_m, plan.points_m[-1, 2])
        if (turned or lifted) and not self.setup.bench.simulation:
            back = ByHand(probe.orientation if turned else None, probe.height_m if lifted else None)
            self.events.notice(f"The next scan will expect the probe as the bench file has it. {back.request}")

    def _find_the_way(self, gantry: Gantry, first: int) -> list[Step]:
        bench = self.setup.bench
        if bench.stage.home:
            self.events.emit("homing")
            gantry.stage.home()
        elif not (self.is_new or self.trust_position or bench.simulation) and gantry.at_machine_zero():
            raise RunError(
                "The controller counts zero on every axis, as it does after a restart, and this bench does not home. "
                "With the controller off, put the probe back at machine zero; then add --trust-position."
            )
        return self.setup.itinerary.approach(gantry.position_m(), first)

    def _open_journal(self, instruments: dict[str, drivers.Description]) -> Journal:
        scan = replace(self.scan, record=with_run(self.scan, self.setup, instruments))
        path = journal_path(self.path)
        remove_leftovers(path)
        if self.is_new:
            # An older scan gives way only now, when the new one is certain to start.
            try:
                self.path.unlink(missing_ok=True)
                if self.setup.job.reconstruct:
                    result_path(self.path).unlink(missing_ok=True)
            except OSError as error:
                raise RunError(f"Cannot replace {error.filename}: {error.strerror}. Close it elsewhere.") from error
        if self.is_new or not path.exists():
            create_journal(path, scan)
            self.is_new = False
            write_scan_file(self.path, scan)
        journal = Journal(path)
        journal.update_record(scan.record)
        return journal

    def _operator(self, wiring: Wiring) -> Callable[[ByHand], None]:
        def ask(step: ByHand) -> None:
            if self.prompt is None:
                raise RunError(f"{step.request} Nobody can be asked: pass prompt= to run or resume.")
            self.prompt(step.request)

        return wiring.operator or ask


def _conclude(path: Path, scan: Scan, events: Events) -> Scan:
    """Make the job's reconstruction from the stored scan, exactly as `nfscan reconstruct` would."""
    for caution in cautions(scan):
        events.notice(caution)
    events.emit("end", complete=scan.complete, done=scan.done, total=scan.total)
    settings, target = parse_job(stored_job(scan)).reconstruct, result_path(path)
    if settings is None:
        return scan
    if target.exists():
        with suppress(InputError):
            earlier = open_result(target).scan
            if earlier.complete and earlier.record.get("id") == scan.record["id"]:
                return scan
        events.notice(f"{target} is in the way of the job's result. Run nfscan reconstruct with another name.")
        return scan
    try:
        result = reconstruct(scan, settings.method, settings.options(), frequencies_hz=settings.frequencies_hz)
        remove_leftovers(target)
        write_result_file(target, result)
    except NfscanError as error:
        raise RunError(f"The scan is complete and saved in {path}, but its reconstruction failed. {error}") from error
    events.emit("reconstruction", final=True, done=scan.done, total=scan.total, path=str(target), **result.summary())
    return scan
