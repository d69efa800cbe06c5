"""Drift, and signs of movement, from tie points that a scan visits again and again.

Drift of the probe's channel multiplies all tie points by one complex factor. A probe that has lost steps, or a device
that has moved, changes them differently. Each visit reads each point twice, which shows the noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scanner._scan import TieReadings

TIE_POINTS, TIE_READS = 3, 2

_USABLE_NOISE = 0.1  # of the tie points' level
_SIGNIFICANT = 4.0  # times the noise

Ratios = NDArray[np.complex128]  # (TIE_POINTS, TIE_READS, frequencies): probe over reference in one visit


@dataclass(frozen=True)
class Comparison:
    """Of a visit with the first to the same points, at each frequency."""

    gain: NDArray[np.complex128]
    mismatch: NDArray[np.float64]  # what the gain does not explain, relative to the level
    noise: NDArray[np.float64]  # in the same measure

    @property
    def usable(self) -> NDArray[np.bool_]:
        return self.noise < _USABLE_NOISE

    def moved(self, tolerance: float) -> bool:
        excess = (self.mismatch - _SIGNIFICANT * self.noise)[self.usable]
        return bool(len(excess) and np.median(excess) > tolerance)


def scatter(visit: Ratios) -> NDArray[np.float64]:
    """The variance of one read, summed over the points."""
    return np.var(visit, axis=1, ddof=1).sum(axis=0)


def compare(first: Ratios, visit: Ratios, variance: NDArray[np.float64]) -> Comparison:
    before, now = first.mean(axis=1), visit.mean(axis=1)
    level = np.maximum(np.linalg.norm(before, axis=0), 1e-150)
    gain = (before.conj() * now).sum(axis=0) / level**2
    mismatch = np.linalg.norm(now - gain * before, axis=0) / np.maximum(np.linalg.norm(now, axis=0), 1e-150)
    return Comparison(gain, mismatch, np.sqrt(2 * variance / TIE_READS) / level)


def gains_at_visits(ties: TieReadings) -> NDArray[np.complex128]:
    """(visits, frequencies): log of the gain since the scan began. It stays 0 where noise would explain it."""
    logs = np.zeros((len(ties.times_s), ties.ratios.shape[-1]), dtype=complex)
    new_points = np.append(True, (ties.points[1:] != ties.points[:-1]).any(axis=1))
    earlier = None
    for visits in np.split(np.arange(len(logs)), np.flatnonzero(new_points)[1:]):
        variance = np.mean([scatter(ties.ratios[visit]) for visit in visits], axis=0)
        comparisons = [compare(ties.ratios[visits[0]], ties.ratios[visit], variance) for visit in visits]
        gains, first = np.array([comparison.gain for comparison in comparisons]), comparisons[0]
        real = first.usable & (np.abs(gains - 1).max(axis=0) > _SIGNIFICANT * first.noise / np.sqrt(TIE_POINTS))
        gains = np.where(real & (gains != 0), gains, 1)
        logs[visits] = np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains), axis=0)
        if earlier is not None:
            # New tie points take over from the old ones. In between, the drift goes on as it did.
            began_s, ended_s, now_s = ties.times_s[[earlier[0], earlier[-1], visits[0]]]
            share = 0 if ties.after_break[visits[0]] else min((now_s - ended_s) / max(ended_s - began_s, 1e-9), 2)
            logs[visits] += logs[earlier[-1]] + share * (logs[earlier[-1]] - logs[earlier[0]])
        earlier = visits
    return logs


def drift_at(ties: TieReadings, times_s: NDArray[np.float64]) -> NDArray[np.complex128]:
    """(times, frequencies): the factor to divide by. It runs evenly between visits, but not across a break."""
    logs, times_s = gains_at_visits(ties), np.nan_to_num(times_s)
    earlier = np.clip(np.searchsorted(ties.times_s, times_s) - 1, 0, None)
    later = np.minimum(earlier + 1, len(logs) - 1)
    span_s = np.maximum(ties.times_s[later] - ties.times_s[earlier], 1e-9)
    share = np.where(ties.after_break[later], 0, np.clip((times_s - ties.times_s[earlier]) / span_s, 0, 1))[:, None]
    return np.exp((1 - share) * logs[earlier] + share * logs[later])
