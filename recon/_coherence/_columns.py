"""Captures as columns of the coherence matrix: freed of drift, averaged, and each with its variance.

A capture gives the power p, the reference's power q and their cross term c. The ratio c / q does not depend on the
source's level, and its variance over K independent samples is u / (K q), where u = p - |c|^2 / q is the power that the
reference does not account for. So each capture is rescaled to its reference's mean q, which removes drift and all the
scatter that the two channels share.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from recon._coherence._table import Table
from recon._types import Complex, Indices, Mask, Probes, Real

COVERED = 0.6  # of the rows, for a pass to count as whole
_MIRROR_SHARE = 1 / 3  # of the places; with more references than this, rows count as columns too
_ACCURACY = 0.002  # of an entry at best, as a share of the field
_TINY = 1e-10  # of the peak power
_FEWEST_REPEATS = 12
_LEVEL_SWEEPS = 30
_MOST_SCATTER_ROWS = 50_000


@dataclass(frozen=True)
class Columns:
    """values[i, j] = conj(g) C[i, reference j] / sqrt(ref_power[j]), with g the gain of the reference channel."""

    probes: Probes  # (P,)
    numbers: Indices  # of the probes, among the table's places
    scales: Real  # (P,), as in Table
    references: Probes  # (R,)
    own_rows: Indices  # (R,): the row of each reference's place, or -1 if the probe never came there
    values: Complex  # (P, R)
    weights: Real  # (P, R): one over the variance; 0 where nothing is known
    measured: Mask  # (P, R)
    mirrored: Mask | None  # (P, R): taken from the pair's other order, and so off by one common phase
    ref_power: Real  # (R,)
    power: Real  # (P,), with the receiver's noise
    power_variance: Real  # (P,); huge where the probe never came
    most_noise: float  # a bound on the receiver's noise power
    assumed_noise: float
    drift: float  # the standard deviation of the level between passes
    reach_m: float  # the closest that the two probes came


def columns_of(table: Table, noise: float | None = None) -> Columns:
    """The columns of one linked table. The receiver's `noise` does not drift; if it is not given, it is guessed."""
    visited, referred = np.unique(table.probe), np.unique(table.reference)
    square = len(referred) > _MIRROR_SHARE * len(visited)
    if square:
        visited = referred = np.union1d(visited, referred)
    row, column = np.searchsorted(visited, table.probe), np.searchsorted(referred, table.reference)
    shape = (len(visited), len(referred))
    ref_power = _means(column, table.ref_power, shape[1])
    levels = table.ref_power / ref_power[column]
    shared = np.abs(table.cross) ** 2 / table.ref_power
    rest = np.maximum(table.power - shared, 0)
    floor = float(np.quantile(rest, 0.05)) if noise is None else noise
    passes = _pass_levels(row, column, np.maximum(table.power - floor, 0) / levels, floor, shape)
    drift = levels * passes[column]
    ref_power = ref_power / passes
    rest = np.maximum(floor + (rest - floor) / drift, np.minimum(rest, floor))
    powers = rest + shared / drift
    variances = (
        _scatter(row, powers, _means(row, powers, shape[0]), rest, levels, floor) + _ACCURACY**2 * powers + _TINY
    )
    certainty = np.bincount(row, 1 / variances, shape[0]) + _TINY**3
    power = np.bincount(row, powers / variances, shape[0]) / certainty
    power = np.where(certainty > _TINY, power, ref_power) if square else power
    power_variance = 2 * power / certainty
    ref_power = np.where(ref_power > 0, ref_power, power + _TINY) if square else ref_power
    # A probe paired with itself may or may not share its noise.
    precisions = (table.probe != table.reference) / variances
    entries = precisions * table.cross / (drift * np.sqrt(ref_power[column]))
    cells = row * shape[1] + column
    weights, real, imag = (
        np.bincount(cells, part, shape[0] * shape[1]).reshape(shape)
        for part in (precisions, entries.real, entries.imag)
    )
    own_rows = np.searchsorted(visited, referred).clip(max=shape[0] - 1)
    points_m = table.places.points_m
    columns = Columns(
        table.places.take(visited),
        visited,
        table.scales[visited],
        table.places.take(referred),
        np.where(visited[own_rows] == referred, own_rows, -1),
        np.asarray((real + 1j * imag) / np.where(weights > 0, weights, 1), dtype=np.complex128),
        np.asarray(weights, dtype=np.float64),
        weights > 0,
        None,
        ref_power,
        power + _TINY,
        power_variance + _TINY**2,
        float(np.median(rest)),
        floor,
        float(np.std(passes[column])),
        float(np.linalg.norm(points_m[table.probe] - points_m[table.reference], axis=1).min()),
    )
    return _mirrored(columns) if square else _without_spare_fragments(columns)


