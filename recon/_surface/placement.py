"""How a mesh lies among the scan points: what must be refused, and how fine it has to be."""

import numpy as np
from scipy.spatial import KDTree

from recon._kernels import TOUCHING_M, dot
from recon._surface.capacity import UNIT_HINT
from recon._surface.mesh import (
    MOST_TRIANGLES,
    Mesh,
    area_vectors,
    areas,
    bisect,
    corners,
    is_closed,
    side_lengths,
    size_m,
    size_text,
)
from recon._types import Mask, Real, ReconstructionError

_COARSE = 1.5  # a mesh whose edges are within this factor of the wanted length is left alone
_EDGE_WAVELENGTHS = 0.3
_EDGES_ACROSS = 4
_TOUCHING_EDGES = 0.01
_MOST_INSIDE_TESTS = 200


def distances(mesh: Mesh, points_m: Real) -> Real:
    """From each point to the mesh, judged by the triangles whose centres are nearest."""
    corners_m = corners(mesh)
    tree, nearest = KDTree(corners_m.mean(axis=1)), list(range(1, min(12, len(corners_m)) + 1))
    parts = np.array_split(points_m, len(points_m) // 4096 + 1)
    return np.concatenate(
        [_to_triangles(part[:, None], corners_m[tree.query(part, k=nearest)[1]]).min(axis=1) for part in parts]
    )


def too_close(mesh: Mesh, points_m: Real, least_m: float) -> Mask:
    """Which points lie nearer to the mesh than that, or inside it."""
    close = distances(mesh, points_m) < least_m
    if is_closed(mesh):
        for row in np.flatnonzero(~close & _in_bounds(mesh, points_m)):
            close[row] = _inside(mesh, points_m[row, None]) is not None
    return close


def check_scale(mesh: Mesh, points_m: Real, wavelength_m: float, ground_z_m: float | None) -> None:
    """The checks that hold for a mesh however coarse."""
    if is_closed(mesh) and (inside := _inside(mesh, points_m)) is not None:
        raise ReconstructionError(
            f"The scan point at {_place(inside)} lies inside or on the closed mesh, which measures {size_text(mesh)}. "
            f"The mesh must hold the sources and no scan point: move or shrink it. {UNIT_HINT}"
        )
    if areas(corners(mesh)).sum() > MOST_TRIANGLES * (_EDGE_WAVELENGTHS * wavelength_m) ** 2 / 4:
        raise _too_coarse(mesh, wavelength_m)
    if ground_z_m is not None and (lowest_m := mesh.vertices_m[:, 2].min()) < ground_z_m - 1e-6 * size_m(mesh):
        raise ReconstructionError(
            f"The mesh reaches down to z = {lowest_m * 1e3:.4g} mm, under the ground plane at "
            f"z = {ground_z_m * 1e3:.4g} mm. Raise the mesh or lower the ground plane."
        )


def refined(mesh: Mesh, points_m: Real, wavelength_m: float) -> Mesh:
    """The mesh, divided until it can follow the wave and the detail that the nearest scan points see."""
    tree = KDTree(points_m)
    spacing_m = float(np.median(tree.query(points_m, k=2)[0][:, 1]))
    longest_m = min(_EDGE_WAVELENGTHS * wavelength_m, size_m(mesh) / _EDGES_ACROSS)

    def excess(mesh: Mesh) -> Real:
        corners_m = corners(mesh)
        middles_m = (corners_m[:, [1, 2, 0]] + corners_m[:, [2, 0, 1]]) / 2
        detail_m = np.maximum(tree.query(middles_m, distance_upper_bound=longest_m)[0], 1.5 * spacing_m)
        return side_lengths(corners_m) / np.minimum(detail_m, longest_m)

    if excess(mesh).max() <= _COARSE:
        return mesh
    finer = mesh
    while (long := excess(finer) > 1 + 1e-6).any():
        lengths_m = side_lengths(corners(finer))
        # Only a triangle's longest side is halved at a time, which keeps slivers from multiplying.
        finer = bisect(finer, long.any(axis=1, keepdims=True) & (lengths_m >= lengths_m.max(axis=1, keepdims=True)))
        if len(finer.triangles) > MOST_TRIANGLES:
            raise _too_coarse(mesh, wavelength_m)
    return finer


def check_clearance(mesh: Mesh, points_m: Real) -> float:
    """The distance of the nearest scan point. Refuses a mesh that touches the scan or cuts through it."""
    gaps_m = distances(mesh, points_m)
    remedy = f"Move or shrink the mesh, which measures {size_text(mesh)}, or leave such points out. {UNIT_HINT}"
    if gaps_m.min() < max(TOUCHING_M, _TOUCHING_EDGES * np.median(side_lengths(corners(mesh)))):
        raise ReconstructionError(f"The mesh touches the scan point at {_place(points_m[gaps_m.argmin()])}. {remedy}")
    if (where_m := _crossing(mesh, points_m, gaps_m)) is not None:
        raise ReconstructionError(f"The mesh crosses the scan near the point at {_place(where_m)}. {remedy}")
    return float(gaps_m.min())


def _too_coarse(mesh: Mesh, wavelength_m: float) -> ReconstructionError:
    return ReconstructionError(
        f"The mesh is far too coarse: it measures {size_text(mesh)}, with edges up to "
        f"{side_lengths(corners(mesh)).max() * 1e3:.6g} mm at a wavelength of {wavelength_m * 1e3:.4g} mm, and "
        f"refining it would take over {MOST_TRIANGLES} triangles. {UNIT_HINT} Otherwise mesh only the part that "
        "radiates."
    )


def _place(point_m: Real) -> str:
    return "(" + ", ".join(f"{round(value * 1e3, 2) + 0.0:g}" for value in point_m) + ") mm"


def _to_triangles(points_m: Real, corners_m: Real) -> Real:
    offsets_m, sides_m = points_m[..., None, :] - corners_m, np.roll(corners_m, -1, axis=-2) - corners_m
    normals = np.cross(sides_m[..., 0, :], sides_m[..., 1, :])
    above = (dot(np.cross(sides_m, offsets_m), normals[..., None, :]) >= 0).all(axis=-1)
    shares = np.clip(dot(offsets_m, sides_m) / dot(sides_m, sides_m), 0, 1)
    to_rim_m = np.linalg.norm(offsets_m - shares[..., None] * sides_m, axis=-1).min(axis=-1)
    return np.where(above, np.abs(dot(offsets_m[..., 0, :], normals)) / np.linalg.norm(normals, axis=-1), to_rim_m)


def _in_bounds(mesh: Mesh, points_m: Real) -> Mask:
    return ((points_m > mesh.vertices_m.min(axis=0)) & (points_m < mesh.vertices_m.max(axis=0))).all(axis=1)


def _inside(mesh: Mesh, points_m: Real) -> Real | None:
    """A point about which the mesh fills all directions, if a sample of the points holds one."""
    boxed_m = points_m[_in_bounds(mesh, points_m)]
    corners_m = corners(mesh)
    for point_m in boxed_m[:: len(boxed_m) // _MOST_INSIDE_TESTS + 1]:
        a, b, c = (corners_m - point_m).transpose(1, 0, 2)
        la, lb, lc = (np.linalg.norm(ray, axis=1) for ray in (a, b, c))
        half_angles = np.arctan2(
            dot(a, np.cross(b, c)), la * lb * lc + dot(a, b) * lc + dot(b, c) * la + dot(c, a) * lb
        )
        if abs(half_angles.sum()) > np.pi:
            return point_m
    return None


def _crossing(mesh: Mesh, points_m: Real, gaps_m: Real) -> Real | None:
    """Where a row of scan points runs through the mesh. Two scans on opposite sides of a plate do not."""
    tree = KDTree(points_m)
    lengths_m, neighbours = tree.query(points_m, k=min(9, len(points_m)))
    rows, columns = np.nonzero(lengths_m > gaps_m[:, None])
    starts_m, lengths_m = points_m[rows], lengths_m[rows, columns]
    steps_m = points_m[neighbours[rows, columns]] - starts_m
    in_a_row: Mask = tree.query(starts_m + 2 * steps_m)[0] < 0.2 * lengths_m
    starts_m, steps_m = starts_m[in_a_row], steps_m[in_a_row]
    corners_m = corners(mesh)
    centres, normals = KDTree(corners_m.mean(axis=1)), area_vectors(corners_m)
    nearest = list(range(1, min(16, len(corners_m)) + 1))
    for share in (0.17, 0.5, 0.83) if len(starts_m) else ():
        for near in centres.query(starts_m + share * steps_m, k=nearest)[1].T:
            before = dot(starts_m - corners_m[near, 0], normals[near])
            after = before + dot(steps_m, normals[near])
            through = np.flatnonzero(before * after < 0)
            hits_m = starts_m[through] + steps_m[through] * (before[through] / (before - after)[through])[:, None]
            hit = _to_triangles(hits_m, corners_m[near[through]]) < TOUCHING_M
            if hit.any():
                return starts_m[through[hit][0]]
    return None
