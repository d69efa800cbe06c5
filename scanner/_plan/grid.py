"""The points of a planar scan, in visiting order."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._scan import MOST_VALUES
from scanner._settings.job import Job

_MOST_POINTS = 2_000_000


@dataclass(frozen=True)
class Plan:
    points_m: NDArray[np.float64]  # (points, 3)
    components: NDArray[np.str_]  # (points,)

    def part(self, chosen: NDArray[np.bool_]) -> "Plan":
        return Plan(self.points_m[chosen], self.components[chosen])


def grid_shape(job: Job) -> list[int]:
    """Points along x and y. They start at the lower edge and never pass the upper one."""
    spans = (job.grid.x_m, job.grid.y_m)
    return [
        math.floor(min((high - low) / step, 1e12) + 1e-3) + 1
        for (low, high), step in zip(spans, job.grid.step_m, strict=True)
    ]


def planar(job: Job) -> Plan:
    """Serpentine rows along x. Each pass runs back along the one before, and the probe turns as seldom as it can."""
    grid, shape = job.grid, grid_shape(job)
    passes = [(component, height_m) for component in job.measure.components for height_m in grid.heights_m]
    count = math.prod(shape) * len(passes)
    if count > _MOST_POINTS or count * len(job.measure.frequencies_hz) > MOST_VALUES:
        raise InputError(
            f"grid.step: The job has {count} points at {len(job.measure.frequencies_hz)} frequencies. The limits are "
            f"{_MOST_POINTS} points and {MOST_VALUES} values. Check the step's unit, or split the job."
        )
    xs, ys = (
        np.minimum(low + step * np.arange(n), high).round(12) + 0.0
        for (low, high), step, n in zip((grid.x_m, grid.y_m), grid.step_m, shape, strict=True)
    )
    x = np.tile(xs, (len(ys), 1))
    x[1::2] = xs[::-1]
    level = np.column_stack([x.ravel(), np.repeat(ys, len(xs))])
    points_m = [
        np.column_stack([level[:: -1 if index % 2 else 1], np.full(len(level), height_m)])
        for index, (_, height_m) in enumerate(passes)
    ]
    return Plan(np.vstack(points_m), np.repeat([component for component, _ in passes], len(level)))
