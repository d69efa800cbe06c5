"""What every Stage promises, against its simulator, on good days and under every fault."""

import json
import math
import sys
import threading
from contextlib import closing, suppress

import pytest

from drivers import (
    Axis,
    DriverError,
    Grbl,
    InstrumentError,
    Marlin,
    PositionLostError,
    SerialLink,
    Shot,
    StoppedError,
    discover,
)
from sim_backends import BenchSetup, Faults, Mount, SimulatedBench, StageSetup
from tests.sim_backends.support import Slope

FAST = {22: 1, 20: 1, 110: 30000, 111: 30000, 120: 5000, 121: 5000}
STAGES = {  # by firmware: the driver, its name, units in a metre, the scan's origin in machine metres, and settings
    "grbl": (Grbl, "grbl", 1000, -0.1, FAST),
    "grblhal": (Grbl, "grbl", 1000, -0.1, FAST),
    "marlin": (Marlin, "marlin", 1000, 0.1, {}),
    "shot": (Shot, "optosigma-shot", 500_000, 0.1, {}),
}
IMPATIENT_S = 0.3
every_stage = pytest.mark.parametrize("firmware", STAGES)


class Rig(SimulatedBench):
    def __init__(self, firmware, pty=False, clock_rate=1e4, faults=None, **options):
        self.driver, self.name, self.scale, self.origin_m, settings = STAGES[firmware]
        mounts = {name: Mount(name.upper(), self.origin_m * self.scale, self.scale) for name in "xy"}
        stage = StageSetup(mounts, firmware, settings, **options)
        setup = BenchSetup(Slope(), stage, clock_rate=clock_rate, faults=faults or Faults(late_s=0.4))
        super().__init__(setup, pty=pty)

    def stage(self, speed_m_s=0.5, log=None, **options):
        axes = [Axis(letter, speed_m_s, self.scale) for letter in "XY"]
        return closing(self.driver(SerialLink(self.stage_url, log=log), axes, **options))

    def machine(self, x_m, y_m):
        return {"X": self.origin_m + x_m, "Y": self.origin_m + y_m}

    def visit(self, stage, x_m, y_m):
        assert stage.move_to(self.machine(x_m, y_m)) == pytest.approx(self.machine(x_m, y_m), abs=1e-5)
        assert self.probe_pose()[:2] == pytest.approx((x_m, y_m), abs=1e-5)

    def check_position(self, stage):
        assert stage.position() == pytest.approx(self.machine(*self.probe_pose()[:2]), abs=1e-5)

    def recover(self, stage):
        try:
            self.check_position(stage)
        except PositionLostError:
            stage.home()


@every_stage
@pytest.mark.parametrize("pty", [False] if sys.platform == "win32" else [False, True])
def test_it_goes_where_it_says_once_homed(firmware, pty):
    with Rig(firmware, pty) as rig, rig.stage() as stage:
        assert json.loads(json.dumps(stage.describe().settings))["homing"] is True
        for needs_homing in (stage.position, lambda: stage.move_to(rig.machine(0, 0))):
            with pytest.raises(PositionLostError):
                needs_homing()
        assert not rig.trail
        assert stage.home() == pytest.approx(rig.machine(*rig.probe_pose()[:2]), abs=1e-5)
        for point_m in [(0.02, -0.03), (0.02, -0.03), (0.020025, -0.03), (0.02005, -0.030025), (0, 0)]:
            rig.visit(stage, *point_m)
        assert stage.move_to({"Y": rig.origin_m + 0.01}) == pytest.approx(rig.machine(0, 0.01))
        stage.stop()
        rig.check_position(stage)
        moves = len(rig.trail)
        beyond = [{letter: high + 0.001} for letter, (_, high) in stage.travel().items()]
        for target in ({"B": 0.0}, {"X": math.nan}, {"X": 1e6}, *beyond):
            with pytest.raises(InstrumentError, match="cannot move"):
                stage.move_to(target)
        assert len(rig.trail) == moves


