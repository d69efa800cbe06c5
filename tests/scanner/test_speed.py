"""Fewer points, overlapped work and many cores give the same answers."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
import scanner
from scanner._plan.adaptive import short_tour
from scanner._plan.setup import read_setup
from scanner._plan.steps import Together
from scanner._plan.workspace import least_distance_m
from tests.scanner.support import DATA, ROOT, error, error_after_one_factor, nfscan_json, true_field, write_settings
from tests.scanner.test_dual_probe import JOB, TWO_STAGES

ADAPTIVE = {
    "grid.x": ["-45 mm", "45 mm"],
    "grid.y": ["-45 mm", "45 mm"],
    "grid.step": "5 mm",
    "adaptive.accuracy": 0.05,
}
NOISY = {"simulation.noise": "-90 dBm/Hz"}


def test_the_adaptive_example_needs_a_tenth_of_the_points(tmp_path):
    scan = scanner.run(ROOT / "config" / "jobs" / "adaptive-dipoles.toml", tmp_path / "scan.h5")
    result, truth = (
        scanner.open_result(tmp_path / "scan-result.h5"),
        scanner.open_scan(DATA / "cases/dipoles/truth.csv"),
    )
    assert scan.total <= 168
    assert len(result.at(2e9).sources) == 2
    assert error_after_one_factor(result.field(2e9, truth.points_m, "Ey"), truth.field[:, 0]) < 0.05
    assert len(scan.record["adaptive"]["uncertainty"]) == 41 * 41
    scanner.plot(result, tmp_path / "sources.png")


def test_an_adaptive_scan_resumes_to_the_same_points(tmp_path, after_commit):
    job = write_settings(tmp_path, ADAPTIVE)
    undisturbed, cancel = scanner.run(job, tmp_path / "whole.h5"), threading.Event()
    after_commit(undisturbed.record["batches"][0] + 2, cancel.set)
    with pytest.raises(scanner.RunError):
        scanner.run(job, tmp_path / "scan.h5", cancel=cancel)
    assert scanner.resume(tmp_path / "scan.h5").points_m.tolist() == undisturbed.points_m.tolist()
    assert len(np.unique(undisturbed.points_m, axis=0)) == undisturbed.total < 19 * 19 / 3


def test_an_adaptive_scan_that_ends_short_of_its_accuracy_says_so(tmp_path):
    events = []
    scanner.run(
        write_settings(tmp_path, {**ADAPTIVE, "adaptive": {"accuracy": 1e-4, "most_points": 50}}, NOISY),
        tmp_path / "scan.h5",
        on_event=events.append,
    )
    assert any("short of the" in event.get("message", "") for event in events)


@given(st.integers(1, 40), st.integers(0, 1000))
def test_a_tour_takes_each_point_once_and_beats_a_random_one(count, seed):
    points_m = np.random.default_rng(seed).uniform(size=(count, 3)) * [1, 1, 0]
    order = short_tour(points_m, np.zeros(3))
    tour_m, random_m = (
        np.linalg.norm(np.diff([np.zeros(3), *way], axis=0), axis=1).sum() for way in (points_m[order], points_m)
    )
    assert sorted(order) == list(range(count))
    assert tour_m <= random_m * (0.7 if count > 15 else 1.15)


def test_a_point_is_committed_while_the_stage_goes_on_and_a_bad_one_is_gone_back_to(
    tmp_path, outside_bench, after_commit
):
    job, served = outside_bench(
        {"grid.step": "15 mm"}, {"simulation.clock_rate": 20, "stage.safe_to_home": True, "receiver.timeout": "1 s"}
    )
    seen = []

    def wait_for_the_next_point():
        # Without the overlap, the stage would stand still for as long as the commit lasts.
        for _ in range(500):
            if served.probe_pose().x_m > 0.009:
                seen.append(True)
                break
            served.sleep(0.2)
        served.inject("cut_block", at="receiver")

    after_commit(1, wait_for_the_next_point)
    scan = scanner.run(job, tmp_path / "scan.h5")
    assert seen
    assert scan.record["incidents"] == {"receiver_reconnected": 1}
    assert error(scan.field, true_field(scan)) < 1e-3
    assert scan.raw.reached_m == pytest.approx(scan.points_m, abs=5e-6)


def test_two_stages_move_at_once_where_their_ways_keep_apart(tmp_path):
    setup = read_setup(write_settings(tmp_path, {**JOB, "coherence.strategy": "full"}, TWO_STAGES), None)
    together = [steps for steps in setup.itinerary.unusual_legs.values() if isinstance(steps[0], Together)]
    assert len(together) > 5


@given(st.lists(st.integers(-9, 9), min_size=10, max_size=10))
def test_the_distance_between_two_paths(numbers):
    one, other = np.split(np.reshape(numbers, (5, 2)).astype(float), [3])
    dense = [np.vstack([np.linspace(a, b, 200) for a, b in pairwise(path)]) for path in (one, other)]
    assert least_distance_m(one, other) == pytest.approx(
        np.linalg.norm(dense[0][:, None] - dense[1], axis=2).min(), abs=0.1
    )


@pytest.fixture
def many(tmp_path):
    frequencies = {"start": "1 GHz", "stop": "2 GHz", "points": 6}
    return scanner.run(write_settings(tmp_path, {"measure.frequencies": frequencies}, NOISY), tmp_path / "scan.h5")


def residuals(summary):
    return [(found["frequency_hz"], round(found["residual"], 9)) for found in summary["frequencies"]]


def test_every_executor_gives_the_same_results(tmp_path, many):
    with ThreadPoolExecutor(1) as one:
        expected = residuals(scanner.reconstruct(many, "tikhonov", executor=one).summary())
    out = tmp_path / "result.h5"
    assert (
        residuals(
            nfscan_json("reconstruct", tmp_path / "scan.h5", "--method", "tikhonov", "--workers", 2, "--out", out)
        )
        == expected
    )
    assert residuals(scanner.open_result(out).summary()) == expected
    with ThreadPoolExecutor(2) as two, pytest.raises(scanner.InputError, match="at 1 GHz"):
        scanner.reconstruct(replace(many, field=0 * many.field), options=recon.Options(), executor=two)


def test_a_campaigns_scans_are_reconstructed_together(tmp_path):
    write_settings(tmp_path)
    (tmp_path / "night.toml").write_text('[[job]]\nfile = "job.toml"\nsweep = { "grid.heights" = ["15 mm", "20 mm"] }')
    scanner.run_campaign(tmp_path / "night.toml", tmp_path / "out")
    results = nfscan_json("reconstruct", tmp_path / "out", "--method", "tikhonov", "--out", tmp_path / "again")[
        "results"
    ]
    assert [scanner.open_result(one["result"]).scan.points_m[0, 2] for one in results] == [0.015, 0.02]


def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path, many):
    distributed = pytest.importorskip("distributed")
    from scanner._reconstruction import Recipe, cluster_workers, result_of

    with ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None))
        client = stack.enter_context(distributed.Client(cluster))
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
            "--no-dashboard",
        ]
        workers = [
            subprocess.Popen([*command, "--nthreads=1", "--host=127.0.0.1"], cwd=ROOT, stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        for worker in workers:
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        client.wait_for_workers(2, timeout=90)
        order = Recipe("tikhonov", recon.Options()).for_scan(many)
        with cluster_workers(cluster.scheduler_address) as pool:
            found = result_of(order, pool, lambda done, total: done == 1 and workers[0].kill())
        out = tmp_path / "result.h5"
        again = nfscan_json(
            "reconstruct",
            tmp_path / "scan.h5",
            "--method",
            "tikhonov",
            "--scheduler",
            cluster.scheduler_address,
            "--out",
            out,
        )
    assert workers[0].returncode != 0
    assert (
        residuals(found.summary())
        == residuals(again)
        == residuals(json.loads(json.dumps(scanner.reconstruct(many, "tikhonov").summary())))
    )
