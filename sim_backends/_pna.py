"""A four-port Keysight PNA with one channel: presets, measurements, trigger and data."""

import logging
import re

import numpy as np

from sim_backends._pna_format import DataFormat
from sim_backends._pna_stimulus import HIGH_HZ, LOW_HZ, Stimulus
from sim_backends._scpi import Command, Reply, ScpiInstrument
from sim_backends._scpi_syntax import Call, ScpiError, quote
from sim_backends._vna_channel import Channel, Measurement
from sim_backends._vna_ports import INCOMING, OUTGOING, PORTS, Parameter, Ports

_IDENTITY = "Keysight Technologies,N5224A,SIMULATED,A.09.90.19"
_PRESET_MEASUREMENT = "CH1_S11_1"
_RECEIVERS = {
    name: (wave, port)
    for port, letter in zip(PORTS, "ABCD", strict=True)
    for name, wave in ((letter, INCOMING), (f"b{port}", INCOMING), (f"R{port}", OUTGOING), (f"a{port}", OUTGOING))
}
_S_PARAMETER = re.compile(r"S([1-4])_?([1-4])")
_RECEIVER_PARAMETER = re.compile(r"({0})(?:/({0}))?(?:[,_] *([1-4]))?".format("|".join(_RECEIVERS)))

_log = logging.getLogger(__name__)


class Pna(ScpiInstrument):
    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._format = DataFormat()
        self.channel = Channel(ports, 0.0, LOW_HZ, HIGH_HZ)
        self._selected: str | None = None
        self._windows: dict[int, dict[int, str]] = {}  # measurement names by window and trace
        self._trigger_scope = "ALL"
        super().__init__(_IDENTITY, Stimulus(lambda: self.channel, self._format).commands() + self._own_commands())
        self.reset()

    @property
    def busy(self) -> bool:
        return self.channel.busy

    @property
    def rf_on(self) -> bool:
        return self.channel.rf_on

    def advance(self, now_s: float) -> None:
        self.channel.advance(now_s)

    def due_s(self) -> float:
        return self.channel.due_s()

    def reset(self) -> None:
        self._format.bits, self._format.swapped = 0, False
        self._preset()

    def run(self, command: Command, call: Call) -> Reply:
        if call.suffixes and call.suffixes[0] != 1 and not command.spelling.startswith("DISP"):
            raise ScpiError(-114)
        self.channel.catch_up()
        return super().run(command, call)

    def _own_commands(self) -> list[Command]:
        return [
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
            Command("FORMat:BORDer", self._set_byte_order, 1),
            Command("FORMat:BORDer?", lambda call: "SWAP" if self._format.swapped else "NORM"),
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
            Command("SENSe#:AVERage[:STATe]", _leave_off, 1),
            Command("SENSe#:AVERage[:STATe]?", lambda call: "0"),
            Command("DISPlay:WINDow#[:STATe]", self._switch_window, 1),
            Command("DISPlay:WINDow#[:STATe]?", lambda call: f"{call.suffixes[0] in self._windows:d}"),
            Command("DISPlay:WINDow#:TRACe#:FEED", self._feed_trace, 1),
        ]

    def _empty_preset(self) -> None:
        self.channel = Channel(self._ports, self.channel.now_s, LOW_HZ, HIGH_HZ)
        self._selected, self._windows, self._trigger_scope = None, {}, "ALL"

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
        name, measurement = call.string(0), _measurement(call.string(1))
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
        measurement = self.channel.measurements[self._selected_name()]
        try:
            values = self.channel.data(measurement)
        except Exception as error:  # the device is the user's code; the client should hear why it has no field
            _log.warning("The simulated device has no field to give: %s", error)
            self.report(ScpiError(-300, f"Device-specific error;simulated device: {' '.join(str(error).split())}"))
            values = np.full(len(self.channel.frequencies_hz), complex(np.nan, np.nan))
        with np.errstate(all="ignore"):
            stored = values.astype(np.complex64)  # as in the instrument, whatever the transfer format
            return self._format.write(20 * np.log10(np.abs(stored)) if formatted else stored.view(np.float32))

    def _axis_of_selected(self, call: Call) -> Reply:
        self._selected_name()
        if self.channel.sweep_type == "CW":  # which is a sweep over time
            return self._format.write(np.linspace(0, self.channel.sweep_time_s, self.channel.points))
        return self._format.write(self.channel.frequencies_hz)

    def _set_format(self, call: Call) -> None:
        widths = (32, 64) if call.choice("REAL", "ASCii") == "REAL" else (0,)
        bits = call.integer(0, 64, index=1) if len(call.parameters) > 1 else widths[0]
        if bits not in widths:
            raise ScpiError(-224)
        self._format.bits = bits

    def _set_byte_order(self, call: Call) -> None:
        self._format.swapped = call.choice("NORMal", "SWAPped") == "SWAP"

    def _set_mode(self, call: Call) -> None:
        self.channel.set_mode(call.choice("HOLD", "CONTinuous", "GROups", "SINGle"))

    def _set_group_count(self, call: Call) -> None:
        self.channel.group_count = call.integer(1, 2_000_000)

    def _trigger_by(self, source: str) -> None:
        self.channel.trigger_source = source
        self.channel.restart()

    def _set_scope(self, call: Call) -> None:
        self._trigger_scope = call.choice("ALL", "CURRent")

    def _initiate(self, call: Call) -> None:
        if self.channel.trigger_source != "MAN":
            raise ScpiError(-213)
        self.channel.trigger()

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


def _leave_off(call: Call) -> None:
    if call.boolean():
        raise ScpiError(108, "Mnemonic not yet implemented")


def _measurement(text: str) -> Measurement:
    if match := _S_PARAMETER.fullmatch(text):
        into, source = map(int, match.groups())
        return Measurement(text, Parameter((INCOMING, into), (OUTGOING, source), source))
    if match := _RECEIVER_PARAMETER.fullmatch(text):
        numerator, denominator, source = match[1], match[2], int(match[3] or 1)
        name = f"{numerator}/{denominator}" if denominator else numerator
        return Measurement(f"{name},{source}", Parameter(_RECEIVERS[numerator], _RECEIVERS.get(denominator), source))
    raise ScpiError(-224)
