"""A made-up IQ analyzer that speaks SCPI, and differs from the simulated U3872 in every way that a profile covers."""

import math

import numpy as np

from sim_backends._iq_analyzer import CHANNELS, LIMITS, IqAnalyzer
from sim_backends._scpi import Command, Reply, ScpiInstrument
from sim_backends._scpi_syntax import DBM, HERTZ, Call, ScpiError, definite_block

_IDENTITY = "Example Instruments,IQ-2,SIMULATED,1.0"
_RMS_MILLIVOLTS_PER_VOLT = 1000 / math.sqrt(2)


class ScpiAnalyzer(ScpiInstrument):
    def __init__(self, analyzer: IqAnalyzer) -> None:
        self._analyzer = analyzer
        self._swapped = False
        commands = [
            *self._number("[:SENSe]:FREQuency:CENTer", "centre_hz", HERTZ),
            *self._number("[:SENSe]:IQ:BWIDth", "bandwidth_hz", HERTZ),
            *self._number("[:SENSe]:IQ:SRATe", "rate_hz", HERTZ),
            *self._number("[:SENSe]:IQ:POINts", "samples", {}),
            *self._number("SOURce:POWer", "source_dbm", DBM),
            *self._switch("OUTPut[:STATe]", "source_on"),
            *self._switch("INSTrument:COUPle", "synchronous"),
            Command("INPut#:RLEVel", self._set_range, 1),
            Command("INPut#:RLEVel?", lambda call: f"{analyzer.settings.ranges_dbm[_channel(call)]:+.6E}"),
            Command("INPut#:OVERload?", lambda call: f"{_channel(call) in analyzer.overloaded:d}"),
            Command("FORMat:BORDer", self._set_byte_order, 1),
            Command("INITiate[:IMMediate]", lambda call: analyzer.start()),
            Command("[:SENSe]:IQ:DATA?", self._record, 1),
        ]
        super().__init__(_IDENTITY, commands)

    @property
    def busy(self) -> bool:
        return self._analyzer.busy

    @property
    def rf_on(self) -> bool:
        return self._analyzer.settings.source_on

    def advance(self, now_s: float) -> None:
        self._analyzer.advance(now_s)
        if failure := self._analyzer.failure:
            self._analyzer.failure = None
            self.report(ScpiError(-300, f"Device-specific error;{failure}"))

    def due_s(self) -> float:
        return self._analyzer.due_s()

    def reset(self) -> None:
        self._swapped = False
        self._analyzer.reset()

    def _number(self, spelling: str, name: str, units: dict[str, int]) -> list[Command]:
        def store(call: Call) -> None:
            value = call.number(*LIMITS[name], units)
            self._store(name, round(value) if name == "samples" else value)

        return [
            Command(spelling, store, 1),
            Command(f"{spelling}?", lambda call: f"{getattr(self._analyzer.settings, name):+.12E}"),
        ]

    def _switch(self, spelling: str, name: str) -> list[Command]:
        return [
            Command(spelling, lambda call: self._store(name, call.boolean()), 1),
            Command(f"{spelling}?", lambda call: "ON" if getattr(self._analyzer.settings, name) else "OFF"),
        ]

    def _store(self, name: str, value: float) -> None:
        setattr(self._analyzer.settings, name, value)
        self._analyzer.changed()

    def _set_range(self, call: Call) -> None:
        self._analyzer.settings.ranges_dbm[_channel(call)] = call.number(*LIMITS["range_dbm"], DBM)
        self._analyzer.changed()

    def _set_byte_order(self, call: Call) -> None:
        self._swapped = call.choice("NORMal", "SWAPped") == "SWAP"

    def _record(self, call: Call) -> Reply:
        """All I, then all Q, in rms millivolts and with the spectrum inverted."""
        if (record := self._analyzer.read(call.integer(*CHANNELS))) is None:
            raise ScpiError(-230, "Data corrupt or stale")
        values = np.concatenate([record.real, -record.imag]) * np.float32(_RMS_MILLIVOLTS_PER_VOLT)
        return definite_block(values.astype("<f4" if self._swapped else ">f4", copy=False).tobytes())


def _channel(call: Call) -> int:
    if call.suffixes[0] not in CHANNELS:
        raise ScpiError(-114)
    return call.suffixes[0]
