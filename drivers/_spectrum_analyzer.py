"""Swept spectrum analyzers of Keysight, Rohde & Schwarz and Rigol as a Receiver of magnitudes."""

import math
import re
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers._captures import peak_volts
from drivers._errors import BadCaptureError, InstrumentError
from drivers._protocols import Description, Reading, Sampled, Sweep
from drivers._scpi_dialogue import ScpiDialogue
from drivers._spectrum_bins import Bins, points_of, share_out, span_over, spot_bins, touching_bins
from drivers._visa import VisaLink

_PRESET_S = 20.0
_SWEEPING = 8  # in the operation status register
_MOST_HELD_SWEEPS = 16  # a longer hold slows the sweeps, as each costs a trace's transfer
_RANGE_TOLERANCE_DB = 1.0


@dataclass(frozen=True)
class _Dialect:
    identity: str
    preset: tuple[str, ...]
    detector: str
    reference_level: str
    text_format: str = "FORM ASC"
    trace: str = "TRAC? TRACE1"
    plain: bool = False  # takes one command a message, and *OPC? may not wait for a sweep


_DIALECTS = {
    "keysight": _Dialect(
        r"(Keysight|Agilent)[^,]*,\s*N90[0-4]\d[AB]", ("INST:SEL SA", "*RST"), "DET:TRAC", "DISP:WIND:TRAC:Y:RLEV"
    ),
    "rohde-schwarz": _Dialect(r"Rohde[^,]*Schwarz,\s*(FSV|FPC)", ("*RST",), "DET", "DISP:TRAC:Y:RLEV"),
    "rigol": _Dialect(
        r"Rigol[^,]*,\s*DSA8\d\d",
        ("*RST",),
        "DET",
        "DISP:WINDOW:TRAC:Y:SCAL:RLEV",
        text_format="FORM:TRAC:DATA ASC",
        trace="TRAC:DATA? TRACE1",
        plain=True,
    ),
}


def dialect_of(identity: str) -> str | None:
    return next((name for name, d in _DIALECTS.items() if re.match(d.identity, identity, re.IGNORECASE)), None)


@dataclass(frozen=True)
class _Span:
    tuning: tuple[str, str]
    state: dict[str, str]  # query -> reply, which must be the same after every sweep
    bins: list[slice]  # of the trace
    sweep_s: float


@dataclass(frozen=True)
class _Setup:
    spans: list[_Span]
    points: int
    range_dbm: float
    description: Description


