import json
import math

import pytest
from pytest import approx  # noqa: PT013

from drivers import Axis, Grbl, InstrumentError, LinkError, PositionLostError, SerialLink
from tests.drivers.grbl_wire import (
    BANNER,
    GRBL,
    HAL,
    LOCKED,
    START,
    XY,
    clean_stop,
    connected,
    conversation,
    greeting,
    listings,
    poll,
    report,
)
from tests.drivers.loopback import serving
from tests.drivers.transcripts import answer

FLUIDNC = ["[VER:3.9 FluidNC v3.9.9:]", "[OPT:PHS]", "[MSG: Machine: Scanner]", "ok"]
ALARMED = poll("Alarm")


@pytest.mark.parametrize(("firmware", "identity"), [(GRBL, "Grbl 1.1h.20190830"), (HAL, "grblHAL 1.1f.20260817")])
def test_description(firmware, identity):
    with connected(firmware=firmware, axes=[Axis("X", 0.005), Axis("Y", 0.1)]) as stage:
        description = stage.describe()
    settings = json.loads(json.dumps(description.settings))
    assert description.identity == identity
    assert settings["$110"] == "500.000"
    assert settings["max_speed_si_s"] == approx({"X": 0.5 / 60, "Y": 0.5 / 60})
    assert settings["acceleration_si_s2"] == approx({"X": 0.01, "Y": 0.01})
    assert [warning[:6] for warning in description.warnings] == ["$1=25:", "Homing", "Soft a", "Axis Y"]


def test_a_well_set_controller_earns_no_warning():
    with connected(changed={1: 255, 20: 1, 22: 1}) as stage:
        assert stage.describe().warnings == ()


@pytest.mark.parametrize(("homing", "warned"), [(1, True), (5, False)])
def test_grblhal_that_would_move_unhomed(homing, warned):
    with connected(firmware=HAL, changed={1: 255, 20: 1, 22: homing}) as stage:
        assert ["Add 4 to $22" in warning for warning in stage.describe().warnings] == [True] * warned


def test_a_board_that_does_not_reset_is_not_waited_for():
    with conversation(*greeting()) as wire:
        Grbl(wire, XY)
    assert wire.now_s == 0


def test_a_whole_conversation_over_a_socket():
    steps = [*greeting(), poll(), poll()]
    script = [(sent.encode(), "".join(f"{line}\r\n" for line in lines).encode()) for sent, *lines in steps]
    with serving(*script) as port:
        stage = Grbl(SerialLink(f"socket://127.0.0.1:{port}"), XY)
        assert stage.position() == approx({"X": -0.001, "Y": -0.001})
        stage.close()


@pytest.mark.parametrize(
    "opening",
    [
        pytest.param(
            [("?", 1.8, "error:7", *answer(GRBL, "$$")[:-1], "", BANNER), ("?",), poll(), *clean_stop()],
            id="booting with a blank EEPROM",
        ),
        pytest.param([("?",), ("?",), poll(), *clean_stop()], id="booting, banner lost"),
        pytest.param(
            [("?", "ets Jul 29 2019", 5.0, BANNER), ("?",), ("?",), ("\x18",), ("?",), ("?",), poll(), *clean_stop()],
            id="booting for seconds",
        ),
        pytest.param(
            [
                poll("Run"),
                ("!",),
                poll("Hold:1"),
                poll("Hold:1"),
                poll("Hold:0"),
                ("\x18", "ok", "", BANNER),
                poll(),
            ],
            id="still moving, with a dwell pending",
        ),
        pytest.param([("?", "s:0,0>", "ok", report("Hold:0")), *clean_stop()], id="on hold, with stale lines"),
        pytest.param([poll("Jog"), ("!",), poll("Jog"), poll(), poll(), ("\x18", "", BANNER), poll()], id="jogging"),
        pytest.param([poll(), ("!",), poll("Hold:0"), ("\x18", "My scanner"), poll()], id="a banner of its own"),
        pytest.param(
            [poll(), ("!",), poll("Hold:0"), ("\x18",), poll("Hold:0"), ("\x18", BANNER), poll()], id="a reset is lost"
        ),
    ],
)
def test_connecting_starts_no_motion_and_keeps_the_position(opening):
    with conversation(*opening, *listings(), poll(), poll(), poll()) as wire:
        assert Grbl(wire, XY).position() == approx({"X": -0.001, "Y": -0.001})


