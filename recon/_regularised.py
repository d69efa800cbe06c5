"""Minimises |A x - v|^2 + (r sigma_max)^2 |x|^2, choosing the regularisation r from the data unless it is given.

The choice is the r under which the readings are most likely, if currents and noise are both white and Gaussian.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import linalg

from recon._operators import Operator
from recon._types import Complex, Real

_TRIALS = np.logspace(-5, 1, 121)
_STEPS_PER_CHECK = 20


@dataclass(frozen=True)
class Solution:
    moments: Complex
    regularisation: float
    freedom: float  # the effective number of fitted parameters


def solve_dense(matrix: Complex, values: Complex, regularisation: float | None, least: float) -> tuple[Solution, float]:
    """The exact solution, and the condition number of the regularised problem.

    It uses the eigenvectors of the smaller Gram matrix, whose rounding lies far below any r that is chosen.
    """
    wide = matrix.shape[0] <= matrix.shape[1]
    gram = linalg.blas.zherk(1.0, matrix, trans=0 if wide else 2, lower=1)
    powers, vectors = linalg.eigh(gram, overwrite_a=True, driver="evr")
    powers = np.maximum(powers, 1e-15 * powers[-1])
    projections = ((values if wide else (values.conj() @ matrix).conj()).conj() @ vectors).conj()
    if regularisation is None:
        energies = np.abs(projections) ** 2 / (1 if wide else powers)
        # What no current can produce has an eigenvalue of zero.
        unreached = 0.0 if wide else max(0.0, float(np.vdot(values, values).real - energies.sum()))
        spectrum, counts = np.r_[0, powers], np.r_[len(values) - len(powers), np.ones(len(powers))]
        regularisation = _likeliest((spectrum, np.r_[unreached, energies]), (spectrum, counts), least)
    damped = powers + regularisation**2 * powers[-1]
    moments = vectors @ (projections / damped)
    if wide:
        moments = (moments.conj() @ matrix).conj()
    return Solution(moments, regularisation, float((powers / damped).sum())), float(np.sqrt(damped[-1] / damped[0]))


def solve_iteratively(
    operator: Operator,
    values: Complex,
    regularisation: float | None,
    least: float,
    steps: int,
    prior: Real | float = 1.0,
    caution: float = 1.0,
) -> Solution:
    """By conjugate gradients, in at most `steps` steps. `prior` is the variance expected of each moment.

    A chosen r is at least `least`, and is then multiplied by `caution`.
    Lanczos quadrature gives the likelihood for every r at once: one run from the data, and one from fixed random
    phases, which samples the spectrum of A A^H.
    """

    def gram(readings: Complex) -> Complex:
        return operator.forward(prior * operator.adjoint(readings))

    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(values)))
    runs = zip(_quadratures(gram, values), _quadratures(gram, phases), strict=False)
    for check, (data, spectrum) in enumerate(islice(runs, max(1, steps // _STEPS_PER_CHECK)), 1):
        taken = check * _STEPS_PER_CHECK
        chosen = regularisation or caution * _likeliest(data, spectrum, max(least, 0.1 / taken))
        if chosen * taken > 2:  # conjugate gradients need about 1 / r steps
            break
    powers, counts = spectrum
    damping = chosen**2 * powers.max()
    dual = _minimum_residual(gram, values, damping, steps)
    return Solution(prior * operator.adjoint(dual), chosen, float(counts @ (powers / (powers + damping))))


def _minimum_residual(gram: Callable[[Complex], Complex], values: Complex, damping: float, steps: int) -> Complex:
    """Conjugate residuals for (gram + damping) y = values. Unlike plain gradients, it is safe to stop at any step."""
    solution, direction, image = (np.zeros_like(values) for _ in range(3))
    residual, previous = values.copy(), np.inf
    for _ in range(steps):
        product = gram(residual) + damping * residual
        energy = float(np.vdot(residual, product).real)
        direction, image = residual + energy / previous * direction, product + energy / previous * image
        stride = energy / np.vdot(image, image).real
        solution += stride * direction
        residual -= stride * image
        previous = energy
        if np.linalg.norm(residual) < 1e-5 * np.linalg.norm(values):
            break
    return solution


def _quadratures(gram: Callable[[Complex], Complex], start: Complex) -> Iterator[tuple[Real, Real]]:
    """Ever finer estimates of the eigenvalues of `gram`, and of the energy that `start` has at each."""
    size = float(np.linalg.norm(start))
    vector, previous = start / size, np.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    while True:
        for _ in range(_STEPS_PER_CHECK):
            if diagonal and beside[-1] <= 1e-14 * diagonal[0]:
                break
            product = gram(vector) - beside[-1] * previous
            diagonal.append(float(np.vdot(vector, product).real))
            product -= diagonal[-1] * vector
            beside.append(float(np.linalg.norm(product)))
            vector, previous = product / (beside[-1] or 1.0), vector
        powers, vectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]), lapack_driver="stev")
        yield np.maximum(powers, 0), (size * vectors[0]) ** 2


def _likeliest(data: tuple[Real, Real], spectrum: tuple[Real, Real], least: float) -> float:
    """`data` is eigenvalues of A A^H with the readings' energy at each; `spectrum` is eigenvalues with their counts."""
    trials = _TRIALS[least <= _TRIALS]
    damping = trials[:, None] ** 2 * spectrum[0].max()
    misfit = np.log((data[1] / (data[0] + damping)).sum(axis=1))
    return float(trials[np.argmin(misfit + np.log(spectrum[0] + damping) @ spectrum[1] / spectrum[1].sum())])
