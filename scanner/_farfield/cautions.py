"""What patterns and emission both say about the scan behind them."""

import numpy as np
from numpy.typing import NDArray

from scanner._scan import Scan, cautions, frequency_index


def scanned_m(scan: Scan, frequency_hz: float) -> NDArray[np.float64]:
    """The places with a good reading."""
    return scan.points_m[scan.flags[:, frequency_index(scan.frequencies_hz, frequency_hz)] == 0]


def scan_cautions(scan: Scan) -> list[str]:
    notes = cautions(scan)
    if len(components := set(scan.components.tolist())) == 1:
        notes.append(f"Only {components.pop()} was scanned, so the other polarisation may be far stronger than shown.")
    if not scan.has_phase and not scan.pairs:
        notes.append("The scan has no phase. The distant field rests on phases that were inferred from magnitudes.")
    return notes
