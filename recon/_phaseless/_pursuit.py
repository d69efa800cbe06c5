"""Fits a few short strokes of current to magnitudes, from many random starts at once.

A reading is modelled as sqrt(|f|^2 + floor^2), with f the strokes' field and the floor the receiver's noise. Each
start adds the stroke that helps most, settling the phases by alternating projections after each. It then removes the
strokes around a random place and grows them anew, and keeps the change if it fits better. Starts never share anything,
so that their agreement is evidence.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon._phaseless._dipoles import Dipoles, Single
from recon._types import Complex, Indices, Real

# A regrowth at each. Few strokes come first, as many can hide wrong phases.
_STROKE_COUNTS = (3, 3, 3, 3, 5, 5, 5, 8, 8, 12, 12)
_OUTSIDE = 0.6  # the score of a stroke beside the scan, where it could stand in for wrong phases
_READINGS_PER_STROKE = 9
_TRIAL_ITERATIONS = 7
_SETTLING_ITERATIONS = 25
_MOMENTUM = 0.75
_TEMPER = 0.15  # the random part of a stroke's score
_TINY = 1e-12


@dataclass(frozen=True)
class Starts:
    moments: Complex  # (starts, elements)
    floors: Real
    misfits: Real  # the sum of squares


@dataclass
class _State:
    strokes: Indices  # (starts, count)
    field: Single  # (starts, readings)
    floors: NDArray[Any]  # (starts, 1)
    misfits: NDArray[Any]


def pursue(dipoles: Dipoles, rows: Indices, sizes: Real, starts: int, rng: np.random.Generator) -> Starts:
    """`sizes` are the magnitudes of the readings numbered `rows`."""
    shapes, centres, inside = dipoles.strokes()
    search = _Search(shapes @ np.ascontiguousarray(dipoles.fields[:, rows]), sizes, np.where(inside, 1, _OUTSIDE), rng)
    most = int(np.clip(len(rows) // _READINGS_PER_STROKE, 1, min(_STROKE_COUNTS[-1], len(inside))))
    best, runs = search.first(starts), np.arange(starts)[:, None]
    for turn, count in enumerate(np.minimum(_STROKE_COUNTS, most).tolist()):
        if count > best.strokes.shape[1] or turn == 0:
            best = search.grow(best, count)
        places = centres[best.strokes]
        struck = places[runs, rng.integers(max(1, count // 2), size=(starts, 1))]
        farthest = np.argsort(-np.linalg.norm(places - struck, axis=2), axis=1, kind="stable")
        kept = np.sort(farthest[:, : max(1, count // 2 if turn % 2 == 0 else 2 * count // 3)], axis=1)
        strokes = best.strokes[runs, kept]
        field = (search.amplitudes(best)[runs, kept][:, None] @ search.fields[strokes])[:, 0]
        trial = search.grow(_State(strokes, field, best.floors, best.misfits), count)
        better = trial.misfits < best.misfits
        for name in ("strokes", "field", "floors", "misfits"):
            getattr(best, name)[better] = getattr(trial, name)[better]
    weights = np.zeros((starts, len(centres)), dtype=np.complex128)
    np.add.at(weights, (runs, best.strokes), search.amplitudes(best) / search.norms[best.strokes])
    return Starts(weights @ shapes, best.floors[:, 0].astype(float), best.misfits.astype(float))


class _Search:
    def __init__(self, fields: Single, sizes: Real, odds: Real, rng: np.random.Generator) -> None:
        self.norms = np.linalg.norm(fields, axis=1) + _TINY
        self.fields = fields / self.norms[:, None]
        self._spreads = np.abs(self.fields)
        self._sizes, self._odds, self._rng = sizes.astype(np.float32), odds.astype(np.float32), rng

    def first(self, starts: int) -> _State:
        """Each start has one stroke, drawn from those whose magnitudes resemble the readings."""
        matches = self._spreads @ self._sizes
        strokes = (matches * self._odds * (1 + _TEMPER * self._rng.random((starts, len(matches))))).argmax(axis=1)
        floors = np.full((starts, 1), np.quantile(self._sizes, 0.1) + 1e-3, dtype=np.float32)
        return _State(strokes[:, None], self.fields[strokes] * matches[strokes, None], floors, np.zeros(starts))

    def amplitudes(self, state: _State) -> Single:
        chosen = self.fields[state.strokes].astype(np.complex128)
        gram = chosen.conj() @ chosen.mT + 1e-6 * np.eye(chosen.shape[1])
        return np.linalg.solve(gram, chosen.conj() @ state.field[..., None])[..., 0].astype(np.complex64)

    def grow(self, state: _State, count: int) -> _State:
        strokes, field, floors = state.strokes, state.field, state.floors
        runs = np.arange(len(strokes))
        basis = np.ascontiguousarray(np.linalg.qr(self.fields[strokes].mT)[0].mT)
        while strokes.shape[1] < count:
            proposals, kicks = self._propose(field, floors)
            new = self.fields[proposals]
            tried = field[:, None] + kicks[..., None] * new
            new -= new @ basis.conj().mT @ basis
            lengths = np.linalg.norm(new, axis=2, keepdims=True)
            new *= (lengths > 0.02) / (lengths + _TINY)  # one that is there already adds nothing
            fields, levels, misfits = self._settle(basis, new, tried, floors[:, None], _TRIAL_ITERATIONS)
            best = misfits.argmin(axis=1)
            strokes, field, floors = np.c_[strokes, proposals[runs, best]], fields[runs, best], levels[runs, best]
            basis = np.concatenate([basis, new[runs, best, None]], axis=1)
        settled = self._settle(basis, None, field[:, None], floors[:, None], _SETTLING_ITERATIONS)
        return _State(strokes, *(part[:, 0] for part in settled))

    def _propose(self, field: Single, floors: NDArray[Any]) -> tuple[Indices, Single]:
        """Strokes to try, and their first amplitudes: two that correct the field, and one where it lacks power."""
        runs = np.arange(len(field))
        modelled = np.sqrt(np.abs(field) ** 2 + floors**2) + _TINY
        lack = self._sizes - modelled
        coherent = (self.fields @ (lack * field.conj() / modelled).T).T.conj()
        missing = (self._spreads @ lack.T).T

        def draw(scores: NDArray[Any]) -> Indices:
            return (scores * self._odds * (1 + _TEMPER * self._rng.random(scores.shape, dtype=np.float32))).argmax(
                axis=1
            )

        scores = np.abs(coherent)
        first, fresh = draw(scores), draw(missing)
        scores[runs, first] = 0
        second = draw(scores)
        # Where there is no field yet, nothing hints at the new one's phase.
        guess = missing[runs, fresh] * np.exp(2j * np.pi * self._rng.random(len(runs)))
        kicks = np.c_[coherent[runs, first], coherent[runs, second], guess, -guess]
        return np.c_[first, second, fresh, fresh], 2 * kicks.astype(np.complex64)

    def _settle(
        self, basis: Single, extra: Single | None, field: Single, floors: NDArray[Any], iterations: int
    ) -> tuple[Single, NDArray[Any], NDArray[Any]]:
        """Projects in turn on the magnitudes and on the span of the basis and each trial's extra vector."""
        dual, ahead = np.ascontiguousarray(basis.conj().mT), field
        for _ in range(iterations):
            ratios = self._sizes / np.sqrt(ahead.real**2 + ahead.imag**2 + (floors**2 + _TINY))
            target, floors = ahead * ratios, floors * ratios.mean(axis=2, keepdims=True)
            projected = target @ dual @ basis
            if extra is not None:
                projected += np.vecdot(extra, target)[..., None] * extra
            ahead, field = projected + _MOMENTUM * (projected - field), projected
        return field, floors, ((self._sizes - np.sqrt(np.abs(field) ** 2 + floors**2)) ** 2).sum(axis=2)
