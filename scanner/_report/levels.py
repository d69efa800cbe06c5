"""Levels, places and frequencies as reports and comparisons state them."""

import math

from scanner._scan import Scan, in_volts
from scanner._units import hertz

_RMS_MICRO = 1e6 / math.sqrt(2)


def unit_of(scan: Scan, component: str) -> str:
    if scan.calibrated:
        return "dBµV/m" if component.startswith("E") else "dBµA/m"
    return "dBµV" if in_volts(scan) else "dB"


def scale_of(scan: Scan) -> float:
    """From the scan's values to the ratio that a level in `unit_of` states."""
    return _RMS_MICRO if scan.calibrated or in_volts(scan) else 1.0


def level_db(scan: Scan, amplitude: float) -> float:
    return 20 * math.log10(max(amplitude * scale_of(scan), 1e-15))


def line_name(scan: Scan, frequency_hz: float) -> str:
    """With no more digits than it takes to tell the scan's frequencies apart, but at least four."""
    gaps_hz = abs(scan.frequencies_hz - frequency_hz)
    gap_hz = float(gaps_hz[gaps_hz > 1e-6 * frequency_hz].min(initial=frequency_hz))
    digits = max(-math.floor(math.log10(gap_hz / 10)), 3 - math.floor(math.log10(frequency_hz)))
    return hertz(round(frequency_hz, digits))
