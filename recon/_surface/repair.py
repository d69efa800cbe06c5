"""Mends what CAD programs leave in a mesh, and says what was done."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from recon._surface.mesh import (
    MOST_TRIANGLES,
    Mesh,
    area_vectors,
    areas,
    corners,
    joined_sides,
    sharing,
    side_keys,
    side_lengths,
    size_m,
)
from recon._types import Indices, Mask, ReconstructionError

_SAME_PLACE = 2e-6  # of the mesh's size: STL files hold about seven digits
_FLAT = 1e-5  # height over length of a triangle without area
_MOST_SEAM_PASSES = 50


def repair(mesh: Mesh) -> tuple[Mesh, tuple[str, ...]]:
    """The mesh with duplicates merged, flat triangles gone and one orientation, and a sentence on each finding."""
    mesh = _without_unused(_checked(mesh))
    mesh, merged = _merge_vertices(mesh)
    lengths_m = side_lengths(corners(mesh))
    flat = 2 * areas(corners(mesh)) <= _FLAT * lengths_m.max(axis=1) ** 2
    if flat.all():
        raise ReconstructionError("No triangle of the mesh has an area. Export the surface again.")
    mesh = mesh.take(~flat)
    first = np.sort(np.unique(np.sort(mesh.triangles, axis=1), axis=0, return_index=True)[1])
    repeated = len(mesh.triangles) - len(first)
    mesh, seams = _close_seams(_without_unused(mesh.take(first)))
    mesh, turned, one_sided = _orient(mesh)
    done = {
        "duplicate vertices merged": merged,
        "degenerate triangles removed": int(flat.sum()),
        "repeated triangles removed": repeated,
        "triangles split to meet their neighbours' corners": seams,
        "triangles turned to one orientation": turned,
    }
    repairs = "; ".join(f"{what}: {count}" for what, count in done.items() if count)
    notes = [f"The mesh was repaired ({repairs})."] if repairs else []
    if one_sided:
        notes.append("The mesh is one-sided and cannot have one orientation. The currents do not depend on it.")
    if loose := int((sharing(mesh.triangles).max(axis=1) == 1).sum()):
        notes.append(
            f"Triangles that share no edge with another carry no current; the mesh has {loose}. If they should be "
            "joined, weld them in the CAD program."
        )
    return mesh, tuple(notes)


def _checked(mesh: Mesh) -> Mesh:
    vertices_m, triangles = np.asarray(mesh.vertices_m, dtype=float), np.asarray(mesh.triangles)
    if triangles.size == 0:
        raise ReconstructionError("The mesh has no triangles. Give a mesh of the surface.")
    if vertices_m.shape[1:] != (3,) or triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu":
        raise ReconstructionError("A mesh needs three coordinates a vertex and three vertex numbers a triangle.")
    if len(triangles) > MOST_TRIANGLES:
        raise ReconstructionError(
            f"The mesh has {len(triangles)} triangles, over the limit of {MOST_TRIANGLES}. Export a coarser one: "
            "edges of a quarter wavelength are enough."
        )
    if triangles.min() < 0 or triangles.max() >= len(vertices_m):
        raise ReconstructionError(
            f"A triangle names a vertex that is not among the mesh's {len(vertices_m)}. Export the mesh again."
        )
    if not (np.abs(vertices_m[triangles]) < 1e12).all():
        raise ReconstructionError("A vertex has a coordinate that is not a usable number. Export the mesh again.")
    magnetic = None if mesh.magnetic is None else np.asarray(mesh.magnetic, dtype=bool)
    if magnetic is not None and magnetic.shape != (len(triangles),):
        raise ReconstructionError(f"The mask of magnetic currents needs {len(triangles)} entries, one a triangle.")
    return Mesh(vertices_m, triangles.astype(np.intp), magnetic)


def _without_unused(mesh: Mesh) -> Mesh:
    used, triangles = np.unique(mesh.triangles.ravel(), return_inverse=True)
    return Mesh(mesh.vertices_m[used], triangles.reshape(-1, 3), mesh.magnetic)


def _groups(count: int, first: Indices, second: Indices) -> Indices:
    return connected_components(coo_array((np.ones(len(first)), (first, second)), (count, count)), directed=False)[1]


def _merge_vertices(mesh: Mesh) -> tuple[Mesh, int]:
    distinct_m, numbers = np.unique(mesh.vertices_m + 0.0, axis=0, return_inverse=True)
    tolerance_m = _SAME_PLACE * max(size_m(mesh), float(np.abs(distinct_m).max()) / 10)
    # A few neighbours each, as all pairs would be countless if a stray vertex made the tolerance huge.
    _, near = KDTree(distinct_m).query(distinct_m, k=8, distance_upper_bound=tolerance_m)
    rows, columns = np.nonzero(near < len(distinct_m))
    groups = _groups(len(distinct_m), rows, near[rows, columns])
    kept = np.unique(groups, return_index=True)[1]
    triangles = groups[numbers.ravel()][mesh.triangles].astype(np.intp)
    return Mesh(distinct_m[kept], triangles, mesh.magnetic), len(mesh.vertices_m) - len(kept)


def _close_seams(mesh: Mesh) -> tuple[Mesh, int]:
    """Splits rim sides on which another rim vertex lies, as after a flat triangle has gone. Current can then cross."""
    before = len(mesh.triangles)
    for _ in range(_MOST_SEAM_PASSES):
        rows, side = np.nonzero(sharing(mesh.triangles) == 1)
        if not len(rows):
            break
        apex, start, end = (mesh.triangles[rows, (side + turn) % 3] for turn in range(3))
        rim = np.unique([start, end])
        start_m, along_m = mesh.vertices_m[start], mesh.vertices_m[end] - mesh.vertices_m[start]
        near = rim[KDTree(mesh.vertices_m[rim]).query(start_m + along_m / 2, k=min(8, len(rim)))[1]]
        offsets_m, squares = mesh.vertices_m[near] - start_m[:, None], (along_m**2).sum(axis=1)[:, None]
        share = np.einsum("skj,sj->sk", offsets_m, along_m) / squares
        aside = np.linalg.norm(np.cross(offsets_m, along_m[:, None]), axis=2) / squares
        on_side = (aside <= _FLAT) & (np.abs(share - 0.5) < 0.499) & (near != apex[:, None])
        found = np.flatnonzero(on_side.any(axis=1))
        if not len(found):
            break
        found = found[np.unique(rows[found], return_index=True)[1]]
        middle, count = near[found, on_side[found].argmax(axis=1)], len(mesh.triangles)
        mesh = mesh.take(np.append(np.arange(count), rows[found]))
        mesh.triangles[rows[found]] = np.column_stack([apex[found], start[found], middle])
        mesh.triangles[count:] = np.column_stack([apex[found], middle, end[found]])
    return mesh, len(mesh.triangles) - before


def _orient(mesh: Mesh) -> tuple[Mesh, int, bool]:
    """Turns each sheet's minority, then closed sheets as a whole to face outwards."""
    count, shared = len(mesh.triangles), sharing(mesh.triangles)
    first, second = joined_sides(mesh.triangles)
    first, second = (sides[shared.ravel()[first] == 2] for sides in (first, second))
    rising = (mesh.triangles[:, [1, 2, 0]].ravel() == side_keys(mesh.triangles).ravel() >> 32).astype(np.intp)
    clash = rising[first] == rising[second]
    # Each triangle is two nodes, as it is and turned. Nodes that agree along an edge fall into one group.
    here, there = first // 3, second // 3
    groups = _groups(2 * count, np.r_[here, here + count], np.r_[there + count * clash, there + count * ~clash])
    kept, turned = groups[:count], groups[count:]
    votes = np.bincount(kept, minlength=2 * count) + np.arange(2 * count) / (2 * count)
    minority: Mask = votes[turned] > votes[kept]
    sheet, corners_m = np.minimum(kept, turned), corners(mesh) - mesh.vertices_m.mean(axis=0)
    volumes = np.bincount(sheet, (area_vectors(corners_m) * corners_m[:, 0]).sum(axis=1) * (1 - 2 * minority))
    inside_out = (volumes < 0) & (np.bincount(sheet, (shared != 2).any(axis=1)) == 0)
    triangles = np.where((minority ^ inside_out[sheet])[:, None], mesh.triangles[:, [0, 2, 1]], mesh.triangles)
    return Mesh(mesh.vertices_m, triangles, mesh.magnetic), int(minority.sum()), bool((kept == turned).any())
