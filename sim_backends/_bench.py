"""Stages, a receiver and a device under test, wired together and served on loopback."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Self

import numpy as np

from sim_backends._approach import Approach
from sim_backends._clock import Clock
from sim_backends._errors import SimulationError
from sim_backends._faults import RECEIVER_KINDS, STAGE_KINDS, Injector, check_kind
from sim_backends._faulty import FaultyReceiver, FaultyStage
from sim_backends._infiniivision import InfiniiVision
from sim_backends._inputs import Inputs
from sim_backends._iq_analyzer import IqAnalyzer
from sim_backends._numbered_vna import IDENTITIES, NumberedVna
from sim_backends._pna import Pna
from sim_backends._scpi_analyzer import ScpiAnalyzer
from sim_backends._server import HOST, Server
from sim_backends._setup import BenchSetup
from sim_backends._setup_checks import check_room_for_reference, check_setup
from sim_backends._spectrum_analyzer import MODELS, SpectrumAnalyzer
from sim_backends._stage import build_stage
from sim_backends._u3872 import U3872
from sim_backends._vna import NetworkAnalyzer
from sim_backends._vna_ports import Ports
from sim_backends._world import Arm, Move, Pose, World
from sim_backends._znb import Znb


class SimulatedBench:
    """A receiver and one or two stages that real drivers can talk to, for the length of one `with` block.

    A port of 0 is any free one. With `pty` the stages are on pseudo-terminals (not on Windows) in place of sockets.
    The true state of the bench can still be read after the block.
    """

    def __init__(
        self,
        setup: BenchSetup,
        *,
        receiver_port: int = 0,
        stage_port: int = 0,
        reference_stage_port: int = 0,
        pty: bool = False,
    ) -> None:
        check_setup(setup)
        if pty and (stage_port or reference_stage_port):
            raise SimulationError("The stage cannot be on a pseudo-terminal and a port. Give pty or stage_port.")
        if reference_stage_port and not setup.reference_stage:
            raise SimulationError("The bench has no second stage. Leave out reference_stage_port.")
        self._setup, self._receiver_port, self._pty = setup, receiver_port, pty
        self._clock = Clock(setup.clock_rate)
        self._stage = build_stage(setup.stage)
        self._arm, reference_arm = Arm(self._stage.carriage, setup.stage, setup.probe), None
        stages = {"stage": (self._stage, setup.stage, stage_port)}
        if setup.reference_stage:
            second = build_stage(setup.reference_stage)
            reference_arm = Arm(second.carriage, setup.reference_stage, setup.reference_probe or setup.probe)
            stages["reference stage"] = second, setup.reference_stage, reference_stage_port
        wander, noise, *lucks = np.random.default_rng(setup.seed).spawn(5)
        self._world = World(setup, self._arm, wander, reference_arm)
        self._approach = Approach(self._world)
        self._receiver = _build_receiver(setup, self._world, noise)
        self._injector, late_s = Injector(setup.faults), setup.faults.late_s * setup.clock_rate
        self._served_receiver = FaultyReceiver("receiver", self._receiver, self._injector, lucks.pop(), late_s)
        self._served_receiver.watch(self._world)
        self._stages: dict[str, tuple[FaultyStage, int]] = {}
        for name, (controller, stage_setup, port) in stages.items():
            served = FaultyStage(name, controller, self._injector, lucks.pop(), late_s)
            served.watch(controller, stage_setup)
            served.is_wired = pty
            self._stages[name] = served, port
        served_stages = [stage for stage, _ in self._stages.values()]
        self._server = Server(self._clock, [*served_stages, self._approach, self._served_receiver])
        self._addresses: dict[str, str] = {}

    def __enter__(self) -> Self:
        server = self._server
        server.open()
        try:
            receiver_port = server.listen(self._served_receiver, self._receiver_port, "receiver")
            self._addresses = {
                name: server.open_pty(stage) if self._pty else f"socket://{HOST}:{server.listen(stage, port, name)}"
                for name, (stage, port) in self._stages.items()
            } | {"receiver": f"TCPIP::{HOST}::{receiver_port}::SOCKET"}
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
        """The receiver's VISA resource string."""
        return self._address("receiver")

    @property
    def stage_url(self) -> str:
        """What pyserial's `serial_for_url` opens."""
        return self._address("stage")

    @property
    def reference_stage_url(self) -> str:
        self._second_arm()
        return self._address("reference stage")

    @property
    def rf_on(self) -> bool:
        """Whether the analyzer's source is on at any port."""
        with self._server.paused():
            return self._receiver.rf_on

    @property
    def trail(self) -> list[Move]:
        """The last 20,000 moves as they really went, oldest first, without ringing. One under way ends where it is."""
        with self._server.paused() as now_s:
            return self._arm.trail(now_s)

    @property
    def reference_trail(self) -> list[Move]:
        """Like `trail`, of the second stage."""
        with self._server.paused() as now_s:
            return self._second_arm().trail(now_s)

    @property
    def closest_approach_m(self) -> float:
        """The least horizontal distance between the two probes along their paths so far, without homing and ringing.

        Infinite until a probe has been moved, and while the reference is a tap.
        """
        with self._server.paused() as now_s:
            return self._approach.least_m(now_s)

    @property
    def faults_injected(self) -> Counter[str]:
        """How often each kind of fault has struck so far."""
        with self._server.paused():
            return self._injector.injected.copy()

    def inject(self, kind: str, *, at: str | None = None) -> None:
        """Arm one fault for the next reading or move that can have it, of any instrument or only of the one named.

        `at` is "receiver", "stage" or "reference stage".
        """
        check_kind(kind)
        victims = ["receiver"] * (kind in RECEIVER_KINDS) + list(self._stages) * (kind in STAGE_KINDS)
        if at is not None and at not in victims:
            raise SimulationError(f"The fault {kind} cannot strike {at!r}. Choose from {', '.join(victims)}.")
        with self._server.paused():
            self._injector.armed.append((kind, at))

    def move_device(self, offset_m: Sequence[float]) -> None:
        """Shift the device from where it is now. The probes stay."""
        if len(offset_m) != 3 or not math.isfinite(sum(offset_m)):
            raise SimulationError(f"The device cannot be moved by {offset_m}. Give a finite x, y and z.")
        with self._server.paused():
            x_m, y_m, z_m = (a + b for a, b in zip(self._world.device_offset_m, offset_m, strict=True))
            self._world.device_offset_m = x_m, y_m, z_m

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
        with self._by_hand(self._arm, "angle", "turns") as now_s:
            self._arm.turn(now_s, angle_rad)

    def lift_probe(self, height_m: float) -> None:
        """Set the probe to a height by hand."""
        with self._by_hand(self._arm, "z", "lifts") as now_s:
            self._arm.lift(now_s, height_m)

    def reference_pose(self) -> Pose:
        """Where the reference probe really is, on its stage or where it was placed."""
        with self._server.paused() as now_s:
            pose = self._world.reference_pose(now_s)
        if pose is None:
            raise SimulationError("The reference is a tap, which has no place. Use place_reference() first.")
        return pose

    def turn_reference(self, angle_rad: float) -> None:
        """Like `turn_probe`, on the second stage."""
        with self._by_hand(self._second_arm(), "angle", "turns") as now_s:
            self._second_arm().turn(now_s, angle_rad)

    def lift_reference(self, height_m: float) -> None:
        """Like `lift_probe`, on the second stage."""
        with self._by_hand(self._second_arm(), "z", "lifts") as now_s:
            self._second_arm().lift(now_s, height_m)

    def place_reference(self, point_m: Sequence[float], direction: Sequence[float]) -> None:
        """Put the reference probe somewhere by hand, in place of a tap if there was one."""
        if self._world.reference_arm:
            raise SimulationError("A stage carries the reference probe, so a hand cannot place it. Move that stage.")
        check_room_for_reference(self._setup)
        if not (len(point_m) == len(direction) == 3 and math.isfinite(sum([*point_m, *direction])) and any(direction)):
            raise SimulationError(
                f"The reference cannot be at {point_m} along {direction}. Give a finite x, y and z for both, and a "
                f"direction that is not zero."
            )
        with self._server.paused() as now_s:
            self._approach.least_m(now_s)  # the moves so far passed the old place
            self._world.place_reference(point_m, direction)
            self._approach.note_placing(now_s)

    def join_channels(self, joined: bool) -> None:
        """Feed the reference's signal to both channels through a lossless splitter, or put the cables back."""
        check_room_for_reference(self._setup)
        with self._server.paused():
            self._world.joined = joined

    def switch_device(self, on: bool) -> None:
        """While it is off, probes and tap get nothing from it; noise and ambient lines remain."""
        with self._server.paused():
            self._world.device_on = on

    def power_cycle_stage(self) -> None:
        """Restart the controller. The carriage stops dead, and is counted as zero. A client stays connected."""
        with self._server.paused():
            self._stage.power_cycle()

    def _address(self, name: str) -> str:
        if name not in self._addresses:
            raise SimulationError("The bench has no address until it is served. Ask inside `with SimulatedBench(...)`.")
        return self._addresses[name]

    def _second_arm(self) -> Arm:
        if self._world.reference_arm is None:
            raise SimulationError("The bench has no second stage. Give it a reference_stage, or use place_reference().")
        return self._world.reference_arm

    @contextmanager
    def _by_hand(self, arm: Arm, coordinate: str, verb: str) -> Iterator[float]:
        if coordinate in arm.stage.mounts:
            raise SimulationError(f"An axis {verb} this probe, so a hand cannot. Move that axis, or remove its mount.")
        with self._server.paused() as now_s:
            yield now_s


def _build_receiver(
    setup: BenchSetup, world: World, random: np.random.Generator
) -> NetworkAnalyzer | U3872 | ScpiAnalyzer | InfiniiVision | SpectrumAnalyzer:
    if setup.receiver.instrument in ("pna", "znb"):
        return (Pna if setup.receiver.instrument == "pna" else Znb)(Ports(setup.receiver, world, random))
    if setup.receiver.instrument in IDENTITIES:
        return NumberedVna(setup.receiver.instrument, Ports(setup.receiver, world, random))
    inputs = Inputs(setup, world, random)
    if model := MODELS.get(setup.receiver.instrument):
        return SpectrumAnalyzer(model, inputs, setup.receiver.ambient)
    if setup.receiver.instrument == "infiniivision":
        return InfiniiVision(inputs)
    return (U3872 if setup.receiver.instrument == "u3872" else ScpiAnalyzer)(IqAnalyzer(inputs))
