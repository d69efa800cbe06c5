"""Any Digitizer as the Receiver of an ordinary scan with a reference probe."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from drivers._errors import BadCaptureError, InstrumentError
from drivers._protocols import Capture, Description, Digitizer, Reading, Sampled, Sweep, Window

_ATTEMPTS = 5
_NOISE_BINS = 1.5  # the noise bandwidth of a Hann window
_LOBE_BINS = 2  # and the half width of its main lobe
_SIGNIFICANT = 10.0  # times the noise in a bin
_WIDEST_WINDOW_HZ = 20e6
_RATE_PER_WIDTH = 1.25
# In units of the sweep's bandwidth:
_REACH = 50  # how far from its nominal frequency a tone is looked for
_LEAST_SPACING = 6  # of tones that can be told apart
_LEAST_WIDTH = 10  # of a window
_WIDEST_GROUP = 1000


@dataclass(frozen=True)
class _Group:
    """Frequencies that share a window."""

    window: Window
    bands_hz: list[tuple[float, float]]  # in which each tone is looked for


class ToneReceiver:
    """The reference channel's phase counts as zero. It owns the digitizer, and closes it in close().

    A tone is taken where the reference channel shows it, so it may be off its nominal frequency or wander. With
    `source_dbm` the reference is still what that channel receives, so the ratio is S21 only up to that path's gain.
    """

    def __init__(self, digitizer: Digitizer, *, range_dbm: float = 0.0) -> None:
        self._digitizer, self._range_dbm = digitizer, range_dbm
        self._groups: list[_Group] = []
        self._tuned: tuple[_Group, Window] | None = None
        self._description: Description | None = None

    def describe(self) -> Description:
        return self._description or self._digitizer.describe()

    def configure(self, sweep: Sweep) -> None:
        self._groups, self._tuned, self._description = [], None, None
        _check(sweep)
        groups = _groups(sweep, self._range_dbm)
        bandwidths_hz = []
        warnings: dict[str, None] = {}  # an ordered set
        for group in reversed(groups):  # each is tried now, and the first stays tuned
            try:
                window = self._tune(group)
            except InstrumentError as error:
                raise InstrumentError(
                    f"{error} The window follows from the sweep's bandwidth of {sweep.bandwidth_hz:g} Hz: a wider "
                    f"one makes it shorter."
                ) from error
            bandwidths_hz.append(_NOISE_BINS * (window.sample_rate_hz or 0) / window.samples)
            # The user has asked for no sample rate, so its rounding is no news.
            warnings |= {text: None for text in self._digitizer.describe().warnings if "sample rate was" not in text}
        own = self._digitizer.describe()
        if not math.isclose(max(bandwidths_hz), sweep.bandwidth_hz, rel_tol=0.1):
            warnings[f"The bandwidth was rounded from {sweep.bandwidth_hz:g} Hz to {max(bandwidths_hz):.3g} Hz."] = None
        settings = {
            "frequencies_hz": list(sweep.frequencies_hz),
            "bandwidth_hz": max(bandwidths_hz),
            "source_dbm": sweep.source_dbm,
            "windows": len(groups),
            "digitizer": dict(own.settings),
        }
        self._groups, self._description = groups, Description(own.identity, settings, tuple(warnings))

    def acquire(self, sampled: Sampled = None) -> Reading:
        if not self._groups:
            raise InstrumentError("The receiver is not set up. Configure it first.")
        tones = []
        for group in self._groups:
            window = self._tune(group)
            tones += _tones(self._capture(), window, group.bands_hz)
        probe_v, reference_v = np.array(tones, np.complex128).T
        return Reading(probe_v, reference_v)

    def close(self) -> None:
        self._groups = []
        self._digitizer.close()

    def _tune(self, group: _Group) -> Window:
        if self._tuned is None or self._tuned[0] is not group:
            self._tuned = None
            self._tuned = group, self._digitizer.configure(group.window)
        return self._tuned[1]

    def _capture(self) -> Capture:
        for _ in range(_ATTEMPTS):
            try:
                return self._digitizer.capture()
            except BadCaptureError as error:
                last = error
        raise BadCaptureError(f"{_ATTEMPTS} captures in a row were bad. The last: {last}", last.reason) from last


def _check(sweep: Sweep) -> None:
    frequencies_hz, bandwidth_hz = sweep.frequencies_hz, sweep.bandwidth_hz
    if not (frequencies_hz and all(low < high for low, high in pairwise((0, *frequencies_hz, math.inf)))):
        raise InstrumentError(f"The receiver needs positive frequencies in ascending order, not {frequencies_hz}.")
    widest_hz = min(_WIDEST_WINDOW_HZ, frequencies_hz[0]) / _LEAST_WIDTH
    if sweep.source_dbm is None:
        widest_hz = min([widest_hz, *((high - low) / _LEAST_SPACING for low, high in pairwise(frequencies_hz))])
    if not 0 < bandwidth_hz <= widest_hz:
        raise InstrumentError(
            f"A digitizer cannot pick out these frequencies with a bandwidth of {bandwidth_hz:g} Hz. Give one above "
            f"zero, and of at most {widest_hz:.4g} Hz."
        )


def _groups(sweep: Sweep, range_dbm: float) -> list[_Group]:
    frequencies_hz, bandwidth_hz, driven = sweep.frequencies_hz, sweep.bandwidth_hz, sweep.source_dbm is not None
    reach_hz = min(_REACH * bandwidth_hz, _WIDEST_WINDOW_HZ / 4, frequencies_hz[0] / 4)
    widest_hz = 0 if driven else min(_WIDEST_GROUP * bandwidth_hz, _WIDEST_WINDOW_HZ / 2, frequencies_hz[0] / 2)
    borders_hz = [-math.inf, *((low + high) / 2 for low, high in pairwise(frequencies_hz)), math.inf]
    members: list[list[tuple[float, tuple[float, float]]]] = []
    for at_hz, (low_hz, high_hz) in zip(frequencies_hz, pairwise(borders_hz), strict=True):
        if driven:  # there is only ever one tone
            low_hz, high_hz = -math.inf, math.inf
        if not members or at_hz - members[-1][0][0] > widest_hz:
            members.append([])
        members[-1].append((at_hz, (max(low_hz, at_hz - reach_hz), min(high_hz, at_hz + reach_hz))))
    groups = []
    for tones in members:
        first_hz, last_hz = tones[0][0], tones[-1][0]
        # Tones fill less than half of it, so that its median is the noise.
        width_hz = min(2 * (last_hz - first_hz) + 4 * reach_hz, _WIDEST_WINDOW_HZ, first_hz)
        rate_hz = _RATE_PER_WIDTH * width_hz
        samples = math.ceil(_NOISE_BINS * rate_hz / bandwidth_hz)
        window = Window((first_hz + last_hz) / 2, width_hz, samples, rate_hz, range_dbm, sweep.source_dbm)
        groups.append(_Group(window, [band_hz for _, band_hz in tones]))
    return groups


def _tones(capture: Capture, window: Window, bands_hz: list[tuple[float, float]]) -> list[tuple[complex, float]]:
    """Probe and reference volts in each band.

    The reference's spectrum is the matched filter for the probe's, whatever the tone's frequency did meanwhile.
    The probe's noise then averages out, and the reference's own is subtracted.
    """
    count = len(capture.reference_v)
    taper = np.hanning(count + 1)[:-1]
    taper /= math.sqrt(count * (taper @ taper))  # so that the bins of a tone add up to its squared amplitude
    probe, reference = np.fft.fftshift(np.fft.fft(np.stack([capture.probe_v, capture.reference_v]) * taper), axes=1)
    offsets_hz = np.fft.fftshift(np.fft.fftfreq(count, 1 / capture.sample_rate_hz))
    power = np.abs(reference) ** 2
    noise = np.median(power[np.abs(offsets_hz) <= window.bandwidth_hz / 2]) / math.log(2)
    tones = []
    for band_hz in bands_hz:
        start, stop = np.searchsorted(offsets_hz + window.centre_hz, band_hz)
        line = start + _line(power[start:stop], noise)
        if not (total := power[line].sum()):
            raise InstrumentError(
                f"The reference channel shows nothing near {sum(band_hz) / 2:g} Hz. Check its cable and range."
            )
        signal = max(total - noise * len(line), total / 2)
        tones.append((np.vdot(reference[line], probe[line]) / math.sqrt(signal), math.sqrt(signal)))
    return tones


def _line(power: NDArray[np.float64], noise: float) -> NDArray[np.intp]:
    """The bins of the strongest spectral line: its peak, and all that joins on to it above the noise."""
    if not len(power):
        return np.arange(0)
    peak = power.argmax()
    strong = power > max(_SIGNIFICANT * noise, 1e-5 * power[peak])
    strong[peak] = True
    bins = np.flatnonzero(strong)
    runs = np.split(bins, np.flatnonzero(np.diff(bins) > 2 * _LOBE_BINS) + 1)
    run = next(run for run in runs if run[0] <= peak <= run[-1])
    return np.arange(max(0, min(run[0], peak - _LOBE_BINS)), min(len(power), max(run[-1], peak + _LOBE_BINS) + 1))
