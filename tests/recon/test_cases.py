"""Default settings against fields that NEC-2 computed, a real measurement, and varied scenes."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from recon import Options, reconstruct
from tests.recon.scenes import SCENES, C, antennas, dipole
from tests.recon.support import error, plane, read_case, read_table, worst_miss_m


@cache
def solved(name, method):
    scan, truth, answers = read_case(name)
    result = reconstruct(scan, method)
    return result, error(result.model.field(truth.probes), truth.values), answers


def assert_sources_found(result, answers, wavelengths):
    centres = [(source["x_m"], source["y_m"]) for source in answers["sources"]]
    assert len(result.sources) == len(centres)
    assert worst_miss_m(result.sources, centres) < wavelengths * answers["wavelength_m"]


@pytest.mark.parametrize(("name", "most_error", "most_eps"), [("dipoles", 0.05, 0.20), ("loops", 0.07, 0.21)])
def test_the_papers_cases(name, most_error, most_eps):
    result, field_error, answers = solved(name, "auto")
    assert result.method == "eigenmode"
    assert field_error <= most_error
    assert result.figures["eps"] <= most_eps
    assert result.figures["kappa"] <= 60
    assert result.warnings == ()
    assert_sources_found(result, answers, 0.05)


def test_thinning_improves_on_the_linear_methods_which_agree():
    errors = {method: solved("dipoles", method)[1] for method in ("auto", "fourier", "tikhonov")}
    assert errors["auto"] < errors["tikhonov"] < 0.08
    assert errors["fourier"] == pytest.approx(errors["tikhonov"], rel=0.01)


@pytest.mark.parametrize("name", ["phased-30", "phased-120"])
def test_sources_have_the_phase_of_their_current(name):
    result, _, answers = solved(name, "auto")
    assert_sources_found(result, answers, 0.03)
    phases = [source.phase_deg for source in sorted(result.sources, key=lambda source: source.x_m)]
    assert phases == pytest.approx([source["phase_deg"] for source in answers["sources"]], abs=3)


def test_the_measured_lens_horn():
    folder = Path(os.environ.get("NFSCAN_MEASURED", "")) / "lens-horn"
    if not folder.is_dir():
        pytest.skip("set NFSCAN_MEASURED to the folder of measured scans")
    result, truth = reconstruct(read_table(folder / "scan.csv")), read_table(folder / "truth.csv")
    predicted = result.model.field(truth.probes)
    drift = np.vdot(predicted, truth.values) / np.vdot(predicted, predicted)
    assert 20 * np.log10(error(drift * predicted, truth.values)) <= -31
    assert len(result.sources) == 1
    assert result.warnings == ()


def test_traces_that_leave_the_scan_are_fitted():
    options = Options(source_z_m=1.5e-3, ground_z_m=0.0, currents="electric")
    result = reconstruct(read_case("traces-100MHz")[0], options=options)
    assert result.residual < 0.08
    assert result.sources[0].y_m == pytest.approx(0.05, abs=0.01)  # the pair with the most current


@pytest.mark.parametrize(
    ("name", "most_error"),
    [
        ("two, end to end", 0.05),
        ("two, 0.3 apart", 0.05),
        ("off centre, raised", 0.05),
        ("jitter", 0.05),
        ("3 wavelengths up", 0.07),
        ("small loops, Hz", 0.1),
        ("traces, sources on ground", 0.07),
    ],
)
def test_other_geometries(name, most_error):
    scene = SCENES[name]
    result, truth = reconstruct(scene.scan(), options=scene.options), scene.truth()
    assert error(result.model.field(truth.probes), truth.values) < most_error
    assert len(result.sources) == len(scene.parts)
    assert worst_miss_m(result.sources, scene.centres_m) < min(scene.height_m / 2, 0.15 * C / scene.frequency_hz)


def test_a_weak_source_is_listed_second_at_its_level():
    strong, weak = reconstruct(SCENES["one 19 dB down"].scan()).sources
    assert strong.level_db == 0
    assert strong.x_m < 0 < weak.x_m
    assert weak.level_db == pytest.approx(-19.3, abs=2)


def test_eigenmode_thins_a_grid_too_large_for_a_matrix():
    scene = antennas(2e9, [dipole(0.3, -0.2)], plane(57, 0.1, 0.1), "Ey", 30)
    result, truth = reconstruct(scene.scan(), "eigenmode", Options(currents="electric")), scene.truth()
    assert result.figures["elements"] < 100
    assert error(result.model.field(truth.probes), truth.values) < 0.03


def test_a_scan_too_large_for_a_matrix_goes_to_fourier():
    scene = antennas(2e9, [dipole(0.3, -0.2)], plane(75, 0.04, 0.1), "Ey", 30)
    result, truth = reconstruct(scene.scan(), options=Options(currents="electric")), scene.truth()
    assert result.method == "fourier"
    assert "too large" in result.choice
    assert error(result.model.field(truth.probes.take(slice(None, None, 9))), truth.values[::9]) < 0.03
    assert len(result.sources) == 1
