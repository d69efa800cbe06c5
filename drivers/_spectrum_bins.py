"""Which sweeps of a spectrum analyzer cover the frequencies asked for, and which trace points belong to each."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Bins = NDArray[np.float64]  # (frequency, low and high edge), in Hz

_LEAST_POINTS_PER_BIN = 5
_NARROWEST_SPAN_HZ = 100.0


def spot_bins(frequencies_hz: Sequence[float], bandwidth_hz: float) -> Bins:
    """One resolution bandwidth wide, but never past halfway to a neighbour."""
    centres_hz = np.array(frequencies_hz, float)
    gaps_hz = np.diff(centres_hz, prepend=-centres_hz[0], append=math.inf)
    half_hz = np.minimum(gaps_hz, bandwidth_hz) / 2
    return np.stack([centres_hz - half_hz[:-1], centres_hz + half_hz[1:]], axis=1)


def touching_bins(frequencies_hz: Sequence[float]) -> Bins | None:
    """None unless there are two or more, evenly spaced to within a hundredth of a step."""
    centres_hz = np.array(frequencies_hz, float)
    if len(centres_hz) < 2:
        return None
    even_hz, step_hz = np.linspace(centres_hz[0], centres_hz[-1], len(centres_hz), retstep=True)
    if np.abs(centres_hz - even_hz).max() > step_hz / 100:
        return None
    return np.stack([np.maximum(even_hz - step_hz / 2, 0), even_hz + step_hz / 2], axis=1)


def share_out(bins: Bins, trace_points: int) -> list[Bins]:
    """Touching bins, in as few sweeps as give each bin several points."""
    most = max(1, (trace_points - 1) // _LEAST_POINTS_PER_BIN)
    return np.array_split(bins, math.ceil(len(bins) / most))


def span_over(bins: Bins) -> tuple[int, int]:
    """Start and stop, in whole hertz."""
    start_hz = math.floor(min(bins[0, 0], max(0.0, bins[-1, 1] - _NARROWEST_SPAN_HZ)))
    return start_hz, math.ceil(max(bins[-1, 1], start_hz + _NARROWEST_SPAN_HZ))


def points_of(bins: Bins, start_hz: float, stop_hz: float, trace_points: int) -> list[slice]:
    """A point holds the peak within half a step of it. One that straddles an edge counts for both bins."""
    nearest = np.rint((bins - start_hz) / (stop_hz - start_hz) * (trace_points - 1)).clip(0, trace_points - 1)
    return [slice(first, last + 1) for first, last in nearest.astype(int).tolist()]
