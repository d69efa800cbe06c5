"""How near the two probes have come to each other, seen from above."""

import math
from itertools import pairwise, takewhile

from sim_backends._carriage import Stroke
from sim_backends._world import Arm, World

_PIECES = 64  # into which a stretch is cut while both probes move, as their relative path is then curved


class Approach:
    """It counts while a probe is moved, by a stage or by hand, and neither is homing.

    So two stages may power up or home at the same place, but any later move that starts there counts.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        self._arms = [arm for arm in (world.arm, world.reference_arm) if arm]
        self._least_m, self._until_s = math.inf, 0.0
        self._latest: list[Stroke | None] = []

    def advance(self, now_s: float) -> None:
        """Keep up with the stages, whose history is bounded."""
        latest = [arm.carriage.history[-1] if arm.carriage.history else None for arm in self._arms]
        if latest != self._latest:
            self._latest = latest
            self.least_m(now_s)

    def due_s(self) -> float:
        return math.inf

    def note_placing(self, now_s: float) -> None:
        self._least_m = min(self._least_m, abs(self._gap_m(now_s)))

    def least_m(self, now_s: float) -> float:
        since_s, self._until_s = self._until_s, now_s
        if not self._world.has_reference_probe:
            return self._least_m
        strokes = [stroke for arm in self._arms for stroke in _strokes_since(arm, since_s)]
        times_s = {min(max(at_s, since_s), now_s) for stroke in strokes for at_s in (stroke.start_s, stroke.end_s)}
        for start_s, end_s in pairwise(sorted(times_s)):
            under_way = [stroke for stroke in strokes if stroke.start_s <= start_s and end_s <= stroke.end_s]
            if under_way and not any(stroke.homing for stroke in under_way):
                pieces = _PIECES if len(under_way) > 1 else 1
                gaps_m = [self._gap_m(start_s + (end_s - start_s) * piece / pieces) for piece in range(pieces + 1)]
                self._least_m = min(self._least_m, *(_nearest_to_zero(*ends) for ends in pairwise(gaps_m)))
        return self._least_m

    def _gap_m(self, at_s: float) -> complex:
        probe, reference = self._world.arm.pose_on_path(at_s), self._world.reference_pose(at_s, ringing=False)
        return complex(probe.x_m - reference.x_m, probe.y_m - reference.y_m) if reference else math.inf


def _strokes_since(arm: Arm, since_s: float) -> list[Stroke]:
    return list(takewhile(lambda stroke: stroke.end_s > since_s, reversed(arm.carriage.history)))


def _nearest_to_zero(start: complex, end: complex) -> float:
    run = end - start
    share = min(max((-start / run).real, 0.0), 1.0) if run else 0.0
    return abs(start + share * run)
