"""Keysight ENA and Copper Mountain network analyzers, which share a dialect, as a Receiver."""

import re

import numpy as np
from numpy.typing import NDArray

from drivers._network_analyzer import PEAK_VOLTS_PER_ROOT_MILLIWATT, TEST_RECEIVERS, Complex, NetworkAnalyzer, Script
from drivers._protocols import Sweep

ENA = re.compile(r"(Keysight|Agilent)[^,]*,\s*E50[67]\d", re.IGNORECASE)
COPPER_MOUNTAIN = re.compile(r"(CMT|Copper Mountain[^,]*),", re.IGNORECASE)

_FEWEST_POINTS = 2  # so a single frequency is measured twice, and the first kept
_UNCONFIRMED = (
    "This analyzer has no ratio of two test receivers, and it is unconfirmed that their traces keep their relative "
    "phase. Split one signal of known level into both ports, and check that the phase is steady and the level right."
)


class NumberedTraceVna(NetworkAnalyzer):
    """Traces have numbers. With the source off they are two test receivers. Data comes as text, which all can send."""

    IDENTITY = re.compile(f"{ENA.pattern}|{COPPER_MOUNTAIN.pattern}", re.IGNORECASE)
    _KIND = "Keysight ENA or Copper Mountain analyzer"

    def _script(self, sweep: Sweep) -> Script:
        is_ena = bool(ENA.match(self._identity))
        self._dialogue.joins = is_ena
        bandwidth = "SENS1:BAND" if is_ena else "SENS1:BWID"
        if sweep.source_dbm is None:
            parameters = [TEST_RECEIVERS[port] for port in (self._probe_port, self._reference_port)]
            # Traces that name the same source port are taken in the same sweep.
            source = [f"CALC1:PAR{trace}:SPOR {self._reference_port}" for trace in (1, 2)]
        else:
            parameters, source = [f"S{self._probe_port}{self._reference_port}"], [f"SOUR1:POW {sweep.source_dbm:.6g}"]
        definitions = [f"CALC1:PAR{trace}:DEF {what}" for trace, what in enumerate(parameters, 1)]
        frequencies = [f"{frequency_hz:.15g}" for frequency_hz in sweep.frequencies_hz]
        kept = [f"CALC1:PAR{trace}:DEF?" for trace, _ in enumerate(parameters, 1)]
        if is_single := len(frequencies) == 1:
            stimulus = [f"SENS1:FREQ:{edge} {frequencies[0]}" for edge in ("STAR", "STOP")]
            stimulus.append(f"SENS1:SWE:POIN {_FEWEST_POINTS}")
            kept += ["SENS1:FREQ:STAR?", "SENS1:FREQ:STOP?"]
        else:  # by start and stop, with no further columns
            segments = ",".join(f"{frequency},{frequency},1" for frequency in frequencies)
            stimulus = [f"SENS1:SEGM:DATA 5,0,0,0,0,0,{len(frequencies)},{segments}", "SENS1:SWE:TYPE SEGM"]
        return Script(
            preset="*CLS;:SYST:PRES;:OUTP OFF",
            messages=[
                ["TRIG:SOUR BUS", "INIT1:CONT ON", f"CALC1:PAR:COUN {len(parameters)}", *definitions, *source],
                ["FORM:DATA ASC", f"{bandwidth} {sweep.bandwidth_hz:.12g}", *stimulus],
            ],
            parameters=parameters,
            modes={"TRIG:SOUR?": "BUS", "INIT1:CONT?": "1", "SENS1:SWE:TYPE?": "LIN" if is_single else "SEGM"},
            bandwidth_query=f"{bandwidth}?",
            trigger="TRIG:SING;*OPC?",
            at_rest={"TRIG:SOUR?": "BUS"},
            kept=tuple(kept),
            warnings=(_UNCONFIRMED,) if sweep.source_dbm is None else (),
        )

    def _axis_hz(self, count: int) -> NDArray[np.float64]:
        return self._dialogue.text_numbers("SENS1:FREQ:DATA?", max(count, _FEWEST_POINTS))[:count]

    def _trace(self, parameter: int, count: int) -> Complex:
        message = f"CALC1:PAR{parameter + 1}:SEL;:CALC1:DATA:SDAT?"
        return self._dialogue.text_numbers(message, 2 * max(count, _FEWEST_POINTS)).view(np.complex128)[:count]

    def _both_probes_v(self, count: int) -> tuple[Complex, Complex]:
        probe_v, reference_v = (self._trace(parameter, count) * PEAK_VOLTS_PER_ROOT_MILLIWATT for parameter in (0, 1))
        return probe_v, reference_v
