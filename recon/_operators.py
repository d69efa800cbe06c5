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
_MOST_DOUBLE_READINGS = 1000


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
        self._size = float(np.abs(self._kernels).max()) or 1.0  # taken out, to keep single precision in range
        # Single precision halves the time of a product; its rounding is far under any regularisation.
        self._type = np.complex64 if len(scan.values) > _MOST_DOUBLE_READINGS else np.complex128
        self._spectra = fft.fft2((self._kernels / self._size).astype(self._type), self._padded)
        # Only these columns hold readings, so the transforms along x skip the others. So it is for the cells.
        self._read = slice(int(last_cell[1]), int(shape[1]))
        self._read_shape = (len(kernels), self._padded[0], self._read.stop - self._read.start)
        self._places = np.ravel_multi_index((*self._rows[:2], nodes[:, 1] - last_cell[1]), self._read_shape)

    def forward(self, moments: Complex) -> Complex:
        return self._convolved(self._spectra, moments * self._size)

    def adjoint(self, readings: Complex) -> Complex:
        size = float(np.abs(readings).max()) or 1.0
        columns = np.zeros(self._read_shape, dtype=self._type)
        columns.ravel()[self._places] = readings.conj() * (1 / size)
        fields = np.zeros((len(columns), *self._padded), dtype=self._type)
        fields[..., self._read] = fft.ifft(columns, axis=1, overwrite_x=True)
        spectra = _mixed(self._spectra, fft.ifft(fields, overwrite_x=True))
        currents = fft.fft(fft.fft(spectra, overwrite_x=True)[..., self._cells[2]], axis=1, overwrite_x=True)
        return (currents[:, self._cells[1]].conj().astype(np.complex128) * (size * self._size)).ravel()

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
        powers = fft.fft2(np.abs(self._kernels / self._size) ** 2, self._padded)
        return self._convolved(powers, prior * self._size**2).real

    def _convolved(self, spectra: Complex, moments: Complex | Real) -> Complex:
        size = float(np.abs(moments).max()) or 1.0
        columns = np.zeros((spectra.shape[1], self._padded[0], self._grid.shape[1]), dtype=spectra.dtype)
        columns[:, self._cells[1]] = moments.reshape(-1, *self._grid.shape) * (1 / size)
        currents = np.zeros(spectra.shape[1:], dtype=spectra.dtype)
        currents[..., self._cells[2]] = fft.fft(columns, axis=1, overwrite_x=True)
        fields = fft.ifft(_mixed(spectra.swapaxes(0, 1), fft.fft(currents, overwrite_x=True)), overwrite_x=True)
        readings = fft.ifft(fields[..., self._read], axis=1, overwrite_x=True).take(self._places)
        return readings.astype(np.complex128) * size


def _mixed(gains: Complex, spectra: Complex) -> Complex:
    """The sum over i of gains[i] * spectra[i], without holding every product."""
    total = gains[0] * spectra[0]
    for gain, spectrum in zip(gains[1:], spectra[1:], strict=True):
        total += gain * spectrum
    return total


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
