"""Getting a good reading, through whatever the receiver and the device do meanwhile."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

import drivers
from scanner._acquire.controls import Controls
from scanner._acquire.logbook import Logbook
from scanner._acquire.readers import CaptureReader, Reader, Stance, SweepReader
from scanner._bench.wiring import Wiring, sweep_of, window_of
from scanner._errors import RunError
from scanner._readings import WEAK_BELOW, Entry, reference_is_heard
from scanner._scan import BAD_CAPTURE, CLIPPED
from scanner._settings.job import Job
from scanner._units import duration, hertz_list

_MOST_FLAGGED_IN_A_ROW = 10
_RANGE_STEP_DB = 10.0
_AWAKE_ABOVE = 0.5  # of the reference's usual amplitude; well above WEAK_BELOW, so that it does not flutter
_LISTEN_EVERY_S = 2.0
_LEVEL_MEMORY = 0.9


class Listening:
    def __init__(self, wiring: Wiring, job: Job, iq_folder: Path | None, controls: Controls, logbook: Logbook) -> None:
        self._wiring, self._job, self._iq_folder = wiring, job, iq_folder
        self._controls, self._logbook = controls, logbook
        self._range_dbm = wiring.bench.receiver.range_dbm
        self._link = ExitStack()
        self._usual_v = 0.0
        self._flagged_in_a_row = 0
        has_reference = wiring.bench.receiver.has_reference_probe and not job.coherence
        self._checks_reference = has_reference and wiring.bench.recovery.check_reference

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.push(self)
            self._reader, self.description = self._connect()
            undo.pop_all()
        return self

    def __exit__(self, *failure: object) -> None:
        self._link.__exit__(*failure)  # type: ignore[arg-type]

    def expect(self, reference_v: float) -> None:
        """The reference has been placed, and this is its usual amplitude there, or 0 if that is not known yet."""
        self._usual_v = reference_v
        self._reader.forget()

    def read(self, stance: Stance, point: int | None) -> Entry:
        """A reading that stays bad comes back flagged, with no value."""
        if not self._usual_v and self._checks_reference:
            self._wait_for_a_reference(Stance(stance.take, None))
        entry = self._read_in_range(stance, point)
        if not entry.faults and _amplitude_v(entry) < WEAK_BELOW * self._usual_v:
            entry = self._wait_for_the_device(stance, point)
        if not entry.faults:
            amplitude_v = _amplitude_v(entry)
            self._usual_v = _LEVEL_MEMORY * (self._usual_v or amplitude_v) + (1 - _LEVEL_MEMORY) * amplitude_v
        return entry

    def _read_in_range(self, stance: Stance, point: int | None) -> Entry:
        settings = self._wiring.bench.receiver
        while True:
            outcome = self._controls.persist(lambda: self._read_or_refusal(stance, point), self._mend)
            if isinstance(outcome, Entry):
                self._flagged_in_a_row = 0
                return outcome
            if outcome.reason != "clipped" or not settings.has_range or self._range_dbm >= settings.highest_range_dbm:
                return self._flagged(outcome)
            self._range_dbm = min(self._range_dbm + _RANGE_STEP_DB, settings.highest_range_dbm)
            self._controls.persist(self._reconnect, lambda error: None)
            self._logbook.incident(
                "range_raised", f"The receiver was overloaded; its range is now {self._range_dbm:g} dBm."
            )

    def _read_or_refusal(self, stance: Stance, point: int | None) -> Entry | drivers.BadCaptureError:
        try:
            return self._reader.read(stance, point)
        except drivers.BadCaptureError as error:
            return error

    def _flagged(self, error: drivers.BadCaptureError) -> Entry:
        self._flagged_in_a_row += 1
        if self._flagged_in_a_row >= _MOST_FLAGGED_IN_A_ROW:
            remedy = "Add an attenuator, or raise highest_range" if error.reason == "clipped" else "Check the link"
            raise RunError(
                f"{_MOST_FLAGGED_IN_A_ROW} points in a row gave no good reading. {error} {remedy}, then resume."
            )
        nothing = np.full(len(self._job.frequencies_hz), np.nan)
        power = nothing if self._job.coherence else None
        return Entry(nothing + 0j, nothing + 0j, power, CLIPPED if error.reason == "clipped" else BAD_CAPTURE)

    def _wait_for_a_reference(self, stance: Stance) -> None:
        """Before the first reading, so that noise is never learnt as the reference's usual level."""
        naps = self._naps(
            "The reference shows only noise. Waiting for the device to start.",
            "The reference has shown only noise for {}. Switch the device on, and check the reference probe. If the "
            "source itself is noise, set check_reference = false under [recovery].",
        )
        read, averages = partial(self._read_in_range, stance, None), self._job.measure.averages
        while (heard := reference_is_heard(read, averages)) is not None and not heard.any():
            next(naps)
        if heard is not None and not heard.all():
            self._logbook.caution(
                f"At {hertz_list(np.array(self._job.frequencies_hz)[~heard])} the reference shows only noise, so the "
                "readings there mean nothing. Move the reference probe, or leave those frequencies out."
            )

    def _naps(self, notice: str, failure: str) -> Iterator[float]:
        """Each step waits a little, and gives the time waited so far. `failure` has a place for the limit."""
        limit_s, waited_s, began_s = self._wiring.bench.recovery.wait_for_device_s, 0.0, time.monotonic()
        self._controls.events.notice(notice)
        while max(waited_s, time.monotonic() - began_s) < limit_s:
            self._controls.wait(_LISTEN_EVERY_S, self._wiring.sleep)
            waited_s += _LISTEN_EVERY_S
            yield waited_s
        raise RunError(failure.format(duration(limit_s)))

    def _wait_for_the_device(self, stance: Stance, point: int | None) -> Entry:
        entry = self._read_in_range(stance, point)
        if entry.faults or _amplitude_v(entry) >= _AWAKE_ABOVE * self._usual_v:
            return entry  # a gap between bursts
        naps = self._naps(
            "The reference has dropped out. Waiting for the device to come back.",
            "The reference has been gone for {}. Wake the device, and check the reference probe.",
        )
        while entry.faults or _amplitude_v(entry) < _AWAKE_ABOVE * self._usual_v:
            waited_s = next(naps)
            entry = self._read_in_range(stance, None)
        self._logbook.incident("device_slept", f"The device is back after {duration(waited_s)}.")
        # It may have woken in the middle of that reading.
        again = self._read_in_range(stance, point)
        return (
            again
            if again.faults or _amplitude_v(again) >= _AWAKE_ABOVE * self._usual_v
            else self._wait_for_the_device(stance, point)
        )

    def _mend(self, error: drivers.DriverError) -> None:
        self._reconnect()
        self._logbook.incident("receiver_reconnected", "The receiver was connected and set up again.")

    def _reconnect(self) -> None:
        with suppress(drivers.DriverError):  # setting it up again deals with RF
            self._link.close()
        reader, _ = self._connect(self.description.identity)
        reader.take_over(self._reader)
        self._reader = reader

    def _connect(self, identity: str | None = None) -> tuple[Reader, drivers.Description]:
        bench, job = self._wiring.bench, self._job
        if job.coherence is None:
            receiver = self._link.enter_context(self._wiring.receiver(job.measure, self._range_dbm))
            _require_same(receiver.describe(), identity)
            return SweepReader(receiver, sweep_of(bench, job.measure), job.measure), receiver.describe()
        assert bench.reference
        digitizer = self._link.enter_context(self._wiring.digitizer())
        _require_same(digitizer.describe(), identity)
        window = window_of(bench, job.measure, job.coherence, self._range_dbm)
        reader = CaptureReader(digitizer, window, job, bench.reference.delay_s, self._iq_folder, self._logbook.caution)
        return reader, digitizer.describe()


def _require_same(description: drivers.Description, identity: str | None) -> None:
    if identity not in (None, description.identity):
        raise RunError(f"Another receiver now answers: {description.identity}, not {identity}. Check its address.")


def _amplitude_v(entry: Entry) -> float:
    return math.sqrt(np.vdot(entry.reference_v, entry.reference_v).real)
