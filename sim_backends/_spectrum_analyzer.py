"""Swept spectrum analyzers in three dialects: a Keysight N9020A, an R&S FPC1500 and a Rigol DSA832."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sim_backends._errors import SimulationError
from sim_backends._inputs import Exposure, Inputs
from sim_backends._scpi import Command, Reply, ScpiInstrument
from sim_backends._scpi_syntax import DBM, HERTZ, Call, ScpiError, definite_block
from sim_backends._spectrum import Pass, Real, trace_dbm

_BANDWIDTHS_HZ = [step * 10.0**decade for decade in range(7) for step in (1, 3)]
_UNITS_DB = {"DBM": 0.0, "DBMV": 46.99, "DBUV": 106.99}
_NARROWEST_SPAN_HZ = 10.0
_HEADROOM_DB = 10.0  # above the reference level, where the trace flattens
_EMPTY_DBM = -200.0
_SWEEPING = 8


@dataclass(frozen=True)
class Model:
    identity: str
    top_hz: float
    points: int
    bandwidths_hz: tuple[float, float]
    shortest_sweep_s: float
    detector: str  # the header
    detectors: tuple[str, ...]  # the first is that after a reset
    reference_level: str
    clamps: bool = False  # a frequency out of range, with no error
    is_rigol: bool = False


MODELS = {
    "keysight-sa": Model(
        "Keysight Technologies,N9020A,SIMULATED,A.25.05",
        26.5e9,
        1001,
        (1, 3e6),
        1e-3,
        "[:SENSe]:DETector:TRACe#",
        ("NORMal", "POSitive", "SAMPle"),
        "DISPlay:WINDow#:TRACe:Y[:SCALe]:RLEVel",
        clamps=True,
    ),
    "rohde-schwarz-sa": Model(
        "Rohde&Schwarz,FPC1500,SIMULATED,V1.70",
        3e9,
        1183,
        (1, 3e6),
        20e-3,
        "[:SENSe]:DETector[:FUNCtion]",
        ("APEak", "POSitive", "SAMPle"),
        "DISPlay[:WINDow]:TRACe#:Y[:SCALe]:RLEVel",
    ),
    "rigol-sa": Model(
        "Rigol Technologies,DSA832,SIMULATED,00.01.18.00.02",
        3.2e9,
        601,
        (10, 1e6),
        10e-3,
        "[:SENSe]:DETector[:FUNCtion]",
        ("POSitive", "SAMPle"),
        "DISPlay:WINdow:TRACe:Y[:SCALe]:RLEVel",
        clamps=True,
        is_rigol=True,
    ),
}


class SpectrumAnalyzer(ScpiInstrument):
    rf_on = False

    def __init__(self, model: Model, inputs: Inputs, ambient: Mapping[float, float]) -> None:
        self._model, self._inputs, self._ambient = model, inputs, ambient
        self._now_s, self._end_s = 0.0, math.inf
        self._last: tuple[Exposure, Pass] | Real | None = None  # worked out when it is first read
        self.reset()
        data_format = "FORMat[:TRACe][:DATA]"
        commands = [
            *self._frequency("STARt", lambda: self._start_hz, self._set_start),
            *self._frequency("STOP", lambda: self._stop_hz, self._set_stop),
            *self._frequency("CENTer", self._centre_hz, lambda hz: self._place(hz, self._stop_hz - self._start_hz)),
            *self._frequency(
                "SPAN", lambda: self._stop_hz - self._start_hz, lambda hz: self._place(self._centre_hz(), hz)
            ),
            *self._setting("[:SENSe]:BANDwidth|BWIDth[:RESolution]", "_bandwidth_hz", self._bandwidth),
            *self._setting(model.reference_level, "_range_dbm", lambda call: call.number(-100, 20, DBM)),
            *self._setting(model.detector, "_detector", lambda call: call.choice(*model.detectors)),
            *self._setting("UNIT:POWer", "_unit", lambda call: call.choice(*_UNITS_DB)),
            *self._setting("INITiate:CONTinuous", "_continuous", Call.boolean),
            *self._setting("FORMat:BORDer", "_byte_order", lambda call: call.choice("NORMal", "SWAPped")),
            Command("[:SENSe]:SWEep:TIME", self._set_sweep_time, 1),
            Command("[:SENSe]:SWEep:TIME?", lambda call: f"{self._pass().duration_s:.9E}"),
            Command(data_format, self._set_format, 2),
            Command("INITiate[:IMMediate]", self._initiate),
            Command("STATus:OPERation:CONDition?", self._condition),
            Command("TRACe[:DATA]?", self._trace, 1),
        ]
        if model.identity.startswith("Keysight"):
            commands += self._setting("INSTrument[:SELect]", "_mode", lambda call: call.choice("SA"))
        super().__init__(model.identity, commands)

    @property
    def busy(self) -> bool:
        return self._end_s < math.inf and not self._model.is_rigol  # whose *OPC? does not wait

    def due_s(self) -> float:
        return self._end_s

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        if now_s >= self._end_s:
            run, end_s, self._end_s = self._pass(), self._end_s, math.inf
            self._last = self._inputs.expose(end_s - run.duration_s, end_s), run

    def reset(self) -> None:
        model = self._model
        self._start_hz, self._stop_hz = 0.0, model.top_hz
        self._bandwidth_hz, self._range_dbm, self._sweep_s = model.bandwidths_hz[1], 0.0, 0.0
        self._detector, self._unit, self._mode = model.detectors[0].rstrip("aeiklmtv"), "DBM", "SA"
        self._continuous, self._bits = True, 0
        self._byte_order = "SWAP" if model.identity.startswith("Rohde") else "NORM"
        self._end_s = math.inf
        self._just_started = False
        self._last = None

    def _setting(self, spelling: str, name: str, read: Callable[[Call], object]) -> list[Command]:
        def store(call: Call) -> None:
            setattr(self, name, read(call))
            self._end_s = math.inf

        def tell(call: Call) -> str:
            value = getattr(self, name)
            return value if isinstance(value, str) else format(value, "d" if isinstance(value, bool) else ".9E")

        return [Command(spelling, store, 1), Command(f"{spelling}?", tell)]

    def _frequency(self, node: str, read: Callable[[], float], write: Callable[[float], None]) -> list[Command]:
        def store(call: Call) -> None:
            top_hz = self._model.top_hz
            write(min(call.number(0, math.inf if self._model.clamps else top_hz, HERTZ), top_hz))
            self._end_s = math.inf

        spelling = f"[:SENSe]:FREQuency:{node}"
        return [Command(spelling, store, 1), Command(f"{spelling}?", lambda call: f"{read():.11E}")]

    def _centre_hz(self) -> float:
        return (self._start_hz + self._stop_hz) / 2

    def _set_start(self, hz: float) -> None:
        self._start_hz = min(hz, self._model.top_hz - _NARROWEST_SPAN_HZ)
        self._stop_hz = max(self._stop_hz, self._start_hz + _NARROWEST_SPAN_HZ)

    def _set_stop(self, hz: float) -> None:
        self._stop_hz = max(hz, _NARROWEST_SPAN_HZ)
        self._start_hz = min(self._start_hz, self._stop_hz - _NARROWEST_SPAN_HZ)

    def _place(self, centre_hz: float, span_hz: float) -> None:
        half_hz = min(span_hz / 2, centre_hz, self._model.top_hz - centre_hz)
        self._start_hz, self._stop_hz = centre_hz - half_hz, centre_hz + half_hz

    def _bandwidth(self, call: Call) -> float:
        asked_hz = call.number(*self._model.bandwidths_hz, HERTZ)
        return min(_BANDWIDTHS_HZ, key=lambda hz: abs(math.log(hz / asked_hz)))

    def _set_sweep_time(self, call: Call) -> None:
        self._sweep_s, self._end_s = call.number(1e-6, 4000, {"S": 0, "MS": -3}), math.inf

    def _set_format(self, call: Call) -> None:
        bits = call.integer(32, 64, index=1) if len(call.parameters) > 1 else 32
        if bits not in ((32, 64) if self._model.identity.startswith("Keysight") else (32,)):
            raise ScpiError(-224)
        self._bits = bits if call.choice("ASCii", "REAL") == "REAL" else 0

    def _pass(self) -> Pass:
        settled_s = 2.5 * (self._stop_hz - self._start_hz) / self._bandwidth_hz**2
        duration_s = max(self._sweep_s, settled_s, self._model.shortest_sweep_s)
        peak = self._detector != "SAMP"
        return Pass(self._start_hz, self._stop_hz, self._model.points, self._bandwidth_hz, duration_s, peak)

    def _initiate(self, call: Call) -> None:
        if not self._continuous:
            self._end_s, self._just_started = self._now_s + self._pass().duration_s, True
        elif not self._model.is_rigol:
            raise ScpiError(-213)

    def _condition(self, call: Call) -> str:
        """However fast the clock runs, a sweep is seen under way at least once."""
        sweeping, self._just_started = self._continuous or self._just_started or self._end_s < math.inf, False
        return f"{_SWEEPING * sweeping}"

    def _trace(self, call: Call) -> Reply:
        call.choice("TRACE1")
        self._inputs.note_delivery()
        values = self._levels_dbm() + _UNITS_DB[self._unit]
        if self._bits:
            order = "<" if self._byte_order == "SWAP" else ">"
            return definite_block(values.astype(f"{order}f{self._bits // 8}").tobytes())
        text = ((" %.6e," if self._model.is_rigol else "%.6E,") * len(values) % tuple(values.tolist()))[:-1]
        return f"#9{len(text):09d}{text}" if self._model.is_rigol else text

    def _levels_dbm(self) -> Real:
        """The last whole sweep, however old and whatever has been set since."""
        if self._continuous:
            run = self._pass()
            self._last = self._inputs.expose(self._now_s - run.duration_s, self._now_s), run
        if isinstance(self._last, tuple):
            exposure, run = self._last
            try:
                levels_dbm = trace_dbm(self._inputs, self._ambient, exposure, run)
                if exposure.conditions.overloaded:  # a broadband burst, for a third of the sweep
                    levels_dbm[run.points // 3 : 2 * run.points // 3] = math.inf
                self._last = np.minimum(levels_dbm, self._range_dbm + _HEADROOM_DB)
            except SimulationError as error:
                self.report(ScpiError(-300, f"Device-specific error;{error}"))
                self._last = np.full(run.points, 9.91e37)
        return np.full(self._model.points, _EMPTY_DBM) if self._last is None else self._last
