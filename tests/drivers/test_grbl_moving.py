import math
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

from drivers import Axis, InstrumentError, LinkError, PositionLostError, StoppedError
from tests.drivers.grbl_wire import BANNER, BANNERS, GRBL, HAL, LOCKED, clean_stop, connected, poll, report

TARGET, THERE, MIDWAY, ZERO = {"X": -0.01}, "-10.000,-1.000,-1.000", "-5.000,-1.000,-1.000", "0.000,0.000,0.000"
MOVE, DWELL = "G21 G90 G94 G53 G1 X-10.0000 F300.000\n", "G4 P0\n"
ARRIVED = approx({"X": -0.01, "Y": -0.001})
FIRST_LOOK = [poll(), poll()]
UNDER_WAY = [*FIRST_LOOK, (MOVE, "ok")]
HOMING_ON = {22: 1}
BRAKING = [("!",), poll("Hold:1", MIDWAY), poll("Hold:0", MIDWAY), ("\x18", "ok", "", BANNER), poll("Idle", MIDWAY)]
UNLOCKABLE = [("\x18", "", BANNER, LOCKED), poll("Alarm")]


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("firmware", [GRBL, HAL])
def test_only_the_dwell_and_a_report_confirm_arrival(firmware):
    waiting = [(DWELL,), poll("Idle"), poll("Run", MIDWAY), ("?", "[MSG:]", report("Run", MIDWAY), "ok")]
    with connected(*UNDER_WAY, *waiting, poll(at="-10.004,-1.000,-1.000"), firmware=firmware) as stage:
        assert stage.move_to(TARGET) == approx({"X": -0.010004, "Y": -0.001})


@pytest.mark.parametrize(
    ("speeds", "target", "words"),
    [
        ((0.005, 0.008), {"X": -0.01, "Y": -0.01}, "X-10.0000 Y-10.0000 F300.000"),
        ((0.005, 0.008), {"X": -0.001, "Y": -0.01}, "X-1.0000 Y-10.0000 F480.000"),
        ((1.0, 1.0), {"X": -1e-12, "Y": 1e-7}, "X0.0000 Y0.0001 F500.000"),
    ],
)
def test_the_feed_is_the_slowest_moving_axis_within_the_maxima(speeds, target, words):
    at = f"{target['X'] * 1000:.3f},{target['Y'] * 1000:.3f},-1.000"
    steps = [*FIRST_LOOK, (f"G21 G90 G94 G53 G1 {words}\n", "ok"), (DWELL, "ok"), poll(at=at)]
    with connected(*steps, axes=[Axis("X", speeds[0]), Axis("Y", speeds[1])]) as stage:
        assert stage.move_to(target) == approx(target, abs=1e-6)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.integers(-200_000, 0), st.floats(-200, 200), st.sampled_from([40, 80, 250, 3200]), st.booleans())
def test_any_rounding_of_steps_inches_and_offsets_still_arrives(goal_um, offset_mm, steps_per_mm, inches):
    def spelt(*values_mm):
        return ",".join(f"{mm / 25.4:.4f}" if inches else f"{mm:.3f}" for mm in values_mm)

    def work_report(x_mm, more=""):
        return poll(at=spelt(x_mm - offset_mm, -1, 0), kind="WPos", more=more)

    reached_mm = round(goal_um / 1000 * steps_per_mm) / steps_per_mm
    looks = [work_report(-1), work_report(-1, f"|WCO:{spelt(offset_mm, 0, 0)}"), work_report(-1)]
    move = (f"G21 G90 G94 G53 G1 X{goal_um / 1000:.4f} F300.000\n", "ok")
    changed = {10: 0, 13: int(inches), 100: steps_per_mm}
    with connected(*looks, move, (DWELL, "ok"), work_report(reached_mm), changed=changed) as stage:
        assert stage.move_to({"X": goal_um * 1e-6})["X"] == approx(reached_mm / 1000, abs=3e-6)


@pytest.mark.parametrize("quarter_turn", ["90.000", "3.5433"])
def test_a_rotary_axis_with_or_without_inch_reports(quarter_turn):
    start = "0.0000,0.0000,0.0000,0.000"
    move = ("G21 G90 G94 G53 G1 A90.0000 F3437.747\n", "ok")
    steps = [poll(at=start), poll(at=start), move, (DWELL, "ok"), poll(at=f"0.0000,0.0000,0.0000,{quarter_turn}")]
    with connected(*steps, axes=[Axis("A", 1.0, math.degrees(1))], changed={13: 1}, at=start) as stage:
        assert stage.move_to({"A": math.pi / 2}) == approx({"A": math.pi / 2}, abs=1e-4)


