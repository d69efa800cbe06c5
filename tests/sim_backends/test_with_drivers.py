"""The production drivers against the bench, through pyvisa and pyserial."""

import math
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest
import serial

from drivers import Axis, Grbl, InstrumentError, KeysightPna, PositionLostError, SerialLink, Sweep, VisaLink
from recon import Probes
from sim_backends import BenchSetup, Mount, PointDipole, Radiators, ReceiverSetup, SimulatedBench, StageSetup
from tests.sim_backends.support import MOUNTS, Slope

FAST = {22: 1, 20: 1, 25: 5000, 24: 500, 110: 6000, 111: 6000, 112: 6000, 120: 500, 121: 500, 122: 500}
AXES = [Axis(letter, 0.1) for letter in "XYZ"]
DIPOLE = Radiators([PointDipole((0.005, 0, 0), (1, 1, 0), 1e-4)])
FREQUENCIES_HZ = (1e9, 2.45e9)
POINTS_M = [(x_m, y_m, 0.02) for y_m in (-0.01, 0.01) for x_m in (-0.02, 0.0, 0.02)]

both_firmwares = pytest.mark.parametrize("firmware", ["grbl", "grblhal"])
both_lines = pytest.mark.parametrize(
    "pty", [False, pytest.param(True, marks=pytest.mark.skipif(sys.platform == "win32", reason="no pty on Windows"))]
)


def along_x(*points_m):
    return Probes(np.array(points_m), np.tile([1.0, 0, 0], (len(points_m), 1)), np.zeros(len(points_m), bool))


def machine(point_m):
    return {
        mount.letter: mount.origin_units / 1000 + at_m for mount, at_m in zip(MOUNTS.values(), point_m, strict=True)
    }


def stage_of(bench, axes=AXES):
    return closing(Grbl(SerialLink(bench.stage_url), axes))


@contextmanager
def rig(setup, sweep, pty=False):
    with (
        SimulatedBench(setup, pty=pty) as bench,
        stage_of(bench) as stage,
        closing(KeysightPna(VisaLink(bench.receiver_resource))) as receiver,
    ):
        stage.home()
        receiver.configure(sweep)
        yield bench, stage, receiver


def scan(stage, receiver):
    """Probe and reference volts, by point and frequency."""
    readings = []
    for point_m in POINTS_M:
        stage.move_to(machine(point_m))
        readings.append(receiver.acquire())
    return np.array([r.probe_v for r in readings]), np.array([r.reference_v for r in readings])


def true_volts(probes):
    return 1e-3 * np.transpose([DIPOLE.field(frequency_hz, probes) for frequency_hz in FREQUENCIES_HZ])


@both_firmwares
@both_lines
def test_a_free_running_device_is_right_with_the_reference_and_wrong_without(firmware, pty):
    reference = along_x((0.03, 0.03, 0.01))
    setup = BenchSetup(
        DIPOLE, StageSetup(MOUNTS, firmware, FAST), receiver=ReceiverSetup(reference=reference), clock_rate=1000
    )
    with rig(setup, Sweep(FREQUENCIES_HZ, 100), pty) as (bench, stage, receiver):
        probe_v, reference_v = scan(stage, receiver)
        assert not bench.rf_on
    truth_v = true_volts(along_x(*POINTS_M))
    assert probe_v / reference_v == pytest.approx(truth_v / true_volts(reference), rel=1e-3)
    assert abs(probe_v) == pytest.approx(abs(truth_v), rel=1e-3)
    phase_errors_rad = np.angle(probe_v / truth_v * truth_v[0] / probe_v[0])
    assert abs(phase_errors_rad).max() > 0.3
    assert np.array([move.end[:3] for move in bench.trail if not move.homing]) == pytest.approx(np.array(POINTS_M))


def test_a_driven_device_gives_s21_and_rf_goes_off_at_the_end():
    setup = BenchSetup(
        DIPOLE, StageSetup(MOUNTS, settings=FAST), receiver=ReceiverSetup(drives_device=True), clock_rate=1000
    )
    with rig(setup, Sweep(FREQUENCIES_HZ, 100, source_dbm=-20)) as (bench, stage, receiver):
        probe_v, _ = scan(stage, receiver)
        assert bench.rf_on
    assert not bench.rf_on
    assert probe_v == pytest.approx(0.1 * true_volts(along_x(*POINTS_M)), rel=1e-2)


def test_reading_at_a_moves_ok_is_too_early():
    setup = BenchSetup(Slope(), StageSetup(MOUNTS), clock_rate=1000)
    with SimulatedBench(setup) as bench, closing(KeysightPna(VisaLink(bench.receiver_resource))) as receiver:
        receiver.configure(Sweep((1e9,), 1000))
        with serial.serial_for_url(bench.stage_url, timeout=10) as line:
            line.write(b"G1 X-100 F0.01\n")  # takes a week, so no machine is slow enough to see it end
            assert line.readline() == b"ok\r\n"
            early_v = abs(receiver.acquire().probe_v)
    assert early_v == pytest.approx([1e-3 * abs(2 + 1j)], rel=0.05)  # the start; the target has 1 + 1j


