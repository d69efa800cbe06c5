"""The functions of Rao, Wilton and Glisson, "Electromagnetic scattering by surfaces of arbitrary shape"."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from recon._kernels import TOUCHING_M
from recon._surface.mesh import Mesh, areas, corners, joined_sides, sharing
from recon._types import Complex, Indices, Real


class Basis:
    """Turns unknowns into currents. On a triangle of area A with corners v_i,

        eta J(r), or M(r) = sum_i flux_i (r - v_i) / (2 A)    [V/m]

    where flux_i leaves through the side opposite v_i. An unknown is the flux across one edge, out of one triangle and
    into the next. Since eta J and M have one unit, neither kind is favoured.
    """

    def __init__(self, mesh: Mesh, currents: str, ground_z_m: float | None = None) -> None:
        self.corners_m = corners(mesh)
        self.areas_m2 = areas(self.corners_m)
        count = len(mesh.triangles)
        everywhere = np.arange(count)
        allowed = everywhere if mesh.magnetic is None else np.flatnonzero(mesh.magnetic)
        electric = _edge_functions(mesh, everywhere[: 0 if currents == "magnetic" else None], ground_z_m)
        magnetic = _edge_functions(mesh, allowed[: 0 if currents == "electric" else None], None)
        self.counts = (electric.shape[1], magnetic.shape[1])
        self.fluxes = sparse.csr_array(sparse.block_diag([electric, magnetic]))  # (kind, triangle, side) by unknown

    def densities(self, unknowns: Complex, nodes: Real) -> Complex:
        """eta J and M, (2, T, Q, 3), at the barycentric `nodes`, (Q, 3), of every triangle."""
        fluxes = (self.fluxes @ unknowns).reshape(2, -1, 3) / (2 * self.areas_m2[:, None])
        arms_m = (nodes @ self.corners_m)[:, :, None] - self.corners_m[:, None]
        return np.einsum("kti,tqij->ktqj", fluxes, arms_m)

    def overlaps(self) -> sparse.csc_array:
        """The matrix G for which x^H G x is the integral of |eta J|^2 + |M|^2."""
        middles_m = (self.corners_m + np.roll(self.corners_m, 1, axis=1)) / 2  # exact for quadratics
        arms_m = middles_m[:, :, None] - self.corners_m[:, None]
        blocks = np.tile(np.einsum("tqik,tqjk->tij", arms_m, arms_m) / (12 * self.areas_m2[:, None, None]), (2, 1, 1))
        local = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        return sparse.csc_array(self.fluxes.T @ local.tocsr() @ self.fluxes)


class Whitening:
    """W with W W^T = G^-1. The least |y| in x = W y is the least current, however uneven the triangles are."""

    def __init__(self, basis: Basis) -> None:
        self._factors = splu(basis.overlaps(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        root = self._factors.L @ sparse.diags(np.sqrt(self._factors.U.diagonal()))
        self._root = sparse.csr_array(root)[self._factors.perm_r]  # G = root root^T

    def apply(self, whitened: Complex) -> Complex:
        return self._solve(self._root @ whitened)

    def transposed(self, values: Complex) -> Complex:
        return self._root.T @ self._solve(values)

    def _solve(self, values: Complex) -> Complex:
        return self._factors.solve(values.real.astype(float)) + 1j * self._factors.solve(values.imag.astype(float))


def _edge_functions(mesh: Mesh, rows: Indices, ground_z_m: float | None) -> sparse.coo_array:
    """The functions on the given triangles. Where a rim stands on the ground plane, the image is the other half."""
    sides = (3 * rows[:, None] + np.arange(3)).ravel()
    leaving, entering = (sides[local] for local in joined_sides(mesh.triangles[rows]))
    if ground_z_m is not None:
        low = corners(mesh)[rows, :, 2] <= ground_z_m + TOUCHING_M
        standing = low[:, [1, 2, 0]] & low[:, [2, 0, 1]] & ~low & (sharing(mesh.triangles[rows]) == 1)
        leaving = np.append(leaving, sides[standing.ravel()])
    signs = np.r_[np.ones(len(leaving)), -np.ones(len(entering))]
    places = (np.r_[leaving, entering], np.r_[np.arange(len(leaving)), np.arange(len(entering))])
    return sparse.coo_array((signs, places), shape=(3 * len(mesh.triangles), len(leaving)))
