import math
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from drivers import Axis, Grbl, KeysightPna, SerialLink, Sweep, VisaLink
from sim_backends import BenchSetup, Mount, ProbeSetup, ReceiverSetup, SimulatedBench, SimulationError, StageSetup
from sim_backends._approach import Approach
from sim_backends._world import Arm, World
from tests.sim_backends.support import Console, Slope
from tests.sim_backends.test_with_drivers import FAST


def stage_from(x_mm, y_mm, settings=None):
    """At machine zero, its probe is at that place."""
    return StageSetup({"x": Mount("X", -x_mm, 1000), "y": Mount("Y", -y_mm, 1000)}, settings=settings or {})


def driver(url):
    return closing(Grbl(SerialLink(url), [Axis("X", 0.1), Axis("Y", 0.1)]))


ONE = BenchSetup(Slope(), stage_from(0, 0), clock_rate=1000)
TWO = replace(ONE, reference_stage=stage_from(50, 10))


@pytest.mark.parametrize("pty", [False] if sys.platform == "win32" else [False, True])
def test_the_second_stage_carries_the_reference(pty):
    probe = ProbeSetup(volts_per_field=lambda frequency_hz: 2e-3)
    setup = replace(TWO, reference_probe=probe, receiver=ReceiverSetup(imbalance=1j, noise_dbm_hz=-200))
    with (
        SimulatedBench(setup, pty=pty) as bench,
        driver(bench.reference_stage_url) as stage,
        closing(KeysightPna(VisaLink(bench.receiver_resource))) as receiver,
    ):
        receiver.configure(Sweep((1e9,), 1e3))
        stage.move_to({"X": 0.05, "Y": -0.01})
        bench.turn_reference(math.pi)
        bench.lift_reference(0.03)
        apart = receiver.acquire()
        bench.join_channels(True)
        joined = receiver.acquire()
    assert bench.reference_pose() == pytest.approx((0.1, 0, 0.03, math.pi))
    assert [move.start[:2] for move in bench.reference_trail] == [pytest.approx((0.05, 0.01))]
    assert bench.trail == []
    assert apart.probe_v / apart.reference_v == pytest.approx([-0.25j], rel=1e-4)
    assert joined.probe_v / joined.reference_v == pytest.approx([1j], rel=1e-4)


def test_the_closest_approach_may_lie_in_mid_move():
    with SimulatedBench(TWO) as bench, driver(bench.stage_url) as stage:
        assert bench.closest_approach_m == math.inf
        stage.move_to({"X": 0.1})
        stage.move_to({"Y": -0.1})
    assert bench.closest_approach_m == pytest.approx(0.01)


def test_homing_past_the_other_probe_does_not_count():
    setup = replace(ONE, stage=stage_from(0, 0, FAST), reference_stage=stage_from(-40, -40))
    with SimulatedBench(setup) as bench, driver(bench.stage_url) as stage:
        home = stage.home()
        assert bench.closest_approach_m == math.inf
        stage.move_to({"X": -0.04})
    assert bench.closest_approach_m == pytest.approx(0.04 + home["Y"])


def test_a_reference_placed_by_hand_counts_only_while_it_is_there():
    with SimulatedBench(ONE) as bench, driver(bench.stage_url) as stage:
        stage.move_to({"X": 0.1})
        bench.place_reference((0.05, 0.02, 0.3), (0, 2, 0))
        assert bench.closest_approach_m == pytest.approx(math.hypot(0.05, 0.02))
        assert bench.reference_pose() == pytest.approx((0.05, 0.02, 0.3, math.pi / 2))
        stage.move_to({"X": 0.0})
        bench.place_reference((0.05, 0.0, 0.01), (1, 0, 0))
    assert bench.closest_approach_m == pytest.approx(0.02)


@pytest.mark.parametrize(("head_start_s", "least_m"), [(0, 0), (1000, 0.05)])
def test_crossing_paths_meet_only_if_they_do_so_in_time(head_start_s, least_m):
    first, second = Console(), Console()
    arms = Arm(first.carriage, stage_from(-50, 0), ONE.probe), Arm(second.carriage, stage_from(0, -50), ONE.probe)
    first.run("G1 X100 F300\n")
    second.wait(head_start_s)
    second.run("G1 Y100 F300\n")
    assert Approach(World(ONE, arms[0], None, arms[1])).least_m(2000) == pytest.approx(least_m, abs=1e-6)


@pytest.mark.parametrize(
    ("setup", "misuse", "complaint"),
    [
        (ONE, lambda bench: bench.reference_stage_url, "no second stage"),
        (ONE, lambda bench: bench.turn_reference(1), "no second stage"),
        (ONE, lambda bench: bench.reference_pose(), "is a tap"),
        (ONE, lambda bench: bench.place_reference((0, 0, 0), (0, 0, 0)), "not zero"),
        (TWO, lambda bench: bench.place_reference((0, 0, 0), (1, 0, 0)), "Move that stage"),
        (
            replace(ONE, receiver=ReceiverSetup(drives_device=True)),
            lambda bench: bench.join_channels(True),
            "both feed",
        ),
    ],
)
def test_misuse_is_explained(setup, misuse, complaint):
    with pytest.raises(SimulationError, match=complaint):
        misuse(SimulatedBench(setup))
