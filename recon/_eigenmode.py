"""K. Mochiki, K. Konno and Q. Chen, "Estimation of Equivalent Current Distribution Using Fourier Transform and
Eigenmode Currents", IEEE Transactions on Electromagnetic Compatibility, 2022. Equation numbers are theirs.

The survey's current is the Fourier estimate (eq. 4). It thins the grid (eq. 6 and 7), and the current on what remains
is expanded in the L eigenmodes with the smallest eigenvalues (eq. 8 to 11). The paper tunes the threshold and L by
hand; here they minimise Mallows's Cp, with charges added for the elements kept and for ill conditioning.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recon._fit import Fit, magnitude_error
from recon._modes import Modes
from recon._scan import Scan
from recon._survey import Survey
from recon._types import Complex, Indices, Options, Real, ReconstructionError

# In units of one reading's noise power. Cp would charge 2 for a mode, but the same readings also picked the elements.
_COST_PER_MODE = 2.5
_COST_PER_ELEMENT = 0.3
_COST_PER_KAPPA = 0.05
_GRID_ERROR = 0.005  # of the rms reading; finer detail than this comes from the grid, not from the device
_COUNTS_TRIED = np.geomspace(3, 1200, 33).astype(int)
_PATIENCE_ELEMENTS = 300
_MOST_ELEMENTS = 3000


@dataclass(frozen=True)
class _Expansion:
    """The modes of one thinned grid. One QR factorisation of their fields solves eq. 11 for every L."""

    threshold_db: float
    numbers: Indices
    modes: Complex
    q: Complex
    r: Complex
    projections: Complex
    count: int  # L
    cost: float

    def fitted(self, count: int) -> Complex:
        return self.q[:, :count] @ self.projections[:count]

    def kappa(self, count: int) -> float:
        singular = linalg.svdvals(self.r[:count, :count])
        return float(singular[0] / max(singular[-1], np.finfo(np.float64).eps * singular[0]))


def eigenmode(scan: Scan, survey: Survey, options: Options) -> Fit:
    modes = Modes(survey.grid, scan.ground_z_m)
    contributions = modes.contributions(survey.moments)
    levels_db = 20 * np.log10(np.maximum(contributions / contributions.max(), 1e-15))
    first, *others = _thresholds(levels_db, len(scan.values), options)
    best = _expand(scan, survey, modes, levels_db, first, options.modes)
    for threshold_db in others:
        trial = _expand(scan, survey, modes, levels_db, threshold_db, options.modes)
        best = min(best, trial, key=lambda expansion: expansion.cost)
        # The cost can rise for a while and fall again, when the threshold reaches a weak source.
        if len(trial.numbers) > max(2 * len(best.numbers), min(1.5 * survey.freedom, _PATIENCE_ELEMENTS)):
            break
    count = best.count
    moments = best.modes[:, :count] @ linalg.solve_triangular(best.r[:count, :count], best.projections[:count])
    figures = {"kappa": best.kappa(count), "threshold_db": best.threshold_db, "modes": count}
    return Fit(best.numbers, moments, best.fitted(count), figures, _curves(best, scan.values))


def _thresholds(levels_db: Real, readings: int, options: Options) -> list[float]:
    """Those worth trying, highest first. They are round, so that giving the reported one repeats the result."""
    fewest, descending = options.modes or 1, np.sort(levels_db)[::-1]
    if fewest > (most := min(readings, len(levels_db), _MOST_ELEMENTS)):
        raise ReconstructionError(f"This scan and source grid allow at most {most} modes, not {fewest}. Ask for fewer.")
    if options.threshold_db is None:
        counts = np.clip(_COUNTS_TRIED, fewest, len(levels_db))
        return sorted({math.floor(descending[count - 1] * 10) / 10 for count in counts}, reverse=True)
    kept = int(np.count_nonzero(levels_db >= options.threshold_db))
    leaves = f"The threshold of {options.threshold_db:g} dB leaves {kept} elements"
    if kept < fewest:
        raise ReconstructionError(f"{leaves}, too few for {fewest} modes. Lower it, or ask for fewer modes.")
    if kept > _MOST_ELEMENTS:
        raise ReconstructionError(f"{leaves}, and the limit is {_MOST_ELEMENTS}. Raise it.")
    return [options.threshold_db]


def _expand(
    scan: Scan, survey: Survey, modes: Modes, levels_db: Real, threshold_db: float, count: int | None
) -> _Expansion:
    values = scan.values
    numbers = np.flatnonzero(levels_db >= threshold_db)
    currents = modes.of(numbers)[:, : len(values)]
    q, r = linalg.qr(survey.operator.columns(numbers) @ currents, mode="economic", overwrite_a=True)
    # A mode that the probe cannot sense must not make R singular.
    np.fill_diagonal(r, np.where(np.abs(r.diagonal()) > (tiny := 1e-15 * np.abs(r).max()), r.diagonal(), tiny))
    projections = (values.conj() @ q).conj()
    energy = float(np.vdot(values, values).real)
    noise = max(survey.noise, _GRID_ERROR**2 * energy / len(values))
    costs = (
        (energy - np.cumsum(np.abs(projections) ** 2)) / noise
        + _COST_PER_MODE * np.arange(1, len(r) + 1)
        + _COST_PER_ELEMENT * len(numbers)
        + _COST_PER_KAPPA * _rough_kappas(r)
    )
    count = count or int(costs.argmin()) + 1
    return _Expansion(threshold_db, numbers, currents, q, r, projections, count, float(costs[count - 1]))


def _rough_kappas(r: Complex) -> Real:
    """For every L at once, since the leading blocks of a triangular inverse are the inverses of the leading blocks."""
    with np.errstate(over="ignore", invalid="ignore"):
        inverse = linalg.solve_triangular(r, np.eye(len(r)))
        sizes = np.sqrt(np.cumsum((np.abs(inverse) ** 2).sum(axis=0)))
    return np.maximum.accumulate(np.linalg.norm(r, axis=0)) * np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


def _curves(expansion: _Expansion, values: Complex) -> dict[str, Real]:
    """eps and kappa against L: at every L, or at a selection if there are many."""
    most = len(expansion.r)
    counts = np.arange(1, most + 1) if most <= 150 else np.rint(np.geomspace(1, most, 40)).astype(int)
    counts = np.union1d(counts, [expansion.count])
    return {
        "modes": counts.astype(np.float64),
        "eps": np.array([magnitude_error(expansion.fitted(count), values) for count in counts.tolist()]),
        "kappa": np.array([expansion.kappa(count) for count in counts.tolist()]),
    }
