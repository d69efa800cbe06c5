"""Exact conversations with a SHOT controller. No recording exists: the answers follow published drivers."""

from contextlib import closing, contextmanager
from unittest.mock import patch

import pytest

from drivers import Axis, InstrumentError, LinkError, PositionLostError, Shot
from drivers._shot_dialogue import Status, parse_status
from tests.drivers.grbl_wire import Wire

XY = (Axis("X", 0.01, 500_000), Axis("Y", 0.004, 500_000))
both_modes = pytest.mark.parametrize("acks", [("OK",), ()], ids=["acknowledging", "silent"])


def status(x=1000, y=2500, flags="K,K,R"):
    return ("Q:\r\n", f"{'-' if x < 0 else ' '}{abs(x):9d},{y:10d},{flags}".strip())


def command(line, acks=("OK",), *state):
    return [(f"{line}\r\n", *acks), status(*state)]


def speeds(ramp_ms):
    return ("?:DW\r\n", f"S500F5000R{ramp_ms}S200F2000R{ramp_ms}")


def halt(acks=("OK",), *state):
    return [*command("L:W", acks, *state), ("?:V\r\n", "V1.00")]


def setting_off(acks=("OK",)):
    lines = "D:WS400F4000R104S200F2000R104", "A:W-P1000+P3500"
    return [
        status(),
        status(),
        *command(lines[0], acks),
        *command(lines[1], acks),
        *command("G:", acks, 900, 2550, "K,K,B"),
    ]


TARGET = {"X": -0.002, "Y": 0.007}


@contextmanager
def conversation(*steps):
    wire = Wire(steps)
    with patch("drivers._shot_dialogue.monotonic", lambda: wire.now_s):
        yield wire
    assert not wire.steps
    assert wire.closed


@contextmanager
def connected(*steps, acks=("OK",), ramp_ms=104):
    with (
        conversation(status(), *halt(acks), status(), speeds(ramp_ms), *steps) as wire,
        closing(Shot(wire, XY)) as stage,
    ):
        yield stage


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        ("-     1000,      2500,K,K,R", Status((-1000, 2500), True, False, False)),
        ("0,-        7,         8, 123456789,X,A,B", Status((0, -7, 8, 123456789), False, True, True)),
        ("-     100,      2500,K,K,R", None),
        ("1000,      250,K,K,R", None),
        ("10 0,      2500,K,K,R", None),
        ("OK", None),
        ("", None),
    ],
)
def test_status_lines(line, meaning):
    assert parse_status(line) == meaning


@both_modes
def test_both_axes_take_the_same_time(acks):
    with connected(*setting_off(acks), status(0, 3000, "K,K,B"), status(-1000, 3500), acks=acks) as stage:
        assert stage.move_to(TARGET) == pytest.approx(TARGET)


@both_modes
def test_a_refusal(acks):
    refused = command("D:WS400F4000R104S200F2000R104", ("NG",) * len(acks), 1000, 2500, "X,K,R")
    with (
        connected(status(), status(), *refused, *halt(acks), acks=acks) as stage,
        pytest.raises(InstrumentError, match='refused "D:W'),
    ):
        stage.move_to(TARGET)


def test_homing_takes_one_axis_at_a_time_and_leaves_its_mark():
    steps = [
        *command("D:WS500F5000R100S200F2000R100"),
        *command("H:1", ("OK",), 500, 2500, "K,K,B"),
        status(0, 2500),
        *command("H:2", ("OK",), 0, 0),
        *command("D:WS500F5000R104S200F2000R104", ("OK",), 0, 0),
        *[speeds(104), status(0, 0), status(0, 0), speeds(104)],
    ]
    with connected(*steps, ramp_ms=200) as stage:
        with pytest.raises(PositionLostError, match="not been homed"):
            stage.position()
        assert stage.home() == {"X": 0, "Y": 0}


def test_ready_at_a_limit_switch_is_no_arrival():
    hit = (-500, 3500, "K,L,R")
    steps = [
        *setting_off(),
        status(*hit),
        *command("D:WS500F5000R100S200F2000R100", ("OK",), *hit),
        *halt(("OK",), *hit),
    ]
    with connected(*steps) as stage, pytest.raises(PositionLostError, match="limit switch"):
        stage.move_to(TARGET)


def test_silence_names_the_usual_causes():
    with conversation(*[("Q:\r\n",)] * 3) as wire, pytest.raises(LinkError, match=r"baud rate.*flow control"):
        Shot(wire, XY)
