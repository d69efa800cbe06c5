"""The live spectrum, from whichever kind of receiver a bench has."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

import drivers
from scanner._bench.wiring import Wiring, sweep_of, window_of
from scanner._errors import InputError
from scanner._settings.job import Coherence, Measure
from scanner._units import PEAK_VOLTS_AT_0_DBM

_Real = NDArray[np.float64]

_SWEPT_POINTS, _STEPPED_POINTS, _SAMPLES = 601, 201, 4096
_SEGMENT_SAMPLES = 256
_SIMULATED_POINTS = 21  # the simulator solves its device anew at each
_RESOLUTIONS_HZ = (1e3, 3e3, 1e4, 3e4, 1e5, 3e5, 1e6)
_PROMINENCE_DB, _OVER_THE_MEDIAN_DB, _MOST_PEAKS = 6.0, 9.0, 5


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Levels at the receiver's probe input."""

    frequencies_hz: _Real
    levels_dbm: _Real

    @property
    def peaks_hz(self) -> list[float]:
        """The lines that stand out, strongest first; if none does, the maximum."""
        from scipy.signal import find_peaks

        levels = self.levels_dbm
        found = find_peaks(levels, height=np.median(levels) + _OVER_THE_MEDIAN_DB, prominence=_PROMINENCE_DB)[0]
        strongest = sorted(found, key=lambda index: -levels[index])[:_MOST_PEAKS] or [levels.argmax()]
        return self.frequencies_hz[strongest].tolist()


class Listener:
    """Keeps the receiver set up between sweeps of the same span."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._link = wiring, ExitStack()
        self._tuned: tuple[tuple[float, float], Callable[[], tuple[_Real, _Real]]] | None = None

    def close(self) -> None:
        self._tuned = None
        self._link.close()

    def describe(self) -> drivers.Description:
        self.close()
        with self._wiring.receiver(Measure.model_construct(), self._wiring.bench.receiver.range_dbm) as receiver:
            return receiver.describe()

    def spectrum(self, start_hz: float, stop_hz: float) -> Spectrum:
        if not 0 < start_hz < stop_hz < math.inf:
            raise InputError("The spectrum must start above 0 Hz, and stop above its start. Correct the span.")
        try:
            if not self._tuned or self._tuned[0] != (start_hz, stop_hz):
                self.close()
                self._tuned = (start_hz, stop_hz), self._tune(start_hz, stop_hz)
            frequencies_hz, volts = self._tuned[1]()
        except BaseException as error:
            try:
                self.close()
            except drivers.DriverError as later:  # the source may still be on
                error.add_note(str(later))
            raise
        return Spectrum(frequencies_hz, 20 * np.log10(np.maximum(volts, 1e-12) / PEAK_VOLTS_AT_0_DBM))

    def _tune(self, start_hz: float, stop_hz: float) -> Callable[[], tuple[_Real, _Real]]:
        bench, span_hz = self._wiring.bench, stop_hz - start_hz
        if bench.receiver.captures:
            digitizer = self._link.enter_context(self._wiring.digitizer())
            centre = Measure.model_construct(frequencies_hz=(start_hz + span_hz / 2,))
            record = Coherence.model_construct(bandwidth_hz=span_hz, samples=_SAMPLES)
            return partial(
                _transformed, digitizer, digitizer.configure(window_of(bench, centre, record, bench.receiver.range_dbm))
            )
        swept = not bench.receiver.has_phase
        points = _SWEPT_POINTS if swept else _SIMULATED_POINTS if bench.simulation else _STEPPED_POINTS
        frequencies_hz = np.linspace(start_hz, stop_hz, points)
        measure = Measure.model_construct(frequencies_hz=tuple(frequencies_hz.tolist()), whole_spectrum=swept)
        if swept:
            resolution_hz = next((hz for hz in _RESOLUTIONS_HZ if hz >= span_hz / _SWEPT_POINTS), _RESOLUTIONS_HZ[-1])
            measure = measure.model_copy(update={"bandwidth_hz": resolution_hz})
        receiver = self._link.enter_context(self._wiring.receiver(measure, bench.receiver.range_dbm))
        receiver.configure(sweep_of(bench, measure))
        return lambda: (frequencies_hz, np.abs(receiver.acquire().probe_v))


def _transformed(digitizer: drivers.Digitizer, window: drivers.Window) -> tuple[_Real, _Real]:
    capture = digitizer.capture()
    taper = np.hanning(min(_SEGMENT_SAMPLES, len(capture.probe_v)))
    # The mean over segments keeps noise from passing for lines.
    segments = capture.probe_v[: len(capture.probe_v) // len(taper) * len(taper)].reshape(-1, len(taper))
    volts = np.fft.fftshift(np.sqrt((np.abs(np.fft.fft(segments * taper)) ** 2).mean(axis=0))) / taper.sum()
    offsets_hz = np.fft.fftshift(np.fft.fftfreq(len(taper), 1 / capture.sample_rate_hz)).astype(float)
    inside = np.abs(offsets_hz) <= window.bandwidth_hz / 2
    return window.centre_hz + offsets_hz[inside], volts[inside]
