"""What the recordings do not show: times, true places, and what any input may do."""

import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_backends import Mount
from sim_backends._carriage import Stroke
from tests.sim_backends.support import MOUNTS, Console

both_firmwares = pytest.mark.parametrize("firmware", ["grbl", "grblhal"])
quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@pytest.mark.parametrize(
    ("move", "expected_s"),
    [
        ("G1 X-20 F300", 20 / 5 + 5 / 10),  # cruises
        ("G1 X-0.4 F300", 2 * math.sqrt(0.4 / 10)),  # never reaches its feed
        ("G1 X-20 F9000", 20 / (500 / 60) + 500 / 60 / 10),  # held to $110
        ("G0 X-20 Y-20", 20 / (500 / 60) + 500 / 60 / 10),  # each axis at its own limit
        ("G20 G1 X-1 F10", 6 + 254 / 60 / 10),
    ],
)
def test_a_move_takes_the_time_of_its_trapezoid(move, expected_s):
    console = Console()
    assert console.run(f"{move}\nG4 P0.5\n") == ["ok", "ok"]
    assert console.now_s == pytest.approx(expected_s + 0.5, abs=0.002)


@quick
@given(st.floats(1e-3, 500), st.floats(0.1, 200), st.floats(1, 5000))
def test_a_stroke_keeps_to_its_speed_and_acceleration(length, top_speed, acceleration):
    stroke = Stroke(0.0, (0.0,), (length,), top_speed=top_speed, acceleration=acceleration)
    step_s = stroke.end_s / 200
    covered, speeds = zip(*(stroke.progress(index * step_s) for index in range(201)), strict=True)
    assert (covered[0], covered[-1]) == pytest.approx((0, length))
    for index in range(200):
        assert -1e-9 <= covered[index + 1] - covered[index] <= top_speed * step_s + 1e-9
        assert abs(speeds[index + 1] - speeds[index]) <= acceleration * step_s + 1e-9


@pytest.mark.parametrize(("firmware", "blocks"), [("grbl", 15), ("grblhal", 100)])
def test_ok_waits_for_room_in_the_planner(firmware, blocks):
    console = Console(firmware)
    assert console.send("G91 G0 X-1\n" * (blocks + 2)) == ["ok"] * blocks
    assert console.run("") == ["ok"] * 2
    assert console.count == (-blocks - 2, 0, 0)


def test_what_overflows_the_receive_buffer_is_lost():
    console = Console()
    console.send("G4 P1\n")
    assert console.run("G21\n" * 100) == ["ok"] * (1 + 128 // 4)


def test_offsets_add_up_and_only_the_stored_ones_outlive_a_power_cycle():
    console = Console()
    console.run("G10 L2 P2 X-10\nG55 G0 X-1\nG92 X0\nG0 X-2 (comment)\n")
    assert console.count == (-13, 0, 0)
    console.controller.power_cycle()
    assert {"[G55:-10.000,0.000,0.000]", "[G92:0.000,0.000,0.000]"} <= set(console.send("$#\n"))
    assert (console.count, console.place) == ((0, 0, 0), (-13, 0, 0))


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("G90 G91", 21),
        ("G0 X1 X2", 25),
        ("G1 X1 F-5", 4),
        ("G0 A1", 20),
        ("G10 L2 P9 X0", 29),
        ("G92", 26),
        ("G0 X1 P3", 36),
        ("G80 X1", 31),
        ("$J=G0 X1 F100", 16),
        ("$J=X1", 22),
        ("$999=1", 3),
        ("$110=-1", 4),
    ],
)
def test_a_refused_line_changes_nothing(line, error):
    console = Console()
    before = console.send("$G\n$#\n$$\n")
    assert console.run(f"{line}\n") == [f"error:{error}"]
    assert (console.send("$G\n$#\n$$\n"), console.count) == (before, (0, 0, 0))


