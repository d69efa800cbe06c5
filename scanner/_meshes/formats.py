"""The vertices and triangles of STL, OBJ and Gmsh files, in the file's own unit."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recon._surface import MOST_TRIANGLES
from scanner._errors import InputError
from scanner._files import read_text, require_file

Triangles = tuple[NDArray[np.float64], NDArray[np.intp]]

_LIMIT_BYTES = 64 << 20
_STL_HEADER_BYTES = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_TETRAHEDRON_FACES = [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]


def read_triangles(path: Path) -> Triangles:
    require_file(path)
    reader = {".stl": _stl, ".obj": _obj, ".msh": _gmsh}.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path} is not a kind of mesh that can be read. Export it as .stl, .obj or Gmsh's .msh.")
    try:
        with path.open("rb") as file:
            data = file.read(_LIMIT_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights.") from None
    if len(data) > _LIMIT_BYTES:
        raise InputError(f"{path} is over the limit of {_LIMIT_BYTES >> 20} MB for a mesh. Export a coarser one.")
    vertices, triangles = reader(path, data)
    if not len(triangles):
        raise InputError(f"{path} holds no triangles. Export a mesh of the surface.")
    if len(triangles) > MOST_TRIANGLES:
        raise InputError(
            f"{path} has {len(triangles)} triangles, over the limit of {MOST_TRIANGLES}. Export a coarser mesh: edges "
            "of a quarter wavelength are enough."
        )
    if triangles.min() < 0 or triangles.max() >= len(vertices) or not np.isfinite(vertices[triangles]).all():
        raise InputError(f"{path} has a triangle whose vertex is missing or not a number. Export the mesh again.")
    used, numbers = np.unique(triangles.ravel(), return_inverse=True)
    return vertices[used], numbers.reshape(-1, 3)


def _stl(path: Path, data: bytes) -> Triangles:
    count = int.from_bytes(data[_STL_HEADER_BYTES - 4 : _STL_HEADER_BYTES], "little")
    # The word "solid" proves nothing: binary files start with it too. Text in these bytes would be a far larger count.
    if count and 0 <= len(data) - _STL_HEADER_BYTES - count * _STL_FACET.itemsize < _STL_FACET.itemsize:
        corners = np.frombuffer(data, _STL_FACET, count, _STL_HEADER_BYTES)["corners"].reshape(-1, 3).astype(float)
    elif b"\0" in data[:400] and b"facet" not in data[:4000].replace(b"\0", b"").lower():
        raise InputError(f"{path} is not a whole STL file: its length does not suit its header. Export it again.")
    else:
        corners = _text_stl(path)
    # The format repeats a vertex for every triangle, which is no flaw to report.
    vertices, numbers = np.unique(corners + 0.0, axis=0, return_inverse=True)
    return vertices, numbers.reshape(-1, 3)


def _text_stl(path: Path) -> NDArray[np.float64]:
    corners, pending, ended = [], 0, True
    for number, line in enumerate(read_text(path, _LIMIT_BYTES).lower().split("\n"), 1):
        word, *rest = line.split() or [""]
        if word == "vertex":
            corners.append(_point(path, number, rest, exactly=True))
            pending, ended = pending + 1, False
        elif word == "endloop":
            if pending != 3:
                raise InputError(f"{path}, line {number}: The facet has {pending} vertices, not 3. Export it again.")
            pending = 0
        elif word.startswith("endsolid") or (word, *rest[:1]) == ("end", "solid"):
            ended = True
    if pending or not ended:
        raise InputError(f"{path} is cut short: it does not end with endsolid. Export or copy it again.")
    return np.array(corners).reshape(-1, 3)


def _obj(path: Path, _: bytes) -> Triangles:
    vertices: list[list[float]] = []
    triangles: list[list[int]] = []
    for number, line in enumerate(read_text(path, _LIMIT_BYTES).replace("\\\n", " ").lower().split("\n"), 1):
        word, *rest = line.partition("#")[0].split() or [""]
        if word == "v":
            vertices.append(_point(path, number, rest, exactly=False))
        elif word == "f":
            if len(rest) < 3 or not all(re.fullmatch(r"-?0*[1-9][0-9]{0,8}(/.*)?", entry) for entry in rest):
                raise InputError(f"{path}, line {number}: A face needs three or more vertex numbers. Export it again.")
            face = [n - 1 if n > 0 else len(vertices) + n for n in (int(entry.partition("/")[0]) for entry in rest)]
            if len(face) > 3 and min(face) >= 0 and max(face) < len(vertices):
                face = _from_a_corner_that_sees_all(face, vertices, f"{path}, line {number}")
            triangles += [[face[0], face[i], face[i + 1]] for i in range(1, len(face) - 1)]
    return np.array(vertices).reshape(-1, 3), np.array(triangles, dtype=np.intp).reshape(-1, 3)


def _from_a_corner_that_sees_all(face: list[int], vertices: list[list[float]], where: str) -> list[int]:
    """The polygon, turned so that a fan of triangles from its first corner stays inside it."""
    points = np.array([vertices[number] for number in face])
    for first in range(min(len(face), 64)):
        arms = np.roll(points, -first, axis=0)[1:] - points[first]
        normals = np.cross(arms[:-1], arms[1:])
        total = normals.sum(axis=0)
        if (normals @ total >= -1e-9 * (total @ total)).all():
            return face[first:] + face[:first]
    raise InputError(f"{where}: The face is too winding to be divided here. Export the mesh as triangles.")


def _point(path: Path, number: int, words: list[str], *, exactly: bool) -> list[float]:
    """Some exporters write the decimal comma of their locale. With spaces between the numbers it cannot mislead."""
    if len(words) == 3 or (len(words) > 3 and not exactly):
        with contextlib.suppress(ValueError):
            return [float(word.replace(",", ".")) for word in words[:3]]
    raise InputError(
        f"{path}, line {number}: A vertex needs three numbers, not {' '.join(words)[:60]!r}. Export the mesh again."
    )


def _gmsh(path: Path, data: bytes) -> Triangles:
    import meshio

    if not re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", data[:4000]):
        lines = (line.strip() for line in read_text(path, _LIMIT_BYTES).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    complaints = io.StringIO()
    try:
        # meshio needs a real file, prints its warnings, and meets damage with errors of any kind.
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(complaints):
            (copy := Path(folder, "mesh.msh")).write_bytes(data)
            mesh = meshio.gmsh.read(copy)
    except Exception:
        mesh = None
    if mesh is None or "not closed" in complaints.getvalue():
        raise InputError(
            f"{path} is not a whole Gmsh mesh that can be read. Export it as version 2.2, or as 4.1 without the "
            "setting to save all elements."
        )

    def cells(name: str, pieces: list[list[int]]) -> list[NDArray[np.intp]]:
        return [block.data[:, pieces].reshape(-1, 3) for block in mesh.cells if block.type.startswith(name)]

    parts = cells("triangle", [[0, 1, 2]]) + cells("quad", [[0, 1, 2], [0, 2, 3]])
    if not parts and (solid := cells("tetra", _TETRAHEDRON_FACES)):
        faces = np.vstack(solid)
        _, first, counts = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
        parts = [faces[first[counts == 1]]]
    return np.asarray(mesh.points, dtype=float), np.vstack([np.empty((0, 3), np.intp), *parts]).astype(np.intp)
