"""From a two-channel capture to three numbers a band, and signs that the captures cannot hold the signal.

The mean of probe times conjugated reference is eq. 2 of Nishina and Chen, "Estimation of Equivalent Current
Distribution of Modulated EM Radiation Source".
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft

import drivers
from scanner._units import hertz

_CHUNK = 1 << 14  # single-precision sums stay exact enough over this many samples
_TAPERED_SHARE = 0.05  # at each end of a record
_OVER_THE_NOISE = 10.0
_TOLERATED_OUTSIDE = 0.05  # of the power
_WATCHED_CAPTURES = 24
_SPARED_CAPTURES = 3  # the weakest may have caught the device falling asleep
_TOLERATED_SCATTER = 0.25


class Reducer:
    def __init__(self, bandwidth_hz: float, bands: int, delay_s: float) -> None:
        """`delay_s` is how much later the reference channel gets a signal than the probe channel."""
        self._bandwidth_hz, self._bands, self._delay_s = bandwidth_hz, bands, delay_s
        self._prepared_for: tuple[int, float] | None = None

    def reduce(self, capture: drivers.Capture) -> NDArray[np.complex128]:
        """(3, bands): the mean of probe times conjugated reference, and the two mean squares."""
        count = len(capture.probe_v)
        if self._bands == 1 and not self._delay_s:
            return _sums(capture.probe_v, capture.reference_v)[:, None] / count
        if self._prepared_for != (count, capture.sample_rate_hz):
            self._prepare(count, capture.sample_rate_hz)
        probe, reference = (
            fft.fft(volts * self._taper, overwrite_x=True) for volts in (capture.probe_v, capture.reference_v)
        )
        if self._delay_s:
            reference *= self._advance
        return np.array([sum(_sums(probe[part], reference[part]) for part in parts) for parts in self._bins]).T

    def _prepare(self, count: int, rate_hz: float) -> None:
        self._prepared_for = (count, rate_hz)
        # Soft ends keep a strong tone out of other bands. The scale makes a band's bins add up to its mean square.
        from_end = np.minimum(np.arange(count) + 0.5, np.arange(count, 0, -1) - 0.5) / (_TAPERED_SHARE * count)
        taper = np.sin(np.pi / 2 * np.minimum(from_end, 1)) ** 2
        self._taper = (taper / np.sqrt(count * np.sum(taper**2))).astype(np.float32)
        self._advance = np.exp(2j * np.pi * fft.fftfreq(count, 1 / rate_hz) * self._delay_s).astype(np.complex64)
        edges = np.ceil(np.linspace(-0.5, 0.5, self._bands + 1) * min(self._bandwidth_hz / rate_hz, 1) * count).astype(
            int
        )
        # Bins below the centre stand at the end of a transform.
        self._bins = [
            (slice(count + min(low, 0), count + min(high, 0)), slice(max(low, 0), max(high, 0)))
            for low, high in pairwise(edges)
        ]


def _sums(probe: NDArray[np.complex64], reference: NDArray[np.complex64]) -> NDArray[np.complex128]:
    sums = np.zeros(3, dtype=complex)
    for start in range(0, len(probe), _CHUNK):
        a, b = probe[start : start + _CHUNK], reference[start : start + _CHUNK]
        sums += np.vdot(b, a), np.vdot(a, a), np.vdot(b, b)
    return sums


def band_cautions(capture: drivers.Capture, wide: drivers.Window, asked: drivers.Window) -> list[str]:
    """From one capture of a wider band: whether the signal reaches beyond the band that the job asks for."""
    count = len(capture.probe_v)
    offsets_hz = fft.fftfreq(count, 1 / capture.sample_rate_hz)
    seen = np.abs(offsets_hz) <= wide.bandwidth_hz / 2
    power = sum(np.abs(fft.fft(volts * np.hanning(count))) ** 2 for volts in (capture.probe_v, capture.reference_v))
    power = np.where(seen & (power > _OVER_THE_NOISE * np.median(np.asarray(power)[seen])), power, 0)
    outside = power * (np.abs(offsets_hz) > asked.bandwidth_hz / 2 + 2 * offsets_hz[1])
    if outside.sum() <= _TOLERATED_OUTSIDE * power.sum():
        return []
    return [
        f"{outside.sum() / power.sum():.0%} of the signal lies outside the captured {hertz(asked.bandwidth_hz)}, "
        "most at "
        f"{hertz(round(asked.centre_hz + offsets_hz[outside.argmax()], -3))}, and is not in the scan. "
        "If it comes from the device, raise coherence.bandwidth."
    ]


class RecordWatch:
    """A record that spans the signal's beats and bursts finds the same power at a fixed reference every time."""

    def __init__(self) -> None:
        self._powers: list[float] = []

    def add(self, ref_power: float, record_s: float) -> str | None:
        if len(self._powers) == _WATCHED_CAPTURES:
            return None
        self._powers.append(ref_power)
        powers = sorted(self._powers)[_SPARED_CAPTURES:] or [0.0]
        scatter = float(np.std(powers) / (np.mean(powers) or 1))
        if len(self._powers) < _WATCHED_CAPTURES or scatter <= _TOLERATED_SCATTER:
            return None
        return (
            f"The reference's power changes by over {_TOLERATED_SCATTER:.0%} from one capture to the next, "
            "so a record of "
            f"{record_s * 1e3:.3g} ms is shorter than the signal's beats or bursts. Raise coherence.samples."
        )
