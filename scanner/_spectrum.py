"""Broadband scans: the background, and the lines that stand out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._scan import Scan, amplitudes, strongest_frequency_hz
from scanner._units import hertz_list

FEWEST_IN_A_SPECTRUM = 32
_FLOOR_BINS = 31
_OVER_THE_FLOOR_DB = 6.0
_OVER_THE_BACKGROUND_DB = 6.0
_FAINT_DB = 2.0
_OVER_THE_SCATTER = 4.0
_EVEN_DB = 6.0
_FEWEST_FOR_A_PATTERN = 9
_MOST_DEFAULT_LINES = 5


@dataclass(frozen=True)
class Line:
    frequency_hz: float
    level: float  # the largest amplitude, in the scan's unit
    point: int  # where that is
    ambient: bool  # the background has it too
    even: bool = False  # about as strong everywhere, as the field of a distant transmitter is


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
    return len(scan.frequencies_hz) >= FEWEST_IN_A_SPECTRUM


def envelopes(scan: Scan) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """The largest amplitude at each frequency as it was measured, and that of the background."""
    background = None if scan.background is None else scan.background.max(axis=0)
    return np.nan_to_num(as_measured(scan)).max(axis=0), background


def as_measured(scan: Scan) -> NDArray[np.float64]:
    """The amplitudes before any background was taken out."""
    return amplitudes(scan) if scan.background is None else np.hypot(amplitudes(scan), scan.background)


def floor_of(envelope: NDArray[np.float64]) -> NDArray[np.float64]:
    """What a spectrum would be without its narrow lines."""
    from scipy.ndimage import median_filter

    return median_filter(envelope, _FLOOR_BINS, mode="mirror")


def lines_of(scan: Scan) -> list[Line]:
    """Strongest first. In a scan of a few spot frequencies, each is a line."""
    envelope, background = envelopes(scan)
    columns, in_background = np.flatnonzero(envelope > 0), np.zeros(len(envelope), bool)
    if is_spectrum(scan):
        columns = _peaks(envelope, _OVER_THE_FLOOR_DB)
        if background is not None:
            in_background = background > floor_of(background) * _ratio(_OVER_THE_FLOOR_DB / 2)
    own, whole, lines = np.nan_to_num(amplitudes(scan)[:, columns]), as_measured(scan)[:, columns], []
    for column, values, levels in zip(columns, own.T, whole.T, strict=True):
        even, ambient = _is_even(levels[np.isfinite(levels)]), False
        if background is not None:
            # Transmitters come and go, so more is allowed to a line that the background has and that has no hot spot.
            allowed_db = _OVER_THE_BACKGROUND_DB * (2 if even and in_background[column] else 1)
            ambient = bool(envelope[column] < background[column] * _ratio(allowed_db))
        lines.append(Line(float(scan.frequencies_hz[column]), float(values.max()), int(values.argmax()), ambient, even))
    return sorted(lines, key=lambda line: -line.level)


def background_columns(scan: Scan) -> list[int]:
    """Where the background has lines of its own, faint ones too."""
    if scan.background is None or not is_spectrum(scan):
        return []
    return _peaks(scan.background.max(axis=0), _FAINT_DB).tolist()


def _peaks(envelope: NDArray[np.float64], over_db: float) -> NDArray[np.intp]:
    from scipy.signal import find_peaks

    levels_db = 20 * np.log10(np.maximum(envelope, 1e-30))
    floor_db = floor_of(levels_db)
    # The largest of a few points, or of one, is still as ragged as noise.
    scatter_db = 1.48 * np.median(np.abs(levels_db - floor_db))
    height_db = floor_db + max(over_db, _OVER_THE_SCATTER * scatter_db)
    # The padding lets the first and last bins be peaks.
    padded_db = np.pad(levels_db, 1, constant_values=levels_db.min())
    return find_peaks(padded_db, height=np.pad(height_db, 1), prominence=over_db / 2)[0] - 1


def _is_even(levels: NDArray[np.float64]) -> bool:
    if len(levels) < _FEWEST_FOR_A_PATTERN:
        return False
    low, middle, high, top = np.quantile(levels, [0.1, 0.5, 0.9, 1])
    return bool(high < low * _ratio(_EVEN_DB) and top < middle * _ratio(_EVEN_DB))


def _ratio(level_db: float) -> float:
    return 10 ** (level_db / 20)


def default_frequencies_hz(scan: Scan) -> list[float]:
    """All of them, but of a whole spectrum without phase only the device's strongest lines: the rest is noise."""
    if scan.has_phase or not is_spectrum(scan):
        # Taking out a background can leave nothing at all.
        empty = (scan.field == 0).all(axis=0)
        return (scan.frequencies_hz if empty.all() else scan.frequencies_hz[~empty]).tolist()
    lines = [line.frequency_hz for line in lines_of(scan) if not line.ambient]
    return lines[:_MOST_DEFAULT_LINES] or [strongest_frequency_hz(scan)]
