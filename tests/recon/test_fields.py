import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import c, epsilon_0, mu_0

from recon import Elements, Kind, Probes, ReconstructionError, SourceModel
from recon._impedance import dipole_impedances
from tests.recon.support import error, plane, probes_at

ETA = mu_0 * c
ALL = "Ex Ey Ez Hx Hy Hz"


def element(kind, centre=(0, 0, 0), direction=(0, 0, 1), length=0.0):
    return Elements(np.array([centre], float), np.array([direction], float), np.array([length]), np.uint8([kind]))


def one(kind, frequency_hz, ground_z_m=None, **geometry):
    return SourceModel(frequency_hz, element(kind, **geometry), np.ones(1, complex), ground_z_m)


@pytest.mark.parametrize(("frequency_hz", "r"), [(1e6, 0.003), (1e9, 0.05), (4e10, 2.0)])
def test_point_dipoles_match_the_textbook_and_duality(frequency_hz, r):
    jkr = 2j * np.pi * frequency_hz / c * r
    h_phi = jkr / r * np.exp(-jkr) / (4 * np.pi * r) * (1 + 1 / jkr)
    e_theta = ETA * jkr / r * np.exp(-jkr) / (4 * np.pi * r) * (1 + 1 / jkr + 1 / jkr**2)
    e_r = ETA * np.exp(-jkr) / (2 * np.pi * r**2) * (1 + 1 / jkr)
    points = [[r, 0, 0], [0, 0, r]]
    assert one(Kind.ELECTRIC, frequency_hz).field(probes_at(points, "Ez Hy")) == pytest.approx(
        [-e_theta, e_r, h_phi, 0]
    )
    dual = [-e_theta / ETA**2, e_r / ETA**2, -h_phi, 0]
    assert one(Kind.MAGNETIC, frequency_hz).field(probes_at(points, "Hz Ey")) == pytest.approx(dual)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(6, 10.7), st.floats(0.1, 4), st.floats(0, np.pi), st.sampled_from([Kind.SINUSOID, Kind.HALF_SINUSOID]))
def test_a_filament_is_the_sum_of_its_point_dipoles(log_hz, log_distance, angle, kind):
    frequency_hz, length = 10**log_hz, 1e-3
    k = 2 * np.pi * frequency_hz / c
    nodes, weights = np.polynomial.legendre.leggauss(20)
    z = np.r_[nodes - 1, nodes + 1] * length / 4
    if kind == Kind.SINUSOID:
        currents = np.sin(k * (length / 2 - abs(z))) / np.sin(k * length / 2)
    else:
        currents = np.sin(k * (length / 2 - z)) / np.sin(k * length)
    dipoles = Elements(np.outer(z, [0, 0, 1]), np.tile([0.0, 0, 1], (40, 1)), 0 * z, np.zeros(40, np.uint8))
    pieces = SourceModel(frequency_hz, dipoles, currents * np.tile(weights, 2) * length / 4)
    filament = one(kind, frequency_hz, length=length)
    distance = length * 10**log_distance
    points = distance * np.array([[0.6 * np.sin(angle), 0.8 * np.sin(angle), np.cos(angle)], [1, 0, 0], [0, 0, 1]])
    for components in ("Ex Ey Ez", "Hx Hy Hz"):
        probes = probes_at(points, components)
        assert error(filament.field(probes), pieces.field(probes)) < 1e-6
    assert filament.moments()[0] == pytest.approx(pieces.moments().sum())


def test_a_short_dipole_at_1_mhz_has_the_static_field():
    moment = 0.5e-3 / (2j * np.pi * 1e6)  # C m, of a triangular current of 1 A on 1 mm
    field = one(Kind.SINUSOID, 1e6, length=1e-3).field(probes_at([0, 0, 0.05], "Ez"))
    assert field[0] == pytest.approx(moment / (2 * np.pi * epsilon_0 * 0.05**3), rel=1e-3)


