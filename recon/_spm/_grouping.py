"""Turns selections into radiators, and finds how many the readings call for.

Each round sweeps what is still unexplained and proposes a radiator for each cluster of selections. Splitting a
radiator in two, changing its shape and removing it compete with those proposals. The change that lowers an information
criterion most is kept, until none does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from recon._spm._candidates import Candidates
from recon._spm._refit import Refit, fields_of, refine, solve
from recon._spm._shapes import Radiator, Room, Shape
from recon._spm._sweep import AxisMatchers, peaks
from recon._types import Complex, Indices

MOST_RADIATORS = 10
_MOST_ORDER = 7
_PHASES_DEG = np.arange(0.0, 360.0, 45.0)
_SELECTIONS = 16
_CLUSTERS = 5
_FINALISTS = 4
_LEAST_GAIN = 3e-4  # of the readings' energy, for one more radiator


def group(room: Room, candidates: Candidates, matcher: AxisMatchers) -> Refit:
    *_, fit = solve(room, [], []), *rounds(room, candidates, matcher, MOST_RADIATORS, _LEAST_GAIN)
    return refine(room, fit, 10)


def rounds(room: Room, candidates: Candidates, matcher: AxisMatchers, most: int, least_gain: float) -> Iterator[Refit]:
    """Ever better fits of at most `most` radiators, each of which explains `least_gain` of the readings' energy."""
    fit = solve(room, [], [])
    for _ in range(most + 2):
        trials = _additions(room, fit, list(_seeds(room, candidates, _clusters(candidates, matcher, fit.left))))
        trials += [_changed(room, fit, n, _halves(room, r)) for n, r in enumerate(fit.radiators)]
        trials += [_changed(room, fit, n, _cut(room, r)) for n, r in enumerate(fit.radiators) if r.order > 1]
        trials.sort(key=lambda trial: trial.cost)
        best = min((refine(room, trial, 12) for trial in trials[:3]), key=lambda trial: trial.cost)
        if fit.misfit - best.misfit < least_gain / 2:
            break
        best = _simplified(room, _reshaped(room, best))
        grown = len(best.radiators) > len(fit.radiators)
        if best.cost > fit.cost - 1 or (grown and fit.misfit - best.misfit < least_gain):
            break
        yield (fit := best)
        if len(fit.radiators) >= most:
            break


