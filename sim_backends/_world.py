"""Where the probes really are at any moment, and what they pick up there."""

import bisect
import cmath
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon import Probes
from sim_backends._carriage import HISTORY_LENGTH, Carriage, Vector
from sim_backends._setup import BenchSetup, Device, Point, ProbeSetup, StageSetup

Complex = NDArray[np.complex128]

_RINGING_SPAN = 30  # time constants, after which nothing is left of it
_CACHED_READINGS = 20_000
_MOST_DRIFT_DB = 200.0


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


class Spot(NamedTuple):
    """One probe in one place."""

    point_m: Point
    direction: Point
    magnetic: bool
    length_m: float
    is_reference: bool


class Conditions(NamedTuple):
    """What holds during one reading, wherever the probes are."""

    device_on: bool = True
    probe_gain: complex = 1  # the drift of the probe's channel
    overloaded: bool = False  # by a passing burst


class _Setting(NamedTuple):
    """How the operator left the probe, which counts where no axis drives it."""

    since_s: float
    height_m: float
    angle_rad: float


class Arm:
    """A probe on a carriage."""

    def __init__(self, carriage: Carriage, stage: StageSetup, probe: ProbeSetup) -> None:
        self.probe = probe
        self.carriage, self.stage = carriage, stage
        self._by_hand = deque([_Setting(-math.inf, probe.height_m, probe.angle_rad)], maxlen=HISTORY_LENGTH)

    def turn(self, now_s: float, angle_rad: float) -> None:
        self._by_hand.append(self._by_hand[-1]._replace(since_s=now_s, angle_rad=angle_rad))

    def lift(self, now_s: float, height_m: float) -> None:
        self._by_hand.append(self._by_hand[-1]._replace(since_s=now_s, height_m=height_m))

    def pose_on_path(self, at_s: float) -> Pose:
        """Without ringing."""
        return self._pose(self.carriage.place_at(at_s), at_s)

    def pose_at(self, at_s: float) -> Pose:
        pose = self.pose_on_path(at_s)
        stroke = self.carriage.stroke_at(at_s)
        if not (self.stage.ringing_m and stroke and at_s >= stroke.end_s):
            return pose
        # Braking leaves the probe leaning forward; it then swings along the move, once in each time constant.
        age = (at_s - stroke.end_s) / self.stage.ringing_time_s
        start, end = self._pose(stroke.start, at_s)[:3], pose[:3]
        swing = self.stage.ringing_m * math.exp(-age) * math.cos(math.tau * age) / (math.dist(start, end) or math.inf)
        x_m, y_m, z_m = (b + swing * (b - a) for a, b in zip(start, end, strict=True))
        return Pose(x_m, y_m, z_m, pose.angle_rad)

    def poses_at(self, times_s: Sequence[float]) -> list[Pose]:
        """The times ascend."""
        stroke = self.carriage.stroke_at(times_s[-1])
        ringing_s = _RINGING_SPAN * self.stage.ringing_time_s if self.stage.ringing_m else 0.0
        if max(stroke.end_s + ringing_s if stroke else -math.inf, self._by_hand[-1].since_s) < times_s[0]:
            return [self.pose_at(times_s[0])] * len(times_s)
        return [self.pose_at(at_s) for at_s in times_s]

    def spots_at(self, times_s: Sequence[float], is_reference: bool) -> list[Spot]:
        """Only one, if the probe stands still."""
        poses, probe = self.poses_at(times_s), self.probe
        return [
            Spot(
                (x_m, y_m, z_m),
                (0.0, 0.0, 1.0) if probe.normal else (math.cos(angle_rad), math.sin(angle_rad), 0.0),
                probe.magnetic,
                probe.length_m,
                is_reference,
            )
            for x_m, y_m, z_m, angle_rad in (poses[:1] if len(set(poses)) == 1 else poses)
        ]

    def trail(self, now_s: float) -> list[Move]:
        return [
            Move(self._pose(s.start, s.start_s), self._pose(s.place_at(now_s), s.start_s), s.homing)
            for s in self.carriage.history
        ]

    def _pose(self, place: Vector, at_s: float) -> Pose:
        hand = self._by_hand[max(0, bisect.bisect_right(self._by_hand, at_s, key=lambda hand: hand.since_s) - 1)]
        driven = {
            name: (place[self.carriage.letters.index(mount.letter)] - mount.origin_units) / mount.units_per_si
            for name, mount in self.stage.mounts.items()
        }
        return Pose(driven["x"], driven["y"], driven.get("z", hand.height_m), driven.get("angle", hand.angle_rad))