@pytest.mark.parametrize("target", [{"X": 0.001}, {"Y": -0.2001}, {"Z": -0.001}, {"X": math.nan}])
def test_a_bad_target_is_not_sent(target):
    with connected(changed=HOMING_ON) as stage, pytest.raises(InstrumentError, match="cannot move to"):
        stage.move_to(target)


@pytest.mark.parametrize(
    "ending",
    [
        pytest.param([(DWELL, "ok"), poll(at="10.000,-1.000,-1.000")], id="a sign is lost"),
        pytest.param([(DWELL, "ok"), ("?", "<Idle|MPos:-10.000,-1.0")], id="a report is cut"),
        pytest.param([(DWELL, "ok"), poll(at="-10.000,-1.000")], id="an axis is lost"),
        pytest.param([(DWELL, "ok"), poll("Run", THERE)], id="the ok is early"),
        pytest.param([(DWELL, "o"), *[poll(at=THERE)] * 6, *clean_stop(THERE)], id="the ok is lost"),
    ],
)
def test_noise_does_not_spoil_a_good_move(ending):
    with connected(*UNDER_WAY, *ending, poll(at=THERE)) as stage:
        assert stage.move_to(TARGET) == ARRIVED


def test_an_ok_at_the_wrong_place_is_no_arrival():
    with (
        connected(*UNDER_WAY, (DWELL, "ok"), poll(at=MIDWAY), poll(at=MIDWAY), *clean_stop(MIDWAY)) as stage,
        pytest.raises(InstrumentError, match=r"stopped at X-5.000 Y-1.000 in place of X-10.000"),
    ):
        stage.move_to(TARGET)


def test_a_refused_move_leaves_no_sticky_error():
    refused = [*FIRST_LOOK, (MOVE, "error:20", "[MSG:ERR: Unsupported GCode command]"), *clean_stop()]
    with connected(*refused, *UNDER_WAY, (DWELL, "ok"), poll(at=THERE), firmware=HAL) as stage:
        with pytest.raises(InstrumentError, match=r"error:20 \(unsupported"):
            stage.move_to(TARGET)
        assert stage.move_to(TARGET) == ARRIVED


def test_stray_answers_are_cleared_before_a_move():
    idle = [poll(), ("?", report(), "ok", "error:1"), poll(), ("\n", "ok")]
    with connected(*idle, (MOVE, "ok"), (DWELL, "ok"), poll(at=THERE), firmware=HAL) as stage:
        stage.position()
        assert stage.move_to(TARGET) == ARRIVED


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ([(DWELL, "ALARM:1", "[MSG:Reset to continue]"), ("!",), *UNLOCKABLE], "limit switch was hit"),
        ([(DWELL, "ALARM:3", "ok", "", BANNER, LOCKED), ("!",), *UNLOCKABLE], "reset while moving"),
        ([(DWELL, "", BANNER), *clean_stop(ZERO)], "has restarted"),
        ([(DWELL, "ok", "", BANNER), ("?",), poll(at=ZERO), *clean_stop(ZERO)], "has restarted"),
        ([(DWELL,), poll("Alarm"), ("!",), poll("Alarm"), *UNLOCKABLE], "locked by an alarm"),
        (
            [(DWELL,), *[poll(at=ZERO)] * 6, *clean_stop(ZERO), *[poll(at=ZERO)] * 2, *clean_stop(ZERO)],
            "jumped to zero",
        ),
    ],
)
def test_an_alarm_or_restart_loses_the_position_for_good(ending, cause):
    with connected(*UNDER_WAY, *ending) as stage:
        for attempt in (lambda: stage.move_to(TARGET), stage.position, lambda: stage.move_to(TARGET)):
            with pytest.raises(PositionLostError, match=cause):
                attempt()


@pytest.mark.parametrize("restart", [[("?", report(), "", BANNER)], [poll(), poll(at=ZERO), poll(at=ZERO)]])
def test_a_restart_between_moves_is_noticed_before_moving(restart):
    with connected(poll(), *restart) as stage:
        stage.position()
        with pytest.raises(PositionLostError, match="restart"):
            stage.move_to(TARGET)


@pytest.mark.parametrize("state", ["Hold:0", "Door:1"])
def test_no_move_is_left_waiting_behind_a_hold_or_door(state):
    held = poll(state, MIDWAY)
    with connected(*UNDER_WAY, (DWELL,), held, ("!",), held, ("\x18", "ok", BANNER), poll(at=MIDWAY), held) as stage:
        for _ in ("during a move", "before a move"):
            with pytest.raises(InstrumentError, match=f"in state {state}"):
                stage.move_to(TARGET)


