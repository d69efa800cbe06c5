"""The points of a scan in visiting order, in the coordinates of the bench's frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scanner._errors import InputError
from scanner._scan import MOST_VALUES
from scanner._settings.job import Job

_MOST_POINTS = 2_000_000


@dataclass(frozen=True)
class Plan:
    points_m: NDArray[np.float64]  # (points, 3)
    components: NDArray[np.str_]  # (points,)
    ref_points_m: NDArray[np.float64] | None = None  # for each point, if the scan places the reference probe
    ref_components: NDArray[np.str_] | None = None

    def part(self, chosen: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "Plan":
        return Plan(*(None if column is None else column[chosen] for column in vars(self).values()))  # type: ignore[arg-type]

    def reference_moves(self) -> NDArray[np.bool_]:
        """Where the reference is placed: at the first point, and wherever it changes."""
        moves = np.arange(len(self.points_m)) == 0
        if self.ref_points_m is not None and self.ref_components is not None:
            moves[1:] = np.diff(self.ref_points_m, axis=0).any(axis=1) | (
                self.ref_components[:-1] != self.ref_components[1:]
            )
        return moves

    def pass_starts(self) -> NDArray[np.bool_]:
        """Where the reference, the component or the height changes."""
        starts = self.reference_moves()
        starts[1:] |= (self.components[:-1] != self.components[1:]) | (np.diff(self.points_m[:, 2]) != 0)
        return starts

    def against(self, ref_point_m: ArrayLike, ref_component: str) -> "Plan":
        count = len(self.points_m)
        return Plan(
            self.points_m, self.components, np.tile(np.asarray(ref_point_m), (count, 1)), np.full(count, ref_component)
        )


def joined(plans: Sequence[Plan]) -> Plan:
    columns = zip(*(vars(plan).values() for plan in plans), strict=True)
    return Plan(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]


def require_size(points: int, job: Job, remedy: str) -> None:
    if points > _MOST_POINTS or points * len(job.frequencies_hz) > MOST_VALUES:
        raise InputError(
            f"{job.lattice.frame.section}.step: The job has {points} points at {len(job.frequencies_hz)} "
            "frequencies. The limits are "
            f"{_MOST_POINTS} points and {MOST_VALUES} values. {remedy}"
        )


def grid_shape(job: Job) -> list[int]:
    """Points along the first two coordinates. They start at the lower edge and never pass the upper one."""
    return [
        math.floor(min((high - low) / step, 1e12) + 1e-3) + 1
        for (low, high), step in zip(job.lattice.spans, job.lattice.steps, strict=True)
    ]


def serpentine(job: Job) -> Plan:
    """Each pass runs back along the one before, and the probe turns as seldom as it can."""
    lattice, shape = job.lattice, grid_shape(job)
    passes = [(component, height_m) for component in job.measure.components for height_m in lattice.levels_m]
    require_size(math.prod(shape) * len(passes), job, "Check the step's unit, or split the job.")
    xs, ys = (
        np.minimum(low + step * np.arange(n), high).round(12) + 0.0
        for (low, high), step, n in zip(lattice.spans, lattice.steps, shape, strict=True)
    )
    x = np.tile(xs, (len(ys), 1))
    x[1::2] = xs[::-1]
    level = np.column_stack([x.ravel(), np.repeat(ys, len(xs))])
    points_m = [
        np.column_stack([level[:: -1 if index % 2 else 1], np.full(len(level), height_m)])
        for index, (_, height_m) in enumerate(passes)
    ]
    return Plan(np.vstack(points_m), np.repeat([component for component, _ in passes], len(level)))
