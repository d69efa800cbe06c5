"""Getting the probes to a point of the plan, through whatever the stages do on the way."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Self

import numpy as np

import drivers
from scanner._acquire.controls import Controls
from scanner._acquire.logbook import Logbook
from scanner._bench.gantry import Gantry
from scanner._bench.wiring import Wiring
from scanner._errors import RunError
from scanner._plan.itinerary import Itinerary
from scanner._plan.steps import Clear, Move, Step, Together, Turn
from scanner._plan.workspace import Points

_ON_THE_WAY_SI = 1e-4
_WORTH_A_THREAD_S = 0.02


class PositionUnknownError(RunError):
    """Nothing on this bench may move again until somebody has looked at it."""


class Motion:
    def __init__(
        self, wiring: Wiring, itinerary: Itinerary, settle_s: float, controls: Controls, logbook: Logbook
    ) -> None:
        self.itinerary = itinerary
        self.reached_m: dict[str, Points] = {}  # as read back, by arm
        self.homings = 0
        self._wiring, self._controls, self._logbook = wiring, controls, logbook
        self._sides = wiring.bench.sides
        self._links = {arm: ExitStack() for arm in self._sides}
        self.gantries: dict[str, Gantry] = {}
        self._at: int | None = None  # the point at which the probes stand
        self._under_way: dict[str, Move | Turn] = {}  # by arm
        self._settle_s, self._leg_s = settle_s, 0.0
        self._threads = ThreadPoolExecutor(2, "nfscan-stage")  # one goes ahead of the loop, one takes the second stage
        self._ahead: Future[None] | None = None
        self._needs_homing = False

    def __enter__(self) -> Self:
        try:
            for arm in self._sides:
                self._connect(arm)
        except BaseException:
            self.__exit__()
            raise
        self._identities = {arm: gantry.stage.describe().identity for arm, gantry in self.gantries.items()}
        return self

    def __exit__(self, kind: type[BaseException] | None = None, *_: object) -> None:
        if kind is KeyboardInterrupt:  # which only this thread has heard
            self._controls.cancel.set()
        self._threads.shutdown()
        for link in self._links.values():
            link.close()

    @property
    def may_home_unattended(self) -> bool:
        by_hand = self._wiring.bench.reference is not None and "reference" not in self._sides
        return not by_hand and all(
            side.stage.safe_to_home and not self.gantries[arm].unhomed for arm, side in self._sides.items()
        )

    def start(self, doubt_zero: bool) -> None:
        """Home as the bench file says. With `doubt_zero`, a stage that cannot home must not look freshly restarted."""
        stages = {arm: side.stage for arm, side in self._sides.items()}
        if self._wiring.bench.reference and "reference" not in stages:
            self.follow([Clear("Please take the reference probe out of the stage's way.")])
        elif len(stages) > 1 and any(stage.home and not stage.safe_to_home for stage in stages.values()):
            self.follow([Clear("Please make sure that both stages can home without their probes meeting.")])
        if self.may_home_unattended:
            self.home_again()
        else:
            self._home()
        for arm, gantry in self.gantries.items():
            if doubt_zero and gantry.unhomed and gantry.at_machine_zero(gantry.unhomed):
                raise PositionUnknownError(
                    f"The controller on {stages[arm].port} counts zero on {', '.join(gantry.unhomed)}, "
                    "as it does after a "
                    "restart, and does not home there. With it off, put that back at machine zero; "
                    "then add --trust-position."
                )

    def home_again(self) -> None:
        self._needs_homing = True
        self._persist(lambda: self._home() if self._needs_homing else None)

    def require_way_to(self, index: int) -> None:
        self._persist(lambda: self._steps_to(index))

    def _steps_to(self, index: int) -> list[Step]:
        if self._at is None:
            return self.itinerary.approach({arm: gantry.position_m() for arm, gantry in self.gantries.items()}, index)
        return self.itinerary.between(self._at, index)

    def go_to(self, index: int) -> None:
        """Returns when the probes stand there and have settled."""
        if self._ahead or index != self._at:
            self._persist(lambda: None if index == self._at else self._travel(self._steps_to(index), index))

    def set_off(self, index: int) -> None:
        """Start towards a point while the caller goes on, unless that takes an operator, or hardly any time."""
        if self._ahead is None and self._at is not None and self._leg_s > _WORTH_A_THREAD_S:
            steps = self.itinerary.between(self._at, index)
            if all(isinstance(step, Move | Turn | Together) for step in steps):
                self._ahead = self._threads.submit(self._travel, steps, index)

    def retreat(self) -> None:
        self._persist(lambda: self.follow([] if self._at is None else self.itinerary.retreat(self._at)))

    def follow(self, steps: Sequence[Step]) -> None:
        for step in steps:
            self._controls.stop_if_asked()
            if isinstance(step, Move | Turn):
                self._drive(step)
            elif isinstance(step, Together):
                second = self._threads.submit(self.follow, step.reference)
                try:
                    self.follow(step.probe)
                except KeyboardInterrupt:
                    self._controls.cancel.set()
                    raise
                finally:
                    wait([second])
                second.result()
            else:
                self._controls.events.emit("prompt", message=step.request)
                (self._wiring.operator or self._controls.ask)(step)

    def _drive(self, step: Move | Turn) -> None:
        self._under_way[step.arm] = step
        if isinstance(step, Move):
            self.reached_m[step.arm] = self.gantries[step.arm].move_to(step.to_m)
        else:
            self.gantries[step.arm].turn_to(step.to_rad)
        del self._under_way[step.arm]

    def _travel(self, steps: Sequence[Step], index: int) -> None:
        began_s, self._at = time.monotonic(), None
        self.follow(steps)
        self._controls.wait(self._settle_s, self._wiring.sleep)
        self._at, self._leg_s = index, time.monotonic() - began_s

    def _persist(self, action: Callable[[], object]) -> None:
        def after_any_move_ahead() -> None:
            ahead, self._ahead = self._ahead, None
            if ahead:
                ahead.result()
            action()

        try:
            self._controls.persist(after_any_move_ahead, self._mend)
        except (drivers.StoppedError, drivers.HeldError):
            raise
        except drivers.DriverError as error:
            raise PositionUnknownError(" ".join([str(error), *getattr(error, "__notes__", [])])) from error

    def _connect(self, arm: str) -> None:
        self._links[arm].close()
        self.gantries[arm] = self._links[arm].enter_context(self._wiring.gantry(arm, self._controls.cancel))

    def _home(self) -> None:
        self._at = None
        for arm, side in self._sides.items():
            if side.stage.home:
                self._controls.events.emit("homing")
                self.gantries[arm].stage.home()
                self.homings += 1
        self._needs_homing = False

    def _mend(self, error: drivers.DriverError) -> None:
        self._at = None
        moves = [step for step in self._under_way.values() if isinstance(step, Move)]
        only_the_link = isinstance(error, drivers.LinkError) and 0 < len(moves) == len(self._under_way)
        if not (self.may_home_unattended or only_the_link):
            raise self._unknown(error)
        for arm in self._sides if self.may_home_unattended else self._under_way:
            self._connect(arm)
            if (identity := self.gantries[arm].stage.describe().identity) != self._identities[arm]:
                raise PositionUnknownError(f"Another controller now answers: {identity}. Check the cables and ports.")
        if self.may_home_unattended:
            self._home()
            self._logbook.incident("homed_again", "The stage was connected and homed again.")
        elif all(map(self._kept_its_position, moves)):
            self._logbook.incident("stage_reconnected", "The stage was connected again, and had kept its position.")
        else:
            raise self._unknown(error)
        self._under_way.clear()

    def _kept_its_position(self, move: Move) -> bool:
        """Whether it stands between the ends of the move that was cut off, and not at the zero of a restart."""
        gantry, start_m = self.gantries[move.arm], self.reached_m.get(move.arm)
        try:
            if start_m is None or gantry.at_machine_zero():
                return False
            at_m, ends_m = gantry.position_m(), np.array([start_m, move.to_m])
        except drivers.PositionLostError:
            return False
        return not ((at_m < ends_m.min(axis=0) - _ON_THE_WAY_SI) | (at_m > ends_m.max(axis=0) + _ON_THE_WAY_SI)).any()

    def _unknown(self, error: drivers.DriverError) -> PositionUnknownError:
        return PositionUnknownError(
            f"{error} It was not homed again: that needs safe_to_home = true, and homing on every axis. "
            "Look at the stage."
        )
