"""A four-channel Keysight InfiniiVision oscilloscope, which samples the RF itself with eight bits."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from sim_backends._errors import SimulationError
from sim_backends._inputs import Exposure, Inputs
from sim_backends._scpi import Command, Reply, ScpiInstrument
from sim_backends._scpi_syntax import Call, ScpiError
from sim_backends._signals import Band

CHANNELS = (1, 2, 3, 4)

_IDENTITY = "KEYSIGHT TECHNOLOGIES,DSO-X 6004A,SIMULATED,07.31"
_RATES_HZ = [10e9 / (step * 10**decade) for decade in range(8) for step in (1, 2, 4, 5, 8)]
_MEMORY_POINTS = 1_000_000  # less than a real one's, to keep the simulation quick
_MEASUREMENT_POINTS = 62_500
_MISMATCH_POINTS = 7  # by which one channel of a spoilt capture is late
_ANALOG_HZ = 4e9
_CONVERTER_NOISE = 0.5  # rms, in steps
_SOURCE = re.compile(r"CHAN(?:NEL)?([1-4])")
_CHOICES = {  # the first is that after a reset
    "TIMebase:MODE": ("MAIN",),
    "ACQuire:TYPE": ("NORMal",),
    "TRIGger:SWEep": ("AUTO",),
    "WAVeform:FORMat": ("BYTE", "WORD"),
    "WAVeform:BYTeorder": ("MSBFirst", "LSBFirst"),
    "WAVeform:POINts:MODE": ("NORMal", "MAXimum", "RAW"),
}


@dataclass
class _Channel:
    shown: bool = False
    screen_v: float = 40.0
    offset_v: float = 0.0
    attenuation: float = 10.0
    impedance: str = "ONEM"
    coupling: str = "DC"


@dataclass
class _Acquisition:
    channels: dict[int, _Channel]  # as they were set
    band: Band
    exposure: Exposure | None = None  # once it has ended
    codes: dict[int, NDArray[np.uint8]] = field(default_factory=dict)


class InfiniiVision(ScpiInstrument):
    rf_on = False

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._now_s = self._start_s = 0.0
        self._end_s: float = math.inf
        self.reset()
        commands = [
            *self._setting("DISPlay", "shown", Call.boolean),
            *self._setting("RANGe", "screen_v", lambda call: call.number(0.008, 400, {"V": 0, "MV": -3})),
            *self._setting("OFFSet", "offset_v", lambda call: call.number(-100, 100, {"V": 0, "MV": -3})),
            *self._setting("PROBe", "attenuation", lambda call: call.number(0.1, 1e4)),
            *self._setting("IMPedance", "impedance", lambda call: call.choice("ONEMeg", "FIFTy")),
            *self._setting("COUPling", "coupling", lambda call: call.choice("AC", "DC")),
            *(command for spelling in _CHOICES for command in self._choice(spelling)),
            Command("TIMebase:RANGe", self._set_span, 1),
            Command("TIMebase:RANGe?", lambda call: f"{self._span_s:+.6E}"),
            Command("DIGitize", self._digitize, len(CHANNELS)),
            Command("WAVeform:SOURce", self._set_source, 1),
            Command("WAVeform:UNSigned", self._set_unsigned, 1),
            Command("WAVeform:POINts", self._set_points, 1),
            Command("WAVeform:PREamble?", self._preamble),
            Command("WAVeform:DATA?", self._data),
        ]
        super().__init__(_IDENTITY, [replace(command, waits=True) for command in commands])  # :DIGitize blocks

    @property
    def busy(self) -> bool:
        return self._end_s < math.inf

    def due_s(self) -> float:
        return self._end_s

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        if self._acquisition and now_s >= self._end_s:
            self._acquisition.exposure, self._end_s = self._inputs.expose(self._start_s, self._end_s), math.inf

    def reset(self) -> None:
        self._channels = {number: _Channel(shown=number == 1) for number in CHANNELS}
        self._chosen = {spelling: options[0][:4] for spelling, options in _CHOICES.items()}
        self._span_s, self._source, self._points, self._unsigned = 1e-3, 1, 1000, True
        self._acquisition: _Acquisition | None = None
        self._end_s = math.inf

    def _setting(self, node: str, name: str, read: Callable[[Call], object]) -> list[Command]:
        def channel(call: Call) -> _Channel:
            if call.suffixes[0] not in CHANNELS:
                raise ScpiError(-114)
            return self._channels[call.suffixes[0]]

        def tell(call: Call) -> str:
            value = getattr(channel(call), name)
            return format(value, {bool: "d", float: "+.6E"}.get(type(value), ""))

        return [
            Command(f"CHANnel#:{node}", lambda call: setattr(channel(call), name, read(call)), 1),
            Command(f"CHANnel#:{node}?", tell),
        ]

    def _choice(self, spelling: str) -> list[Command]:
        return [
            Command(spelling, lambda call: self._chosen.update({spelling: call.choice(*_CHOICES[spelling])}), 1),
            Command(f"{spelling}?", lambda call: self._chosen[spelling]),
        ]

    def _set_span(self, call: Call) -> None:
        self._span_s = call.number(1e-8, 500)

    def _set_source(self, call: Call) -> None:
        self._source = _source(call.parameters[0] if call.parameters else "")

    def _set_unsigned(self, call: Call) -> None:
        self._unsigned = call.boolean()

    def _set_points(self, call: Call) -> None:
        self._points = call.integer(100, _MEMORY_POINTS)

    def _digitize(self, call: Call) -> None:
        numbers = [_source(word) for word in call.parameters] or [n for n in CHANNELS if self._channels[n].shown]
        rate_hz = next(rate_hz for rate_hz in _RATES_HZ if round(rate_hz * self._span_s) <= _MEMORY_POINTS)
        band = Band(0.0, _ANALOG_HZ, 0.0, rate_hz, round(rate_hz * self._span_s))
        self._acquisition = _Acquisition({number: replace(self._channels[number]) for number in numbers}, band)
        self._start_s, self._end_s = self._now_s, self._now_s + self._span_s

    def _selected(self) -> tuple[_Acquisition, Exposure, int]:
        """With the step between the points that are sent: asking for fewer thins the record out."""
        acquisition = self._acquisition
        if acquisition is None or acquisition.exposure is None or self._source not in acquisition.channels:
            raise ScpiError(109, "No Data For Operation")
        most = _MEASUREMENT_POINTS if self._chosen["WAVeform:POINts:MODE"] == "NORM" else _MEMORY_POINTS
        return acquisition, acquisition.exposure, math.ceil(acquisition.band.samples / min(self._points, most))

    def _lateness(self, exposure: Exposure) -> int:
        return _MISMATCH_POINTS if (exposure.fault, exposure.faulty_channel) == ("mismatched", self._source) else 0

    def _preamble(self, call: Call) -> str:
        acquisition, exposure, step = self._selected()
        band, channel = acquisition.band, acquisition.channels[self._source]
        is_word = self._chosen["WAVeform:FORMat"] == "WORD"
        levels = 65536 if is_word else 256
        origin_s = (self._lateness(exposure) - band.samples / 2) / band.rate_hz
        return (
            f"{is_word:+d},+0,{math.ceil(band.samples / step):+d},+1,{step / band.rate_hz:+.8E},"
            f"{origin_s:+.8E},+0,{channel.screen_v / levels:+.8E},{channel.offset_v:+.8E},"
            f"{levels // 2 * self._unsigned:+d}"
        )

    def _data(self, call: Call) -> Reply:
        acquisition, exposure, step = self._selected()
        self._inputs.note_delivery()
        if not acquisition.codes:
            acquisition.codes = self._convert(acquisition, exposure)
        codes = np.roll(acquisition.codes[self._source], -self._lateness(exposure))[::step]
        if (exposure.fault, exposure.faulty_channel) == ("truncated", self._source):
            codes = codes[: len(codes) * 2 // 3]
        if self._chosen["WAVeform:FORMat"] == "WORD":
            words = np.arange(256) << 8
            words[1], words[255] = 1, 0xFFFF  # the marks of clipping
            order = "<" if self._chosen["WAVeform:BYTeorder"] == "LSBF" else ">"
            payload = (words ^ (0 if self._unsigned else 0x8000)).astype(f"{order}u2")[codes].tobytes()
        else:
            payload = (codes ^ np.uint8(0 if self._unsigned else 0x80)).tobytes()
        return b"#8%08d" % len(payload) + payload

    def _convert(self, acquisition: _Acquisition, exposure: Exposure) -> dict[int, NDArray[np.uint8]]:
        inputs, band = self._inputs, acquisition.band
        try:
            wired = dict(zip(inputs.channels, inputs.volts(exposure, band).real, strict=True))
        except SimulationError as error:  # the record is then all holes
            self.report(ScpiError(-300, f"Device-specific error;{error}"))
            return {number: np.zeros(band.samples, np.uint8) for number in acquisition.channels}
        noise_v = math.sqrt(inputs.noise_v2_hz / 2 * max(_ANALOG_HZ, band.rate_hz / 2))
        codes = {}
        for number, channel in acquisition.channels.items():
            steps_per_volt = 256 / channel.screen_v
            gain = steps_per_volt * channel.attenuation * (1 if channel.impedance == "FIFT" else 2)  # left open
            steps = inputs.random.standard_normal(band.samples, np.float32)
            steps *= math.hypot(gain * noise_v, _CONVERTER_NOISE)
            steps += gain * wired.get(number, 0.0) + (128 - steps_per_volt * channel.offset_v)
            if (exposure.fault, exposure.faulty_channel) == ("clipped", number):  # a passing interferer
                steps[len(steps) // 2 :] = 255
            codes[number] = np.rint(steps).clip(1, 255).astype(np.uint8)
        return codes


def _source(word: str | bytes) -> int:
    if not (isinstance(word, str) and (match := _SOURCE.fullmatch(word.upper()))):
        raise ScpiError(-224)
    return int(match[1])
