"""Where the probe really is at any moment, and what it and the fixed reference pick up there."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon import Probes
from sim_backends._carriage import HISTORY_LENGTH, Carriage, Vector
from sim_backends._setup import BenchSetup, Device, ProbeSetup, StageSetup

Complex = NDArray[np.complex128]

_RINGING_SPAN = 30  # time constants, after which nothing is left of it


class Pose(NamedTuple):
    """The true place of the probe in the scan's frame."""

    x_m: float
    y_m: float
    z_m: float
    angle_rad: float


class Move(NamedTuple):
    """One straight run of the stage. A move that is held and resumed counts as several."""

    start: Pose
    end: Pose
    homing: bool  # such runs go to the switches, wherever the scan's limits are


class _Setting(NamedTuple):
    """How the operator left the probe, which counts where no axis drives it."""

    since_s: float
    height_m: float
    angle_rad: float


class Arm:
    """A probe on a carriage."""

    def __init__(self, carriage: Carriage, stage: StageSetup, probe: ProbeSetup) -> None:
        self.probe = probe
        self._carriage, self._stage = carriage, stage
        self._by_hand = deque([_Setting(-math.inf, probe.height_m, probe.angle_rad)], maxlen=HISTORY_LENGTH)

    def turn(self, now_s: float, angle_rad: float) -> None:
        self._by_hand.append(self._by_hand[-1]._replace(since_s=now_s, angle_rad=angle_rad))

    def lift(self, now_s: float, height_m: float) -> None:
        self._by_hand.append(self._by_hand[-1]._replace(since_s=now_s, height_m=height_m))

    def pose_at(self, at_s: float) -> Pose:
        pose = self._pose(self._carriage.place_at(at_s), at_s)
        stroke = self._carriage.stroke_at(at_s)
        if not (self._stage.ringing_m and stroke and at_s >= stroke.end_s):
            return pose
        # Braking leaves the probe leaning forward; it then swings along the move, once in each time constant.
        age = (at_s - stroke.end_s) / self._stage.ringing_time_s
        start, end = self._pose(stroke.start, at_s)[:3], pose[:3]
        swing = self._stage.ringing_m * math.exp(-age) * math.cos(math.tau * age) / (math.dist(start, end) or math.inf)
        x_m, y_m, z_m = (b + swing * (b - a) for a, b in zip(start, end, strict=True))
        return Pose(x_m, y_m, z_m, pose.angle_rad)

    def poses_at(self, times_s: Sequence[float]) -> list[Pose]:
        """The times ascend."""
        stroke = self._carriage.stroke_at(times_s[-1])
        ringing_s = _RINGING_SPAN * self._stage.ringing_time_s if self._stage.ringing_m else 0.0
        if max(stroke.end_s + ringing_s if stroke else -math.inf, self._by_hand[-1].since_s) < times_s[0]:
            return [self.pose_at(times_s[0])] * len(times_s)
        return [self.pose_at(at_s) for at_s in times_s]

    def trail(self, now_s: float) -> list[Move]:
        return [
            Move(self._pose(s.start, s.start_s), self._pose(s.place_at(now_s), s.start_s), s.homing)
            for s in self._carriage.history
        ]

    def _pose(self, place: Vector, at_s: float) -> Pose:
        hand = self._by_hand[max(0, bisect.bisect_right(self._by_hand, at_s, key=lambda hand: hand.since_s) - 1)]
        driven = {
            name: (place[self._carriage.letters.index(mount.letter)] - mount.origin_units) / mount.units_per_si
            for name, mount in self._stage.mounts.items()
        }
        return Pose(driven["x"], driven["y"], driven.get("z", hand.height_m), driven.get("angle", hand.angle_rad))


class World:
    """The device and the probes over it. Volts are peak, into 50 ohm, before any noise."""

    def __init__(self, setup: BenchSetup, arm: Arm, random: np.random.Generator) -> None:
        self.arm = arm
        self._device: Device = setup.device
        self._wiring = setup.receiver
        self._random = random
        self._reference_v: dict[float, complex] = {}
        self._phase_rad, self._phase_s = 0.0, 0.0

    def probe_volts(self, frequencies_hz: Sequence[float], poses: Sequence[Pose]) -> Complex:
        """One reading for each pair of frequency and pose."""
        probe, table = self.arm.probe, np.array(poses)
        directions = np.zeros((len(table), 3))
        if probe.normal:
            directions[:, 2] = 1.0
        else:
            directions[:, 0], directions[:, 1] = np.cos(table[:, 3]), np.sin(table[:, 3])
        rows_by_frequency: dict[float, list[int]] = {}
        for row, frequency_hz in enumerate(frequencies_hz):
            rows_by_frequency.setdefault(frequency_hz, []).append(row)
        volts = np.empty(len(table), complex)
        for frequency_hz, rows in rows_by_frequency.items():
            probes = Probes(table[rows, :3], directions[rows], np.full(len(rows), probe.magnetic), probe.length_m)
            volts[rows] = self._device.field(frequency_hz, probes) * probe.volts_per_field(frequency_hz)
        return volts

    def reference_volts(self, frequencies_hz: Sequence[float]) -> Complex:
        if (reference := self._wiring.reference) is None:
            return np.full(len(frequencies_hz), 10 ** (self._wiring.reference_dbm / 20) / math.sqrt(10), complex)
        for frequency_hz in set(frequencies_hz) - self._reference_v.keys():
            field = self._device.field(frequency_hz, reference)[0]
            self._reference_v[frequency_hz] = field * self.arm.probe.volts_per_field(frequency_hz)
        return np.array([self._reference_v[frequency_hz] for frequency_hz in frequencies_hz], complex)

    def device_phasors(self, times_s: Sequence[float]) -> Complex:
        """The phase of a free-running device, as unit phasors: a random walk that goes on from the last call."""
        waits_s = np.abs(np.diff([self._phase_s, *times_s]))
        steps_rad = np.sqrt(self._wiring.phase_wander_rad2_s * waits_s) * self._random.standard_normal(len(waits_s))
        phases_rad = self._phase_rad + np.cumsum(steps_rad)
        self._phase_rad, self._phase_s = float(phases_rad[-1]) % math.tau, times_s[-1]
        return np.exp(1j * phases_rad)
