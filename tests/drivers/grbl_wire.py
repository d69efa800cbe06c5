"""Exact conversations with a GRBL controller, on a clock that only moves while the driver waits."""

from collections import deque
from contextlib import contextmanager
from unittest.mock import patch

from drivers import Axis, Grbl
from tests.drivers.transcripts import answer

GRBL, HAL = "grbl-1.1h", "grblhal-1.1f"
BANNERS = {GRBL: "Grbl 1.1h ['$' for help]", HAL: "GrblHAL 1.1f ['$' or '$HELP' for help]"}
BANNER = BANNERS[GRBL]
LOCKED = "[MSG:'$H'|'$X' to unlock]"
XY = (Axis("X", 0.005), Axis("Y", 0.008))
START = "-1.000,-1.000,-1.000"


class Wire:
    """A step is the message expected, then its replies: lines, pauses in seconds, and functions to call."""

    port = "COM7"

    def __init__(self, steps):
        self.steps, self.replies, self.now_s, self.closed = deque(steps), deque(), 0.0, False

    def write(self, data):
        assert self.steps, f"{data!r} was sent after the end of the conversation"
        expected, *replies = self.steps.popleft()
        assert data == expected.encode(), f"{len(self.steps)} steps before the end"
        self.replies += replies

    def read_line(self, timeout_s):
        deadline_s = self.now_s + timeout_s
        while self.replies:
            reply = self.replies.popleft()
            if isinstance(reply, str):
                return reply
            if callable(reply):
                reply()
            elif self.now_s + reply > deadline_s:
                self.replies.appendleft(self.now_s + reply - deadline_s)
                break
            else:
                self.now_s += reply
        self.now_s = deadline_s + (1e-6 if timeout_s else 0)
        return None

    def close(self):
        self.closed = True


@contextmanager
def conversation(*steps):
    wire = Wire(steps)
    with patch("drivers._grbl_dialogue.monotonic", lambda: wire.now_s):
        yield wire
    assert not wire.steps


def report(state="Idle", at=START, kind="MPos", more=""):
    return f"<{state}|{kind}:{at}|FS:0,0{more}>"


def poll(*details, **named):
    return ("?", report(*details, **named))


def clean_stop(at=START, banner=BANNER):
    return [("!",), poll("Hold:0", at), ("\x18", "", banner), poll("Idle", at)]


def listings(firmware=GRBL, changed=(), info=None):
    changed = {f"${number}": value for number, value in dict(changed).items()}
    recorded = dict(line.split("=") for line in answer(firmware, "$$")[:-1])
    settings = [f"{name}={value}" for name, value in (recorded | changed).items() if value is not None]
    return [("$I\n", *(info or answer(firmware, "$I")))] * 2 + [("$$\n", *settings, "ok")] * 2


def greeting(firmware=GRBL, changed=(), info=None, at=START, locked=False):
    if locked:
        alarm = poll("Alarm", at)
        notes = ["ALARM:11", "[MSG:Homing cycle required]"] if firmware == HAL else [LOCKED]
        reset = ("\x18", "", BANNERS[firmware], *notes)
        return [alarm, ("!",), alarm, reset, alarm, *listings(firmware, changed, info), alarm]
    return [poll(at=at), *clean_stop(at, BANNERS[firmware]), *listings(firmware, changed, info), poll(at=at)]


@contextmanager
def connected(*steps, axes=XY, cancel=None, **controller):
    with conversation(*greeting(**controller), *steps) as wire:
        stage = Grbl(wire, axes, cancel=cancel)
        yield stage
        stage.close()
        assert wire.closed
