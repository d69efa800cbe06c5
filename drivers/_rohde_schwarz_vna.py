"""Rohde & Schwarz ZNB and ZNA network analyzers as a Receiver."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from drivers._network_analyzer import Complex, NetworkAnalyzer, Script
from drivers._protocols import Sweep

_COMMANDS_PER_MESSAGE = 60
_UNCONFIRMED = (
    "The ratio of two test receivers, and their level in rms volts, are unconfirmed on this analyzer. Split one signal "
    "of known level into both ports, and check that the phase is steady and the level right."
)


class RohdeSchwarzVna(NetworkAnalyzer):
    """Traces have names. With the source off they are the ratio of two incoming waves, and one of them."""

    IDENTITY = re.compile(r"Rohde[^,]*Schwarz,\s*ZN[AB]", re.IGNORECASE)
    _KIND = "Rohde & Schwarz ZNB or ZNA"

    def _script(self, sweep: Sweep) -> Script:
        probe, drive = self._probe_port, self._reference_port
        if sweep.source_dbm is None:  # waves that name the same drive port are taken in the same sweep
            parameters = [f"B{probe}D{drive}/B{drive}D{drive}", f"B{drive}D{drive}"]
            second = f"CALC1:PAR:SDEF 'Trc2','{parameters[1]}'"
        else:
            parameters, second = [f"S{probe}{drive}"], f"SOUR1:POW {sweep.source_dbm:.6g}"
        is_cw = len(sweep.frequencies_hz) == 1
        stimulus = [f"SENS1:BAND {sweep.bandwidth_hz:.12g}", *_frequency_commands(sweep)]
        return Script(
            preset="*CLS;*RST;:OUTP OFF",
            messages=[
                ["INIT1:CONT OFF", "SENS1:SWE:COUN 1", f"CALC1:PAR:MEAS 'Trc1','{parameters[0]}'", second],
                *(stimulus[at : at + _COMMANDS_PER_MESSAGE] for at in range(0, len(stimulus), _COMMANDS_PER_MESSAGE)),
                ["FORM REAL,64", "FORM:BORD SWAP"],
            ],
            parameters=parameters,
            modes={"INIT1:CONT?": "0", "SENS1:SWE:TYPE?": "POIN" if is_cw else "SEGM"},
            bandwidth_query="SENS1:BAND?",
            trigger="INIT1:IMM;*OPC?",
            at_rest={"INIT1:CONT?": "0"},
            kept=("CALC1:PAR:MEAS? 'Trc1'",),
            cw_query="SENS1:FREQ:CW?" if is_cw else None,
            warnings=(_UNCONFIRMED,) if sweep.source_dbm is None else (),
        )

    def _axis_hz(self, count: int) -> NDArray[np.float64]:
        return self._dialogue.binary_numbers("CALC1:DATA:STIM?", count)

    def _trace(self, parameter: int, count: int) -> Complex:
        message = f"CALC1:PAR:SEL 'Trc{parameter + 1}';:CALC1:DATA? SDATA"
        return self._dialogue.binary_numbers(message, 2 * count).view(np.complex128)

    def _both_probes_v(self, count: int) -> tuple[Complex, Complex]:
        ratio, reference_v = self._trace(0, count), self._trace(1, count) * math.sqrt(2)
        return ratio * reference_v, reference_v


def _frequency_commands(sweep: Sweep) -> list[str]:
    if len(sweep.frequencies_hz) == 1:  # here the type CW would be a sweep over time
        return ["SENS1:SWE:TYPE POIN", f"SENS1:FREQ:CW {sweep.frequencies_hz[0]:.15g}", "SENS1:SWE:POIN 1"]
    segments = [
        f"SENS1:SEGM{number}:{command}"
        for number, frequency_hz in enumerate(sweep.frequencies_hz, 1)
        for command in ("ADD", "SWE:POIN 1", f"FREQ:STOP {frequency_hz:.15g}")
    ]
    return ["SENS1:SEGM:DEL:ALL", *segments, "SENS1:SWE:TYPE SEGM"]
