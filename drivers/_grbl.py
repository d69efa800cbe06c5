"""Controllers that run GRBL 1.1, grblHAL or FluidNC as a Stage."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager

from drivers._errors import InstrumentError, LinkError
from drivers._grbl_dialogue import Dialogue
from drivers._grbl_machine import LETTERS, Coordinates, Machine
from drivers._protocols import Axis, Description, Position
from drivers._serial import SerialLink
from drivers._stage_rules import USUAL_TIMEOUT_S, allowed_s, check_arguments, goal_in_units, halting_on_failure

_DECIMALS = 4
_MOST_REPORTS = 40  # the work offset comes at least once in 30
_MOST_BUSY_REPORTS = 5
_MOST_LISTINGS = 5


class Grbl:
    """A stage in machine coordinates. Connecting stops any motion, and never unlocks an alarm or writes a setting.

    `timeout_s` is the silence after which the controller counts as gone, and scales the other waits.

    Use it from one thread. Another thread, or a signal handler, stops a move by setting `cancel`.
    """

    def __init__(
        self,
        link: SerialLink,
        axes: Sequence[Axis],
        *,
        cancel: threading.Event | None = None,
        timeout_s: float = USUAL_TIMEOUT_S,
    ) -> None:
        self._link, self._timeout_s = link, timeout_s
        self._dialogue = Dialogue(link, cancel, timeout_s)
        self._name = self._dialogue.name
        self._last_rest: Coordinates | None = None
        try:
            check_arguments(self._name, axes, LETTERS, timeout_s)
            status = self._dialogue.connect()
            if status.mode != "Alarm":
                self._dialogue.check_idle(status)
            self._machine = Machine(axes, self._listing("$I"), self._listing("$$"))
            self._letters = list(self._machine.decode(self._dialogue.status().coordinates))
            if missing := [axis.letter for axis in axes if axis.letter not in self._letters]:
                raise InstrumentError(
                    f"{self._name} has no axis {', '.join(missing)}, only {', '.join(self._letters)}. "
                    f"Correct the axis letters."
                )
        except BaseException:
            link.close()
            raise

    def describe(self) -> Description:
        return self._machine.describe()

    def travel(self) -> Mapping[str, tuple[float, float]]:
        axes = self._machine.axes
        return {
            letter: (low / axes[letter].units_per_si, high / axes[letter].units_per_si)
            for letter, (low, high) in self._machine.travel().items()
        }

    def home(self) -> Position:
        dialogue = self._dialogue
        if self._machine.homing_disabled:
            raise InstrumentError(
                f"{self._name} has homing disabled in its firmware. Enable it ($22=1) if the stage has homing "
                f"switches, or set `home = false` under [stage] in the bench file."
            )
        dialogue.check_not_cancelled()
        dialogue.catch_up()
        status = dialogue.halt() if dialogue.lost else dialogue.status()
        if status.mode != "Alarm":
            dialogue.check_idle(status)
        dialogue.lost = self._last_rest = None
        try:
            with self._halting_on_failure(homing=True):
                timeout_s = allowed_s(self._machine.homing_duration_s(), self._timeout_s)
                if not dialogue.supervise("$H", timeout_s, homing=True):
                    raise LinkError(f"{self._name} did not confirm homing. Check its cable, and home it again.")
                return self._to_si(self._rest(None))
        except BaseException:
            dialogue.lost = dialogue.lost or "did not finish homing"
            raise

    def position(self) -> Position:
        return self._to_si(self._where())

    def move_to(self, target: Position) -> Position:
        remedy = "correct the travel in the firmware ($130 and on)"
        goal = goal_in_units(self._name, target, self._machine.axes, self._machine.travel(), _DECIMALS, remedy)
        self._dialogue.check_not_cancelled()
        start = self._where()
        if not goal:
            return self._to_si(start)
        self._dialogue.clear_sticky_error()
        words = " ".join(f"{letter}{value:.{_DECIMALS}f}" for letter, value in goal.items())
        # Every mode is stated, since a startup line can change what a reset restores.
        move = f"G21 G90 G94 G53 G1 {words} F{self._machine.feed_per_minute(start, goal):.3f}"
        timeout_s = allowed_s(self._machine.move_duration_s(start, goal), self._timeout_s)
        expected = {**start, **goal}
        with self._halting_on_failure():
            self._last_rest = None
            # The move's ok means queued. The dwell's comes when motion has ended, or has been aborted.
            if not all(self._dialogue.supervise(line, timeout_s) for line in (move, "G4 P0")):
                self._dialogue.halt()  # noise took a line or its ok: get back in step, and let the position decide
            reached = self._rest(expected)
            if not self._machine.agree(reached, expected):
                self._check_not_restarted(start, reached)
                raise InstrumentError(
                    f"{self._name} stopped at {self._spell(reached)} in place of {self._spell(expected)}. Check its "
                    f"cable for interference, and that nothing else is controlling it."
                )
        return self._to_si(reached)

    def stop(self) -> None:
        self._dialogue.halt()

    def close(self) -> None:
        self._link.close()

    def _listing(self, command: str) -> list[str]:
        """Read until two listings agree: one lost digit would spoil every move."""
        seen: list[list[str]] = []
        for _ in range(_MOST_LISTINGS):
            lines = self._dialogue.request(command)
            if lines is None:
                self._dialogue.halt()
                continue
            lines = [line for line in lines if not line.startswith("[MSG:")]
            if lines in seen:
                return lines
            seen.append(lines)
        raise LinkError(f"{self._name} gave no two equal answers to {command}. Check its cable for interference.")

    def _where(self) -> Coordinates:
        self._dialogue.catch_up()
        before = self._last_rest
        now = self._rest(before)
        if before is not None:
            self._check_not_restarted(before, now)
        return now

    def _rest(self, expected: Coordinates | None) -> Coordinates:
        """Read the position in state Idle. A surprise must be reported twice, as noise can drop a digit or a sign."""
        dialogue = self._dialogue
        previous: Coordinates | None = None
        busy_reports = 0
        for _ in range(_MOST_REPORTS):
            dialogue.check_position_kept()
            status = dialogue.status()
            dialogue.check_position_kept()
            if status.mode in ("Run", "Home") and busy_reports < _MOST_BUSY_REPORTS:
                busy_reports += 1
                dialogue.catch_up(dialogue.poll_s)
                continue
            dialogue.check_idle(status)
            at = self._machine.decode(status.coordinates)
            if status.is_work_position:
                offset = self._machine.decode(dialogue.work_offset or ())
                at = {letter: value + offset[letter] for letter, value in at.items() if letter in offset}
            if list(at) != self._letters:
                continue
            if at == previous or (expected is not None and self._machine.agree(at, expected)):
                self._last_rest = at
                return at
            previous = at
        raise LinkError(f"{self._name} reports no steady machine position. Check its cable, and set bit 0 of $10.")

    def _check_not_restarted(self, before: Coordinates, now: Coordinates) -> None:
        """A restart whose banner went unheard shows only as a jump to zero."""
        zero = dict.fromkeys(now, 0.0)
        if self._machine.agree(now, zero) and not self._machine.agree(before, zero):
            self._dialogue.lost = "has jumped to zero, as it does when it restarts"
            self._dialogue.check_position_kept()

    def _halting_on_failure(self, *, homing: bool = False) -> AbstractContextManager[None]:
        return halting_on_failure(self._name, lambda: self._dialogue.halt(homing=homing), lambda: self._dialogue.lost)

    def _to_si(self, at: Coordinates) -> Position:
        return {letter: at[letter] / axis.units_per_si for letter, axis in self._machine.axes.items()}

    def _spell(self, at: Coordinates) -> str:
        return " ".join(f"{letter}{at[letter]:.3f}" for letter in self._machine.axes)
