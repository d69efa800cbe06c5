"""Where the next reference goes: a pivoted Cholesky factorisation, with one pass of the probe for each pivot."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from recon._coherence._subspace import MOST_MODES
from recon._coherence._surface import Surface, surfaces_of
from recon._coherence._table import coordinates, neighbours, step_of
from recon._types import Indices, Pairs, Probes, Real

_OUT_OF_REACH = 0.3  # the worth of a place whose entry with an earlier reference cannot be measured
_MOST_IDLE_PASSES = 2  # that added no mode; what is left after them is not a source that a reference can catch
_WHOLE_PASS = 0.5
_TOLERATED_ERROR = 0.05  # of the matrix, from the holes around the references
_USUAL_SCATTER = 3.0  # times the median; so much of a row's variance is not the fault of a hole
_PATCH = 5
_WORST_ROWS = 200
_BLIND_STEPS = 2.5  # a hole up to this radius hides nothing that its rim does not show


def next_reference(pairs: Pairs, candidates: Probes) -> int | None:
    """The index of the candidate where most power is still unexplained, or None when the rest is noise.

    Once every source is caught, one more reference may be asked for, to see into the holes around the others.
    """
    surfaces = surfaces_of(pairs)
    if not len(candidates.points_m):
        return None
    for worth, passes_per_mode in ((_unexplained_power, 1), (_view_of_holes, 2)):
        scores = np.max([worth(s, candidates) * _eligibility(s, candidates, passes_per_mode) for s in surfaces], axis=0)
        if scores.max() > 0:
            return int(scores.argmax())
    return None


def _eligibility(surface: Surface, candidates: Probes, passes_per_mode: int) -> Real:
    columns, rank = surface.columns, surface.core.factor.shape[1]
    whole = columns.references.take(columns.measured.mean(axis=0) > _WHOLE_PASS)
    if len(whole.points_m) >= min(passes_per_mode * rank + _MOST_IDLE_PASSES, MOST_MODES):
        return np.zeros(len(candidates.points_m))
    step_m = step_of(columns.probes)
    used = cdist(coordinates(candidates, step_m), coordinates(whole, step_m)).min(axis=1, initial=np.inf) < step_m / 10
    close = cdist(candidates.points_m, whole.points_m).min(axis=1, initial=np.inf) < 0.999 * columns.reach_m
    return np.where(close, _OUT_OF_REACH, 1.0) * ~used


def _at_candidates(surface: Surface, candidates: Probes) -> tuple[Real, Indices]:
    """For each candidate its nearest row, and a weight that falls with the distance to it."""
    step_m = step_of(surface.columns.probes)
    tree = KDTree(coordinates(surface.columns.probes, 8 * step_m))
    apart_m, rows = tree.query(coordinates(candidates, 8 * step_m))
    return 1 / (1 + (apart_m / step_m) ** 2), rows


def _unexplained_power(surface: Surface, candidates: Probes) -> Real:
    nearness, rows = _at_candidates(surface, candidates)
    near = neighbours(surface.columns.probes, _PATCH)
    # One capture's scatter must not pick the place, nor the known sources drown the new one there.
    left = np.minimum(surface.unexplained, 1.5 * np.median(surface.unexplained[near], axis=1))
    left = np.maximum(left, 0.01 * surface.unexplained)
    return nearness * (left * np.sqrt(left / surface.columns.power))[rows]


def _view_of_holes(surface: Surface, candidates: Probes) -> Real:
    """How much of the factor's variance in the holes a reference at each candidate would remove."""
    columns, core = surface.columns, surface.core
    nearness, rows = _at_candidates(surface, candidates)
    whole = columns.measured.mean(axis=0) > _WHOLE_PASS
    if whole.sum() == 1 and columns.reach_m > _BLIND_STEPS * step_of(columns.probes):
        apart_m = np.linalg.norm(candidates.points_m - columns.references.points_m[whole], axis=1)
        if (apart_m < 0.9 * columns.reach_m).any():  # the probe has not been there at all
            strength = (np.abs(core.factor[rows]) ** 2).sum(axis=1)
            return nearness * strength * np.minimum(apart_m / (2 * columns.reach_m), 1) ** 16
    usual = _USUAL_SCATTER * np.median(surface.variances / columns.power) * columns.power
    variances = np.maximum(surface.variances - usual, 0) * ~columns.measured[:, whole].all(axis=1)
    if 2 * variances.sum() <= _TOLERATED_ERROR**2 * surface.explained:
        return np.zeros(len(rows))
    worst = np.argsort(-variances, kind="stable")[: min(_WORST_ROWS, np.count_nonzero(variances))]
    modes = core.factor[rows] / np.sqrt(columns.power[rows, None])
    seen = np.einsum("ca,pab,cb->cp", modes.conj(), core.covariances[worst], modes, optimize=True).real
    reachable = cdist(candidates.points_m, columns.probes.points_m[worst]) >= 0.999 * columns.reach_m
    return nearness * (seen * reachable).sum(axis=1)
