"""The methods that solve for every element of the grid."""

import numpy as np
from scipy import linalg

from recon._fit import Fit
from recon._regularised import solve_dense, solve_iteratively
from recon._scan import Scan
from recon._survey import Survey
from recon._types import Options

_STEPS = 300
_LARGE_READINGS = 10_000
_STEPS_IF_LARGE = 100
_MOST_EXACT_PAIRS = 1e7


def fourier(scan: Scan, survey: Survey, options: Options) -> Fit:
    """J = F^-1[E~ / G~], regularised: eq. 4 of Mochiki, Konno and Chen (see `_eigenmode`).

    Dividing once would take the field to be zero around the scan and in its holes. The product of spectra is inverted
    by iteration instead, which fits the measured points only, and is the same thing on an endless scan.
    """
    steps = _STEPS if len(scan.values) < _LARGE_READINGS else _STEPS_IF_LARGE
    solution = solve_iteratively(survey.operator, scan.values, options.regularisation, scan.least_regularisation, steps)
    numbers = np.arange(survey.grid.size)
    if len(numbers) * len(scan.values) <= _MOST_EXACT_PAIRS:  # at the true positions, not the lattice's
        fitted = survey.operator.columns(numbers) @ solution.moments
    else:
        fitted = survey.operator.forward(solution.moments)
    return Fit(numbers, solution.moments, fitted, {"regularisation": solution.regularisation})


def tikhonov(scan: Scan, survey: Survey, options: Options) -> Fit:
    """Minimises |A x - v|^2 + (r sigma_max)^2 |x|^2. kappa is that of A stacked on r sigma_max I."""
    numbers = np.arange(survey.grid.size)
    matrix = survey.operator.columns(numbers)
    solution, kappa = solve_dense(matrix, scan.values, options.regularisation, scan.least_regularisation)
    figures = {"kappa": kappa, "regularisation": solution.regularisation}
    return Fit(numbers, solution.moments, matrix @ solution.moments, figures)


def least_squares(scan: Scan, survey: Survey, options: Options) -> Fit:
    """The smallest x that minimises |A x - v|. It fits the noise too."""
    numbers = np.arange(survey.grid.size)
    matrix = survey.operator.columns(numbers)
    moments, _, _, singular = linalg.lstsq(matrix, scan.values)
    kappa = singular[0] / max(singular[-1], np.finfo(np.float64).eps * singular[0])
    return Fit(numbers, moments, matrix @ moments, {"kappa": float(kappa)})
