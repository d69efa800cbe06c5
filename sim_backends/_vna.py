"""What the dialects of a network analyzer share: one channel, named measurements, and their data."""

import logging
from collections.abc import Callable

import numpy as np

from sim_backends._scpi import Command, Reply, ScpiInstrument
from sim_backends._scpi_syntax import Call, ScpiError
from sim_backends._vna_channel import Channel, Measurement
from sim_backends._vna_format import DataFormat
from sim_backends._vna_ports import Ports
from sim_backends._vna_stimulus import Limits, Stimulus

_log = logging.getLogger(__name__)


class NetworkAnalyzer(ScpiInstrument):
    _WAVE_UNIT = 1.0  # of a single receiver's data, in a root milliwatt

    def __init__(self, identity: str, ports: Ports, limits: Limits, own: Callable[[Stimulus], list[Command]]) -> None:
        """A dialect's `own` commands take the place of shared ones with the same header."""
        self._ports, self._limits = ports, limits
        self._format = DataFormat()
        self.channel = Channel(ports, 0.0, limits.low_hz, limits.high_hz)
        self._selected: str | None = None
        stimulus = Stimulus(lambda: self.channel, self._format, limits)
        shared = [
            *stimulus.commands(),
            Command("FORMat:BORDer", self._set_byte_order, 1),
            Command("FORMat:BORDer?", lambda call: "SWAP" if self._format.swapped else "NORM"),
            Command("SENSe#:AVERage[:STATe]", _leave_off, 1),
            Command("SENSe#:AVERage[:STATe]?", lambda call: "0"),
        ]
        super().__init__(identity, own(stimulus) + shared)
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

    def run(self, command: Command, call: Call) -> Reply:
        if call.suffixes and call.suffixes[0] != 1 and not command.spelling.startswith("DISP"):
            raise ScpiError(-114)
        self.channel.catch_up()
        return super().run(command, call)

    def _new_channel(self) -> None:
        self.channel = Channel(self._ports, self.channel.now_s, self._limits.low_hz, self._limits.high_hz)
        self._selected = None

    def _measure(self, name: str, measurement: Measurement) -> None:
        self.channel.measurements[name] = measurement
        self.channel.restart()

    def _trigger_by(self, source: str) -> None:
        self.channel.trigger_source = source
        self.channel.restart()

    def _initiate(self, call: Call) -> None:
        if self.channel.trigger_source != "MAN":
            raise ScpiError(-213)
        self.channel.trigger()

    def _set_byte_order(self, call: Call) -> None:
        self._format.swapped = call.choice("NORMal", "SWAPped") == "SWAP"

    def _set_format(self, call: Call) -> None:
        widths = (32, 64) if call.choice("REAL", "ASCii") == "REAL" else (0,)
        bits = call.integer(0, 64, index=1) if len(call.parameters) > 1 else widths[0]
        if bits not in widths:
            raise ScpiError(-224)
        self._format.bits = bits

    def _values(self, name: str, formatted: bool = False) -> Reply:
        measurement = self.channel.measurements[name]
        try:
            values = self.channel.data(measurement) * (1 if measurement.parameter.denominator else self._WAVE_UNIT)
        except Exception as error:  # the device is the user's code; the client should hear why it has no field
            _log.warning("The simulated device has no field to give: %s", error)
            self.report(ScpiError(-300, f"Device-specific error;simulated device: {' '.join(str(error).split())}"))
            values = np.full(len(self.channel.frequencies_hz), complex(np.nan, np.nan))
        self._ports.world.on_data()
        with np.errstate(all="ignore"):
            stored = values.astype(np.complex64)  # as in the instrument, whatever the transfer format
            return self._format.write(20 * np.log10(np.abs(stored)) if formatted else stored.view(np.float32))


def _leave_off(call: Call) -> None:
    if call.boolean():
        raise ScpiError(108, "Mnemonic not yet implemented")
