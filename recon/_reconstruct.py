"""From samples to a source model: checks, the choice of method, and the result."""

from collections.abc import Callable

import numpy as np

from recon._advice import warnings_for
from recon._belief import sparse_survey
from recon._eigenmode import eigenmode
from recon._fit import Fit, magnitude_error
from recon._grid import Grid, grid_under
from recon._linear import focused, fourier, least_squares, tikhonov
from recon._model import Reconstruction
from recon._operators import convolves
from recon._options import check_options
from recon._scan import Scan, prepare
from recon._sources import find_sources
from recon._survey import Survey, survey
from recon._types import Options, ReconstructionError, Samples

_SOLVERS: dict[str, Callable[[Scan, Survey, Options], Fit]] = {
    "fourier": fourier,
    "least-squares": least_squares,
    "tikhonov": tikhonov,
    "eigenmode": eigenmode,
}

_MOST_DENSE_READINGS = 5500
_MOST_DENSE_CELLS = 3100
_MOST_FOURIER_CELLS = 1_000_000
_QUICK_TIKHONOV_READINGS = 1500
_COMPACT_SQUARE_WAVELENGTHS = 6.0
_COMPACT_PARAMETERS = 700
_TOLERATED_MISFIT = 1.25  # of the thinned grid, over the noise
_NEGLIGIBLE_RESIDUAL = 0.02
_MOST_EIGENMODE_READINGS = 21_000  # on a regular grid, where only the thinned elements need a matrix
_MOST_EIGENMODE_CELLS = 20_000
_MOST_SPARSE_READINGS = 1500
_MOST_SPARSE_CELLS = 12_000
_SPARSE_MODES = 0.3  # of the survey's free parameters


def reconstruct(samples: Samples, method: str = "auto", options: Options = Options()) -> Reconstruction:  # noqa: B008
    """Find the currents in the source plane that explain the samples, by "auto" or one of the solvers above.

    The result does not depend on the order of the rows, and follows their scale and global phase. Samples or options
    that cannot give a result raise ReconstructionError.
    """
    check_options(options)
    scan = prepare(samples, options)
    if method == "auto" and (options.threshold_db is not None or options.modes is not None):
        method, reason = "eigenmode", ", because its settings were given"
    else:
        reason = ", as asked"
    grid = grid_under(scan, options.source_step_m)
    _check_feasible(scan, grid, method)
    sparse = scan.is_sparse and len(scan.values) <= _MOST_SPARSE_READINGS and grid.cells <= _MOST_SPARSE_CELLS
    overview = (sparse_survey if sparse else survey)(scan, grid, options.currents)
    if method == "auto" and sparse and options.regularisation is None:
        method, reason, fit = _auto_if_sparse(scan, overview, options)
    elif method == "auto":
        method, reason, fit = _auto(scan, overview, options)
    else:
        fit = _SOLVERS[method](scan, overview, options)
    residual = float(np.linalg.norm(fit.fitted - scan.values) / np.linalg.norm(scan.values))
    figures = {"eps": magnitude_error(fit.fitted, scan.values), **fit.figures, "elements": len(fit.numbers)}
    sources = find_sources(scan, overview)
    return Reconstruction(
        method,
        f"Used {method}{reason}, with {overview.grid.describe()}.",
        overview.grid.model(scan, fit.numbers, fit.moments),
        sources,
        residual,
        {name: float(value) for name, value in figures.items()},
        fit.curves,
        warnings_for(scan, fit.fitted, residual, figures.get("kappa", 1.0), sources),
    )


