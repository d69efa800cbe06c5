"""The whole path of a job, how long it takes, and whether it samples the field well."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._frames import CYLINDER, PLANE, SPHERE
from scanner._plan.grid import grid_shape
from scanner._plan.itinerary import Itinerary
from scanner._plan.setup import Setup
from scanner._plan.steps import ByHand, Move, Step, Turn, one_by_one
from scanner._plan.workspace import Points
from scanner._settings.job import Job
from scanner._settings.stage import Stage
from scanner._units import SPEED_OF_LIGHT_M_S, duration, hertz, hertz_list, millimetres

# Typical of an instrument on a LAN and a stage on USB.
_PERIODS_PER_READING = 1.2
_SWEPT_FILTER_FACTOR = 2.5
_TALK_PER_SWEEP_S = 0.01
_TALK_PER_CAPTURE_S = 0.1
_READ_OUT_PER_SAMPLE_S = 2e-6
_TALK_PER_MOVE_S = 0.02
_MOST_LINES_OF_PASSES = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Preview:
    """A job that passed every check that needs no instrument. With adaptive references, it shows one of them."""

    points_m: NDArray[np.float64]  # (points, 3), in visiting order
    path_m: NDArray[np.float64]  # (waypoints, 3), from above the first point to above the last
    duration_s: float  # on a real bench, without homing and the operator's time
    advice: str | None  # None if the job samples the field well enough
    text: str  # all of this, for people
    _itinerary: Itinerary


def preview_of(setup: Setup) -> Preview:
    job, itinerary = setup.job, setup.itinerary
    adaptive = job.strategy == "adaptive"
    if adaptive and setup.references:
        itinerary = Itinerary(setup.references.typical_pass(), itinerary.arms)
    plan = itinerary.plan
    legs, paths_m = legs_and_paths(itinerary)
    times_s = _times_s(setup, len(plan.points_m), paths_m, [step for leg in legs.values() for step in leg])
    total_s, advice = sum(times_s.values()), sampling_advice(job)
    columns, rows = grid_shape(job)
    planner = setup.adaptive or setup.references
    grid = planner.grid if planner else plan
    skipped = columns * rows * len(job.lattice.levels_m) * len(job.measure.components) - len(grid.points_m)
    frame, _, steps, levels_m = job.lattice
    path_m = frame.to_space(paths_m["probe"])
    length_m = np.linalg.norm(np.diff(path_m, axis=0), axis=1).sum()
    each = " for each reference" if adaptive else " to start with" if job.adaptive else ""
    way = "on a short tour" if job.adaptive else f"in serpentine rows along {frame.coordinates[0]}"
    lines = [
        f"Job:       {setup.name}, on {setup.bench.name or setup.bench_document.path.name}",
        f"Measures:  {', '.join(job.measure.components)} at {hertz_list(job.frequencies_hz)}",
        f"Grid:      {columns} x {rows}, step {' x '.join(map(frame.value_text, (0, 1), steps))}, "
        f"at {', '.join(map(millimetres, levels_m))}",
        f"Points:    {len(plan.points_m)}{each}"
        + (f" ({skipped} lie in keep-outs and are skipped)" if skipped else ""),
        f"Path:      {length_m:.2f} m {way}, inside the limits and clear of keep-outs",
        *(f"           {line}" for line in _passes(itinerary, legs)),
        f"Duration:  about {duration(total_s)}{each} ("
        + ", ".join(f"{name} {duration(time_s)}" for name, time_s in times_s.items())
        + ")",
        f"Sampling:  {advice or _sampling_text(job)}",
    ]
    if job.adaptive:
        lines.append(f"Adaptive:  more points follow, until the field is known to {job.adaptive.accuracy:.0%}")
    if job.coherence:
        lines.append(
            f"Captures:  {job.coherence.samples} samples, about {_record_s(job) * 1e3:.3g} ms; strategy {job.strategy}"
        )
    if adaptive and job.coherence:
        lines.append(
            f"           N independent sources need N or N + 1 references; at most {job.coherence.most_references}"
        )
    if simulation := setup.bench.simulation:
        lines.append(f"Simulated: its clock runs {simulation.clock_rate:g} times as fast as a real one")
    return Preview(
        points_m=frame.to_space(plan.points_m),
        path_m=path_m,
        duration_s=total_s,
        advice=advice,
        text="\n".join(lines),
        _itinerary=itinerary,
    )


def legs_and_paths(itinerary: Itinerary) -> tuple[dict[int, list[Step]], dict[str, Points]]:
    """The steps that are no plain move, by the point that they lead to, and the waypoints of each stage."""
    plan = itinerary.plan
    firsts_m = {
        "probe": plan.points_m[0],
        "reference": plan.points_m[0] if plan.ref_points_m is None else plan.ref_points_m[0],
    }
    legs = {
        0: itinerary.approach({name: arm.workspace.lifted(firsts_m[name]) for name, arm in itinerary.arms.items()}, 0)
    }
    legs |= {index: list(one_by_one(steps)) for index, steps in itinerary.unusual_legs.items()}
    legs[len(plan.points_m)] = itinerary.retreat(len(plan.points_m) - 1)
    pieces: dict[str, list[Points]] = {name: [] for name in itinerary.arms}
    last = 0
    for index, steps in legs.items():
        pieces["probe"].append(plan.points_m[last:index])
        for step in steps:
            if isinstance(step, Move):
                pieces[step.arm].append(step.to_m[None])
        last = index + 1
    return legs, {name: np.vstack(parts) for name, parts in pieces.items()}


def sampling_advice(job: Job) -> str | None:
    highest_hz = job.frequencies_hz[-1]
    frame, _, steps, levels_m = job.lattice
    advice = []
    if frame is CYLINDER and steps[1] > (half_m := SPEED_OF_LIGHT_M_S / highest_hz / 2):
        advice.append(f"The step along z is over half a wavelength. Use {millimetres(half_m)} or less.")
    if frame is not PLANE and _largest_device_m(job) <= 0:
        advice.append("The angular step is too coarse for any device. Use 30 deg or less.")
    # Known conductors need fewer points than an unknown distribution of current.
    elif frame is PLANE and not (job.reconstruct and job.reconstruct.board):
        advice += filter(None, [recon.sampling_advice(max(steps), min(levels_m) - job.source_z_m, highest_hz)])
    if (coherence := job.coherence) and (rate_hz := coherence.sample_rate_hz) and rate_hz < coherence.bandwidth_hz:
        advice.append(
            f"A sample rate of {hertz(rate_hz)} cannot hold a bandwidth of {hertz(coherence.bandwidth_hz)}: "
            "sources that "
            "lie a multiple of it apart fold onto each other and look like one. Raise it, or leave it out."
        )
    return " ".join(advice) or None


def _largest_device_m(job: Job) -> float:
    """A device within radius a sends harmonics up to about k a + 3, and each needs two samples a period."""
    frame, _, steps, _ = job.lattice
    step_rad = max(steps) if frame is SPHERE else steps[0]
    return (math.pi / step_rad - 3) * SPEED_OF_LIGHT_M_S / job.frequencies_hz[-1] / math.tau


def _sampling_text(job: Job) -> str:
    if job.lattice.frame is PLANE:
        return "step and height sample the field well enough"
    reach = f"{millimetres(_largest_device_m(job))} {job.lattice.frame.from_where}"
    return f"well enough for a device that reaches at most {reach}"


def _record_s(job: Job) -> float:
    assert job.coherence
    return job.coherence.samples / (job.coherence.sample_rate_hz or job.coherence.bandwidth_hz)


def _times_s(setup: Setup, points: int, paths_m: dict[str, Points], steps: list[Step]) -> dict[str, float]:
    job, measure, stages = setup.job, setup.job.measure, {name: side.stage for name, side in setup.bench.sides.items()}
    turns = (stages[step.arm].turn for step in steps if isinstance(step, Turn))
    if job.coherence:
        reading_s = _record_s(job) + _TALK_PER_CAPTURE_S + job.coherence.samples * _READ_OUT_PER_SAMPLE_S
    elif measure.whole_spectrum:
        span_hz = measure.frequencies_hz[-1] - measure.frequencies_hz[0]
        reading_s = max(_SWEPT_FILTER_FACTOR * span_hz / measure.bandwidth_hz**2, measure.hold_s) + _TALK_PER_CAPTURE_S
    elif not setup.bench.receiver.has_phase:
        reading_s = len(measure.frequencies_hz) * (
            max(1 / measure.bandwidth_hz, measure.hold_s) + 3 * _TALK_PER_SWEEP_S
        )
    else:
        reading_s = len(measure.frequencies_hz) * _PERIODS_PER_READING / measure.bandwidth_hz + _TALK_PER_SWEEP_S
    return {
        "moving": sum(_moving_s(stages[name], path_m) for name, path_m in paths_m.items())
        + sum(math.pi / 2 / turn.speed_rad_s for turn in turns if turn),
        "settling": points * measure.settle_s,
        "reading": points * measure.averages * reading_s,
    }


def _moving_s(stage: Stage, path_m: Points) -> float:
    speed, acceleration = stage.speed_m_s, stage.acceleration_m_s2
    # A turn counts as the length that takes as long.
    scales = [
        speed / stage.speed_si_s(stage.mounts[name]) if name in stage.mounts else 0 for name in stage.frame.coordinates
    ]
    lengths_m = np.linalg.norm(np.diff(path_m, axis=0) * scales, axis=1)
    reaches_speed = lengths_m > speed**2 / acceleration
    moves_s = np.where(reaches_speed, lengths_m / speed + speed / acceleration, 2 * np.sqrt(lengths_m / acceleration))
    return float(np.sum(moves_s + _TALK_PER_MOVE_S))


def _passes(itinerary: Itinerary, legs: dict[int, list[Step]]) -> list[str]:
    plan, stage = itinerary.plan, itinerary.arms["probe"].side.stage
    place = stage.frame.place_text
    starts, unusual = np.flatnonzero(plan.pass_starts()).tolist(), np.array(list(legs))
    lines: list[str] = []
    for number, (first, end) in enumerate(zip(starts, [*starts[1:], len(plan.points_m)], strict=True), 1):
        if len(lines) >= _MOST_LINES_OF_PASSES:
            return [*lines, f"and so on, {len(starts)} passes in all"]
        lines += [f"waits for you: {step.request}" for step in legs[first] if isinstance(step, ByHand)]
        ends = f"from {place(plan.points_m[first])} to {place(plan.points_m[end - 1])}"
        line = f"pass {number}: {plan.components[first]} {ends}"
        if plan.ref_points_m is not None:
            line += f", reference at {place(plan.ref_points_m[first])}"
        detours = np.count_nonzero((first < unusual) & (unusual < end))
        lines.append(line + (f", {detours} detours" if detours and not stage.backlash_m else ""))
    return lines
