"""One run of a scan on its bench: connect, check, home, measure, and leave everything safe and whole."""

import shutil
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

import drivers
from scanner._acquire.controls import Controls
from scanner._acquire.listening import Listening
from scanner._acquire.live import LiveReconstruction
from scanner._acquire.logbook import Logbook
from scanner._acquire.loop import Loop
from scanner._acquire.motion import Motion
from scanner._acquire.record import run_entry
from scanner._acquire.ties import TieRule, unconfirmed_points
from scanner._bench.check import homing_cautions
from scanner._bench.wiring import Wiring, wired
from scanner._errors import RunError
from scanner._files import remove_leftovers
from scanner._plan.grid import joined
from scanner._plan.itinerary import Itinerary
from scanner._plan.preview import legs_and_paths, preview_of, sampling_advice
from scanner._plan.setup import Setup
from scanner._plan.steps import Adjust, ByHand, Switch
from scanner._scan import IN_DOUBT, MISSING, Scan
from scanner._settings.job import Tie
from scanner._storage.journal import Journal, create_journal, journal_path
from scanner._storage.scan_file import write_scan_file
from scanner._storage.store import Companions, open_scan, settle

_FEWEST_BETWEEN_TIES = 20
# The journal, and the HDF5 file twice while it is being replaced.
_BYTES_PER_VALUE, _BYTES_PER_POINT, _SPARE_BYTES = 200, 600, 5 << 20


def bytes_needed(setup: Setup) -> int:
    job, points = setup.job, len(setup.itinerary.plan.points_m)
    if job.strategy == "adaptive" and setup.references and job.coherence:
        points += len(setup.references.grid.points_m) * min(job.coherence.most_references, 4)
    iq_bytes = 16 * job.coherence.samples * job.measure.averages if job.coherence and job.coherence.keep_iq else 0
    return points * (len(job.frequencies_hz) * _BYTES_PER_VALUE + _BYTES_PER_POINT + iq_bytes)


def require_disk_space(folder: Path, needed_bytes: float) -> None:
    if (free := shutil.disk_usage(folder).free) < needed_bytes + _SPARE_BYTES:
        raise RunError(
            f"{folder.absolute()} has {free / 1e6:.0f} MB free, and about {(needed_bytes + _SPARE_BYTES) / 1e6:.0f} MB "
            "are needed. Make room, or write to another disk."
        )