def _auto(scan: Scan, overview: Survey, options: Options) -> tuple[str, str, Fit]:
    if not _fits_in_a_matrix(scan, overview.grid):
        reason = ", because the scan is too large for a matrix"
        if options.regularisation is None and _is_compact(scan, overview):
            return "fourier", f" focused on the compact sources{reason}", focused(scan, overview)
        return "fourier", reason, fourier(scan, overview, options)
    if options.regularisation is not None:
        reason = ", because a regularisation was given"
    elif overview.freedom > _COMPACT_PARAMETERS or not _is_compact(scan, overview):
        reason = ", because the current is spread widely"
    else:
        fit = eigenmode(scan, overview, options)
        noise = np.sqrt(overview.noise * len(scan.values))
        allowed = _TOLERATED_MISFIT * noise + _NEGLIGIBLE_RESIDUAL * np.linalg.norm(scan.values)
        if np.linalg.norm(fit.fitted - scan.values) <= allowed:
            return "eigenmode", ", because the sources are compact", fit
        reason = ", because a thinned grid does not explain the scan"
    by_fft = len(scan.values) > _QUICK_TIKHONOV_READINGS and convolves(scan, overview.grid)
    method = "fourier" if by_fft else "tikhonov"
    return method, reason, _SOLVERS[method](scan, overview, options)


def _auto_if_sparse(scan: Scan, overview: Survey, options: Options) -> tuple[str, str, Fit]:
    """Between few readings, only a model with far fewer parameters can be trusted more than the survey's."""
    if _is_compact(scan, overview):
        fit = eigenmode(scan, overview, options)
        misfit = np.linalg.norm(fit.fitted - scan.values) / np.sqrt(overview.noise * len(scan.values))
        if fit.figures["modes"] <= _SPARSE_MODES * overview.freedom and misfit <= _TOLERATED_MISFIT:
            return "eigenmode", ", because the sources are compact", fit
    return "tikhonov", " focused on the sources, because the points are sparse", focused(scan, overview)


def _is_compact(scan: Scan, overview: Survey) -> bool:
    """Whether the sources are wires and spots, not apertures, judging by the area that holds 90 % of their power."""
    power = np.sort((np.abs(overview.currents) ** 2).sum(axis=0).ravel())[::-1]
    area_m2 = (np.searchsorted(np.cumsum(power), 0.9 * power.sum()) + 1) * np.prod(overview.grid.steps_m)
    return bool(area_m2 < _COMPACT_SQUARE_WAVELENGTHS * scan.wavelength_m**2)


def _fits_in_a_matrix(scan: Scan, grid: Grid) -> bool:
    return len(scan.values) <= _MOST_DENSE_READINGS and grid.cells <= _MOST_DENSE_CELLS


def _check_feasible(scan: Scan, grid: Grid, method: str) -> None:
    """Refuses before any long work starts."""
    by_fft = convolves(scan, grid) and grid.cells <= _MOST_FOURIER_CELLS
    dense = _fits_in_a_matrix(scan, grid)
    thinned = by_fft and len(scan.values) <= _MOST_EIGENMODE_READINGS and grid.cells <= _MOST_EIGENMODE_CELLS
    if {"auto": by_fft or dense, "fourier": by_fft, "eigenmode": thinned or dense}.get(method, dense):
        return
    if dense:
        others = "use the method auto, eigenmode, tikhonov or least-squares"
        if scan.lattice is None:
            raise ReconstructionError(
                "The method fourier needs points on a regular grid along x and y, and these are not. "
                f"For irregular points, {others}."
            )
        steps = " and ".join(dict.fromkeys(f"{step * 1e3:.4g} mm" for step in scan.steps_m))
        raise ReconstructionError(
            f"The method fourier needs a source step that is a whole multiple or fraction of the scan's {steps}. "
            f"Leave the source step out, or {others}."
        )
    too_many_readings = len(scan.values) > _MOST_DENSE_READINGS
    remedy = "keep fewer of the points" if too_many_readings else "give a larger source step"
    if by_fft:
        remedy = f"use the method fourier or auto, or {remedy}"
    elif too_many_readings:
        remedy += ", or scan a regular grid and leave the source step out, so that the method fourier applies"
    raise ReconstructionError(
        f"The problem is too large for the method {method}: {len(scan.values)} readings and {grid.cells} source cells, "
        f"where a matrix allows {_MOST_DENSE_READINGS} and {_MOST_DENSE_CELLS}. To go on, {remedy}."
    )
