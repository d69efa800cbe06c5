"""Where the equivalent dipoles go: under a flat scan, inside a surrounding one, or in a box."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from recon._coherence._table import coordinates
from recon._fields import coupling
from recon._grid import grid_under
from recon._kernels import wavenumber
from recon._regularised import choose_damping, solve_iteratively
from recon._scan import prepare
from recon._survey import survey
from recon._types import Complex, Elements, Indices, Kind, Options, Probes, Real, ReconstructionError, Samples

_FLAT = 0.25  # of a scan's width: the most that its height varies
_INSIDE = 0.8  # of the way to the nearest probe
_CELLS = 900
_MOST_CELLS = 2000
_MOST_ELEMENTS = 2400
_MOST_PLANE_CELLS = 40_000
_MOST_READINGS = 20_000
_FAINTEST = 1e-6
_STEPS = 40


@dataclass(frozen=True)
class Layout:
    """Candidate dipoles. Those of one cell share a centre."""

    elements: Elements
    step_m: float
    description: str
    prior: Real | None = None  # the power expected of each moment, if there has been a first look
    matrix: Complex | None = None  # from moments to readings, if it is at hand


def is_flat(probes: Probes) -> bool:
    """Whether the points lie over the source plane, and not around it."""
    extent_m = np.ptp(probes.points_m, axis=0)
    return bool(extent_m[2] <= _FLAT * extent_m[:2].max())


def under_plane(frequency_hz: float, probes: Probes, modes: Complex, options: Options) -> Layout:
    """The grid and kind of current that the other methods would choose, less the cells where no mode has current."""
    _check_readings(probes)
    scan = prepare(Samples(frequency_hz, probes, modes.sum(axis=1)), options)
    grid = grid_under(scan, options.source_step_m)
    _check_cells(grid.cells, _MOST_PLANE_CELLS if scan.lattice else 2 * _MOST_CELLS, min(grid.steps_m))
    overview = survey(scan, grid, options.currents)
    grid, operator = overview.grid, overview.operator
    order = KDTree(coordinates(probes, 1.0)).query(coordinates(scan.probes, 1.0))[1]
    values = modes[order] * scan.row_weights[:, None] / abs(scan.scale)
    prior, least = np.ones(grid.size), scan.least_regularisation / 3
    for _ in range(2):
        damping = choose_damping(operator, values.sum(axis=1), None, least, _STEPS, prior)
        moments = [solve_iteratively(operator, mode, damping, _STEPS, prior) for mode in values.T]
        power = (np.abs(moments) ** 2).reshape(-1, *grid.shape).sum(axis=0)
        power = ndimage.gaussian_filter(power, 0.6, mode="constant")
        prior = np.tile((power / power.max()).ravel(), len(grid.axes))
    bar = np.sort(prior)[-_MOST_ELEMENTS:][0]
    numbers = np.flatnonzero(prior >= max(bar, 0 if options.regularisation else _FAINTEST))
    matrix = np.empty((len(order), len(numbers)), dtype=np.complex128)
    matrix[order] = operator.columns(numbers) / scan.row_weights[:, None]
    return Layout(grid.elements(numbers), max(grid.steps_m), grid.describe(), prior[numbers], matrix)


def around(frequency_hz: float, probes: Probes, options: Options) -> list[Layout]:
    """Point dipoles of three polarisations in the box, or else in the source plane. One layout for each kind."""
    _check_readings(probes)
    eighth_m = np.pi / (4 * wavenumber(frequency_hz))
    if options.source_box_m is None:
        centres_m, step_m, where = _in_plane(probes, eighth_m, options)
    else:
        centres_m, step_m, where = _in_box(probes, eighth_m, options)
    count = len(centres_m)
    elements = Elements(
        np.tile(centres_m, (3, 1)),
        np.repeat(np.eye(3), count, axis=0),
        np.zeros(3 * count),
        np.zeros(3 * count, dtype=np.uint8),
    )
    return [
        Layout(
            replace(elements, kinds=np.full(3 * count, kind, dtype=np.uint8)),
            step_m,
            f"{name} currents along x, y, z at {count} points {step_m * 1e3:.3g} mm apart {where}",
        )
        for name, kind in (("electric", Kind.ELECTRIC), ("magnetic", Kind.MAGNETIC))
        if options.currents in (None, name)
    ]


def matrix_of(layout: Layout, probes: Probes, rows: Indices, k: float, ground_z_m: float | None) -> Complex:
    """From moments to the readings in `rows`."""
    if layout.matrix is not None:
        return layout.matrix[rows]
    return coupling(layout.elements, probes.take(rows), k, ground_z_m)


def _in_plane(probes: Probes, eighth_m: float, options: Options) -> tuple[Real, float, str]:
    points_m, z_m = probes.points_m, options.source_z_m
    low, high = points_m.min(axis=0), points_m.max(axis=0)
    middle = np.r_[(low + high)[:2] / 2, z_m]
    if is_flat(probes):
        if low[2] <= z_m:
            raise ReconstructionError(
                f"The source plane at z = {z_m * 1e3:g} mm is not below the probe, which comes down to "
                f"z = {low[2] * 1e3:g} mm. Set the source plane to the height of the device."
            )
        radius_m, gap_m = math.inf, low[2] - z_m
        half_m = (high - low)[:2] / 2 + gap_m
    else:
        nearest_m = float(np.linalg.norm(points_m - middle, axis=1).min())
        if z_m > high[2] or min(nearest_m, *(high - low)[:2]) < 0.05 * (high - low).max():
            raise ReconstructionError(
                f"The points neither lie over the source plane at z = {z_m * 1e3:g} mm nor surround it. "
                "Give a source box that holds the device, or a source plane that passes through it."
            )
        radius_m, gap_m = _INSIDE * nearest_m, (1 - _INSIDE) * nearest_m
        half_m = np.full(2, radius_m)
    affordable_m = math.sqrt(min(4 * half_m.prod(), np.pi * radius_m**2) / _CELLS)
    step_m = options.source_step_m or max(min(eighth_m, gap_m / 2), affordable_m)
    half_m = np.r_[half_m // step_m * step_m, 0]
    _check_cells(np.prod(2 * half_m / step_m + 1), _MOST_CELLS, step_m)
    centres_m = _lattice(middle - half_m, middle + half_m, step_m)
    inside = np.linalg.norm(centres_m - middle, axis=1) <= radius_m
    return centres_m[inside], step_m, f"in the plane z = {z_m * 1e3:g} mm"


def _in_box(probes: Probes, eighth_m: float, options: Options) -> tuple[Real, float, str]:
    """Through the volume where that can be afforded, since it places inner sources too; else on the faces."""
    box = np.asarray(options.source_box_m, dtype=np.float64)
    if (
        box.shape != (3, 2)
        or not np.isfinite(box).all()
        or (box[:, 0] > box[:, 1]).any()
        or not np.ptp(box, axis=1).any()
    ):
        raise ReconstructionError("The source box has no size. Give a lower and a higher limit for each of x, y and z.")
    low, high = box.T
    gaps_m = np.linalg.norm(probes.points_m - probes.points_m.clip(low, high), axis=1)
    if gaps_m.min() <= 1e-6:
        raise ReconstructionError(
            f"{np.count_nonzero(gaps_m <= 1e-6)} readings lie in or on the source box. Make the box smaller, so that "
            "it holds the device and none of the points."
        )

    def counts(step_m: float) -> tuple[float, float]:
        nodes = np.ceil((high - low) / step_m - 1e-6) + 1
        return nodes.prod(), nodes.prod() - np.maximum(nodes - 2, 0).prod()

    step_m = options.source_step_m or min(eighth_m, gaps_m.min() / 1.5, (high - low).max() / 6)
    coarsest_m = 1.01 * min(1.4 * eighth_m, gaps_m.min())
    while options.source_step_m is None and counts(step_m)[int(1.03 * step_m > coarsest_m)] > _CELLS:
        step_m *= 1.03
    volume, faces = counts(step_m)
    _check_cells(faces, _MOST_CELLS, step_m)
    centres_m = _lattice(low, high, step_m)
    if volume <= _CELLS:
        return centres_m, step_m, "through the box"
    return centres_m[((centres_m == low) | (centres_m == high)).any(axis=1)], step_m, "on the faces of the box"


def _lattice(low: Real, high: Real, step_m: float) -> Real:
    lines = (np.linspace(a, b, math.ceil((b - a) / step_m - 1e-6) + 1) for a, b in zip(low, high, strict=True))
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)


def _check_cells(count: float, most: int, step_m: float) -> None:
    if count > most:
        raise ReconstructionError(
            f"A source step of {step_m * 1e3:.3g} mm gives {count:.0f} cells, and the limit is {most}. "
            "Give a larger source step."
        )


def _check_readings(probes: Probes) -> None:
    if len(probes.magnetic) > _MOST_READINGS:
        raise ReconstructionError(
            f"There are {len(probes.magnetic)} probe places, and the method coherence takes at most {_MOST_READINGS}. "
            "Use a coarser or smaller scan."
        )
