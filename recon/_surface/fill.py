"""The matrix from the unknowns of a basis to what probes read."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from recon._fields import mirrored
from recon._kernels import gauss
from recon._surface.basis import Basis
from recon._surface.capacity import cores
from recon._surface.quadrature import DEGREE_5
from recon._types import Indices, Probes

Single = NDArray[np.complex64]


def fill(
    basis: Basis, probes: Probes, k: float, ground_z_m: float | None = None, clearance_m: float = math.inf
) -> Single:
    """(P, N): E, or eta H, along each probe in V/m, for a flux of 1 V. With g = exp(-j k R) / (4 pi R), exp(+j w t),

        L f = -j k int (f g + div' f grad g / k^2) dS',    K f = int grad g x f dS'
        E = L eta J - K M,                                 eta H = K eta J + L M

    A ground plane adds images. Triangles are halved as often as the nearest probe needs, so that entries stay accurate
    close to the surface. `clearance_m`, from the probes' centres to the mesh, sets the nodes along a dipole probe.
    """
    from recon._surface.compiled import BLOCK, add_block

    origins_m = basis.corners_m[:, 0]
    frames = np.hstack([origins_m, basis.corners_m[:, 1] - origins_m, basis.corners_m[:, 2] - origins_m])
    fluxes = (basis.fluxes.indptr.astype(np.intp), basis.fluxes.indices.astype(np.intp), basis.fluxes.data)
    matrix = np.empty((len(probes.points_m), basis.fluxes.shape[1]), dtype=np.complex64)
    nodes = _along_probe(probes.length_m, clearance_m, k)

    def fill_rows(rows: Indices) -> None:
        some = probes.take(np.resize(rows, BLOCK))
        block = np.zeros((matrix.shape[1], 2 * BLOCK), dtype=np.float32)
        for shift_m, share in nodes:
            points_m = some.points_m + shift_m * some.directions * ~some.magnetic[:, None]
            views = [(points_m, some.directions, share)]
            if ground_z_m is not None:
                views.append((mirrored(points_m, ground_z_m), mirrored(some.directions, 0.0), -share))
            for at_m, along, electric_share in views:
                table = np.vstack([at_m.T, along.T, electric_share * ~some.magnetic, share * some.magnetic])
                add_block(block, table.ravel(), float(k), frames, fluxes, DEGREE_5)
        matrix.real[rows] = block[:, : len(rows)].T
        matrix.imag[rows] = block[:, BLOCK : BLOCK + len(rows)].T

    order = KDTree(probes.points_m).indices  # neighbours share a block, since its nearest probe sets the effort
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(fill_rows, np.split(order, range(BLOCK, len(order), BLOCK))))
    return matrix


def _along_probe(length_m: float, clearance_m: float, k: float) -> list[tuple[float, float]]:
    """Places along a dipole probe, and their shares of its reading under its sinusoidal current."""
    if length_m == 0:
        return [(0.0, 1.0)]
    half_m = length_m / 2
    nodes, weights = gauss(2 + math.ceil(2.5 * half_m / max(clearance_m - half_m / 2, half_m / 8) + k * half_m))
    shares = weights * np.sin(k * half_m * (1 - nodes))
    return list(zip(np.r_[-nodes, nodes] * half_m, np.tile(shares, 2) / (2 * shares.sum()), strict=True))
