"""Choosing and revisiting tie points, and acting on what they show."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scanner._acquire.logbook import Logbook
from scanner._acquire.motion import Motion, PositionUnknownError
from scanner._drift import TIE_POINTS, TIE_READS, Ratios, compare, scatter
from scanner._errors import RunError
from scanner._plan.grid import Plan
from scanner._readings import Entry
from scanner._scan import IN_DOUBT, Scan, measured
from scanner._storage.journal import Journal

_FEWEST_IN_A_PASS = 30
_CANDIDATES_A_SIDE = 3
_MOST_TRIES = 4


@dataclass(frozen=True)
class TieRule:
    every_points: int
    tolerance: float


def unconfirmed_points(scan: Scan, plan: Plan) -> list[int]:
    """Those that were measured since the last visit to their pass's tie points."""
    ties = scan.raw and scan.raw.ties
    if not (scan.raw and ties):
        return []
    passes = np.cumsum(plan.pass_starts())
    since = (
        measured(scan) & (np.nan_to_num(scan.raw.times_s) > ties.times_s[-1]) & (passes == passes[ties.points[-1, 0]])
    )
    return np.flatnonzero(since & ((scan.raw.faults & IN_DOUBT) == 0)).tolist()


class Ties:
    """`check` and `close` return the points that must be measured again. Those are flagged until they have been."""

    def __init__(
        self,
        rule: TieRule,
        scan: Scan,
        motion: Motion,
        take: Callable[[int], Entry],
        journal: Journal,
        logbook: Logbook,
    ) -> None:
        self._rule, self._motion, self._take, self._journal, self._logbook = rule, motion, take, journal, logbook
        self.unconfirmed = unconfirmed_points(scan, motion.itinerary.plan)
        self._pass: range = range(0)
        self._points: list[int] = []
        self._first: Ratios | None = None
        self._variances: list[np.ndarray] = []
        self._homings, self._after_break = 0, True
        if scan.raw and (ties := scan.raw.ties):
            visits = ties.ratios[(ties.points == ties.points[-1]).all(axis=1)]
            self._points, self._first = ties.points[-1].tolist(), visits[0]
            self._variances = [scatter(visit) for visit in visits]
            self._pass = self._pass_of(self._points[0])
            if not (measured(scan) & ((scan.raw.faults & IN_DOUBT) == 0))[self._pass].any():
                # No reading rests on these visits, and the first may itself have lacked steps.
                journal.drop_ties(self._points)
                self._pass, self._first = range(0), None

    def check(self, index: int) -> list[int]:
        """Before the point `index` is measured."""
        if index not in self._pass:
            if again := self.close():
                return again
            self._open(index)
        elif self._after_break or self._was_homed or len(self.unconfirmed) >= self._rule.every_points:
            return self._confirm()
        return []

    def close(self) -> list[int]:
        return self._confirm() if self.unconfirmed else []

    @property
    def _was_homed(self) -> bool:
        return self._homings != self._motion.homings

    def _pass_of(self, index: int) -> range:
        starts = np.append(
            np.flatnonzero(self._motion.itinerary.plan.pass_starts()), len(self._motion.itinerary.plan.points_m)
        )
        after = int(np.searchsorted(starts, index, side="right"))
        return range(starts[after - 1], starts[after])

    def _open(self, index: int) -> None:
        self._pass, self._first, self._variances, self.unconfirmed = self._pass_of(index), None, [], []
        if len(self._pass) < _FEWEST_IN_A_PASS:
            return
        points_m = self._motion.itinerary.plan.points_m[self._pass.start : self._pass.stop, :2]
        shares = (np.arange(_CANDIDATES_A_SIDE) + 1) / (_CANDIDATES_A_SIDE + 1)
        aims_m = points_m.min(axis=0) + np.array([(x, y) for y in shares for x in shares]) * np.ptp(points_m, axis=0)
        candidates = sorted({self._pass.start + int(np.abs(points_m - aim_m).sum(axis=1).argmin()) for aim_m in aims_m})
        levels = [np.nan_to_num(np.linalg.norm(self._take(point).probe_v)) for point in candidates]
        self._points = sorted(candidates[rank] for rank in np.argsort(levels)[-TIE_POINTS:])
        first = self._true_visit() if len(self._points) == TIE_POINTS else None
        if first is None or not compare(first, first, scatter(first)).usable.any():
            self._logbook.caution(
                "The tie points of a pass were too noisy, so drift went unchecked there. Average more."
            )
            return
        self._first = first
        self._accept(first)

    def _true_visit(self) -> Ratios | None:
        """Where the stage may home, two visits with a homing between must agree, so that neither lacks steps."""
        visit = self._visit()
        for _ in range(_MOST_TRIES if self._motion.may_home_unattended else 0):
            self._motion.home_again()
            earlier, visit = visit, self._visit()
            if earlier is not None and visit is not None:
                variance = (scatter(earlier) + scatter(visit)) / 2
                if not compare(earlier, visit, variance).moved(self._rule.tolerance):
                    return visit
        return None if self._motion.may_home_unattended else visit

    def _visit(self) -> Ratios | None:
        entries = [self._take(point) for point in self._points for _ in range(TIE_READS)]
        if any(entry.faults or not entry.reference_v.all() for entry in entries):
            return None
        return np.array([entry.probe_v / entry.reference_v for entry in entries]).reshape(TIE_POINTS, TIE_READS, -1)

    def _agreeing_visit(self) -> Ratios | None:
        """A second look guards against a burst of noise."""
        assert self._first is not None
        for _ in range(2):
            if (visit := self._visit()) is not None:
                variance = np.mean([*self._variances, scatter(visit)], axis=0)
                if not compare(self._first, visit, variance).moved(self._rule.tolerance):
                    return visit
        return None

    def _confirm(self) -> list[int]:
        if self._first is None:
            self.unconfirmed, self._homings, self._after_break = [], self._motion.homings, False
            return []
        visit = self._agreeing_visit()
        # Homing would have hidden any steps that were lost before it.
        again = self.unconfirmed if visit is None or self._was_homed else []
        self._journal.flag(again, IN_DOUBT)
        self.unconfirmed = []
        self._accept(self._visit_after_homing(len(again)) if visit is None else visit)
        return again

    def _visit_after_homing(self, doubted: int) -> Ratios:
        flagged = (
            f"The {doubted} points since they last agreed are flagged, and resuming takes them again."
            if doubted
            else "If they still differ with everything in its place and the stage homed, start a new scan."
        )
        if not self._motion.may_home_unattended:
            raise PositionUnknownError(
                f"The tie points have changed: the stage has lost steps, or the device or a probe has moved. {flagged}"
            )
        for _ in range(_MOST_TRIES):
            self._motion.home_again()
            if (visit := self._agreeing_visit()) is not None:
                self._logbook.incident("lost_steps", f"The stage had lost steps. {doubted} points are taken again.")
                return visit
        raise RunError(
            "The tie points have changed, and homing does not bring them back: the device or the reference probe has "
            f"moved, or the device is in another mode. Put it back as it was. {flagged}"
        )

    def _accept(self, visit: Ratios) -> None:
        self._journal.add_tie(self._points, time.time(), self._after_break, visit)
        self._variances = [*self._variances[-20:], scatter(visit)]
        self._homings, self._after_break = self._motion.homings, False