def test_reading_before_the_probe_has_settled_is_wrong():
    # Ringing this slow outlasts any delay of the test.
    stage_setup = StageSetup(MOUNTS, settings=FAST, ringing_m=0.01, ringing_time_s=1e7)
    with rig(BenchSetup(Slope(), stage_setup, clock_rate=1000), Sweep((1e9,), 100)) as (_, stage, receiver):
        stage.move_to(machine((-0.01, 0, 0.01)))
        stage.move_to(machine((0, 0, 0.01)))
        assert abs(receiver.acquire().probe_v) == pytest.approx([1.1e-3], rel=1e-2)


def test_reading_after_the_probe_has_settled_is_right():
    stage_setup = StageSetup(MOUNTS, settings=FAST, ringing_m=0.01, ringing_time_s=1)
    with rig(BenchSetup(Slope(), stage_setup, clock_rate=1000), Sweep((1e9,), 100)) as (bench, stage, receiver):
        stage.move_to(machine((0, 0, 0.01)))
        bench.sleep(10)
        assert abs(receiver.acquire().probe_v) == pytest.approx([1e-3], rel=1e-2)


@both_firmwares
@both_lines
def test_the_position_outlives_a_connection_but_not_a_power_cycle(firmware, pty):
    setup = BenchSetup(Slope(), StageSetup(MOUNTS, firmware, FAST), clock_rate=1000)
    target = machine((0.01, 0.02, 0.03))
    with SimulatedBench(setup, pty=pty) as bench:
        with stage_of(bench) as stage:
            with pytest.raises(PositionLostError):
                stage.position()
            stage.home()
            stage.move_to(target)
        with stage_of(bench) as stage:
            assert stage.position() == pytest.approx(target)
            bench.power_cycle_stage()
            with pytest.raises(PositionLostError):
                stage.move_to(machine((0, 0, 0.03)))
            assert bench.probe_pose()[:3] == pytest.approx((0.01, 0.02, 0.03))
            stage.home()
            stage.move_to(machine((0, 0, 0.03)))
            assert bench.probe_pose()[:3] == pytest.approx((0, 0, 0.03))


@both_firmwares
@both_lines
def test_a_driver_takes_over_from_a_client_that_died_in_mid_move(firmware, pty):
    with SimulatedBench(BenchSetup(Slope(), StageSetup(MOUNTS, firmware), clock_rate=1000), pty=pty) as bench:
        with serial.serial_for_url(bench.stage_url, timeout=10) as line:
            line.write(b"G1 X-100 F0.01\nG4 P0\nG1 Y-")
            assert line.readline() == b"ok\r\n"
        with stage_of(bench) as stage:
            stage.move_to(machine((0.01, 0.02, 0.03)))
        assert bench.probe_pose()[:3] == pytest.approx((0.01, 0.02, 0.03))


@pytest.mark.parametrize(("firmware", "reports"), [("grbl", {10: 0, 13: 1}), ("grblhal", {10: 510, 13: 1})])
def test_inch_and_work_position_reports_are_understood(firmware, reports):
    setup = BenchSetup(Slope(), StageSetup(MOUNTS, firmware, FAST | reports), clock_rate=1000)
    with SimulatedBench(setup) as bench, stage_of(bench) as stage:
        stage.home()
        target = machine((0.0123, -0.0456, 0.01))
        assert stage.move_to(target) == pytest.approx(target, abs=5e-6)


def test_an_a_axis_turns_the_probe():
    mounts = MOUNTS | {"angle": Mount("A", 0, math.degrees(1))}
    setup = BenchSetup(Slope(), StageSetup(mounts, "grblhal", FAST), clock_rate=1000)
    with SimulatedBench(setup) as bench, stage_of(bench, [*AXES, Axis("A", 1, math.degrees(1))]) as stage:
        stage.home()
        stage.move_to({"A": math.pi / 2})
        assert bench.probe_pose().angle_rad == pytest.approx(math.pi / 2)


def test_a_frequency_out_of_range_is_reported_and_leaves_rf_off():
    setup = BenchSetup(Slope(), StageSetup(MOUNTS))
    with SimulatedBench(setup) as bench, closing(KeysightPna(VisaLink(bench.receiver_resource))) as receiver:
        with pytest.raises(InstrumentError, match="-222"):
            receiver.configure(Sweep((1e6,), 1000, source_dbm=0))
        assert not bench.rf_on
