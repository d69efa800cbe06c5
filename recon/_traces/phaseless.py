"""The solution for magnitudes alone, from many starts at once.

`iterate` is section III of Nowak and Frei: fit the currents, keep the phases of their field, put back the measured
magnitudes, and repeat. Its rules stop at a change of 1 % a step, which is too early to say which starts fit equally
well. So the best starts then go on to their minima, and so do copies of the best with one trace's phase turned.
"""

import numpy as np
from numpy.typing import NDArray

from recon._traces.limits import Limits, Splitting, project_exactly
from recon._traces.problem import DRAWS, Problem, Solution, noise_of
from recon._types import Complex, Indices, Probes, Real

STOPPING_RULES = ("both", "solution", "phase")

_CHANGE = 0.01
_MOST_STEPS = 300
_FIRST_NOISE = 0.02  # of the rms reading, until a fit tells
_FINALISTS = 24
_TURNED_TRACES = 32
_MOST_TURNINGS = 8
_SETTLED = 2e-3  # of the noise, a step
_EQUAL = 8.0  # in noise powers: fits closer than this differ by under four standard deviations
_INNER_STEPS = 3


def solve_without_phase(
    matrix: Complex, limits: Limits, sizes: Real, probes: Probes, parts: list[slice], starts: int, stopping: str
) -> Solution:
    """`parts` are the traces' places in a state."""
    rng, values = np.random.default_rng(0), sizes.astype(np.complex128)
    problem = Problem.of(matrix, limits, values, _FIRST_NOISE * float(np.sqrt(np.mean(sizes**2))))
    points, steps = iterate(problem, sizes, starts, stopping, rng)
    points = points[:, np.argsort(_costs(problem, sizes, points))[:_FINALISTS]]
    points = _improve(problem, sizes, _settle(problem, sizes[:, None], problem.fields @ points), parts)
    fields = problem.fields @ points[:, np.argsort(_costs(problem, sizes, points))[: 2 * _FINALISTS]]

    # Magnitudes show only the half of the noise power that lies along the field.
    noise = np.sqrt(2) * noise_of(sizes - np.abs(fields[:, 0]), probes, len(points))
    problem = Problem.of(matrix, limits, values, noise)
    points = _settle(problem, sizes[:, None], np.column_stack([fields, fields[:, 0].conj()]))
    costs = _costs(problem, sizes, points)
    equal = costs <= costs.min() + _EQUAL * problem.noise**2
    best, rivals = points[:, costs.argmin()], points[:, equal]
    first, mirror = problem.fields @ points[:, 0], problem.fields @ points[:, -1]
    conjugate_open = bool(equal[0] and equal[-1] and abs(first @ mirror) >= 0.99 * abs(np.vdot(first, mirror)))
    best = project_exactly(problem.limits, problem.fields.conj().T @ (sizes * _phasors(problem.fields @ best)), best)

    noisy = np.abs(sizes[:, None] + problem.draw_noise(rng, len(sizes)).real)
    origins = problem.fields @ rivals[:, np.arange(DRAWS) % rivals.shape[1]]
    draws = _settle(problem, noisy, origins, problem.draw_pulls(rng))
    figures = {"starts": starts, "equal_fits": int(equal.sum()), "iterations": float(np.median(steps))}
    to_state = problem.to_state
    return Solution(to_state @ best, to_state @ rivals, to_state @ draws, problem.noise, figures, conjugate_open)