@both_firmwares
def test_homing_lifts_z_first_and_ties_the_count_to_the_place(firmware):
    console = Console(firmware, {22: 1, 23: 1})
    assert (console.controller.state, console.count, console.place) == ("Alarm", (0, 0, 0), (-80, -80, -80))
    console.send("$H\n")
    console.wait(5)
    assert console.place[:2] == (-80, -80)
    assert -80 < console.place[2] < -1
    assert console.run("")[-1] == "ok"
    assert console.count == pytest.approx((-199, -1, -1))
    assert console.place == pytest.approx(console.count)


def test_unlocking_without_homing_leaves_the_count_wrong():
    console = Console(settings={22: 1})
    console.run("$X\nG0 X-10\n")
    assert (console.count[0], console.place[0]) == (-10, -90)


def test_grblhal_cannot_be_unlocked_while_homing_is_required():
    assert Console("grblhal", {22: 1}).send("$X\n") == ["error:46"]


@both_firmwares
def test_a_soft_limit_brakes_the_move_under_way(firmware):
    console = Console(firmware, {22: 1, 20: 1})
    console.run("$H\n")
    console.send("G0 X-100\n")
    console.wait(2)
    assert console.run("G0 X-201\n") == ["ALARM:2", "[MSG:Reset to continue]"]
    assert console.place[0] == pytest.approx(-1 - 2 * 500 / 60, abs=0.02)


@both_firmwares
def test_a_hard_limit_stops_dead_on_the_far_switch(firmware):
    console = Console(firmware, {22: 1, 21: 1})
    console.run("$H\n")
    assert console.run("G0 Y-300\nG4 P0\n") == ["ok", "ALARM:1", "[MSG:Reset to continue]"]
    assert console.place == pytest.approx((-1, -200, -1))


@both_firmwares
def test_a_held_move_goes_on_to_its_target_and_then_the_next(firmware):
    console = Console(firmware)
    console.send("G0 X-30\nG0 Y-5\n")
    console.wait(1)
    console.run("!")
    assert console.controller.state == "Hold:0"
    assert console.count == pytest.approx((-500 / 60, 0, 0), abs=0.02)
    console.run("~")
    assert [stroke.end for stroke in console.carriage.history][-2:] == [(-30, 0, 0), (-30, -5, 0)]


def test_grblhal_has_an_a_axis_in_degrees_when_a_mount_uses_it():
    console = Console("grblhal", {22: 1, 20: 1}, MOUNTS | {"angle": Mount("A", 0, math.degrees(1))})
    console.run("$H\nG20 G0 A90\n")
    assert console.send("?")[0].startswith("<Idle|MPos:-1.000,-1.000,-1.000,90.000|")
    assert {"[AXS:4:XYZA]", "$133=200.000"} <= set(console.send("$I\n$$\n"))


@both_firmwares
def test_a_new_client_hears_nothing_that_was_meant_for_the_last(firmware):
    console = Console(firmware)
    console.send("G0 X-5\nG4 P0\nG0 X-")
    console.controller.connect()
    assert console.run("G21\n") == ["ok"]
    assert console.count == (-5, 0, 0)


PIECES = [*"?!~\x18\x85\r\n", "$H\n", "$X\n", "G4 P1\n", "G91 G0 X-30 Z9\n", "G90 G1 X5 F300\n", "$J=G91 Y-9 F400\n"]


@both_firmwares
@settings(quick, max_examples=120)
@given(
    st.sampled_from([{}, {22: 1, 20: 1}, {22: 1, 21: 1}]),
    st.lists(st.sampled_from(PIECES) | st.floats(0, 30) | st.text("GXF$J=019.- \n\xff", max_size=8), max_size=40),
)
def test_whatever_came_before_the_carriage_never_jumps_and_a_reset_revives_it(firmware, dollars, steps):
    console = Console(firmware, dollars)
    for step in steps:
        console.wait(step) if isinstance(step, float) else console.send(step)
    assert any(line.startswith("Grbl") for line in console.run("\x18"))
    assert console.send("?")[0].startswith(("<Idle", "<Alarm"))
    strokes = list(console.carriage.history)
    for one, following in pairwise(strokes):
        assert one.end_s <= following.start_s
        assert one.end == pytest.approx(following.start)
