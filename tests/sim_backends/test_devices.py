import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import c, mu_0

from recon import Probes, Samples, Wire, solve_wires
from sim_backends import Playback, PointDipole, Radiators, SimulationError

X, Y, Z = np.eye(3)


def probes(points_m, direction, magnetic=False):
    points_m = np.array(points_m, float).reshape(-1, 3)
    return Probes(points_m, np.broadcast_to(direction, points_m.shape), np.full(len(points_m), magnetic))


@pytest.mark.parametrize("magnetic", [False, True])
def test_a_dipole_has_the_textbook_field_broadside(magnetic):
    k, r, impedance = 2 * np.pi * 1e9 / c, 0.05, mu_0 * c
    device = Radiators([PointDipole((0, 0, 0), (0, 3, 0), 2j, magnetic)])
    shape = -1j * k * 2j / (4 * np.pi * r) * (1 + 1 / (1j * k * r) - 1 / (k * r) ** 2) * np.exp(-1j * k * r)
    expected = shape / impedance if magnetic else shape * impedance
    assert device.field(1e9, probes([0, 0, r], Y, magnetic)) == pytest.approx([expected])


def test_a_ground_plane_shorts_the_tangential_field():
    dipoles, on_plane = [PointDipole((0, 0, 0), (1, 0, 1), 1)], probes([0.03, 0.01, -0.01], X)
    assert abs(Radiators(dipoles, ground_z_m=-0.01).field(1e9, on_plane)) < 1e-9 * abs(
        Radiators(dipoles).field(1e9, on_plane)
    )


def test_wires_couple_are_solved_once_and_add_to_the_dipoles(monkeypatch):
    solved_hz = []
    monkeypatch.setattr(
        "sim_backends._radiators.solve_wires", lambda *given: solved_hz.append(given[1]) or solve_wires(*given)
    )
    fed = Wire([(0, -0.07, 0), (0, 0.07, 0)], 5e-4, feed_m=(0, 0, 0))
    parasite = Wire([(0.03, -0.07, 0), (0.03, 0.07, 0)], 5e-4)
    dipoles, at = [PointDipole((0.1, 0, 0), (0, 1, 0), 1e-3)], probes([0, 0, 0.1], Y)
    device = Radiators(dipoles, [fed, parasite])
    of_wires = device.field(1e9, at) - Radiators(dipoles).field(1e9, at)
    device.field(1e9, at)
    assert solved_hz == [1e9]
    assert of_wires == pytest.approx(solve_wires([fed, parasite], 1e9).field(at))
    assert of_wires != pytest.approx(Radiators(wires=[fed]).field(1e9, at), rel=0.1)


@pytest.mark.parametrize(
    ("dipole", "message"),
    [
        (PointDipole((0, 0, 0), (0, 0, 0), 1), "direction that is not zero"),
        (PointDipole((0, 0, 0), (1, 0, 0), float("nan")), "finite"),
        (PointDipole((0, 0), (1, 0, 0), 1), "x, y and z"),
        (PointDipole((0, 0, -1), (1, 0, 0), 1), "under the ground"),
    ],
)
def test_an_impossible_dipole_is_refused(dipole, message):
    with pytest.raises(SimulationError, match=message):
        Radiators([dipole], ground_z_m=0)


GRID = np.array([(x, y, z) for z in (0.02, 0.04) for y in np.linspace(0, 0.1, 11) for x in np.linspace(0, 0.1, 11)])


def wave(points_m):
    x_m, y_m, z_m = np.transpose(points_m)
    return 1e-6 * np.exp(-40j * x_m + 20j * y_m) * (1 + 10 * z_m)


TABLE = Playback([Samples(1e9, probes(GRID, X), wave(GRID)), Samples(1e9, probes(GRID, Y), 2 * wave(GRID))])


def test_playback_is_exact_within_a_motor_step_of_its_points():
    near_m = GRID + np.random.default_rng(0).uniform(-1e-5, 1e-5, GRID.shape)
    assert TABLE.field(1e9, probes(near_m, X)) == pytest.approx(wave(GRID), rel=1e-12, abs=0)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.floats(-4e-6, 0.100004), st.floats(-4e-6, 0.100004), st.floats(0.02, 0.04), st.floats(0, 6.3))
def test_playback_interpolates_and_projects(x_m, y_m, z_m, angle_rad):
    reading = TABLE.field(1e9, probes([x_m, y_m, z_m], np.cos(angle_rad) * X + np.sin(angle_rad) * Y))
    assert reading == pytest.approx([wave([x_m, y_m, z_m]) * (np.cos(angle_rad) + 2 * np.sin(angle_rad))], abs=1e-7)


@pytest.mark.parametrize(
    ("frequency_hz", "where"),
    [
        (1e9, probes([0.101, 0.05, 0.02], X)),
        (1e9, probes([0.05, 0.05, 0.019], X)),
        (1e9, probes([0.05, 0.05, 0.041], X)),
        (1e9, probes([0.05, 0.05, 0.02], Z)),
        (1e9, probes([0.05, 0.05, 0.02], X, magnetic=True)),
        (1.001e9, probes([0.05, 0.05, 0.02], X)),
    ],
)
def test_playback_is_zero_where_the_table_says_nothing(frequency_hz, where):
    assert TABLE.field(frequency_hz, where) == [0]


def test_playback_of_a_line_of_slanted_probes():
    line_m, slant = [[0, 0, 0.01], [0.01, 0.01, 0.01]], (X + Y) / np.sqrt(2)
    device = Playback([Samples(1e9, probes(line_m, slant), np.array([1, 3j]))])
    asked_m = [[0.005, 0.005, 0.01], [0.005, 0.004, 0.01], [0.02, 0.02, 0.01]]
    assert device.field(1e9, probes(asked_m, slant)) == pytest.approx([0.5 + 1.5j, 0, 0])


@pytest.mark.parametrize("samples", [[], [Samples(1e9, probes([0, 0, 0], X), np.array([np.nan + 0j]))]])
def test_an_empty_or_spoilt_table_is_refused(samples):
    with pytest.raises(SimulationError, match="table"):
        Playback(samples)
