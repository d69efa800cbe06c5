"""Taking the reading at one point: sweeps, or dual-probe captures that are reduced at once."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

import drivers
from scanner._acquire.reduction import RecordWatch, Reducer, band_cautions
from scanner._errors import RunError
from scanner._files import replacing
from scanner._readings import Entry
from scanner._scan import BAD_CAPTURE, CLIPPED
from scanner._settings.job import Coherence

_MOST_FLAGGED_IN_A_ROW = 10
_WIDE_LOOKS_HZ = (40e6, 10e6, 2e6)
_WIDE_LOOK_SAMPLES = 4096


class Reader(Protocol):
    def read(self, point: int, new_reference: bool, check_stop: Callable[[], None]) -> Entry: ...


class SweepReader:
    def __init__(self, receiver: drivers.Receiver, sweep: drivers.Sweep, averages: int) -> None:
        self._receiver, self._averages = receiver, averages
        receiver.configure(sweep)

    def read(self, point: int, new_reference: bool, check_stop: Callable[[], None]) -> Entry:
        readings = []
        for _ in range(self._averages):
            check_stop()
            readings.append(self._receiver.acquire())
        mean = average(readings)
        return Entry(mean.probe_v, mean.reference_v)


def average(readings: Sequence[drivers.Reading]) -> drivers.Reading:
    """The mean of both channels, after turning each sweep so that its reference has the first one's phase.

    A free-running source has another phase in every sweep, so a plain mean would tend to zero.
    """
    if len(readings) == 1:
        return readings[0]
    probe_v = np.array([reading.probe_v for reading in readings])
    reference_v = np.array([reading.reference_v for reading in readings])
    turn = np.exp(1j * (np.angle(reference_v[0]) - np.angle(reference_v)))
    return drivers.Reading((probe_v * turn).mean(axis=0), (reference_v * turn).mean(axis=0))


class CaptureReader:
    """A bad capture is taken again. If it stays bad, the point is flagged and holds no value."""

    def __init__(
        self,
        digitizer: drivers.Digitizer,
        window: drivers.Window,
        settings: Coherence,
        averages: int,
        delay_s: float,
        iq_folder: Path | None,
        caution: Callable[[str], None],
    ) -> None:
        self._digitizer, self._asked, self._settings = digitizer, window, settings
        self._averages, self._iq_folder, self._caution = averages, iq_folder, caution
        self._window = digitizer.configure(window)
        self._reducer = Reducer(settings.bandwidth_hz, settings.bands, delay_s)
        self._watch = RecordWatch()
        self._flagged_in_a_row = 0
        self._has_looked = False

    def read(self, point: int, new_reference: bool, check_stop: Callable[[], None]) -> Entry:
        if new_reference:
            self._watch = RecordWatch()
        if not self._has_looked:
            self._has_looked = True
            self._look_beyond_the_band()
        sums = np.zeros((3, self._settings.bands), dtype=complex)
        try:
            for number in range(self._averages):
                capture = self._good_capture(check_stop)
                sums += self._reducer.reduce(capture)
                self._keep(capture, f"{point:07d}-{number}.npz")
        except drivers.BadCaptureError as error:
            return self._flagged(error)
        self._flagged_in_a_row = 0
        cross, power, ref_power = sums / self._averages
        if caution := self._watch.add(ref_power.real.sum(), len(capture.probe_v) / capture.sample_rate_hz):
            self._caution(caution)
        reference_v = np.sqrt(ref_power.real)
        return Entry(cross / np.where(reference_v > 0, reference_v, np.inf), reference_v + 0j, power.real)

    def _good_capture(self, check_stop: Callable[[], None]) -> drivers.Capture:
        for _ in range(self._settings.retakes):
            check_stop()
            try:
                return self._digitizer.capture()
            except drivers.BadCaptureError:
                continue
        check_stop()
        return self._digitizer.capture()

    def _flagged(self, error: drivers.BadCaptureError) -> Entry:
        self._flagged_in_a_row += 1
        if self._flagged_in_a_row >= _MOST_FLAGGED_IN_A_ROW:
            remedy = "Raise range under [receiver]" if error.reason == "clipped" else "Check the link to the receiver"
            raise RunError(
                f"{_MOST_FLAGGED_IN_A_ROW} points in a row gave no good capture. {error} {remedy}, then resume."
            )
        nothing = np.full(self._settings.bands, np.nan)
        return Entry(nothing + 0j, nothing + 0j, nothing, CLIPPED if error.reason == "clipped" else BAD_CAPTURE)

    def _keep(self, capture: drivers.Capture, name: str) -> None:
        if self._iq_folder:
            with replacing(self._iq_folder / name) as temporary, temporary.open("wb") as file:
                np.savez(file, **vars(capture), centre_hz=self._window.centre_hz)

    def _look_beyond_the_band(self) -> None:
        """What lies outside the band leaves no trace in the job's own captures."""
        asked = self._asked
        for bandwidth_hz in (hz for hz in _WIDE_LOOKS_HZ if 1.5 * asked.bandwidth_hz <= hz < asked.centre_hz):
            try:
                wide = drivers.Window(
                    asked.centre_hz, bandwidth_hz, _WIDE_LOOK_SAMPLES, None, asked.range_dbm, asked.source_dbm
                )
                self._digitizer.configure(wide)
                for caution in band_cautions(self._digitizer.capture(), wide, asked):
                    self._caution(caution)
            except (drivers.InstrumentError, drivers.BadCaptureError):
                continue  # too wide for this instrument
            finally:
                self._digitizer.configure(asked)
            return
