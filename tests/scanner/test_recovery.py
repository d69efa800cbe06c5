"""Faults in mid-scan: the data ends up right, or flagged, or the scan stops and says why."""

import re
import shutil
import threading
import types

import numpy as np
import pytest

import scanner
from benchmarks.soak import soak
from scanner._info import facts_of
from scanner._readings import Entry, reference_is_heard
from scanner._scan import CLIPPED, IN_DOUBT
from tests.scanner.support import error, true_field, write_settings

QUICK = {"receiver.timeout": "500 ms", "stage.timeout": "500 ms", "simulation.faults.late_by": "700 ms"}
SAFE = {**QUICK, "stage.safe_to_home": True, "simulation.faults.lost_distance": "3 mm"}
TIED = {"grid.step": "5 mm", "tie.every_points": 20}


def is_right(scan):
    return scan.complete and not scan.flags.any() and np.abs(scan.field / true_field(scan) - 1).max() < 0.01


@pytest.mark.parametrize(
    ("kind", "incident"),
    [
        ("closed_connection", None),
        ("late_reply", None),
        ("restart", "receiver_reconnected"),
        ("controller_reset", "homed_again"),
        ("limit_alarm", "homed_again"),
        ("stall", "homed_again"),
        ("overload", None),
        ("sleep", "device_slept"),
    ],
)
def test_a_fault_is_put_right(tmp_path, outside_bench, after_commit, kind, incident):
    job, served = outside_bench(bench={**SAFE, "simulation.faults.sleep_for": "1000 s"})
    after_commit(5, lambda: served.inject(kind))
    scan = scanner.run(job, tmp_path / "scan.h5")
    assert served.faults_injected[kind] == 1
    assert is_right(scan)
    assert incident in (None, *scan.record.get("incidents", {}))


def test_a_stage_that_may_not_home_stops_and_moves_no_further(tmp_path, outside_bench, after_commit):
    job, served = outside_bench(bench=QUICK)
    after_commit(5, lambda: served.inject("controller_reset"))
    with pytest.raises(scanner.RunError, match="not homed again: that needs safe_to_home"):
        scanner.run(job, tmp_path / "scan.h5")
    assert not any(move.homing for move in served.trail[-5:])


@pytest.mark.parametrize("averages", [1, 30])
def test_a_device_that_is_off_from_the_start_is_waited_for(tmp_path, outside_bench, averages):
    job, served = outside_bench({"measure.averages": averages}, {"recovery.wait_for_device": "2 s"})
    served.switch_device(False)
    assert any("only noise" in one.message for one in scanner.check_bench(tmp_path / "bench.toml", frequency_hz=2e9))
    with pytest.raises(scanner.RunError, match=r"(?s)only noise.*0 of 20"):
        scanner.run(job, tmp_path / "scan.h5")
    served.switch_device(True)
    assert is_right(scanner.resume(tmp_path / "scan.h5"))


def test_carriers_and_modulated_sources_are_told_from_noise():
    random = np.random.default_rng(0)

    def read():
        noise, other, source = random.normal(size=(3, 1000, 3, 2)) @ [1, 1j]
        carrier = 15 * source / np.abs(source)
        reference_v = noise + np.column_stack([0 * source[:, 0], carrier[:, 1], 30 * source[:, 2]])
        return Entry((other + [0, 0, 5] * source).ravel(), reference_v.ravel())

    assert reference_is_heard(read).reshape(-1, 3).mean(axis=0) == pytest.approx([0, 1, 1], abs=0.003)


def test_steps_lost_before_the_first_tie_visit_do_not_bar_resuming(tmp_path, outside_bench, after_commit):
    job, served = outside_bench(TIED, {**SAFE, "stage.safe_to_home": False})
    cancel = threading.Event()
    after_commit(5, cancel.set)
    served.inject("lost_steps")
    with pytest.raises(scanner.RunError, match="Stopped"):
        scanner.run(job, tmp_path / "scan.h5", cancel=cancel)
    with pytest.raises(scanner.RunError, match="The 6 points since they last agreed are flagged"):
        scanner.resume(tmp_path / "scan.h5")
    assert is_right(scanner.resume(tmp_path / "scan.h5"))


