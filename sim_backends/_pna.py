"""A four-port Keysight PNA with one channel: presets, measurements, trigger and data."""

import re

import numpy as np

from sim_backends._scpi import Command, Reply
from sim_backends._scpi_syntax import Call, ScpiError, quote
from sim_backends._vna import NetworkAnalyzer
from sim_backends._vna_channel import Measurement
from sim_backends._vna_ports import INCOMING, OUTGOING, PORTS, Parameter, Ports, s_parameter
from sim_backends._vna_stimulus import Limits, Stimulus

_IDENTITY = "Keysight Technologies,N5224A,SIMULATED,A.09.90.19"
_PRESET_MEASUREMENT = "CH1_S11_1"
_RECEIVERS = {
    name: (wave, port)
    for port, letter in zip(PORTS, "ABCD", strict=True)
    for name, wave in ((letter, INCOMING), (f"b{port}", INCOMING), (f"R{port}", OUTGOING), (f"a{port}", OUTGOING))
}
_RECEIVER_PARAMETER = re.compile(r"({0})(?:/({0}))?(?:[,_] *([1-4]))?".format("|".join(_RECEIVERS)))
_BANDWIDTHS_HZ = (
    *(1, 2, 3, 5, 7),
    *(step * decade for decade in (1, 10, 100, 1000) for step in (10, 15, 20, 30, 50, 70)),
    *(100e3, 150e3, 200e3, 280e3, 360e3, 600e3, 1e6, 1.5e6, 2e6, 3e6, 5e6, 7e6, 10e6, 15e6),
)


