"""An OptoSigma SHOT-302GS or 304GS, as seen from its serial line. Lengths are in pulses. Time is passed in."""

import math
import re

from sim_backends._carriage import Carriage, Vector

_SPEED = re.compile(r"S(\d{1,6})F(\d{1,6})R(\d{1,4})")
_PULSES = re.compile(r"([-+])P(\d{1,9})")
_POWER_UP_SPEED = (500, 5000, 200)  # start and top in pulses a second, and the ramp in ms
_MOST_PULSES_S, _LONGEST_RAMP_MS, _LONGEST_LINE = 500_000, 1000, 256


class _Refusal(Exception):
    pass


class ShotController:
    one_client = True

    def __init__(self, carriage: Carriage, homing_speeds: Vector, acknowledges: bool = True) -> None:
        self.carriage, self._homing_speeds, self._acknowledges = carriage, homing_speeds, acknowledges
        self._count = len(carriage.letters)
        self._now_s = 0.0
        self.power_cycle()

    def power_cycle(self) -> None:
        """It says nothing, and counts from zero wherever it stands."""
        self.carriage.halt(self._now_s)
        for axis in range(self._count):
            self.carriage.set_count(axis, 0.0)
        self._speeds = [_POWER_UP_SPEED] * self._count
        self._target: Vector | None = None  # until G:
        self._homing: list[int] = []
        self._accepted = True
        self._limit_mask = self._mask_on_arrival = 0
        self._unfinished = b""

    def trip_limit(self) -> None:
        self.carriage.halt(self._now_s)
        self._limit_mask = 1

    def connect(self) -> "ShotController":
        self._unfinished = b""
        return self

    def due_s(self) -> float:
        return self.carriage.stroke.end_s if self.carriage.stroke else math.inf

    def advance(self, now_s: float) -> None:
        self._now_s = max(self._now_s, now_s)
        if self.due_s() <= now_s:
            self.carriage.arrive()
            for axis in self._homing:
                self.carriage.set_count(axis, 0.0)
            self._homing, self._limit_mask = [], self._mask_on_arrival

    def exchange(self, data: bytes) -> bytes:
        *lines, rest = (self._unfinished + data).split(b"\r\n")
        self._unfinished = rest[-_LONGEST_LINE:]
        replies = [self._respond(line.decode("latin-1")) for line in lines]
        return "".join(f"{reply}\r\n" for reply in replies if reply).encode()

    def _respond(self, line: str) -> str | None:
        state = "B" if self.carriage.stroke else "R"
        if line == "!:":
            return state
        if line == "Q:":
            counts = [round(count) for count in self.carriage.count_at(self._now_s)]
            fields = [f"{'-' if count < 0 else ' '}{abs(count):9d}" for count in counts]
            stop = ("KLMW" if self._count == 2 else "K123456789ABCDEW")[self._limit_mask]
            return ",".join([*fields, "K" if self._accepted else "X", stop, state])
        try:
            if state == "B" and not line.startswith("L:"):
                raise _Refusal
            if line == "?:V":
                return "V1.00"
            if line == "?:DW":
                return "".join(f"S{start}F{top}R{ramp}" for start, top, ramp in self._speeds)
            self._command(line)
            self._accepted = True
        except _Refusal:
            self._accepted = False
        return ("OK" if self._accepted else "NG") if self._acknowledges else None

    def _command(self, line: str) -> None:
        carriage = self.carriage
        if line == "G:" and self._target:
            self._go(carriage.place_of(self._target))
            return
        if line == "L:E":
            line = "L:W"
            carriage.halt(self._now_s)
        if not (match := re.fullmatch(rf"([AMHRLD]):([W1-{self._count}])(.*)", line)):
            raise _Refusal
        axes = list(range(self._count)) if match[2] == "W" else [int(match[2]) - 1]
        match match[1], match[3]:
            case "A" | "M" as kind, text:
                target = list(carriage.count_at(self._now_s))
                for axis, (sign, pulses) in zip(axes, _groups(_PULSES, text, len(axes)), strict=True):
                    target[axis] = int(sign + pulses) + (kind == "M") * target[axis]
                self._target = tuple(target)
            case "D", text:
                speeds = [(int(s), int(f), int(r)) for s, f, r in _groups(_SPEED, text, len(axes))]
                if not all(1 <= s <= f <= _MOST_PULSES_S and r <= _LONGEST_RAMP_MS for s, f, r in speeds):
                    raise _Refusal
                for axis, speed in zip(axes, speeds, strict=True):
                    self._speeds[axis] = speed
            case "H", "":
                place = tuple(0.0 if axis in axes else at for axis, at in enumerate(carriage.place_at(self._now_s)))
                self._homing, self._limit_mask, self._mask_on_arrival = axes, 0, 0
                accelerations = tuple(5 * speed for speed in self._homing_speeds)
                carriage.start(self._now_s, place, math.inf, self._homing_speeds, accelerations, homing=True)
            case "R", "":
                for axis in axes:
                    carriage.set_count(axis, 0.0)
            case "L", "":
                if carriage.stroke:
                    self._homing, self._mask_on_arrival = [], 0
                    carriage.brake(self._now_s)
            case _:
                raise _Refusal

    def _go(self, place: Vector) -> None:
        """A limit switch stops its own axis; the others go on."""
        end = tuple(min(max(at, low), high) for at, (low, high) in zip(place, self.carriage.switches, strict=True))
        self._target, self._limit_mask = None, 0
        self._mask_on_arrival = sum(1 << axis for axis in range(self._count) if end[axis] != place[axis])
        tops = tuple(float(top) for _, top, _ in self._speeds)
        accelerations = tuple(1000 * top / max(ramp_ms, 1) for _, top, ramp_ms in self._speeds)
        self.carriage.start(self._now_s, end, math.inf, tops, accelerations)


def _groups(pattern: re.Pattern[str], text: str, count: int) -> list[tuple[str, ...]]:
    if pattern.sub("", text) or len(groups := pattern.findall(text)) != count:
        raise _Refusal
    return groups
