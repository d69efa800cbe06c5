"""Sampled pattern matching: the paper's results, the reference cases, and other devices."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Elements, Kind, Options, ReconstructionError, Samples, SourceModel
from recon._spm import _sweep, reconstruct_spm
from tests.recon.scenes import MM, C, Scene, antennas, dipole, trace
from tests.recon.support import error, plane, probes_at, read_case, with_noise

WAVELENGTH_M = C / 2.42e9
PAPER_CENTRES_M = np.array([[-0.2, 0.1, 0], [0.3, 0, 0]]) * WAVELENGTH_M


def paper_scan(difference_deg, count=15, step=0.075, height=0.15):
    """The paper's two dipoles, uncoupled, with noise 20 dB under the peak a wavelength up. Lengths in wavelengths."""
    kinds = np.full(2, Kind.SINUSOID, dtype=np.uint8)
    elements = Elements(PAPER_CENTRES_M, np.eye(3)[[1, 1]], np.full(2, WAVELENGTH_M / 2), kinds)
    model = SourceModel(2.42e9, elements, np.exp(1j * np.radians([0, difference_deg])))
    probes, far = (probes_at(plane(count, step, z) * WAVELENGTH_M, "Ey") for z in (height, 1.0))
    values = model.field(probes)
    below_peak_db = 20 + 20 * np.log10(np.abs(values).max() / model.magnitude(far).max())
    return Samples(2.42e9, probes, with_noise(values, below_peak_db))


def select_directly(fields, values, selections, phase_deg):
    """Equations 3 and 4, or 7 and 8 if there is a phase, as printed."""
    picks, total = [], np.zeros(len(values), dtype=complex)
    for _ in range(selections):
        trials = fields + total[:, None]
        products = values.conj() @ trials
        products = np.abs(products) if phase_deg is None else (products * np.exp(1j * np.radians(phase_deg))).real
        scores = products / (np.linalg.norm(values) * np.linalg.norm(trials, axis=0))
        scores[picks] = -np.inf
        picks.append(int(scores.argmax()))
        total += fields[:, picks[-1]]
    return picks, scores.max()


def matched(sources, centres_m):
    """The source nearest to each centre, and its distance."""
    distances = np.linalg.norm(np.array(centres_m)[:, None] - [(s.x_m, s.y_m, s.z_m) for s in sources], axis=2)
    return [sources[n] for n in distances.argmin(axis=1)], distances.min(axis=1)


def lead_deg(first, second):
    return (second.phase_deg - first.phase_deg + 180) % 360 - 180


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([None, -120.0, 0.0, 35.0]), st.sampled_from([0, 100]))
def test_running_sums_select_as_the_printed_formulas_do(seed, phase_deg, whole_gram):
    matrix = np.random.default_rng(seed).normal(size=(20, 41, 2)) @ [1, 1j]
    fields, values = matrix[:, 1:], matrix[:, 0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sweep, "_WHOLE_GRAM_CANDIDATES", whole_gram)
        sweep = _sweep.Matcher(fields).sweep(values, 12, None if phase_deg is None else np.array([phase_deg, 90]))
    picks, correlation = select_directly(fields, values, 12, phase_deg)
    assert sweep.picks[0].tolist() == picks
    assert sweep.correlation[0] == pytest.approx(correlation)


def test_peaks_are_found_around_the_circle_and_ripples_are_not():
    assert _sweep.peaks(np.array([0.9, 0.5, 0.2, 0.6, 0.597, 0.601, 0.1, 0.8])).tolist() == [0, 5]


def test_the_conventional_method_misses_the_second_source():
    result = reconstruct_spm(paper_scan(120), Options(variant="conventional"))
    nearest, farthest = sorted(matched(result.sources, PAPER_CENTRES_M)[1] / WAVELENGTH_M)
    assert nearest < 0.05
    assert farthest > 0.25


def test_the_improved_method_finds_both_with_a_peak_for_each():
    result = reconstruct_spm(paper_scan(120), Options(variant="improved"))
    assert len(result.sources) == 2
    assert matched(result.sources, PAPER_CENTRES_M)[1].max() < 0.05 * WAVELENGTH_M
    assert sorted(result.details["peaks_deg"]) == pytest.approx([0, 120], abs=20)
    assert result.curves["phase_deg"][result.curves["correlation"].argmax()] == result.details["peaks_deg"][0]


def test_grouping_resolves_a_difference_that_gives_one_peak():
    result = reconstruct_spm(paper_scan(15), Options())
    assert len(result.details["peaks_deg"]) == 1
    assert lead_deg(*matched(result.sources, PAPER_CENTRES_M)[0]) == pytest.approx(15, abs=1.5)


