"""What the readings so far say about the field at every candidate.

    readings = A x + n,  x ~ N(0, diag(prior)),  n ~ N(0, noise I)

A is the field operator of a source grid, so the field is a Gaussian process (C. E. Rasmussen and C. K. I. Williams,
"Gaussian Processes for Machine Learning"). As in the survey, each pass expects current where the last one found it.
The prior never falls under a floor, which stands for sources that no reading has come near yet.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from recon._grid import Grid
from recon._operators import Operator, operator_for
from recon._scan import Scan
from recon._survey import kinds_of_current
from recon._types import Complex, Indices, Real, ReconstructionError

_TRIAL_PASSES = 3
_TRIAL_READINGS = 130
_COST_OF_CHANGE = 6.0  # in log likelihood, by which a kind of current must beat a plainer one
_BLUR_CELLS = 1.0
_FLOOR = 1e-4
_NOISE_SHARES = np.logspace(-7, 2, 91)  # of the mean prior power of a reading


@dataclass(frozen=True)
class Belief:
    grid: Grid
    operator: Operator  # to every candidate
    rows: Indices  # the candidates that were read
    prior: Real  # the variance of each moment
    noise: float  # power in each reading
    whitener: Complex  # W, with W^H W the inverse of the readings' covariance
    moments: Complex
    cost: float  # minus the log likelihood of the readings

    def field(self) -> Complex:
        """The expected field at every candidate."""
        return self.operator.forward(self.moments)

    def variances_at(self, rows: Indices) -> Real:
        """Of the field at a few candidates."""
        matrix = self.operator.rows(rows)
        explained = self.whitener @ (self.operator.rows(self.rows) @ (matrix.conj() * self.prior).T)
        return np.maximum(_power(matrix) @ self.prior - _power(explained).sum(axis=0), 0)


class Doubt:
    """The variance of the field at every candidate. It depends on where readings are taken, not on their values."""

    def __init__(self, belief: Belief) -> None:
        self._belief = belief
        self._explained = belief.whitener @ self._covariances(belief.rows)
        self._planned: list[Complex] = []
        self.variances: Real = np.maximum(
            belief.operator.variances(belief.prior) - _power(self._explained).sum(axis=0), 0
        )

    def plan(self, row: int) -> None:
        """Lowers the variances as a reading at this candidate will."""
        covariance = self._covariances(np.array([row]))[0] - self._explained[:, row].conj() @ self._explained
        for earlier in self._planned:
            covariance -= earlier[row].conj() * earlier
        self._planned.append(covariance / np.sqrt(abs(covariance[row]) + self._belief.noise))
        self.variances = np.maximum(self.variances - _power(self._planned[-1]), 0)

    def _covariances(self, rows: Indices) -> Complex:
        operator, prior = self._belief.operator, self._belief.prior
        return np.array([operator.forward(prior * row.conj()) for row in operator.rows(rows)]).conj()


def first_belief(scan: Scan, grid: Grid, currents: str | None, rows: Indices, values: Complex) -> Belief:
    """With the kind of current under which the earliest readings are most likely."""
    rows, values = rows[:_TRIAL_READINGS], values[:_TRIAL_READINGS]
    best = None
    for magnetic, axes in kinds_of_current(scan, currents):
        candidate = replace(grid, magnetic=magnetic, axes=axes)
        operator = operator_for(scan, candidate)
        if (matrix := operator.rows(rows)).any():
            trial = _fit(candidate, operator, rows, matrix, values, np.ones(candidate.size))
            trial = refined(trial, rows, values, _TRIAL_PASSES - 1)
            if best is None or trial.cost < best.cost - _COST_OF_CHANGE:
                best = trial
    if best is None:
        raise ReconstructionError(
            "These currents make no field that the probe senses. Let the kind of currents be chosen."
        )
    return best


def refined(belief: Belief, rows: Indices, values: Complex, passes: int) -> Belief:
    """Fitted to these readings, starting from where `belief` has its current."""
    grid, matrix = belief.grid, belief.operator.rows(rows)
    for _ in range(passes):
        power = _power(belief.moments).reshape(-1, *grid.shape).sum(axis=0)
        power = ndimage.gaussian_filter(power, _BLUR_CELLS, mode="constant").ravel()
        shape = np.tile(power / (power.max() or 1.0) + _FLOOR, len(grid.axes))
        belief = _fit(grid, belief.operator, rows, matrix, values, shape)
    return belief


def _fit(grid: Grid, operator: Operator, rows: Indices, matrix: Complex, values: Complex, shape: Real) -> Belief:
    """Takes the noise, and the scale of the prior's `shape`, under which the readings are most likely."""
    gram = linalg.blas.zherk(1.0, (matrix * np.sqrt(shape)).T, trans=2).conj()
    powers, vectors = linalg.eigh(gram, lower=False, overwrite_a=True, check_finite=False, driver="evd")
    projections = values @ vectors.conj()
    dampings = _NOISE_SHARES * powers.mean()
    totals = np.maximum(powers, 0) + dampings[:, None]
    scales = (_power(projections) / totals).mean(axis=1) + np.finfo(np.float64).tiny
    costs = np.log(totals * scales[:, None]).sum(axis=1)
    best = int(costs.argmin())
    moments = shape * ((vectors @ (projections / totals[best])).conj() @ matrix).conj()
    whitener = (vectors / np.sqrt(scales[best] * totals[best])).conj().T
    noise = float(scales[best] * dampings[best])
    return Belief(grid, operator, rows, scales[best] * shape, noise, whitener, moments, float(costs[best]))


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2
