"""The waves that a network analyzer's receivers see, given how it is wired. Waves are in sqrt(mW)."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sim_backends._setup import ReceiverSetup
from sim_backends._world import Complex, Conditions, Pose, Spot, World

PORTS = (1, 2, 3, 4)
OUTGOING, INCOMING = 0, 1  # the a and the b wave of a port
Receiver = tuple[int, int]  # wave and port

_ROOT_MILLIWATTS_PER_VOLT = math.sqrt(10)  # peak volts into 50 ohm
_BURST_ROOT_MILLIWATTS = 20.0


@dataclass(frozen=True)
class Parameter:
    """One receiver or the ratio of two, while one port is the source."""

    numerator: Receiver
    denominator: Receiver | None
    source_port: int


def s_parameter(text: str) -> Parameter | None:
    if not (match := re.fullmatch(r"S([1-4])_?([1-4])", text)):
        return None
    into, source = map(int, match.groups())
    return Parameter((INCOMING, into), (OUTGOING, source), source)


@dataclass(eq=False)
class Pass:
    """The circumstances of one run through the frequencies. Its waves are worked out only if somebody reads them."""

    frequencies_hz: Sequence[float]
    times_s: Sequence[float]
    poses: Sequence[Pose]
    sources_dbm: Mapping[int, float]  # of the ports that are on
    bandwidth_hz: float
    reference_path: Sequence[Spot | None]
    joined: bool
    conditions: Conditions
    waves: Complex | None = None  # (wave, port, point)


class Ports:
    def __init__(self, wiring: ReceiverSetup, world: World, random: np.random.Generator) -> None:
        self.world = world
        self._wiring, self._random = wiring, random

    def read(self, run: Pass, parameter: Parameter) -> Complex:
        if run.waves is None:
            run.waves = self._waves(run)
        wave, port = parameter.numerator
        values = run.waves[wave, port - 1]
        if parameter.denominator is None:
            return values
        wave, port = parameter.denominator
        with np.errstate(all="ignore"):  # a bench without noise can divide by zero
            return values / run.waves[wave, port - 1]

    def _waves(self, run: Pass) -> Complex:
        wiring, points = self._wiring, len(run.times_s)
        probe, reference = wiring.probe_port - 1, wiring.reference_port - 1
        noise = self._random.standard_normal((2, 2, len(PORTS), points))
        waves = (noise[0] + 1j * noise[1]) * math.sqrt(10 ** (wiring.noise_dbm_hz / 10) * run.bandwidth_hz / 2)
        sources = np.array([10 ** (run.sources_dbm.get(port, -math.inf) / 20) for port in PORTS])
        waves[OUTGOING] += sources[:, None]
        # The source keeps no phase against the local oscillator, so a single receiver's phase means nothing.
        source_phasors = np.exp(1j * self._random.uniform(0, math.tau, points))
        waves[INCOMING, probe] += _BURST_ROOT_MILLIWATTS * run.conditions.overloaded
        scale = _ROOT_MILLIWATTS_PER_VOLT * run.conditions.device_on
        probe_gain = run.conditions.probe_gain
        if wiring.drives_device:
            if sources[probe] or sources[reference]:
                transmission = scale * self.world.probe_volts(run.frequencies_hz, run.poses)
                waves[INCOMING, probe] += transmission * sources[reference] * probe_gain
                waves[INCOMING, reference] += transmission * sources[probe]  # by reciprocity
            return waves * source_phasors
        reference_v = self.world.reference_volts(run.frequencies_hz, run.reference_path)
        probe_v = reference_v if run.joined else self.world.probe_volts(run.frequencies_hz, run.poses)
        waves[INCOMING, probe] += scale * probe_gain * probe_v
        waves[INCOMING, reference] += scale * reference_v / wiring.imbalance
        # Turning the noise too changes no statistics, and makes ratios depend on the seed alone, not on timing.
        waves[INCOMING] *= self.world.device_phasors(run.times_s)
        waves[OUTGOING] *= source_phasors
        return waves
