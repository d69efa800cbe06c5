"""Generated meshes. `step_m` is the largest spacing of the vertices."""

import math
from collections.abc import Sequence

import numpy as np

from recon._surface.mesh import MOST_TRIANGLES, Mesh
from recon._surface.repair import repair
from recon._types import Real, ReconstructionError

_ORIGIN = (0.0, 0.0, 0.0)


def plate(sides_m: Sequence[float], step_m: float, centre_m: Sequence[float] = _ORIGIN) -> Mesh:
    """A rectangle with the given sides along x and y."""
    nx, ny = _cells(sides_m, step_m)
    _check_count(2 * nx * ny)
    return _joined(_square(nx, ny) * [sides_m[0] / 2, sides_m[1] / 2, 0.0], centre_m)


def box(sides_m: Sequence[float], step_m: float, centre_m: Sequence[float] = _ORIGIN) -> Mesh:
    """A closed box with the given sides along x, y and z."""
    return _joined(_cube(_cells(sides_m, step_m)) * np.array(sides_m) / 2, centre_m)


def sphere(radius_m: float, step_m: float, centre_m: Sequence[float] = _ORIGIN) -> Mesh:
    """A sphere, made from a cube whose faces are divided into equal angles."""
    rays = np.tan(_cube([max(3, *_cells([radius_m * np.pi / 2], step_m))] * 3) * np.pi / 4)
    return _joined(rays * radius_m / np.linalg.norm(rays, axis=2, keepdims=True), centre_m)


def _cells(sides_m: Sequence[float], step_m: float) -> list[int]:
    if not all(0 < length_m < math.inf for length_m in (*sides_m, step_m)):
        raise ReconstructionError("A size of the shape is not above zero. Give lengths such as 50 mm.")
    return [max(1, math.ceil(side_m / step_m - 1e-9)) for side_m in sides_m]


def _check_count(triangles: int) -> None:
    if triangles > MOST_TRIANGLES:
        raise ReconstructionError(
            f"The shape would need {triangles} triangles, over the limit of {MOST_TRIANGLES}. Check its unit, or make "
            "it smaller."
        )


def _square(nx: int, ny: int) -> Real:
    """Corners of the triangles of [-1, 1]^2 in z = 1. The diagonals alternate, so that no direction is favoured."""
    i, j = np.indices((nx, ny)).reshape(2, -1)
    rising = [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]]
    falling = [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]]
    nodes = np.array([rising, falling])[(i + j) % 2] + np.column_stack([i, j])[:, None, None]
    flat = nodes.reshape(-1, 3, 2) * 2 / np.array([nx, ny]) - 1
    return np.dstack([flat, np.ones(flat.shape[:2])])


def _cube(cells: list[int]) -> Real:
    _check_count(4 * sum(cells[axis] * cells[axis - 1] for axis in range(3)))
    faces = []
    for turn in range(3):
        top = _square(cells[turn], cells[(turn + 1) % 3])
        faces += [np.roll(face, turn, axis=2) for face in (top, top[:, ::-1] * [1, 1, -1])]
    return np.concatenate(faces)


def _joined(corners_m: Real, centre_m: Sequence[float]) -> Mesh:
    mesh, _ = repair(Mesh(corners_m.reshape(-1, 3), np.arange(3 * len(corners_m)).reshape(-1, 3)))
    return Mesh(mesh.vertices_m + np.array(centre_m), mesh.triangles)
