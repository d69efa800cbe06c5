"""How one positioner gets its probe from one pose to another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanner._errors import InputError
from scanner._plan.steps import Adjust, Move, Step, Turn
from scanner._plan.workspace import Points, Workspace
from scanner._settings.bench import Probe
from scanner._settings.stage import Side

MOTOR_STEP_M = 5e-5  # a stage may rest this far from where it was sent
_FINAL_DIRECTION = np.array([1, 1, -1])


class Pose(NamedTuple):
    point_m: Points
    orientation: str


@dataclass(frozen=True)
class Arm:
    """Each method takes `other_m`, where the other probe stands meanwhile, if there is one."""

    name: str
    side: Side
    workspace: Workspace
    apart_m: float  # from the other probe
    mount: Probe
    # Only a job that never changes a setting can rely on how the bench file says the probe is mounted.
    turns: bool
    lifts: bool

    def approach(self, start_m: Points, goal: Pose, other_m: Points | None) -> list[Step]:
        """From wherever the stage stands, by way of the safe height."""
        stage = self.side.stage
        if not stage.lifts:
            start_m = np.append(start_m[:2], goal.point_m[2])
        workspace = self.workspace.avoiding(other_m, self.apart_m)
        if workspace.obstacles(start_m, start_m):
            workspace = workspace.eased(MOTOR_STEP_M)
        # Homing may end just outside the limits, and the first move then leads straight in.
        lost = not stage.home and workspace.outside(start_m[None], MOTOR_STEP_M).any()
        obstacles = workspace.obstacles(start_m, workspace.lifted(start_m))
        if lost or obstacles:
            raise InputError(
                f"The {self.name} stands at {stage.frame.place_text(start_m)}, "
                f"{'outside the limits' if lost else f'too near {obstacles}'}"
                f", so it was not moved further. Check the origins under [{self.side.key}], or bring it clear."
            )
        turn = bool(stage.turn) or self.turns or self.mount.orientation not in (None, goal.orientation)
        mounted_m = self.mount.height_m
        lift = self.lifts or (mounted_m is not None and abs(mounted_m - goal.point_m[2]) > MOTOR_STEP_M)
        return self._from_above(workspace, start_m, goal, turn, lift)

    def between(self, start: Pose, goal: Pose, other_m: Points | None) -> list[Step]:
        workspace = self.workspace.avoiding(other_m, self.apart_m)
        turn, lift = start.orientation != goal.orientation, start.point_m[2] != goal.point_m[2]
        if turn or (lift and not self.side.stage.lifts):
            return self._from_above(workspace, start.point_m, goal, turn, lift)
        return self._moves(workspace, start.point_m, goal.point_m, settled=True)

    def retreat(self, start: Pose) -> list[Step]:
        """Leave the probe at the safe height."""
        return [Move(self.name, self.workspace.lifted(start.point_m))]

    def _from_above(self, workspace: Workspace, start_m: Points, goal: Pose, turn: bool, lift: bool) -> list[Step]:
        stage, (end_m, orientation) = self.side.stage, goal
        above_m = workspace.lifted(start_m if stage.lifts else np.append(start_m[:2], end_m[2]))
        by_hand = (
            orientation if turn and not stage.turn else None,
            float(end_m[2]) if lift and not stage.lifts else None,
        )
        steps: list[Step] = [Move(self.name, above_m)]
        if by_hand != (None, None):
            # Without an axis for it, the height must be right before the probe goes anywhere.
            steps.insert(1 if stage.lifts else 0, Adjust(self.name, *by_hand, stage.frame))
        if turn and stage.turn and (turn_rad := stage.frame.turn_rad(orientation)) is not None:
            steps.append(Turn(self.name, turn_rad))
        return steps + self._moves(workspace, above_m, end_m, settled=False)

    def _moves(self, workspace: Workspace, start_m: Points, end_m: Points, settled: bool) -> list[Step]:
        """With backlash, every point is entered from lower x and y and from above, as the start was if `settled`."""
        way = workspace.route(start_m, end_m)
        if backlash_m := self.side.stage.backlash_m:
            runs_back = (np.diff([start_m, *way], axis=0) * _FINAL_DIRECTION < 0).any(axis=0)
            runs_back[:2] |= not settled
            if (before_m := end_m - _FINAL_DIRECTION * runs_back * backlash_m).tolist() != end_m.tolist():
                if workspace.allows(before_m[None])[0] and not workspace.obstacles(before_m, end_m):
                    way = [*workspace.route(start_m, before_m), end_m]
                elif not workspace.other_probe:  # beside the other probe, its distance comes first
                    raise InputError(
                        f"There is no room to take up the backlash before {self.side.stage.frame.place_text(end_m)}. "
                        "Keep the grid that far from the lower limits of x and y, the top limit, and keep-outs."
                    )
        return [Move(self.name, point_m) for point_m in way]
