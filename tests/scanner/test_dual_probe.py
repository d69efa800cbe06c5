"""Dual-probe scans through the production drivers, against the closed-form coherence matrix."""

import json
import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
import scanner
from drivers import Capture
from scanner._acquire.reduction import Reducer
from scanner._faces import FACES
from scanner._scan import BAD_CAPTURE, CLIPPED
from tests.scanner.support import (
    BENCH,
    DATA,
    ROOT,
    changed,
    dipole_field,
    error,
    error_after_one_factor,
    nfscan,
    nfscan_json,
    true_field,
    write_settings,
)

SOURCES = [((-0.02, 0.015, 0), (0, 1, 0)), ((0.02, -0.015, 0), (0.6, 0.8, 0))]
SECOND_STAGE = changed(BENCH["stage"], {"x.reversed": True, "y.reversed": True, "safe_to_home": True})
BY_HAND = {
    "receiver": {"driver": "cross-domain", "range": "30 dBm"},
    "reference": {"min_distance": "20 mm"},
    "simulation.noise": "-130 dBm/Hz",
    "simulation.channel_gain": "0 dB",
    "simulation.signal": [
        {"name": "a", "kind": "tone", "frequency": "1.9997 GHz"},
        {"name": "b", "kind": "am", "frequency": "2.0002 GHz", "modulation": "40 kHz"},
    ],
    "simulation.point_dipole": [
        {"signal": name, "centre": [f"{value} m" for value in at], "direction": list(along), "moment": 1e-4}
        for name, (at, along) in zip("ab", SOURCES, strict=True)
    ],
}
TWO_STAGES = {**BY_HAND, "reference.stage": SECOND_STAGE, "stage.safe_to_home": True}
SPAN = ["-36 mm", "36 mm"]
JOB = {"grid.x": SPAN, "grid.y": SPAN, "grid.step": "12 mm", "coherence": {"bandwidth": "1 MHz", "samples": 1024}}


def scan_of(tmp_path, job=None, bench=TWO_STAGES, name="scan.h5", **options):
    return scanner.run(write_settings(tmp_path, {**JOB, **(job or {})}, bench), tmp_path / name, **options)


def matrix_error(scan, sources=SOURCES, frequency_hz=2e9):
    found = recon.estimate_coherence(scan.pair_samples(frequency_hz))
    probes = found.probes
    fields = np.array(
        [(dipole_field(probes.points_m, *source, 2e9) * probes.directions).sum(axis=1) for source in sources]
    )
    assert found.rank == len(sources)
    return error(found.factor @ found.factor.conj().T, fields.T @ fields.conj())


def test_the_example_job_meets_its_targets(tmp_path):
    case = DATA / "cases" / "incoherent"
    output = nfscan(
        "run", ROOT / "config" / "jobs" / "coherence-dipoles.toml", "--out", tmp_path / "scan.h5", "--events"
    )
    (found,) = json.loads(output.stdout.splitlines()[-1])["frequencies"]
    facts, answers = nfscan_json("info", tmp_path / "scan.h5"), json.loads((case / "answers.json").read_text())
    assert facts["complete"]
    assert facts["captures"] <= 5000
    assert found["rank"] == 2
    places, truth = (sorted((one["x_m"], one["y_m"]) for one in group["sources"]) for group in (found, answers))
    assert np.linalg.norm(np.subtract(places, truth), axis=1).max() < 0.05 * answers["wavelength_m"]

    estimate = recon.estimate_coherence(scanner.open_scan(tmp_path / "scan.h5").pair_samples(1e9))
    nec = [scanner.open_scan(case / f"source-{number}.csv").samples(1e9) for number in (1, 2)]
    keys = [np.column_stack([probes.points_m, probes.directions]) for probes in (estimate.probes, nec[0].probes)]
    rows = [np.abs(keys[1] - key).sum(axis=1).argmin() for key in keys[0]]
    fields = np.column_stack([samples.values[rows] for samples in nec])
    matrix, true_matrix = estimate.factor @ estimate.factor.conj().T, fields @ fields.conj().T
    print(f"{facts['captures']} captures, matrix error {error(matrix, true_matrix):.3f}")
    assert error(matrix, true_matrix) < 0.08

    nfscan("predict", tmp_path / "scan-result.h5", "--at", case / "truth.csv", "--out", tmp_path / "predicted.csv")
    predicted, true = (
        np.abs(scanner.open_scan(path).field) for path in (tmp_path / "predicted.csv", case / "truth.csv")
    )
    assert error(predicted, true) < 0.05


