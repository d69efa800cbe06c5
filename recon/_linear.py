"""The methods that solve for every element of the grid."""

import numpy as np
from scipy import linalg

from recon._fit import Fit
from recon._regularised import Damping, choose_damping, solve_dense, solve_iteratively
from recon._scan import Scan
from recon._survey import Survey
from recon._types import Complex, Indices, Options

_STEPS = 300
_LARGE_READINGS = 10_000
_STEPS_IF_LARGE = 100
_MOST_EXACT_PAIRS = 1e7
_EMPTY = 1e-4  # of the strongest moment


def fourier(scan: Scan, survey: Survey, options: Options) -> Fit:
    """J = F^-1[E~ / G~], regularised: eq. 4 of Mochiki, Konno and Chen (see `_eigenmode`).

    Dividing once would take the field to be zero around the scan and in its holes. The product of spectra is inverted
    by iteration instead, which fits the measured points only, and is the same thing on an endless scan.
    """
    damping = _damping(scan, survey, options)
    moments = solve_iteratively(survey.operator, scan.values, damping, _steps(scan))
    numbers = np.arange(survey.grid.size)
    return Fit(numbers, moments, _fitted(scan, survey, numbers, moments), {"regularisation": damping.regularisation})


def focused(scan: Scan, survey: Survey) -> Fit:
    """The survey's own currents, without the cells that it has emptied."""
    sizes = np.abs(survey.moments)
    numbers = np.flatnonzero(sizes >= _EMPTY * sizes.max())
    return Fit(numbers, survey.moments[numbers], _fitted(scan, survey, numbers, survey.moments[numbers]), {})


def tikhonov(scan: Scan, survey: Survey, options: Options) -> Fit:
    """Minimises |A x - v|^2 + (r sigma_max)^2 |x|^2. kappa is that of A stacked on r sigma_max I."""
    numbers = np.arange(survey.grid.size)
    matrix, damping = survey.operator.columns(numbers), _damping(scan, survey, options)
    moments, kappa = solve_dense(matrix, scan.values, damping)
    return Fit(numbers, moments, matrix @ moments, {"kappa": kappa, "regularisation": damping.regularisation})


def least_squares(scan: Scan, survey: Survey, options: Options) -> Fit:
    """The smallest x that minimises |A x - v|. It fits the noise too."""
    numbers = np.arange(survey.grid.size)
    matrix = survey.operator.columns(numbers)
    moments, _, _, singular = linalg.lstsq(matrix, scan.values)
    kappa = singular[0] / max(singular[-1], np.finfo(np.float64).eps * singular[0])
    return Fit(numbers, moments, matrix @ moments, {"kappa": float(kappa)})


def _steps(scan: Scan) -> int:
    return _STEPS if len(scan.values) < _LARGE_READINGS else _STEPS_IF_LARGE


def _damping(scan: Scan, survey: Survey, options: Options) -> Damping:
    return choose_damping(survey.operator, scan.values, options.regularisation, scan.least_regularisation, _steps(scan))


def _fitted(scan: Scan, survey: Survey, numbers: Indices, moments: Complex) -> Complex:
    """At the true positions where that is affordable, else at the lattice's."""
    if len(numbers) * len(scan.values) <= _MOST_EXACT_PAIRS:
        return survey.operator.columns(numbers) @ moments
    everywhere = np.zeros(survey.grid.size, dtype=np.complex128)
    everywhere[numbers] = moments
    return survey.operator.forward(everywhere)