def test_cancelling_brakes_and_keeps_the_position():
    cancel = threading.Event()
    with connected(*UNDER_WAY, (DWELL, 0.1, cancel.set), *BRAKING, *[poll(at=MIDWAY)] * 2, cancel=cancel) as stage:
        for _ in ("during a move", "before a move"):
            with pytest.raises(StoppedError):
                stage.move_to(TARGET)
        assert stage.position()["X"] == approx(-0.005)


def test_ctrl_c_brakes():
    with connected(*UNDER_WAY, (DWELL, interrupt), *BRAKING) as stage, pytest.raises(KeyboardInterrupt):
        stage.move_to(TARGET)


def test_stop_repeats_a_hold_that_was_lost():
    with connected(("!",), poll("Run"), poll("Run"), *BRAKING, *[poll(at=MIDWAY)] * 2) as stage:
        stage.stop()
        assert stage.position()["X"] == approx(-0.005)


def test_a_stop_that_is_not_confirmed_is_no_stopped_error():
    cancel = threading.Event()
    unanswered = [("!",), *[("?",)] * 3, ("\x18",), *[("?",)] * 3]
    with (
        connected(*UNDER_WAY, (DWELL, cancel.set), *unanswered, cancel=cancel) as stage,
        pytest.raises(LinkError, match="may still be moving"),
    ):
        stage.move_to(TARGET)


def test_silence_in_a_move():
    with (
        connected(*UNDER_WAY, (DWELL,), *[("?",)] * 15, *BRAKING) as stage,
        pytest.raises(LinkError, match="no status report"),
    ):
        stage.move_to(TARGET)


@pytest.mark.parametrize(("acceleration", "allowed_s", "polls"), [(10, 12, 59), (1, 25, 126)])
def test_the_timeout_follows_distance_feed_and_acceleration(acceleration, allowed_s, polls):
    with (
        connected(*UNDER_WAY, (DWELL,), *[poll("Run")] * polls, *BRAKING, changed={120: acceleration}) as stage,
        pytest.raises(InstrumentError, match=f"time allowed, {allowed_s} s"),
    ):
        stage.move_to(TARGET)


@pytest.mark.parametrize(("firmware", "homing"), [(GRBL, 1), (HAL, 5)])
def test_homing_clears_the_alarm_however_long_it_is_silent(firmware, homing):
    cycle = [("$H\n", 30.1, report("Home"), "[MSG:]", "ok"), *[("?",)] * 150]
    steps = [poll("Alarm", ZERO), *cycle, *FIRST_LOOK]
    with connected(*steps, firmware=firmware, changed={22: homing}, at=ZERO, locked=True) as stage:
        assert stage.home() == approx({"X": -0.001, "Y": -0.001})


def test_homing_mends_a_limit_alarm():
    alarm = [(DWELL, "ALARM:1"), ("!",), *UNLOCKABLE]
    homing = [("!",), poll("Alarm"), *UNLOCKABLE, ("$H\n", "ok"), *FIRST_LOOK]
    with connected(*UNDER_WAY, *alarm, *homing, poll(), changed=HOMING_ON) as stage:
        with pytest.raises(PositionLostError):
            stage.move_to(TARGET)
        assert stage.home() == stage.position()


@pytest.mark.parametrize(
    ("firmware", "replies", "cause"),
    [
        (GRBL, ["ALARM:9", "ok", "", BANNER, LOCKED], "no homing switch"),
        (HAL, [report("Home"), "ALARM:8", "", BANNERS[HAL], "ALARM:11"], "did not release"),
    ],
)
def test_failed_homing(firmware, replies, cause):
    with (
        connected(poll(), ("$H\n", *replies), *UNLOCKABLE, firmware=firmware, changed=HOMING_ON) as stage,
        pytest.raises(PositionLostError, match=cause),
    ):
        stage.home()


def test_homing_that_never_started_is_not_believed():
    with (
        connected(poll(), ("$H\n",), *[poll()] * 6, ("\x18", BANNER), poll(), changed=HOMING_ON) as stage,
        pytest.raises(LinkError, match="did not confirm homing"),
    ):
        stage.home()


def test_cancelled_homing_is_reset_at_once_and_loses_the_position():
    cancel = threading.Event()
    steps = [poll(), ("$H\n", cancel.set), ("\x18", "ALARM:6", "ok", "", BANNER, LOCKED), poll("Alarm")]
    with connected(*steps, changed=HOMING_ON, cancel=cancel) as stage:
        with pytest.raises(StoppedError):
            stage.home()
        with pytest.raises(PositionLostError, match="reset while homing"):
            stage.position()


def test_disabled_homing_names_the_remedies():
    with connected() as stage, pytest.raises(InstrumentError, match=r"\$22=1.*`home = false` under \[stage\]"):
        stage.home()