@pytest.mark.parametrize("kind", list(Kind))
def test_the_ground_plane_shorts_tangential_e_and_normal_h_and_doubles_the_rest(kind):
    geometry = {"centre": (0.01, 0, 0.02), "direction": (0.48, 0.6, 0.64), "length": 0.02 * (kind > Kind.MAGNETIC)}
    probes = probes_at(plane(3, 0.03, -0.01), ALL)
    free = one(kind, 1e9, **geometry).field(probes)
    assert error(one(kind, 1e9, -0.01, **geometry).field(probes), free * np.repeat([0, 0, 2, 2, 2, 0], 9)) < 1e-12


def test_half_wave_dipoles_have_the_classic_impedances():
    dipole, neighbour = (element(Kind.SINUSOID, (x, 0, 0), length=0.5) for x in (0, 0.5))
    assert dipole_impedances(dipole, dipole, 1e-5, 2 * np.pi)[0, 0] == pytest.approx(73.1 + 42.5j, abs=0.05)
    assert dipole_impedances(dipole, neighbour, 1e-5, 2 * np.pi)[0, 0] == pytest.approx(-12.5 - 29.9j, abs=0.05)


@pytest.mark.parametrize("height", [0.05, 0.3])
def test_a_dipole_probe_reads_the_mutual_impedance(height):
    source = {"direction": (0.6, 0.8, 0), "length": 0.4}
    probe = element(Kind.SINUSOID, (0.1, 0.1, height), (0, 1, 0), 0.3)
    mutual = dipole_impedances(probe, element(Kind.SINUSOID, **source), 1e-6, 2 * np.pi)[0, 0]
    reading = one(Kind.SINUSOID, c, **source).field(probes_at(probe.centres_m, "Ey", 0.3))[0]
    assert -reading * SourceModel(c, probe, np.ones(1)).moments()[0] == pytest.approx(mutual, rel=2e-3)


def test_a_dipole_probe_reads_a_uniform_field_as_itself():
    far, point = one(Kind.ELECTRIC, c), [1000, 0, 0]
    assert far.field(probes_at(point, "Ez", 0.5)) == pytest.approx(far.field(probes_at(point, "Ez")), rel=1e-3)


def test_many_mixed_elements_add_up_across_blocks():
    count, probes = 20_000, probes_at(plane(2, 0.1, 0.1), "Ex Hy")
    kinds = np.arange(count, dtype=np.uint8) % 4
    elements = Elements(np.zeros((count, 3)), np.tile([0.6, 0, 0.8], (count, 1)), 0.01 * (kinds > 1), kinds)
    four = sum(SourceModel(1e9, elements.take([i]), np.ones(1)).field(probes) for i in range(4))
    assert SourceModel(1e9, elements, np.ones(count)).field(probes) == pytest.approx(four * count / 4)


def test_no_probes_give_no_readings():
    assert one(Kind.ELECTRIC, 1e9).field(Probes(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, bool))).shape == (0,)


@pytest.mark.parametrize(
    ("model", "probes", "message"),
    [
        (one(Kind.MAGNETIC, 1e9), probes_at([0, 0, 0], "Ex"), "on a source"),
        (one(Kind.SINUSOID, 1e9, length=0.1), probes_at([0, 0, 0.03], "Hx"), "on a source"),
        (one(Kind.ELECTRIC, 1e9, -0.01), probes_at([0, 0, -0.02], "Ex"), "-20 mm lies under the ground plane"),
        (one(Kind.ELECTRIC, 1e9), probes_at([0, np.nan, 1], "Ex"), "not a number"),
        (one(Kind.ELECTRIC, 1e9), probes_at([0, 0, 1], "Ex", 0.3), "probe is 300 mm long"),
        (one(Kind.ELECTRIC, 0.0), probes_at([0, 0, 1], "Ex"), "frequency"),
        (one(99, 1e9), probes_at([0, 0, 1], "Ex"), "kind of element"),
    ],
)
def test_fields_that_do_not_exist_are_refused(model, probes, message):
    with pytest.raises(ReconstructionError, match=message):
        model.field(probes)
