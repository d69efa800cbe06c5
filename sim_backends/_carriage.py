"""The mechanics of a stage, whatever controls it. Lengths are in the controller's units (mm, degrees).

A *place* is where the carriage really is. A *count* is where the controller believes it to be, in whole steps.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

Vector = tuple[float, ...]

HISTORY_LENGTH = 20_000  # strokes
_TOUCH = 1e-6  # closer than this to a switch is on it


class Stroke:
    """A straight run that speeds up, cruises, and brakes to rest."""

    def __init__(
        self,
        start_s: float,
        start: Vector,
        end: Vector,
        *,
        top_speed: float,
        acceleration: float,
        entry_speed: float = 0.0,
        homing: bool = False,
    ) -> None:
        self.start_s, self.start, self.end, self.homing = start_s, start, end, homing
        self.length = math.dist(start, end)
        self.direction = tuple((b - a) / (self.length or 1.0) for a, b in zip(start, end, strict=True))
        self.acceleration = acceleration
        self._entry_speed = entry_speed
        self._peak_speed = min(top_speed, math.sqrt(acceleration * self.length + entry_speed**2 / 2))
        self._ramp_s = max(0.0, self._peak_speed - entry_speed) / acceleration
        self._ramp_length = (entry_speed + self._peak_speed) / 2 * self._ramp_s
        self._brake_s = self._peak_speed / acceleration
        cruise_length = max(0.0, self.length - self._ramp_length - self._peak_speed * self._brake_s / 2)
        self._duration_s = self._ramp_s + cruise_length / (self._peak_speed or 1.0) + self._brake_s
        self.end_s = start_s + self._duration_s

    def progress(self, at_s: float) -> tuple[float, float]:
        """Distance covered and speed."""
        elapsed_s = min(max(at_s - self.start_s, 0.0), self._duration_s)
        if elapsed_s < self._ramp_s:
            speed = self._entry_speed + self.acceleration * elapsed_s
            return (self._entry_speed + speed) / 2 * elapsed_s, speed
        left_s = self._duration_s - elapsed_s
        if left_s > self._brake_s:
            return self._ramp_length + self._peak_speed * (elapsed_s - self._ramp_s), self._peak_speed
        return self.length - self.acceleration * left_s**2 / 2, self.acceleration * left_s

    def place_at(self, at_s: float) -> Vector:
        return self.end if at_s >= self.end_s else self.place_after(self.progress(at_s)[0])

    def place_after(self, distance: float) -> Vector:
        return tuple(a + distance * d for a, d in zip(self.start, self.direction, strict=True))

    def time_after(self, distance: float) -> float:
        early_s, late_s = self.start_s, self.end_s
        for _ in range(50):
            middle_s = (early_s + late_s) / 2
            early_s, late_s = (middle_s, late_s) if self.progress(middle_s)[0] < distance else (early_s, middle_s)
        return late_s


class Carriage:
    def __init__(self, letters: str, place: Vector, switches: Sequence[tuple[float, float]], steps: Vector) -> None:
        """`switches` are the places of each axis's lower and upper limit switch, and `steps` its steps in a unit."""
        self.letters = letters
        self.switches = switches
        self.steps = steps
        self.stroke: Stroke | None = None  # under way
        self.history: deque[Stroke] = deque(maxlen=HISTORY_LENGTH)
        self.backlash: Vector = (0.0,) * len(place)
        self.on_move: Callable[[Vector], Vector] = lambda run: (0.0,) * len(run)  # gives the steps that are lost
        self._slack = [0.0] * len(place)  # how far each motor can go forwards before the carriage follows
        self._rest = place
        self._count_zero = list(place)

    def stroke_at(self, at_s: float) -> Stroke | None:
        """The last stroke begun by then."""
        return next((stroke for stroke in reversed(self.history) if stroke.start_s <= at_s), None)

    def place_at(self, at_s: float) -> Vector:
        if stroke := self.stroke_at(at_s):
            return stroke.place_at(at_s)
        return self.history[0].start if self.history else self._rest

    def count_at(self, at_s: float) -> Vector:
        place = self.stroke.place_at(at_s) if self.stroke else self._rest
        return self._whole_steps(a - zero for a, zero in zip(place, self._count_zero, strict=True))

    def speed_at(self, at_s: float) -> float:
        return self.stroke.progress(at_s)[1] if self.stroke else 0.0

    def set_count(self, axis: int, count: float) -> None:
        self._count_zero[axis] = self._rest[axis] - count

    def place_of(self, count: Vector) -> Vector:
        return tuple(c + zero for c, zero in zip(self._whole_steps(count), self._count_zero, strict=True))

    def start(
        self, now_s: float, end: Vector, speed: float, top_speeds: Vector, accelerations: Vector, homing: bool = False
    ) -> None:
        """Set off for a place, at `speed` or as fast as every axis allows."""
        end = self._true_end(end, homing)
        length = math.dist(self._rest, end)
        shares = [abs(b - a) / length if length else 1.0 for a, b in zip(self._rest, end, strict=True)]

        def along_path(limits: Vector) -> float:
            return min(limit / share for limit, share in zip(limits, shares, strict=True) if share)

        top_speed, acceleration = min(speed, along_path(top_speeds)), along_path(accelerations)
        self._run(Stroke(now_s, self._rest, end, top_speed=top_speed, acceleration=acceleration, homing=homing))

    def arrive(self) -> None:
        if self.stroke:
            self._rest, self.stroke = self.stroke.end, None

    def halt(self, now_s: float) -> None:
        """Stop dead."""
        if self.stroke:
            self.stroke.end, self.stroke.end_s = self.place_of(self.count_at(now_s)), now_s
            self.arrive()

    def jam(self, now_s: float) -> None:
        """Stop dead, but stay under way until halted or braked."""
        self.halt(now_s)
        self.stroke = Stroke(now_s, self._rest, self._rest, top_speed=1.0, acceleration=1.0)
        self.stroke.end_s = math.inf

    def brake(self, now_s: float) -> None:
        """Slow to rest along the present stroke."""
        if not (stroke := self.stroke):
            return
        covered, speed = stroke.progress(now_s)
        stop = stroke.place_after(min(stroke.length, covered + speed**2 / (2 * stroke.acceleration)))
        end = self.place_of(tuple(a - zero for a, zero in zip(stop, self._count_zero, strict=True)))
        self.halt(now_s)
        if speed:
            self._run(
                Stroke(now_s, self._rest, end, top_speed=speed, acceleration=stroke.acceleration, entry_speed=speed)
            )

    def pressed_at(self, at_s: float) -> str:
        """Letters of the axes that stand on a switch."""
        axes = zip(self.letters, self.place_at(at_s), self.switches, strict=True)
        return "".join(letter for letter, at, (low, high) in axes if not low + _TOUCH < at < high - _TOUCH)

    def switch_change_s(self) -> float:
        """When the present stroke first presses or releases a switch; infinity if it does not."""
        if not (stroke := self.stroke):
            return math.inf
        distances = [
            (switch - stroke.start[axis]) / stroke.direction[axis]
            for axis, (low, high) in enumerate(self.switches)
            for switch, edge in ((low, low + _TOUCH), (high, high - _TOUCH))
            if (stroke.start[axis] < edge) != (stroke.end[axis] < edge)
        ]
        return stroke.time_after(min(distances)) if distances else math.inf

    def _true_end(self, end: Vector, homing: bool) -> Vector:
        """Backlash and lost steps shorten the carriage's way, and not the count's. Homing goes by the switches."""
        run = tuple(b - a for a, b in zip(self._rest, end, strict=True))
        if max(map(abs, run)) < _TOUCH:
            return end
        short = [0.0] * len(run) if homing else list(self.on_move(run))
        for axis, way in enumerate(run):
            slack = min(max(self._slack[axis] - way, 0.0), self.backlash[axis])
            if not homing:
                short[axis] += self._slack[axis] - slack
            self._slack[axis] = slack
            self._count_zero[axis] -= short[axis]
        return tuple(at - less for at, less in zip(end, short, strict=True))

    def _run(self, stroke: Stroke) -> None:
        self.stroke = stroke
        if stroke.length:
            self.history.append(stroke)

    def _whole_steps(self, count: Iterable[float]) -> Vector:
        return tuple(round(c * steps) / steps for c, steps in zip(count, self.steps, strict=True))
