"""One run of a scan on its bench: connect, check, home, measure, and leave everything safe and whole."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import drivers
from scanner._acquire.events import Events
from scanner._acquire.live import LiveReconstruction
from scanner._acquire.loop import Loop
from scanner._acquire.readers import CaptureReader, Reader, SweepReader
from scanner._acquire.record import with_run
from scanner._bench.check import homing_cautions
from scanner._bench.gantry import Gantry
from scanner._bench.wiring import Wiring, sweep_of, window_of, wired
from scanner._errors import RunError
from scanner._files import remove_leftovers
from scanner._plan.grid import joined
from scanner._plan.itinerary import Itinerary
from scanner._plan.preview import legs_and_paths, sampling_advice
from scanner._plan.setup import Setup
from scanner._plan.steps import ANGLES_RAD, Adjust, ByHand, Clear, Step, Switch
from scanner._scan import Scan, measured
from scanner._storage.journal import Journal, create_journal, journal_path
from scanner._storage.scan_file import write_scan_file
from scanner._storage.store import Companions, open_scan, settle

Prompt = Callable[[str], None]


@dataclass
class Run:
    path: Path
    setup: Setup
    scan: Scan
    events: Events
    prompt: Prompt | None
    cancel: threading.Event
    is_new: bool = False  # until its journal exists
    trust_position: bool = False

    def __post_init__(self) -> None:
        self._itinerary = self.setup.itinerary
        self._todo: list[int] = np.flatnonzero(~measured(self.scan)).tolist()
        self._record = dict(self.scan.record)
        self._journal: Journal | None = None
        self._finished = False

    def measure(self) -> Scan:
        """Returns the complete scan. If it raises, the instruments are safe and the files are whole."""
        try:
            with ExitStack() as stack:
                if not self.is_new:
                    self._open_journal(stack)
                if self._todo or self._plan_further():
                    self._measure(stack)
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
        return settle(self.path, finished=True)

    def _save_what_there_is(self) -> Scan:
        try:
            saved = settle(self.path, self._finished)
        except RunError:  # the disk is full, and the journal still holds every point
            saved = open_scan(self.path)
        self.events.emit("end", complete=saved.complete, done=saved.done, total=saved.total)
        return saved

    def _measure(self, stack: ExitStack) -> None:
        bench, job, plan = self.setup.bench, self.setup.job, self._itinerary.plan
        mount = plan.points_m[self._todo[0], 2], plan.components[self._todo[0]][1:]
        wiring = stack.enter_context(wired(bench, self.setup.calibration, *mount, job.frequencies_hz))
        reader, receiver = self._open_reader(stack, wiring)
        gantries = {name: stack.enter_context(wiring.gantry(name, self.cancel)) for name in bench.sides}
        instruments = {"receiver": receiver} | {
            bench.sides[name].key: gantry.stage.describe() for name, gantry in gantries.items()
        }
        self._require_travel(gantries)
        self._announce([warning for described in instruments.values() for warning in described.warnings])
        loop = Loop(
            gantries, reader, job.measure.settle_s, self._operator(wiring), wiring.sleep, self.cancel, self.events
        )
        self._find_positions(loop)
        steps = self._itinerary.approach(
            {name: gantry.position_m() for name, gantry in gantries.items()}, self._todo[0]
        )
        self._record = with_run(self._record, self.scan.done, self.setup, instruments)
        journal = self._journal or self._open_journal(stack)
        journal.update_record(self._record)
        if job.reconstruct:
            stack.enter_context(LiveReconstruction(self.path, self.events))
        self.events.emit("start", done=self.scan.done, total=len(plan.points_m))
        if job.measure.background:
            steps = self._take_background(loop, steps, journal)
        while True:
            last = self._todo[-1]
            loop.run(self._itinerary, steps, self._todo, journal)
            if not self._plan_further():
                break
            steps = self._itinerary.between(last, self._todo[0])
        loop.follow(self._itinerary.retreat(last))
        self._remind_of_the_mount()

    def _take_background(self, loop: Loop, approach: list[Step], journal: Journal) -> list[Step]:
        """Once for each scan, at its first point. Returns the steps that are left of the approach."""
        if "background_v" not in self._record:
            entry = loop.read_after([*approach, Switch(on=False)], self._todo[0], new_reference=False)
            self._record["background_v"] = np.abs(entry.probe_v).tolist()
            journal.update_record(self._record)
            approach = []
        # A run that ended just after the background may have left the device off.
        return approach if self.scan.done else [*approach, Switch(on=True)]

    def _plan_further(self) -> bool:
        """Once every planned point is measured: add and check what the readings call for, or finish."""
        references = self.setup.references
        further = references and self.setup.job.coherence and references.further_plan(open_scan(self.path))
        if not further:
            self._finished = True
            return False
        assert self._journal
        planned = len(self._itinerary.plan.points_m)
        self._itinerary = Itinerary(joined([self._itinerary.plan, further]), self._itinerary.arms)
        self._itinerary.unusual_legs(planned - 1)
        self._journal.extend(further)
        self._todo = list(range(planned, len(self._itinerary.plan.points_m)))
        return True

    def _open_reader(self, stack: ExitStack, wiring: Wiring) -> tuple[Reader, drivers.Description]:
        bench, job = self.setup.bench, self.setup.job
        if job.coherence is None:
            receiver = stack.enter_context(wiring.receiver(job.measure))
            return SweepReader(receiver, sweep_of(bench, job.measure), job.measure.averages), receiver.describe()
        assert bench.reference
        digitizer = stack.enter_context(wiring.digitizer())
        iq_folder = Companions(self.path).iq if job.coherence.keep_iq else None
        window, delay_s = window_of(bench, job.measure, job.coherence), bench.reference.delay_s
        reader = CaptureReader(
            digitizer, window, job.coherence, job.measure.averages, delay_s, iq_folder, self._caution
        )
        return reader, digitizer.describe()

    def _caution(self, message: str) -> None:
        """A doubt about the readings, which stays with the scan. One of each kind is enough."""
        assert self._journal
        earlier = self._record.get("cautions", [])
        if all(caution[-30:] != message[-30:] for caution in earlier):
            self._record["cautions"] = [*earlier, message]
            self._journal.update_record(self._record)
            self.events.notice(message)

    def _require_travel(self, gantries: Mapping[str, Gantry]) -> None:
        components = (*self.setup.job.measure.components, *(at.component for at in self.setup.job.reference))
        angles_rad = tuple(ANGLES_RAD[name[1]] for name in components if name[1] in ANGLES_RAD)
        for name, path_m in legs_and_paths(self._itinerary)[1].items():
            if self.setup.references and self.setup.job.strategy == "adaptive":
                grid_m = self.setup.references.grid.points_m
                path_m = np.vstack([path_m, grid_m[self._itinerary.arms[name].workspace.allows(grid_m)]])
            gantries[name].require_travel(path_m, angles_rad)

    def _announce(self, warnings: list[str]) -> None:
        bench, job = self.setup.bench, self.setup.job
        warnings += homing_cautions(bench.stage, self._itinerary.arms["probe"].workspace)
        if bench.receiver.mode != "s21" and "source_power_dbm" in job.measure.model_fields_set:
            warnings.append("source_power is not used: on this bench the device radiates by itself.")
        for warning in filter(None, [*warnings, sampling_advice(job)]):
            self.events.notice(warning)

    def _remind_of_the_mount(self) -> None:
        probe, plan = self.setup.bench.probe, self._itinerary.plan
        turned = probe.orientation not in (None, plan.components[-1][1:])
        lifted = probe.height_m is not None and not np.isclose(probe.height_m, plan.points_m[-1, 2])
        if (turned or lifted) and not self.setup.bench.simulation:
            back = Adjust("probe", probe.orientation if turned else None, probe.height_m if lifted else None)
            self.events.notice(f"The next scan will expect the probe as the bench file has it. {back.request}")

    def _find_positions(self, loop: Loop) -> None:
        bench = self.setup.bench
        stages = {name: side.stage for name, side in bench.sides.items()}
        if bench.reference and "reference" not in stages:
            loop.follow([Clear("Please take the reference probe out of the stage's way.")])
        elif bench.reference and any(stage.home and not stage.safe_to_home for stage in stages.values()):
            loop.follow([Clear("Please make sure that both stages can home without their probes meeting.")])
        for name, stage in stages.items():
            if stage.home:
                self.events.emit("homing")
                loop.gantries[name].stage.home()
            elif not (self.is_new or self.trust_position or bench.simulation) and loop.gantries[name].at_machine_zero():
                raise RunError(
                    f"The controller on {stage.port} counts zero on every axis, as it does after a restart, "
                    "and it does "
                    "not home. With it switched off, put its probe back at machine zero; then add --trust-position."
                )

    def _open_journal(self, stack: ExitStack) -> Journal:
        path = journal_path(self.path)
        remove_leftovers(path)
        if self.is_new:
            # An older scan gives way only now, when the new one is certain to start.
            Companions(self.path).discard(self.setup.job)
        if self.is_new or not path.exists():
            scan = replace(self.scan, record=self._record)
            create_journal(path, scan)
            self.is_new = False
            write_scan_file(self.path, scan)
        self._journal = stack.enter_context(closing(Journal(path)))
        return self._journal

    def _operator(self, wiring: Wiring) -> Callable[[ByHand], None]:
        def ask(step: ByHand) -> None:
            if self.prompt is None:
                raise RunError(f"{step.request} Nobody can be asked: pass prompt= to run or resume.")
            self.prompt(step.request)

        return wiring.operator or ask
