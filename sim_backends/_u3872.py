"""An IQ analyzer with the manners of Advantest's R3131, and made-up words where no manual tells the U3872's."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from sim_backends._iq_analyzer import CHANNELS, LIMITS, IqAnalyzer
from sim_backends._world import peak_volts

_IDENTITY = "ADVANTEST,U3872,SIMULATED,A00"
_COMMAND_ERROR, _EXECUTION_ERROR, _DEVICE_ERROR = 32, 16, 8
_SWEEP_ENDED, _OPERATION_SUMMARY = 8, 128
_CLOCK_HZ = 100e6  # sample rates are whole fractions of it
_COUNTS_AT_RANGE = 2**30
_LONGEST_MESSAGE = 1024
_DATA = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,3})?)\s*([A-Z]*)")
_HERTZ = {"": 1.0, "HZ": 1.0, "KZ": 1e3, "MZ": 1e6, "GZ": 1e9}
_DECIBELS = {"": 1.0, "DB": 1.0}
_PLAIN = {"": 1.0}


class _Refusal(Exception):
    def __init__(self, event: int) -> None:
        self.event = event


class U3872:
    one_client = False

    def __init__(self, analyzer: IqAnalyzer) -> None:
        self._analyzer = analyzer
        self._events = self._operation_mask = self._captures_cleared = 0
        self._query: Callable[[], bytes] | None = None  # stays in force until another replaces it
        self._commands: dict[str, Callable[[str], None]] = {
            "*CLS": _bare(self._clear_status),
            "*RST": _bare(analyzer.reset),
            "DL0": _bare(lambda: None),
            "SI": _bare(lambda: None),
            "TS": _bare(analyzer.start),
            "OPR": self._enable_operations,
            "CF": partial(self._set, "centre_hz", _HERTZ),
            "RL": self._set_range,
            "PLACEHOLDER_SYNC": partial(self._switch, "synchronous"),
            "PLACEHOLDER_BANDWIDTH": partial(self._set, "bandwidth_hz", _HERTZ),
            "PLACEHOLDER_RATE": partial(self._set, "rate_hz", _HERTZ),
            "PLACEHOLDER_SAMPLES": partial(self._set, "samples", _PLAIN),
            "PLACEHOLDER_TG_LEVEL": partial(self._set, "source_dbm", _DECIBELS),  # before the header that begins it
            "PLACEHOLDER_TG": partial(self._switch, "source_on"),
        }
        self._queries: dict[str, Callable[[], bytes]] = {
            "*IDN?": _IDENTITY.encode,
            "*ESR?": self._take_events,
            "*STB?": self._status_byte,
            "CF?": lambda: _real(analyzer.settings.centre_hz),
            "RL?": lambda: _real(analyzer.settings.ranges_dbm[1]),
            "PLACEHOLDER_BANDWIDTH?": lambda: _real(analyzer.settings.bandwidth_hz),
            "PLACEHOLDER_RATE?": lambda: _real(analyzer.settings.rate_hz),
            "PLACEHOLDER_SAMPLES?": lambda: b"%d" % analyzer.settings.samples,
            "PLACEHOLDER_TG?": lambda: b"%d" % analyzer.settings.source_on,
            "PLACEHOLDER_OVERLOAD?": lambda: b"%d" % sum(analyzer.overloaded),
            **{f"PLACEHOLDER_IQ{channel}?": partial(self._record, channel) for channel in CHANNELS},
        }

    @property
    def rf_on(self) -> bool:
        return self._analyzer.settings.source_on

    def advance(self, now_s: float) -> None:
        self._analyzer.advance(now_s)
        if self._analyzer.failure:
            self._events, self._analyzer.failure = self._events | _DEVICE_ERROR, None

    def due_s(self) -> float:
        return self._analyzer.due_s()

    def power_cycle(self) -> None:
        self._analyzer.reset()
        self._clear_status()
        self._operation_mask, self._query = 0, None

    def connect(self) -> "_Link":
        return _Link(self)

    def respond(self, message: str) -> bytes:
        """A message with a question mark is answered by the query in force, even if its own was not understood."""
        for unit in filter(None, (unit.strip() for unit in message.upper().split(";"))):
            try:
                if unit in self._queries:
                    self._query = self._queries[unit]
                elif header := next((header for header in self._commands if unit.startswith(header)), None):
                    self._commands[header](unit.removeprefix(header).strip())
                else:
                    raise _Refusal(_COMMAND_ERROR)
            except _Refusal as refusal:
                self._events |= refusal.event
                break
        return self._query() + b"\r\n" if "?" in message and self._query else b""

    def _clear_status(self) -> None:
        self._events, self._captures_cleared = 0, self._analyzer.captures

    def _take_events(self) -> bytes:
        events, self._events = self._events, 0
        return b"%d" % events

    def _status_byte(self) -> bytes:
        ended = self._analyzer.captures > self._captures_cleared
        return b"%d" % (_OPERATION_SUMMARY if ended and self._operation_mask & _SWEEP_ENDED else 0)

    def _enable_operations(self, data: str) -> None:
        self._operation_mask = round(_number(data, _PLAIN, 0, 65535))

    def _set(self, name: str, units: dict[str, float], data: str) -> None:
        value = _number(data, units, *LIMITS[name])
        if name == "rate_hz":
            value = _CLOCK_HZ / math.floor(_CLOCK_HZ / value * (1 + 1e-9))
        setattr(self._analyzer.settings, name, round(value) if name in ("samples", "centre_hz") else value)
        self._analyzer.changed()

    def _set_range(self, data: str) -> None:
        self._analyzer.settings.ranges_dbm = dict.fromkeys(CHANNELS, _number(data, _DECIBELS, *LIMITS["range_dbm"]))
        self._analyzer.changed()

    def _switch(self, name: str, data: str) -> None:
        if data not in ("ON", "OFF"):
            raise _Refusal(_COMMAND_ERROR)
        setattr(self._analyzer.settings, name, data == "ON")
        self._analyzer.changed()

    def _record(self, channel: int) -> bytes:
        if (record := self._analyzer.read(channel)) is None:
            self._events |= _EXECUTION_ERROR
            return b""
        counts_per_volt = _COUNTS_AT_RANGE / peak_volts(self._analyzer.settings.ranges_dbm[channel])
        return np.rint(record.view(np.float32) * np.float32(counts_per_volt)).astype(">i4").tobytes()


class _Link:
    def __init__(self, instrument: U3872) -> None:
        self._instrument = instrument
        self._unfinished = b""

    def exchange(self, data: bytes) -> bytes:
        *messages, rest = (self._unfinished + data).split(b"\n")
        self._unfinished = rest[:_LONGEST_MESSAGE]
        return b"".join([self._instrument.respond(message.decode("latin-1")) for message in messages])


def _bare(action: Callable[[], None]) -> Callable[[str], None]:
    def run(data: str) -> None:
        if data:
            raise _Refusal(_COMMAND_ERROR)
        action()

    return run


def _number(data: str, units: dict[str, float], low: float, high: float) -> float:
    if not (match := _DATA.fullmatch(data)) or match[2] not in units:
        raise _Refusal(_COMMAND_ERROR)
    if not low <= (value := float(match[1]) * units[match[2]]) <= high:
        raise _Refusal(_EXECUTION_ERROR)
    return value


def _real(value: float) -> bytes:
    return b"% .12E" % value  # a blank stands for the plus sign
