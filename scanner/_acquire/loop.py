"""The acquisition loop: move, settle, read, commit. It knows no geometry, and resuming is the same loop.

A point is read out and committed while the stage goes to the next. Its event follows the commit, and no other reading
is taken before that, so a kill costs at most the one point.
"""

import time
from collections import deque
from collections.abc import Iterable

import numpy as np

from scanner._acquire.controls import Controls
from scanner._acquire.listening import Listening
from scanner._acquire.logbook import Logbook
from scanner._acquire.motion import Motion
from scanner._acquire.readers import Stance
from scanner._acquire.ties import TieRule, Ties
from scanner._plan.workspace import Points
from scanner._readings import Entry
from scanner._scan import Scan, measured
from scanner._storage.journal import Journal


class Loop:
    def __init__(
        self,
        scan: Scan,
        motion: Motion,
        listening: Listening,
        tie_rule: TieRule | None,
        journal: Journal,
        controls: Controls,
        logbook: Logbook,
    ) -> None:
        self._scan, self._motion, self._listening = scan, motion, listening
        self._journal, self._controls = journal, controls
        self._ties = tie_rule and Ties(tie_rule, scan, motion, self.take, journal, logbook)
        self._measured, self._done = measured(scan), scan.done
        self._placements = np.cumsum(motion.itinerary.plan.reference_moves())  # of the reference, for each point
        self._placement = 0
        self._reached_m: dict[str, Points] = {}
        self._sampled_s = 0.0
        self._to_space = motion.itinerary.arms["probe"].side.stage.frame.to_space

    def run(self, todo: Iterable[int]) -> None:
        """Returns when those points are measured, and confirmed by the tie points if there are any."""
        plan, waiting = self._motion.itinerary.plan, deque(todo)
        self._measured = np.append(self._measured, np.zeros(len(plan.points_m) - len(self._measured), dtype=bool))
        self._placements = np.cumsum(plan.reference_moves())
        while True:
            if self._ties and (again := self._ties.check(waiting[0]) if waiting else self._ties.close()):
                waiting.extendleft(reversed(again))
            if not waiting:
                return
            self._controls.wait_while_paused()
            index = waiting.popleft()
            self._measure(index, waiting[0] if waiting else None)

    def take(self, index: int) -> Entry:
        """A reading that is not one of the scan's points."""
        return self._read(index, Stance(lambda: self._stand_at(index), None), None)

    def _stand_at(self, index: int) -> None:
        self._controls.stop_if_asked()
        self._motion.go_to(index)
        self._reached_m, self._sampled_s = dict(self._motion.reached_m), time.time()

    def _read(self, index: int, stance: Stance, kept_as: int | None) -> Entry:
        if self._placements[index] != self._placement:
            self._placement = self._placements[index]
            self._listening.expect(self._usual_reference_v())
        return self._listening.read(stance, kept_as)

    def _measure(self, index: int, following: int | None) -> None:
        onwards = [] if following is None else [following]

        def release() -> None:
            if onwards:  # once only, so that retakes do not shuttle the probe
                self._motion.set_off(onwards.pop())

        entry = self._read(index, Stance(lambda: self._stand_at(index), release), index)
        release()
        reached_m = {arm: self._to_space(at_m) for arm, at_m in self._reached_m.items()}
        self._journal.commit(index, self._sampled_s, reached_m, entry)
        if self._ties:
            self._ties.unconfirmed.append(index)
        if not self._measured[index]:
            self._measured[index], self._done = True, self._done + 1
            self._controls.events.emit("point", done=self._done, total=len(self._measured))

    def _usual_reference_v(self) -> float:
        """From earlier runs, so that a device that sleeps when the scan is resumed is noticed."""
        scan = self._scan
        assert scan.raw
        rows = (self._placements[: scan.total] == self._placement) & (scan.flags == 0).any(axis=1)
        return float(np.median(np.linalg.norm(scan.raw.reference_v[rows], axis=1))) if rows.any() else 0.0
