"""What the bench does to get from one point of a plan to the next. Previews and scans follow the same steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scanner._errors import InputError
from scanner._plan.grid import Plan
from scanner._plan.workspace import Points, Workspace
from scanner._settings.bench import Bench
from scanner._units import millimetres, place

ANGLES_RAD = {"x": 0.0, "y": math.pi / 2}

_MOTOR_STEP_M = 5e-5  # a stage may rest this far from where it was sent


@dataclass(frozen=True)
class Move:
    to_m: Points


@dataclass(frozen=True)
class Turn:
    to_rad: float


@dataclass(frozen=True)
class ByHand:
    """What the operator does where the stage has no axis for it."""

    orientation: str | None
    height_m: float | None

    @property
    def request(self) -> str:
        turn = [f"turn the probe to sense the field along {self.orientation}"] if self.orientation else []
        lift = [f"set the probe {millimetres(self.height_m)} above z = 0"] if self.height_m is not None else []
        return f"Please {' and '.join(turn + lift)}."


Step = Move | Turn | ByHand


class Itinerary:
    """The steps of one plan on one bench."""

    def __init__(self, plan: Plan, bench: Bench, workspace: Workspace) -> None:
        self.plan, self.workspace, self._bench = plan, workspace, bench

    def approach(self, start_m: Points, index: int) -> list[Step]:
        """From wherever the stage stands, by way of the safe height."""
        end_m, orientation = self.plan.points_m[index], self._orientation(index)
        if not self._bench.stage.z:
            start_m = np.append(start_m[:2], end_m[2])
        workspace = self.workspace
        if workspace.obstacles(start_m, start_m):
            workspace = workspace.eased(_MOTOR_STEP_M)
        # Homing may end just outside the limits, and the first move then leads straight in.
        lost = not self._bench.stage.home and workspace.outside(start_m[None], _MOTOR_STEP_M).any()
        obstacles = workspace.obstacles(start_m, workspace.lifted(start_m))
        if lost or obstacles:
            raise InputError(
                f"The stage stands at {place(start_m)}, {'outside the limits' if lost else f'in keep-out {obstacles}'}"
                ", so it was not moved further. Check the origins under [stage], or bring the probe clear."
            )
        # Only a plan that never changes a setting can rely on how the bench file says the probe is mounted.
        probe = self._bench.probe
        turn = self._bench.stage.turn is not None or (
            len(set(self.plan.components)) > 1 or probe.orientation not in (None, orientation)
        )
        lift = np.ptp(self.plan.points_m[:, 2]) > 0 or (
            probe.height_m is not None and abs(probe.height_m - end_m[2]) > _MOTOR_STEP_M
        )
        return self._from_above(workspace, start_m, index, turn, bool(lift))

    def between(self, previous: int, index: int) -> list[Step]:
        start_m, end_m = self.plan.points_m[previous], self.plan.points_m[index]
        turn = self.plan.components[previous] != self.plan.components[index]
        lift = start_m[2] != end_m[2]
        if turn or (lift and not self._bench.stage.z):
            return self._from_above(self.workspace, start_m, index, turn, lift)
        return [Move(point_m) for point_m in self.workspace.route(start_m, end_m)]

    def retreat(self, index: int) -> list[Step]:
        """Leave the probe at the safe height."""
        return [Move(self.workspace.lifted(self.plan.points_m[index]))]

    def unusual_legs(self) -> Iterator[tuple[int, list[Step]]]:
        """Each point that is not reached by one straight move from the one before, with its steps."""
        points_m, components = self.plan.points_m, self.plan.components
        unusual = (components[:-1] != components[1:]) | (np.diff(points_m[:, 2]) != 0)
        for previous in np.flatnonzero(unusual | self.workspace.blocked(points_m[:-1], points_m[1:])).tolist():
            yield previous + 1, self.between(previous, previous + 1)

    def _orientation(self, index: int) -> str:
        return str(self.plan.components[index][1:])

    def _from_above(self, workspace: Workspace, start_m: Points, index: int, turn: bool, lift: bool) -> list[Step]:
        stage, end_m, orientation = self._bench.stage, self.plan.points_m[index], self._orientation(index)
        above_m = workspace.lifted(start_m if stage.z else np.append(start_m[:2], end_m[2]))
        by_hand = ByHand(
            orientation if turn and not stage.turn else None, float(end_m[2]) if lift and not stage.z else None
        )
        steps: list[Step] = [Move(above_m)]
        if by_hand != ByHand(None, None):
            # Without a z axis, the height must be right before the probe goes anywhere.
            steps.insert(1 if stage.z else 0, by_hand)
        if turn and stage.turn and orientation in ANGLES_RAD:
            steps.append(Turn(ANGLES_RAD[orientation]))
        return steps + [Move(point_m) for point_m in workspace.route(above_m, end_m)]