def iterate(
    problem: Problem, sizes: Real, starts: int, stopping: str, rng: np.random.Generator
) -> tuple[Complex, Indices]:
    """The point at which each random start stops, (n, starts), and the steps that it took.

    The rule "solution" watches the mean relative change of the unknowns (eq. 16), "phase" the mean change of the
    field's phasors (eq. 17), and "both" waits for the two (eq. 26).
    """
    # Single precision is ample for a rule of 1 %, and halves the time. A start is a row, so that it is cheap to drop.
    forward = problem.fields.T.astype(np.complex64)
    backward = (problem.fields.conj() * sizes[:, None]).astype(np.complex64)
    angles = 2 * np.pi * rng.random((starts, len(sizes)), dtype=np.float32)
    phasors = np.cos(angles) + 1j * np.sin(angles)
    found, steps = np.zeros((len(forward), starts), dtype=np.complex128), np.zeros(starts, dtype=np.intp)
    running, states = np.arange(starts), np.zeros_like(found)
    splitting = Splitting(problem.limits, (phasors @ backward).T)
    for step in range(1, _MOST_STEPS + 1):
        points = splitting.project((phasors @ backward).T, _INNER_STEPS)
        old_phasors, phasors = phasors, _phasors(points.T.astype(np.complex64) @ forward)
        old_states, states = states, problem.to_state @ points
        done = np.ones(len(running), dtype=bool)
        if stopping != "phase":
            done = (np.abs(states - old_states) / np.maximum(np.abs(states), 1e-100)).mean(axis=0) < _CHANGE
        if stopping != "solution" and done.any():
            done[done] = np.abs(phasors[done] - old_phasors[done]).mean(axis=1) < _CHANGE
        done |= step == _MOST_STEPS
        if done.any():
            found[:, running[done]], steps[running[done]] = points[:, done], step
            running, phasors, states = running[~done], phasors[~done], states[:, ~done]
            splitting.keep(~done)
            if not len(running):
                break
    return found, steps


def _phasors(fields: NDArray[np.complexfloating]) -> Complex:
    scales = np.abs(fields)
    scales += 1e-30
    return fields * np.reciprocal(scales, out=scales)


def _costs(problem: Problem, sizes: Real, points: Complex) -> Real:
    misfit = np.abs(problem.fields @ points) - sizes[:, None]
    return (misfit**2).sum(axis=0) + (np.abs(problem.prior @ points) ** 2).sum(axis=0)


def _settle(problem: Problem, sizes: Real, fields: Complex, pulls: Complex | None = None) -> Complex:
    """The same iteration from the phases of `fields`, with Nesterov's momentum, until each column is at rest."""
    backward, count = problem.fields.conj().T, fields.shape[1]
    pulls = np.zeros((len(backward), count), dtype=np.complex128) if pulls is None else pulls
    points = backward @ (sizes * _phasors(fields)) + pulls
    splitting = Splitting(problem.limits, points)
    points = ahead = splitting.project(points, 10 * _INNER_STEPS)
    found, running, ages = points.copy(), np.arange(count), np.zeros(count)
    for _ in range(_MOST_STEPS):
        measured = (sizes if sizes.shape[1] == 1 else sizes[:, running]) * _phasors(problem.fields @ ahead)
        moved = splitting.project(backward @ measured + pulls[:, running], _INNER_STEPS)
        found[:, running], step = moved, moved - points
        ages = np.where(((moved - ahead).conj() * step).real.sum(axis=0) < 0, 0, ages + 1)  # restart when going uphill
        going = (np.linalg.norm(step, axis=0) > _SETTLED * problem.noise) | (ages == 0)
        points, ahead = moved[:, going], (moved + ages / (ages + 3) * step)[:, going]
        running, ages = running[going], ages[going]
        splitting.keep(going)
        if not len(running):
            break
    return found


def _improve(problem: Problem, sizes: Real, points: Complex, parts: list[slice]) -> Complex:
    """Adds the minima that turning one trace of the best leads to. Most false minima have a trace or two reversed."""
    whole = problem.fields @ np.linalg.inv(problem.to_state)
    for _ in range(_MOST_TURNINGS):
        costs = _costs(problem, sizes, points)
        state = problem.to_state @ points[:, costs.argmin()]
        shares = np.column_stack([whole[:, part] @ state[part] for part in parts])
        shares = shares[:, np.argsort(-np.linalg.norm(shares, axis=0))[:_TURNED_TRACES]]
        total = (whole @ state)[:, None]
        turned = [total + (turn - 1) * shares for turn in np.exp([2j, -2j])]
        more = _settle(problem, sizes[:, None], np.hstack([total.conj(), *turned]))
        points = np.hstack([points, more])
        if _costs(problem, sizes, more).min() > costs.min() - problem.noise**2:
            break
    return points
