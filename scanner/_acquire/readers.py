"""Taking the reading at one point: sweeps, or dual-probe captures that are reduced at once.

A bad sweep or capture is taken again. If it stays bad, `read` raises BadCaptureError.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

import drivers
from scanner._acquire.reduction import RecordWatch, Reducer, band_cautions
from scanner._files import replacing
from scanner._readings import Entry
from scanner._settings.job import Job, Measure

_T = TypeVar("_T")
_WIDE_LOOKS_HZ = (40e6, 10e6, 2e6)
_WIDE_LOOK_SAMPLES = 4096


class Stance(NamedTuple):
    """A reader's say in where the probe is."""

    take: Callable[[], None]  # before each sweep or capture: returns with the probe at rest at the point
    release: Callable[[], None] | None  # once the last is sampled; if it turns out bad, `take` brings the probe back


class Reader(Protocol):
    def read(self, stance: Stance, point: int | None) -> Entry: ...  # raw IQ is kept under `point`, if there is one

    def forget(self) -> None: ...  # what it has learnt of the reference, which has moved

    def take_over(self, earlier: "Reader") -> None: ...  # from the reader of a lost connection


class SweepReader:
    def __init__(self, receiver: drivers.Receiver, sweep: drivers.Sweep, measure: Measure) -> None:
        self._receiver, self._measure = receiver, measure
        receiver.configure(sweep)

    def read(self, stance: Stance, point: int | None) -> Entry:
        mean = average(list(_good_ones(self._receiver.acquire, self._measure, stance)))
        return Entry(mean.probe_v, mean.reference_v)

    def forget(self) -> None:
        """Sweeps have no memory."""

    def take_over(self, earlier: Reader) -> None:
        """Sweeps have no memory."""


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


def _good_ones(sample: Callable[[Callable[[], None] | None], _T], measure: Measure, stance: Stance) -> Iterator[_T]:
    for left in range(measure.averages - 1, -1, -1):
        for retakes_left in range(measure.retakes, -1, -1):
            stance.take()
            try:
                good = sample(None if left else stance.release)
                break
            except drivers.BadCaptureError:
                if not retakes_left:
                    raise
        yield good


class CaptureReader:
    def __init__(
        self,
        digitizer: drivers.Digitizer,
        window: drivers.Window,
        job: Job,
        delay_s: float,
        iq_folder: Path | None,
        caution: Callable[[str], None],
    ) -> None:
        assert job.coherence
        self._digitizer, self._asked, self._measure, self._bands = digitizer, window, job.measure, job.coherence.bands
        self._iq_folder, self._caution = iq_folder, caution
        self._window = digitizer.configure(window)
        self._reducer = Reducer(window.bandwidth_hz, self._bands, delay_s)
        self._watch = RecordWatch()
        self._has_looked = False

    def forget(self) -> None:
        self._watch = RecordWatch()

    def take_over(self, earlier: Reader) -> None:
        assert isinstance(earlier, CaptureReader)
        self._watch, self._has_looked = earlier._watch, earlier._has_looked

    def read(self, stance: Stance, point: int | None) -> Entry:
        if not self._has_looked:
            stance.take()
            self._has_looked = True
            self._look_beyond_the_band()
        sums = np.zeros((3, self._bands), dtype=complex)
        for number, capture in enumerate(_good_ones(self._digitizer.capture, self._measure, stance)):
            sums += self._reducer.reduce(capture)
            if self._iq_folder and point is not None:
                with (
                    replacing(self._iq_folder / f"{point:07d}-{number}.npz") as temporary,
                    temporary.open("wb") as file,
                ):
                    np.savez(file, **vars(capture), centre_hz=self._window.centre_hz)
        cross, power, ref_power = sums / self._measure.averages
        if point is not None and (
            caution := self._watch.add(ref_power.real.sum(), len(capture.probe_v) / capture.sample_rate_hz)
        ):
            self._caution(caution)
        reference_v = np.sqrt(ref_power.real)
        return Entry(cross / np.where(reference_v > 0, reference_v, np.inf), reference_v + 0j, power.real)

    def _look_beyond_the_band(self) -> None:
        """What lies outside the band leaves no trace in the job's own captures."""
        asked = self._asked
        for bandwidth_hz in (hz for hz in _WIDE_LOOKS_HZ if 1.5 * asked.bandwidth_hz <= hz < asked.centre_hz):
            wide = drivers.Window(
                asked.centre_hz, bandwidth_hz, _WIDE_LOOK_SAMPLES, None, asked.range_dbm, asked.source_dbm
            )
            cautions = None
            with suppress(drivers.InstrumentError, drivers.BadCaptureError):  # too wide for this instrument
                self._digitizer.configure(wide)
                cautions = band_cautions(self._digitizer.capture(), wide, asked)
            self._digitizer.configure(asked)
            if cautions is not None:
                for caution in cautions:
                    self._caution(caution)
                return
