"""How GRBL drives its carriage: the queue of moves, feed hold, hard limits and the homing cycle."""

import math
from collections import deque
from collections.abc import Generator

from sim_backends import _grbl_firmware as fw
from sim_backends._carriage import Carriage, Vector

_START_DELAY_S = 0.001  # between a move's ok and its first step, the state is still Idle
_SEARCH_PER_TRAVEL = 1.5
_SWITCH_RELEASE_MM = 0.05  # a shorter pull-off leaves the switch pressed


class Planner:
    """Runs queued moves one after another, each from rest to rest."""

    def __init__(self, carriage: Carriage, settings: fw.Settings) -> None:
        self.carriage = carriage
        self.queue: deque[tuple[Vector, float]] = deque()  # target count and feed; the first is under way
        self.held = False
        self.jogging = False
        self._settings = settings
        self._braking = False  # the present stroke ends short of its target
        self._start_s = self._trip_s = math.inf

    @property
    def busy(self) -> bool:
        return bool(self.queue or self.carriage.stroke)

    def add(self, now_s: float, target: Vector, feed: float, jog: bool = False) -> None:
        if not self.busy:
            self.jogging = jog
            self._start_s = now_s if jog else now_s + _START_DELAY_S
        self.queue.append((target, feed))

    def due_s(self) -> float:
        return min(self._trip_s, self.carriage.stroke.end_s) if self.carriage.stroke else self._start_s

    def step(self, now_s: float) -> bool:
        """Do what is due. True if a limit switch tripped."""
        if self.carriage.stroke:
            if now_s >= self._trip_s:
                self.clear(now_s)
                return True
            self.carriage.arrive()
            if self.queue and not self._braking:
                self.queue.popleft()
        self._start_s, self._braking = math.inf, False
        if self.queue and not self.held:
            target, feed = self.queue[0]
            self._start(now_s, self.carriage.place_of(target), feed)
            self._watch_switches()
        self.jogging = self.jogging and self.busy
        return False

    def hold(self, now_s: float) -> None:
        if not self.held:
            self.held = True
            self._brake(now_s)

    def resume(self, now_s: float) -> bool:
        """True if the hold ended. It cannot while the carriage is still braking."""
        if not self.held or self.carriage.stroke:
            return False
        self.held = False
        self._start_s = now_s
        return True

    def cancel(self, now_s: float) -> None:
        """Brake, and forget the queue."""
        self.queue.clear()
        self._brake(now_s)
        self.jogging = self.jogging and self.busy

    def clear(self, now_s: float) -> None:
        """Stop dead, and forget everything."""
        self.carriage.halt(now_s)
        self.queue.clear()
        self.held = self.jogging = self._braking = False
        self._start_s = self._trip_s = math.inf

    def home(self, now_s: float) -> Generator[float, None, fw.Alarm | None]:
        """Seek, pull off, locate and pull off, for each group of axes. Yields the times at which to be resumed."""
        settings, carriage = self._settings, self.carriage
        pull_off, travels = settings[fw.HOMING_PULL_OFF], settings.of_axes(fw.TRAVEL)
        for axes in settings.homing_cycles():
            towards = {axis: -1 if settings.bit(fw.HOMING_DIRECTIONS, axis) else 1 for axis in axes}
            switches = {axis: carriage.switches[axis][towards[axis] > 0] for axis in axes}
            reach = _SEARCH_PER_TRAVEL * max(travels[axis] for axis in axes)
            for feed in (settings[fw.HOMING_SEEK], settings[fw.HOMING_FEED]):
                place = carriage.place_at(now_s)
                gaps = {axis: max(0.0, (switches[axis] - place[axis]) * towards[axis]) for axis in axes}
                runs = {axis: min(gaps[axis], reach) * towards[axis] for axis in axes}
                now_s = yield from self._homing_stroke(now_s, runs, feed)
                if max(gaps.values()) > reach:
                    return fw.Alarm.NO_SWITCH_FOUND
                runs = {axis: -pull_off * towards[axis] for axis in axes}
                now_s = yield from self._homing_stroke(now_s, runs, settings[fw.HOMING_SEEK])
                if pull_off < _SWITCH_RELEASE_MM or set(carriage.pressed_at(now_s)) & {
                    carriage.letters[a] for a in axes
                }:
                    return fw.Alarm.PULL_OFF_FAILED
            for axis in axes:
                carriage.set_count(axis, -pull_off if towards[axis] > 0 else pull_off - travels[axis])
        return None

    def _homing_stroke(self, now_s: float, runs: dict[int, float], feed: float) -> Generator[float, None, float]:
        for axis in runs:
            self.carriage.set_count(axis, 0.0)
        end = tuple(at + runs.get(axis, 0.0) for axis, at in enumerate(self.carriage.place_at(now_s)))
        longest = max(map(abs, runs.values())) or 1.0
        self._trip_s = math.inf
        self._start(now_s, end, feed * max(1.0, math.hypot(*runs.values()) / longest), homing=True)
        end_s = self.due_s() + self._settings[fw.HOMING_DEBOUNCE_MS] / 1000
        yield end_s
        return end_s

    def _start(self, now_s: float, end: Vector, feed: float, homing: bool = False) -> None:
        top_speeds = tuple(top / 60 for top in self._settings.of_axes(fw.TOP_FEED))
        self.carriage.start(now_s, end, feed / 60, top_speeds, self._settings.of_axes(fw.ACCELERATION), homing)

    def _brake(self, now_s: float) -> None:
        self.carriage.brake(now_s)
        self._start_s, self._braking = math.inf, self.carriage.stroke is not None
        self._watch_switches()

    def _watch_switches(self) -> None:
        self._trip_s = self.carriage.switch_change_s() if self._settings.bit(fw.HARD_LIMITS) else math.inf
