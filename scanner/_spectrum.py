"""Broadband scans: the background, and the lines that stand out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._scan import Scan, amplitudes, strongest_frequency_hz
from scanner._units import hertz_list

_FEWEST_IN_A_SPECTRUM = 32
_FLOOR_BINS = 31
_OVER_THE_FLOOR_DB = 6.0
_OVER_THE_BACKGROUND_DB = 6.0
_MOST_DEFAULT_LINES = 5


@dataclass(frozen=True)
class Line:
    frequency_hz: float
    level: float  # the largest amplitude, in the scan's unit
    point: int  # where that is
    ambient: bool  # the background has it too


def subtract_background(scan: Scan, background: Scan) -> Scan:
    """Take the power of a scan made with the device off out of a scan of magnitudes.

    Each point uses the nearest good background point, so the background may be coarser, or one point only.
    """
    from scipy.spatial import KDTree

    if scan.has_phase or scan.background is not None:
        raise InputError(f"{scan.name} has phase, or has had its background taken out. Leave the background out.")
    if scan.calibrated != background.calibrated:
        raise InputError("One of scan and background is calibrated and the other not. Measure both on the same bench.")
    same_size = len(scan.frequencies_hz) == len(background.frequencies_hz)
    if not (same_size and np.allclose(scan.frequencies_hz, background.frequencies_hz, rtol=1e-6, atol=0)):
        raise InputError(
            f"The background is at {hertz_list(background.frequencies_hz)}, and the scan at "
            f"{hertz_list(scan.frequencies_hz)}. Measure both at the same frequencies."
        )
    levels, usable = np.empty(scan.field.shape), (background.flags == 0).all(axis=1)
    for component in np.unique(scan.components):
        rows, offered = scan.components == component, np.flatnonzero(usable & (background.components == component))
        if not len(offered):
            raise InputError(f"The background has no whole reading of {component}. Measure it with the same job.")
        levels[rows] = amplitudes(background)[
            offered[KDTree(background.points_m[offered]).query(scan.points_m[rows])[1]]
        ]
    return replace(without(scan, levels), complete=scan.complete and background.complete)


def without(scan: Scan, background: NDArray[np.float64]) -> Scan:
    field = np.sqrt(np.maximum(np.abs(scan.field) ** 2 - background**2, 0)) + 0j
    return replace(scan, field=field, background=background)


def is_spectrum(scan: Scan) -> bool:
    return len(scan.frequencies_hz) >= _FEWEST_IN_A_SPECTRUM


def envelopes(scan: Scan) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """The largest amplitude at each frequency as it was measured, and that of the background."""
    if scan.background is None:
        return np.nan_to_num(amplitudes(scan)).max(axis=0), None
    return np.nan_to_num(np.hypot(amplitudes(scan), scan.background)).max(axis=0), scan.background.max(axis=0)


def lines_of(scan: Scan) -> list[Line]:
    """Strongest first. In a scan of a few spot frequencies, each is a line."""
    from scipy.ndimage import median_filter
    from scipy.signal import find_peaks

    envelope, background = envelopes(scan)
    columns = np.flatnonzero(envelope > 0)
    if is_spectrum(scan):
        levels_db = 20 * np.log10(np.maximum(envelope, 1e-30))
        floor_db = median_filter(levels_db, _FLOOR_BINS, mode="mirror") + _OVER_THE_FLOOR_DB
        # The padding lets the first and last bins be peaks.
        padded_db = np.pad(levels_db, 1, constant_values=levels_db.min())
        columns = find_peaks(padded_db, height=np.pad(floor_db, 1), prominence=_OVER_THE_FLOOR_DB / 2)[0] - 1
    own = np.nan_to_num(amplitudes(scan)[:, columns])
    lines = [
        Line(
            float(scan.frequencies_hz[column]),
            float(values.max()),
            int(values.argmax()),
            background is not None
            and bool(envelope[column] < background[column] * 10 ** (_OVER_THE_BACKGROUND_DB / 20)),
        )
        for column, values in zip(columns, own.T, strict=True)
    ]
    return sorted(lines, key=lambda line: -line.level)


def default_frequencies_hz(scan: Scan) -> list[float]:
    """All of them, but of a whole spectrum without phase only the device's strongest lines: the rest is noise."""
    if scan.has_phase or not is_spectrum(scan):
        return scan.frequencies_hz.tolist()
    lines = [line.frequency_hz for line in lines_of(scan) if not line.ambient]
    return lines[:_MOST_DEFAULT_LINES] or [strongest_frequency_hz(scan)]
