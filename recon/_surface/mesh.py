"""Triangle meshes, their edges, and their refinement."""

from dataclasses import dataclass

import numpy as np

from recon._types import Indices, Mask, Real, ReconstructionError

MOST_TRIANGLES = 200_000


@dataclass(frozen=True)
class Mesh:
    """A surface of triangles, open or closed, on which currents may flow."""

    vertices_m: Real  # (V, 3)
    triangles: Indices  # (T, 3), rows of vertices_m
    magnetic: Mask | None = None  # (T,): where magnetic currents may flow; None is everywhere

    def take(self, rows: Indices | Mask) -> "Mesh":
        """The given triangles."""
        return Mesh(self.vertices_m, self.triangles[rows], None if self.magnetic is None else self.magnetic[rows])


def corners(mesh: Mesh) -> Real:
    """(T, 3, 3): triangle, corner, axis."""
    return mesh.vertices_m[mesh.triangles]


def area_vectors(corners_m: Real) -> Real:
    """Each triangle's normal times its area."""
    return np.cross(corners_m[:, 1] - corners_m[:, 0], corners_m[:, 2] - corners_m[:, 0]) / 2


def areas(corners_m: Real) -> Real:
    return np.linalg.norm(area_vectors(corners_m), axis=1)


def side_lengths(corners_m: Real) -> Real:
    """(T, 3). Side i lies opposite corner i, here and everywhere."""
    return np.linalg.norm(corners_m[:, [1, 2, 0]] - corners_m[:, [2, 0, 1]], axis=2)


def side_keys(triangles: Indices) -> Indices:
    """(T, 3): a number that is the same for all sides on one edge, and holds the edge's two vertices."""
    start, end = triangles[:, [1, 2, 0]].astype(np.int64), triangles[:, [2, 0, 1]].astype(np.int64)
    return np.minimum(start, end) << 32 | np.maximum(start, end)


def sharing(triangles: Indices) -> Indices:
    """(T, 3): how many triangles meet at each side. 1 is a rim, and 3 or more a junction."""
    _, edges, counts = np.unique(side_keys(triangles).ravel(), return_inverse=True, return_counts=True)
    return counts[edges].reshape(-1, 3)


def joined_sides(triangles: Indices) -> tuple[Indices, Indices]:
    """Pairs of sides, numbered 3 t + i, that lie on one edge: n - 1 pairs where n triangles meet."""
    keys = side_keys(triangles).ravel()
    order = np.argsort(keys, kind="stable")
    same = keys[order[:-1]] == keys[order[1:]]
    return order[:-1][same], order[1:][same]


def is_closed(mesh: Mesh) -> bool:
    return bool(sharing(mesh.triangles).min() > 1)


def size_m(mesh: Mesh) -> float:
    """The longest side of the bounding box."""
    return float(np.ptp(mesh.vertices_m, axis=0).max())


def size_text(mesh: Mesh) -> str:
    return " x ".join(f"{float(f'{side * 1e3:.4g}'):g}" for side in np.ptp(mesh.vertices_m, axis=0)) + " mm"


def bisect(mesh: Mesh, sides: Mask) -> Mesh:
    """Halves the marked sides, (T, 3), in every triangle that has them, so that the mesh stays connected."""
    keys = np.unique(side_keys(mesh.triangles)[sides])
    first_middle = len(mesh.vertices_m)
    middles_m = (mesh.vertices_m[keys >> 32] + mesh.vertices_m[keys & 0xFFFFFFFF]) / 2
    mesh = Mesh(np.vstack([mesh.vertices_m, middles_m]), mesh.triangles, mesh.magnetic)
    while (marked := np.isin(own := side_keys(mesh.triangles), keys)).any():
        split = np.flatnonzero(marked.any(axis=1))
        side = (side_lengths(corners(mesh)[split]) * marked[split]).argmax(axis=1)  # longest first keeps shapes good
        apex, start, end = (mesh.triangles[split, (side + turn) % 3] for turn in range(3))
        middle = first_middle + np.searchsorted(keys, own[split, side])
        mesh = mesh.take(np.append(np.arange(len(own)), split))
        mesh.triangles[split] = np.column_stack([apex, start, middle])
        mesh.triangles[len(own) :] = np.column_stack([apex, middle, end])
    return mesh


def divided_along(mesh: Mesh, box_m: Real, longest_m: float) -> Mesh:
    """The mesh with no edge over `longest_m` where the box, (3, 2), may cut it. Whole triangles then follow the box."""
    while len(mesh.triangles) <= MOST_TRIANGLES:
        corners_m = corners(mesh)
        low_m, high_m, lengths_m = corners_m.min(axis=1), corners_m.max(axis=1), side_lengths(corners_m)
        touched = ((low_m <= box_m[:, 1]) & (high_m >= box_m[:, 0])).all(axis=1)
        cut = touched & ((low_m < box_m[:, 0]) | (high_m > box_m[:, 1])).any(axis=1)
        sides = cut[:, None] & (lengths_m > longest_m) & (lengths_m == lengths_m.max(axis=1, keepdims=True))
        if not sides.any():
            return mesh
        mesh = bisect(mesh, sides)
    raise ReconstructionError(f"The mesh measures {size_text(mesh)}, far too much for the wavelength. Check its unit.")
