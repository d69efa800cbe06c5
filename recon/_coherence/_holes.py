"""Entries that the probes could not reach, interpolated from their neighbours by kriging.

A column is a field, so it is smooth. Its covariance is taken as d . d' (1 + r^2 / L^2)^(-3/2), that of a static field
L / 2 above random sources; L and the share of noise are those under which the data are most likely. Every value comes
with its variance, so one that is a mere guess has no say.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from recon._coherence._columns import Columns
from recon._coherence._table import coordinates, step_of
from recon._types import Indices, Probes, Real

_MOST_COLUMNS = 64  # more than this fill each other's holes
_LEAST_COVERAGE = 0.25
_NEIGHBOURS = 56
_TRIAL_POINTS = 120
_LENGTHS_STEPS = 1.4 ** np.arange(11)
_NUGGETS = np.logspace(-6, 0, 13)
_TURN_STEPS = 8.0
_CAUTION = 4.0
_BATCH = 256


def with_holes_filled(columns: Columns) -> Columns:
    """The same columns, with a value and a weight wherever a pass left a point out."""
    if columns.mirrored is not None or len(columns.ref_power) > _MOST_COLUMNS:
        return columns
    probes, step_m = columns.probes, step_of(columns.probes)
    places = coordinates(probes, _TURN_STEPS * step_m)
    values, weights = columns.values.copy(), columns.weights.copy()
    coverage = columns.measured.mean(axis=0)
    for column in np.flatnonzero((coverage > _LEAST_COVERAGE) & (coverage < 1)):
        known, missing = (np.flatnonzero(columns.measured[:, column] == state) for state in (True, False))
        tree, field = KDTree(places[known]), values[:, column]
        around = tree.query(places[np.abs(field).argmax()], k=np.arange(min(_TRIAL_POINTS, len(known))) + 1)[1]
        trials = []
        for length_m in _LENGTHS_STEPS * step_m:
            powers, vectors = np.linalg.eigh(_covariance(probes, known[around], length_m))
            spectra = np.maximum(powers, 0) + _NUGGETS[:, None]
            amplitudes = (np.abs(field[known[around]] @ vectors) ** 2 / spectra).mean(axis=1)
            costs = np.log(amplitudes + 1e-300) + np.log(spectra).mean(axis=1)
            trials.append((costs.min(), length_m, _NUGGETS[costs.argmin()]))
        _, length_m, nugget = min(trials)
        count = min(_NEIGHBOURS, len(known))
        for rows in np.array_split(missing, 1 + len(missing) // _BATCH):
            near = known[tree.query(places[rows], k=np.arange(count) + 1)[1]]
            joint = _covariance(probes, np.c_[rows, near], length_m)
            sides = np.stack([joint[:, 0, 1:], field[near].real, field[near].imag], axis=-1)
            solved = np.linalg.solve(joint[:, 1:, 1:] + nugget * np.eye(count), sides)
            field[rows] = (solved[..., 0] * field[near]).sum(axis=1)
            unknown = 1 + nugget - (solved[..., 0] * sides[..., 0]).sum(axis=1)
            amplitude = (solved[..., 1:] * sides[..., 1:]).sum(axis=(1, 2)) / count
            weights[rows, column] = 1 / (np.maximum(unknown, nugget) * np.maximum(amplitude, columns.power[rows]))
        # At the reference's own place the size is known, which shows how well a peak was guessed from its foot.
        if (own := columns.own_rows[column]) in missing:
            signal = max(columns.power[own] - columns.most_noise, 0)
            miss = max(
                abs(np.sqrt(signal) - abs(field[own])) - np.sqrt(columns.power_variance[own] / columns.power[own]), 0
            )
            weights[missing, column] /= max(1, _CAUTION * miss**2 * weights[own, column])
    return replace(columns, values=values, weights=weights)


def _covariance(probes: Probes, rows: Indices, length_m: float) -> Real:
    """Among the probes along the last axis of `rows`."""
    points, directions, magnetic = probes.points_m[rows] / length_m, probes.directions[rows], probes.magnetic[rows]
    points = points - points[..., :1, :]
    squares = (points**2).sum(axis=-1)
    spread = 1 + squares[..., None] + squares[..., None, :] - 2 * points @ points.swapaxes(-1, -2)
    alike = (directions @ directions.swapaxes(-1, -2)) * (magnetic[..., None] == magnetic[..., None, :])
    return alike / (spread * np.sqrt(spread))
