"""Eigenmode currents of a grid's elements: the eigenvectors of Z^H Z, with Z their Galerkin impedance matrix."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from recon._grid import Grid
from recon._impedance import dipole_impedances
from recon._types import Complex, Elements, Indices, Kind, Real

_RADIUS_STEPS = 0.01  # the paper's 0.001 wavelength at its step of 0.1
_MOST_SUMMED_MODES = 3800


class Modes:
    """Every element counts as a sinusoidal wire dipole here; by duality, magnetic currents have the same modes."""

    def __init__(self, grid: Grid, ground_z_m: float | None) -> None:
        self._grid = grid
        radius_m = _RADIUS_STEPS * min(grid.steps_m)
        if grid.magnetic or 2 in grid.axes or ground_z_m is None or grid.origin_m[2] - ground_z_m < 2 * radius_m:
            ground_z_m = None  # such wires would touch the plane, or have another image than the elements
        everything = grid.elements(np.arange(grid.size))
        lengths = np.repeat([grid.dipole_length_m(axis) for axis in grid.axes], grid.cells)
        wires = Elements(
            everything.centres_m, everything.directions, lengths, np.full(grid.size, Kind.SINUSOID, np.uint8)
        )
        corner = wires.take(slice(None, None, grid.cells))
        # Z depends only on the offset between two elements, and mirroring gives the negative offsets.
        table = dipole_impedances(wires, corner, radius_m, grid.k, ground_z_m)
        table = table.reshape(len(grid.axes), *grid.shape, len(grid.axes))
        for axis in (0, 1):
            signs = self._mirror_signs(axis)
            mirror = np.flip(np.delete(table, 0, axis + 1), axis + 1) * signs[:, None, None, None] * signs
            table = np.concatenate([mirror, table], axis + 1)
        self._table = table
        self._moments_per_amp = 2 * np.tan(grid.k * lengths / 4) / grid.k

    def impedances(self, rows: Indices, columns: Indices) -> Complex:
        (a, ax, ay), (b, bx, by) = self._grid.locate(rows), self._grid.locate(columns)
        nx, ny = self._grid.shape
        return self._table[a[:, None], ax[:, None] - bx + nx - 1, ay[:, None] - by + ny - 1, b]

    def of(self, numbers: Indices) -> Complex:
        """The modes of these elements as columns of moments, those with the smallest eigenvalues first."""
        return _eigenvectors(self.impedances(numbers, numbers)) * self._moments_per_amp[numbers, None]

    def contributions(self, moments: Complex) -> Real:
        """eta_n = sum over the whole grid's modes k of |J_n e_nk| (eq. 6).

        Each mode is even or odd in x and in y, so four problems of a quarter the size give them all. Single precision
        is ample for a sum over so many modes. On a large grid the sum hardly varies, and is left out.
        """
        grid, everything = self._grid, np.arange(self._grid.size)
        if grid.size > _MOST_SUMMED_MODES:
            return np.abs(moments) / self._moments_per_amp
        layers, ix, iy = grid.locate(everything)
        quarter = np.flatnonzero((2 * ix < grid.shape[0]) & (2 * iy < grid.shape[1]))
        rows = self.impedances(quarter, everything)
        mirrors = []
        for axis, cell in enumerate([(grid.shape[0] - 1 - ix, iy), (ix, grid.shape[1] - 1 - iy)]):
            images = np.ravel_multi_index((layers, *cell), (len(grid.axes), *grid.shape))
            mirrors.append(sparse.csr_array((self._mirror_signs(axis)[layers], (images, everything))))
        identity = sparse.csr_array((np.ones(grid.size), (everything, everything)))
        total = np.zeros(grid.size)
        for even_x, even_y in product((1, -1), repeat=2):
            basis = ((identity + even_x * mirrors[0]) @ (identity + even_y * mirrors[1]))[:, quarter]
            norms = np.sqrt(np.asarray((basis * basis).sum(axis=0)).ravel())
            live = np.flatnonzero(norms)
            basis = basis[:, live] * (1 / norms[live])
            block = (basis.T @ rows[live].T).T * (4 / norms[live, None])
            total += abs(basis) @ np.abs(_eigenvectors(block.astype(np.complex64))).sum(axis=1)
        return np.abs(moments) / self._moments_per_amp * total

    def _mirror_signs(self, axis: int) -> Real:
        return np.where(np.array(self._grid.axes) == axis, -1.0, 1.0)


def _eigenvectors(impedances: NDArray[np.complexfloating[Any, Any]]) -> Complex:
    """Of Z^H Z, smallest eigenvalue first. Z's condition number grows only as the square of the grid's width."""
    scaled = impedances / np.abs(impedances).max()
    return linalg.eigh(scaled.conj().T @ scaled, overwrite_a=True, driver="evd")[1]
