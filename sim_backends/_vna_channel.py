"""One channel of a network analyzer: its stimulus, measurements, trigger and last sweep. It parses nothing."""

import math
from dataclasses import dataclass

import numpy as np

from sim_backends._vna_ports import PORTS, Parameter, Pass, Ports
from sim_backends._world import Complex

_POINT_OVERHEAD_S = 20e-6


@dataclass
class Segment:
    on: bool
    points: int
    start_hz: float
    stop_hz: float
    single_at_stop: bool = False  # where it measures if it has one point

    def frequencies_hz(self) -> list[float]:
        if self.points == 1:
            return [self.stop_hz if self.single_at_stop else self.start_hz]
        return list(np.linspace(self.start_hz, self.stop_hz, self.points).tolist())


@dataclass(eq=False)
class Measurement:
    text: str  # the parameter as it was defined
    parameter: Parameter
    last_pass: Pass | None = None


class Channel:
    """Call `catch_up` before reading or changing it, and `restart` after changing what a sweep does."""

    def __init__(self, ports: Ports, now_s: float, low_hz: float, high_hz: float) -> None:
        self.sweep_type = "LIN"  # or LOG, CW, SEGM
        self.start_hz, self.stop_hz, self.cw_hz = low_hz, high_hz, 1e9
        self.points = 201
        self.segments = [Segment(False, 21, low_hz, high_hz)]
        self.arbitrary_segments = False
        self.bandwidth_hz = 100e3
        self.least_sweep_s = 0.0
        self.output_on = True
        self.powers_coupled = True
        self.powers_dbm = dict.fromkeys(PORTS, 0.0)
        self.source_modes = dict.fromkeys(PORTS, "AUTO")  # or ON, OFF
        self.measurements: dict[str, Measurement] = {}
        self.trigger_source = "IMM"  # or MAN, EXT
        self.mode = "CONT"  # or HOLD, SING, GRO
        self.group_count = 1
        self.now_s = now_s
        self._ports = ports
        self._sweeps_left = math.inf
        self._started_s: float | None = None
        self._frequencies_hz: list[float] = []
        self.restart()

    @property
    def busy(self) -> bool:
        """A sweep that was asked for has not ended. Free running does not count."""
        return self.mode in ("SING", "GRO") or (self._started_s is not None and self.trigger_source != "IMM")

    @property
    def rf_on(self) -> bool:
        return any(self._sources_dbm(port) for port in self._source_ports())

    @property
    def frequencies_hz(self) -> list[float]:
        return self._frequencies_hz

    @property
    def sweep_time_s(self) -> float:
        """Of one pass. A sweep makes one for each source port in use."""
        return max(self.least_sweep_s, len(self._frequencies_hz) * (1 / self.bandwidth_hz + _POINT_OVERHEAD_S))

    def due_s(self) -> float:
        if self._started_s is None or not self.busy:
            return math.inf
        return self._started_s + self._cycle_s() * (self._sweeps_left if self.trigger_source == "IMM" else 1)

    def advance(self, now_s: float) -> None:
        self.now_s = now_s
        if now_s >= self.due_s():  # free-running sweeps are looked at only when a command comes
            self.catch_up()

    def catch_up(self) -> None:
        if self._started_s is None:
            return
        cycle_s, automatic = self._cycle_s(), self.trigger_source == "IMM"
        if self.now_s >= self.due_s():
            done = self._sweeps_left if automatic else 1
        elif not (done := (self.now_s - self._started_s) // cycle_s):
            return
        self._record(self._started_s + (done - 1) * cycle_s)
        self._sweeps_left -= done
        if not self._sweeps_left:
            self.mode = "HOLD"
        self._started_s = self._started_s + done * cycle_s if automatic and self._sweeps_left else None

    def restart(self) -> None:
        """Drop the sweep under way, and begin again if the trigger allows."""
        if self.sweep_type == "SEGM" and not any(segment.on for segment in self.segments):
            self.sweep_type = "LIN"
        self._frequencies_hz = self._stimulus_hz()
        self._started_s = self.now_s if self.trigger_source == "IMM" and self.mode != "HOLD" else None

    def set_mode(self, mode: str) -> None:
        self.mode = mode
        self._sweeps_left = {"HOLD": 0, "SING": 1, "GRO": self.group_count, "CONT": math.inf}[mode]
        self._started_s = self.now_s if self.trigger_source == "IMM" and mode != "HOLD" else None

    def trigger(self) -> None:
        if self.mode == "HOLD":
            self.set_mode("SING")
        self._started_s = self.now_s

    def data(self, measurement: Measurement) -> Complex:
        """The last whole sweep, however old. Zeros if there has been none of this length."""
        run = measurement.last_pass
        if run is None or len(run.frequencies_hz) != len(self._frequencies_hz):
            return np.zeros(len(self._frequencies_hz), complex)
        return self._ports.read(run, measurement.parameter)

    def _stimulus_hz(self) -> list[float]:
        if self.sweep_type == "CW":
            return [self.cw_hz] * self.points
        if self.sweep_type == "SEGM":
            return [f for s in self.segments if s.on for f in s.frequencies_hz()]
        spaced = np.geomspace if self.sweep_type == "LOG" else np.linspace
        return list(spaced(self.start_hz, self.stop_hz, self.points).tolist())

    def _source_ports(self) -> list[int]:
        return sorted({measurement.parameter.source_port for measurement in self.measurements.values()}) or [1]

    def _sources_dbm(self, source_port: int) -> dict[int, float]:
        return {
            port: self.powers_dbm[port]
            for port, mode in self.source_modes.items()
            if self.output_on and (mode == "ON" or (mode == "AUTO" and port == source_port))
        }

    def _cycle_s(self) -> float:
        return self.sweep_time_s * len(self._source_ports())

    def _record(self, start_s: float) -> None:
        points, pass_s, world = len(self._frequencies_hz), self.sweep_time_s, self._ports.world
        conditions = world.conditions(start_s, asked_for=self.busy)
        for index, port in enumerate(self._source_ports()):
            times_s = [start_s + pass_s * (index + (point + 0.5) / points) for point in range(points)]
            run = Pass(
                self._frequencies_hz,
                times_s,
                world.probe_poses(times_s),
                self._sources_dbm(port),
                self.bandwidth_hz,
                world.reference_path(times_s),
                world.joined,
                conditions,
            )
            for measurement in self.measurements.values():
                if measurement.parameter.source_port == port:
                    measurement.last_pass = run
