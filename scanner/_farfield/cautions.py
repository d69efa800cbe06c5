"""What patterns and emission both say about the scan behind them."""

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._prediction import is_close_scan
from scanner._scan import Scan, amplitudes, cautions, frequency_index
from scanner._units import SPEED_OF_LIGHT_M_S

_LOUD_RIM = 0.5  # of the peak amplitude: as over a source, and more than its radiation leaves beside it
_FLAT = 0.1  # the height of a planar scan over its width, at most
_SMALL_WAVELENGTHS = 0.3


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


def model_cautions(scan: Scan, found: recon.Reconstruction) -> list[str]:
    """Where currents that fit a planar scan well can still be far off at a distance. Known conductors are exempt."""
    model = found.model
    levels = amplitudes(scan)[:, frequency_index(scan.frequencies_hz, model.frequency_hz)]
    good = np.isfinite(levels)
    points_m, levels, magnetic = scan.points_m[good], levels[good], np.char.startswith(scan.components[good], "H")
    spans_m = np.ptp(points_m, axis=0)
    if found.method == "traces" or spans_m[2] > _FLAT * spans_m[:2].max():
        return list(found.warnings)
    notes = []
    from_middle = np.abs(points_m - points_m.min(axis=0) - spans_m / 2)[:, :2]
    rim = (from_middle > 0.49 * spans_m[:2]).any(axis=1)
    peaks = np.where(magnetic, levels[magnetic].max(initial=0), levels[~magnetic].max(initial=0))
    if (levels > _LOUD_RIM * peaks)[rim].any():
        notes.append(
            "The field at the scan's rim is within 6 dB of its peak. If the sources go on beyond the rim, distant "
            "levels can be off by 20 dB either way. Scan wider, or reconstruct with --board."
        )
    small = spans_m.max() * model.frequency_hz < _SMALL_WAVELENGTHS * SPEED_OF_LIGHT_M_S
    if small and magnetic.all() and model.ground_z_m is None and (model.elements.kinds != recon.Kind.MAGNETIC).all():
        notes.append(
            "The scan is small beside the wavelength. If its currents return through a ground plane, this model can "
            "overstate their radiation by 10 dB or more. Reconstruct with --ground-z, or with --currents magnetic."
        )
    elif magnetic.all() and model.ground_z_m is None and is_close_scan(scan, found):
        notes.append(
            "A close scan of H leaves the radiation of a board uncertain by 10 dB either way, "
            "unless its ground plane is known. Reconstruct with --ground-z, or with --board."
        )
    return [*found.warnings, *notes]
