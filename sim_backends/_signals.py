"""What an emitter sends, as a complex envelope of unit mean square. Frequencies are absolute.

Nothing ties a capture's trigger to a signal, so each record begins at a random point of every cycle.
"""

import math
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_backends._errors import SimulationError

Envelope = NDArray[np.complex64]


class Band(NamedTuple):
    """What a record lets through, and how it is sampled. What passes but exceeds the rate aliases."""

    low_hz: float
    high_hz: float
    centre_hz: float  # which is mixed down to zero
    rate_hz: float
    samples: int


@dataclass(frozen=True)
class Tone:
    frequency_hz: float

    def __post_init__(self) -> None:
        _check(self)

    def record(self, band: Band, random: np.random.Generator) -> Envelope:
        return _line(self.frequency_hz, random.random(), band)


@dataclass(frozen=True)
class AmTone:
    frequency_hz: float
    modulation_hz: float
    depth: float  # 0 to 1

    def __post_init__(self) -> None:
        _check(self, share="depth")

    def record(self, band: Band, random: np.random.Generator) -> Envelope:
        carrier, modulation = random.random(2).tolist()  # phases, in turns
        total = _line(self.frequency_hz, carrier, band)
        for side in (-1, 1):
            sideband = _line(self.frequency_hz + side * self.modulation_hz, carrier + side * modulation, band)
            total += sideband * np.float32(self.depth / 2)
        return total / np.float32(math.sqrt(1 + self.depth**2 / 2))


@dataclass(frozen=True)
class BandNoise:
    """Gaussian, and flat over its band."""

    frequency_hz: float
    bandwidth_hz: float

    def __post_init__(self) -> None:
        _check(self)

    def record(self, band: Band, random: np.random.Generator) -> Envelope:
        low_hz = max(band.low_hz, self.frequency_hz - self.bandwidth_hz / 2)
        high_hz = min(band.high_hz, self.frequency_hz + self.bandwidth_hz / 2)
        return flat_noise(band._replace(low_hz=low_hz, high_hz=high_hz), 1 / self.bandwidth_hz, random)[0]


@dataclass(frozen=True)
class Bursts:
    """A microwave oven: on for part of each mains period, during which it sweeps upwards through its band."""

    frequency_hz: float
    bandwidth_hz: float
    mains_hz: float = 50.0
    duty: float = 0.5

    def __post_init__(self) -> None:
        _check(self, share="duty")
        if not self.duty:
            raise SimulationError(f"{self} is never on. Give a duty above zero.")

    def record(self, band: Band, random: np.random.Generator) -> Envelope:
        periods = random.random() + np.arange(band.samples) * (self.mains_hz / band.rate_hz)
        burst = periods.astype(np.intp)
        progress = (periods - burst) / self.duty
        start_hz = self.frequency_hz - self.bandwidth_hz / 2
        now_hz = start_hz + self.bandwidth_hz * progress
        heard = (progress < 1) & (band.low_hz <= now_hz) & (now_hz <= band.high_hz)
        mean_offset_hz = (start_hz + now_hz[heard]) / 2 - band.centre_hz
        turns = mean_offset_hz * progress[heard] * (self.duty / self.mains_hz)
        turns += random.random(burst[-1] + 1)[burst[heard]]  # the tube starts afresh each time
        envelope = np.zeros(band.samples, np.complex64)
        envelope[heard] = np.exp(2j * np.pi * turns) / math.sqrt(self.duty)
        return envelope


Signal = Tone | AmTone | BandNoise | Bursts


def flat_noise(band: Band, density: float, random: np.random.Generator, rows: int = 1) -> Envelope:
    """Independent records, (rows, samples), with a mean square of `density` in each hertz of the band."""
    from scipy.fft import ifft  # NumPy's needs five times the memory

    spectrum = random.standard_normal((rows, 2 * band.samples), np.float32).view(np.complex64)
    spectrum *= _root_widths(band) * np.float32(math.sqrt(density / 2))
    return ifft(spectrum, norm="forward", overwrite_x=True)


@lru_cache(maxsize=8)
def _root_widths(band: Band) -> NDArray[np.float32]:
    """The root of how many hertz of the band fall, or fold, into each bin."""
    count, bin_hz = band.samples, band.rate_hz / band.samples
    laps, rest = divmod(max(0.0, band.high_hz - band.low_hz) / bin_hz, count)
    start = ((band.low_hz - band.centre_hz) / bin_hz + 0.5) % count
    covered = np.diff(np.clip(np.arange(2.0 * count + 1), start, start + rest))
    return np.sqrt((laps + covered[:count] + covered[count:]) * bin_hz).astype(np.float32)


def _line(frequency_hz: float, start_turns: float, band: Band) -> Envelope:
    if not band.low_hz <= frequency_hz <= band.high_hz:
        return np.zeros(band.samples, np.complex64)
    # As an outer product, a million samples need only two thousand exponentials.
    side = math.isqrt(band.samples) + 1
    turns = (frequency_hz - band.centre_hz) / band.rate_hz * np.arange(side)
    coarse, fine = np.exp(2j * np.pi * np.array([start_turns + side * turns, turns])).astype(np.complex64)
    return (coarse[:, None] * fine).ravel()[: band.samples]


def _check(signal: "Signal", share: str = "") -> None:
    for name in (field.name for field in fields(signal)):
        value = getattr(signal, name)
        if not (0 <= value <= 1 if name == share else 0 < value < math.inf):
            wanted = "from 0 to 1" if name == share else "that is finite and above zero"
            raise SimulationError(f"{name} of {type(signal).__name__} is {value}. Give a number {wanted}.")
