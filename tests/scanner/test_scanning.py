"""Scans through the production drivers, against closed forms and the simulator's true state."""

import threading

import numpy as np
import pytest

import scanner
from drivers import Reading
from scanner._acquire.readers import average
from scanner._plan.grid import Plan
from scanner._readings import Header, assemble
from scanner._scan import WEAK_REFERENCE, cautions
from tests.scanner.support import error, error_after_one_factor, true_field, write_settings

BOTH = {"measure.components": ["Ex", "Ey"], "grid.heights": ["15 mm", "25 mm"]}
NO_Z = {"stage.z": None, "limits.z": None, "limits.safe_z": None}
TURN = {"stage.turn": {"axis": "A", "origin": "-100 deg"}, "probe.orientation": None, "simulation.firmware": "grblhal"}
BENCHES = {
    "reference": {},
    "turn axis": TURN,
    "z as the turn axis": {
        **NO_Z,
        "stage.turn": {"axis": "Z", "origin": "-10 deg", "reversed": True, "units_per_turn": 40},
        "probe.orientation": None,
    },
    "all by hand": NO_Z,
    "axes swapped and reversed": {"stage.x": {"axis": "Y", "origin": "-120 mm", "reversed": True}, "stage.y.axis": "X"},
    "no homing": {"stage.home": False, "stage.x.origin": 0, "stage.y.origin": 0, "stage.z.origin": "-30 mm"},
    "other ports": {"receiver.probe_port": 3, "receiver.reference_port": 4},
}


def scan_of(tmp_path, job=None, bench=None, **options):
    return scanner.run(write_settings(tmp_path, job, bench), tmp_path / "scan.h5", **options)


