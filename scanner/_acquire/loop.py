"""The acquisition loop: move, settle, read, commit. It knows no geometry, and resuming is the same loop."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import drivers
from scanner._acquire.events import Events
from scanner._acquire.readers import Reader
from scanner._bench.gantry import Gantry
from scanner._plan.itinerary import Itinerary
from scanner._plan.steps import ByHand, Move, Step, Turn
from scanner._plan.workspace import Points
from scanner._readings import Entry
from scanner._storage.journal import Journal

_NAP_S = 0.2


@dataclass(frozen=True)
class Loop:
    gantries: Mapping[str, Gantry]
    reader: Reader
    settle_s: float
    operator: Callable[[ByHand], None]
    sleep: Callable[[float], None]
    cancel: threading.Event
    events: Events
    _reached_m: dict[str, Points] = field(default_factory=dict)

    def run(self, itinerary: Itinerary, first_steps: list[Step], todo: Sequence[int], journal: Journal) -> None:
        total, reference_moves = len(itinerary.plan.points_m), itinerary.plan.reference_moves()
        for count, index in enumerate(todo):
            steps = itinerary.between(todo[count - 1], index) if count else first_steps
            entry = self.read_after(steps, index, bool(reference_moves[index]))
            journal.commit(index, time.time(), self._reached_m, entry)
            self.events.emit("point", done=total - len(todo) + count + 1, total=total)

    def read_after(self, steps: Sequence[Step], point: int, new_reference: bool) -> Entry:
        self.follow(steps)
        self._settle()
        return self.reader.read(point, new_reference, self._stop_if_asked)

    def follow(self, steps: Sequence[Step]) -> None:
        for step in steps:
            self._stop_if_asked()
            if isinstance(step, Move):
                self._reached_m[step.arm] = self.gantries[step.arm].move_to(step.to_m)
            elif isinstance(step, Turn):
                self.gantries[step.arm].turn_to(step.to_rad)
            else:
                self.events.emit("prompt", message=step.request)
                self.operator(step)

    def _settle(self) -> None:
        left_s = self.settle_s
        while left_s > 0:
            self._stop_if_asked()
            self.sleep(min(left_s, _NAP_S))
            left_s -= _NAP_S

    def _stop_if_asked(self) -> None:
        if self.cancel.is_set():
            raise drivers.StoppedError("Stopped on request; the stage is at rest.")
