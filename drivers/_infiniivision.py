"""Keysight and Agilent InfiniiVision oscilloscopes as a Digitizer, by down-converting their RF samples."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers._captures import Freshness, check_window, peak_volts
from drivers._downconverter import FILTER_SPAN, LEAST_RATE_PER_BANDWIDTH, STOP_EDGE, Downconverter
from drivers._errors import BadCaptureError, InstrumentError, LinkError
from drivers._protocols import Capture, Description, Sampled, Window
from drivers._visa import RecordError, VisaLink

IDENTITY = re.compile(r"(?:Keysight|Agilent)[^,]*,\s*(?:DSO|MSO|EDU)[- X]*[1-7]\d\d([24])[A-Z]", re.IGNORECASE)
_HOLE, _CLIPPED_LOW, _CLIPPED_HIGH = 0, 0x0100, 0xFF00  # the end codes of an 8-bit converter, in either alignment
_SCREEN_PER_PEAK = 2.5  # a tone at the range fills 80 % of the screen, which leaves room for noise
_LEAST_SCREEN_V = 0.016
_SHORTEST_SPAN_S = 1e-7
_MOST_POINTS = 2e7  # more than any model holds
_RESET_S, _ARMING_S, _PAUSE_S = 20.0, 5.0, 2.0
_MOST_ERRORS = 10


class _Preamble(NamedTuple):
    format: float
    type: float
    points: float
    averages: float
    x_increment_s: float
    x_origin_s: float
    x_reference: float
    y_increment_v: float
    y_origin_v: float
    y_reference: float


@dataclass(frozen=True)
class _Setup:
    window: Window
    converter: Downconverter
    span_s: float
    preamble: _Preamble
    inputs: dict[str, str]  # query -> reply, which must be the same after every capture
    description: Description


class InfiniiVision:
    """Connecting changes nothing; the first configure() resets the scope.

    After any failure but a BadCaptureError it must be configured again.
    """

    def __init__(self, link: VisaLink, *, probe_channel: int = 2, reference_channel: int = 1) -> None:
        self._link = link
        self._name = f"The oscilloscope at {link.resource}"
        self._channels = probe_channel, reference_channel
        self._freshness = Freshness(self._name)
        self._setup: _Setup | None = None
        try:
            self._identity = link.query("*IDN?")
            if not (model := IDENTITY.match(self._identity)):
                raise InstrumentError(
                    f"The instrument at {link.resource} calls itself {self._identity!r}, which is no InfiniiVision "
                    f"oscilloscope. Check the address, and that a socket's port is 5025."
                )
            if len(set(self._channels) & set(range(1, int(model[1]) + 1))) != 2:
                raise InstrumentError(
                    f"{self._name} needs two different channels from 1 to {model[1]} for probe and reference, "
                    f"not {probe_channel} and {reference_channel}."
                )
        except BaseException:
            link.close()
            raise

    def describe(self) -> Description:
        return self._setup.description if self._setup else Description(self._identity)

    def configure(self, window: Window) -> Window:
        previous, self._setup = self._setup, None
        self._check_request(window)
        inputs = previous.inputs if previous else self._reset()
        screen_v = max(_SCREEN_PER_PEAK * peak_volts(window.range_dbm), _LEAST_SCREEN_V)
        self._command(";".join(f":CHAN{channel}:RANG {screen_v:.6g}" for channel in self._channels))
        screen_v = min(self._number(self._link.query(f":CHAN{channel}:RANG?")) for channel in self._channels)
        span_s, preamble, converter = self._fit_timebase(window)
        range_dbm = round(20 * math.log10(screen_v / _SCREEN_PER_PEAK / peak_volts(0)), 2) + 0.0
        granted = Window(window.centre_hz, window.bandwidth_hz, window.samples, converter.rate_hz, range_dbm)
        settings = {
            "probe_channel": self._channels[0],
            "reference_channel": self._channels[1],
            **asdict(granted),
            "scope_rate_hz": 1 / preamble.x_increment_s,
            "scope_points": round(preamble.points),
            "screen_v": screen_v,
        }
        warnings = []
        if any(reply != "FIFT" for reply in inputs.values()):
            warnings.append("This model has no 50 ohm inputs. Put a 50 ohm feed-through terminator on both channels.")
        if not math.isclose(converter.rate_hz, window.sample_rate_hz or converter.rate_hz, rel_tol=1e-6):
            warnings.append(f"The sample rate was raised from {window.sample_rate_hz:g} to {converter.rate_hz:g} Hz.")
        description = Description(self._identity, settings, tuple(warnings))
        self._setup = _Setup(granted, converter, span_s, preamble, inputs, description)
        return granted

    def capture(self, sampled: Sampled = None) -> Capture:
        with self._unconfigured_on_failure():
            if (setup := self._setup) is None:
                raise InstrumentError(f"{self._name} is not set up, or has failed since. Configure it first.")
            self._digitize(setup.span_s)
            if sampled:
                sampled()
            preambles = [self._preamble(channel) for channel in self._channels]
            self._check_unchanged(setup, preambles)
            if preambles[0][:7] != preambles[1][:7]:
                raise BadCaptureError(
                    f"{self._name} has records of different length or timing in its two channels: "
                    f"{preambles[0][2:6]} and {preambles[1][2:6]}. Take the capture again.",
                    "mismatched",
                )
            probe_v, reference_v = (
                self._envelope(setup, channel, preamble)
                for channel, preamble in zip(self._channels, preambles, strict=True)
            )
            return Capture(probe_v, reference_v, setup.converter.rate_hz)

    def close(self) -> None:
        self._setup = None
        self._link.close()

    def _check_request(self, window: Window) -> None:
        check_window(self._name, window)
        if window.source_dbm is not None:
            raise InstrumentError(f"{self._name} has no tracking generator. Let the device radiate by itself.")
        if window.centre_hz < STOP_EDGE * window.bandwidth_hz:
            raise InstrumentError(
                f"{self._name} cannot take a band that reaches so near to 0 Hz. About {window.centre_hz:g} Hz, a "
                f"bandwidth of {window.centre_hz / STOP_EDGE:.4g} Hz would fit."
            )

    def _reset(self) -> dict[str, str]:
        self._command("*RST;*CLS", busy_s=_RESET_S)
        inputs = {}
        for channel in self._channels:
            at = f":CHAN{channel}"
            self._command(f"{at}:DISP 1;{at}:PROB 1;{at}:COUP DC;{at}:OFFS 0")
            with suppress(InstrumentError):  # the 1000 and 2000 X-Series have only 1 Mohm
                self._command(f"{at}:IMP FIFT")
            inputs[f"{at}:IMP?"] = self._link.query(f"{at}:IMP?")
        self._command(":TIM:MODE MAIN;:ACQ:TYPE NORM;:TRIG:SWE AUTO;:WAV:FORM WORD;:WAV:BYT LSBF;:WAV:UNS ON")
        return inputs

    def _fit_timebase(self, window: Window) -> tuple[float, _Preamble, Downconverter]:
        """The scope picks its own sample rate to suit its memory, so the only way to learn it is to try."""
        rate_hz = max(window.sample_rate_hz or 0, LEAST_RATE_PER_BANDWIDTH * window.bandwidth_hz)
        margin_hz = (0.5 + STOP_EDGE) * window.bandwidth_hz  # between the band and its mirror image
        needed_hz = max(2 * window.centre_hz + margin_hz, rate_hz)
        filter_s = FILTER_SPAN / window.bandwidth_hz + 1 / rate_hz
        span_s = 1.02 * (window.samples / rate_hz + filter_s)
        tried_s = min(span_s, _MOST_POINTS / needed_hz)
        preamble = self._try_span(tried_s)
        while 1 / preamble.x_increment_s < needed_hz and tried_s > _SHORTEST_SPAN_S:
            tried_s /= 1.5
            preamble = self._try_span(tried_s)
        scope_hz = 1 / preamble.x_increment_s
        if scope_hz < needed_hz:
            raise InstrumentError(
                f"{self._name} takes at most {scope_hz:.4g} samples a second, and this window needs {needed_hz:.4g}. "
                f"With this bandwidth, a centre of up to {max(0, scope_hz - margin_hz) / 2:.4g} Hz would fit."
            )
        if tried_s == span_s:
            converter = Downconverter(scope_hz, window.centre_hz, window.bandwidth_hz, rate_hz)
            if converter.inputs_for(window.samples) <= preamble.points:
                return span_s, preamble, converter
        held_s = min(tried_s, preamble.points / scope_hz)
        samples = math.floor((held_s / 1.02 - filter_s) * rate_hz)
        remedy = (
            f"{samples} samples would fit, or all of them with"
            if samples > 0
            else "Not even the filter fits in that; use"
        )
        raise InstrumentError(
            f"{self._name} has memory for about {held_s:.3g} s at a sample rate that holds {window.centre_hz:g} Hz, "
            f"and this window needs {span_s:.3g} s. {remedy} {math.ceil(span_s / held_s)} times the bandwidth and rate."
        )

    def _try_span(self, span_s: float) -> _Preamble:
        self._command(f":TIM:RANG {span_s:.6g}")
        self._digitize(span_s)
        self._command(":WAV:POIN:MODE RAW;:WAV:POIN MAX")  # the raw record is on offer only once it has stopped
        return self._preamble(self._channels[0])

    def _digitize(self, span_s: float) -> None:
        # Unlike :SINGle, this leaves the trigger automatic, so it ends even if there is no signal.
        sources = ",".join(f"CHAN{channel}" for channel in sorted(self._channels))
        self._link.query(f":DIG {sources};*OPC?", busy_s=2 * span_s + min(_ARMING_S, self._link.timeout_s))

    def _preamble(self, channel: int) -> _Preamble:
        reply = self._link.query(f":WAV:SOUR CHAN{channel};:WAV:PRE?")
        fields = [self._number(field) for field in reply.split(",")]
        if len(fields) != len(_Preamble._fields) or min(fields[4], fields[7]) <= 0:
            raise LinkError(f"{self._name} sent {reply!r} in place of a preamble. Check that nothing else is using it.")
        return _Preamble(*fields)

    def _check_unchanged(self, setup: _Setup, preambles: list[_Preamble]) -> None:
        self._raise_queued_errors("reports an error")
        if any(self._link.query(query) != reply for query, reply in setup.inputs.items()) or all(
            (preamble.format, preamble.x_increment_s) != (setup.preamble.format, setup.preamble.x_increment_s)
            for preamble in preambles
        ):
            raise InstrumentError(
                f"{self._name} no longer has the impedance, sample rate or data format that it was given. It may have "
                f"been reset, overloaded or operated by someone else. Configure it again."
            )

    def _envelope(self, setup: _Setup, channel: int, preamble: _Preamble) -> NDArray[np.complex64]:
        samples = setup.window.samples
        needed, points = setup.converter.inputs_for(samples), round(preamble.points)
        where = f"{self._name}, channel {channel},"
        if points < needed:
            raise BadCaptureError(f"{where} holds {points} points of {needed}. Take the capture again.", "truncated")
        try:
            record = self._link.query_record(
                f":WAV:SOUR CHAN{channel};:WAV:DATA?",
                size=2 * points,
                header=True,
                end=b"\n",
                pause_s=min(_PAUSE_S, self._link.timeout_s),
            )
        except RecordError as error:
            self._raise_queued_errors("refused to send its record")
            raise BadCaptureError(f"{where} spoilt a record: {error}. Take the capture again.", error.reason) from error
        codes = np.frombuffer(record, "<u2")[:needed]
        if (low := codes.min()) == _HOLE:
            raise BadCaptureError(f"{where} has holes in its record. Take the capture again.", "truncated")
        if low <= _CLIPPED_LOW or codes.max() >= _CLIPPED_HIGH:
            raise BadCaptureError(
                f"{where} clipped at a range of {setup.window.range_dbm:g} dBm. Raise the range, or filter out strong "
                f"signals: those outside the window count too.",
                "clipped",
            )
        self._freshness.check(record)
        zero = preamble.y_reference - preamble.y_origin_v / preamble.y_increment_v
        return setup.converter.convert(codes, samples, zero, preamble.y_increment_v)

    def _command(self, message: str, busy_s: float = 0.0) -> None:
        self._link.write(message)
        self._raise_queued_errors(f'refused "{message}"', busy_s)

    def _raise_queued_errors(self, what: str, busy_s: float = 0.0) -> None:
        errors: list[str] = []
        while len(errors) < _MOST_ERRORS:
            reply = self._link.query(":SYST:ERR?", busy_s=busy_s)
            if not self._number(reply.partition(",")[0]):
                break
            errors.append(reply)
        if errors:
            raise InstrumentError(f"{self._name} {what}: {'; '.join(errors)}. Check the window against its ranges.")

    def _number(self, reply: str) -> float:
        with suppress(ValueError):
            if math.isfinite(value := float(reply)):
                return value
        raise LinkError(f"{self._name} sent {reply!r} in place of a number. Check that nothing else is using it.")

    @contextmanager
    def _unconfigured_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BadCaptureError:
            raise
        except BaseException:
            self._setup = None
            raise