@every_stage
def test_the_position_outlives_a_connection_but_not_a_restart(firmware):
    with Rig(firmware) as rig:
        with rig.stage() as stage:
            stage.home()
            rig.visit(stage, 0.01, 0.02)
        moves = len(rig.trail)
        name, _, identity = discover.recognise_stage(rig.stage_url, timeout_s=0.3 if rig.name != "grbl" else 3)
        assert (name, len(rig.trail)) == (rig.name, moves)
        with rig.stage() as stage:
            assert stage.describe().identity.startswith(identity)
            stage.stop()
            rig.check_position(stage)
            rig.power_cycle_stage()
            for _ in range(2):
                with pytest.raises(PositionLostError):
                    stage.move_to(rig.machine(0, 0))
            assert len(rig.trail) == moves
            stage.home()
            rig.visit(stage, 0, 0)
        rig.power_cycle_stage()
        with rig.stage() as stage, pytest.raises(PositionLostError):
            stage.position()


@every_stage
def test_a_cancelled_move_ends_at_rest(firmware):
    cancel = threading.Event()

    def cancel_once_moving(line):
        if line.startswith(("> G4", "> M400", "> G:")) and armed:
            cancel.set()

    armed = False
    with Rig(firmware, clock_rate=1000) as rig:
        with rig.stage() as stage:
            stage.home()
            rig.visit(stage, 0, 0)
        with rig.stage(2e-6, cancel_once_moving, cancel=cancel) as stage:
            armed = True
            for _ in range(2):
                with pytest.raises(StoppedError):
                    stage.move_to(rig.machine(0.09, 0))
            pose = rig.probe_pose()
            rig.sleep(10)
            assert rig.probe_pose() == pose
            assert pose.x_m < 0.08
            with suppress(PositionLostError if firmware == "marlin" else ()):
                rig.check_position(stage)


@every_stage
@pytest.mark.parametrize("axes", [[], [Axis("X", 1), Axis("X", 1)], [Axis("Q", 1)], [Axis("X", 0)], [Axis("A", 1)]])
def test_impossible_axes_are_refused(firmware, axes):
    with Rig(firmware) as rig, pytest.raises(InstrumentError, match=r"axis"):
        rig.driver(SerialLink(rig.stage_url), axes)


@every_stage
def test_backlash_and_lost_steps_move_the_probe_and_not_the_count(firmware):
    with Rig(firmware, backlash_m=2e-4, faults=Faults(lost_m=0.002)) as rig, rig.stage() as stage:

        def arrive_m(*x_m):
            for at_m in x_m:
                assert stage.move_to(rig.machine(at_m, 0)) == pytest.approx(rig.machine(at_m, 0))
            return rig.probe_pose().x_m

        stage.home()
        from_below_m = arrive_m(-0.01, 0)
        assert arrive_m(0.01, 0) - from_below_m == pytest.approx(2e-4)
        assert arrive_m(-0.02, 0) == pytest.approx(from_below_m, abs=1e-9)
        rig.inject("lost_steps")
        assert arrive_m(-0.01, 0) - from_below_m == pytest.approx(0.002)
        stage.home()
        assert arrive_m(-0.01, 0) == pytest.approx(from_below_m, abs=1e-9)


@every_stage
@pytest.mark.parametrize(
    "kind",
    ["silence", "late_reply", "cut_block", "garbage", "closed_connection", "controller_reset", "limit_alarm", "stall"],
)
def test_a_fault_gives_an_error_or_the_truth_and_a_new_driver_works(firmware, kind):
    with Rig(firmware) as rig:
        with rig.stage() as stage:
            stage.home()
            rig.visit(stage, 0, 0)
        with rig.stage(timeout_s=IMPATIENT_S) as stage:
            rig.inject(kind)
            with (
                pytest.raises(DriverError)
                if kind in ("controller_reset", "limit_alarm", "stall")
                else suppress(DriverError)
            ):
                rig.visit(stage, 0.002, 0.001)
            with suppress(DriverError):
                rig.visit(stage, 0.004, 0.001)
        assert rig.faults_injected == {kind: 1}
        with rig.stage(timeout_s=1) as stage:
            rig.recover(stage)
            rig.visit(stage, -0.01, 0.01)
