"""The batches of an adaptive scan, its error, and its end."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recon._adaptive.candidates import Candidates
from recon._advice import largest_step_m
from recon._belief import Belief, Doubt, first_belief, refined
from recon._scan import weight_of_h
from recon._types import Complex, Indices, Mask, Options, Probes, Real, ReconstructionError, Samples

Reason = Literal["accurate", "noise", "exhausted", "limit"]

_COARSE_STEPS = 2.7  # the first batch's spacing, in steps that would sample the field fully
_FEWEST_FIRST_PLACES = 30
_SMALLEST_BATCH = 24
_GROWTH = 0.2  # of the readings so far; smaller batches choose better, but each is another tour of the area
_EVEN_SHARE = 0.2  # of a batch, spread evenly whatever the model believes
_MOST_READINGS = 1500
_FEWEST_READINGS = 9
_TRIAL_READINGS = 120  # enough to choose the kind of current
_PASSES = 2
_LEAST_CALIBRATION = 0.3
_MARGIN = 1.25  # a batch is a small sample, and the calibration lags one behind


@dataclass(frozen=True)
class Advice:
    """What an adaptive scan should do next. `reason` is None while it should go on, and else says why it is done:

    - accurate: the error is within the requested accuracy.
    - noise: new readings differ from the model by noise only, and all the rest would not average it down far enough.
    - exhausted: every candidate is measured.
    - limit: it has 1500 readings. A device that needs more is better served by the full grid.
    """

    rows: Indices  # of the candidates, none measured yet; empty when done
    error: float  # the estimate of |model - field| / |field| over all candidates; inf until a batch has tested it
    uncertainty: Real  # for each candidate, the standard deviation of the model's field over the peak field
    reason: Reason | None


def first_points(candidates: Probes, frequency_hz: float, options: Options) -> Indices:
    """The rows of the candidates that an adaptive scan starts with: coarse, and even over the area."""
    pool = Candidates(candidates, frequency_hz, options)
    scan, order = pool.scan, pool.in_even_order()
    places = len(np.unique(scan.probes.points_m[:, :2].round(7) + 0.0, axis=0))
    spacing_m = _COARSE_STEPS * largest_step_m(scan.height_m, frequency_hz)
    share = max(min(math.prod(scan.steps_m) / spacing_m**2, 0.25), _FEWEST_FIRST_PLACES / places)
    return pool.given[order[: min(round(share * places) * len(order) // places, _MOST_READINGS // 2)]]


def next_points(samples: Samples, candidates: Probes, accuracy: float, options: Options, *, fresh: int) -> Advice:
    """The next batch, where the field is least certain, or the reason to stop. The same input gives the same advice.

    `samples` are the readings in the order taken. The last `fresh` are the batch that the previous call chose, and 0
    follows `first_points`. A reading that failed is given as NaN: it is neither used nor asked for again.
    """
    _check(samples, accuracy, fresh)
    pool = Candidates(candidates, samples.frequency_hz, options)
    rows, values = pool.rows_of(samples.probes), np.asarray(samples.values, dtype=np.complex128)
    free = np.ones(len(pool.given), dtype=np.bool_)
    free[rows] = False
    usable = np.isfinite(values)
    rows, values, seen = rows[usable], values[usable], int(usable[: len(usable) - fresh].sum())
    if seen < _FEWEST_READINGS or not values[:seen].any():
        seen = len(rows)
    if seen < _FEWEST_READINGS or not values.any():
        raise ReconstructionError(
            f"Only {np.count_nonzero(values)} of {len(usable)} readings show a field, too few to choose further "
            "points. Check that the device is on, the probe is connected and the receiver is not overloaded."
        )
    magnetic = pool.scan.probes.magnetic
    weights = np.where(magnetic, weight_of_h(magnetic[rows], values), 1.0)
    values = values * weights[rows] / np.abs(values * weights[rows]).max()

    scan, trial = replace(pool.scan, row_weights=weights), min(seen, _TRIAL_READINGS)
    earlier = first_belief(scan, pool.grid, options.currents, rows[:trial], values[:trial])
    earlier = refined(earlier, rows[:seen], values[:seen], _PASSES)
    belief = refined(earlier, rows, values, _PASSES) if seen < len(rows) else earlier
    doubt, power = Doubt(belief), np.abs(belief.field()) ** 2 + np.finfo(np.float64).eps
    calibration, error = 1.0, math.inf
    if seen < len(rows):
        calibration = _calibration(earlier, rows[seen:], values[seen:], belief.noise)
        error = _MARGIN * math.sqrt(calibration * doubt.variances.sum() / power.sum())
    uncertainty = np.empty(len(power))
    uncertainty[pool.given] = np.sqrt(calibration * doubt.variances / power.max())

    only_noise = math.isfinite(error) and calibration * doubt.variances.max() < belief.noise
    reason = _reason(error, accuracy, free, only_noise)
    batch = np.empty(0, dtype=np.intp) if reason else _batch(pool, doubt, free)
    return Advice(pool.given[batch], error, uncertainty, reason)


def _check(samples: Samples, accuracy: float, fresh: int) -> None:
    if not 0 < accuracy < 1:
        raise ReconstructionError(
            f"The accuracy is {accuracy:g}. It is a relative field error: give one between 0 and 1, such as 0.05."
        )
    if not samples.has_phase:
        raise ReconstructionError("An adaptive scan needs readings with phase. For magnitudes, scan the full grid.")
    count = len(samples.probes.points_m)
    if np.shape(samples.values) != (count,) or not 0 <= fresh <= count:
        raise ReconstructionError(
            f"There are {count} points and {np.size(samples.values)} values, of which {fresh} are said to be fresh. "
            "Give one value for each point, and count the last batch as fresh."
        )


def _calibration(earlier: Belief, rows: Indices, values: Complex, noise: float) -> float:
    """The factor by which the model's true squared errors exceed its own variances, from readings it had not seen.

    Those were mostly taken where it was least sure, so their mean error says little about the other candidates. The
    ratio to the expected error carries over. The factor is the mean of its posterior under a prior of 1 / factor, so
    where noise hides the errors it stays as high as the readings allow.
    """
    misses = np.abs(values - earlier.field()[rows]) ** 2
    factors = np.geomspace(_LEAST_CALIBRATION, 1e4, 200)
    expected = factors[:, None] * earlier.variances_at(rows) + noise
    costs = (misses / expected + np.log(expected)).sum(axis=1)
    return float(np.average(factors, weights=np.exp(costs.min() - costs)))


def _reason(error: float, accuracy: float, free: Mask, only_noise: bool) -> Reason | None:
    taken = int(np.count_nonzero(~free))
    if error <= accuracy:
        return "accurate"
    if not free.any():
        return "exhausted"
    # Against noise alone, the error falls as the root of the number of readings.
    if only_noise and error * math.sqrt(taken / len(free)) > accuracy:
        return "noise"
    return "limit" if taken >= _MOST_READINGS else None


def _batch(pool: Candidates, doubt: Doubt, free: Mask) -> Indices:
    """Each point is chosen knowing the others, so that they do not crowd at one peak of the variance."""
    free, taken = free.copy(), int(np.count_nonzero(~free))
    count = min(max(_SMALLEST_BATCH, round(_GROWTH * taken)), int(free.sum()), _MOST_READINGS - taken)
    order = pool.in_even_order()
    even = order[free[order]][: round(_EVEN_SHARE * count)].tolist()
    batch = []
    for turn in range(count):
        row = even[turn] if turn < len(even) else int(np.argmax(np.where(free, doubt.variances, -1)))
        doubt.plan(row)
        free[row] = False
        batch.append(row)
    return np.array(batch, dtype=np.intp)
