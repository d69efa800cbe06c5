"""Stops, failures and kills lose nothing."""

import json
import os
import shutil
import signal
import threading

import numpy as np
import pytest

import scanner
from benchmarks.kills import survive_kills
from scanner._storage.journal import Journal
from tests.scanner.support import error, nfscan, nfscan_json, start, true_field, wait_for_point, write_settings


@pytest.fixture
def stopped(tmp_path, after_commit):
    def stop(job):
        cancel = threading.Event()
        after_commit(6, cancel.set)
        with pytest.raises(scanner.RunError, match=r"7 of 20 points are saved. To go on: nfscan resume"):
            scanner.run(job, tmp_path / "scan.h5", cancel=cancel)
        return tmp_path / "scan.h5"

    return stop


def assert_finished(path, **options):
    scan = scanner.resume(path, **options)
    assert scan.complete
    assert error(scan.field, true_field(scan)) < 1e-3
    assert not path.with_name("scan.h5.journal").exists()
    return scan


@pytest.mark.parametrize("lost", [None, "scan.h5", "scan.h5.journal", "job.toml", "bench.toml"])
def test_a_stopped_scan_is_finished_even_if_a_file_is_lost(tmp_path, stopped, lost):
    path = stopped(write_settings(tmp_path))
    if lost:
        (tmp_path / lost).unlink()
    before = scanner.open_scan(path)
    assert (before.complete, before.done, before.total) == (False, 7, 20)
    scan = assert_finished(path)
    assert (scan.raw.probe_v[:7] == before.raw.probe_v[:7]).all()
    assert [run["done_before"] for run in scan.record["runs"]] == [0, 7]


def test_a_partial_scan_is_never_called_complete(tmp_path, stopped):
    scanner.save(scanner.open_scan(stopped(write_settings(tmp_path))), tmp_path / "part.csv")
    scanner.save(scanner.open_scan(tmp_path / "part.csv"), tmp_path / "part.h5")
    again = scanner.open_scan(tmp_path / "part.h5")
    assert (again.complete, again.done) == (False, 7)


def test_nothing_overwrites_an_unfinished_scan(tmp_path, stopped):
    job = write_settings(tmp_path)
    path = stopped(job)
    with pytest.raises(scanner.InputError, match=r"unfinished scan\. Go on with nfscan resume"):
        scanner.run(job, path)
    with pytest.raises(scanner.InputError, match="running or unfinished"):
        scanner.save(scanner.open_scan(path), path, force=True)
    assert len(scanner.run(job, path, force=True).record["runs"]) == 1


def test_force_keeps_the_old_scan_if_the_new_one_cannot_start(tmp_path):
    old = scanner.run(write_settings(tmp_path), tmp_path / "scan.h5")
    job = write_settings(tmp_path, {"measure.frequencies": "900 GHz"})
    with pytest.raises(scanner.RunError, match="nothing was written"):
        scanner.run(job, tmp_path / "scan.h5", force=True)
    assert scanner.open_scan(tmp_path / "scan.h5").record["id"] == old.record["id"]


def test_a_journal_of_another_scan_is_noticed(tmp_path, stopped):
    job = write_settings(tmp_path)
    scanner.run(job, tmp_path / "other.h5")
    shutil.copy(tmp_path / "other.h5", stopped(job))
    with pytest.raises(scanner.InputError, match="belong to different scans"):
        scanner.open_scan(tmp_path / "scan.h5")


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"stage.x.origin": "-101 mm"}, "stage.x.origin: was -0.1, is -0.101"),
        ({"probe.factor": "41 dB"}, "probe: factor"),
        ({"limits.y": ["-99 mm", "0 mm"]}, "outside the limits"),
    ],
)
def test_a_changed_bench_is_refused_with_the_difference(tmp_path, stopped, change, shown):
    path = stopped(write_settings(tmp_path))
    write_settings(tmp_path, bench=change)
    with pytest.raises(scanner.InputError, match=shown):
        scanner.resume(path)
    write_settings(tmp_path, bench={"stage.speed": "30 mm/s"})
    assert_finished(path)