def _clusters(candidates: Candidates, matcher: AxisMatchers, left: Complex) -> list[Indices]:
    """The groups of selections, along any axis and at any peak, that match the readings best."""
    clusters = [
        cluster
        for sweep in matcher.apart(left, min(_SELECTIONS, 1 + matcher.cells // 8), _PHASES_DEG)
        for picks in sweep.picks[peaks(sweep.correlation)[:3]]
        for cluster in [picks[:1], *(group for group in candidates.clusters(picks)[:2] if len(group) > 1)]
    ]
    patterns = [matcher.fields[:, cluster].sum(axis=1) for cluster in clusters]
    matches = np.array([abs(np.vdot(pattern, left)) / (np.linalg.norm(pattern) or 1) for pattern in patterns])
    return [clusters[n] for n in np.argsort(-matches, kind="stable")[:_CLUSTERS]]


def _seeds(room: Room, candidates: Candidates, clusters: list[Indices]) -> Iterator[Radiator]:
    """Every shape at each cluster, at several angles and lengths."""
    angles = [(turn * np.pi / 4, 0.0) for turn in range(4)] + [(0.0, np.pi / 2)] * int(room.high_m[2] > room.low_m[2])
    for cluster in clusters:
        places = candidates.elements.centres_m[cluster]
        centre, extent = places.mean(axis=0), float(np.linalg.norm(np.ptp(places, axis=0))) + 2 * room.detail_m
        for shape in room.shapes:
            seed = Radiator(shape, np.r_[centre, 0, 0, extent])
            if seed.straight:
                yield from (room.placed(seed, np.r_[centre, angle, extent * f]) for angle in angles for f in (1, 2))
            else:
                yield room.placed(seed, seed.pose)


def _additions(room: Room, fit: Refit, seeds: list[Radiator]) -> list[Refit]:
    """The most promising seeds, each added and moved to its best pose; the best straight one also as a pair."""
    fields = fields_of(room, seeds)
    unexplained = [np.linalg.norm(fit.left - block @ np.linalg.lstsq(block, fit.left)[0]) for block in fields]
    ranked = np.argsort(unexplained, kind="stable").tolist()
    leaders = [next(n for n in ranked if seeds[n].shape is shape) for shape in room.shapes]
    count = len(fit.radiators)
    trials = [
        refine(room, solve(room, [*fit.radiators, seeds[n]], [*fit.fields, fields[n]]), 6, count)
        for n in dict.fromkeys(ranked[:_FINALISTS] + leaders)
    ]
    if straight := [trial for trial in trials if trial.radiators[-1].straight]:
        best = min(straight, key=lambda trial: trial.cost)
        trials.append(_changed(room, best, count, _halves(room, best.radiators[-1])))
    return trials


def _changed(room: Room, fit: Refit, number: int, new: Sequence[Radiator], steps: int = 5) -> Refit:
    """With `new` in place of one radiator."""
    kept = [n for n in range(len(fit.radiators)) if n != number]
    fields = [fit.fields[n] for n in kept] + (fields_of(room, new) if new else [])
    return refine(room, solve(room, [*(fit.radiators[n] for n in kept), *new], fields), steps, len(kept))


def _halves(room: Room, radiator: Radiator) -> list[Radiator]:
    across = 0.4 * room.detail_m * np.array([-np.sin(radiator.pose[3]), np.cos(radiator.pose[3]), 0, 0, 0, 0])
    return [room.placed(radiator, radiator.pose + side * across) for side in (-1, 1)]


def _cut(room: Room, radiator: Radiator) -> list[Radiator]:
    """Two shorter ones, end to end."""
    poses = (
        np.r_[(end + radiator.pose[:3]) / 2, radiator.pose[3:5], 0.45 * radiator.pose[5]] for end in radiator.ends_m
    )
    return [room.placed(replace(radiator, order=1), pose) for pose in poses]


def _reshaped(room: Room, fit: Refit) -> Refit:
    for _ in range(len(fit.radiators)):  # the first is tried, and goes to the end
        old = fit.radiators[0]
        trials = [_changed(room, fit, 0, [room.placed(new, new.pose)], 3) for new in _other_shapes(room, old)]
        fit = min([_changed(room, fit, 0, [old], 0), *trials], key=lambda trial: trial.cost)
    return refine(room, fit, 6)


def _other_shapes(room: Room, old: Radiator) -> Iterator[Radiator]:
    for shape in room.shapes:
        new = Radiator(shape, old.pose)
        if shape is old.shape:
            orders = [old.order + change for change in (-2, -1, 1, 2)] if old.straight else []
            yield from (replace(old, order=order) for order in orders if 1 <= order <= _MOST_ORDER)
        elif new.straight and old.straight:
            yield replace(new, pose=old.pose * [1, 1, 1, 1, 1, 1.3 if shape is Shape.WIRE else 0.75])
        elif new.straight:
            yield from (replace(new, pose=np.r_[old.pose[:3], turn, 0, 2 * room.detail_m]) for turn in (0, np.pi / 2))
        elif shape is Shape.LOOP:
            if old.shape is Shape.MAGNETIC:
                yield replace(new, pose=np.r_[old.pose[:3], 0, 0, 2 * room.detail_m])
        elif not old.straight or old.pose[5] < 2 * room.detail_m:
            yield new


def _simplified(room: Room, fit: Refit) -> Refit:
    """Without the radiators that the others can stand in for."""
    while fit.radiators:
        fewer = sorted((_changed(room, fit, n, []) for n in range(len(fit.radiators))), key=lambda trial: trial.cost)
        best = min((refine(room, trial, 6) for trial in fewer[:2]), key=lambda trial: trial.cost)
        if best.cost > fit.cost and best.misfit - fit.misfit > _LEAST_GAIN:
            break
        fit = best
    return fit
