"""A bench under the operator's hand: home, jog and listen, inside the same limits as a scan."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import drivers
from scanner._acquire.controls import Prompt
from scanner._acquire.events import Watcher
from scanner._acquire.session import Session, scan_to_resume
from scanner._bench.check import Finding, homing_cautions
from scanner._bench.gantry import Gantry
from scanner._bench.listener import Listener, Spectrum
from scanner._bench.wiring import Wiring, wired
from scanner._calibration import Calibration
from scanner._errors import InputError, RunError
from scanner._files import PathLike
from scanner._plan.arm import MOTOR_STEP_M
from scanner._plan.setup import read_setup
from scanner._plan.workspace import Points, Workspace
from scanner._scan import Scan
from scanner._settings.bench import parse_bench
from scanner._settings.reader import Document
from scanner._settings.stage import KeepOut


@contextmanager
def connect(bench: PathLike, *, cancel: threading.Event | None = None) -> Iterator["Connection"]:
    """Hold a bench, and its lock, while the block runs. Nothing moves until it is asked to.

    While `cancel` is set, nothing moves, and a move under way is stopped. Clearing it is up to the caller.
    """
    document = Document.read(Path(bench))
    settings = parse_bench(document)
    with (
        _plain_errors(),
        wired(settings, Calibration(settings.probe, document)) as wiring,
        ExitStack() as stack,
    ):
        yield Connection(document, wiring, cancel, stack)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except drivers.DriverError as error:
        raise RunError(" ".join([str(error), *getattr(error, "__notes__", [])])) from error


class Connection:
    """What `connect` gives. Use it from the thread that connected; only `stop` may be called from another.

    Places are x, y and z in metres; on a rotary stage, its own three coordinates, with angles in radians.
    """

    def __init__(self, document: Document, wiring: Wiring, cancel: threading.Event | None, stack: ExitStack) -> None:
        self._path, self._wiring, self._bench = document.path, wiring, wiring.bench
        self._cancel, self._owns_cancel = cancel or threading.Event(), cancel is None
        self._listener = Listener(wiring)
        stack.callback(self._listener.close)
        self._links = stack.enter_context(ExitStack())
        self._open: dict[str, Gantry] = {}
        self._keep_outs = self._bench.keep_out
        self._needs_homing = any(side.stage.home for side in self._bench.sides.values())
        self._zero_lost = False

    def describe(self) -> list[Finding]:
        """What each instrument says of itself, or why it does not answer."""
        findings = []
        for part, arm in [("receiver", None), *((side.key, arm) for arm, side in self._bench.sides.items())]:
            try:
                description = self._gantry(arm).stage.describe() if arm else self._listener.describe()
            except drivers.DriverError as error:
                findings.append(Finding(part, "failed", str(error)))
            else:
                findings.append(Finding(part, "ok", description.identity))
                findings += [Finding(part, "warning", warning) for warning in description.warnings]
        return findings

    def avoid(self, keep_outs: Iterable[tuple[str, Sequence[float], Sequence[float], float | None]]) -> None:
        """Keep out of these too, in place of those given before. Each is a name, spans of x and y, and a top."""
        boxes = []
        for name, x_m, y_m, top_m in keep_outs:
            if len(x_m) != 2 or len(y_m) != 2 or not np.isfinite([*x_m, *y_m, top_m or 0]).all():
                raise InputError(f"The keep-out {name!r} needs two finite numbers for each of x and y. Correct it.")
            top_m = math.inf if top_m is None else top_m
            boxes.append(KeepOut.model_construct(name=name, x_m=sorted(x_m), y_m=sorted(y_m), top_m=top_m))
        self._keep_outs = (*self._bench.keep_out, *boxes)

    def homing_cautions(self) -> list[str]:
        """What to make sure of before `home`, whose path cannot be checked."""
        stages = [side.stage for side in self._bench.sides.values()]
        with _plain_errors(), self._dropping_broken_links():
            cautions = list(homing_cautions(self._gantry("probe"), self._bench.stage, self._workspace()))
        if self._bench.reference and len(stages) == 1:
            cautions.append("Take the reference probe out of the stage's way.")
        elif len(stages) > 1 and any(stage.home and not stage.safe_to_home for stage in stages):
            cautions.append("Make sure that both stages can home without their probes meeting.")
        return cautions

    def home(self) -> Points:
        """Home every stage that can, and bring the probe inside the limits. Returns its place."""
        if not (arms := [arm for arm, side in self._bench.sides.items() if side.stage.home]):
            raise InputError("This stage does not home: its bench file says home = false. It can be moved as it is.")
        with self._moving():
            self._needs_homing = True
            for arm in arms:
                self._gantry(arm).stage.home()
            self._needs_homing = False
            start_m, workspace = self._start()
            return self._follow(workspace, start_m, [workspace.lifted(start_m)])

    def position(self) -> Points | None:
        """Of the probe, read back. None while that is unknown, as before homing."""
        if self._needs_homing or self._zero_lost:
            return None
        with _plain_errors(), self._dropping_broken_links(), suppress(drivers.PositionLostError):
            return self._read("probe")
        return None

    def move_to(self, point_m: ArrayLike) -> Points:
        """Go there, over or round the keep-outs. Returns the place read back. Without a z axis, z is ignored."""
        with self._moving():
            start_m, workspace = self._start()
            goal_m = self._goal(point_m, start_m[2])
            if workspace.outside(goal_m[None]).any():
                raise InputError(f"{self._text(goal_m)} is outside the bench's limits. Choose a place inside them.")
            self._require_clear(workspace, goal_m, goal_m)
            return self._follow(workspace, start_m, workspace.route(start_m, goal_m))

    def jog(self, by_m: ArrayLike) -> Points:
        """One straight step, cut short at the limits, and refused if it meets a keep-out. Returns the new place."""
        with self._moving():
            start_m, workspace = self._start()
            goal_m = np.clip(start_m + self._goal(by_m, 0.0), workspace.low_m, workspace.high_m)
            if np.abs(goal_m - start_m).max() < 1e-6:
                raise InputError("The probe is at the limit of its travel. Go the other way.")
            shift_m = goal_m - start_m
            if shift_m[2] > 0 and np.abs(shift_m[:2]).max() < MOTOR_STEP_M:  # straight up is the way out of anything
                return self._follow(None, start_m, [goal_m])
            return self._follow(workspace, start_m, [goal_m])

    def turn(self, orientation: str) -> Points:
        """Rise to the safe height, and turn the probe to sense along "x" or "y". Returns its place."""
        stage = self._bench.stage
        if not stage.turn or (turn_rad := stage.frame.turn_rad(orientation)) is None:
            raise InputError(f"This stage cannot turn the probe to {orientation!r}. Turn it by hand.")
        with self._moving():
            start_m, workspace = self._start()
            self._gantry("probe").require_travel(np.empty((0, 3)), [turn_rad])
            above_m = self._follow(workspace, start_m, [workspace.lifted(start_m)])
            self._gantry("probe").turn_to(turn_rad)
            return above_m

    def stop(self) -> None:
        """Brake the move or scan under way, which then raises RunError."""
        self._cancel.set()

    def spectrum(self, start_hz: float, stop_hz: float) -> Spectrum:
        """One sweep where the probe stands. On an s21 bench, the source then stays on until `stop_listening`."""
        with _plain_errors():
            return self._listener.spectrum(start_hz, stop_hz)

    def stop_listening(self) -> None:
        """Release the receiver, with its source off."""
        with _plain_errors():
            self._listener.close()

    def run(self, job: PathLike, out: PathLike, *, force: bool = False, **controls: Any) -> Scan:
        """`scanner.run` on this bench, which stays locked and, if simulated, keeps its state."""
        setup = read_setup(job, self._path)
        with self._session(Path(out), **controls) as session:
            return session.start(setup, force)

    def resume(self, scan: PathLike, *, trust_position: bool = False, **controls: Any) -> Scan:
        """`scanner.resume` on this bench."""
        with self._session(scan_to_resume(scan), **controls) as session:
            return session.resume(self._path, trust_position)

    @contextmanager
    def _session(
        self,
        path: Path,
        *,
        on_event: Watcher | None = None,
        prompt: Prompt | None = None,
        pause: threading.Event | None = None,
    ) -> Iterator[Session]:
        began = threading.Event()

        def watch(event: dict[str, Any]) -> None:
            if event["event"] in ("homing", "start"):
                began.set()
            if event["event"] in ("homing", "start", "point"):
                self._needs_homing = event["event"] == "homing"
            if on_event:
                on_event(event)

        with self._moving():
            self._listener.close()
            self._release_stages()
        try:
            yield Session(path, watch, prompt, self._cancel, pause, wiring=self._wiring)
        finally:
            if began.is_set():
                self._doubt_zeros()

    def _release_stages(self) -> None:
        """Some controllers restart when their port is opened, and a scan would then start from a false zero."""
        away = [arm for arm in self._homeless() if not self._gantry(arm).at_machine_zero()]
        self._close_stages()
        self._zero_lost |= any(self._gantry(arm).at_machine_zero() for arm in away)
        self._close_stages()
        self._require_zero()

    def _doubt_zeros(self) -> None:
        try:
            self._zero_lost |= any(self._gantry(arm).at_machine_zero() for arm in self._homeless())
        except drivers.DriverError:
            self._zero_lost = True

    def _require_zero(self) -> None:
        if self._zero_lost:
            raise RunError(
                "The controller may have restarted, and it cannot home, so its position is unknown. Disconnect, put "
                "the probe back at machine zero with the controller off, and connect again. Start scans from there."
            )

    def _homeless(self) -> list[str]:
        return [arm for arm, side in self._bench.sides.items() if not side.stage.home]

    @contextmanager
    def _moving(self) -> Iterator[None]:
        if self._owns_cancel:
            self._cancel.clear()
        with _plain_errors(), self._dropping_broken_links():
            yield

    @contextmanager
    def _dropping_broken_links(self) -> Iterator[None]:
        try:
            yield
        except drivers.LinkError:
            self._close_stages()
            self._zero_lost |= bool(self._homeless())
            self._needs_homing = len(self._homeless()) < len(self._bench.sides)
            raise

    def _close_stages(self) -> None:
        self._open.clear()
        self._links.close()

    def _gantry(self, arm: str) -> Gantry:
        if arm not in self._open:
            self._open[arm] = self._links.enter_context(self._wiring.gantry(arm, self._cancel))
        return self._open[arm]

    def _read(self, arm: str) -> Points:
        place_m = self._gantry(arm).position_m()
        if np.isnan(place_m[2]):
            place_m[2] = np.clip(self._bench.probe.height_m or 0.0, *self._bench.sides[arm].spans[2])
        return place_m

    def _workspace(self) -> Workspace:
        # A height that is set by hand may be any, so every keep-out is a wall then.
        return Workspace.of(self._bench.sides["probe"], self._keep_outs, -math.inf)

    def _start(self) -> tuple[Points, Workspace]:
        self._require_zero()
        if self._needs_homing:
            raise InputError("The stage does not know where it is. Home it first.")
        start_m, workspace = self._read("probe"), self._workspace()
        if not self._bench.stage.home and workspace.outside(start_m[None], MOTOR_STEP_M).any():
            raise InputError(f"The probe stands at {self._text(start_m)}, outside the limits. Check the origins.")
        if self._bench.reference and "reference" in self._bench.sides:
            workspace = workspace.avoiding(self._read("reference"), self._bench.reference.min_distance_m + MOTOR_STEP_M)
        return start_m, workspace.eased(MOTOR_STEP_M) if workspace.obstacles(start_m, start_m) else workspace

    def _goal(self, values: ArrayLike, without_axis_m: float) -> Points:
        goal_m = np.array(values, dtype=float)
        if goal_m.shape != (3,) or not np.isfinite(goal_m).all():
            raise InputError("A place or step is three finite numbers. Give x, y and z in metres.")
        return goal_m if self._bench.stage.lifts else np.append(goal_m[:2], without_axis_m)

    def _require_clear(self, workspace: Workspace, start_m: Points, end_m: Points) -> None:
        if names := workspace.obstacles(start_m, end_m):
            raise InputError(f"Not moved to {self._text(end_m)}: too near {names}. Go round, or raise the probe.")

    def _follow(self, workspace: Workspace | None, start_m: Points, way_m: list[Points]) -> Points:
        gantry = self._gantry("probe")
        gantry.require_travel(np.array(way_m))
        for here_m, there_m in zip([start_m, *way_m], way_m, strict=False):
            if workspace:
                self._require_clear(workspace, here_m, there_m)
        for point_m in way_m:
            start_m = gantry.move_to(point_m)
        return start_m

    def _text(self, point_m: Points) -> str:
        return self._bench.stage.frame.place_text(point_m)
