"""Each fast path against the plain formula."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Options, Samples, SourceModel, _grid_field
from recon._fields import radiated
from recon._grid import grid_under
from recon._impedance import dipole_impedances
from recon._modes import Modes
from recon._operators import Convolution, Matrix
from recon._regularised import choose_damping, solve_dense, solve_iteratively
from recon._scan import prepare
from tests.recon.support import error, plane, probes_at, with_noise


def noise(count, seed=0):
    return with_noise(np.ones(count), -40, seed)


def scan_of(points, components="Ey", **options):
    probes = probes_at(points, components)
    return prepare(Samples(1e9, probes, noise(len(probes.points_m))), Options(**options))


@pytest.mark.parametrize(("step_m", "magnetic"), [(0.01, False), (0.02, True), (0.04, False)])
def test_the_convolution_is_the_matrix(step_m, magnetic):
    points = np.vstack([plane((7, 5), (0.02, 0.04), z, (0.3, -0.1))[3:] for z in (0.03, 0.05)])
    scan = scan_of(points, "Ex Hz", ground_z_m=-0.01)
    grid = replace(grid_under(scan, step_m), axes=(0, 1, 2), magnetic=magnetic)
    fast, everything = Convolution(scan, scan.lattice, grid), np.arange(grid.size)
    plain = Matrix(scan, grid)
    matrix, moments = plain.columns(everything), noise(grid.size)
    assert error(fast.columns(everything), matrix) < 1e-9
    for operator in (fast, plain):
        assert error(operator.forward(moments), matrix @ moments) < 1e-5
        assert error(operator.adjoint(scan.values), matrix.conj().T @ scan.values) < 1e-5
        assert error(operator.rows(np.array([40, 3])), matrix[[40, 3]]) < 1e-5
        assert error(operator.variances(abs(moments)), abs(matrix) ** 2 @ abs(moments)) < 1e-5


def test_single_precision_serves_a_large_scan_at_any_scale():
    scan = scan_of(plane((37, 29), 0.02, 0.03))
    grid = grid_under(scan, 0.08)
    operator, moments = Convolution(scan, scan.lattice, grid), 1e-50 * noise(grid.size)
    matrix = operator.columns(np.arange(grid.size))
    assert error(operator.forward(moments), matrix @ moments) < 1e-5
    assert error(operator.adjoint(1e50 * scan.values), 1e50 * matrix.conj().T @ scan.values) < 1e-5


@pytest.mark.parametrize(
    ("step_m", "jitter_m", "by_fft"),
    [(0.02, 0, True), ((0.03, 0.01), 0, True), (0.0173, 0, False), (0.02, 1e-4, False)],
)
def test_a_grid_models_field_on_a_plane_is_the_plain_sum(step_m, jitter_m, by_fft, monkeypatch):
    grid = replace(grid_under(scan_of(plane((13, 11), 0.02, 0.03)), 0.02), axes=(0, 1, 2))
    elements = grid.elements(np.delete(np.arange(grid.size), [0, 17, 300]))
    weights = noise(2 * len(elements.kinds)).reshape(-1, 2)
    points = plane((15, 12), step_m, 0.05, (0.0123, -0.3))[5:]
    probes = probes_at(points + np.random.default_rng(0).normal(size=points.shape) * [jitter_m, 0, 0], "Ex Hz")
    summed = []
    monkeypatch.setattr(_grid_field, "radiated", lambda *problem: summed.append(1) or radiated(*problem))
    field = SourceModel(1e9, elements, weights, -0.01).field(probes)
    assert error(field, radiated(elements, weights, probes, grid.k, -0.01)) < 1e-9
    assert by_fft == (not summed)


@pytest.mark.parametrize("step_m", [0.02, 0.08])
def test_both_solvers_give_tikhonovs_solution(step_m):
    scan = scan_of(plane((9, 8), 0.02, 0.03))
    grid = grid_under(scan, step_m)
    operator = Convolution(scan, scan.lattice, grid)
    matrix = operator.columns(np.arange(grid.size))
    u, singular, vh = np.linalg.svd(matrix, full_matrices=False)
    damped = singular**2 + (0.05 * singular[0]) ** 2
    expected = vh.conj().T @ (singular / damped * (u.conj().T @ scan.values))
    damping = choose_damping(operator, scan.values, 0.05, 0.0, 200)
    moments, kappa = solve_dense(matrix, scan.values, damping)
    assert error(moments, expected) < 1e-4
    assert kappa == pytest.approx(np.sqrt(damped[0] / damped[-1]), rel=0.01)
    assert error(solve_iteratively(operator, scan.values, damping, 200), expected) < 1e-3


@pytest.mark.parametrize(("counts", "ground_z_m"), [((5, 4), None), ((3, 6), -0.02)])
def test_modes_by_symmetry_are_those_of_the_whole_impedance_matrix(counts, ground_z_m):
    grid = replace(grid_under(scan_of(plane(3, 0.02, 0.03))), shape=counts, steps_m=(0.02, 0.03))
    everything = np.arange(grid.size)
    elements, modes = grid.elements(everything), Modes(grid, ground_z_m)
    impedances = dipole_impedances(elements, elements, 2e-4, grid.k, ground_z_m)
    assert error(modes.impedances(everything, everything), impedances) < 1e-4
    vectors = np.linalg.eigh(impedances.conj().T @ impedances)[1]
    currents = noise(grid.size)
    equation_6 = np.abs(currents[:, None] * vectors).sum(axis=1)
    assert error(modes.contributions(currents * grid.moments_per_weight(everything)), equation_6) < 0.01


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(5, 15), st.integers(5, 15), st.floats(0.4, 2.5), st.floats(0, 0.04), st.floats(0, 0.3))
def test_a_grid_is_recognised_through_holes_and_jitter(nx, ny, aspect, jitter, holes):
    rng, steps = np.random.default_rng(nx * ny), np.array([0.01, 0.01 * aspect])
    points = plane((nx, ny), steps, 0.02)
    points[:, :2] += rng.uniform(-jitter, jitter, (nx * ny, 2)) * steps.min()
    assert scan_of(points[rng.random(nx * ny) >= holes]).lattice.steps_m == pytest.approx(steps, rel=0.02)


def test_a_grid_is_recognised_from_a_twentieth_of_its_nodes():
    points = np.random.default_rng(0).permutation(plane(41, 0.01, 0.02))[:84]
    assert scan_of(points).lattice.steps_m == pytest.approx((0.01, 0.01))


def test_scattered_points_are_no_grid():
    scan = scan_of(np.c_[np.random.default_rng(0).random((400, 2)), np.full(400, 0.05)])
    assert scan.lattice is None
    assert scan.steps_m[0] == pytest.approx(1 / 20, rel=0.15)
