"""Instruments on a clock that the test turns by hand, and setups that several tests share."""

import math

import numpy as np

from sim_backends import Mount, StageSetup
from sim_backends._stage import build_stage

# The scan's origin is at machine -100, -100, and z = 0 at machine -50.
MOUNTS = {"x": Mount("X", -100, 1000), "y": Mount("Y", -100, 1000), "z": Mount("Z", -50, 1000)}


class Slope:
    """A device whose field tells where it was read: 1 + x + j y, with x and y in units of 100 mm, along x."""

    def field(self, frequency_hz, probes):
        x_m, y_m, _ = np.transpose(probes.points_m)
        return (1 + 10 * x_m + 10j * y_m) * probes.directions[:, 0]


class Console:
    """A terminal on a GRBL controller."""

    def __init__(self, firmware="grbl", settings=None, mounts=MOUNTS):
        self.controller = build_stage(StageSetup(mounts, firmware, settings or {}))
        self.carriage = self.controller.carriage
        self.now_s = 0.0
        self.greeting = self.send("")

    def send(self, text):
        return self.controller.exchange(text.encode("latin-1")).decode().splitlines()

    def wait(self, seconds):
        self.now_s += seconds
        self.controller.advance(self.now_s)
        return self.send("")

    def run(self, text):
        """Send, and wait until nothing more happens."""
        lines = self.send(text)
        while (due_s := self.controller.due_s()) < math.inf:
            self.now_s = due_s
            lines += self.wait(0)
        return lines

    @property
    def count(self):
        return self.carriage.count_at(self.now_s)

    @property
    def place(self):
        return self.carriage.place_at(self.now_s)
