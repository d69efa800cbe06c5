"""The SENSe and SOURce commands of a network analyzer that say what a sweep does, in Keysight's spelling."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from sim_backends._scpi import Command, Reply
from sim_backends._scpi_syntax import DBM, HERTZ, Call, ScpiError
from sim_backends._vna_channel import Channel, Segment
from sim_backends._vna_format import DataFormat, real
from sim_backends._vna_ports import PORTS

_MOST_POINTS = 100_001
_POWER_RANGE_DBM = (-90.0, 20.0)


class Limits(NamedTuple):
    low_hz: float
    high_hz: float
    bandwidths_hz: tuple[float, ...]
    fewest_points: int = 1


class Stimulus:
    def __init__(self, channel: Callable[[], Channel], data_format: DataFormat, limits: Limits) -> None:
        self._low_hz, self._high_hz, self._bandwidths_hz, self._fewest_points = limits
        self._channel, self._format = channel, data_format

    @property
    def channel(self) -> Channel:
        return self._channel()  # a preset replaces it

    def commands(self) -> list[Command]:
        band = (self._low_hz, self._high_hz)
        return [
            *self._number("SENSe#:FREQuency[:CW|FIXed]", band, lambda call: self.channel.cw_hz, self._set_cw),
            *self._number("SENSe#:FREQuency:STARt", band, lambda call: self._edges_hz()[0], self._set_start),
            *self._number("SENSe#:FREQuency:STOP", band, lambda call: self._edges_hz()[1], self._set_stop),
            *self._number("SENSe#:FREQuency:CENTer", band, lambda call: self._centre_hz(), self._set_centre),
            *self._number(
                "SENSe#:FREQuency:SPAN",
                (0.0, self._high_hz - self._low_hz),
                lambda call: self._span_hz(),
                self._set_span,
            ),
            *self._number(
                "SENSe#:BANDwidth|BWIDth[:RESolution]",
                (self._bandwidths_hz[0], self._bandwidths_hz[-1]),
                lambda call: self.channel.bandwidth_hz,
                self._set_bandwidth,
            ),
            self.change("SENSe#:SWEep:TYPE", self._set_type),
            Command("SENSe#:SWEep:TYPE?", lambda call: self.channel.sweep_type),
            self.change("SENSe#:SWEep:POINts", self._set_points),
            Command("SENSe#:SWEep:POINts?", self._points, 1),
            Command("SENSe#:SWEep:TIME[:STOP]?", lambda call: real(self.channel.sweep_time_s)),
            self.change("SENSe#:SWEep:TIME[:STOP]", self._set_sweep_time),
            *self._number(
                "SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]",
                _POWER_RANGE_DBM,
                lambda call: self.channel.powers_dbm[_port(call)],
                self._set_power,
                DBM,
            ),
            self.change("OUTPut[:STATe]", self._set_output),
            Command("OUTPut[:STATe]?", lambda call: f"{self.channel.output_on:d}"),
        ]

    def segment_commands(self) -> list[Command]:
        band, segment = (self._low_hz, self._high_hz), "SENSe#:SEGMent#"
        return [
            Command("SENSe#:SEGMent:COUNt?", lambda call: f"{len(self.channel.segments):+d}"),
            self.change("SENSe#:SEGMent:ARBitrary", self._set_arbitrary),
            Command("SENSe#:SEGMent:ARBitrary?", lambda call: f"{self.channel.arbitrary_segments:d}"),
            self.change("SENSe#:SEGMent:DELete:ALL", lambda call: self.channel.segments.clear(), 0),
            self.change(f"{segment}:ADD", self._add_segment, 0),
            self.change(f"{segment}:DELete", self._delete_segment, 0),
            self.change(f"{segment}[:STATe]", self._switch_segment),
            Command(f"{segment}[:STATe]?", lambda call: f"{self._segment(call).on:d}"),
            self.change(f"{segment}:SWEep:POINts", self._set_segment_points),
            Command(f"{segment}:SWEep:POINts?", lambda call: f"{self._segment(call).points:+d}"),
            *self._number(f"{segment}:FREQuency:STARt", band, lambda c: self._segment(c).start_hz, self._set_from),
            *self._number(f"{segment}:FREQuency:STOP", band, lambda c: self._segment(c).stop_hz, self._set_to),
        ]

    def pna_commands(self) -> list[Command]:
        return [
            self.change("SENSe#:SEGMent:LIST", self._set_table, 2 + 7 * _MOST_POINTS),
            Command("SENSe#:SEGMent:LIST?", self._table, 1),
            self.change("SOURce#:POWer#:COUPle", self._couple_powers),
            Command("SOURce#:POWer#:COUPle?", lambda call: f"{self.channel.powers_coupled:d}"),
            self.change("SOURce#:POWer#:MODE", self._set_source_mode),
            Command("SOURce#:POWer#:MODE?", lambda call: self.channel.source_modes[_port(call)]),
        ]

    def change(self, spelling: str, change: Callable[[Call], None], parameters: int = 1) -> Command:
        def run(call: Call) -> None:
            change(call)
            self.channel.restart()

        return Command(spelling, run, parameters)

    def _number(
        self,
        spelling: str,
        limits: tuple[float, float],
        read: Callable[[Call], float],
        write: Callable[[Call, float], None],
        units: dict[str, int] = HERTZ,
    ) -> tuple[Command, Command]:
        def query(call: Call) -> str:
            return real(limits[call.choice("MINimum", "MAXimum") == "MAX"] if call.parameters else read(call))

        setter = self.change(spelling, lambda call: write(call, call.number(*limits, units)))
        return setter, Command(f"{spelling}?", query, 1)

    def _edges_hz(self) -> tuple[float, float]:
        if self.channel.sweep_type == "SEGM":
            return min(self.channel.frequencies_hz), max(self.channel.frequencies_hz)
        return self.channel.start_hz, self.channel.stop_hz

    def _centre_hz(self) -> float:
        return (self.channel.start_hz + self.channel.stop_hz) / 2

    def _span_hz(self) -> float:
        return self.channel.stop_hz - self.channel.start_hz

    def _set_cw(self, call: Call, hz: float) -> None:
        self.channel.cw_hz = hz

    def _set_start(self, call: Call, hz: float) -> None:
        if hz > self.channel.stop_hz:
            self.channel.stop_hz = min(self._high_hz, hz + self._span_hz())
        self.channel.start_hz = hz

    def _set_stop(self, call: Call, hz: float) -> None:
        if hz < self.channel.start_hz:
            self.channel.start_hz = max(self._low_hz, hz - self._span_hz())
        self.channel.stop_hz = hz

    def _set_centre(self, call: Call, hz: float) -> None:
        half_hz = min(self._span_hz() / 2, hz - self._low_hz, self._high_hz - hz)
        self.channel.start_hz, self.channel.stop_hz = hz - half_hz, hz + half_hz

    def _set_span(self, call: Call, hz: float) -> None:
        self.channel.start_hz = min(max(self._centre_hz() - hz / 2, self._low_hz), self._high_hz - hz)
        self.channel.stop_hz = self.channel.start_hz + hz

    def _set_bandwidth(self, call: Call, hz: float) -> None:
        self.channel.bandwidth_hz = next(valid_hz for valid_hz in self._bandwidths_hz if valid_hz >= hz)

    def _set_type(self, call: Call) -> None:
        self.channel.sweep_type = call.choice("LINear", "LOGarithmic", "CW", "SEGMent")

    def _set_sweep_time(self, call: Call) -> None:
        self.channel.least_sweep_s = call.number(0, 86_400, {"S": 0, "MS": -3})

    def _set_points(self, call: Call) -> None:
        self.channel.points = call.integer(self._fewest_points, _MOST_POINTS)

    def _points(self, call: Call) -> str:
        if call.parameters:
            return f"{_MOST_POINTS if call.choice('MINimum', 'MAXimum') == 'MAX' else 1:+d}"
        return f"{len(self.channel.frequencies_hz):+d}"

    def _set_table(self, call: Call) -> None:
        by_centre = call.choice("SSTOP", "CSPAN") == "CSPAN"
        count = call.integer(1, _MOST_POINTS, index=1)
        values = self._format.read(call, 2)
        width, extra = divmod(len(values), count)
        if extra or not 4 <= width <= 7:
            raise ScpiError(-108 if width >= 7 else -109)
        segments = []
        for on, points, first_hz, second_hz in (values[at : at + 4] for at in range(0, len(values), width)):
            edges_hz = (first_hz - second_hz / 2, first_hz + second_hz / 2) if by_centre else (first_hz, second_hz)
            if not (1 <= points <= _MOST_POINTS and all(self._low_hz <= hz <= self._high_hz for hz in edges_hz)):
                raise ScpiError(-222)
            segments.append(Segment(bool(on), round(points), *edges_hz))
        if sum(segment.points for segment in segments) > _MOST_POINTS:
            raise ScpiError(-222)
        all_edges_hz = [hz for segment in segments for hz in (segment.start_hz, segment.stop_hz)]
        if not self.channel.arbitrary_segments and any(a > b for a, b in pairwise(all_edges_hz)):
            raise ScpiError(-221)
        self.channel.segments = segments

    def _table(self, call: Call) -> Reply:
        by_centre = bool(call.parameters) and call.choice("SSTOP", "CSPAN") == "CSPAN"
        values: list[float] = []
        for s in self.channel.segments:
            edges_hz = ((s.start_hz + s.stop_hz) / 2, s.stop_hz - s.start_hz) if by_centre else (s.start_hz, s.stop_hz)
            values += [s.on, s.points, *edges_hz, self.channel.bandwidth_hz, 0.0, *self.channel.powers_dbm.values()]
        return self._format.write(values)

    def _set_arbitrary(self, call: Call) -> None:
        self.channel.arbitrary_segments = call.boolean()

    def _segment(self, call: Call) -> Segment:
        if not 1 <= call.suffixes[1] <= len(self.channel.segments):
            raise ScpiError(-114)
        return self.channel.segments[call.suffixes[1] - 1]

    def _add_segment(self, call: Call) -> None:
        segments, index = self.channel.segments, call.suffixes[1] - 1
        if not 0 <= index <= len(segments):
            raise ScpiError(-114)
        start_hz = segments[index - 1].stop_hz if index else self._low_hz
        segments.insert(index, Segment(False, 21, start_hz, start_hz if segments else self._high_hz))

    def _delete_segment(self, call: Call) -> None:
        self._segment(call)
        del self.channel.segments[call.suffixes[1] - 1]

    def _switch_segment(self, call: Call) -> None:
        self._segment(call).on = call.boolean()

    def _set_segment_points(self, call: Call) -> None:
        others = sum(segment.points for segment in self.channel.segments) - self._segment(call).points
        self._segment(call).points = call.integer(1, max(1, _MOST_POINTS - others))

    def _set_from(self, call: Call, hz: float) -> None:
        self._segment(call).start_hz = hz
        self._keep_order(2 * call.suffixes[1] - 2, hz)

    def _set_to(self, call: Call, hz: float) -> None:
        self._segment(call).stop_hz = hz
        self._keep_order(2 * call.suffixes[1] - 1, hz)

    def _keep_order(self, edge: int, hz: float) -> None:
        """Push the other edges of the table aside for the one that was set."""
        if not self.channel.arbitrary_segments:
            for index, segment in enumerate(self.channel.segments):
                segment.start_hz = (min if 2 * index < edge else max)(segment.start_hz, hz)
                segment.stop_hz = (min if 2 * index + 1 < edge else max)(segment.stop_hz, hz)

    def _set_power(self, call: Call, dbm: float) -> None:
        port = _port(call)
        self.channel.powers_dbm |= dict.fromkeys(PORTS if self.channel.powers_coupled else [port], dbm)

    def _couple_powers(self, call: Call) -> None:
        self.channel.powers_coupled = call.boolean()

    def _set_source_mode(self, call: Call) -> None:
        self.channel.source_modes[_port(call)] = call.choice("AUTO", "ON", "OFF")

    def _set_output(self, call: Call) -> None:
        self.channel.output_on = call.boolean()


def _port(call: Call) -> int:
    if call.suffixes[1] not in PORTS:
        raise ScpiError(-114)
    return call.suffixes[1]
