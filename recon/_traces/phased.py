"""The solution for readings with phase, and how far noise moves it."""

import numpy as np

from recon._traces.limits import Limits, Splitting, project_exactly
from recon._traces.problem import Problem, Solution, noise_of
from recon._types import Complex, Probes

_STEPS = 400


def solve_with_phase(matrix: Complex, limits: Limits, values: Complex, probes: Probes) -> Solution:
    rng, noise = np.random.default_rng(0), 0.0
    for _ in range(2):  # the first pass finds the noise
        problem = Problem.of(matrix, limits, values, noise)
        target = problem.fields.conj().T @ values
        best = project_exactly(problem.limits, target, _project(problem, target[:, None])[:, 0])
        noise = noise_of(values - problem.fields @ best, probes, len(best))
    shifts = problem.fields.conj().T @ problem.draw_noise(rng, len(values)) + problem.draw_pulls(rng)
    draws = _project(problem, target[:, None] + shifts)
    state = problem.to_state @ best
    return Solution(state, state[:, None], problem.to_state @ draws, problem.noise, {})


def _project(problem: Problem, targets: Complex) -> Complex:
    return Splitting(problem.limits, targets).project(targets, _STEPS)