class World:
    """The device and the probes over it. Volts are peak, into 50 ohm, before any noise."""

    def __init__(
        self, setup: BenchSetup, arm: Arm, random: np.random.Generator, reference_arm: Arm | None = None
    ) -> None:
        self.arm, self.reference_arm = arm, reference_arm
        self.joined = False  # a splitter feeds the reference's signal to both channels
        self.device_on = True
        self.device_offset_m: Point = (0.0, 0.0, 0.0)
        self.on_reading: Callable[[], str | None] = lambda: None  # gives the reading's fault
        self.on_data: Callable[[], None] = lambda: None  # a receiver is about to send readings
        self._faults, self._wakes_s = setup.faults, -math.inf
        self._device: Device = setup.device
        self._wiring = setup.receiver
        self._random = random
        self._reference_probe = setup.reference_probe or setup.probe
        self._phase_rad, self._phase_s = 0.0, 0.0
        self._placed: Spot | None = None
        if (fixed := setup.receiver.reference) is not None:
            point_m, direction = _point(fixed.points_m[0]), _point(fixed.directions[0])
            self._placed = Spot(point_m, direction, bool(fixed.magnetic[0]), fixed.length_m, True)
        self._spot_volts = lru_cache(maxsize=_CACHED_READINGS)(partial(self.volts, self._device))

    @property
    def has_reference_probe(self) -> bool:
        return bool(self.reference_arm or self._placed)

    def conditions(self, at_s: float, asked_for: bool = True) -> Conditions:
        """Call it once for each reading. Only one that was `asked_for` can bring on a fault."""
        faults, hours = self._faults, at_s / 3600
        fault = self.on_reading() if asked_for else None
        if fault == "sleep":
            self._wakes_s = at_s + faults.sleep_s
        drift_db = min(max(faults.drift_db_per_hour * hours, -_MOST_DRIFT_DB), _MOST_DRIFT_DB)
        gain = cmath.rect(10 ** (drift_db / 20), math.radians(faults.drift_deg_per_hour * hours))
        return Conditions(self.device_on and at_s >= self._wakes_s, gain, fault == "overload")

    def probe_poses(self, times_s: Sequence[float]) -> list[Pose]:
        """As the device sees them."""
        poses = self.arm.poses_at(times_s)
        if not any(self.device_offset_m):
            return poses
        return [Pose(*self._from_device(pose[:3]), pose.angle_rad) for pose in poses]

    def place_reference(self, point_m: Sequence[float], direction: Sequence[float]) -> None:
        like, size = self._placed or self._reference_probe, math.hypot(*direction)
        self._placed = Spot(_point(point_m), _point([d / size for d in direction]), like.magnetic, like.length_m, True)

    def reference_pose(self, at_s: float, ringing: bool = True) -> Pose | None:
        """None for a tap."""
        if self.reference_arm:
            return self.reference_arm.pose_at(at_s) if ringing else self.reference_arm.pose_on_path(at_s)
        spot = self._placed
        return None if spot is None else Pose(*spot.point_m, math.atan2(spot.direction[1], spot.direction[0]))

    def reference_path(self, times_s: Sequence[float]) -> Sequence[Spot | None]:
        """One spot for each time, or only one if it stands still. None is the tap."""
        return self._as_seen(self.reference_arm.spots_at(times_s, True) if self.reference_arm else [self._placed])

    def paths(self, times_s: Sequence[float]) -> tuple[Sequence[Spot | None], Sequence[Spot | None]]:
        """Of what feeds the probe's channel, and the reference's."""
        reference = self.reference_path(times_s)
        return reference if self.joined else self._as_seen(self.arm.spots_at(times_s, False)), reference

    def volts(self, device: Device, frequency_hz: float, spot: Spot) -> complex:
        probes = Probes(np.array([spot.point_m]), np.array([spot.direction]), np.array([spot.magnetic]), spot.length_m)
        probe = self._reference_probe if spot.is_reference else self.arm.probe
        return complex(device.field(frequency_hz, probes)[0] * probe.volts_per_field(frequency_hz))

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

    def reference_volts(self, frequencies_hz: Sequence[float], path: Sequence[Spot | None]) -> Complex:
        tap_v = peak_volts(self._wiring.reference_dbm)
        pairs = zip(frequencies_hz, cycle(path))
        return np.array([self._spot_volts(hz, spot) if spot else tap_v for hz, spot in pairs], complex)

    def device_phasors(self, times_s: Sequence[float]) -> Complex:
        """The phase of a free-running device, as unit phasors: a random walk that goes on from the last call."""
        waits_s = np.abs(np.diff([self._phase_s, *times_s]))
        steps_rad = np.sqrt(self._wiring.phase_wander_rad2_s * waits_s) * self._random.standard_normal(len(waits_s))
        phases_rad = self._phase_rad + np.cumsum(steps_rad)
        self._phase_rad, self._phase_s = float(phases_rad[-1]) % math.tau, times_s[-1]
        return np.exp(1j * phases_rad)

    def _as_seen(self, path: Sequence[Spot | None]) -> Sequence[Spot | None]:
        if not any(self.device_offset_m):
            return path
        return [spot and spot._replace(point_m=self._from_device(spot.point_m)) for spot in path]

    def _from_device(self, point_m: Iterable[float]) -> Point:
        return _point(at - offset for at, offset in zip(point_m, self.device_offset_m, strict=True))


def peak_volts(level_dbm: float) -> float:
    """Of a tone into 50 ohm."""
    return math.sqrt(0.1 * 10 ** (level_dbm / 10))


def _point(values: Iterable[float]) -> Point:
    x, y, z = map(float, values)
    return x, y, z