class Run:
    def __init__(
        self, path: Path, setup: Setup, scan: Scan, controls: Controls, *, is_new: bool, trust_position: bool = False
    ) -> None:
        self._path, self._setup, self._scan, self._controls = path, setup, scan, controls
        self._is_new = is_new  # until its journal exists
        self._doubt_zero = not (is_new or trust_position or setup.bench.simulation)
        self._itinerary = setup.itinerary
        self._todo: list[int] = np.flatnonzero((scan.flags & (MISSING | IN_DOUBT)).all(axis=1)).tolist()
        self._logbook = Logbook(scan.record, controls.events)
        self._finished = False

    def measure(self, wiring: Wiring | None = None) -> Scan:
        """Returns the complete scan. If it raises, the instruments are safe and the files are whole."""
        try:
            require_disk_space(
                self._path.parent, bytes_needed(self._setup) * (1 - self._scan.done / self._scan.total / 2)
            )
            with ExitStack() as stack:
                if not self._is_new:
                    self._open_journal(stack)
                unconfirmed = unconfirmed_points(self._scan, self._itinerary.plan)
                if self._todo or unconfirmed or self._plan_further():
                    self._measure(stack, self._wire(stack, wiring), first=(unconfirmed or self._todo)[0])
        except (drivers.DriverError, RunError) as error:
            cause = " ".join([str(error), *getattr(error, "__notes__", [])])
            if self._is_new:
                raise RunError(f"{cause}\nThe scan did not start, and nothing was written.") from error
            saved = self._save_what_there_is()
            if saved.complete:
                raise RunError(f"{cause}\nThe scan itself is complete and saved in {self._path}.") from error
            to_go_on = f'To go on: nfscan resume "{self._path}"'
            raise RunError(f"{cause}\n{saved.done} of {saved.total} points are saved. {to_go_on}") from error
        except BaseException:
            if not self._is_new:
                self._save_what_there_is()
            raise
        return settle(self._path, finished=True)

    def _save_what_there_is(self) -> Scan:
        try:
            saved = settle(self._path, self._finished)
        except RunError:  # the disk is full, and the journal still holds every point
            saved = open_scan(self._path)
        self._controls.events.emit("end", complete=saved.complete, done=saved.done, total=saved.total)
        return saved

    def _wire(self, stack: ExitStack, held: Wiring | None) -> Wiring:
        setup, prompt = self._setup, self._controls.prompt
        if held is None:
            return stack.enter_context(wired(setup.bench, setup.calibration, setup.job.frequencies_hz))
        if not (prompt and (operate := held.operator)):
            return held

        def ask_and_operate(step: ByHand) -> None:
            prompt(step.request)
            operate(step)

        # At the console, a simulated bench asks as a real one would.
        return replace(held, operator=ask_and_operate)

    def _measure(self, stack: ExitStack, wiring: Wiring, first: int) -> None:
        setup, controls, logbook, plan = self._setup, self._controls, self._logbook, self._itinerary.plan
        job = setup.job
        if wiring.mount:
            wiring.mount(float(plan.points_m[first, 2]), plan.components[first][1:])
        iq_folder = Companions(self._path).iq if job.coherence and job.coherence.keep_iq else None
        listening = stack.enter_context(Listening(wiring, job, iq_folder, controls, logbook))
        motion = stack.enter_context(Motion(wiring, self._itinerary, job.measure.settle_s, controls, logbook))
        stages = {setup.bench.sides[arm].key: gantry.stage.describe() for arm, gantry in motion.gantries.items()}
        instruments = {"receiver": listening.description, **stages}
        # Whatever can be refused is refused before the first move.
        self._require_travel(motion)
        warnings = [warning for described in instruments.values() for warning in described.warnings]
        for arm, gantry in motion.gantries.items():
            warnings += homing_cautions(
                gantry, self._itinerary.arms[arm].side.stage, self._itinerary.arms[arm].workspace
            )
        self._announce(warnings)
        motion.start(self._doubt_zero)
        motion.require_way_to(first)
        logbook.write(runs=[*logbook.record["runs"], run_entry(self._scan.done, setup, instruments)])
        journal = logbook.journal or self._open_journal(stack)
        if job.reconstruct:
            stack.enter_context(LiveReconstruction(self._path, controls.events))
        controls.events.emit("start", done=self._scan.done, total=len(plan.points_m))

        loop = Loop(self._scan, motion, listening, self._tie_rule(), journal, controls, logbook)
        if job.measure.background and not self._scan.done:
            self._take_background(motion, loop, first)
        loop.run(self._todo)
        while self._plan_further():
            motion.itinerary = self._itinerary
            loop.run(self._todo)
        motion.retreat()
        self._remind_of_the_mount()

    def _tie_rule(self) -> TieRule | None:
        """Unless the job says, a scan has tie points if it is long enough to drift, or unattended."""
        tie = self._setup.job.tie or Tie()
        # The batches of an adaptive scan are too short to repay the visits.
        if not tie.enabled or (self._setup.adaptive and not self._setup.job.tie):
            return None
        if tie.every_points:
            return TieRule(tie.every_points, tie.tolerance)
        preview = preview_of(self._setup)
        if not (self._setup.job.tie or self._scan.record.get("unattended") or preview.duration_s > tie.every_s):
            return None
        every_points = round(len(preview.points_m) * tie.every_s / preview.duration_s)
        return TieRule(max(every_points, _FEWEST_BETWEEN_TIES), tie.tolerance)

    def _take_background(self, motion: Motion, loop: Loop, first: int) -> None:
        """Once for each scan, at its first point."""
        if "background_v" not in self._logbook.record:
            motion.follow([Switch(on=False)])
            entry = loop.take(first)
            if entry.faults:
                raise RunError("The background overloads the receiver. Raise its range.")
            self._logbook.write(background_v=np.abs(entry.probe_v).tolist())
        motion.follow([Switch(on=True)])

    def _plan_further(self) -> bool:
        """Once every planned point is measured: add and check what the readings call for, or finish."""
        references, adaptive, further = self._setup.references, self._setup.adaptive, None
        if adaptive:
            further, notes = adaptive.further_plan(open_scan(self._path))
            self._logbook.write(**notes)
        elif references and self._setup.job.coherence:
            further = references.further_plan(open_scan(self._path))
        if further is None:
            self._finished = True
            return False
        assert self._logbook.journal
        planned = len(self._itinerary.plan.points_m)
        self._itinerary = Itinerary(joined([self._itinerary.plan, further]), self._itinerary.arms).checked()
        self._logbook.journal.extend(further)
        self._todo = list(range(planned, len(self._itinerary.plan.points_m)))
        return True

    def _require_travel(self, motion: Motion) -> None:
        job, references, frame = self._setup.job, self._setup.references, self._setup.bench.stage.frame
        components = (*job.measure.components, *(placement.component for placement in job.reference))
        turns_rad = [turn_rad for name in components if (turn_rad := frame.turn_rad(name[1:])) is not None]
        for arm, path_m in legs_and_paths(self._itinerary)[1].items():
            if planner := self._setup.adaptive or (references if job.strategy == "adaptive" else None):
                grid_m = planner.grid.points_m
                path_m = np.vstack([path_m, grid_m[self._itinerary.arms[arm].workspace.allows(grid_m)]])
            motion.gantries[arm].require_travel(path_m, turns_rad)

    def _announce(self, warnings: list[str]) -> None:
        bench, job = self._setup.bench, self._setup.job
        if bench.receiver.mode != "s21" and "source_power_dbm" in job.measure.model_fields_set:
            warnings.append("source_power is not used: on this bench the device radiates by itself.")
        for warning in filter(None, [*warnings, sampling_advice(job)]):
            self._controls.events.notice(warning)

    def _remind_of_the_mount(self) -> None:
        bench, plan = self._setup.bench, self._itinerary.plan
        orientation, height_m = bench.probe.orientation, bench.probe.height_m
        turned = orientation not in (None, plan.components[-1][1:])
        lifted = height_m is not None and not np.isclose(height_m, plan.points_m[-1, 2])
        if (turned or lifted) and not bench.simulation:
            back = Adjust("probe", orientation if turned else None, height_m if lifted else None, bench.stage.frame)
            self._controls.events.notice(
                f"The next scan will expect the probe as the bench file has it. {back.request}"
            )

    def _open_journal(self, stack: ExitStack) -> Journal:
        path = journal_path(self._path)
        remove_leftovers(path)
        if self._is_new:
            # An older scan gives way only now, when the new one is certain to start.
            Companions(self._path).discard(self._setup.job)
        if self._is_new or not path.exists():
            scan = replace(self._scan, record=self._logbook.record)
            create_journal(path, scan)
            self._is_new = False
            write_scan_file(self._path, scan)
        self._logbook.journal = stack.enter_context(closing(Journal(path)))
        return self._logbook.journal
