"""The linear map from a grid's moments to a scan's weighted readings, as a matrix or as a convolution."""

from typing import Protocol

import numpy as np
from scipy import fft

from recon._fields import coupling
from recon._grid import Grid
from recon._lattice import Lattice
from recon._scan import Scan
from recon._types import Complex, Indices, Probes, Real

_EXACT_HEIGHTS = 1e-4  # points nearer their nodes than this share of the height count as on them
_MOST_REFINEMENT = 8


class Operator(Protocol):
    """A of shape (readings, elements)."""

    def forward(self, moments: Complex) -> Complex: ...
    def adjoint(self, readings: Complex) -> Complex: ...
    def columns(self, numbers: Indices) -> Complex: ...
    def rows(self, numbers: Indices) -> Complex: ...
    def variances(self, prior: Real) -> Real:
        """Of the readings, if the moments are independent and have these variances."""


class Matrix:
    """For any points."""

    def __init__(self, scan: Scan, grid: Grid) -> None:
        self._scan, self._grid = scan, grid
        # Single precision halves the time of a product, which is spent waiting for memory.
        batches = np.array_split(np.arange(grid.size), 1 + grid.size // 512)
        self._matrix = np.hstack([_exact_columns(scan, grid, batch).astype(np.complex64) for batch in batches])

    def forward(self, moments: Complex) -> Complex:
        return (self._matrix @ moments.astype(np.complex64)).astype(np.complex128)

    def adjoint(self, readings: Complex) -> Complex:
        return (readings.conj().astype(np.complex64) @ self._matrix).conj().astype(np.complex128)

    def columns(self, numbers: Indices) -> Complex:
        return _exact_columns(self._scan, self._grid, numbers)

    def rows(self, numbers: Indices) -> Complex:
        return self._matrix[numbers].astype(np.complex128)

    def variances(self, prior: Real) -> Real:
        return np.array([np.abs(row).astype(np.float64) ** 2 @ prior for row in self._matrix])


class Convolution:
    """For points on a lattice: E~(kx, ky) = G~(kx, ky) J~(kx, ky), with G the field of one element.

    G is sampled in space and padded, so the product is the exact finite sum, without wrap-around. `forward` and
    `adjoint` take each point to lie on its node; `columns` takes it where it is.
    """

    def __init__(self, scan: Scan, lattice: Lattice, grid: Grid) -> None:
        self._scan, self._grid = scan, grid
        self._exact = lattice.jitter_m < _EXACT_HEIGHTS * scan.height_m
        fine_m = np.minimum(lattice.steps_m, grid.steps_m)
        self._strides = np.rint(grid.steps_m / fine_m).astype(np.intp)
        last_cell = (np.array(grid.shape) - 1) * self._strides
        nodes = lattice.nodes * np.rint(lattice.steps_m / fine_m).astype(np.intp) + last_cell
        self._rows = (lattice.layers, nodes[:, 0], nodes[:, 1])
        self._cells = (slice(None), *(slice(0, n + 1, s) for n, s in zip(last_cell, self._strides, strict=True)))
        shape = nodes.max(axis=0) + 1
        offsets = np.indices(shape).reshape(2, -1).T - last_cell
        first_cell = np.arange(len(grid.axes)) * grid.cells
        kernels = []
        for layer in range(lattice.layers.max() + 1):
            rows = np.flatnonzero(lattice.layers == layer)
            like = scan.probes.take(np.full(len(offsets), rows[0]))
            points = np.c_[
                lattice.origin_m + offsets * fine_m, np.full(len(offsets), scan.probes.points_m[rows, 2].mean())
            ]
            probes = Probes(points, like.directions, like.magnetic, like.length_m)
            fields = coupling(grid.elements(first_cell), probes, scan.k, scan.ground_z_m)
            kernels.append(
                (fields * scan.row_weights[rows[0]] / grid.moments_per_weight(first_cell)).T.reshape(-1, *shape)
            )
        self._kernels = np.array(kernels)  # (layer, axis, x, y)
        self._padded = tuple(fft.next_fast_len(int(n)) for n in shape)
        self._spectra = fft.fft2(self._kernels, self._padded)

    def forward(self, moments: Complex) -> Complex:
        return self._convolved(self._spectra, moments)

    def adjoint(self, readings: Complex) -> Complex:
        fields = np.zeros((len(self._spectra), *self._padded), dtype=np.complex128)
        fields[self._rows] = readings.conj()
        spectra = (self._spectra * fft.ifft2(fields, overwrite_x=True)[:, None]).sum(axis=0)
        return fft.fft2(spectra, overwrite_x=True)[self._cells].conj().ravel()

    def columns(self, numbers: Indices) -> Complex:
        if not self._exact:
            return _exact_columns(self._scan, self._grid, numbers)
        axes, ix, iy = self._grid.locate(numbers)
        rows = np.ravel_multi_index((self._rows[0], 0, *self._rows[1:]), self._kernels.shape)
        nx, ny = self._kernels.shape[2:]
        return self._kernels.take(rows[:, None] + (axes * nx - ix * self._strides[0]) * ny - iy * self._strides[1])

    def rows(self, numbers: Indices) -> Complex:
        matrix = np.empty((len(numbers), len(self._grid.axes), *self._grid.shape), dtype=np.complex128)
        for row, layer, x, y in zip(matrix, *(index[numbers] for index in self._rows), strict=True):
            row[:] = self._kernels[layer, :, x::-1, y::-1][self._cells]
        return matrix.reshape(len(numbers), -1)

    def variances(self, prior: Real) -> Real:
        return self._convolved(fft.fft2(np.abs(self._kernels) ** 2, self._padded), prior).real

    def _convolved(self, spectra: Complex, moments: Complex | Real) -> Complex:
        currents = np.zeros(spectra.shape[1:], dtype=np.complex128)
        currents[self._cells] = moments.reshape(-1, *self._grid.shape)
        spectra = (spectra * fft.fft2(currents, overwrite_x=True)).sum(axis=1)
        return fft.ifft2(spectra, overwrite_x=True)[self._rows]


def convolves(scan: Scan, grid: Grid) -> bool:
    """Whether the points are on a lattice, with steps that are whole multiples or fractions of the grid's."""
    if scan.lattice is None:
        return False
    steps = np.array([scan.lattice.steps_m, grid.steps_m])
    ratios = steps.max(axis=0) / steps.min(axis=0)
    return bool(
        np.allclose(ratios, np.rint(ratios), rtol=1e-9, atol=0) and (steps[0] / steps[1]).max() < _MOST_REFINEMENT + 0.5
    )


def operator_for(scan: Scan, grid: Grid) -> Operator:
    return Convolution(scan, scan.lattice, grid) if scan.lattice and convolves(scan, grid) else Matrix(scan, grid)


def _exact_columns(scan: Scan, grid: Grid, numbers: Indices) -> Complex:
    matrix = coupling(grid.elements(numbers), scan.probes, scan.k, scan.ground_z_m)
    matrix *= scan.row_weights[:, None]
    matrix /= grid.moments_per_weight(numbers)
    return matrix