class Pna(NetworkAnalyzer):
    def __init__(self, ports: Ports) -> None:
        self._windows: dict[int, dict[int, str]] = {}  # measurement names by window and trace
        self._trigger_scope, self._averaging_mode = "ALL", "SWE"
        super().__init__(_IDENTITY, ports, Limits(10e6, 43.5e9, _BANDWIDTHS_HZ), self._own_commands)

    def reset(self) -> None:
        self._format.bits, self._format.swapped = 0, False
        self._preset()

    def _own_commands(self, stimulus: Stimulus) -> list[Command]:
        return [
            *stimulus.segment_commands(),
            *stimulus.pna_commands(),
            Command("SYSTem:ACTive:CHANnel?", lambda call: "+1"),
            Command("SYSTem:ACTive:MEASurement?", lambda call: quote(self._selected or "")),
            Command("SYSTem:CAPability:HARDware:PORTs:COUNt?", lambda call: f"{len(PORTS):+d}"),
            Command("SENSe#:AVERage:MODE", self._set_averaging_mode, 1),
            Command("SENSe#:AVERage:MODE?", lambda call: self._averaging_mode),
            Command("DISPlay:WINDow#:CATalog?", self._traces_shown),
            Command("SYSTem:PRESet", lambda call: self._preset()),
            Command("SYSTem:FPReset", lambda call: self._empty_preset()),
            Command("CALCulate#:PARameter[:DEFine]:EXTended", self._define, 2),
            Command("CALCulate#:PARameter:MODify:EXTended", self._modify, 1),
            Command("CALCulate#:PARameter:SELect", self._select, 2),
            Command("CALCulate#:PARameter:SELect?", lambda call: quote(self._selected or "")),
            Command("CALCulate#:PARameter:CATalog?", lambda call: self._catalog(call, ","), 1),
            Command("CALCulate#:PARameter:CATalog:EXTended?", lambda call: self._catalog(call, "_"), 1),
            Command("CALCulate#:PARameter:DELete[:NAME]", lambda call: self._delete([self._name(call)]), 1),
            Command("CALCulate#:PARameter:DELete:ALL", lambda call: self._delete(list(self.channel.measurements))),
            Command("CALCulate#:DATA?", self._data, 1),
            Command("CALCulate#:X[:VALues]?", self._axis_of_selected),
            Command("SENSe#:X[:VALues]?", lambda call: self._format.write(self.channel.frequencies_hz)),
            Command("FORMat[:DATA]", self._set_format, 2),
            Command("FORMat[:DATA]?", lambda call: f"{'REAL' if self._format.bits else 'ASC'},{self._format.bits:+d}"),
            Command("SENSe#:SWEep:MODE", self._set_mode, 1),
            Command("SENSe#:SWEep:MODE?", lambda call: self.channel.mode),
            Command("SENSe#:SWEep:GROups:COUNt", self._set_group_count, 1),
            Command("SENSe#:SWEep:GROups:COUNt?", lambda call: f"{self.channel.group_count:+d}"),
            Command(
                "TRIGger[:SEQuence]:SOURce",
                lambda call: self._trigger_by(call.choice("IMMediate", "MANual", "EXTernal")),
                1,
            ),
            Command("TRIGger[:SEQuence]:SOURce?", lambda call: self.channel.trigger_source),
            Command("TRIGger[:SEQuence]:SCOPe", self._set_scope, 1),
            Command("TRIGger[:SEQuence]:SCOPe?", lambda call: self._trigger_scope),
            Command("INITiate#:CONTinuous", lambda call: self._trigger_by("IMM" if call.boolean() else "MAN"), 1),
            Command("INITiate#:CONTinuous?", lambda call: f"{self.channel.trigger_source == 'IMM':d}"),
            Command("INITiate#[:IMMediate]", self._initiate),
            Command("ABORt", self._abort),
            Command("DISPlay:WINDow#[:STATe]", self._switch_window, 1),
            Command("DISPlay:WINDow#[:STATe]?", lambda call: f"{call.suffixes[0] in self._windows:d}"),
            Command("DISPlay:WINDow#:TRACe#:FEED", self._feed_trace, 1),
        ]

    def _empty_preset(self) -> None:
        self._new_channel()
        self._windows, self._trigger_scope, self._averaging_mode = {}, "ALL", "SWE"

    def _preset(self) -> None:
        self._empty_preset()
        self.channel.measurements[_PRESET_MEASUREMENT] = _measurement("S11")
        self._selected, self._windows = _PRESET_MEASUREMENT, {1: {1: _PRESET_MEASUREMENT}}

    def _name(self, call: Call) -> str:
        if (name := call.string()) not in self.channel.measurements:
            raise ScpiError(106, "Requested measurement not found")
        return name

    def _selected_name(self) -> str:
        if self._selected is None:
            raise ScpiError(103, "CALC measurement selection set to none")
        return self._selected

    def _define(self, call: Call) -> None:
        name, measurement = call.string(0), _measurement(call.text(1))
        if not name:
            raise ScpiError(-224)
        if name in self.channel.measurements:
            raise ScpiError(104, "Duplicate measurement name")
        self.channel.measurements[name] = measurement
        self.channel.restart()

    def _modify(self, call: Call) -> None:
        self.channel.measurements[self._selected_name()] = _measurement(call.string())
        self.channel.restart()

    def _select(self, call: Call) -> None:
        if len(call.parameters) > 1:
            call.choice("FAST", index=1)
        self._selected = self._name(call)

    def _catalog(self, call: Call, port_separator: str) -> str:
        if call.parameters:
            call.choice("NORMal", "DISPlay", "DEFine")
        entries = [f"{name},{m.text.replace(',', port_separator)}" for name, m in self.channel.measurements.items()]
        return quote(",".join(entries) or "NO CATALOG")

    def _delete(self, names: list[str]) -> None:
        for name in names:
            del self.channel.measurements[name]
        for window, traces in self._windows.items():
            self._windows[window] = {trace: name for trace, name in traces.items() if name not in names}
        if self._selected in names:
            self._selected = None
        self.channel.restart()

    def _data(self, call: Call) -> Reply:
        formatted = call.choice("SDATA", "FDATA") == "FDATA"
        return self._values(self._selected_name(), formatted)

    def _axis_of_selected(self, call: Call) -> Reply:
        self._selected_name()
        if self.channel.sweep_type == "CW":  # which is a sweep over time
            return self._format.write(np.linspace(0, self.channel.sweep_time_s, self.channel.points))
        return self._format.write(self.channel.frequencies_hz)

    def _set_mode(self, call: Call) -> None:
        self.channel.set_mode(call.choice("HOLD", "CONTinuous", "GROups", "SINGle"))

    def _set_group_count(self, call: Call) -> None:
        self.channel.group_count = call.integer(1, 2_000_000)

    def _set_scope(self, call: Call) -> None:
        self._trigger_scope = call.choice("ALL", "CURRent")

    def _set_averaging_mode(self, call: Call) -> None:
        self._averaging_mode = call.choice("POINt", "SWEep")

    def _traces_shown(self, call: Call) -> str:
        return quote(",".join(map(str, sorted(self._windows.get(call.suffixes[0], ())))) or "EMPTY")

    def _abort(self, call: Call) -> None:
        self.channel.set_mode("CONT" if self.channel.mode == "CONT" else "HOLD")

    def _switch_window(self, call: Call) -> None:
        if call.boolean():
            self._windows.setdefault(call.suffixes[0], {})
        else:
            self._windows.pop(call.suffixes[0], None)

    def _feed_trace(self, call: Call) -> None:
        window, trace = call.suffixes
        if window not in self._windows:
            raise ScpiError(101, "Window number not found")
        if trace in self._windows[window]:
            raise ScpiError(110, "Duplicate trace number")
        self._windows[window][trace] = self._name(call)


def _measurement(text: str) -> Measurement:
    if parameter := s_parameter(text):
        return Measurement(text, parameter)
    if match := _RECEIVER_PARAMETER.fullmatch(text):
        numerator, denominator, source = match[1], match[2], int(match[3] or 1)
        name = f"{numerator}/{denominator}" if denominator else numerator
        return Measurement(f"{name},{source}", Parameter(_RECEIVERS[numerator], _RECEIVERS.get(denominator), source))
    raise ScpiError(-224)
