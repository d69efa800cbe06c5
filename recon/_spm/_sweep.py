"""The selection of candidates, after Chakarothai, Inoue, Zhen, Chen and Sawaya, "Estimation of Current Distribution on
Multiple Coherent Sources by Using Improved SPM Method".

Candidates of equal moment are added one by one, each time the one whose field F_j, with the sum S of those picked so
far, correlates best with the readings E. With G = S + F_j and <a, b> = sum conj(a) b:

    conventional (eq. 3):   |<E, G>| / (|E| |G|)
    improved (eq. 7):       Re <E, G exp(j phi)> / (|E| |G|),   for each phase phi

G is never formed: |G|^2 = |S|^2 + 2 Re <S, F_j> + |F_j|^2, and <S, F_j> is a running sum of rows of the Gram matrix.
"""

from dataclasses import dataclass

import numpy as np

from recon._types import Complex, Indices, Real

_WHOLE_GRAM_CANDIDATES = 2000
_TRIAL_PHASES_DEG = np.arange(0.0, 360.0, 20.0)
_UNSENSED = 1e-12
_USEFUL_AXIS = 0.1  # of the readings' energy
_LEAST_PROMINENCE = 0.01
_LOWEST_PEAK = 0.3  # of the highest


@dataclass(frozen=True)
class Sweep:
    picks: Indices  # (phases, selections), in the order of picking
    correlation: Real  # (phases,), after the last pick


class Matcher:
    """Matches readings against the (readings, candidates) matrix `fields`."""

    def __init__(self, fields: Complex) -> None:
        self.fields = fields
        self._parts = np.ascontiguousarray(fields.T).view(np.float64)
        self.powers: Real = np.einsum("ij,ij->i", self._parts, self._parts)
        count = len(self.powers)
        whole = count <= _WHOLE_GRAM_CANDIDATES
        # Otherwise rows are filled when first picked, and memory is spent only on those.
        self._gram = self._parts @ self._parts.T if whole else np.empty((count, count))
        self._slots = np.arange(count) if whole else np.full(count, -1)

    def sweep(self, values: Complex, selections: int, phases_deg: Real | None) -> Sweep:
        """The improved method at every phase at once, or the conventional one if there are no phases."""
        matches = values.conj() @ self.fields / np.linalg.norm(values)
        gains = matches[None] if phases_deg is None else np.outer(np.exp(1j * np.radians(phases_deg)), matches).real
        gains = np.ascontiguousarray(gains)
        runs = np.arange(len(gains))
        picks = np.empty((len(runs), selections), dtype=np.intp)
        matched, power = np.zeros(len(runs), dtype=gains.dtype), np.zeros(len(runs))
        added = np.tile(self.powers / 2, (len(runs), 1))  # half of what each candidate would add to |S|^2
        sizes, scores = np.empty_like(added), np.empty_like(gains)
        least = 1e-14 * self.powers.max()
        for turn in range(selections):
            np.abs(np.add(added, (power + least)[:, None], out=sizes), out=sizes)
            np.add(gains, matched[:, None], out=scores)
            signed = np.abs(scores) if phases_deg is None else scores
            signed /= np.sqrt(sizes, out=sizes)
            signed[runs[:, None], picks[:, :turn]] = -np.inf
            picks[:, turn] = best = signed.argmax(axis=1)
            matched += gains[runs, best]
            power += added[runs, best]
            added += self._gram_rows(best)
        return Sweep(picks, (np.abs(matched) if phases_deg is None else matched) / np.sqrt(2 * np.abs(power) + least))

    def _gram_rows(self, numbers: Indices) -> Real:
        if len(new := np.unique(numbers[self._slots[numbers] < 0])):
            first = self._slots.max() + 1
            self._gram[first : first + len(new)] = self._parts[new] @ self._parts.T
            self._slots[new] = first + np.arange(len(new))
        return self._gram[self._slots[numbers]]


class AxisMatchers:
    """Matches against candidates that come in three equal runs: along x, along y and along z."""

    def __init__(self, fields: Complex) -> None:
        self.fields = fields
        self.cells = fields.shape[1] // 3
        self._axes = [Matcher(block) for block in np.split(fields, 3, axis=1)]

    def apart(self, values: Complex, selections: int, phases_deg: Real) -> list[Sweep]:
        """A sweep for each axis that the probe senses at all."""
        strongest = max(matcher.powers.max() for matcher in self._axes)
        sweeps = {
            axis: matcher.sweep(values, selections, phases_deg)
            for axis, matcher in enumerate(self._axes)
            if matcher.powers.max() > _UNSENSED * strongest
        }
        return [Sweep(sweep.picks + axis * self.cells, sweep.correlation) for axis, sweep in sweeps.items()]

    def sweep(self, values: Complex, selections: int, phases_deg: Real | None) -> Sweep:
        """One sweep over the axes that help to explain the readings.

        The number of selections is fixed, so they would pile up on an idle axis, where they change the field least.
        """
        waiting = self.apart(values, selections, _TRIAL_PHASES_DEG)
        used: list[Sweep] = []
        explained = 0.0
        while waiting:
            shares = [self._explained(values, [*used, sweep]) for sweep in waiting]
            if used and max(shares) - explained < _USEFUL_AXIS:
                break
            used.append(waiting.pop(int(np.argmax(shares))))
            explained = max(shares)
        axes = sorted(trial.picks[0, 0] // self.cells for trial in used)
        numbers = np.concatenate([axis * self.cells + np.arange(self.cells) for axis in axes])
        matcher = self._axes[axes[0]] if len(axes) == 1 else Matcher(self.fields[:, numbers])
        sweep = matcher.sweep(values, selections, phases_deg)
        return Sweep(numbers[sweep.picks], sweep.correlation)

    def patterns(self, picks: Indices) -> Complex:
        """The summed field of each row of picks, as a column."""
        return np.column_stack([self.fields[:, row].sum(axis=1) for row in picks])

    def _explained(self, values: Complex, sweeps: list[Sweep]) -> float:
        patterns = self.patterns(np.vstack([sweep.picks[peaks(sweep.correlation)] for sweep in sweeps]))
        return float(np.linalg.norm(patterns @ np.linalg.lstsq(patterns, values)[0]) / np.linalg.norm(values)) ** 2


def peaks(correlation: Real) -> Indices:
    """Where a curve around the circle of phases peaks, highest first."""
    found = []
    for number in np.argsort(-correlation, kind="stable"):
        around = np.roll(correlation, -number)
        if around[0] <= around[-1] or around[0] < max(around[1], _LOWEST_PEAK * correlation.max()):
            continue
        higher = np.flatnonzero(around > around[0])
        saddle = max(around[: higher[0]].min(), around[higher[-1] + 1 :].min()) if len(higher) else -np.inf
        if around[0] - saddle >= _LEAST_PROMINENCE:
            found.append(number)
    return np.array(found or [0], dtype=np.intp)
