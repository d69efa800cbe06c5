"""A 3-D printer that runs Marlin 2.1.2, as seen from its serial line. Time is passed in."""

import math
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import xor

from sim_backends._carriage import Carriage, Vector

Task = Iterator[None]  # the work of one line, which yields while it waits for the carriage

_LETTERS = "XYZ"
_VERSION = "Marlin 2.1.2"
_BUSY = "echo:busy: processing"
_KEEPALIVE_S, _IDLE_TIMEOUT_S = 2.0, 120.0
_LEAST_STEPS, _PLANNER_BLOCKS, _LONGEST_LINE = 6, 15, 96
_HOMING_CLEARANCE_MM = 5.0
_COMMAND = re.compile(r"([GM]\d+)(.*)")
_WORD = re.compile(r"([A-Z])([-+]?\d*\.?\d+|[-+]?\d+\.?)?")  # what follows a number, such as e-05, is ignored


@dataclass(frozen=True)
class Printer:
    """By axis, in mm and seconds."""

    top_speeds: Vector
    accelerations: Vector
    homing_speeds: Vector
    homes_up: tuple[bool, ...]


class MarlinController:
    one_client = True

    def __init__(self, printer: Printer, carriage: Carriage) -> None:
        self.carriage, self._printer = carriage, printer
        self._now_s = 0.0
        self._outgoing: list[str] = []
        self._moves: deque[tuple[Vector, float]] = deque()  # not yet begun
        self.power_cycle()

    @property
    def motors_on(self) -> bool:
        return bool(self.carriage.stroke) or self._now_s < self._rest_since_s + (self._idle_timeout_s or math.inf)

    def power_cycle(self) -> None:
        self._stop_dead()
        for axis in range(len(_LETTERS)):
            self.carriage.set_count(axis, 0.0)
        self._target: Vector = (0.0, 0.0, 0.0)
        self._planned: Vector = self._target  # they differ by a move that is held back
        self._homed: set[int] = set()
        self._unfinished, self._lines = b"", deque[str]()
        self._task: Task | None = None
        self._keepalive_s = math.inf
        self._speed, self._relative, self._last_number, self._killed = 25.0, False, 0, False
        self._idle_timeout_s, self._rest_since_s = _IDLE_TIMEOUT_S, self._now_s
        self._outgoing += ["start", "PowerUp", _VERSION, *self._settings()]

    def trip_limit(self) -> None:
        self._stop_dead()
        self._outgoing.append(f"echo:endstops hit:  X:{self._target[0]:.2f}")

    def connect(self) -> "MarlinController":
        """A line under way goes on, and its `ok` goes to the new client. Opening the port revives a killed board."""
        self._unfinished = b""
        self._outgoing.clear()
        if self._killed:
            self.power_cycle()
        return self

    def due_s(self) -> float:
        return min(self.carriage.stroke.end_s, self._keepalive_s) if self.carriage.stroke else math.inf

    def advance(self, now_s: float) -> None:
        if self._task and now_s >= self._keepalive_s:
            self._keepalive_s = now_s + _KEEPALIVE_S
            if self._outgoing[-1:] != [_BUSY]:
                self._outgoing.append(_BUSY)
        while (stroke := self.carriage.stroke) and stroke.end_s <= now_s:
            self._now_s = self._rest_since_s = stroke.end_s
            self.carriage.arrive()
            self._work()
        self._now_s = max(self._now_s, now_s)

    def exchange(self, data: bytes) -> bytes:
        *lines, rest = re.split(rb"[\r\n]", self._unfinished + data)
        self._unfinished = rest[:_LONGEST_LINE]
        for line in lines:
            if (text := line.decode("latin-1").partition(";")[0].strip()) and not self._killed:
                self._read(text)
                self._work()
        self._work()
        said, self._outgoing = self._outgoing, []
        return "".join(f"{line}\n" for line in said).encode("latin-1")

    def _read(self, line: str) -> None:
        """Numbers are checked, and the stops act, as soon as a line is read."""
        if numbered := re.fullmatch(r"(N(\d+) *([^*]*))(?:\*(\d+))?.*", line):
            number, line = int(numbered[2]), numbered[3]
            if number == self._last_number and "M110" not in line:
                return
            if number != self._last_number + 1 and "M110" not in line:
                complaint = "Line Number is not Last Line Number+1"
            elif not numbered[4]:
                complaint = "No Checksum with line number"
            elif int(numbered[4]) != reduce(xor, numbered[1].encode("latin-1")):
                complaint = "checksum mismatch"
            else:
                self._last_number = number
                self._lines.append(line)
                return
            last = self._last_number
            self._outgoing += [f"Error:{complaint}, Last Line: {last}", f"Resend: {last + 1}", "ok"]
        elif line == "M112":
            self._kill("echo:M112 Shutdown")
        elif line == "M410" and self.carriage.stroke and self.carriage.stroke.homing:
            self._kill("echo:Homing Failed")
        else:
            if line == "M410":
                self._stop_dead()
            self._lines.append(line)

    def _kill(self, why: str) -> None:
        self._stop_dead()
        self._killed, self._task = True, None
        self._lines.clear()
        self._outgoing += [why, "Error:Printer halted. kill() called!"]

    def _stop_dead(self) -> None:
        self._moves.clear()
        self.carriage.halt(self._now_s)
        self._target = self._planned = self.carriage.count_at(self._now_s)

    def _work(self) -> None:
        """Run lines until one has to wait, or none is left."""
        while True:
            if self._moves and not self.carriage.stroke:
                count, speed = self._moves.popleft()
                self._start(self.carriage.place_of(count), speed)
            if not self._task:
                if not self._lines:
                    return
                self._task, self._keepalive_s = self._execute(self._lines.popleft()), self._now_s + _KEEPALIVE_S
            if next(self._task, "done") is None:
                return
            self._task, self._keepalive_s = None, math.inf
            self._outgoing.append("ok")

    def _start(self, place: Vector, speed: float, homing: bool = False) -> None:
        self.carriage.start(self._now_s, place, speed, self._printer.top_speeds, self._printer.accelerations, homing)

    def _execute(self, line: str) -> Task:
        match = _COMMAND.match(line)
        words = {letter: float(value) if value else None for letter, value in _WORD.findall(match[2] if match else "")}
        match match[1] if match else "":
            case "G0" | "G1":
                while len(self._moves) >= _PLANNER_BLOCKS:
                    yield
                self._move({letter: value for letter, value in words.items() if value is not None})
            case "G4" | "M400":
                yield from self._until_at_rest()
            case "G28":
                yield from self._home(words)
            case "G90" | "G91" as mode:
                self._relative = mode == "G91"
            case "M18" | "M84" if (seconds := words.get("S")) is not None:
                self._idle_timeout_s = seconds
            case "M110":
                self._last_number = int(words.get("N") or 0)
            case "M114":
                self._outgoing.append(self._report())
            case "M115":
                name = f"FIRMWARE_NAME:{_VERSION} (simulated) SOURCE_CODE_URL:github.com/MarlinFirmware/Marlin"
                self._outgoing += [f"{name} PROTOCOL_VERSION:1.0", "Cap:EMERGENCY_PARSER:0"]
            case "M119":
                ends = zip("xyz", self._printer.homes_up, strict=True)
                self._outgoing += [
                    "Reporting endstop status",
                    *(f"{k}_{'max' if up else 'min'}: open" for k, up in ends),
                ]
            case "M211":
                lows, highs = zip(*self.carriage.switches, strict=True)
                self._outgoing += ["  M211 S1 ; ON", f"  Min:  {_words(lows)}   Max:  {_words(highs)}"]
            case "M503":
                self._outgoing += self._settings()
            case "G21" | "M155" | "M410":
                pass
            case _:
                self._outgoing.append(f'echo:Unknown command: "{line}"')

    def _move(self, words: dict[str, float]) -> None:
        if words.get("F", 0) > 0:
            self._speed = words["F"] / 60
        target = list(self._target)
        for axis, letter in enumerate(_LETTERS):
            if letter in words:
                target[axis] = words[letter] + self._relative * target[axis]
            if axis in self._homed:  # software endstops say nothing
                low, high = self.carriage.switches[axis]
                target[axis] = min(max(target[axis], low), high)
        self._target = tuple(target)
        if (
            max(abs(b - a) for a, b in zip(self._steps(self._planned), self._steps(self._target), strict=True))
            >= _LEAST_STEPS
        ):
            self._planned = self._target
            self._moves.append((self._target, self._speed))

    def _until_at_rest(self) -> Task:
        while self._moves or self.carriage.stroke:
            yield

    def _home(self, words: dict[str, float | None]) -> Task:
        carriage, printer = self.carriage, self._printer
        axes = [axis for axis, letter in enumerate(_LETTERS) if letter in words] or [0, 1, 2]
        if "O" in words and self._homed >= set(axes):
            return
        yield from self._until_at_rest()
        clearance = _HOMING_CLEARANCE_MM if words.get("R") is None else words["R"]
        if axes != [2] and clearance and clearance > self._planned[2]:
            self._start(carriage.place_of((*self._planned[:2], clearance)), printer.homing_speeds[2], homing=True)
            yield from self._until_at_rest()
        for axis in sorted(axes, key=lambda axis: not (axis == 2 and printer.homes_up[2])):
            place = list(carriage.place_at(self._now_s))
            place[axis] = carriage.switches[axis][printer.homes_up[axis]]
            self._start(tuple(place), printer.homing_speeds[axis], homing=True)
            yield from self._until_at_rest()
            carriage.set_count(axis, place[axis])
            self._homed.add(axis)
        self._target = self._planned = carriage.count_at(self._now_s)
        self._outgoing.append(self._report())

    def _steps(self, count: Vector) -> list[int]:
        return [round(at * steps) for at, steps in zip(count, self.carriage.steps, strict=True)]

    def _report(self) -> str:
        """Of the last target, even while the carriage is on its way."""
        (x, y, z), counts = self._target, self._steps(self._planned)
        return f"X:{x:z.2f} Y:{y:z.2f} Z:{z:z.2f} E:0.00 Count X:{counts[0]} Y:{counts[1]} Z:{counts[2]}"

    def _settings(self) -> list[str]:
        return [
            f"echo:  M92 {_words(self.carriage.steps)} E500.00",
            f"echo:  M203 {_words(self._printer.top_speeds)} E25.00",
            f"echo:  M201 {_words(self._printer.accelerations)} E10000.00",
        ]


def _words(values: Vector) -> str:
    return " ".join(f"{letter}{value:.2f}" for letter, value in zip(_LETTERS, values, strict=True))
