"""A four-port Rohde & Schwarz ZNB with one channel."""

import math
import re

from sim_backends._scpi import Command, Reply
from sim_backends._scpi_syntax import Call, ScpiError
from sim_backends._vna import NetworkAnalyzer
from sim_backends._vna_channel import Measurement, Segment
from sim_backends._vna_format import real
from sim_backends._vna_ports import INCOMING, OUTGOING, PORTS, Parameter, Ports, s_parameter
from sim_backends._vna_stimulus import Limits, Stimulus

_IDENTITY = "Rohde-Schwarz,ZNB20-4Port,SIMULATED,2.70"
_LIMITS = Limits(100e3, 20e9, (*(step * 10**decade for decade in range(6) for step in (1, 1.5, 2, 3, 5, 7)), 1e6))
_WAVE = r"([AB])([1-4])(?:D([1-4]))?"
_WAVES = re.compile(rf"{_WAVE}(?:/{_WAVE})?(?:SAM)?")
_PRESET_TRACE = "Trc1"


class Znb(NetworkAnalyzer):
    _SIGN = ""
    _WAVE_UNIT = math.sqrt(50e-3)  # rms volts

    def __init__(self, ports: Ports) -> None:
        self._over_time = False  # the sweep type CW, as against POINt
        super().__init__(_IDENTITY, ports, _LIMITS, self._own_commands)

    def reset(self) -> None:
        self._format.bits, self._format.swapped = 0, True
        self._new_channel()
        self.channel.bandwidth_hz, self.channel.powers_dbm = 10e3, dict.fromkeys(PORTS, -10.0)
        self._measure(_PRESET_TRACE, _measurement("S21"))
        self._selected = _PRESET_TRACE

    def _own_commands(self, stimulus: Stimulus) -> list[Command]:
        return [
            Command("SYSTem:PRESet", lambda call: self.reset()),
            Command("INSTrument:NSELect", self._only_one, 1),
            Command("INSTrument:NSELect?", lambda call: "1"),
            Command("INSTrument:PORT:COUNt?", lambda call: str(len(PORTS))),
            Command("CALCulate#:PARameter:SDEFine", self._define, 2),
            Command("CALCulate#:PARameter:MEASure", self._modify, 2),
            Command("CALCulate#:PARameter:MEASure?", self._parameter, 1),
            Command("CALCulate#:PARameter:SELect", self._select, 1),
            Command("CALCulate#:PARameter:SELect?", lambda call: f"'{self._selected or ''}'"),
            Command("CALCulate#:PARameter:CATalog?", self._catalog),
            Command("CALCulate#:PARameter:DELete", self._delete, 1),
            Command("DISPlay[:WINDow#]:TRACe:EFEed", self._show, 1),
            Command("CALCulate#:DATA?", self._data, 1),
            Command("CALCulate#:DATA:STIMulus?", self._axis),
            Command("FORMat[:DATA]", self._set_format, 2),
            Command("FORMat[:DATA]?", lambda call: f"{'REAL' if self._format.bits else 'ASC'},{self._format.bits}"),
            Command("INITiate#:CONTinuous", lambda call: self._trigger_by("IMM" if call.boolean() else "MAN"), 1),
            Command("INITiate#:CONTinuous?", lambda call: f"{self.channel.trigger_source == 'IMM':d}"),
            Command("INITiate#[:IMMediate]", self._initiate),
            Command("SENSe#:SWEep:COUNt", self._only_one, 1),
            stimulus.change("SENSe#:SWEep:TYPE", self._set_type),
            Command("SENSe#:SWEep:TYPE?", self._type),
            Command("SENSe#:FREQuency:STARt?", self._start),
            stimulus.change("SENSe#:SEGMent#:ADD", self._add_segment, 0),
            *stimulus.segment_commands(),
        ]

    def _only_one(self, call: Call) -> None:
        call.integer(1, 1)

    def _name(self, call: Call) -> str:
        if (name := call.string()) not in self.channel.measurements:
            raise ScpiError(-141, "Invalid character data")
        return name

    def _define(self, call: Call) -> None:
        self._measure(call.string(0), _measurement(call.string(1)))
        self._selected = call.string(0)

    def _modify(self, call: Call) -> None:
        self._measure(self._name(call), _measurement(call.string(1)))

    def _parameter(self, call: Call) -> str:
        return f"'{self.channel.measurements[self._name(call)].text}'"

    def _select(self, call: Call) -> None:
        self._selected = self._name(call)

    def _show(self, call: Call) -> None:
        self._name(call)

    def _catalog(self, call: Call) -> str:
        return "'" + ",".join(f"{name},{m.text}" for name, m in self.channel.measurements.items()) + "'"

    def _delete(self, call: Call) -> None:
        del self.channel.measurements[self._name(call)]
        if self._selected not in self.channel.measurements:
            self._selected = next(iter(self.channel.measurements), None)
        self.channel.restart()

    def _data(self, call: Call) -> Reply:
        formatted = call.choice("SDATa", "FDATa") == "FDAT"
        if self._selected is None:
            raise ScpiError(-221)
        return self._values(self._selected, formatted)

    def _axis(self, call: Call) -> Reply:
        channel = self.channel
        return self._format.write(
            range(1, channel.points + 1) if channel.sweep_type == "CW" else channel.frequencies_hz
        )

    def _set_type(self, call: Call) -> None:
        kind = call.choice("LINear", "LOGarithmic", "SEGMent", "POINt", "CW")
        self.channel.sweep_type, self._over_time = "CW" if kind == "POIN" else kind, kind == "CW"

    def _type(self, call: Call) -> str:
        return "POIN" if self.channel.sweep_type == "CW" and not self._over_time else self.channel.sweep_type

    def _start(self, call: Call) -> str:
        if self.channel.sweep_type == "CW":
            raise ScpiError(-221)
        return real(self.channel.frequencies_hz[0])

    def _add_segment(self, call: Call) -> None:
        """Unlike a PNA's, it is on at once. With one point, it measures at its stop frequency."""
        segments, index = self.channel.segments, call.suffixes[1] - 1
        if not 0 <= index <= len(segments):
            raise ScpiError(-114)
        start_hz = segments[index - 1].stop_hz if index else _LIMITS.low_hz
        segments.insert(index, Segment(True, 51, start_hz, _LIMITS.high_hz, single_at_stop=True))


def _measurement(text: str) -> Measurement:
    if parameter := s_parameter(text := text.upper()):
        return Measurement(text, parameter)
    if not (match := _WAVES.fullmatch(text)):
        raise ScpiError(-224)
    top, bottom = ((OUTGOING if match[at] == "A" else INCOMING, int(match[at + 1] or 0)) for at in (1, 4))
    parameter = Parameter(top, bottom if match[4] else None, int(match[3] or 1))
    return Measurement(f"{text.removesuffix('SAM')}SAM", parameter)
