"""A Keysight ENA or a Copper Mountain analyzer with one channel, whose traces have numbers."""

from sim_backends._scpi import Command, Reply
from sim_backends._scpi_syntax import Call, ScpiError
from sim_backends._vna import NetworkAnalyzer
from sim_backends._vna_channel import Measurement, Segment
from sim_backends._vna_ports import INCOMING, OUTGOING, PORTS, Parameter, Ports, s_parameter
from sim_backends._vna_stimulus import Limits, Stimulus

IDENTITIES = {
    "ena": "Agilent Technologies,E5071C,SIMULATED,B.13.30",
    "copper-mountain": "CMT, C4209, SIMULATED, 25.3.1/2",
}

_BANDWIDTHS_HZ = tuple(step * 10**decade for decade in range(1, 6) for step in (1, 1.5, 2, 3, 4, 5, 7))
_LIMITS = Limits(100e3, 8.5e9, _BANDWIDTHS_HZ, fewest_points=2)
_RECEIVERS = {f"R{port}": (OUTGOING, port) for port in PORTS} | {"ABCD"[port - 1]: (INCOMING, port) for port in PORTS}
_PARAMETERS = (*_RECEIVERS, *(f"S{into}{source}" for into in PORTS for source in PORTS))
_FORMAT_BITS = {"ASC": 0, "REAL": 64, "REAL32": 32}
_MOST_TRACES, _MOST_SEGMENTS = 16, 201
_TABLE_HEAD = 7


class NumberedVna(NetworkAnalyzer):
    def __init__(self, model: str, ports: Ports) -> None:
        self._is_ena = model == "ena"
        self._SIGN = "+" if self._is_ena else ""
        self._awaited = False  # whether *OPC? waits for the sweep under way
        super().__init__(IDENTITIES[model], ports, _LIMITS, self._own_commands)

    @property
    def busy(self) -> bool:
        return self._awaited and self.channel.busy

    def reset(self) -> None:
        self._format.bits, self._format.swapped = 0, False
        self._new_channel()
        self._measure("1", _measurement("S11", 1))
        self._selected = "1"

    def _own_commands(self, stimulus: Stimulus) -> list[Command]:
        return [
            Command("SYSTem:PRESet", lambda call: self.reset()),
            Command("CALCulate#:PARameter:COUNt", self._set_count, 1),
            Command("CALCulate#:PARameter:COUNt?", lambda call: str(len(self.channel.measurements))),
            Command("CALCulate#:PARameter#:DEFine", self._define, 1),
            Command("CALCulate#:PARameter#:DEFine?", self._definition),
            Command("CALCulate#:PARameter#:SPORt", self._set_source_port, 1),
            Command("CALCulate#:PARameter#:SELect", self._select),
            Command("CALCulate#[:SELected]:DATA:SDATa?", self._data),
            Command("SENSe#:FREQuency:DATA?", lambda call: self._format.write(self.channel.frequencies_hz)),
            stimulus.change("SENSe#:SWEep:TYPE", self._set_type),
            stimulus.change("SENSe#:SEGMent:DATA", self._set_table, _TABLE_HEAD + 3 * _MOST_SEGMENTS),
            Command("FORMat:DATA", self._set_format, 1),
            Command("FORMat:DATA?", lambda call: next(k for k, b in _FORMAT_BITS.items() if b == self._format.bits)),
            Command("TRIGger[:SEQuence]:SOURce", self._set_trigger, 1),
            Command(
                "TRIGger[:SEQuence]:SOURce?", lambda call: "BUS" if self.channel.trigger_source == "MAN" else "INT"
            ),
            Command("TRIGger[:SEQuence]:SINGle", lambda call: self._trigger(awaited=True)),
            Command("TRIGger[:SEQuence][:IMMediate]", lambda call: self._trigger(awaited=False)),
            Command("*TRG", lambda call: self._trigger(awaited=False)),
            Command(
                "INITiate#:CONTinuous", lambda call: self.channel.set_mode("CONT" if call.boolean() else "HOLD"), 1
            ),
            Command("INITiate#:CONTinuous?", lambda call: f"{self.channel.mode == 'CONT':d}"),
            Command("INITiate#[:IMMediate]", lambda call: self.channel.set_mode("SING")),
        ]

    def _name(self, call: Call) -> str:
        if (name := str(call.suffixes[1])) not in self.channel.measurements:
            raise ScpiError(-114)
        return name

    def _set_count(self, call: Call) -> None:
        names, old = map(str, range(1, call.integer(1, _MOST_TRACES) + 1)), self.channel.measurements
        self.channel.measurements = {name: old.get(name) or _measurement("S11", 1) for name in names}
        self._selected = "1"
        self.channel.restart()

    def _define(self, call: Call) -> None:
        self._measure(self._name(call), _measurement(call.choice(*_PARAMETERS), 1))

    def _definition(self, call: Call) -> str:
        measurement = self.channel.measurements[self._name(call)]
        shows_port = measurement.text in _RECEIVERS and not self._is_ena
        return measurement.text + f"({measurement.parameter.source_port})" * shows_port

    def _set_source_port(self, call: Call) -> None:
        name = self._name(call)
        self._measure(name, _measurement(self.channel.measurements[name].text, call.integer(1, len(PORTS))))

    def _select(self, call: Call) -> None:
        self._selected = self._name(call)

    def _data(self, call: Call) -> Reply:
        return self._values(self._selected or "1")

    def _set_type(self, call: Call) -> None:
        self.channel.sweep_type = call.choice("LINear", "LOGarithmic", "SEGMent")

    def _set_table(self, call: Call) -> None:
        """Only by start and stop, and without the optional columns."""
        values = self._format.read(call, 0)
        head, rows = values[:_TABLE_HEAD], values[_TABLE_HEAD:]
        if head != [5, 0, 0, 0, 0, 0, len(rows) / 3]:
            raise ScpiError(-224)
        segments = [Segment(True, round(rows[at + 2]), rows[at], rows[at + 1]) for at in range(0, len(rows), 3)]
        if not (
            all(s.points >= 1 and _LIMITS.low_hz <= s.start_hz <= s.stop_hz <= _LIMITS.high_hz for s in segments)
            and _LIMITS.fewest_points <= sum(segment.points for segment in segments) <= 20_001
        ):
            raise ScpiError(-222)
        self.channel.segments = segments

    def _set_format(self, call: Call) -> None:
        self._format.bits = _FORMAT_BITS[call.choice("ASCii", "REAL", "REAL32")]

    def _set_trigger(self, call: Call) -> None:
        self._trigger_by("MAN" if call.choice("INTernal", "BUS") == "BUS" else "IMM")

    def _trigger(self, awaited: bool) -> None:
        if self.channel.trigger_source != "MAN" or self.channel.mode == "HOLD":
            raise ScpiError(-211, "Trigger ignored")
        self._awaited = awaited
        self.channel.trigger()


def _measurement(text: str, source_port: int) -> Measurement:
    return Measurement(text, s_parameter(text) or Parameter(_RECEIVERS[text], None, source_port))
