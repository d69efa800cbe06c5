"""Meshes, their repair, and the matrix fill."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Probes, ReconstructionError, SourceModel
from recon._kernels import ETA_OHMS
from recon._surface import Mesh, box, plate, repair, sphere
from recon._surface.basis import Basis, Whitening
from recon._surface.dipoles import _dipoles
from recon._surface.fill import fill
from recon._surface.mesh import area_vectors, areas, bisect, corners, is_closed
from recon._surface.quadrature import DEGREE_5, quartered
from tests.recon.support import error, probes_at

K, HZ = 2 * np.pi / 0.1, 2_997_924_580.0


def volume(mesh):
    return (area_vectors(corners(mesh)) * corners(mesh)[:, 0]).sum() / 3


def test_shapes_have_their_area_and_volume():
    assert areas(corners(plate((0.2, 0.1), 0.03))).sum() == pytest.approx(0.02)
    assert volume(box((0.1, 0.2, 0.03), 0.04, (1, 2, 3))) == pytest.approx(6e-4)
    assert volume(sphere(1.0, 0.15)) == pytest.approx(4 * np.pi / 3, rel=0.02)
    assert [is_closed(mesh) for mesh in (plate((1, 1), 1), box((1, 1, 1), 1), sphere(1, 1))] == [False, True, True]


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_a_scrambled_box_is_made_whole(seed):
    rng, mesh = np.random.default_rng(seed), box((0.1, 0.2, 0.3), 0.1)
    mesh = bisect(mesh, rng.random(mesh.triangles.shape) < 0.3)
    soup_m = np.array([rng.permutation(triangle) for triangle in corners(mesh)])
    soup_m = np.concatenate([soup_m, soup_m[:2], soup_m[:1, [0, 0, 1]]]).reshape(-1, 3)
    mended, notes = repair(Mesh(soup_m + rng.normal(0, 1e-9, soup_m.shape), np.arange(len(soup_m)).reshape(-1, 3)))
    assert is_closed(mended)
    assert volume(mended) == pytest.approx(0.006)
    for part in ("duplicate vertices", "degenerate triangles removed: 1", "repeated triangles removed: 2", "turned"):
        assert part in notes[0]


def test_current_crosses_where_a_flat_triangle_was():
    vertices_m = np.array([(0, 0, 0), (2, 0, 0), (1, 0, 0), (1, 1, 0), (1, -1, 0)], dtype=float)
    mended, _ = repair(Mesh(vertices_m, np.array([(0, 1, 3), (0, 2, 1), (0, 4, 2), (2, 4, 1)])))
    assert Basis(mended, "electric").counts == (4, 0)


@pytest.mark.parametrize(
    ("vertices_m", "triangles", "message"),
    [
        (np.eye(3), [], "no triangles"),
        (np.eye(3), [(0, 1, 3)], "not among"),
        (np.eye(3) * np.nan, [(0, 1, 2)], "usable number"),
        (np.zeros((3, 3)), [(0, 1, 2)], "area"),
    ],
)
def test_broken_meshes_are_refused(vertices_m, triangles, message):
    with pytest.raises(ReconstructionError, match=message):
        repair(Mesh(vertices_m, np.array(triangles, dtype=int)))


def test_whitened_unknowns_measure_the_current():
    basis = Basis(box((0.1, 0.2, 0.01), 0.05), "both")
    whitened = np.random.default_rng(0).normal(size=2 * sum(basis.counts)).view(complex)
    densities = basis.densities(Whitening(basis).apply(whitened), DEGREE_5[0])
    power = np.einsum("ktqj,q,t->", abs(densities) ** 2, DEGREE_5[1], basis.areas_m2)
    assert power == pytest.approx(np.linalg.norm(whitened) ** 2)


@pytest.mark.parametrize(("ground_z_m", "length_m"), [(None, 0.0), (-0.02, 0.0), (None, 0.02)])
def test_the_fill_agrees_with_many_point_dipoles(ground_z_m, length_m):
    rng, basis = np.random.default_rng(1), Basis(box((0.04, 0.03, 0.02), 0.02), "both", ground_z_m)
    unknowns = rng.normal(size=2 * sum(basis.counts)).view(complex)
    probes = probes_at([(0.01, 0.002, 0.016 + length_m), (0.05, 0.04, 0), (3, 1, 2)], "Ex Ey Ez Hx Hy Hz", length_m)
    model = SourceModel(HZ, *_dipoles(basis, unknowns, quartered(quartered(quartered(DEGREE_5)))), ground_z_m)
    readings = fill(basis, probes, K, ground_z_m, 0.006 + length_m) @ unknowns / np.where(probes.magnetic, ETA_OHMS, 1)
    for point in range(3):
        for rows in (slice(point, 9, 3), slice(9 + point, 18, 3)):
            assert error(readings[rows], model.field(probes)[rows]) < 1e-4


def test_fields_jump_across_the_surface_by_its_currents():
    basis, node = Basis(plate((0.04, 0.04), 0.02), "both"), np.array([[0.2, 0.5, 0.3]])
    unknowns = np.random.default_rng(2).normal(size=2 * sum(basis.counts)).view(complex)
    electric, magnetic = basis.densities(unknowns, node)[:, 3, 0]
    above, below = (
        fill(basis, probes_at(node @ basis.corners_m[3] + [0, 0, z_m], "Ex Ey Ez Hx Hy Hz"), K) @ unknowns
        for z_m in (2e-6, -2e-6)
    )
    assert error(np.cross([0, 0, 1], (above - below)[3:]), electric) < 2e-3
    assert error(np.cross((above - below)[:3], [0, 0, 1]), magnetic) < 2e-3


def test_current_flows_into_the_ground_plane():
    strip = plate((0.005, 0.02), 0.005, (0, 0.01, 0))
    basis = Basis(Mesh(strip.vertices_m[:, [0, 2, 1]], strip.triangles), "electric", 0.0)
    unknowns = np.eye(sum(basis.counts))[-1]
    probes = Probes(np.array([[0.03, 0.02, 0.01]] * 3), np.eye(3), np.zeros(3, bool))
    assert basis.counts == (8, 0)
    model = SourceModel(HZ, *_dipoles(basis, unknowns + 0j, DEGREE_5), 0.0)
    assert error(fill(basis, probes, K, 0.0) @ unknowns, model.field(probes)) < 1e-4
