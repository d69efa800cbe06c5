"""How faults are drawn. What they do to each driver is in the contract tests."""

import math
from contextlib import closing

import pytest

from drivers import BadCaptureError, KeysightPna, LinkError, Sweep, VisaLink
from sim_backends import BenchSetup, Faults, SimulatedBench, SimulationError, StageSetup
from tests.sim_backends.support import MOUNTS, Slope


def bench_of(faults, seed=0):
    return SimulatedBench(BenchSetup(Slope(), StageSetup(MOUNTS), clock_rate=1e4, seed=seed, faults=faults))


def overloaded_points(seed):
    points = []
    with (
        bench_of(Faults({"overload": 0.25, "stall": 1}), seed) as bench,
        closing(KeysightPna(VisaLink(bench.receiver_resource))) as pna,
    ):
        pna.configure(Sweep((1e9,), 1e3))
        for point in range(100):
            try:
                pna.acquire()
            except BadCaptureError:
                points.append(point)
        assert bench.faults_injected == {"overload": len(points)}
    return points


def test_rates_are_kept_and_the_seed_decides():
    points = overloaded_points(1)
    assert 12 < len(points) < 38
    assert points == overloaded_points(1) != overloaded_points(2)


def test_a_late_reply_does_come_and_an_armed_fault_waits_for_its_victim():
    with bench_of(Faults(late_s=0.05)) as bench, closing(KeysightPna(VisaLink(bench.receiver_resource))) as pna:
        pna.configure(Sweep((1e9,), 1e3))
        bench.inject("closed_connection", at="stage")
        bench.inject("late_reply")
        started_s = bench.now_s()
        assert abs(pna.acquire().probe_v) == pytest.approx([1e-3 * math.sqrt(5)], rel=0.01)
        assert bench.now_s() - started_s >= 0.05 * 1e4
        bench.inject("closed_connection", at="receiver")
        with pytest.raises(LinkError):
            pna.acquire()
        assert bench.faults_injected == {"late_reply": 1, "closed_connection": 1}


@pytest.mark.parametrize(
    ("attempt", "complaint"),
    [
        (lambda: Faults({"fire": 0.1}), "Choose from silence"),
        (lambda: Faults({"silence": -1}), "probability"),
        (lambda: Faults({"silence": 0.6, "stall": 0.6}), "one fault at most"),
        (lambda: Faults(late_s=math.nan), "late_s"),
        (lambda: Faults(drift_db_per_hour=math.inf), "drift"),
        (lambda: bench_of(Faults()).inject("stall", at="receiver"), "cannot strike"),
        (lambda: bench_of(Faults()).move_device((0, math.nan, 0)), "finite"),
    ],
)
def test_impossible_faults_are_refused(attempt, complaint):
    with pytest.raises(SimulationError, match=complaint):
        attempt()