@pytest.mark.parametrize(("name", "mode"), [("phased-120", "mixed"), ("phased-30", "common")])
def test_reference_cases(name, mode):
    scan, truth, answers = read_case(name)
    result = reconstruct_spm(scan, Options())
    found, misses = matched(result.sources, [(s["x_m"], s["y_m"], 0) for s in answers["sources"]])
    first, second = (s["phase_deg"] for s in answers["sources"])
    assert len(result.sources) == 2
    assert misses.max() < 0.05 * answers["wavelength_m"]
    assert lead_deg(*found) == pytest.approx(second - first, abs=3)
    assert found[0].phase_deg == pytest.approx(first, abs=3)
    assert error(result.model.field(truth.probes), truth.values) < 0.03
    (pair,) = result.details["neighbours"]
    assert (pair["sources"], pair["mode"]) == ([1, 2], mode)
    assert pair["phase_difference_deg"] == pytest.approx(lead_deg(*result.sources))
    json.dumps([result.details, result.figures], allow_nan=False)


@pytest.mark.parametrize(("volts", "mode"), [(1, "common"), (-1, "differential")])
def test_the_mode_of_close_traces(volts, mode):
    wires = [trace([(-12, -2), (12, -2)], 1.5), trace([(-12, 2), (12, 2)], 1.5, volts)]
    scene = Scene(1e8, wires, plane(13, (3 * MM, 2 * MM), 4.5 * MM), "Hy", 35, Options(1.5 * MM, 0.0))
    result = reconstruct_spm(scene.scan(), scene.options)
    assert [pair["mode"] for pair in result.details["neighbours"]] == [mode]
    assert sorted(s.y_m for s in result.sources) == pytest.approx([-2 * MM, 2 * MM], abs=0.5 * MM)


def test_sources_at_two_depths_from_scattered_points():
    points = np.random.default_rng(0).uniform([-0.6, -0.6, 0.12], [0.6, 0.6, 0.2], (120, 3))
    scene = antennas(C, [dipole(-0.25, 0.1), dipole(0.25, -0.1, 0, volts=1j, z=-0.2)], points, "Ex Ey", 35)
    options = Options(source_box_m=((-0.5, 0.5), (-0.5, 0.5), (-0.3, 0.02)), source_step_m=0.08)
    result = reconstruct_spm(scene.scan(), options)
    assert len(result.sources) == 2
    assert matched(result.sources, scene.centres_m)[1].max() < 0.02
    assert result.details["neighbours"] == []


@pytest.mark.parametrize("variant", ["grouped", "improved"])
def test_magnetic_currents_on_request(variant):
    scene = Scene(3e8, [(Kind.MAGNETIC, (3 * MM, -2 * MM, 0), (0, 0, 1), 1j)], plane(9, 4 * MM, 6 * MM), "Hz", 35)
    result = reconstruct_spm(scene.scan(), Options(currents="magnetic", variant=variant, selections=5))
    assert set(result.model.elements.kinds) == {Kind.MAGNETIC}
    assert matched(result.sources, scene.centres_m)[1].max() < 1 * MM
    assert result.sources[0].phase_deg == pytest.approx(0, abs=3)


def test_noise_alone_has_no_sources():
    scan = paper_scan(0, 9)
    result = reconstruct_spm(replace(scan, values=with_noise(np.ones(81), 0) - 1), Options())
    assert result.sources == ()
    assert "No source stands out" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (Options(variant="best"), "no variant 'best'"),
        (Options(selections=0), "selections is 0"),
        (Options(selections=2.5), "whole number"),
        (Options(source_step_m=1e-6), "larger source step"),
        (Options(source_step_m=1.0), "smaller step"),
        (Options(source_box_m=((0, 1), (1, 0), (0, 0))), "lower first"),
        (Options(source_box_m=((0, 1), (0, 1), (0, np.nan))), "finite"),
        (Options(source_box_m=((0, 1), (0, 1), (0, 1))), "Lower the top"),
        (Options(source_box_m=((0, 1), (0, 1), (-1, 0)), ground_z_m=-0.5), "under the ground"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_spm(paper_scan(0), options)


def test_unsuitable_scans_are_refused():
    with pytest.raises(ReconstructionError, match="needs phase"):
        reconstruct_spm(replace(paper_scan(0), has_phase=False), Options())
    with pytest.raises(ReconstructionError, match="at most 8000"):
        reconstruct_spm(paper_scan(0, 90), Options())
