"""Replays the recordings of the real firmware. They hold no times, so the next recorded position sets the moment."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from tests.sim_backends.support import Console

TRANSCRIPTS = Path(__file__).parents[1] / "data" / "transcripts"

# Recordings that were made one after another on one controller, and what was sent before the first.
SERIES = [
    ("grbl", {}, "", ["grbl-1.1h-basics", "grbl-1.1h-hold-reset", "grbl-1.1h-homing-limits"]),
    ("grblhal", {}, "", ["grblhal-1.1f-basics", "grblhal-1.1f-hold-reset"]),
    ("grblhal", {}, "", ["grblhal-1.1f-homing-limits"]),
    ("grblhal", {22: 5, 20: 1, 21: 1, 27: 0}, "?", ["grblhal-1.1f-homing-failure"]),
]

# Where the stage came to rest after a hold, a cancelled jog or a reset: this depends on when that byte arrived.
INTERRUPTED_MM = {-15.48, -21.876, -27.42, -30.372, 0.62, -16.092, -25.172, -25.92, -30.88}
MOVING = ("Run", "Jog", "Hold:1")
STATUS = re.compile(r"<([\w:]+)\|[MW]Pos:([^|]+)(.*\|FS:)([\d.]+)(.*)")


def unescape(text):
    return text.encode().decode("unicode_escape")


def state_and_position(line):
    match = STATUS.match(line)
    return match[1], [float(number) for number in match[2].split(",")]


class Replay:
    def __init__(self, console):
        self.console, self.controller, self.heard = console, console.controller, []

    def exchange(self, text=""):
        self.heard += self.controller.exchange(text.encode("latin-1")).decode().splitlines(keepends=True)

    def go_to(self, at_s):
        self.console.now_s = at_s
        self.controller.advance(at_s)
        self.exchange()

    def wait_for(self, done):
        while not done() and self.controller.due_s() < math.inf:
            self.go_to(self.controller.due_s())

    def approach(self, position):
        """Go to the moment of the present stroke that is nearest to a position."""
        self.wait_for(lambda: self.console.carriage.stroke)
        times_s = np.linspace(self.console.now_s, self.console.carriage.stroke.end_s, 1000, endpoint=False)
        self.go_to(min(times_s, key=lambda at_s: math.dist(self.console.carriage.count_at(at_s), position)))

    def send(self, text, later_lines):
        reports = [state_and_position(line[2:]) for line in later_lines if line.startswith("< <")]
        if text == "?" and self.controller.state != "Home":
            if later_lines[0].startswith("< <"):
                state, position = reports[0]
                if state in MOVING:
                    self.approach(position)
                elif (self.controller.state, list(self.console.count)) != (state, position):
                    self.wait_for(lambda: False)
        elif text in ("!", "\x85", "\x18") and self.controller.due_s() < math.inf:
            self.approach(reports[0][1])
        self.exchange(text)

    def expect(self, recorded):
        self.wait_for(lambda: self.heard)
        assert self.heard, f"no reply where the firmware sent {recorded!r}"
        heard = self.heard.pop(0)
        ours, theirs = STATUS.match(heard), STATUS.match(recorded)
        if not (ours and theirs):
            assert heard == recorded
            return
        assert ours.group(1, 3, 5) == theirs.group(1, 3, 5), (heard, recorded)
        for mine, real in zip(ours[2].split(","), theirs[2].split(","), strict=True):
            if theirs[1] in MOVING or float(real) in INTERRUPTED_MM:
                assert float(mine) == pytest.approx(float(real), abs=0.02 if theirs[1] == "Run" else 0.7), recorded
            else:
                assert mine == real, (heard, recorded)
        if theirs[1] == "Run":  # the firmware reports the feed that it is preparing, a little ahead of the motors
            assert float(ours[4]) == pytest.approx(float(theirs[4]), abs=100), recorded
        elif theirs[1] in ("Idle", "Alarm", "Home"):
            assert ours[4] == theirs[4]

    def play(self, lines):
        for index, line in enumerate(lines):
            if line.startswith("< "):
                self.expect(unescape(line[2:]))
            elif line.startswith("> "):
                assert self.heard == [], f"the firmware had said nothing more before line {index + 1}"
                self.send(unescape(line[2:]), lines[index + 1 :])
            elif silence := re.search(r"received within ([\d.]+) s", line):
                self.go_to(self.console.now_s + float(silence[1]))
                assert self.heard == []
            elif re.match("# --- (first )?power", line):
                self.controller.power_cycle(blank_memory="blank" in line)
                self.exchange()
        assert self.heard == []


@pytest.mark.parametrize(("firmware", "settings", "prelude", "names"), SERIES, ids=[s[3][0] for s in SERIES])
def test_answers_as_the_real_firmware_did(firmware, settings, prelude, names):
    console = Console(firmware, settings)
    console.send(prelude)
    replay = Replay(console)
    for name in names:
        replay.play((TRANSCRIPTS / f"{name}.txt").read_text().splitlines())


def test_every_recording_is_replayed():
    assert {path.stem for path in TRANSCRIPTS.glob("grbl*.txt")} == {name for *_, names in SERIES for name in names}