def test_a_controller_restart_ends_the_scan_safely_and_homing_mends_it(tmp_path, outside_bench, after_commit):
    job, served = outside_bench({"measure.source_power": "0 dBm"}, {"receiver.mode": "s21"})
    after_commit(4, served.power_cycle_stage)
    with pytest.raises(scanner.RunError, match=r"(?s)position is unknown.*5 of 20 points are saved"):
        scanner.run(job, tmp_path / "scan.h5")
    assert not served.rf_on
    assert_finished(tmp_path / "scan.h5")


def test_without_homing_a_restarted_controller_is_not_trusted(outside_bench, stopped):
    job, served = outside_bench(
        bench={"stage.home": False, "stage.x.origin": 0, "stage.y.origin": 0, "stage.z.origin": "-30 mm"}
    )
    path = stopped(job)
    served.power_cycle_stage()
    moves = len(served.trail)
    with pytest.raises(scanner.RunError, match="--trust-position"):
        scanner.resume(path)
    assert len(served.trail) == moves
    assert scanner.resume(path, trust_position=True).complete


def test_a_full_disk_leaves_a_resumable_scan(tmp_path, monkeypatch):
    opened = Journal.__init__

    def open_on_a_small_disk(self, path):
        opened(self, path)
        self._database.execute(
            f"PRAGMA max_page_count = {self._database.execute('PRAGMA page_count').fetchone()[0] + 3}"
        )

    job = write_settings(tmp_path, {"measure.frequencies": {"start": "1 GHz", "stop": "2 GHz", "points": 50}})
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "__init__", open_on_a_small_disk)
        with pytest.raises(scanner.RunError, match=r"(?s)disk is full.*points are saved"):
            scanner.run(job, tmp_path / "scan.h5")
    assert_finished(tmp_path / "scan.h5")


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_stops_a_moving_stage(tmp_path, outside_bench, stop):
    job, served = outside_bench(bench={"receiver.mode": "s21", "simulation.clock_rate": 20, "stage.speed": "20 mm/s"})
    path = tmp_path / "scan.h5"
    with start("run", job, "--out", path, "--events") as process:
        seen = wait_for_point(process, 2)
        process.send_signal(stop)
        output, errors = process.communicate(timeout=30)
    assert process.returncode == 1
    assert "nfscan resume" in errors
    assert "Traceback" not in errors
    rest = served.probe_pose()
    served.sleep(2)
    assert served.probe_pose() == rest
    assert not served.rf_on
    facts = nfscan_json("info", path)
    assert not facts["complete"]
    assert seen <= facts["done"] == json.loads(output.splitlines()[-1])["done"] < 20


def test_a_running_scan_can_be_read_but_not_written_twice(tmp_path):
    job, path = write_settings(tmp_path, {"measure.settle": "3000 s"}), tmp_path / "scan.h5"
    with start("run", job, "--out", path, "--events") as process:
        try:
            wait_for_point(process, 1)
            assert 1 <= scanner.open_scan(path).done < 20
            with pytest.raises(scanner.InputError, match="Another nfscan is writing"):
                scanner.resume(path)
        finally:
            process.kill()


def test_a_prompt_without_an_operator_stops_resumably(tmp_path, outside_bench):
    job, _ = outside_bench({"measure.components": ["Ey", "Ex"]})
    failed = nfscan("run", job, "--out", tmp_path / "scan.h5", stdin="\n", status=1)
    assert "Nobody answered" in failed.stderr
    assert "20 of 40 points are saved" in failed.stderr
    assert "along x" in nfscan("resume", tmp_path / "scan.h5", stdin="\n").stderr


def test_random_kills_lose_no_committed_point(tmp_path):
    tally = survive_kills(tmp_path, kills=3, random=np.random.default_rng(1))
    assert tally.kills == 3
    assert tally.scans >= 1
    assert tally.faults == []
