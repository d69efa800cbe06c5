"""The steps from each point of a plan to the next. Previews and scans follow the same ones.

Two probes keep their least distance all along the way: one goes round the other while that stands still, or both move
on ways that are that far apart everywhere.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scanner._errors import InputError
from scanner._plan.arm import Arm, Pose
from scanner._plan.grid import Plan
from scanner._plan.steps import Move, Place, Step, Together, Turn
from scanner._plan.workspace import Points, least_distance_m, nearest_pass_m
from scanner._units import place


@dataclass(frozen=True)
class Itinerary:
    plan: Plan
    arms: Mapping[str, Arm]  # "probe", and "reference" if that has a stage

    def approach(self, starts_m: Mapping[str, Points], index: int) -> list[Step]:
        """From wherever the stages stand. A reference that is moved by hand is out of the way."""
        probe, goal, reference = self.arms["probe"], self._pose(index), self._reference(index)
        if reference is None:
            return probe.approach(starts_m["probe"], goal, None)
        if "reference" not in self.arms:
            return [*probe.approach(starts_m["probe"], goal, None), Place(*reference)]
        return self._change_reference(
            index,
            starts_m["reference"],
            lambda parked: probe.approach(starts_m["probe"], parked, starts_m["reference"]),
            lambda parked: self.arms["reference"].approach(starts_m["reference"], reference, parked.point_m),
        )

    def between(self, previous: int, index: int) -> list[Step]:
        if index != previous + 1:
            return self._way(previous, index)
        return self.unusual_legs.get(index) or [Move("probe", self.plan.points_m[index])]

    def _way(self, previous: int, index: int) -> list[Step]:
        probe, start = self.arms["probe"], self._pose(previous)
        old, new = self._reference(previous), self._reference(index)
        if old is None or new is None:
            return probe.between(start, self._pose(index), None)
        if old.orientation == new.orientation and (old.point_m == new.point_m).all():
            return probe.between(start, self._pose(index), new.point_m)
        arm = self.arms.get("reference")
        if arm and (together := self._together(start, self._pose(index), old, new)):
            return [together]
        return self._change_reference(
            index,
            old.point_m,
            lambda parked: probe.between(start, parked, old.point_m),
            lambda parked: arm.between(old, new, parked.point_m) if arm else [Place(*new)],
        )

    def retreat(self, index: int) -> list[Step]:
        poses = {"probe": self._pose(index), "reference": self._reference(index)}
        return [step for name, arm in self.arms.items() if (pose := poses[name]) for step in arm.retreat(pose)]

    @cached_property
    def unusual_legs(self) -> dict[int, list[Step]]:
        """The steps to each point that is not reached by one straight move. Raises if there is no way."""
        plan, probe = self.plan, self.arms["probe"]
        starts_m, ends_m = plan.points_m[:-1], plan.points_m[1:]
        unusual = plan.pass_starts()[1:] | probe.workspace.blocked(starts_m, ends_m)
        if probe.side.stage.backlash_m:
            unusual |= (ends_m < starts_m).any(axis=1)
        if plan.ref_points_m is not None:
            unusual |= nearest_pass_m(starts_m, ends_m, plan.ref_points_m[1:]) < probe.apart_m
        return {index: self._way(index - 1, index) for index in (1 + np.flatnonzero(unusual)).tolist()}

    def checked(self) -> "Itinerary":
        _ = self.unusual_legs
        return self

    def _together(self, start: Pose, goal: Pose, old: Pose, new: Pose) -> Together | None:
        ways = self.arms["probe"].between(start, goal, None), self.arms["reference"].between(old, new, None)
        driven = [tuple(step for step in way if isinstance(step, Move | Turn)) for way in ways]
        paths_m = (
            np.array([pose.point_m, *(step.to_m for step in way if isinstance(step, Move))])
            for pose, way in zip((start, old), driven, strict=True)
        )
        apart = least_distance_m(*paths_m) >= self.arms["probe"].apart_m
        return Together(*driven) if apart and sum(map(len, driven)) == sum(map(len, ways)) else None

    def _pose(self, index: int) -> Pose:
        return Pose(self.plan.points_m[index], str(self.plan.components[index][1:]))

    def _reference(self, index: int) -> Pose | None:
        if self.plan.ref_points_m is None or self.plan.ref_components is None:
            return None
        return Pose(self.plan.ref_points_m[index], str(self.plan.ref_components[index][1:]))

    def _change_reference(
        self, index: int, old_m: Points, park: Callable[[Pose], list[Step]], shift: Callable[[Pose], list[Step]]
    ) -> list[Step]:
        """The probe waits clear of the reference's old and new places: at its next point, or else in a far corner."""
        probe, goal, new = self.arms["probe"], self._pose(index), self._reference(index)
        assert new is not None
        workspace = probe.workspace
        spans = (np.linspace(low, high, 3) for low, high in zip(workspace.low_m[:2], workspace.high_m[:2], strict=True))
        spots_m = np.array([(x, y, goal.point_m[2]) for x, y in itertools.product(*spans)])
        # They may lie over something that the grid does not, so the probe stays high there.
        spots_m = np.array([workspace.lifted(spot_m) for spot_m in spots_m])
        spots_m = np.vstack([goal.point_m, spots_m[np.argsort(np.linalg.norm(spots_m - goal.point_m, axis=1))]])
        for other_m in (old_m, new.point_m):
            spots_m = spots_m[workspace.avoiding(other_m, probe.apart_m).allows(spots_m)]
        problem = "The limits leave the probe no place to wait. Widen them, or lower reference.min_distance."
        for spot_m in spots_m:
            parked = Pose(spot_m, goal.orientation)
            try:
                return [*park(parked), *shift(parked), *probe.between(parked, goal, new.point_m)]
            except InputError as error:
                problem = str(error)
        raise InputError(f"The reference probe cannot get to {place(new.point_m)}. {problem}")
