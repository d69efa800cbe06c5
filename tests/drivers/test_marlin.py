"""Exact conversations with Marlin, whose answers are those of the recordings."""

from contextlib import closing, contextmanager
from unittest.mock import patch

import pytest

from drivers import Axis, InstrumentError, LinkError, Marlin, PositionLostError
from drivers._marlin_dialogue import marking_line
from drivers._marlin_replies import Busy, Mishap, Misnumbered, Ok, Report, Text, Unknown, parse_reply
from tests.drivers.grbl_wire import Wire
from tests.drivers.transcripts import FOLDER, answer, received

XY = (Axis("X", 0.01), Axis("Y", 0.02))
XYZ = (*XY, Axis("Z", 0.005))
BUSY = "echo:busy: processing"
KINDS = {
    "ok": Ok,
    "X:": Report,
    "echo:busy": Busy,
    "echo:Unknown": Unknown,
    **dict.fromkeys(("start", "echo:Homing Failed", "Error:Printer halted"), Mishap),
    "Error:": Misnumbered,
}


def ok(line, *before):
    return (f"{line}\n", *before, "ok")


def recorded(command):
    return (f"{command}\n", *answer("marlin-2.1.2", command))


def at(x, y, z=0, counts=None):
    return ok(
        "M114",
        "X:{:.2f} Y:{:.2f} Z:{:.2f} E:0.00 Count X:{} Y:{} Z:{}".format(
            x, y, z, *counts or (round(80 * x), round(80 * y), round(400 * z))
        ),
    )


def echo(number):
    return ok(f"nfscan{number}", f'echo:Unknown command: "nfscan{number}"')


def mark(number):
    return ok(
        "N999999 M400", f"Error:Line Number is not Last Line Number+1, Last Line: {number}", f"Resend: {number + 1}"
    )


def move(words, *during):
    return [ok("G90"), ok(f"G1 {words}"), ("M400\n", *(during or ["ok"]))]


UNMARK = ok("N0 M110 N0*125")
SETTINGS = [recorded("M115"), ok("M400"), echo(1), ok("G21"), ok("G90"), ok("M84 S0")]
SETTINGS += [recorded(command) for command in ("M115", "M503", "M211", "M119")] * 2


@contextmanager
def conversation(*steps):
    wire = Wire(steps)
    with patch("drivers._marlin_dialogue.monotonic", lambda: wire.now_s):
        yield wire
    assert not wire.steps
    assert wire.closed


@contextmanager
def connected(*steps, axes=XY, last_line=7003):
    with (
        conversation(*SETTINGS, at(10, 10), at(10, 10), mark(last_line), *steps) as wire,
        closing(Marlin(wire, axes)) as stage,
    ):
        yield stage


@pytest.mark.parametrize("path", sorted(FOLDER.glob("marlin*.txt")), ids=lambda path: path.stem)
def test_every_recorded_line_is_understood(path):
    lines = received(path)
    assert lines
    for line in lines:
        reply = parse_reply(line)
        assert type(reply) is next((kind for start, kind in KINDS.items() if line.startswith(start)), Text), line
        if isinstance(reply, Report):
            assert line == at(*reply.millimetres.values(), reply.counts.values())[1]


def test_connecting_keeps_the_motors_on_and_reads_the_machine():
    with connected(axes=XYZ) as stage:
        assert stage.travel() == {"X": (0, 0.2), "Y": (0, 0.2)}
        description = stage.describe()
    assert description.identity == "Marlin 2.1.2 (Dec 20 2026 01:05:31)"
    assert description.settings["homed_axes"] == ["X", "Y"]
    assert description.settings["max_speed_si_s"] == {"X": 0.3, "Y": 0.3, "Z": 0.005}
    assert "Z is not homed" in description.warnings[0]


def test_homing_leaves_z_alone():
    homing = [UNMARK, ok("G28 X Y R0", BUSY, at(0, 0)[1]), ok("M84 S0"), *[at(0, 0, 3)] * 2, ok(marking_line(7003))]
    with connected(*homing, *[at(0, 0, 3)] * 2, axes=XYZ, last_line=0) as stage:
        assert stage.home() == {"X": 0, "Y": 0, "Z": 0.003}


def test_z_is_not_homed_towards_a_lower_switch():
    with conversation(*SETTINGS) as wire, pytest.raises(InstrumentError, match="into the device"):
        Marlin(wire, XYZ, home_z=True)


def test_failed_homing():
    failure = ("G28 X Y R0\n", BUSY, "echo:Homing Failed", "Error:Printer halted. kill() called!")
    with (
        connected(UNMARK, failure, ("M410\n",), UNMARK[:1], echo(2)[:1]) as stage,
        pytest.raises(PositionLostError, match="no homing switch"),
    ):
        stage.home()


def test_a_move_waits_through_chatter():
    steps = move("X60.0000 Y30.0000 F600.000", 2.0, BUSY, "T:19.37 /0.00 B:19.37 /0.00 @:0 B@:0", 2.0, BUSY, "ok")
    with connected(at(10, 10), *steps, at(60, 30)) as stage:
        assert stage.move_to({"X": 0.06, "Y": 0.03}) == pytest.approx({"X": 0.06, "Y": 0.03})


def test_silent_clamping_is_an_error():
    steps = [at(10, 10), *move("X190.0000 F600.000"), at(180, 10), at(180, 10), mark(7003)]
    with connected(*steps) as stage, pytest.raises(InstrumentError, match=r"X180\.000 .* in place of X190"):
        stage.move_to({"X": 0.19})


def test_a_tiny_move_takes_a_run_up():
    steps = [*move("X10.1375 F600.000"), at(10.1375, 10), *move("X10.0500 F600.000"), at(10.05, 10)]
    with connected(at(10, 10), *steps) as stage:
        assert stage.move_to({"X": 0.01005})["X"] == pytest.approx(0.01005)


def test_the_position_is_that_of_the_motors():
    held_back = at(10.05, 10, counts=(800, 800, 0))
    with connected(held_back) as stage:
        assert stage.position() == pytest.approx({"X": 0.01, "Y": 0.01})


def test_a_restart_that_went_unheard():
    with connected(at(10, 10), at(0, 0), at(0, 0), mark(0)) as stage:
        stage.position()
        with pytest.raises(PositionLostError, match="restarted"):
            stage.position()


def test_a_move_that_never_ends_is_stopped_dead_and_the_position_given_up():
    stop = [ok("M410", "ok"), UNMARK, echo(2), at(13, 10), at(13, 10)]
    with connected(at(10, 10), *move("X20.0000 F600.000", BUSY), *stop) as stage:
        with pytest.raises(InstrumentError, match="had not ended"):
            stage.move_to({"X": 0.02})
        with pytest.raises(PositionLostError, match="stopped dead"):
            stage.position()


def test_another_firmware_is_quoted():
    with conversation(*[("M115\n", "error:20")] * 4) as wire, pytest.raises(LinkError, match=r"No Marlin.*error:20"):
        Marlin(wire, XY)
