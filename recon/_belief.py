"""What a few readings say about the currents, and so about the field where it was not read.

    readings = A x + n,  x ~ N(0, diag(prior)),  n ~ N(0, noise I)

A is the field operator of a source grid, so the field is a Gaussian process (C. E. Rasmussen and C. K. I. Williams,
"Gaussian Processes for Machine Learning"). Each pass expects current where the last one found it, by the update in
M. E. Tipping, "Sparse Bayesian Learning and the Relevance Vector Machine", pooled over neighbouring cells. Unlike the
survey's, it does not empty a cell merely because no reading is near it. It needs a matrix, so it suits few readings.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from recon._grid import Grid
from recon._operators import Operator, operator_for
from recon._scan import Scan
from recon._survey import Survey, kinds_of_current
from recon._types import Complex, Indices, Real, ReconstructionError

_TRIAL_PASSES = 3
_SURVEY_PASSES = 8
_SURVEY_TRIAL_READINGS = 250
_COST_OF_CHANGE = 6.0  # in log likelihood, by which a kind of current must beat a plainer one
_BLUR_CELLS = 1.0
_FLOOR = 2e-5  # of the prior, for sources that no reading has shown yet
_TRIAL_FLOOR = 1e-4
_LEAST_DETERMINED = 0.05  # of the best determined cell; keeps the update from dividing by nothing
_NOISE_SHARES = np.logspace(-5, 2, 71)  # of the mean prior power of a reading


@dataclass(frozen=True)
class Belief:
    grid: Grid
    operator: Operator  # to every candidate
    matrix: Complex  # the rows of A that were read
    prior: Real  # the variance of each moment
    noise: float  # power in each reading
    whitener: Complex  # W, with W^H W the inverse of the readings' covariance
    moments: Complex
    cost: float  # minus the log likelihood of the readings

    def field(self) -> Complex:
        """The expected field at every candidate."""
        return self.operator.forward(self.moments)

    def determined(self) -> Real:
        """The share of each moment's prior variance that the readings remove."""
        scaled = (self.matrix * np.sqrt(self.prior / self.noise)).astype(np.complex64)
        whitened = (self.whitener * np.sqrt(self.noise)).astype(np.complex64) @ scaled
        return _power(whitened).sum(axis=0, dtype=np.float64)

    def variances_at(self, rows: Indices) -> Real:
        """Of the field at a few candidates."""
        matrix = self.operator.rows(rows)
        explained = self.whitener @ (self.matrix @ (matrix.conj() * self.prior).T)
        return np.maximum(_power(matrix) @ self.prior - _power(explained).sum(axis=0), 0)


class Doubt:
    """The variance of the field at every candidate. It depends on where readings are taken, not on their values."""

    def __init__(self, belief: Belief) -> None:
        self._belief = belief
        self._explained = belief.whitener @ self._covariances(belief.matrix)
        self._planned: list[Complex] = []
        self.variances: Real = np.maximum(
            belief.operator.variances(belief.prior) - _power(self._explained).sum(axis=0), 0
        )

    def plan(self, row: int) -> None:
        """Lowers the variances as a reading at this candidate will."""
        covariance = self._covariances(self._belief.operator.rows(np.array([row])))[0]
        covariance -= self._explained[:, row].conj() @ self._explained
        for earlier in self._planned:
            covariance -= earlier[row].conj() * earlier
        self._planned.append(covariance / np.sqrt(abs(covariance[row]) + self._belief.noise))
        self.variances = np.maximum(self.variances - _power(self._planned[-1]), 0)

    def _covariances(self, matrix: Complex) -> Complex:
        operator, prior = self._belief.operator, self._belief.prior
        return np.array([operator.forward(prior * row.conj()) for row in matrix]).conj()


def first_belief(scan: Scan, grid: Grid, currents: str | None, rows: Indices, values: Complex) -> Belief:
    """With the kind of current under which the readings are most likely."""
    best = None
    for magnetic, axes in kinds_of_current(scan, currents):
        candidate = replace(grid, magnetic=magnetic, axes=axes)
        operator = operator_for(scan, candidate)
        if (matrix := operator.rows(rows)).any():
            trial = _fit(candidate, operator, matrix, values, np.ones(candidate.size))
            # The survey's plain update: the full one lets any kind of current fit a few readings equally well.
            for _ in range(_TRIAL_PASSES - 1):
                shape = _shape(_pooled(_power(trial.moments), candidate), candidate, _TRIAL_FLOOR)
                trial = _fit(candidate, operator, matrix, values, shape)
            if best is None or trial.cost < best.cost - _COST_OF_CHANGE:
                best = trial
    if best is None:
        raise ReconstructionError(
            "These currents make no field that the probe senses. Let the kind of currents be chosen."
        )
    return best


def sparse_survey(scan: Scan, grid: Grid, currents: str | None) -> Survey:
    """The survey of a scan with wide gaps between its points, such as an adaptive one."""
    rows = np.arange(len(scan.values))
    some = np.random.default_rng(0).permutation(rows)[:_SURVEY_TRIAL_READINGS]
    belief = refined(first_belief(scan, grid, currents, some, scan.values[some]), rows, scan.values, _SURVEY_PASSES)
    freedom = float(belief.determined().sum())
    return Survey(belief.grid, belief.operator, belief.moments, freedom, belief.field(), belief.noise, belief.cost)


def refined(belief: Belief, rows: Indices, values: Complex, passes: int) -> Belief:
    """Fitted to these readings, starting from where `belief` has its current."""
    grid, matrix = belief.grid, belief.operator.rows(rows)
    for _ in range(passes):
        determined = _pooled(belief.determined(), grid)
        power = _pooled(_power(belief.moments), grid) / (determined + _LEAST_DETERMINED * determined.max())
        belief = _fit(grid, belief.operator, matrix, values, _shape(power, grid, _FLOOR))
    return belief


def _pooled(values: Real, grid: Grid) -> Real:
    """For each cell, summed over its axes and blurred with its neighbours."""
    return ndimage.gaussian_filter(values.reshape(-1, *grid.shape).sum(axis=0), _BLUR_CELLS, mode="constant").ravel()


def _shape(power: Real, grid: Grid, floor: float) -> Real:
    return np.tile(power / (power.max() or 1.0) + floor, len(grid.axes))


def _fit(grid: Grid, operator: Operator, matrix: Complex, values: Complex, shape: Real) -> Belief:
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
    return Belief(grid, operator, matrix, scales[best] * shape, noise, whitener, moments, float(costs[best]))


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2
