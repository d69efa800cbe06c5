"""From what a user types for a mesh to the mesh."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recon import ReconstructionError
from recon._surface import Mesh, box, divided_along, plate, sphere
from scanner._errors import InputError
from scanner._meshes.formats import read_triangles
from scanner._units import LENGTH, normal_unit, parse, place, plain

_SHAPES = {"plate": "plate:200mm,150mm", "box": "box:100mm,80mm,20mm", "sphere": "sphere:50mm"}
_STEP_WAVELENGTHS = 0.2
_STEPS_ACROSS = 12


def read_mesh(
    spec: str,
    *,
    wavelength_m: float,
    unit: str | None = None,
    magnetic_box_m: Sequence[tuple[float, float]] | None = None,
) -> Mesh:
    """The mesh of an STL, OBJ or Gmsh file, in metres unless `unit` says otherwise, or a generated one.

    Shapes are plate:X,Y in z = 0, box:X,Y,Z with its top in z = 0 and sphere:RADIUS about the origin; @X,Y,Z moves the
    centre. Magnetic currents are limited to the triangles whose centres lie in `magnetic_box_m`: spans of x, y and z.
    """
    shape = re.fullmatch(r"([a-z]{2,})\s*(?::([^/\\]*))?", plain(spec).lower())
    if shape and not Path(spec).is_file() and (shape[1] in _SHAPES or shape[2] is not None):
        if unit is not None:
            raise InputError(f"The shape {spec} carries its own units. Leave the mesh's unit out.")
        mesh = _generated(shape[1], shape[2] or "", wavelength_m)
    else:
        scale = _metres(unit)
        vertices, triangles = read_triangles(Path(spec))
        mesh = Mesh(vertices * scale, triangles)
    return mesh if magnetic_box_m is None else _with_magnetic_region(mesh, np.sort(magnetic_box_m), wavelength_m)


def _metres(unit: str | None) -> float:
    name = "m" if unit is None else normal_unit(unit)
    if name not in LENGTH.units:
        raise InputError(f"{unit!r} is not a unit for a mesh. Choose one of {', '.join(LENGTH.units)}.")
    return LENGTH.units[name]


def _generated(name: str, text: str, wavelength_m: float) -> Mesh:
    if name not in _SHAPES:
        raise InputError(f"There is no shape {name!r}. Name a mesh file, or write {' or '.join(_SHAPES.values())}.")
    sizes, moved, centre = text.partition("@")
    if not sizes or sizes.count(",") != _SHAPES[name].count(",") or (moved and centre.count(",") != 2):
        raise InputError(
            f"Cannot read the shape {name}:{text}. Write it like {_SHAPES[name]}, with a point for decimals, and add "
            "@0mm,0mm,-10mm or the like to move its centre."
        )
    try:
        sizes_m = [parse(size, LENGTH, wavelength_m, bare_si=True) for size in sizes.split(",")]
        centre_m = [0.0, 0.0, -sizes_m[2] / 2 if name == "box" else 0.0]
        if moved:
            centre_m = [parse(value, LENGTH, wavelength_m, bare_si=True) for value in centre.split(",")]
        step_m = min(_STEP_WAVELENGTHS * wavelength_m, max(sizes_m) * (3 if name == "sphere" else 1) / _STEPS_ACROSS)
        if name == "sphere":
            return sphere(sizes_m[0], step_m, centre_m)
        return (plate if name == "plate" else box)(sizes_m, step_m, centre_m)
    except ValueError as error:
        raise InputError(f"{name}:{text}: {error}") from None


def _with_magnetic_region(mesh: Mesh, box_m: np.ndarray, wavelength_m: float) -> Mesh:
    if box_m.shape != (3, 2) or np.isnan(box_m).any():
        raise InputError("The box for magnetic currents needs a lowest and a highest value for each of x, y and z.")
    low_m, high_m = mesh.vertices_m.min(axis=0), mesh.vertices_m.max(axis=0)
    size_m = float((high_m - low_m).max())
    try:
        mesh = divided_along(mesh, box_m, min(_STEP_WAVELENGTHS * wavelength_m, size_m / _STEPS_ACROSS) * 1.5)
    except ReconstructionError as error:
        raise InputError(str(error)) from None
    centres_m = mesh.vertices_m[mesh.triangles].mean(axis=1)
    inside = ((centres_m >= box_m[:, 0] - 1e-6 * size_m) & (centres_m <= box_m[:, 1] + 1e-6 * size_m)).all(axis=1)
    if not inside.any():
        raise InputError(
            f"No triangle's centre lies in the box for magnetic currents. The mesh reaches from {place(low_m)} to "
            f"{place(high_m)}: move or enlarge the box, or check the mesh's unit."
        )
    return Mesh(mesh.vertices_m, mesh.triangles, inside)