@pytest.mark.parametrize("bench", BENCHES.values(), ids=BENCHES)
def test_a_scan_gives_the_field_in_volts_per_metre(tmp_path, bench):
    scan = scan_of(tmp_path, {**BOTH, "measure.frequencies": ["1 GHz", "2 GHz"]}, bench)
    assert (scan.complete, scan.done, scan.total) == (True, 80, 80)
    assert error(scan.field, true_field(scan)) < 1e-3
    assert scan.raw.reached_m == pytest.approx(scan.points_m, abs=5e-6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bench.toml", "job.toml", "scan.h5"]


def test_without_the_reference_the_phase_is_lost(tmp_path):
    scan = scan_of(tmp_path, bench={"simulation.reference_at": ["30 mm", "0 mm", "-5 mm"]})
    assert error_after_one_factor(scan.field, true_field(scan)) < 1e-3
    assert error(np.abs(scan.field), np.abs(true_field(scan))) < 1e-3
    assert error_after_one_factor(scan.raw.probe_v, true_field(scan)) > 0.5


def test_s21_scales_with_the_source_power(tmp_path):
    scan = scan_of(tmp_path, {"measure.source_power": "-20 dBm"}, {"receiver.mode": "s21"})
    assert error(scan.field, true_field(scan) / 10) < 1e-3


def test_tables_turn_volts_into_field(tmp_path):
    (tmp_path / "factor.csv").write_text("Frequency (MHz);Factor (dB/m)\n4000;30,5\n1000;49,5\n")
    scan = scan_of(
        tmp_path, bench={"probe.factor": "factor.csv", "probe.cable_loss": "26 dB", "probe.amplifier_gain": "6 dB"}
    )
    assert scan.field == pytest.approx(scan.raw.probe_v / np.exp(1j * np.angle(scan.raw.reference_v)) * 1000, rel=1e-3)
    with pytest.raises(scanner.InputError, match="covers 1 GHz to 4 GHz, and the job measures 5 GHz"):
        scanner.preview(write_settings(tmp_path, {"measure.frequencies": "5 GHz"}, {"probe.factor": "factor.csv"}))


def test_settling_lets_the_probe_stop_swinging(tmp_path):
    bench = {"simulation.ringing": "3 mm", "simulation.ringing_time": "5 s"}
    hasty = scan_of(tmp_path, {"measure.settle": 0}, {**bench, "simulation.clock_rate": 100})
    patient = scan_of(tmp_path, {"measure.settle": "40 s"}, bench, force=True)
    assert error(hasty.field, true_field(hasty)) > 0.02 > 1e-3 > error(patient.field, true_field(patient))


def test_averaging_lowers_the_noise_although_the_phase_wanders(tmp_path):
    noisy = {"simulation.noise": "-80 dBm/Hz", "simulation.phase_wander": "2000 deg"}
    once, often = (scan_of(tmp_path, {"measure.averages": count}, noisy, force=True) for count in (1, 16))
    assert error(often.field, true_field(often)) < error(once.field, true_field(once)) / 2.5


def test_average_by_hand():
    mean = average([Reading(np.array([2j]), np.array([1 + 0j])), Reading(np.array([-4j]), np.array([-1 + 0j]))])
    assert (mean.probe_v[0], mean.reference_v[0]) == pytest.approx((3j, 1))


def test_a_faded_reference_is_flagged_and_left_out():
    header = Header("", True, True, 0.0, np.ones(1), np.ones(1), None)
    raw = header.blank_readings(5)
    raw.times_s[:], raw.reference_v[:, 0] = 0, [1, 1j, 1e-3, 0, -1]
    raw.probe_v[:] = 2 * raw.reference_v
    scan = assemble(header, Plan(np.zeros((5, 3)), np.full(5, "Ex")), raw, {})
    assert scan.flags[:, 0].tolist() == [0, 0, WEAK_REFERENCE, WEAK_REFERENCE, 0]
    assert scan.samples(1).values.tolist() == [2, 2, 2]
    assert "2 readings are flagged" in cautions(scan)[-1]


def test_the_stage_really_stays_in_bounds_and_turns_only_when_lifted(tmp_path, outside_bench):
    post = {"x": ["-4 mm", "4 mm"], "y": ["-8 mm", "8 mm"], "top": "20 mm"}
    job, served = outside_bench(
        {**BOTH, "keep_out": [post], "grid.skip_keep_outs": True}, {**TURN, "receiver.mode": "s21"}
    )
    scanner.run(job, tmp_path / "scan.h5")
    moves = [move for move in served.trail if not move.homing]
    x, y, z, _ = np.vstack([np.linspace(move.start, move.end, 50) for move in moves]).T
    assert max(np.abs(x).max(), np.abs(y).max()) <= 0.099 + 1e-9
    assert 0.015 - 1e-9 <= z.min() <= z.max() <= 0.059 + 1e-9
    assert z[(np.abs(x) < 0.005) & (np.abs(y) < 0.009)].min() >= 0.021
    assert min(move.start.z_m for move in moves if move.start.angle_rad != move.end.angle_rad) >= 0.04 - 1e-9
    assert served.probe_pose().z_m == pytest.approx(0.04)
    assert not served.rf_on


def test_a_path_beyond_the_controllers_travel_is_refused_before_any_move(tmp_path, outside_bench):
    job, served = outside_bench()
    bench = tmp_path / "bench.toml"
    bench.write_text(bench.read_text().replace('"-100 mm"', '"-10 mm"', 1))
    with pytest.raises(scanner.InputError, match=r"stage\.x: x = 20 mm is machine coordinate 10"):
        scanner.run(job, tmp_path / "scan.h5")
    assert served.trail == []
    assert not (tmp_path / "scan.h5").exists()


def test_a_stage_without_homing_that_stands_outside_the_limits_is_not_moved(tmp_path, outside_bench):
    job, served = outside_bench(bench={"stage.home": False})
    with pytest.raises(scanner.InputError, match="outside the limits"):
        scanner.run(job, tmp_path / "scan.h5")
    assert served.trail == []


def test_the_operator_is_asked_before_each_orientation(tmp_path, outside_bench):
    job, served = outside_bench({"measure.components": ["Ey", "Ex"]})
    requests, notices = [], []

    def operator(request):
        requests.append(request)
        assert served.probe_pose().z_m >= 0.04 - 1e-9
        served.turn_probe(0.0 if "along x" in request else np.pi / 2)

    scan = scanner.run(
        job, tmp_path / "scan.h5", prompt=operator, on_event=lambda event: notices.append(event.get("message"))
    )
    assert requests == [f"Please turn the probe to sense the field along {axis}." for axis in "yx"]
    assert error(scan.field, true_field(scan)) < 1e-3
    assert any("next scan will expect the probe" in (notice or "") for notice in notices)


def test_watchers_can_neither_break_nor_hold_up_a_scan(tmp_path):
    seen = []

    def watcher(event):
        # It takes no event until the scan is on disk, and then fails on each.
        while not (tmp_path / "scan.h5").exists() or (tmp_path / "scan.h5.journal").exists():
            threading.Event().wait(0.01)
        seen.append(event)
        raise RuntimeError("a broken watcher")

    assert scan_of(tmp_path, on_event=watcher).complete
    assert [event["done"] for event in seen if event["event"] == "point"] == list(range(1, 21))


def test_the_traffic_log_has_both_instruments(tmp_path):
    scan_of(tmp_path, bench={"traffic_log": "traffic.log"})
    log = (tmp_path / "traffic.log").read_text()
    assert all(word in log for word in ("receiver", "*IDN?", "stage", "$H"))