class SpectrumAnalyzer:
    """Each value is the peak in a bin about its frequency, as a real `probe_v`; `reference_v` is 1.

    A bin is one resolution bandwidth wide or, with `whole_spectrum`, reaches to its neighbours. Each span is swept for
    at least `hold_s`, and the highest value kept. Connecting changes nothing; configure() presets the analyzer. After
    any failure but a BadCaptureError it must be configured again.
    """

    def __init__(
        self,
        link: VisaLink,
        *,
        dialect: str | None = None,
        whole_spectrum: bool = False,
        hold_s: float = 0.0,
        range_dbm: float = 0.0,
    ) -> None:
        self._link = link
        self._whole_spectrum, self._hold_s, self._range_dbm = whole_spectrum, hold_s, range_dbm
        self._setup: _Setup | None = None
        try:
            if dialect is not None and dialect not in _DIALECTS:
                raise InstrumentError(f"No analyzer dialect is called {dialect!r}. Choose from {', '.join(_DIALECTS)}.")
            if not (0 <= hold_s < math.inf and math.isfinite(range_dbm)):
                raise InstrumentError(
                    f"The analyzer at {link.resource} needs a hold of zero or more seconds and a finite range, "
                    f"not {hold_s} s and {range_dbm} dBm."
                )
            self._identity = link.query("*IDN?")
            if not (dialect := dialect or dialect_of(self._identity)):
                raise InstrumentError(
                    f"The instrument at {link.resource} calls itself {self._identity!r}, which is no known spectrum "
                    f"analyzer. Check the address, or name the dialect that it speaks: {', '.join(_DIALECTS)}."
                )
        except BaseException:
            link.close()
            raise
        self._dialect_name, self._dialect = dialect, _DIALECTS[dialect]
        self._dialogue = ScpiDialogue(link, joins=not self._dialect.plain)
        self._name = self._dialogue.name

    def describe(self) -> Description:
        return self._setup.description if self._setup else Description(self._identity)

    def configure(self, sweep: Sweep) -> None:
        self._setup = None
        bins = self._bins(sweep)
        state = self._preset(sweep)
        bandwidth_hz, range_dbm = (self._dialogue.number(reply) for reply in list(state.values())[-2:])
        if not 0.3 <= bandwidth_hz / sweep.bandwidth_hz <= 3.4:  # some have only steps of 1, 3, 10
            raise self._dialogue.not_as_asked("resolution bandwidth", sweep.bandwidth_hz, bandwidth_hz, "Hz")
        if abs(range_dbm - self._range_dbm) > _RANGE_TOLERANCE_DB:
            raise self._dialogue.not_as_asked("range", self._range_dbm, range_dbm, "dBm")
        warnings = []
        if not math.isclose(bandwidth_hz, sweep.bandwidth_hz, rel_tol=1e-6):
            warnings.append(f"The resolution bandwidth was rounded from {sweep.bandwidth_hz:g} to {bandwidth_hz:g} Hz.")

        # Not every model can be asked for its point count, so a trial sweep shows it.
        self._sweep(self._span(spot_bins(sweep.frequencies_hz[:1], bandwidth_hz).clip(None, bins[0].mean()), 2, {}))
        points = len(self._dialogue.text_numbers(self._dialect.trace, None))
        if points < 2:
            raise InstrumentError(f"{self._name} sent a trace of one point. Check that it is in spectrum mode.")
        try:
            spans = self._spans(bins, points, state)
        except InstrumentError:
            spans = self._spans(bins.clip(sweep.frequencies_hz[0], sweep.frequencies_hz[-1]), points, state)
            warnings.append("The analyzer's range ends within an outer bin, so both stop at their frequencies.")
        settings = {
            "dialect": self._dialect_name,
            "frequencies_hz": list(sweep.frequencies_hz),
            "bandwidth_hz": bandwidth_hz,
            "source_dbm": None,
            "range_dbm": range_dbm,
            "detector": "peak",
            "whole_spectrum": self._whole_spectrum,
            "hold_s": self._hold_s,
            "trace_points": points,
            "spans": len(spans),
            "sweep_time_s": sum(span.sweep_s * self._repeats(span) for span in spans),
            "overload": "level",
        }
        self._setup = _Setup(spans, points, range_dbm, Description(self._identity, settings, tuple(warnings)))

    def acquire(self, sampled: Sampled = None) -> Reading:
        setup, self._setup = self._setup, None
        if setup is None:
            raise InstrumentError(f"{self._name} is not set up, or has failed since. Configure it first.")
        traces_dbm = [self._held_trace(setup, span) for span in setup.spans]
        self._setup = setup
        if (highest_dbm := max(trace.max() for trace in traces_dbm)) > setup.range_dbm:
            raise BadCaptureError(
                f"{self._name} shows {highest_dbm:.1f} dBm, above its range of {setup.range_dbm:g} dBm. Raise the "
                f"range, or add attenuation.",
                "clipped",
            )
        levels_dbm = np.array(
            [trace[part].max() for span, trace in zip(setup.spans, traces_dbm, strict=True) for part in span.bins]
        )
        probe_v = (peak_volts(0) * 10 ** (levels_dbm / 20)).astype(np.complex128)
        return Reading(probe_v, np.ones_like(probe_v))

    def close(self) -> None:
        self._setup = None
        self._link.close()

    def _bins(self, sweep: Sweep) -> Bins:
        self._dialogue.check_request(sweep)
        if sweep.source_dbm is not None:
            raise InstrumentError(f"{self._name} cannot drive the device. Let it radiate by itself.")
        if not self._whole_spectrum:
            return spot_bins(sweep.frequencies_hz, sweep.bandwidth_hz)
        if (bins := touching_bins(sweep.frequencies_hz)) is None:
            raise InstrumentError(
                f"{self._name} needs two or more evenly spaced frequencies for a whole spectrum. Space them evenly, "
                f"or measure them as spot frequencies."
            )
        return bins

    def _preset(self, sweep: Sweep) -> dict[str, str]:
        """Returns the state, which ends with bandwidth and range."""
        dialogue, dialect = self._dialogue, self._dialect
        for command in ("*CLS", *dialect.preset):
            dialogue.command(command, busy_s=_PRESET_S)
        dialogue.command(
            "INIT:CONT OFF",
            "UNIT:POW DBM",
            dialect.text_format,
            f"{dialect.detector} POS",
            f"BAND {sweep.bandwidth_hz:.12g}",
            f"{dialect.reference_level} {self._range_dbm:.6g}",
        )
        state = {"INIT:CONT?": "0", "UNIT:POW?": "DBM", f"{dialect.detector}?": "POS"}
        dialogue.expect(state)
        queries = ["BAND?", f"{dialect.reference_level}?"]
        return state | dict(zip(queries, dialogue.ask(queries), strict=True))

    def _spans(self, bins: Bins, points: int, state: dict[str, str]) -> list[_Span]:
        groups = share_out(bins, points) if self._whole_spectrum else np.split(bins, len(bins))
        spans = [self._span(group, points, state) for group in groups]
        times_s = [span.sweep_s for span in spans]
        if min(times_s) < (held_s := self._hold_s / _MOST_HELD_SWEEPS):
            self._dialogue.command(f"SWE:TIME {max(held_s, *times_s):.6g}")
            spans = [self._span(group, points, state) for group in groups]
        return spans

    def _span(self, bins: Bins, points: int, state: dict[str, str]) -> _Span:
        dialogue = self._dialogue
        asked_hz = span_over(bins)
        tuning = f"FREQ:STAR {asked_hz[0]}", f"FREQ:STOP {asked_hz[1]}"
        dialogue.command(*tuning)
        replies = dialogue.ask(["FREQ:STAR?", "FREQ:STOP?", "SWE:TIME?"])
        start_hz, stop_hz, sweep_s = map(dialogue.number, replies)
        for wanted_hz, got_hz in zip(asked_hz, (start_hz, stop_hz), strict=True):
            if abs(got_hz - wanted_hz) > max(1.0, (asked_hz[1] - asked_hz[0]) * 1e-4):
                raise dialogue.not_as_asked("frequency", wanted_hz, got_hz, "Hz")
        edges = {"FREQ:STAR?": replies[0], "FREQ:STOP?": replies[1]}
        return _Span(tuning, state | edges, points_of(bins, start_hz, stop_hz, points), max(sweep_s, 1e-6))

    def _repeats(self, span: _Span) -> int:
        return max(1, math.ceil(self._hold_s / span.sweep_s - 1e-4))

    def _held_trace(self, setup: _Setup, span: _Span) -> NDArray[np.float64]:
        """The maximum is kept here, so nothing that the analyzer holds can carry over from another point."""
        if len(setup.spans) > 1:
            self._dialogue.command(*span.tuning)
        held_dbm = np.full(setup.points, -math.inf)
        for _ in range(self._repeats(span)):
            self._sweep(span)
            held_dbm = np.maximum(held_dbm, self._dialogue.text_numbers(self._dialect.trace, setup.points))
        self._dialogue.expect(span.state)
        return held_dbm

    def _sweep(self, span: _Span) -> None:
        if not self._dialect.plain:
            self._dialogue.expect({"INIT;*OPC?": "1"}, busy_s=2 * span.sweep_s)
            return
        self._link.write("INIT")
        started, seen_sweeping = time.monotonic(), False
        while (waited_s := time.monotonic() - started) < 2 * span.sweep_s + self._link.timeout_s:
            if round(self._dialogue.number(self._link.query("STAT:OPER:COND?"))) & _SWEEPING:
                if not seen_sweeping:
                    seen_sweeping = True
                    continue
                self._dialogue.expect({"INIT:CONT?": "0"})  # after a restart it sweeps for ever
            elif seen_sweeping or waited_s > 1.2 * span.sweep_s + 0.1:  # a bit that never rose proves nothing
                return
            time.sleep(min(waited_s / 8, 0.05))
        raise InstrumentError(f"{self._name} had not ended its sweep after {waited_s:.0f} s. Check its trigger.")
