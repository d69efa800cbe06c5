import numpy as np
import pytest
from scipy.constants import c, mu_0

from recon import Elements, Kind, ReconstructionError, SourceModel, Wire, solve_wires
from tests.recon.scenes import antennas, dipole, loop
from tests.recon.support import CASES, error, plane, probes_at, read_table

ORIGIN = (0, 0, 0)
NEC_CASES = {
    "dipoles": (antennas(2e9, [dipole(-0.2, 0.45), dipole(0.3, -0.05)], np.zeros(3), "", None).parts, None),
    "loops": (antennas(2e9, [loop(0, y, 0.3) for y in (-0.5, 0, 0.5)], np.zeros(3), "", None).parts, None),
    "inverted-l": ([Wire([ORIGIN, (0, 0, 0.1), (0.2, 0, 0.1)], 5e-4, ORIGIN)], 0.0),
    "half-loop": ([Wire([ORIGIN, (0, 0, 0.05), (0, 0.1, 0.05), (0, 0.1, 0)], 5e-4, (0, 0.05, 0.05))], 0.0),
    "skew-pair": (
        [Wire([(-0.2, 0, 0), (0.2, 0, 0)], 5e-4, ORIGIN), Wire([(-0.2, 0.1, -0.15), (0.15, 0.2, 0.05)], 5e-4)],
        None,
    ),
}


@pytest.mark.parametrize("name", NEC_CASES)
def test_fields_agree_with_nec(name):
    truth, (wires, ground_z_m) = read_table(CASES / name / "truth.csv"), NEC_CASES[name]
    field = solve_wires(wires, truth.frequency_hz, ground_z_m).field(truth.probes)
    for magnetic in np.unique(truth.probes.magnetic):
        rows = truth.probes.magnetic == magnetic
        assert error(field[rows], truth.values[rows]) < 0.05


def test_a_millimetre_loop_at_1_mhz_obeys_ampere_and_faraday():
    side, radius, omega = 4e-3, 4e-3 / 60, 2 * np.pi * 1e6
    model = solve_wires([loop(0, 0, side)], 1e6)
    current = model.weights[0]
    inductance = 2 * mu_0 * side / np.pi * (np.log(side / radius) - 0.774)
    assert current == pytest.approx(1 / (1j * omega * inductance), rel=0.01)
    centre = model.field(probes_at(ORIGIN, "Hz"))[0]
    assert centre == pytest.approx(2 * np.sqrt(2) * current / (np.pi * side), rel=1e-4)
    # On the loop's mirror line the charge of the feed gap makes no Ex, and the curl of E is the loop's alone.
    point = Elements(np.zeros((1, 3)), np.eye(3)[2:], np.zeros(1), np.uint8([Kind.MAGNETIC]))
    equivalent = SourceModel(1e6, point, np.array([1j * omega * mu_0 * current * side**2]))
    ring = [[0.3, 0, 0], [0, 0.3, 0], [-0.3, 0, 0], [0, -0.3, 0]]
    probes = probes_at(ring, "Hz")
    assert error(model.field(probes), equivalent.field(probes)) < 1e-3
    tangents = np.r_[0, -1, 0, 1, 1, 0, -1, 0]
    circulations = [m.field(probes_at(ring, "Ex Ey")) @ tangents for m in (model, equivalent)]
    assert circulations[0] == pytest.approx(circulations[1], rel=0.01)


def test_a_shorted_line_over_ground_follows_line_theory():
    length, height, radius = 0.3, 1.5e-3, 1e-4
    wire = Wire([ORIGIN, (0, 0, height), (length, 0, height), (length, 0, 0)], radius, ORIGIN)
    for frequency_hz in (1e6, 1e8):
        ohms = 60j * np.arccosh(height / radius) * np.tan(2 * np.pi * frequency_hz / c * length)
        assert 1 / solve_wires([wire], frequency_hz, 0.0).weights[0] == pytest.approx(ohms, rel=0.02)


def test_a_monopole_is_half_a_dipole():
    probes = probes_at(plane(3, 0.4, 0.3), "Ex Ez")
    monopole = solve_wires([Wire([ORIGIN, (0, 0, 0.25)], 1e-3, ORIGIN, 0.5)], c, 0.0)
    whole = solve_wires([Wire([(0, 0, -0.25), (0, 0, 0.25)], 1e-3, ORIGIN)], c)
    assert error(monopole.field(probes), whole.field(probes)) < 0.02


def test_wires_that_share_a_point_are_joined():
    probes, tips = probes_at(plane(3, 0.4, 0.3), "Ex Ey"), [(-0.5, 0, 0), ORIGIN, (0, 0.5, 0)]
    bent = solve_wires([Wire(tips, 1e-3, (-0.25, 0, 0))], c)
    parts = solve_wires([Wire(tips[:2], 1e-3, (-0.25, 0, 0)), Wire(tips[:0:-1], 1e-3)], c)
    assert error(parts.field(probes), bent.field(probes)) < 1e-6


@pytest.mark.parametrize(
    ("wires", "message"),
    [
        ([], "no wires"),
        ([Wire([(0, 0, 1)], 1e-3)], "no usable path"),
        ([Wire([(0, 0, 1), (0, 0, 1), (1, 0, 1)], 1e-3)], "repeats point 1"),
        ([Wire([(0, 0, 1), (1, 0, 1)], 0.0)], "radius"),
        ([Wire([(0, 0, 1), (1, 0, 1)], 1e-3, (0, 0))], "feed point"),
        ([Wire([(0, 0, 1), (1, 0, 1)], 1e-3, ORIGIN, np.nan)], "finite voltage"),
        ([Wire([ORIGIN, (1, 0, 0)], 1e-3)], "ground plane"),
        ([Wire([(0, 0, 1), (1, 0, 1)], 1e-3)] * 2, "Wire 1 runs inside wire 2"),
        ([Wire([(0, 0, 1), (100, 0, 1)], 1e-3)], "limit is 1500"),
    ],
)
def test_wires_that_cannot_be_solved_are_refused(wires, message):
    with pytest.raises(ReconstructionError, match=message):
        solve_wires(wires, c, 0.0)