def test_full_adaptive_and_given_references_agree(tmp_path):
    small = {"grid.step": "18 mm"}
    bench = {**TWO_STAGES, "simulation.channel_phase": "70 deg"}
    given_references = [
        {"at": [f"{x} mm", f"{y} mm", "15 mm"], "component": "Ey"} for x, y in ((-20, 15), (18, -18), (30, 30))
    ]
    full = scan_of(tmp_path, {**small, "coherence.strategy": "full"}, bench, "full.h5")
    adaptive = scan_of(tmp_path, small, bench, "adaptive.h5")
    given_scan = scan_of(tmp_path, {**small, "reference": given_references}, bench, "given.h5")
    # 300 pairs of 25 points, less 40 neighbours, and four swapped.
    assert full.total == 264
    assert adaptive.total < full.total / 2
    assert max(map(matrix_error, (full, adaptive, given_scan))) < 0.03
    # Each of the first two hides a source's whole peak from the probe, so they are not enough.
    too_few = scan_of(tmp_path, {**small, "reference": given_references[:2]}, bench, "two.h5")
    with pytest.raises(scanner.InputError, match="reference"):
        scanner.reconstruct(too_few)


@pytest.mark.parametrize(
    "bench",
    [
        BY_HAND,
        {
            **TWO_STAGES,
            "receiver.profile": (ROOT / "config/profiles/scpi-example.toml").as_posix(),
            "simulation.dialect": "scpi-example",
        },
        {**TWO_STAGES, "stage.z": None, "reference.stage": changed(SECOND_STAGE, {"z": None})},
    ],
    ids=["reference by hand", "second profile", "no z axes"],
)
def test_both_polarisations_on_other_benches(tmp_path, bench):
    assert matrix_error(scan_of(tmp_path, {"measure.components": ["Ex", "Ey"], "grid.step": "18 mm"}, bench)) < 0.03


def test_the_oscilloscope_measures_coherence(tmp_path):
    bench = {**TWO_STAGES, "receiver": {"driver": "keysight-infiniivision", "range": "13 dBm"}}
    job = {"grid.step": "18 mm", "coherence": {"bandwidth": "10 MHz", "samples": 256}}
    signals = [
        {"name": name, "kind": "tone", "frequency": hertz} for name, hertz in (("a", "1.998 GHz"), ("b", "2.002 GHz"))
    ]
    assert matrix_error(scan_of(tmp_path, job, {**bench, "simulation.signal": signals})) < 0.05


@pytest.mark.parametrize("driver", ["cross-domain", "keysight-infiniivision"])
def test_a_digitizer_serves_an_ordinary_scan(tmp_path, driver):
    bench = {"receiver": {"driver": driver, "range": "13 dBm"}, "reference": {"min_distance": "12 mm"}}
    job = {"measure.bandwidth": "100 kHz", "reference": {"at": ["0 mm", "5 mm", "15 mm"], "component": "Ey"}}
    scan = scanner.run(write_settings(tmp_path, job, bench), tmp_path / "scan.h5")
    assert (scan.total, scan.pairs) == (15, None)
    assert error_after_one_factor(scan.field, true_field(scan)) < 0.02


@pytest.mark.parametrize("strategy", ["adaptive", "full"])
def test_the_probes_keep_their_distance_along_their_paths(tmp_path, outside_bench, strategy):
    job, served = outside_bench(
        {**JOB, "grid.step": "24 mm", "coherence.strategy": strategy},
        {**TWO_STAGES, "reference.min_distance": "30 mm"},
    )
    scan = scanner.run(job, tmp_path / "scan.h5")
    assert scan.complete
    assert 0.030 <= served.closest_approach_m < 0.034
    assert scan.raw.ref_reached_m == pytest.approx(scan.pairs.ref_points_m, abs=5e-6)


def test_points_that_the_reference_cuts_off_are_left_out(tmp_path):
    job = {**JOB, "grid.step": "18 mm", "reference": {"at": ["-18 mm", "-18 mm", "15 mm"], "component": "Ey"}}
    walls = {"limits.x": SPAN, "limits.y": SPAN}
    free, walled = (
        scanner.preview(write_settings(tmp_path, job, {**BY_HAND, **limits})).points_m for limits in ({}, walls)
    )
    assert [point for point in free.tolist() if point not in walled.tolist()] == [[-0.036, -0.036, 0.015]]


def test_two_stages_home_only_once_the_operator_has_looked(tmp_path, outside_bench):
    job, served = outside_bench(JOB, {**TWO_STAGES, "stage.safe_to_home": False})
    with pytest.raises(scanner.RunError, match="both stages can home"):
        scanner.run(job, tmp_path / "scan.h5")
    assert served.trail == served.reference_trail == []