def test_resuming_says_what_became_of_its_settings(tmp_path, after_commit):
    job, cancel, events = write_settings(tmp_path), threading.Event(), []
    after_commit(2, cancel.set)
    with pytest.raises(scanner.RunError):
        scanner.run(job, tmp_path / "scan.h5", cancel=cancel)
    write_settings(tmp_path, {"keep_out": [{"x": ["5 mm", "15 mm"], "y": ["0 mm", "10 mm"]}]})
    with pytest.raises(scanner.InputError, match="remove the keep-out, or start a new scan"):
        scanner.resume(tmp_path / "scan.h5")
    job.unlink()
    scanner.resume(tmp_path / "scan.h5", on_event=events.append)
    assert "job.toml is gone" in events[0]["message"]


def test_a_device_that_stays_asleep_ends_the_scan_resumably(tmp_path, outside_bench, after_commit):
    job, served = outside_bench(bench={"recovery.wait_for_device": "2 s"})
    after_commit(5, lambda: served.switch_device(False))
    with pytest.raises(scanner.RunError, match=r"(?s)Wake the device.*6 of 20"):
        scanner.run(job, tmp_path / "scan.h5")
    with pytest.raises(scanner.RunError, match="Wake the device"):
        scanner.resume(tmp_path / "scan.h5")
    served.switch_device(True)
    assert is_right(scanner.resume(tmp_path / "scan.h5"))


def test_an_overload_that_no_range_mends_is_flagged(tmp_path):
    scan = scanner.run(write_settings(tmp_path, bench={"probe.factor": "20 dB"}), tmp_path / "scan.h5")
    clipped = scan.flags[:, 0] == CLIPPED
    assert 0 < clipped.sum() < 5
    assert np.abs(true_field(scan))[clipped].min() > np.abs(true_field(scan))[~clipped].max()
    assert len(scan.samples(2e9).values) == 20 - clipped.sum()


def test_twenty_degrees_of_drift_are_corrected_to_within_two(tmp_path):
    bench = {
        "simulation.clock_rate": 200,
        "simulation.faults.drift_an_hour": "80 deg",
        "simulation.faults.gain_drift_an_hour": "0.5 dB",
        "simulation.noise": "-100 dBm/Hz",
    }
    job = {**TIED, "measure.components": ["Ex", "Ey"], "measure.settle": "5 s"}
    scan = scanner.run(write_settings(tmp_path, job, bench), tmp_path / "scan.h5")
    truth = true_field(scan)
    strong = np.abs(truth) > 0.1 * np.abs(truth).max()
    raw = scan.raw.probe_v / scan.raw.reference_v
    assert np.ptp(np.unwrap(np.angle(raw / truth)[strong])) > np.radians(20)
    ratios = (scan.field / truth)[strong]
    print(f"drift {facts_of(scan)['drift']}, left {np.abs(np.angle(ratios / ratios[0], deg=True)).max():.2f} deg")
    assert np.abs(np.angle(ratios / ratios[0], deg=True)).max() < 2
    assert np.abs(ratios / ratios[0]) == pytest.approx(1, abs=0.02)


def test_noise_is_not_taken_for_drift_or_movement(tmp_path):
    scan = scanner.run(write_settings(tmp_path, TIED, {"simulation.noise": "-72 dBm/Hz"}), tmp_path / "scan.h5")
    assert facts_of(scan)["drift"] == {"degrees": 0, "db": 0, "visits": 5}


def test_lost_steps_are_found_and_the_points_taken_again(tmp_path, outside_bench, after_commit):
    job, served = outside_bench(TIED, SAFE)
    after_commit(30, lambda: served.faults_injected or served.inject("lost_steps"))
    events = []
    scan = scanner.run(job, tmp_path / "scan.h5", on_event=events.append)
    assert is_right(scan)
    assert scan.record["incidents"] == {"lost_steps": 1}
    assert [event["done"] for event in events if event["event"] == "point"] == list(range(1, 64))


