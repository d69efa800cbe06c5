"""The promises of `reconstruct`, on a small scan."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Kind, Options, ReconstructionError, Samples, reconstruct, sampling_advice
from tests.recon.scenes import C, antennas, dipole
from tests.recon.support import error, plane, probes_at, rows_of, with_noise

GRID_METHODS = ("fourier", "least-squares", "tikhonov", "eigenmode")
SCENE = antennas(C, [dipole(0.03, 0.02)], plane((9, 10), 0.1, 0.13), "Ey", 30)  # one wavelength is 1 m
SCAN = SCENE.scan()
SCATTERED = replace(SCENE, points_m=np.random.default_rng(0).uniform([-0.5, -0.5, 0.13], [0.5, 0.5, 0.2], (90, 3)))


@cache
def result_of(method):
    return reconstruct(SCAN, method)


def at(points, components="Ey"):
    probes = probes_at(points, components)
    return Samples(C, probes, np.ones(len(probes.points_m), complex))


@pytest.mark.parametrize("method", ["auto", *GRID_METHODS])
def test_every_method_reports_what_its_model_does(method):
    result = result_of(method)
    fitted = result.model.field(SCAN.probes)
    assert result.method in GRID_METHODS
    assert result.method in result.choice
    assert result.residual == pytest.approx(error(fitted, SCAN.values), abs=1e-6)
    assert result.figures["eps"] == pytest.approx(error(abs(fitted), abs(SCAN.values)), abs=1e-6)
    assert ("kappa" in result.figures) == (method != "fourier")
    assert np.isfinite(list(result.figures.values())).all()
    assert result.figures["elements"] == len(result.model.moments())
    assert [(s.x_m, s.y_m, s.z_m) for s in result.sources] == [pytest.approx((0.03, 0.02, 0), abs=0.03)]


@settings(derandomize=True, deadline=None, max_examples=4)
@given(st.sampled_from(GRID_METHODS), st.integers(0, 99), st.floats(-12, 9), st.floats(-3, 3))
def test_row_order_scale_and_phase_change_nothing_else(method, seed, exponent, radians):
    factor = 10**exponent * np.exp(1j * radians)
    shuffled = rows_of(SCAN, np.random.default_rng(seed).permutation(len(SCAN.values)))
    result, expected = reconstruct(replace(shuffled, values=shuffled.values * factor), method), result_of(method)
    assert result.figures == expected.figures
    assert error(result.model.weights, expected.model.weights * factor) < 1e-12
    turned = np.radians(result.sources[0].phase_deg - expected.sources[0].phase_deg)
    assert np.exp(1j * turned) == pytest.approx(np.exp(1j * radians))


def test_auto_gives_the_result_of_the_method_that_it_names():
    assert result_of("auto").figures == result_of("eigenmode").figures


def test_eigenmode_curves_pass_through_the_result():
    result = result_of("eigenmode")
    (row,) = np.flatnonzero(result.curves["modes"] == result.figures["modes"])
    assert {name: curve[row] for name, curve in result.curves.items()} == pytest.approx(
        {name: result.figures[name] for name in ("modes", "eps", "kappa")}
    )
    assert (np.diff(result.curves["kappa"]) > -1e-9).all()


def test_the_reported_settings_repeat_the_result():
    figures = result_of("eigenmode").figures
    again = reconstruct(SCAN, options=Options(threshold_db=figures["threshold_db"], modes=int(figures["modes"])))
    assert again.figures == figures


def test_given_options_are_used():
    assert reconstruct(SCAN, "eigenmode", Options(modes=3)).figures["modes"] == 3
    low = reconstruct(SCAN, "eigenmode", Options(threshold_db=-50))
    assert low.figures["elements"] > result_of("eigenmode").figures["elements"]
    damped = reconstruct(SCAN, options=Options(regularisation=0.9, currents="magnetic", source_step_m=0.07))
    assert (damped.method, damped.figures["regularisation"]) == ("tikhonov", 0.9)
    assert (damped.model.elements.kinds == Kind.MAGNETIC).all()
    assert np.diff(np.unique(damped.model.elements.centres_m[:, 0])) == pytest.approx(0.07)
    assert any("fit is poor" in warning for warning in damped.warnings)


@pytest.mark.parametrize(
    "scene",
    [
        SCATTERED,
        replace(SCENE, components="Ey Hx"),
        replace(SCENE, probe_length_m=0.3),
        replace(SCENE, points_m=np.vstack([plane(7, 0.12, z) for z in (0.13, 0.2)])),
    ],
)
def test_irregular_points_mixed_fields_long_probes_and_two_heights(scene):
    truth = scene.truth()
    assert error(reconstruct(scene.scan()).model.field(truth.probes), truth.values) < 0.05


@pytest.mark.parametrize("count", [13, 18, 31, 60])
def test_a_scan_in_progress_is_fitted(count):
    assert reconstruct(rows_of(SCAN, slice(count))).residual < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_has_no_sources(seed):
    result = reconstruct(replace(SCAN, values=with_noise(SCAN.values, -100, seed)))
    assert result.sources == ()
    assert "No source stands out" in result.warnings[0]


def test_a_coarse_scan_is_warned_of():
    result = reconstruct(replace(SCENE, points_m=plane(5, 0.25, 0.13)).scan(), "fourier")
    assert any("undersamples" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("samples", "method", "message"),
    [
        (replace(SCAN, values=np.r_[np.nan, SCAN.values[1:]]), "auto", r"1 of 90 .* NaN .*\(-400, -450, 130\) mm"),
        (replace(SCAN, values=0 * SCAN.values), "auto", "Every reading is zero"),
        (replace(SCAN, values=SCAN.values[1:]), "auto", "89 values"),
        (replace(SCAN, frequency_hz=-1.0), "auto", "frequency"),
        (at(plane(3, 0.1, np.nan)), "auto", "coordinate"),
        (rows_of(SCAN, np.r_[0:90, 5]), "auto", "Duplicate points"),
        (rows_of(SCAN, slice(0)), "auto", "Too few points: 0"),
        (at(plane(2, 0.1, 0.1), "Ex Ey Ez"), "auto", "Too few points: 4"),
        (rows_of(SCAN, slice(9)), "auto", "one line"),
        (at(np.outer(np.arange(20), [0.1, 0.1, 0.01]) + 1), "auto", "one line"),
        (SCAN, "magic", "no method 'magic'. Choose one of auto, fourier"),
        (SCATTERED.scan(), "fourier", "regular grid.*eigenmode, tikhonov"),
        (at(plane(80, 0.1, 0.1)), "tikhonov", "too large.*6400 readings.*use the method fourier"),
    ],
)
def test_bad_samples_are_refused(samples, method, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct(samples, method)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("auto", {"source_z_m": 0.13}, "source plane at z = 130 mm is at or above the probe"),
        ("auto", {"source_z_m": np.nan}, "finite height"),
        ("auto", {"ground_z_m": 0.01}, "ground plane at z = 10 mm is above the source plane"),
        ("auto", {"source_step_m": 0.0}, "source step is 0 mm"),
        ("auto", {"source_step_m": 5.0}, "more than the scan's width"),
        ("auto", {"source_step_m": 1e-6}, "too large.*larger source step"),
        ("auto", {"currents": "both"}, "electric or magnetic"),
        ("auto", {"regularisation": -1.0}, "regularisation is -1"),
        ("auto", {"threshold_db": 15.0}, "threshold is 15 dB"),
        ("auto", {"modes": 0}, "whole number"),
        ("auto", {"modes": 2, "regularisation": 0.1}, "No method uses both"),
        ("fourier", {"modes": 2}, "fourier does not use .* modes"),
        ("fourier", {"source_step_m": 0.07}, "whole multiple or fraction of the scan's 100 mm"),
        ("eigenmode", {"regularisation": 0.1}, "eigenmode does not use .* regularisation"),
        ("eigenmode", {"modes": 91}, "at most 90 modes"),
        ("eigenmode", {"modes": 50, "threshold_db": -1.0}, "too few for 50 modes"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct(SCAN, method, Options(**options))


@pytest.mark.parametrize("scan", [(0.015, 0.015, 2e9), (0.0125, 0.05, 10.3e9), (0.5, 3.0, C), (0.002, 0.002, 3e7)])
def test_sound_grids_need_no_advice(scan):
    assert sampling_advice(*scan) is None


@settings(derandomize=True, deadline=None)
@given(st.floats(-3, 1), st.floats(6, 11))
def test_the_advised_step_passes(log_height, log_hz):
    height_m, frequency_hz = 10**log_height, 10**log_hz
    advice = sampling_advice(min(1.2 * height_m, 0.55 * C / frequency_hz), height_m, frequency_hz)
    assert sampling_advice(float(advice.split()[-4]) / 1e3, height_m, frequency_hz) is None


def test_advice_needs_a_height():
    with pytest.raises(ReconstructionError, match="greater than zero"):
        sampling_advice(0.01, 0.0, 1e9)
