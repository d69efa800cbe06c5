"""The acquisition loop: move, settle, read, commit. It knows no geometry, and resuming is the same loop."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import drivers
from scanner._acquire.events import Events
from scanner._bench.gantry import Gantry
from scanner._plan.steps import ByHand, Itinerary, Move, Step, Turn
from scanner._plan.workspace import Points
from scanner._settings.job import Measure
from scanner._storage.journal import Journal

_NAP_S = 0.2


@dataclass(frozen=True)
class Loop:
    gantry: Gantry
    receiver: drivers.Receiver
    operator: Callable[[ByHand], None]
    sleep: Callable[[float], None]
    cancel: threading.Event
    events: Events

    def run(
        self, itinerary: Itinerary, approach: list[Step], todo: Sequence[int], measure: Measure, journal: Journal
    ) -> None:
        total = len(itinerary.plan.points_m)
        for count, index in enumerate(todo):
            reached_m = self._follow(itinerary.between(todo[count - 1], index) if count else approach)
            self._settle(measure.settle_s)
            reading = self._read(measure.averages)
            journal.commit(index, time.time(), reached_m, reading)
            self.events.emit("point", done=total - len(todo) + count + 1, total=total)
        self._follow(itinerary.retreat(todo[-1]))

    def _follow(self, steps: list[Step]) -> Points:
        """Returns the position read back after the last move."""
        reached_m = np.full(3, np.nan)
        for step in steps:
            self._stop_if_asked()
            match step:
                case Move():
                    reached_m = self.gantry.move_to(step.to_m)
                case Turn():
                    self.gantry.turn_to(step.to_rad)
                case ByHand():
                    self.events.emit("prompt", message=step.request)
                    self.operator(step)
        return reached_m

    def _settle(self, time_s: float) -> None:
        while time_s > 0:
            self._stop_if_asked()
            self.sleep(min(time_s, _NAP_S))
            time_s -= _NAP_S

    def _read(self, averages: int) -> drivers.Reading:
        readings = []
        for _ in range(averages):
            self._stop_if_asked()
            readings.append(self.receiver.acquire())
        return average(readings)

    def _stop_if_asked(self) -> None:
        if self.cancel.is_set():
            raise drivers.StoppedError("Stopped on request; the stage is at rest.")


def average(readings: Sequence[drivers.Reading]) -> drivers.Reading:
    """The mean of both channels, after turning each sweep so that its reference has the first one's phase.

    A free-running source has another phase in every sweep, so a plain mean would tend to zero.
    """
    if len(readings) == 1:
        return readings[0]
    probe_v = np.array([reading.probe_v for reading in readings])
    reference_v = np.array([reading.reference_v for reading in readings])
    turn = np.exp(1j * (np.angle(reference_v[0]) - np.angle(reference_v)))
    return drivers.Reading((probe_v * turn).mean(axis=0), (reference_v * turn).mean(axis=0))
