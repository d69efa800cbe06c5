"""The regular grid of equivalent sources in the source plane."""

import math
from dataclasses import dataclass

import numpy as np

from recon._fields import effective_lengths
from recon._model import SourceModel
from recon._scan import Scan
from recon._types import Complex, Elements, Indices, Kind, Real, ReconstructionError

_AFFORDABLE_CELLS = 2600
_CHEAP_CELLS = 1200
_MOST_SUBDIVISIONS = 4


@dataclass(frozen=True)
class Grid:
    """One element for each axis in each cell, numbered in C order over (axis, x, y). Their unknowns are moments.

    Electric elements in the plane are sinusoidal dipoles two steps long, up to half a wavelength, so that neighbours
    overlap into a continuous current. The others are point dipoles.
    """

    origin_m: tuple[float, float, float]
    steps_m: tuple[float, float]
    shape: tuple[int, int]
    k: float
    axes: tuple[int, ...] = (0, 1)  # 0, 1, 2 for x, y, z
    magnetic: bool = False

    @property
    def cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def size(self) -> int:
        return len(self.axes) * self.cells

    def dipole_length_m(self, axis: int) -> float:
        return min(2 * (*self.steps_m, min(self.steps_m))[axis], np.pi / self.k)

    def locate(self, numbers: Indices) -> tuple[Indices, ...]:
        """For each element the index into `axes`, and its cell along x and y."""
        return np.unravel_index(numbers, (len(self.axes), *self.shape))

    def elements(self, numbers: Indices) -> Elements:
        layers, ix, iy = self.locate(numbers)
        axes = np.array(self.axes)[layers]
        centres = self.origin_m + np.c_[ix * self.steps_m[0], iy * self.steps_m[1], np.zeros(len(ix))]
        kinds = np.where(axes == 2, Kind.ELECTRIC, Kind.SINUSOID).astype(np.uint8)
        if self.magnetic:
            kinds[:] = Kind.MAGNETIC
        lengths = np.array([self.dipole_length_m(axis) for axis in range(3)])[axes] * (kinds == Kind.SINUSOID)
        return Elements(centres, np.eye(3)[axes], lengths, kinds)

    def moments_per_weight(self, numbers: Indices) -> Real:
        return effective_lengths(self.elements(numbers), self.k)

    def model(self, scan: Scan, numbers: Indices, moments: Complex) -> SourceModel:
        """The model, in the measured units, of moments that fit `scan.values`."""
        weights = moments * scan.scale / self.moments_per_weight(numbers)
        return SourceModel(scan.frequency_hz, self.elements(numbers), weights, scan.ground_z_m)

    def describe(self) -> str:
        names = ", ".join("xyz"[axis] for axis in self.axes)
        steps = " x ".join(dict.fromkeys(f"{step * 1e3:.3g}" for step in self.steps_m))
        return (
            f"{'magnetic' if self.magnetic else 'electric'} currents along {names} on a {self.shape[0]} x "
            f"{self.shape[1]} grid of {steps} mm at z = {self.origin_m[2] * 1e3:g} mm"
        )


def grid_under(scan: Scan, step_m: float | None = None) -> Grid:
    """A grid under the scan and a little beyond it. Unless given, its step is a multiple or a fraction of the scan's.

    The probe resolves detail of about its height, and currents vary within a tenth of a wavelength: the step follows
    the smaller of the two, as far as that is affordable.
    """
    if step_m is not None:
        return _with_step(scan, step_m)
    tenth_m = scan.wavelength_m / 10
    coarsest_m, finest_m = min(0.8 * scan.height_m, 1.3 * tenth_m), 1.01 * min(scan.height_m / 2, tenth_m)
    for most in range(_MOST_SUBDIVISIONS, 0, -1):
        x, y = (
            step / min(most, math.ceil(step / coarsest_m)) * max(1, math.floor(finest_m / step))
            for step in scan.steps_m
        )
        needed = most == 1 or max(scan.steps_m) > 1.3 * scan.height_m
        if (grid := _covering(scan, (x, y))).cells <= (_AFFORDABLE_CELLS if needed else _CHEAP_CELLS):
            return grid
    for widest_m in np.linspace(finest_m, 1.01 * min(0.75 * scan.height_m, 4 * tenth_m), 8):
        x, y = (step * max(1, math.floor(widest_m / step)) for step in scan.steps_m)
        if (grid := _covering(scan, (x, y))).cells <= _AFFORDABLE_CELLS:
            break
    while scan.lattice is None and grid.cells > _AFFORDABLE_CELLS:  # only a matrix can serve irregular points
        grid = _covering(scan, (1.05 * grid.steps_m[0], 1.05 * grid.steps_m[1]))
    return grid


def _with_step(scan: Scan, step_m: float) -> Grid:
    width_m = float(np.ptp(scan.probes.points_m[:, :2], axis=0).max())
    if step_m > width_m:
        raise ReconstructionError(
            f"The source step of {step_m * 1e3:g} mm is more than the scan's width of {width_m * 1e3:.4g} mm. "
            "Give a smaller step, or leave it out."
        )

    def snapped(scan_step_m: float) -> float:
        """A step typed as 15 mm means the scan's 14.99 mm."""
        ratio = step_m / scan_step_m
        nearest_m = scan_step_m * round(ratio) if ratio > 1 else scan_step_m / round(1 / ratio)
        return nearest_m if scan.lattice and math.isclose(nearest_m, step_m, rel_tol=0.005) else step_m

    return _covering(scan, (snapped(scan.steps_m[0]), snapped(scan.steps_m[1])))


def _covering(scan: Scan, steps_m: tuple[float, float]) -> Grid:
    points = scan.probes.points_m[:, :2]
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    if scan.lattice:
        low, span = np.array(scan.lattice.origin_m), scan.lattice.nodes.max(axis=0) * scan.lattice.steps_m
    # Currents just outside the scan show in it. Without cells there, they would be forced onto its rim.
    margin_m = min(2 * scan.height_m, max(span.max() / 8, 3 * max(steps_m)))
    margins = np.maximum(1, np.rint(margin_m / np.array(steps_m) - 1e-3))
    nx, ny = np.ceil(span / steps_m - 1e-3) + 1 + 2 * margins
    x, y = low - margins * steps_m
    return Grid((float(x), float(y), scan.source_z_m), steps_m, (int(nx), int(ny)), scan.k)
