"""Keysight and Agilent PNA network analyzers as a Receiver."""

import re

import numpy as np
from numpy.typing import NDArray

from drivers._network_analyzer import PEAK_VOLTS_PER_ROOT_MILLIWATT, TEST_RECEIVERS, Complex, NetworkAnalyzer, Script
from drivers._protocols import Sweep

_NAMES = "nfscan_probe", "nfscan_reference"


class KeysightPna(NetworkAnalyzer):
    """Measurements have names. With the source off they are the ratio of two test receivers, and one of them."""

    IDENTITY = re.compile(r"(Keysight|Agilent)[^,]*,\s*(N52\d\d|E83[56]\d|N338\d)", re.IGNORECASE)
    _KIND = "Keysight PNA"

    def _script(self, sweep: Sweep) -> Script:
        ports = self._reference_port, self._probe_port
        if sweep.source_dbm is None:
            reference, probe = (TEST_RECEIVERS[port] for port in ports)
            # Measurements that name the same source port are taken in the same sweep.
            parameters = [f"{probe}/{reference},{ports[0]}", f"{reference},{ports[0]}"]
            # With the ports off as well, not even the RF key can feed a probe.
            source = [f"SOUR1:POW{port}:MODE OFF" for port in ports]
        else:
            parameters, source = [f"S{ports[1]}{ports[0]}"], [f"SOUR1:POW {sweep.source_dbm:.6g}"]
        definitions = [f"CALC1:PAR:DEF:EXT '{name}','{what}'" for name, what in zip(_NAMES, parameters, strict=False)]
        is_cw = len(sweep.frequencies_hz) == 1
        return Script(
            preset="*CLS;:SYST:FPR;:OUTP OFF",
            messages=[
                [*definitions, f"CALC1:PAR:SEL '{_NAMES[0]}'", "SENS1:SWE:MODE HOLD", "TRIG:SOUR IMM", *source],
                _sweep_commands(sweep),
                ["FORM REAL,64", "FORM:BORD SWAP"],
            ],
            parameters=parameters,
            modes={"TRIG:SOUR?": "IMM", "SENS1:SWE:MODE?": "HOLD", "SENS1:SWE:TYPE?": "CW" if is_cw else "SEGM"},
            bandwidth_query="SENS1:BWID?",
            trigger="SENS1:SWE:MODE SING;*OPC?",
            at_rest={"SENS1:SWE:MODE?": "HOLD"},
            kept=("SENS1:SWE:POIN?",),
            cw_query="SENS1:FREQ:CW?" if is_cw else None,  # a CW sweep's own axis is time
            time_query="SENS1:SWE:TIME?",
        )

    def _axis_hz(self, count: int) -> NDArray[np.float64]:
        return self._dialogue.binary_numbers("CALC1:X?", count)

    def _trace(self, parameter: int, count: int) -> Complex:
        message = f"CALC1:PAR:SEL '{_NAMES[parameter]}';:CALC1:DATA? SDATA"
        return self._dialogue.binary_numbers(message, 2 * count).view(np.complex128)

    def _both_probes_v(self, count: int) -> tuple[Complex, Complex]:
        ratio, reference_v = self._trace(0, count), self._trace(1, count) * PEAK_VOLTS_PER_ROOT_MILLIWATT
        return ratio * reference_v, reference_v


def _sweep_commands(sweep: Sweep) -> list[str]:
    frequencies = [f"{frequency_hz:.15g}" for frequency_hz in sweep.frequencies_hz]
    bandwidth = f"SENS1:BWID {sweep.bandwidth_hz:.12g}"
    if len(frequencies) == 1:
        return [bandwidth, "SENS1:SWE:TYPE CW", f"SENS1:FREQ:CW {frequencies[0]}", "SENS1:SWE:POIN 1"]
    segments = ",".join(f"1,1,{frequency},{frequency}" for frequency in frequencies)  # on, one point, start, stop
    return [bandwidth, "FORM ASC,0", f"SENS1:SEGM:LIST SSTOP,{len(frequencies)},{segments}", "SENS1:SWE:TYPE SEGM"]