def _without_spare_fragments(columns: Columns) -> Columns:
    """A survey, or a pass just begun, may hold a source that the whole passes lack. Then only its powers count."""
    whole = columns.measured.mean(axis=0) >= COVERED
    if whole.sum() < max(1, np.quantile(columns.measured.sum(axis=1), 1 - COVERED)):
        return columns
    return replace(columns, weights=columns.weights * whole, measured=columns.measured & whole)


def _means(numbers: Indices, values: Real, count: int) -> Real:
    return np.bincount(numbers, values, count) / np.maximum(np.bincount(numbers, minlength=count), 1)


def _pass_levels(row: Indices, column: Indices, signal: Real, floor: float, shape: tuple[int, int]) -> Real:
    """The source's level while each reference was in use, with a mean of 1, from what the probe read meanwhile."""
    cells, size = row * shape[1] + column, shape[0] * shape[1]
    counts, sums = (np.bincount(cells, part, size).reshape(shape) for part in (np.ones(len(row)), signal))
    levels = np.ones(shape[1])
    for _ in range(_LEVEL_SWEEPS):
        typical = sums.sum(axis=1) / np.maximum(counts @ levels, _TINY)
        say = typical / (typical + 10 * floor + _TINY) ** 2  # alike for all points well above the noise
        levels = (say @ sums + 0.1) / ((say * typical) @ counts + 0.1)
        levels /= np.average(levels, weights=counts.sum(axis=0))
    return levels


def _scatter(row: Indices, powers: Real, power: Real, rest: Real, levels: Real, floor: float) -> Real:
    """The variance of each capture's entry, a + b u: a for tones in noise, b = 1 / K for noise-like sources.

    A rescaled power has about 2 p - floor times that variance, so the repeats at each point give a and b.
    With a single pass there are none, and the reference's own fluctuation stands in.
    """
    visits = np.bincount(row)[row]
    again = np.flatnonzero((visits > 1) & (power[row] > 0))
    if len(again) < _FEWEST_REPEATS:
        return rest * float(np.var(levels))
    again = again[row[again] % (1 + len(again) // _MOST_SCATTER_ROWS) == 0]
    mean = power[row[again]]
    seen = (powers[again] - mean) ** 2 * visits[again] / (visits[again] - 1) / (2 * mean - np.minimum(floor, mean))
    # A point's mean is as uncertain as its worst captures, so it is their mean u that counts.
    blend = 1 / np.maximum(visits[again] - 1, 1)
    others = (_means(row, rest, len(power))[row[again]] * visits[again] - rest[again]) * blend
    design = np.c_[np.ones(len(again)), rest[again] + (others - rest[again]) / visits[again]]
    expected = design[:, 1] + np.median(design[:, 1]) + _TINY
    for sweep in range(4):
        ratios = np.minimum(seen / expected, 20 if sweep else np.inf)  # a stray capture must not set the scale
        terms = nnls(design / expected[:, None], ratios)[0]
        expected = design @ terms + _ACCURACY**2 * mean
    return terms[0] + terms[1] * rest


def _mirrored(columns: Columns) -> Columns:
    """Adds C[j, i] = conj(C[i, j]). Swapped pairs, else the closest pairs, give a first phase for the channel gain."""
    roots, measured = np.sqrt(columns.ref_power), columns.measured
    entries, points_m = columns.values * roots, columns.probes.points_m
    turn = (entries * entries.T).sum()
    if abs(turn) < 0.01 * columns.ref_power.max() ** 2:
        rows, others = np.nonzero(measured)
        apart_m = np.linalg.norm(points_m[rows] - points_m[others], axis=1)
        turn = entries[rows, others][apart_m <= np.quantile(apart_m, 0.03)].sum() ** 2
    mirrored = measured.T & ~measured
    return replace(
        columns,
        values=np.where(mirrored, entries.T.conj() * np.exp(1j * np.angle(turn)) / roots, columns.values),
        weights=np.where(mirrored, (columns.weights / roots**2).T * roots**2, columns.weights),
        measured=measured | mirrored,
        mirrored=mirrored,
    )
