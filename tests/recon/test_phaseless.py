"""Reconstruction from magnitudes alone, and its verdict on itself."""

import json
import re
import tarfile
from dataclasses import replace

import numpy as np
import pytest

from recon import Kind, Options, Probes, ReconstructionError, Samples
from recon._phaseless import _reconstruct, reconstruct_phaseless
from tests.recon.scenes import MM, Scene, antennas, dipole
from tests.recon.support import error, plane, probes_at, read_case, read_table, with_noise, worst_miss_m

CHIPS = [
    (Kind.MAGNETIC, (-11 * MM, 7 * MM, 0), (0, 0, 1), 1e-3),
    (Kind.MAGNETIC, (10 * MM, -6 * MM, 0), (1, 0, 0), 0.6e-3j),
]
BOARD = Scene(3e8, CHIPS, plane(11, 4 * MM, 6 * MM), "Hx Hy", 40)


def without_phase(samples):
    return replace(samples, values=np.abs(samples.values) + 0j, has_phase=False)


def miss(result, truth):
    return error(result.model.magnitude(truth.probes), np.abs(truth.values))


def read_board(measured, component, height_m):
    """The strongest line of the measured board."""
    points, values = [], []
    with tarfile.open(measured / "pcb" / "original.tar.gz") as archive:
        for member in archive:
            if place := re.search(r"dbuV/x([\d.]+)_y([\d.]+)\.csv", member.name):
                hertz, levels = np.loadtxt(archive.extractfile(member), delimiter=",").T
                points.append([float(place[1]) * MM, float(place[2]) * MM, height_m])
                values.append(10 ** (levels[np.abs(hertz - 445.5e6).argmin()] / 20))
    return Samples(445.5e6, probes_at(points, component), np.array(values) + 0j, has_phase=False)


def read_horn(measured):
    """The near plane, the far plane, and both."""
    near, far = (read_table(measured / "lens-horn" / name) for name in ("scan.csv", "truth.csv"))
    parts = zip(
        *((s.probes.points_m, s.probes.directions, s.probes.magnetic, s.values) for s in (near, far)), strict=True
    )
    *probes, values = map(np.concatenate, parts)
    return near, far, Samples(near.frequency_hz, Probes(*probes), values)


def test_one_plane_places_the_sources_and_admits_what_it_leaves_open():
    scan, truth, answers = read_case("phased-120")
    result = reconstruct_phaseless(without_phase(scan), Options())
    assert result.method == "phaseless"
    assert [source.phase_deg for source in result.sources] == [None, None]
    assert (
        worst_miss_m(result.sources, [(s["x_m"], s["y_m"]) for s in answers["sources"]]) < 0.1 * answers["wavelength_m"]
    )
    assert miss(result, truth) < 0.1 or "second height" in result.warnings[0]
    json.dumps([result.details, result.figures], allow_nan=False)


def test_two_heights_give_the_phase_and_earn_trust():
    points = np.vstack([plane(13, 0.1, 0.12), plane(13, 0.1, 0.25)])
    scene = antennas(2e9, [dipole(-0.3, 0.1), dipole(0.3, -0.1, volts=1j)], points, "Ey", 35)
    result, truth = reconstruct_phaseless(without_phase(scene.scan()), Options()), scene.truth()
    field = result.model.field(truth.probes)
    assert error(field * np.exp(1j * np.angle(np.vdot(field, truth.values))), truth.values) < 0.1
    assert result.details["trust"]["level"] == "good"
    assert result.warnings == ()


def test_small_loops_under_a_magnetic_probe():
    result = reconstruct_phaseless(without_phase(BOARD.scan()), Options())
    assert len(result.sources) == 2
    assert worst_miss_m(result.sources, BOARD.centres_m) < 2 * MM
    assert miss(result, BOARD.truth()) < 0.15


def test_phases_order_and_scale_of_the_rows_do_not_matter():
    scan, options = without_phase(BOARD.scan()), Options(starts=4, currents="magnetic")
    rows = np.random.default_rng(0).permutation(len(scan.values))
    other = replace(scan, probes=scan.probes.take(rows), values=1e-6 * scan.values[rows] * np.exp(1j * rows))
    first, second = (reconstruct_phaseless(s, options).model for s in (scan, other))
    assert set(first.elements.kinds) == {Kind.MAGNETIC}
    assert error(second.magnitude(scan.probes), 1e-6 * first.magnitude(scan.probes)) < 1e-4


@pytest.mark.parametrize("values", [np.ones(81), with_noise(np.ones(81), 0) - 1], ids=["level", "noise"])
def test_a_scan_of_nothing_is_not_trusted(values):
    scan = Samples(1e8, probes_at(plane(9, 4 * MM, 4 * MM), "Hz"), values + 0j, has_phase=False)
    result = reconstruct_phaseless(scan, Options(starts=6))
    assert result.sources == ()
    assert result.details["trust"]["level"] == "poor"
    assert result.details["trust"]["text"] in result.warnings
    json.dumps([result.details, result.figures], allow_nan=False)


def test_one_start_cannot_earn_trust():
    trust = reconstruct_phaseless(without_phase(BOARD.scan()), Options(starts=1)).details["trust"]
    assert trust["level"] != "good"
    assert trust["spread"] is None


def test_a_large_scan_is_thinned_and_says_so(monkeypatch):
    monkeypatch.setattr(_reconstruct, "_FITTED_READINGS", 150)
    result = reconstruct_phaseless(without_phase(BOARD.scan()), Options(starts=8))
    assert any("150 of the 242 readings" in warning for warning in result.warnings)
    assert worst_miss_m(result.sources, BOARD.centres_m) < 3 * MM


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (Options(starts=0), "starts is 0"),
        (Options(starts=1.5), "whole number"),
        (Options(starts=10**6), "from 1 to 500"),
        (Options(source_step_m=1e-6), "larger source step"),
        (Options(source_step_m=0.0), "above zero"),
        (Options(source_z_m=1.0), "above the probe"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_phaseless(without_phase(BOARD.scan()), options)


def test_too_many_readings_are_refused():
    scan = Samples(1e8, probes_at(plane(230, MM, MM), "Hz"), np.ones(230**2, dtype=complex), has_phase=False)
    with pytest.raises(ReconstructionError, match="52900 readings"):
        reconstruct_phaseless(scan, Options())


def test_the_measured_board(measured):
    result = reconstruct_phaseless(read_board(measured, "Hz", 5 * MM), Options())
    assert worst_miss_m(result.sources[:1], [(25 * MM, 25 * MM)]) < 10 * MM
    assert result.residual < 0.3
    assert result.details["trust"]["level"] != "good"


def test_the_measured_horn_gets_its_phase_back_from_two_planes(measured):
    near, _, both = read_horn(measured)
    result = reconstruct_phaseless(without_phase(both), Options())
    field = result.model.field(near.probes)
    assert "a spread source" in result.choice
    assert error(field * np.exp(1j * np.angle(np.vdot(field, near.values))), near.values) < 0.3
