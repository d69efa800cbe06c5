"""The part of a grid that may carry current, and its fields at the probes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from recon._fields import coupling
from recon._grid import Grid
from recon._scan import Scan
from recon._types import Complex, Indices, Mask, Probes, Real, ReconstructionError

Single = NDArray[np.complex64]  # halves the time of the products, and is far finer than any scan

_MOST_CELLS = 800
_QUASI_STATIC_RADIANS = 0.05
_UNSENSED = 1e-5
_STROKE_CELLS = (3, 5, 9)


@dataclass(frozen=True)
class Dipoles:
    """Elements of one kind. As an Operator, it maps the moments of the whole grid to the readings."""

    grid: Grid
    numbers: Indices  # in the grid, rising
    fields: Single  # (elements, readings), of a moment of `unit`
    unit: float
    glow: Real  # (elements,): the power that the probe read above each, relative to the peak
    inside: Mask  # (elements,): under the scan, not beside it

    def on_grid(self, moments: Complex) -> Complex:
        """(axis, x, y)."""
        everywhere = np.zeros(self.grid.size, dtype=np.complex128)
        everywhere[self.numbers] = moments
        return everywhere.reshape(-1, *self.grid.shape)

    def forward(self, moments: Complex) -> Complex:
        return (moments[self.numbers].astype(np.complex64) @ self.fields).astype(np.complex128)

    def adjoint(self, readings: Complex) -> Complex:
        return self.on_grid((self.fields @ readings.conj()).conj()).ravel()

    def columns(self, numbers: Indices) -> Complex:
        return (self.fields[np.searchsorted(self.numbers, numbers)].T * np.isin(numbers, self.numbers)).astype(complex)

    def rows(self, numbers: Indices) -> Complex:
        return np.array([self.on_grid(row).ravel() for row in self.fields.T[numbers]])

    def variances(self, prior: Real) -> Real:
        return prior[self.numbers] @ np.abs(self.fields) ** 2

    def strokes(self) -> tuple[sparse.csr_array, Real, Mask]:
        """(strokes, elements) moments of single elements and of tapered lines of them, their centres, and `inside`.

        Electric lines run along their current. Magnetic ones run across it, as under a trace over ground.
        """
        layers, *cell = self.grid.locate(self.numbers)
        axes = np.array(self.grid.axes)[layers]
        along = axes ^ 1 if self.grid.magnetic else axes
        index = np.full(self.grid.size, -1)
        index[self.numbers] = np.arange(len(self.numbers))
        blocks, owners = [sparse.eye_array(len(self.numbers), format="csr")], [np.arange(len(self.numbers))]
        for length in _STROKE_CELLS:
            # Long ones overlap so much that every other place will do.
            middles = np.flatnonzero((axes < 2) & ((length < 9) | (np.where(along == 0, *cell) % 2 == 0)))
            shifts = np.arange(length) - length // 2
            x, y = (cell[axis][middles, None] + shifts * (along[middles, None] == axis) for axis in (0, 1))
            flat = np.ravel_multi_index((layers[middles, None], x, y), (len(self.grid.axes), *self.grid.shape), "clip")
            rows, places = np.nonzero(index[flat] >= 0)
            taper = np.cos(np.pi * shifts / (length + 1))[places]
            blocks.append(sparse.csr_array((taper, (rows, index[flat][rows, places])), (len(middles), len(axes))))
            owners.append(middles)
        centres = self.grid.elements(self.numbers).centres_m[np.concatenate(owners)]
        return sparse.vstack(blocks, format="csr", dtype=np.float32), centres, self.inside[np.concatenate(owners)]


def fields_at(scan: Scan, grid: Grid, numbers: Indices, probes: Probes) -> Complex:
    """(readings, elements), of unit moments."""
    return coupling(grid.elements(numbers), probes, scan.k, scan.ground_z_m) / grid.moments_per_weight(numbers)


def dipoles_under(scan: Scan, grid: Grid, currents: str | None) -> list[Dipoles]:
    """Each kind of current that could explain the scan, the likelier first, in the cells under the strongest field."""
    kinds = [replace(grid, magnetic=magnetic, axes=(0, 1, 2)) for magnetic in (False, True)]
    on_ground = scan.ground_z_m is not None and scan.source_z_m - scan.ground_z_m < 1e-4 * scan.height_m
    if on_ground or (scan.probes.magnetic.all() and scan.k * scan.height_m < _QUASI_STATIC_RADIANS):
        kinds.reverse()  # H says next to nothing about charge here, and magnetic currents cannot invent any
    if on_ground:  # the other axes are cancelled by their images
        kinds = [replace(kind, axes=(0, 1) if kind.magnetic else (2,)) for kind in kinds]
    glow = _glow(scan, grid)
    cells = np.sort(np.argsort(-glow, kind="stable")[:_MOST_CELLS])
    places, points = grid.elements(np.arange(grid.cells)).centres_m[:, :2], scan.probes.points_m[:, :2]
    slack_m = np.array(grid.steps_m) / 2
    inside = ((places > points.min(axis=0) - slack_m) & (places < points.max(axis=0) + slack_m)).all(axis=1)
    found = []
    for kind in kinds:
        if currents not in (None, "magnetic" if kind.magnetic else "electric"):
            continue
        numbers = (np.arange(len(kind.axes))[:, None] * grid.cells + cells).ravel()
        fields = fields_at(scan, kind, numbers, scan.probes).T * scan.row_weights
        sizes = np.linalg.norm(fields, axis=1)
        if (sensed := sizes > _UNSENSED * sizes.max()).any():
            scaled = np.ascontiguousarray(fields[sensed] / sizes.max(), dtype=np.complex64)
            under = numbers[sensed] % grid.cells
            found.append(Dipoles(kind, numbers[sensed], scaled, 1 / sizes.max(), glow[under], inside[under]))
    if not found:
        raise ReconstructionError(
            "These currents make no field that this probe senses. Let the kind of currents be chosen, or raise the "
            "source plane above the ground plane."
        )
    return found


def _glow(scan: Scan, grid: Grid) -> Real:
    """For each cell, the power read near it. It is blurred, as some components vanish right above their source."""
    points, power = scan.probes.points_m[:, :2], np.abs(scan.values) ** 2
    layers = 1 if scan.lattice is None else int(scan.lattice.layers.max()) + 1
    distances, nearest = KDTree(points).query(grid.elements(np.arange(grid.cells)).centres_m[:, :2], max(4, layers))
    reach_m = max(min(scan.height_m, scan.wavelength_m / 2), *scan.steps_m)
    near = (power[nearest].mean(axis=1) / (1 + (distances[:, 0] / reach_m) ** 2)).reshape(grid.shape)
    blurred = ndimage.gaussian_filter(near, np.minimum(0.7 * reach_m / np.array(grid.steps_m), 20), mode="nearest")
    return blurred.ravel() / (blurred.max() or 1.0)
