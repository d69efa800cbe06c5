"""Conjugate gradients, stopped where only noise is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from recon._surface.singular import SingularBasis
from recon._types import Complex, Real

_MOST_ITERATIONS = 5000


@dataclass(frozen=True)
class Solution:
    amounts: Complex
    convergence: Real  # the relative misfit after each iteration
    rivals: tuple[Complex, ...] = ()  # without phase: where other starts ended that fit about as well


def conjugate_gradients(normal: Callable[[Complex], Complex], right: Complex, start: Complex) -> Iterator[Complex]:
    """The iterates for normal(z) = right, where `normal` applies A^H A."""
    amounts, gradient = start, right - normal(start)
    direction, power = gradient, np.vdot(gradient, gradient).real
    while power > 1e-28 * np.vdot(right, right).real:
        image = normal(direction)
        step = power / np.vdot(direction, image).real
        amounts, gradient = amounts + step * direction, gradient - step * image
        before, power = power, np.vdot(gradient, gradient).real
        direction = gradient + power / before * direction
        yield amounts


def signal_shares(gains: Real, parts: Complex, outside: float, readings: int) -> Real:
    """How much of each pattern's part of the readings is signal.

    The parts are taken as Gaussian with variance noise (1 + (gain / knee)^slope), and the power `outside` all patterns
    as noise alone. The most likely knee and slope win.
    """
    knees, slopes = np.geomspace(1e-6, 1, 91)[:, None, None], np.array([2.0, 3.0, 4.0])[:, None]
    variances = (1 + (gains / knees) ** slopes).reshape(-1, len(gains))
    noise = ((np.abs(parts) ** 2 / variances).sum(axis=1) + outside) / readings
    return 1 - 1 / variances[np.argmin(readings * np.log(noise) + np.log(variances).sum(axis=1))]


def solve_with_phase(basis: SingularBasis, values: Complex) -> Solution:
    """Iterates until the misfit is down to what the noise explains. In the singular basis a step costs nothing."""
    gains, parts, total = basis.gains, basis.project(values), float(np.linalg.norm(values))
    outside = float(np.linalg.norm(values - basis.field(parts / gains))) ** 2
    enough = np.linalg.norm(parts * (1 - signal_shares(gains, parts, outside, len(values))))
    amounts, misfits = np.zeros_like(parts), []
    for amounts in islice(conjugate_gradients(lambda z: gains**2 * z, gains * parts, 0 * parts), _MOST_ITERATIONS):
        left = np.linalg.norm(parts - gains * amounts)
        misfits.append(np.sqrt(left**2 + outside) / total)
        if left <= enough:
            break
    return Solution(amounts, np.array(misfits))