def test_steps_lost_just_before_a_stop_are_not_hidden_by_homing(tmp_path, outside_bench, after_commit):
    job, served = outside_bench(TIED, SAFE)
    cancel = threading.Event()
    after_commit(24, lambda: served.faults_injected or served.inject("lost_steps"))
    after_commit(30, cancel.set)
    with pytest.raises(scanner.RunError):
        scanner.run(job, tmp_path / "scan.h5", cancel=cancel)
    assert is_right(scanner.resume(tmp_path / "scan.h5"))


@pytest.mark.parametrize(
    ("bench", "message"), [(SAFE, "homing does not bring them back"), (QUICK, "lost steps, or the device")]
)
def test_a_moved_device_is_reported_and_the_doubtful_points_are_flagged(
    tmp_path, outside_bench, after_commit, bench, message
):
    job, served = outside_bench(TIED, bench)
    moves = [(0.004, 0, 0)]
    after_commit(30, lambda: moves and served.move_device(moves.pop()))
    with pytest.raises(scanner.RunError, match=message):
        scanner.run(job, tmp_path / "scan.h5")
    scan = scanner.open_scan(tmp_path / "scan.h5")
    assert np.flatnonzero(scan.flags[:, 0] == IN_DOUBT).tolist() == list(range(20, 40))
    served.move_device((-0.004, 0, 0))
    assert is_right(scanner.resume(tmp_path / "scan.h5"))


def test_approaching_from_one_side_takes_up_backlash(tmp_path):
    def miss(bench):
        scan = scanner.run(
            write_settings(tmp_path, bench={"simulation.backlash": "1 mm", **bench}), tmp_path / "scan.h5", force=True
        )
        # A constant offset is the origin's business; what spoils a picture is one that changes from row to row.
        shifted = [
            types.SimpleNamespace(**{**vars(scan), "total": 20, "points_m": np.add(scan.points_m, (d, d, 0))})
            for d in (0, -1e-3, 1e-3)
        ]
        return min(error(scan.field, true_field(one)) for one in shifted)

    assert miss({}) > 0.02
    assert miss({"stage.backlash": "1.5 mm"}) < 0.002


def test_a_changed_job_is_refused_with_the_difference(tmp_path, after_commit):
    cancel = threading.Event()
    after_commit(3, cancel.set)
    with pytest.raises(scanner.RunError):
        scanner.run(write_settings(tmp_path), tmp_path / "scan.h5", cancel=cancel)
    write_settings(tmp_path, {"measure.averages": 4})
    with pytest.raises(scanner.InputError, match=re.escape("measure.averages: was 1, is 4")):
        scanner.resume(tmp_path / "scan.h5")


def test_a_disk_that_is_too_full_is_noticed_beforehand(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: types.SimpleNamespace(free=1e6))
    with pytest.raises(scanner.RunError, match=r"(?s)1 MB free.*nothing was written"):
        scanner.run(write_settings(tmp_path), tmp_path / "scan.h5")


def test_a_pause_holds_the_scan_between_points(tmp_path, after_commit):
    pause, seen = threading.Event(), []
    after_commit(3, pause.set)

    def watch(event):
        if event["event"] == "paused":
            seen.append(scanner.open_scan(tmp_path / "scan.h5").done)
            pause.clear()

    assert scanner.run(write_settings(tmp_path), tmp_path / "scan.h5", pause=pause, on_event=watch).complete
    assert seen == [4]


def test_a_short_soak_with_every_fault_and_kills(tmp_path):
    outcome = soak(tmp_path, points=900, faults=12, kills=2)
    assert outcome.problems == []
    assert (outcome.points, outcome.kills, len(outcome.faults)) == (900, 2, 12)
