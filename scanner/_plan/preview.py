"""The whole path of a job, how long it takes, and whether it samples the field well."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._plan.grid import grid_shape
from scanner._plan.setup import Setup
from scanner._plan.steps import ByHand, Move, Step, Turn
from scanner._plan.workspace import Workspace
from scanner._units import duration, hertz, hertz_list, millimetres, place

# Typical of a network analyzer on a LAN and a stage on USB.
_PERIODS_PER_READING = 1.2
_TALK_PER_SWEEP_S = 0.01
_TALK_PER_MOVE_S = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Preview:
    """A job that passed every check that needs no instrument."""

    points_m: NDArray[np.float64]  # (points, 3), in visiting order
    path_m: NDArray[np.float64]  # (waypoints, 3), from above the first point to above the last
    duration_s: float  # on a real bench, without homing and the operator's time
    advice: str | None  # None if step and height sample the field well enough
    text: str  # all of this, for people
    _workspace: Workspace


def preview_of(setup: Setup) -> Preview:
    itinerary, job = setup.itinerary, setup.job
    points_m = itinerary.plan.points_m
    above_first_m = itinerary.workspace.lifted(points_m[0])
    legs = {0: itinerary.approach(above_first_m, 0), **dict(itinerary.unusual_legs())}
    legs[len(points_m)] = itinerary.retreat(len(points_m) - 1)
    pieces, last = [], 0
    for index, steps in legs.items():
        pieces += [points_m[last:index], *(step.to_m[None] for step in steps if isinstance(step, Move))]
        last = index + 1
    path_m = np.vstack(pieces)
    steps = [step for leg in legs.values() for step in leg]
    lengths_m = np.linalg.norm(np.diff(path_m, axis=0), axis=1)
    times_s = _times_s(setup, lengths_m, steps)
    total_s = sum(times_s.values())
    advice = sampling_advice(setup)
    columns, rows = grid_shape(job)
    skipped = columns * rows * len(job.grid.heights_m) * len(job.measure.components) - len(points_m)
    lines = [
        f"Job:       {setup.name}, on {setup.bench.name or setup.bench_document.path.name}",
        f"Measures:  {', '.join(job.measure.components)} at {hertz_list(job.measure.frequencies_hz)}",
        f"Grid:      {columns} x {rows}, step {' x '.join(map(millimetres, job.grid.step_m))}, "
        f"at {', '.join(map(millimetres, job.grid.heights_m))}",
        f"Points:    {len(points_m)}" + (f" ({skipped} more lie in keep-outs and are skipped)" if skipped else ""),
        f"Path:      {lengths_m.sum():.2f} m in serpentine rows along x, inside the limits and clear of keep-outs",
        *(f"           {line}" for line in _passes(setup, legs)),
        f"Duration:  about {duration(total_s)} ("
        + ", ".join(f"{name} {duration(time_s)}" for name, time_s in times_s.items())
        + ")",
        f"Sampling:  {advice or 'step and height sample the field well enough'}",
    ]
    if simulation := setup.bench.simulation:
        lines.append(f"Simulated: its clock runs {simulation.clock_rate:g} times as fast as a real one")
    return Preview(
        points_m=points_m,
        path_m=path_m,
        duration_s=total_s,
        advice=advice,
        text="\n".join(lines),
        _workspace=itinerary.workspace,
    )


def sampling_advice(setup: Setup) -> str | None:
    job = setup.job
    highest_hz = job.measure.frequencies_hz[-1]
    advice = recon.sampling_advice(max(job.grid.step_m), min(job.grid.heights_m) - job.source_z_m, highest_hz)
    return f"At {hertz(highest_hz)}: {advice}" if advice else None


def _times_s(setup: Setup, lengths_m: NDArray[np.float64], steps: list[Step]) -> dict[str, float]:
    stage, measure, count = setup.bench.stage, setup.job.measure, len(setup.itinerary.plan.points_m)
    speed, acceleration = stage.speed_m_s, stage.acceleration_m_s2
    reaches_speed = lengths_m > speed**2 / acceleration
    moves_s = np.where(reaches_speed, lengths_m / speed + speed / acceleration, 2 * np.sqrt(lengths_m / acceleration))
    turns_s = sum(isinstance(step, Turn) for step in steps) * math.pi / 2 / stage.turn.speed_rad_s if stage.turn else 0
    sweep_s = len(measure.frequencies_hz) * _PERIODS_PER_READING / measure.bandwidth_hz + _TALK_PER_SWEEP_S
    return {
        "moving": float(np.sum(moves_s + _TALK_PER_MOVE_S)) + turns_s,
        "settling": count * measure.settle_s,
        "sweeping": count * measure.averages * sweep_s,
    }


def _passes(setup: Setup, legs: dict[int, list[Step]]) -> list[str]:
    plan = setup.itinerary.plan
    changes = (plan.components[:-1] != plan.components[1:]) | (np.diff(plan.points_m[:, 2]) != 0)
    starts = [0, *(np.flatnonzero(changes) + 1).tolist()]
    lines = []
    for number, (first, end) in enumerate(zip(starts, [*starts[1:], len(plan.points_m)], strict=True), 1):
        lines += [f"waits for you: {step.request}" for step in legs[first] if isinstance(step, ByHand)]
        detours = sum(first < index < end for index in legs)
        lines.append(
            f"pass {number}: {plan.components[first]} from {place(plan.points_m[first])} "
            f"to {place(plan.points_m[end - 1])}" + (f", {detours} detours past keep-outs" if detours else "")
        )
    return lines