def test_a_silent_limit_alarm_is_reset_but_not_unlocked():
    woken = [("?",)] * 3 + [("\x18", "ok", "", BANNER, LOCKED), ("?",), ALARMED]
    with conversation(*woken, ("!",), ALARMED, ("\x18", BANNER), ALARMED, *listings(), ALARMED, ALARMED) as wire:
        stage = Grbl(wire, XY)
        with pytest.raises(PositionLostError, match="COM7 is locked by an alarm"):
            stage.position()


def test_no_controller():
    with conversation(("?", "echo:start"), ("?",), ("?",), ("\x18",), *[("?",)] * 4) as wire:
        with pytest.raises(LinkError, match=r"on COM7; it sent 'echo:start'.*baud rate"):
            Grbl(wire, XY)
        assert wire.closed


def test_an_open_door():
    door = poll("Door:1")
    with conversation(door, ("!",), door, ("\x18", BANNER), door) as wire, pytest.raises(InstrumentError, match="door"):
        Grbl(wire, XY)


def test_settings_are_read_until_two_listings_agree():
    noisy = [listings(changed={110: "50.000"})[2], ("$$\n", "$0=10", "o"), *clean_stop()]
    with conversation(poll(), *clean_stop(), *listings()[:2], *noisy, *listings()[2:], poll()) as wire:
        assert Grbl(wire, XY).describe().settings["$110"] == "500.000"


def test_an_axis_that_the_controller_lacks():
    with conversation(*greeting()) as wire, pytest.raises(InstrumentError, match="no axis A, only X, Y, Z"):
        Grbl(wire, [Axis("A", 1)])
    assert wire.closed


@pytest.mark.parametrize("axes", [[], [Axis("x", 1)], [Axis("X", 1)] * 2, [Axis("X", 0)], [Axis("X", 1, math.nan)]])
def test_impossible_axes(axes):
    with conversation() as wire, pytest.raises(InstrumentError, match="needs"):
        Grbl(wire, axes)
    assert wire.closed


@pytest.mark.parametrize(
    ("controller", "travel"),
    [
        ({}, {}),
        ({"changed": {22: 1, 23: 3, 131: 300}}, {"X": (-0.2, 0), "Y": (-0.3, 0)}),
        ({"changed": {22: 1}, "info": ["[VER:1.1h.20190830:]", "[OPT:VZ,15,128]", "ok"]}, {}),
        ({"changed": {22: 1}, "info": FLUIDNC}, {}),
        ({"firmware": HAL, "changed": {22: 5}}, {"X": (-0.2, 0), "Y": (-0.2, 0)}),
        ({"firmware": HAL, "changed": {22: 5, 21: 1, 45: 1}}, {"X": (-0.199, -0.001)}),
        ({"firmware": HAL, "changed": {22: 13}}, {}),
        ({"firmware": HAL, "changed": {22: 4}}, {}),
    ],
)
def test_travel(controller, travel):
    with connected(**controller) as stage:
        assert stage.travel() == travel


def test_fluidnc_with_few_settings_and_unlisted_inches():
    unlisted = dict.fromkeys([1, 13, 100, 101, 110, 111, 120, 121])
    inches = poll(at="1.0000,2.0000,0.0000")
    with connected(inches, inches, info=FLUIDNC, changed=unlisted, at=START) as stage:
        assert stage.describe().identity == "3.9 FluidNC v3.9.9"
        assert stage.describe().settings["max_speed_si_s"] == {}
        assert stage.position() == approx({"X": 0.0254, "Y": 0.0508})
