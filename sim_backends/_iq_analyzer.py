"""A two-channel IQ analyzer with a tracking generator: its settings, trigger and last record. It parses nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from sim_backends._errors import SimulationError
from sim_backends._inputs import Inputs
from sim_backends._signals import Band, Envelope, flat_noise
from sim_backends._world import peak_volts

CHANNELS = (1, 2)
LIMITS = {
    "centre_hz": (9e3, 43e9),
    "bandwidth_hz": (100.0, 40e6),
    "rate_hz": (100.0, 100e6),
    "samples": (2, 1 << 22),
    "range_dbm": (-100.0, 30.0),
    "source_dbm": (-60.0, 0.0),
}

_HEADROOM = math.sqrt(2)  # over a tone at the reference level
_CONVERTER_NOISE = 1e-7  # of the reference level; so that no two records are ever equal


@dataclass
class Settings:
    centre_hz: float = 1e9
    bandwidth_hz: float = 1e6
    rate_hz: float = 1.25e6
    samples: int = 1000
    ranges_dbm: dict[int, float] = field(default_factory=lambda: dict.fromkeys(CHANNELS, 0.0))
    source_dbm: float = -10.0
    source_on: bool = False
    synchronous: bool = False  # else each channel has an oscillator and a trigger of its own


class IqAnalyzer:
    """Call `changed` after touching the settings."""

    def __init__(self, inputs: Inputs) -> None:
        self.settings = Settings()
        self.overloaded: set[int] = set()
        self.captures = 0  # that have ended
        self.failure: str | None = None  # why the last capture holds nothing; for the dialect to report and clear
        self._inputs = inputs
        self._now_s, self._start_s, self._end_s = 0.0, 0.0, math.inf
        self._records: dict[int, Envelope] = {}
        self._delivered: dict[int, Envelope] = {}
        self._cut_channel: int | None = None

    @property
    def busy(self) -> bool:
        return self._end_s < math.inf

    def due_s(self) -> float:
        return self._end_s

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        if now_s >= self._end_s:
            self._finish()

    def reset(self) -> None:
        self.settings = Settings()
        self.changed()

    def changed(self) -> None:
        self._end_s, self._records, self._delivered, self.overloaded = math.inf, {}, {}, set()

    def start(self) -> None:
        self._start_s, self._end_s = self._now_s, self._now_s + self.settings.samples / self.settings.rate_hz

    def read(self, channel: int) -> Envelope | None:
        """The last whole record, however old, in peak volts. None if there is none."""
        if (record := self._records.get(channel)) is None:
            return None
        self._inputs.note_delivery()
        if channel == self._cut_channel:
            return record[: len(record) * 2 // 3]
        self._delivered[channel] = record
        return record

    def _finish(self) -> None:
        settings, inputs = self.settings, self._inputs
        exposure = inputs.expose(self._start_s, self._end_s)
        self._end_s, self._records, self._cut_channel, self.overloaded = math.inf, {}, None, set()
        self.captures += 1
        centre_hz, half_hz = settings.centre_hz, settings.bandwidth_hz / 2
        band = Band(centre_hz - half_hz, centre_hz + half_hz, centre_hz, settings.rate_hz, settings.samples)
        source_dbm = settings.source_dbm if settings.source_on else None
        try:
            volts = inputs.volts(exposure, band, source_dbm)
            if not settings.synchronous:
                volts[0] = inputs.volts(exposure, band, source_dbm)[0]
        except SimulationError as error:
            self.failure = str(error)
            return
        floor_v2_hz = (_CONVERTER_NOISE * peak_volts(max(settings.ranges_dbm.values()))) ** 2 / settings.bandwidth_hz
        volts += flat_noise(band, inputs.noise_v2_hz + floor_v2_hz, inputs.random, rows=2)
        for channel, record in zip(inputs.channels, volts, strict=True):
            limit_v = _HEADROOM * peak_volts(settings.ranges_dbm[channel])
            fault = exposure.fault if channel == exposure.faulty_channel else None
            if fault == "clipped":  # a passing interferer
                record[len(record) // 2 :] += 2 * limit_v + np.abs(record).max()
            if np.abs(record).max() > limit_v:
                self.overloaded.add(channel)
                np.clip(record.view(np.float32), -limit_v, limit_v, out=record.view(np.float32))
            if fault == "mismatched" and channel in self._delivered:
                record = self._delivered[channel]
            elif fault in ("truncated", "mismatched"):
                self._cut_channel = channel
            self._records[channel] = record
