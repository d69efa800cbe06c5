"""What reaches the two inputs of a digitizer during a record, and which records are to be spoilt."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_backends._emitters import Emitter, Emitters
from sim_backends._errors import SimulationError
from sim_backends._setup import BenchSetup
from sim_backends._signals import Band, Envelope, Signal, Tone
from sim_backends._world import Conditions, Spot, World, peak_volts

Fault = Literal["truncated", "clipped", "mismatched"]

_FAULTS: tuple[Fault, ...] = ("truncated", "clipped", "mismatched")
_KNOTS = 17  # moments in a record between which the probes' motion and the phase's wander are interpolated
_CACHED_SPOTS = 20_000

_log = logging.getLogger(__name__)


class Exposure(NamedTuple):
    """The circumstances of one record. Its samples are worked out only if somebody reads them."""

    middle_s: float
    paths: tuple[Sequence[Spot | None], Sequence[Spot | None]]  # of probe and reference; None is the tap
    fault: Fault | None
    faulty_channel: int
    conditions: Conditions


class Inputs:
    def __init__(self, setup: BenchSetup, world: World, random: np.random.Generator) -> None:
        wiring = self._wiring = setup.receiver
        self.channels = wiring.probe_port, wiring.reference_port
        self.noise_v2_hz = peak_volts(wiring.noise_dbm_hz) ** 2
        self.random, self._luck = random.spawn(2)
        self._device, self._world = setup.device, world
        self._emitters = lru_cache(maxsize=1024)(self._emitters_about)
        self._patterns_v = lru_cache(maxsize=_CACHED_SPOTS)(self._work_out_patterns)

    def expose(self, start_s: float, end_s: float) -> Exposure:
        times_s = [start_s + (end_s - start_s) * knot / (_KNOTS - 1) for knot in range(_KNOTS)]
        chance, kind, channel = self._luck.random(3).tolist()
        fault = _FAULTS[int(kind * len(_FAULTS))] if chance < self._wiring.spoilt_captures else None
        middle_s = (start_s + end_s) / 2
        conditions = self._world.conditions(middle_s)
        if conditions.overloaded:
            fault, channel = "clipped", 1.0
        return Exposure(middle_s, self._world.paths(times_s), fault, self.channels[channel < 0.5], conditions)

    def note_delivery(self) -> None:
        self._world.on_data()

    def probe_signals(self, exposure: Exposure, points: int) -> Iterator[tuple[Signal, Envelope]]:
        """Each independent signal, with its volts in the probe's channel at even steps through the record."""
        emitters = self._emitters(0.0)
        weights = self._weights(emitters, exposure, 0)
        for source, knots in zip(emitters.sources, weights.T, strict=True):
            yield source.signal, _stretched(knots, points)

    def volts(self, exposure: Exposure, band: Band, source_dbm: float | None = None) -> Envelope:
        """Probe and reference, (2, samples), before any noise. Raises SimulationError if the device has no field."""
        wiring = self._wiring
        volts = np.zeros((2, band.samples), np.complex64)
        level = 1.0
        if wiring.drives_device:
            if source_dbm is None:
                return volts
            level = 10 ** (source_dbm / 20)
        emitters = self._emitters(band.centre_hz)
        weights = [level * self._weights(emitters, exposure, row) for row in range(2)]
        for index, source in enumerate(emitters.sources):
            signal = source.signal.record(band, self.random)
            for row, knots in zip(volts, weights, strict=True):
                row += signal * _stretched(knots[:, index], band.samples)
        if emitters is not self._device and not wiring.drives_device and wiring.phase_wander_rad2_s:
            step_rad = math.sqrt(wiring.phase_wander_rad2_s * band.samples / band.rate_hz / (_KNOTS - 1))
            walk_rad = np.cumsum(step_rad * self.random.standard_normal(_KNOTS))
            phases_rad = _stretched(walk_rad, band.samples).real
            volts *= np.cos(phases_rad) + 1j * np.sin(phases_rad)
        return volts

    def _weights(self, emitters: Emitters, exposure: Exposure, row: int) -> NDArray[np.complex128]:
        """Volts by (knot, signal), of the probe in row 0 or the reference in row 1."""
        conditions = exposure.conditions
        gain = 1 / self._wiring.imbalance if row else conditions.probe_gain
        gain *= conditions.device_on * emitters.gain(exposure.middle_s)
        return gain * np.array([self._patterns_v(emitters, spot) for spot in exposure.paths[row]]) @ emitters.mixing

    def _emitters_about(self, centre_hz: float) -> Emitters:
        if isinstance(self._device, Emitters):
            return self._device
        tones_hz = () if self._wiring.drives_device else self._wiring.tones_hz
        return Emitters([Emitter(self._device, Tone(tone_hz)) for tone_hz in tones_hz or (centre_hz,)])

    def _work_out_patterns(self, emitters: Emitters, spot: Spot | None) -> NDArray[np.complex128]:
        """Volts from each emitter. A tap takes the first of a device's emitters, or every tone of a plain one."""
        if spot is None:
            tapped = np.arange(len(emitters.sources)) < (1 if emitters is self._device else math.inf)
            return tapped.astype(np.complex128) * peak_volts(self._wiring.reference_dbm)
        try:
            volts = np.array([self._world.volts(s.device, s.signal.frequency_hz, spot) for s in emitters.sources])
            if not np.isfinite(volts).all():
                raise ValueError("its field is not finite")
        except Exception as error:  # the device is the user's code; the client should hear why it has no field
            _log.warning("The simulated device has no field to give: %s", error)
            raise SimulationError(f"simulated device: {' '.join(str(error).split())}") from error
        return volts


def _stretched(knots: NDArray[np.complex128] | NDArray[np.float64], samples: int) -> Envelope:
    if len(knots) == 1:
        return knots.astype(np.complex64)
    return np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots).astype(np.complex64)
