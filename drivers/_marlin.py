"""3-D printers that run Marlin as a Stage."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress

from drivers._errors import InstrumentError, LinkError, PositionLostError
from drivers._marlin_dialogue import Dialogue, marking_line
from drivers._marlin_machine import LEAST_STEPS, Coordinates, Machine
from drivers._marlin_replies import Report, Text
from drivers._protocols import Axis, Description, Position
from drivers._serial import SerialLink
from drivers._stage_rules import (
    USUAL_TIMEOUT_S,
    allowed_s,
    check_arguments,
    check_not_cancelled,
    check_position_kept,
    goal_in_units,
    halting_on_failure,
)

_DECIMALS = 4
_HOMING_S = 100.0
_LEFTOVER_TIMEOUTS = 20  # for which an earlier program's motion may go on
_MOST_READINGS = 5
# Marlin does not say whether it is homed, so that is noted in its line number, which a restart sets to zero.
_UNHOMED, _HOMED, _HEIGHT_LOST = 0, 7000, 7008  # the axes that were homed add their bits to _HOMED
_BITS = {"X": 1, "Y": 2, "Z": 4}


class Marlin:
    """A stage that must have been homed by this driver since the controller last started.

    Z is homed only with `home_z`, which states that its switch is at the top. Otherwise it counts from where it stood
    when the controller started, and homing cannot mend its loss. Marlin cannot brake: connecting lets a move end, and
    a stop in mid-move loses the position. `timeout_s` is the wait for an answer, and scales the other waits.

    Use it from one thread. Another thread, or a signal handler, stops a move by setting `cancel`.
    """

    def __init__(
        self,
        link: SerialLink,
        axes: Sequence[Axis],
        *,
        cancel: threading.Event | None = None,
        home_z: bool = False,
        timeout_s: float = USUAL_TIMEOUT_S,
    ) -> None:
        self._link, self._cancel, self._timeout_s = link, cancel, timeout_s
        dialogue = self._dialogue = Dialogue(link, cancel, timeout_s)
        self._name = dialogue.name
        letters = [axis.letter for axis in axes]
        self._homed_axes = [letter for letter in "XY" if letter in letters] + ["Z"] * home_z
        self._homed_mark = _HOMED + sum(_BITS[letter] for letter in self._homed_axes)
        self._z_is_free = "Z" in letters and not home_z
        self._height_lost = False
        self._last_rest: Coordinates | None = None
        self._visited: dict[str, tuple[float, float]] = {}
        try:
            check_arguments(self._name, axes, "XYZ", timeout_s)
            dialogue.connect()
            self._let_motion_end()
            for line in ("G21", "G90", "M84 S0"):  # the last keeps the motors on while the stage rests
                dialogue.request(line, optional=line == "G21")
            self._machine = Machine(axes, self._listing())
            if home_z and not self._machine.has_upper_z_switch:
                raise InstrumentError(
                    f"{self._name} has no switch at the top of Z, so homing Z would drive the probe into the device. "
                    f"Turn `home_z` off."
                )
            self._machine.align(report := self._steady_report())
            self._last_rest = self._machine.decode(report)
            mark = dialogue.mark()
            self._height_lost, dialogue.restarted = self._z_is_free and mark == _HEIGHT_LOST, False
            dialogue.lost = None if mark == self._homed_mark else "has not been homed since it started or was stopped"
        except BaseException:
            link.close()
            raise

    def describe(self) -> Description:
        machine, warnings = self._machine, []
        settings = {
            "homing": True,
            "homed_axes": self._homed_axes,
            "steps_per_mm": machine.steps_per_mm,
            "max_speed_si_s": self._to_si(machine.top_speeds),
            "acceleration_si_s2": self._to_si(machine.accelerations),
        }
        if self._z_is_free:
            warnings.append(
                "Z is not homed: it counts from where it stood when the controller started, which many do whenever "
                "their port is opened. Check the probe's height before each scan."
            )
        if not machine.limits:
            warnings.append("The controller does not state its travel (M211), and may cut a move short at its limits.")
        for letter, most in self._to_si(machine.top_speeds).items():
            if machine.axes[letter].speed_si_s > 1.001 * most > 0:
                warnings.append(f"Axis {letter} moves at {machine.top_speeds[letter]:g} mm/s at most (M203).")
        return Description(machine.identity, settings, tuple(warnings))

    def travel(self) -> Mapping[str, tuple[float, float]]:
        lows, highs = (self._to_si({k: ends[side] for k, ends in self._limits().items()}) for side in (0, 1))
        return {letter: (lows[letter], highs[letter]) for letter in lows}

    def home(self) -> Position:
        dialogue = self._dialogue
        check_not_cancelled(self._name, self._cancel)
        dialogue.catch_up()
        self._check_height_kept()
        dialogue.request(marking_line(_UNHOMED))
        dialogue.lost, self._last_rest = "did not finish homing", None
        flat_axes = " ".join(letter for letter in self._homed_axes if letter != "Z")
        # A bare G28 would home every axis. R0 keeps Z where it is.
        lines = ["G28 Z"] * ("Z" in self._homed_axes) + [f"G28 {flat_axes} R0"] * bool(flat_axes)
        with self._halting_on_failure(None, None):
            for line in lines:
                dialogue.request(line, motion_s=allowed_s(_HOMING_S, self._timeout_s))
            dialogue.request("M84 S0")
            self._machine.align(self._steady_report())
            dialogue.request(marking_line(self._homed_mark))
        dialogue.lost, dialogue.restarted = None, False
        return self.position()

    def position(self) -> Position:
        return self._to_si(self._where())

    def move_to(self, target: Position) -> Position:
        remedy = "correct the travel in the firmware"
        goal = goal_in_units(self._name, target, self._machine.axes, self._limits(), _DECIMALS, remedy)
        check_not_cancelled(self._name, self._cancel)
        at = self._where()
        steps = self._machine.steps(at, goal)
        if not any(steps.values()):
            return self._to_si(at)
        if max(steps.values()) < LEAST_STEPS:
            letter = next(letter for letter in sorted(steps) if steps[letter])
            at = self._move(at, {letter: self._run_up(letter, at[letter], goal[letter])})
        return self._to_si(self._move(at, goal))

    def stop(self) -> None:
        self._halt(self._last_rest, self._last_rest)

    def close(self) -> None:
        self._link.close()

    def _limits(self) -> dict[str, tuple[float, float]]:
        return {letter: ends for letter, ends in self._machine.limits.items() if letter in self._homed_axes}

    def _let_motion_end(self) -> None:
        self._dialogue.send("M400")
        try:
            self._dialogue.get_in_step(_LEFTOVER_TIMEOUTS * self._timeout_s)
        except LinkError:
            self._halt(None, None)

    def _listing(self) -> list[str]:
        """Read until two listings agree: one lost digit would spoil every move."""
        seen: list[list[str]] = []
        for _ in range(_MOST_READINGS):
            replies = [r for q in ("M115", "M503", "M211", "M119") for r in self._dialogue.request(q, optional=True)]
            lines = [r.line for r in replies if isinstance(r, Text) and not r.line.startswith(("T:", "wait"))]
            if lines in seen:
                return lines
            seen.append(lines)
        raise LinkError(f"{self._name} gave no two equal lists of its settings. Check its cable for interference.")

    def _run_up(self, letter: str, start: float, goal: float) -> float:
        """A place from which a tiny move is long enough. Z goes up; the others keep to where they have been."""
        reach = (LEAST_STEPS + 1) * self._machine.step_mm(letter)
        low, high = self._limits().get(letter, (-math.inf, math.inf))
        been_low, been_high = (-math.inf, math.inf) if letter == "Z" else self._visited[letter]
        return min(
            (max(start, goal) + reach, min(start, goal) - reach),
            key=lambda at: (not low <= at <= high, not been_low <= at <= been_high),
        )

    def _move(self, start: Coordinates, goal: Coordinates) -> Coordinates:
        machine, expected = self._machine, {**start, **goal}
        words = " ".join(f"{letter}{value:.{_DECIMALS}f}" for letter, value in goal.items())
        motion_s = allowed_s(machine.move_duration_s(start, goal), self._timeout_s)
        with self._halting_on_failure(start, expected):
            self._last_rest = None
            self._dialogue.request("G90")
            self._dialogue.request(f"G1 {words} F{60 * machine.speed_mm_s(start, goal):.3f}")
            self._dialogue.request("M400", motion_s=motion_s)
        reached = self._rest(expected)
        if not machine.agree(reached, expected):
            raise InstrumentError(
                f"{self._name} stopped at {_spell(reached)} in place of {_spell(expected)}. Marlin cuts a move short "
                f"at its limits without a word: check those, that bed levelling is off, and its cable."
            )
        return reached

    def _where(self) -> Coordinates:
        self._dialogue.catch_up()
        self._check_height_kept()
        check_position_kept(self._name, self._dialogue.lost)
        return self._rest(self._last_rest)

    def _rest(self, expected: Coordinates | None) -> Coordinates:
        """A surprise must be reported twice, and may be a restart whose greeting went unheard."""
        machine, dialogue = self._machine, self._dialogue
        report = self._report()
        if report is None or expected is None or not machine.agree(machine.decode(report), expected):
            report = self._steady_report(report)
            if expected is not None and dialogue.mark() != self._homed_mark:
                dialogue.lost, dialogue.restarted = "has restarted", True
                self._check_height_kept()
                check_position_kept(self._name, dialogue.lost)
        at = self._last_rest = machine.decode(report)
        for letter, value in at.items():
            low, high = self._visited.get(letter, (value, value))
            self._visited[letter] = min(low, value), max(high, value)
        return at

    def _report(self) -> Report | None:
        return next((reply for reply in self._dialogue.request("M114") if isinstance(reply, Report)), None)

    def _steady_report(self, previous: Report | None = None) -> Report:
        for _ in range(_MOST_READINGS):
            if (report := self._report()) and report == previous:
                return report
            previous = report
        raise LinkError(f"{self._name} reports no steady position. Check its cable for interference.")

    def _check_height_kept(self) -> None:
        if self._z_is_free and (self._height_lost or self._dialogue.restarted):
            self._height_lost = True
            with suppress(LinkError):
                self._dialogue.request(marking_line(_HEIGHT_LOST))
            raise PositionLostError(
                f"{self._name} has restarted or stopped dead, and its Z is not homed, so the probe's height is "
                f"unknown. Bring Z to its zero by hand, restart the controller, and connect again."
            )

    def _halting_on_failure(self, start: Coordinates | None, goal: Coordinates | None) -> AbstractContextManager[None]:
        return halting_on_failure(self._name, lambda: self._halt(start, goal), lambda: self._dialogue.lost)

    def _halt(self, start: Coordinates | None, goal: Coordinates | None) -> None:
        """M410 stops dead, which can lose steps. The position counts as lost until it is found at either end."""
        dialogue, height_was_lost = self._dialogue, self._height_lost
        lifting = start is not None and goal is not None and start.get("Z") != goal.get("Z")
        self._height_lost |= self._z_is_free and (lifting or dialogue.restarted)
        dialogue.send("M410")
        dialogue.send(marking_line(_HEIGHT_LOST if self._height_lost else _UNHOMED))
        stopped = "was stopped dead"
        dialogue.lost = dialogue.lost or stopped
        dialogue.get_in_step()
        if dialogue.lost is stopped and start is not None and goal is not None:
            at = self._machine.decode(self._steady_report())
            # A restart looks like a stage at zero.
            if (self._machine.agree(at, start) or self._machine.agree(at, goal)) and (
                any(at.values()) or start == goal
            ):
                dialogue.request(marking_line(self._homed_mark))
                dialogue.lost, self._height_lost, self._last_rest = None, height_was_lost, at

    def _to_si(self, at: Coordinates) -> dict[str, float]:
        return {letter: at[letter] / axis.units_per_si for letter, axis in self._machine.axes.items() if letter in at}


def _spell(at: Coordinates) -> str:
    return " ".join(f"{letter}{value:.3f}" for letter, value in at.items())
