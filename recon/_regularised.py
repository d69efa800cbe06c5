"""Minimises |A x - v|^2 + (r sigma_max)^2 |x|^2, choosing the regularisation r from the data unless it is given.

The choice is the r under which the readings are most likely, if currents and noise are both white and Gaussian.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recon._operators import Operator
from recon._types import Complex, Real

_TRIALS = np.logspace(-5, 1, 121)
_STEPS_PER_CHECK = 20
_QUADRATURE_ERROR = 0.1  # in the log likelihood of one reading
_ROUNDING = 1e-13  # of a Gram matrix, relative to its largest eigenvalue
_SOLVED = 1e-4  # the residual, of the readings; it leaves the currents within 0.1 % of the exact ones


@dataclass(frozen=True)
class Damping:
    regularisation: float
    weight: float  # (r sigma_max)^2
    freedom: float  # the effective number of fitted parameters


def choose_damping(
    operator: Operator,
    values: Complex,
    given: float | None,
    least: float,
    steps: int,
    prior: Real | float = 1.0,
    caution: float = 1.0,
) -> Damping:
    """r is the `given` one, or else the likeliest of `least` and above, times `caution`.

    `prior` is the variance expected of each moment. Lanczos quadrature gives the likelihood for every r at once, in
    at most `steps` steps: one run from the data, and one from fixed random phases, which samples the spectrum of A A^H.
    """
    gram = _gram(operator, prior)
    runs = zip(_quadratures(gram, values), _quadratures(gram, _random_phases(len(values))), strict=False)
    for taken in range(_STEPS_PER_CHECK, steps + 1, _STEPS_PER_CHECK):
        data, spectrum = next(runs)
        chosen = given or caution * _likeliest(data, spectrum, max(least, 0.1 / taken))
        if chosen * taken > 2:  # it takes about 1 / r steps to resolve the spectrum down to r
            break
    powers, counts = spectrum
    weight = float(chosen**2 * powers.max())
    return Damping(chosen, weight, float(counts @ (powers / (powers + weight))))


def solve_iteratively(
    operator: Operator, values: Complex, damping: Damping, steps: int, prior: Real | float = 1.0
) -> Complex:
    """The moments, in at most `steps` products with A and with A^H."""
    return prior * operator.adjoint(_minimum_residual(_gram(operator, prior), values, damping.weight, steps))


def solve_dense(matrix: Complex, values: Complex, damping: Damping) -> tuple[Complex, float]:
    """The exact moments, and the condition number of the regularised problem."""
    wide = matrix.shape[0] <= matrix.shape[1]
    gram = linalg.blas.zherk(1.0, matrix, trans=0 if wide else 2, lower=1)
    largest = damping.weight / damping.regularisation**2
    weight = max(damping.weight, _ROUNDING * largest)
    gram[np.diag_indices_from(gram)] += weight
    factor = linalg.cho_factor(gram, lower=True, overwrite_a=True)

    def solve(right: Complex) -> Complex:
        return linalg.cho_solve(factor, right, check_finite=False)

    moments = (solve(values).conj() @ matrix).conj() if wide else solve((values.conj() @ matrix).conj())
    inverse_powers, _ = next(_quadratures(solve, _random_phases(len(gram))))
    return moments, float(np.sqrt((largest + weight) * inverse_powers.max()))


def _gram(operator: Operator, prior: Real | float) -> Callable[[Complex], Complex]:
    return lambda readings: operator.forward(prior * operator.adjoint(readings))


def _random_phases(count: int) -> Complex:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(count))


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
        if np.linalg.norm(residual) < _SOLVED * np.linalg.norm(values):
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
    costs = misfit + np.log(spectrum[0] + damping) @ spectrum[1] / spectrum[1].sum()
    # The quadrature is roughest at small r. Where most readings are noise, that can make a second, false minimum.
    dips = (costs < np.r_[np.inf, costs[:-1]]) & (costs <= np.r_[costs[1:], np.inf])
    dips[-1] = costs[-1] == costs.min()
    return float(trials[dips & (costs <= costs.min() + _QUADRATURE_ERROR)].max())
