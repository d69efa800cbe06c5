"""The method traces against closed forms that share no code with it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import c, epsilon_0, mu_0

from recon import Options, Samples
from recon._traces import Board, Branch, Terminal, Trace, reconstruct_traces
from recon._traces.lines import line_constants
from tests.recon.support import error, plane, probes_at, with_noise

ETA = mu_0 * c


def biot_savart(path_m, probes):
    """H of 1 A along a path that starts and ends on the ground plane z = 0, closed by its image."""
    path = np.array(path_m, dtype=float)
    field = 0
    for start, end in pairwise(np.vstack([path, path[-2::-1] * [1, 1, -1]])):
        a, b = start - probes.points_m, end - probes.points_m
        ra, rb = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
        field = field + np.cross(a, b) * ((ra + rb) / (ra * rb * (ra * rb + (a * b).sum(axis=1))))[:, None]
    return (field * probes.directions).sum(axis=1) / (4 * np.pi)


def over_ground(path_m, height_m):
    return [(*path_m[0], 0), *((*point, height_m) for point in path_m), (*path_m[-1], 0)]


def loaded(name, branch, ohms=None):
    return Trace(name, (branch,), (Terminal("start", branch.path_m[0]), Terminal("end", branch.path_m[-1], ohms)))


@pytest.mark.parametrize("has_phase", [True, False])
def test_one_megahertz_agrees_with_line_theory_biot_savart_and_coulomb(has_phase):
    k, height_m, length_m = 2 * np.pi * 1e6 / c, 0.0015, 0.16
    z0 = ETA / (2 * np.pi) * np.arccosh(height_m / 1e-4)
    circuits = {0.032: (1j, 10, 100), 0.038: (1j, 10, 100), 0.047: (5, 50, 50), 0.053: (-5, 50, 50), 0.062: (3, 50, 50)}
    probes = probes_at(plane((11, 9), 0.005, 0.007, (0.08, 0.05)), "Hx Hy Hz")
    above = probes_at([(0.08, 0.062, 0.006), (0.02, 0.07, 0.01), (0.08, 0.5, 0.05)], "Ez")
    traces, currents, magnetic, electric = [], {}, 0, 0
    for y_m, (volts, source, load) in circuits.items():
        path = ((0, y_m), (length_m, y_m))
        tan = 1j * np.tan(k * length_m)
        amps = currents[str(y_m)] = volts / (source + z0 * (load + z0 * tan) / (z0 + load * tan))
        traces.append(loaded(str(y_m), Branch(path, height_m, 1e-4), load))
        magnetic = magnetic + amps * biot_savart(over_ground(path, height_m), probes)
        charge = amps * load / (z0 * c) * length_m / 400
        for sign in (1, -1):
            apart = above.points_m[:, None] - [((i + 0.5) * length_m / 400, y_m, sign * height_m) for i in range(400)]
            coulomb = apart[..., 2] / np.linalg.norm(apart, axis=2) ** 3 / (4 * np.pi * epsilon_0)
            electric = electric + sign * charge * coulomb.sum(axis=1)
    found = reconstruct_traces(Samples(1e6, probes, with_noise(magnetic, 50), has_phase), Board(tuple(traces)))
    for trace in found.details["traces"]:
        amps = abs(currents[trace["name"]])
        assert trace["mean_current_a"] == pytest.approx(amps, rel=0.01)
        assert trace["mean_voltage_v"] == pytest.approx(amps * circuits[float(trace["name"])][2], rel=0.01)
    assert error(np.abs(found.model.field(probes)), np.abs(magnetic)) < 0.002
    assert np.abs(found.model.field(above)) == pytest.approx(np.abs(electric), rel=0.02)


@settings(max_examples=12)
@given(st.floats(0.1, 0.9), st.floats(0.2, 2.5), st.floats(-0.01, 0.003), st.floats(-3, 3))
def test_a_junction_divides_its_current_like_its_loads(share, angle, ground_z_m, phase):
    trunk = ((-0.03, 0), (0, 0), (0.03, -0.01))
    limb = ((0, 0), (0.02 * np.cos(angle), 0.02 * np.sin(angle)))
    probes = probes_at(plane(9, 0.008, 0.006), "Hx Hy")
    field = share * biot_savart(over_ground(trunk, 0.001), probes)
    field += (1 - share) * biot_savart(over_ground((trunk[0], *limb), 0.001), probes)
    ends = (Terminal("in", trunk[0]), Terminal("a", trunk[-1], 50 / share), Terminal("b", limb[-1], 50 / (1 - share)))
    board = Board((Trace("t", (Branch(trunk, 0.001, 1e-4), Branch(limb, 0.001, 1e-4)), ends),), ground_z_m)
    raised = replace(probes, points_m=probes.points_m + np.array([0, 0, ground_z_m]))
    found = reconstruct_traces(Samples(1e6, raised, 0.01 * np.exp(1j * phase) * field), board)
    amps = [end["current_a"] for end in found.details["traces"][0]["terminations"]]
    assert found.residual < 0.005
    assert amps == pytest.approx([0.01, 0.01 * share, 0.01 * (1 - share)], rel=0.005)


def test_a_short_section_has_one_current():
    path, probes = ((0, 0), (0.01, 0), (0.01, 0.01)), probes_at(plane(7, 0.004, 0.004), "Hz")
    board = Board((loaded("t", Branch(path, 0.001, 1e-4, constant_current=True)),))
    found = reconstruct_traces(Samples(3e7, probes, 0.02 * biot_savart(over_ground(path, 0.001), probes)), board)
    (trace,) = found.details["traces"]
    assert trace["sections"][0]["current_a"] == pytest.approx([0.02] * len(trace["sections"][0]["path_m"]), rel=1e-3)
    assert trace["determined"]
    assert not trace["voltage_determined"]


@pytest.mark.parametrize("ratio", [0.2, 1, 3, 8])
@pytest.mark.parametrize("permittivity", [1, 4.4, 10])
def test_microstrip_agrees_with_wheelers_formula(ratio, permittivity):
    spread, mean = (14 + 8 / permittivity) / 11 * 4 / ratio, (1 + 1 / permittivity) / 2
    wheeler = 42.4 / np.sqrt(permittivity + 1) * np.log1p(4 / ratio * (spread + np.sqrt(spread**2 + mean * np.pi**2)))
    z0, gamma = line_constants(Branch((), 1e-3, width_m=ratio * 1e-3, permittivity=permittivity), 1.0)
    assert z0 == pytest.approx(wheeler, rel=0.015)
    assert gamma.imag**2 == pytest.approx(
        (permittivity + 1) / 2 + (permittivity - 1) / 2 / np.sqrt(1 + 12 / ratio), rel=0.025
    )


def test_given_constants_replace_those_of_the_geometry():
    branch = Branch(
        (), 1e-3, width_m=1e-3, permittivity=4, z0_ohms=75, effective_permittivity=2.25, loss_db_per_m=8.686
    )
    assert line_constants(branch, 10.0) == pytest.approx((75, 1 + 15j), rel=1e-4)


@pytest.mark.parametrize("frequency_hz", [3e7, 1.5e9])
def test_microstrip_radiates_as_reciprocity_says(frequency_hz):
    """A plane wave puts the flux of its H under the strip, and 1 / permittivity of its Ez across the substrate."""
    k, height_m, length_m, permittivity, load = 2 * np.pi * frequency_hz / c, 0.0005, 0.08, 4.4, 150
    branch = Branch(((0, 0), (length_m, 0)), height_m, width_m=0.001, permittivity=permittivity)
    z0, gamma = line_constants(branch, k)
    x = (np.arange(400) + 0.5) * length_m / 400
    amps = 0.01 * (np.cosh(gamma * (length_m - x)) + load / z0 * np.sinh(gamma * (length_m - x)))
    volts = 0.01 * (load * np.cosh(gamma * (length_m - x)) + z0 * np.sinh(gamma * (length_m - x)))
    # Close to a long line, H is that of the local current and its image.
    probes = probes_at(plane((9, 5), (0.005, 0.001), 0.002, (0.04, 0)), "Hy")
    _, y, z = probes.points_m.T
    shape = sum(sign * (z + sign * height_m) / (y**2 + (z + sign * height_m) ** 2) for sign in (1, -1)) / (2 * np.pi)
    scan = Samples(frequency_hz, probes, np.interp(probes.points_m[:, 0], x, amps) * shape)
    found = reconstruct_traces(scan, Board((loaded("strip", branch, load),)), Options())
    assert found.details["traces"][0]["mean_current_a"] == pytest.approx(np.abs(amps).mean(), rel=0.02)

    theta, phi = np.radians([[10, 45, 80, 80, 60], [0, 180, 0, 90, 135]])
    outward = np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    delay = np.exp(1j * k * np.outer(outward[:, 0], x)) * length_m / 400
    flux, charge = delay @ amps, delay @ (volts * gamma / z0) / (1j * k * permittivity)
    scale = k**2 * ETA * height_m * np.exp(-1j * k * 1000) / (2 * np.pi * 1000)
    along_theta = scale * (flux * np.cos(phi) - charge * np.sin(theta))
    along_phi = -scale * flux * np.sin(phi) * np.cos(theta)
    units = np.c_[np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    true = along_theta[:, None] * units + along_phi[:, None] * np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    assert error(found.model.field(probes_at(1000 * outward, "Ex Ey Ez")), true.T.ravel()) < 0.04
