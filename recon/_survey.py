"""A first look at a scan: which kind of current explains it, and where that current is.

A linear inverse spreads noise and side lobes over the whole plane. Here it is repeated, each time expecting current
where the last pass found it, until only the places that the readings call for are left.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from recon._grid import Grid, grid_under
from recon._operators import Operator, operator_for
from recon._regularised import choose_damping, solve_iteratively
from recon._scan import Scan, prepare
from recon._types import Complex, Options, Real, ReconstructionError, Samples

_TRIAL_PASSES = 4
_PASSES = 7
_STEPS = 40
_BLUR_CELLS = 0.6
_FIRST_REGULARISATION = 0.05  # at least: unfocused, a grid can fit any noise
_CAUTION = 1.5  # extra damping between passes, so that noise fades instead of taking root
_MOST_TRIAL_READINGS = 1500
_COST_OF_CHANGE = 20.0  # by which a kind of current must beat a plainer one, for each 500 readings
_QUASI_STATIC_RADIANS = 0.05


@dataclass(frozen=True)
class Survey:
    grid: Grid
    operator: Operator
    moments: Complex  # of every element
    freedom: float  # the effective number of fitted parameters
    fitted: Complex  # (P,): the readings without most of their noise
    noise: float  # power in each reading
    cost: float  # readings times the log of the generalised cross-validation score; lower is better

    @property
    def currents(self) -> Complex:
        """Moments as (axis, x, y)."""
        return self.moments.reshape(-1, *self.grid.shape)


def survey(scan: Scan, grid: Grid, currents: str | None) -> Survey:
    """`grid` gives the cells; their axes, and their kind unless `currents` names it, are chosen here."""
    kinds = kinds_of_current(scan, currents)
    if len(scan.values) > _MOST_TRIAL_READINGS and len(kinds) > 1 and (part := _strongest_part(scan)):
        best = _best_trial(part, grid_under(part), kinds).grid
        kinds = [(best.magnetic, best.axes)]
    return _focus(scan, _best_trial(scan, grid, kinds), _PASSES - _TRIAL_PASSES)


def kinds_of_current(scan: Scan, currents: str | None) -> list[tuple[bool, tuple[int, ...]]]:
    """The candidates as (magnetic, axes), the plainest first."""
    kinds: list[tuple[bool, tuple[int, ...]]] = [(False, (0, 1)), (False, (0, 1, 2)), (True, (0, 1, 2))]
    if scan.ground_z_m is not None and scan.source_z_m - scan.ground_z_m < 1e-4 * scan.height_m:
        kinds = [(True, (0, 1)), (False, (2,))]  # the others are cancelled by their images
    elif scan.probes.magnetic.all() and scan.k * scan.height_m < _QUASI_STATIC_RADIANS:
        # H says next to nothing about charge here, and magnetic currents cannot invent any.
        kinds = [kinds[2], *kinds[:2]]
    return [kind for kind in kinds if currents in (None, "magnetic" if kind[0] else "electric")]


def _best_trial(scan: Scan, grid: Grid, kinds: list[tuple[bool, tuple[int, ...]]]) -> Survey:
    best = None
    for magnetic, axes in kinds:
        candidate = replace(grid, magnetic=magnetic, axes=axes)
        operator = operator_for(scan, candidate)
        if not operator.adjoint(scan.values).any():
            continue
        trial = _focus(scan, _solve(scan, candidate, operator, 1.0, _FIRST_REGULARISATION, _CAUTION), _TRIAL_PASSES - 1)
        if best is None or trial.cost < best.cost - _COST_OF_CHANGE * max(1, len(scan.values) / 500):
            best = trial
    if best is None:
        raise ReconstructionError(
            "These currents, lying on the ground plane, make no field that this probe senses. Let the kind of "
            "currents be chosen, or raise the source plane above the ground plane."
        )
    return best


def _focus(scan: Scan, last: Survey, passes: int) -> Survey:
    least = scan.least_regularisation / 3  # expecting current in few places regularises too
    for left in reversed(range(passes)):
        last = _solve(scan, last.grid, last.operator, _expected_power(last.currents), least, _CAUTION if left else 1)
    return last


def _expected_power(currents: Complex) -> Real:
    """The same for every axis of a cell, or a current that the probe barely senses would never be found."""
    power = ndimage.gaussian_filter((np.abs(currents) ** 2).sum(axis=0), _BLUR_CELLS, mode="constant")
    return np.tile((power / power.max()).ravel() + 1e-6, len(currents))


def _solve(scan: Scan, grid: Grid, operator: Operator, prior: Real | float, least: float, caution: float) -> Survey:
    damping = choose_damping(operator, scan.values, None, least, _STEPS, prior, caution)
    moments = solve_iteratively(operator, scan.values, damping, _STEPS, prior)
    fitted, count = operator.forward(moments), len(scan.values)
    misfit, spare = float(np.linalg.norm(scan.values - fitted)) ** 2, max(count - damping.freedom, 1.0)
    # Near an exact fit, the misfit is that of stopping the iteration early, and must not be magnified into noise.
    noise = misfit / max(spare, count / 2)
    return Survey(grid, operator, moments, damping.freedom, fitted, noise, count * float(np.log(misfit / spare**2)))


def _strongest_part(scan: Scan) -> Scan | None:
    """The readings around the peak, no denser than needed: enough to choose the kind of current, for less work."""
    rows = np.arange(len(scan.values))
    if scan.lattice:
        strides = np.maximum(1, np.floor(1.01 * min(scan.height_m, scan.wavelength_m / 10) / np.array(scan.steps_m)))
        rows = rows[(scan.lattice.nodes % strides == 0).all(axis=1)]
    points = scan.probes.points_m[:, :2]
    distances = np.abs(points[rows] - points[np.abs(scan.values).argmax()]).max(axis=1)
    rows = rows[np.argsort(distances, kind="stable")[:_MOST_TRIAL_READINGS]]
    samples = Samples(scan.frequency_hz, scan.probes.take(rows), (scan.values / scan.row_weights)[rows])
    try:
        return prepare(samples, Options(scan.source_z_m, scan.ground_z_m))
    except ReconstructionError:  # they are too few, or lie on a line
        return None