@pytest.mark.parametrize("point", [5, "survey", 60])
def test_an_adaptive_scan_resumes_anywhere(tmp_path, after_commit, point):
    cancel, path = threading.Event(), tmp_path / "scan.h5"

    def stop():
        if point == "survey":
            raise KeyboardInterrupt  # before the next pass is planned, when done equals total
        cancel.set()

    after_commit(39 if point == "survey" else point, stop)
    with pytest.raises((scanner.RunError, KeyboardInterrupt)):
        scan_of(tmp_path, cancel=cancel)
    before = scanner.open_scan(path)
    assert not before.complete
    assert (before.done == before.total) == (point == "survey")
    if point == 60:
        (tmp_path / "scan.h5.journal").unlink()
    scan = scanner.resume(path)
    assert scan.complete
    assert (scan.pairs.cross[: before.done] == before.pairs.cross[: before.done]).all()
    assert matrix_error(scan) < 0.03


@pytest.mark.parametrize("retakes", [0, 8])
def test_spoilt_captures_are_retaken_or_flagged_and_never_averaged_in(tmp_path, retakes):
    job = {"measure.retakes": retakes, "measure.averages": 2, "reference": {"at": [0, 0, "15 mm"], "component": "Ey"}}
    clean = scan_of(tmp_path, job, BY_HAND, "clean.h5")
    scan = scan_of(tmp_path, job, {**BY_HAND, "simulation.spoilt_captures": 0.1})
    good = scan.flags == 0
    assert good.all() == (retakes > 0)
    assert set(scan.flags[~good]) <= {CLIPPED, BAD_CAPTURE}
    assert np.isnan(scan.pairs.cross[~good]).all()
    assert scan.pairs.cross[good] == pytest.approx(clean.pairs.cross[good], abs=0.02 * np.abs(clean.pairs.cross).max())


def test_an_overload_raises_the_range_or_else_stops_the_scan(tmp_path):
    low = {**BY_HAND, "receiver.range": "-30 dBm"}
    with pytest.raises(scanner.RunError, match="raise highest_range"):
        scan_of(tmp_path, {"measure.retakes": 0}, {**low, "receiver.highest_range": "-20 dBm"})
    scan = scan_of(tmp_path, {"grid.step": "18 mm"}, low, "again.h5")
    assert scan.record["incidents"]["range_raised"] >= 3
    assert matrix_error(scan) < 0.03


def test_bands_separate_the_sources_and_raw_iq_can_be_kept(tmp_path):
    scan = scan_of(tmp_path, {"coherence.bands": 2, "coherence.keep_iq": True, "grid.step": "18 mm"})
    assert scan.frequencies_hz.tolist() == [1.99975e9, 2.00025e9]
    for frequency_hz, source in zip(scan.frequencies_hz, SOURCES, strict=True):
        assert matrix_error(scan, [source], frequency_hz) < 0.03
    assert len(list((tmp_path / "scan-iq").iterdir())) == scan.total
    with np.load(tmp_path / "scan-iq" / "0000003-0.npz") as kept:
        assert np.mean(np.abs(kept["probe_v"]) ** 2) == pytest.approx(scan.raw.probe_power_v2[3].sum(), rel=0.02)


@pytest.mark.parametrize(
    ("coherence", "signal", "warning"),
    [
        ({"bandwidth": "50 kHz", "samples": 1001}, None, "outside the captured 50 kHz"),
        ({"bandwidth": "1 MHz", "sample_rate": "500 kHz"}, None, "cannot hold a bandwidth"),
        (
            {"bandwidth": "1 MHz", "samples": 256},
            {"kind": "bursts", "bandwidth": "500 kHz"},
            "shorter than the signal's",
        ),
        ({"bandwidth": "1 MHz", "samples": 1024}, None, None),
    ],
)
def test_settings_that_cannot_hold_the_signal_are_warned_of(tmp_path, coherence, signal, warning):
    events = []
    bench = BY_HAND | (
        {"simulation.signal": [{"name": name, "frequency": "2 GHz", **signal} for name in "ab"]} if signal else {}
    )
    job = {"coherence": coherence, "reference": {"at": [0, 0, "15 mm"], "component": "Ey"}}
    try:
        scan_of(tmp_path, job, bench, on_event=events.append)
    except scanner.RunError as refusal:
        events.append({"event": "notice", "message": str(refusal)})
    notices = [
        event["message"]
        for event in events
        if event["event"] == "notice" and "profile" not in event["message"] and "other models" not in event["message"]
    ]
    assert any(warning in notice for notice in notices) if warning else not notices


