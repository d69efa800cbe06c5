"""A stage, a receiver and a device under test, wired together and served on loopback."""

import math
from types import TracebackType
from typing import Self

import numpy as np

from sim_backends._clock import Clock
from sim_backends._errors import SimulationError
from sim_backends._pna import Pna
from sim_backends._server import HOST, Server
from sim_backends._setup import BenchSetup
from sim_backends._stage import build_stage
from sim_backends._vna_ports import PORTS, Ports
from sim_backends._world import Arm, Move, Pose, World


class SimulatedBench:
    """A Keysight PNA and a GRBL stage that real drivers can talk to, for the length of one `with` block.

    A port of 0 is any free one. With `pty` the stage is on a pseudo-terminal (not on Windows) in place of a socket.
    The true state of the bench can still be read after the block.
    """

    def __init__(self, setup: BenchSetup, *, receiver_port: int = 0, stage_port: int = 0, pty: bool = False) -> None:
        _check(setup)
        if pty and stage_port:
            raise SimulationError("The stage cannot be on a pseudo-terminal and a port. Give pty or stage_port.")
        self._setup, self._receiver_port, self._stage_port, self._pty = setup, receiver_port, stage_port, pty
        self._clock = Clock(setup.clock_rate)
        self._stage = build_stage(setup.stage)
        self._arm = Arm(self._stage.carriage, setup.stage, setup.probe)
        wander, noise = np.random.default_rng(setup.seed).spawn(2)
        self._receiver = Pna(Ports(setup.receiver, World(setup, self._arm, wander), noise))
        self._server = Server(self._clock, [self._stage, self._receiver])
        self._addresses: tuple[str, str] | None = None

    def __enter__(self) -> Self:
        server = self._server
        server.open()
        try:
            receiver_port = server.listen(self._receiver, self._receiver_port, "receiver")
            if self._pty:
                stage_url = server.open_pty(self._stage)
            else:
                stage_url = f"socket://{HOST}:{server.listen(self._stage, self._stage_port, 'stage')}"
            self._addresses = f"TCPIP::{HOST}::{receiver_port}::SOCKET", stage_url
            server.start()
        except BaseException:
            server.stop()
            raise
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._server.stop()
        if (failure := self._server.failure) and error is None:
            raise SimulationError(f"The simulator failed: {failure!r}. This is a bug; please report it.") from failure

    @property
    def receiver_resource(self) -> str:
        """The PNA's VISA resource string."""
        return self._served_addresses()[0]

    @property
    def stage_url(self) -> str:
        """What pyserial's `serial_for_url` opens."""
        return self._served_addresses()[1]

    @property
    def rf_on(self) -> bool:
        """Whether the analyzer's source is on at any port."""
        with self._server.paused():
            return self._receiver.channel.rf_on

    @property
    def trail(self) -> list[Move]:
        """The last 20,000 moves as they really went, oldest first, without ringing. One under way ends where it is."""
        with self._server.paused() as now_s:
            return self._arm.trail(now_s)

    def now_s(self) -> float:
        """Simulated seconds since the bench was made."""
        return self._clock.now_s()

    def sleep(self, seconds: float) -> None:
        """Let simulated seconds pass."""
        self._clock.sleep(seconds)

    def probe_pose(self) -> Pose:
        """Where the probe really is, ringing included."""
        with self._server.paused() as now_s:
            return self._arm.pose_at(now_s)

    def turn_probe(self, angle_rad: float) -> None:
        """Turn the probe by hand, to an angle from +x towards +y."""
        if "angle" in self._setup.stage.mounts:
            raise SimulationError("An axis turns this probe, so a hand cannot. Move that axis, or remove its mount.")
        with self._server.paused() as now_s:
            self._arm.turn(now_s, angle_rad)

    def lift_probe(self, height_m: float) -> None:
        """Set the probe to a height by hand."""
        if "z" in self._setup.stage.mounts:
            raise SimulationError("An axis lifts this probe, so a hand cannot. Move that axis, or remove its mount.")
        with self._server.paused() as now_s:
            self._arm.lift(now_s, height_m)

    def power_cycle_stage(self) -> None:
        """Restart the controller. The carriage stops dead, and is counted as zero. A client stays connected."""
        with self._server.paused():
            self._stage.power_cycle()

    def _served_addresses(self) -> tuple[str, str]:
        if self._addresses is None:
            raise SimulationError("The bench has no address until it is served. Ask inside `with SimulatedBench(...)`.")
        return self._addresses


def _check(setup: BenchSetup) -> None:
    receiver, stage, probe = setup.receiver, setup.stage, setup.probe
    for name, value in {"clock_rate": setup.clock_rate, "ringing_time_s": stage.ringing_time_s}.items():
        if not 0 < value < math.inf:
            raise SimulationError(f"{name} is {value}. Give a finite number above zero.")
    for name, value in {
        "seed": setup.seed,
        "ringing_m": stage.ringing_m,
        "length_m": probe.length_m,
        "phase_wander_rad2_s": receiver.phase_wander_rad2_s,
    }.items():
        if not 0 <= value < math.inf:
            raise SimulationError(f"{name} is {value}. Give a finite number, zero or more.")
    for name, value in {"height_m": probe.height_m, "angle_rad": probe.angle_rad}.items():
        if not math.isfinite(value):
            raise SimulationError(f"{name} is {value}. Give a finite number.")
    for name, value in {"noise_dbm_hz": receiver.noise_dbm_hz, "reference_dbm": receiver.reference_dbm}.items():
        if not value <= 100:
            raise SimulationError(f"{name} is {value}. Give a level of at most 100 dBm, or -inf for none.")
    if len({receiver.probe_port, receiver.reference_port} & set(PORTS)) != 2:
        raise SimulationError(
            f"The probe is on port {receiver.probe_port} and the reference on port {receiver.reference_port}. "
            f"Give two different ports from 1 to {len(PORTS)}."
        )
    if receiver.reference is not None and receiver.drives_device:
        raise SimulationError(
            f"Port {receiver.reference_port} cannot both feed the device and hold a reference probe. "
            "Leave out the reference, or let the device radiate by itself."
        )
    if receiver.reference is not None and len(receiver.reference.points_m) != 1:
        raise SimulationError(f"The reference has {len(receiver.reference.points_m)} probes. Give exactly one.")
