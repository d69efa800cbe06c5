"""Mesh files and shapes in, pictures and VTK out."""

import struct

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure

from recon._surface import box, reconstruct_surface, repair
from recon._surface.mesh import areas, corners, is_closed
from scanner import InputError
from scanner._meshes import read_mesh, write_vtk
from scanner._pictures.surface import draw_convergence, draw_currents, kinds
from tests.recon.test_surface import ABOVE, PAIR, scan

BOX_MM = box((30.0, 20.0, 10.5), 100)
STL = "solid a\n{}endsolid a\n".format(
    "".join(
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f"vertex {x} {y} {z}\n" for x, y, z in corner)
        + "endloop\nendfacet\n"
        for corner in corners(BOX_MM)
    )
)
BINARY_STL = b"solid, yet binary".ljust(80) + struct.pack("<I", 12)
BINARY_STL += b"".join(struct.pack("<12fH", 0, 0, 0, *corner.ravel(), 0) for corner in corners(BOX_MM))
OBJ = "".join(f"v {x} {y} {z}\n" for x, y, z in BOX_MM.vertices_m) + "vn 0 0 1\n"
OBJ += "".join(f"f {a + 1}//1 {b + 1}//1 {c - 8}//1 # side\n" for a, b, c in BOX_MM.triangles)


def read(spec, **settings):
    return read_mesh(str(spec), wavelength_m=0.1, **settings)


def assert_is_the_box(mesh):
    assert np.ptp(mesh.vertices_m, axis=0) == pytest.approx([0.03, 0.02, 0.0105])
    assert (len(mesh.triangles), is_closed(mesh), repair(mesh)[1]) == (12, True, ())


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.stl", STL.encode()),
        ("a.STL", STL.upper().replace("\n", "\r\n").encode("utf-16")),
        ("a.stl", STL.replace(".", ",").encode("utf-8-sig")),
        ("a.stl", BINARY_STL),
        ("a.obj", OBJ.encode()),
    ],
    ids=["text", "utf-16", "commas", "binary", "obj"],
)
def test_files(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert_is_the_box(read(tmp_path / name, unit="mm"))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh(tmp_path, version, binary):
    mesh = meshio.Mesh(BOX_MM.vertices_m / 1e3, [("triangle", BOX_MM.triangles)])
    meshio.gmsh.write(tmp_path / "a.msh", mesh, version, binary)
    assert_is_the_box(read(tmp_path / "a.msh"))


def test_a_notched_polygon_keeps_its_area(tmp_path):
    (tmp_path / "a.obj").write_text("v 2 0 0\nv 2 1 0\nv 1 1 0\nv 1 2 0\nv 0 2 0\nv 0 0 0\nf 1 2 3 4 5 6\n")
    assert areas(corners(read(tmp_path / "a.obj"))).sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.stl", b"", "no triangles"),
        ("a.stl", STL[:500].encode(), "cut short|line"),
        ("a.stl", BINARY_STL[:-60], "not a whole STL"),
        ("a.stl", STL.replace("15.0", "nan").encode(), "not a number"),
        ("a.obj", b"v 0 0\n", "line 1"),
        ("a.obj", b"v 0 0 0\nf 1 2 3\n", "missing"),
        ("a.msh", b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0", "Gmsh"),
        ("a.step", b"ISO", r"\.stl, \.obj"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("spec", "low_mm", "high_mm"),
    [
        ("plate:200mm,1.5 lambda", (-100, -75, 0), (100, 75, 0)),
        ("box:100mm,80mm,20mm", (-50, -40, -20), (50, 40, 0)),
        ("Box: 10cm, 8cm, 2cm @ 0, 10mm, -5mm", (-50, -30, -15), (50, 50, 5)),
        ("sphere:50mm", (-50, -50, -50), (50, 50, 50)),
    ],
)
def test_shapes(spec, low_mm, high_mm):
    vertices_mm = read(spec).vertices_m * 1e3
    assert [*vertices_mm.min(axis=0), *vertices_mm.max(axis=0)] == pytest.approx([*low_mm, *high_mm], abs=1)


@pytest.mark.parametrize(
    ("spec", "settings", "message"),
    [
        ("plate", {}, "plate:200mm,150mm"),
        ("plate:200,150", {}, "Check its unit"),
        ("plate:0mm,0mm", {}, "above zero"),
        ("plate:200m,150m", {}, "limit"),
        ("cone:5mm", {}, "no shape"),
        ("sphere:5mm@1mm", {}, "centre"),
        ("sphere:5mm", {"unit": "mm"}, "own units"),
        ("sphere:5mm", {"magnetic_box_m": ((1, 2),) * 3}, "No triangle"),
        ("absent.stl", {}, "does not exist"),
        ("absent.stl", {"unit": "yard"}, "mm"),
    ],
)
def test_bad_requests(spec, settings, message):
    with pytest.raises(InputError, match=message):
        read(spec, **settings)


def test_the_magnetic_region_is_followed_on_a_coarse_mesh(tmp_path):
    (tmp_path / "a.stl").write_text(STL)
    mesh = read(tmp_path / "a.stl", unit="mm", magnetic_box_m=((-0.005, 0.005), (-0.005, 0.005), (0.005, 1)))
    assert areas(corners(mesh))[mesh.magnetic].sum() == pytest.approx(1e-4, rel=0.15)
    assert is_closed(mesh)


@pytest.mark.parametrize(
    ("spec", "expected", "views"),
    [("plate:120mm,80mm", ("electric",), 1), ("box:120mm,60mm,20mm@0,0,0", ("electric", "magnetic"), 2)],
)
def test_pictures_and_vtk(tmp_path, spec, expected, views):
    found = reconstruct_surface(scan(PAIR, ABOVE, 40), read(spec))
    assert kinds(found) == expected
    figure = Figure(layout="constrained")
    currents, convergence = figure.subplots(1, 2)
    draw_currents(currents, found, expected[-1])
    draw_convergence(convergence, found)
    figure.savefig(tmp_path / "a.png", dpi=40)
    assert [len(faces.get_paths()) for faces in currents.collections] == [len(found.curves["triangles"])] * views
    for name in ("a.vtu", "a.vtk"):
        write_vtk(tmp_path / name, found)
        written = meshio.read(tmp_path / name)
        assert np.array_equal(written.cells[0].data, found.curves["triangles"])
        assert np.array_equal(written.cell_data["electric_real_a_m"][0], found.curves["electric_real_a_m"])
    with pytest.raises(InputError, match="vtu"):
        write_vtk(tmp_path / "a.txt", found)
