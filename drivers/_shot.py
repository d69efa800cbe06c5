"""OptoSigma (Sigma Koki) SHOT controllers as a Stage."""

import math
import re
import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from time import monotonic

from drivers._errors import InstrumentError, LinkError
from drivers._protocols import Axis, Description, Position
from drivers._serial import SerialLink
from drivers._shot_dialogue import Dialogue, Status
from drivers._stage_rules import (
    CANCEL_CHECK_S,
    USUAL_TIMEOUT_S,
    allowed_s,
    check_arguments,
    check_not_cancelled,
    check_position_kept,
    goal_in_units,
    halting_on_failure,
)

_LETTERS = "XYZA"
_MOST_PULSES, _MOST_PULSES_S = 268_435_455, 500_000
_START_SHARE = 0.1  # of the top speed
_HOMING_S = 100.0  # for each axis
_MOST_READINGS = 5
# A SHOT does not say whether it is homed, so that is noted in its ramp time, which a restart sets back.
_UNHOMED_RAMP_MS, _HOMED_RAMP_MS = 100, 101  # the axes that were homed add their bits to the second


class Shot:
    """A stage that must have been homed by this driver since the controller last started.

    X, Y, Z and A are axes 1 to 4, and `units_per_si` is their pulses in a metre or radian. Connecting stops any
    motion. `timeout_s` is the wait for an answer, and scales the other waits.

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
        self._link, self._cancel, self._timeout_s = link, cancel, timeout_s
        self._dialogue = Dialogue(link, timeout_s)
        self._name = self._dialogue.name
        self._axes = {axis.letter: axis for axis in axes}
        self._lost: str | None = None  # why the coordinates mean nothing; only homing mends that
        self._last_rest: tuple[int, ...] | None = None
        self._shows_mark = True
        try:
            check_arguments(self._name, axes, _LETTERS, timeout_s)
            self._homed_ramp_ms = _HOMED_RAMP_MS + sum(1 << _LETTERS.index(letter) for letter in self._axes)
            self._dialogue.status()
            self._version = self._halt()
            status = self._dialogue.status()
            self._letters = _LETTERS[: len(status.pulses)]
            if missing := [letter for letter in self._axes if letter not in self._letters]:
                raise InstrumentError(
                    f"{self._name} has no axis {', '.join(missing)}, only {', '.join(self._letters)}. "
                    f"Correct the axis letters."
                )
            if status.at_limit or not self._is_marked():
                self._lost = "has not been homed since it started or hit a limit switch"
        except BaseException:
            link.close()
            raise

    def describe(self) -> Description:
        settings = {
            "homing": True,
            "homed_axes": list(self._axes),
            "pulses_per_si": {letter: axis.units_per_si for letter, axis in self._axes.items()},
            "max_speed_si_s": {letter: _MOST_PULSES_S / axis.units_per_si for letter, axis in self._axes.items()},
        }
        warnings = ["The controller knows neither its travel nor the length of a pulse. Check one move with a ruler."]
        if "Z" in self._axes:
            warnings.append("Homing drives axis 3 to its origin. If it lifts the probe, that must be the upper end.")
        return Description(f"OptoSigma SHOT, {len(self._letters)} axes, {self._version}", settings, tuple(warnings))

    def travel(self) -> Mapping[str, tuple[float, float]]:
        return {}

    def home(self) -> Position:
        check_not_cancelled(self._name, self._cancel)
        self._catch_up()
        self._lost, self._last_rest = "did not finish homing", None
        with self._halting_on_failure():
            self._set_speeds({}, _UNHOMED_RAMP_MS)
            for letter in (letter for letter in "ZXYA" if letter in self._axes):
                index = _LETTERS.index(letter)
                status = self._await_rest(self._dialogue.command(f"H:{index + 1}"), _HOMING_S, cancellable=True)
                if status.pulses[index]:
                    raise InstrumentError(f"{self._name} found no origin on axis {letter}. Check its sensors.")
            self._set_speeds({}, self._homed_ramp_ms)
            self._shows_mark = self._is_marked()
        self._lost = None
        return self.position()

    def position(self) -> Position:
        return self._to_si(self._where())

    def move_to(self, target: Position) -> Position:
        travel = dict.fromkeys(self._axes, (-_MOST_PULSES, _MOST_PULSES))
        asked = goal_in_units(self._name, target, self._axes, travel, 0, "correct the pulses in a metre")
        check_not_cancelled(self._name, self._cancel)
        start = self._where()
        goal = tuple(int(asked.get(letter, at)) for letter, at in zip(self._letters, start, strict=True))
        runs = {letter: abs(b - a) for letter, a, b in zip(self._letters, start, goal, strict=True) if a != b}
        if not runs:
            return self._to_si(start)
        # The axes run by themselves, so the line is straight only if they all take the same time.
        duration_s = max(run / self._top_speed(letter) for letter, run in runs.items())
        with self._halting_on_failure():
            self._set_speeds({letter: run / duration_s for letter, run in runs.items()}, self._homed_ramp_ms)
            self._dialogue.command("A:W" + "".join(f"{'-' if at < 0 else '+'}P{abs(at)}" for at in goal))
            status = self._dialogue.command("G:")
            status = self._await_rest(status, duration_s + self._homed_ramp_ms / 1000, cancellable=True)
            if status.at_limit:
                self._lost = "has hit a limit switch"
                self._set_speeds({}, _UNHOMED_RAMP_MS)
                check_position_kept(self._name, self._lost)
            reached = self._rest(goal, status)
            if reached != goal:
                raise InstrumentError(
                    f"{self._name} stopped at {reached} pulses in place of {goal}. Check its cable for interference, "
                    f"and that nothing else is controlling it."
                )
        return self._to_si(reached)

    def stop(self) -> None:
        self._halt()

    def close(self) -> None:
        self._link.close()

    def _top_speed(self, letter: str) -> float:
        axis = self._axes.get(letter) or next(iter(self._axes.values()))
        return min(axis.speed_si_s * axis.units_per_si, _MOST_PULSES_S)

    def _set_speeds(self, pulses_s: Mapping[str, float], ramp_ms: int) -> None:
        tops = [max(1, round(pulses_s.get(letter) or self._top_speed(letter))) for letter in self._letters]
        self._dialogue.command("D:W" + "".join(f"S{math.ceil(top * _START_SHARE)}F{top}R{ramp_ms}" for top in tops))

    def _is_marked(self) -> bool:
        return bool(re.search(rf"R *{self._homed_ramp_ms}(?!\d)", self._dialogue.query("?:DW")))

    def _catch_up(self) -> None:
        if not self._dialogue.in_step:
            self._halt()

    def _where(self) -> tuple[int, ...]:
        check_position_kept(self._name, self._lost)
        self._catch_up()
        return self._rest(self._last_rest, self._dialogue.status())

    def _rest(self, expected: tuple[int, ...] | None, status: Status) -> tuple[int, ...]:
        """A surprise must be reported twice. A restart has no greeting, and shows only as a count of zero."""
        if not self._dialogue.in_step:  # the report may be an old one
            self._halt()
            status = self._dialogue.status()
        for _ in range(_MOST_READINGS):
            if status.busy:
                raise InstrumentError(f"{self._name} is moving by itself. Check that nothing else is controlling it.")
            if status.pulses == expected:
                break
            expected, status = status.pulses, self._dialogue.status()
        else:
            raise LinkError(f"{self._name} reports no steady position. Check its cable for interference.")
        if not any(status.pulses):
            kept = self._is_marked() if self._shows_mark else not any(self._last_rest or ())
            self._lost = None if kept else "has jumped to zero, as it does when it restarts"
            check_position_kept(self._name, self._lost)
        self._last_rest = status.pulses
        return status.pulses

    def _await_rest(self, status: Status, duration_s: float, *, cancellable: bool = False) -> Status:
        started, limit_s = monotonic(), allowed_s(duration_s, self._timeout_s)
        while status.busy:
            if cancellable:
                check_not_cancelled(self._name, self._cancel)
            if (waited_s := monotonic() - started) > limit_s:
                raise InstrumentError(
                    f"{self._name} was still moving after the time allowed, {limit_s:.3g} s. Check for an obstruction, "
                    f"then home it."
                )
            self._dialogue.pause(min(waited_s / 8, CANCEL_CHECK_S))
            status = self._dialogue.status()
        return status

    def _halt(self) -> str:
        """Brake, and get in step. Returns the version."""
        for _ in range(2):
            self._dialogue.send("L:W")
            self._await_rest(self._dialogue.status(), 1.0)  # the longest ramp
            if version := self._dialogue.get_in_step():
                return version
        raise LinkError(f"{self._name} does not tell its version. Check its cable, and that it is a SHOT.")

    def _halting_on_failure(self) -> AbstractContextManager[None]:
        return halting_on_failure(self._name, self._halt, lambda: self._lost)

    def _to_si(self, pulses: tuple[int, ...]) -> Position:
        return {letter: pulses[_LETTERS.index(letter)] / axis.units_per_si for letter, axis in self._axes.items()}