def test_a_pair_table_survives_a_round_trip(tmp_path):
    scan = scan_of(tmp_path, {"coherence.bands": 2, "grid.step": "24 mm"})
    scanner.save(scan, tmp_path / "pairs.csv")
    again = scanner.open_scan(tmp_path / "pairs.csv")
    assert again.total == scan.total
    for name in ("cross", "power", "ref_power"):
        assert np.sort(getattr(again.pairs, name), axis=0) == pytest.approx(np.sort(getattr(scan.pairs, name), axis=0))
    with pytest.raises(scanner.InputError, match="These methods would work: auto, coherence"):
        scanner.reconstruct(again, "tikhonov")
    (tmp_path / "pairs.csv").write_text((tmp_path / "pairs.csv").read_text().replace("ref_power", "other"))
    with pytest.raises(scanner.InputError, match="pair table without the column ref_power"):
        scanner.open_scan(tmp_path / "pairs.csv")


def test_check_names_the_profile_entries_that_fail(tmp_path):
    profile = (ROOT / "config" / "profiles" / "u3872.toml").read_text(encoding="utf-8")
    (tmp_path / "mine.toml").write_text(profile.replace('"CF ', '"CENTRE '), encoding="utf-8")
    write_settings(tmp_path, bench={**BY_HAND, "receiver.profile": "mine.toml"})
    failed = [finding.message for finding in scanner.check_bench(tmp_path / "bench.toml") if finding.status == "failed"]
    assert any("centre" in message for message in failed)


def test_check_measures_the_balance_of_the_channels(tmp_path, outside_bench):
    flaws = {"simulation.channel_gain": "2 dB", "simulation.channel_phase": "-40 deg"}
    _, served = outside_bench(JOB, {**BY_HAND, **flaws})
    served.join_channels(True)
    findings = scanner.check_bench(tmp_path / "bench.toml", frequency_hz=2e9)
    assert any("coherence 1.000, gain 2.00 dB, phase -40.0 deg" in finding.message for finding in findings)


def test_faces_of_a_box_make_one_model(tmp_path):
    size_m = np.array([0.08, 0.06, 0.05])
    # One source on the front, and one on the right, in the box's frame.
    sources = [((-0.02, -0.03, -0.02), (0, 0, 1)), ((0.04, 0.01, -0.03), (0, 1, 0))]
    paths = []
    for name in ("front", "right", "top"):
        axes = np.array(FACES[name], dtype=float)
        middle_m = (axes[2] - (0, 0, 1)) * size_m / 2
        dipoles = [
            {
                "signal": signal,
                "centre": [f"{value} m" for value in axes @ (at - middle_m)],
                "direction": (axes @ along).tolist(),
                "moment": 1e-4,
            }
            for signal, (at, along) in zip("ab", sources, strict=True)
        ]
        span = ["-48 mm", "48 mm"]
        job = {"measure.components": ["Ex", "Ey"], "grid.x": span, "grid.y": span, "coherence.samples": 512}
        scan_of(tmp_path, job, {**BY_HAND, "simulation.point_dipole": dipoles}, f"{name}.h5")
        paths += ["--face", f"{name}={tmp_path / name}.h5"]
    nfscan("combine", *paths, "--box", "80mm,60mm,50mm", "--out", tmp_path / "box.h5")
    result = scanner.reconstruct(scanner.open_scan(tmp_path / "box.h5"))
    found = sorted((source.x_m, source.y_m, source.z_m) for source in result.at(2e9).sources)
    assert np.array(found) == pytest.approx(np.array([at for at, _ in sources]), abs=0.008)
    far_m = np.array([[0.15, -0.15, 0.1], [0.0, -0.2, 0.0], [0.2, 0.0, 0.0]])
    truth = np.linalg.norm([dipole_field(far_m, *source, 2e9)[:, 2] for source in sources], axis=0)
    assert error(result.magnitude(2e9, far_m, "Ez"), truth) < 0.15
    scanner.plot(result, tmp_path / "box.png")
    with pytest.raises(scanner.InputError, match="'side' is not a face"):
        scanner.combine_faces({"side": replace(result.scan, record={})}, size_m)


@given(st.integers(256, 3000), st.integers(1, 8), st.floats(-2e-6, 2e-6))
def test_bands_add_up_to_the_mean_over_time_and_a_delay_is_undone(count, bands, delay_s):
    times_s = np.arange(count) / 1e6

    def signal(at_s):
        return (np.exp(2j * np.pi * 2.1e5 * at_s) + 0.5 * np.exp(-2j * np.pi * 3.3e5 * at_s)).astype(np.complex64)

    sums = Reducer(1e6, bands, delay_s).reduce(Capture(2j * signal(times_s), signal(times_s - delay_s), 1e6))
    assert sums.sum(axis=1) == pytest.approx([2.5j, 5, 1.25], abs=0.05)
    assert sums[2, int((0.21 + 0.5) * bands)].real > 0.98
