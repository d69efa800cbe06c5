"""The harmonics of clocks among the lines of a spectrum.

The spectrum is cut into M cells as wide as a line's uncertainty. A comb's teeth take T of them. If N lines lay at
random, the number k on teeth would be hypergeometric. That probability, times the number of fundamentals that can be
told apart, is how many such combs chance would give. The comb with the fewest wins, and the rest is searched again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from scanner._scan import Scan, frequency_index
from scanner._spectrum import Line, envelopes, is_spectrum
from scanner._units import hertz

Real = NDArray[np.float64]

_BY_CHANCE = 3e-3
_FEWEST_LINES = 3
_MOST_LINES = 200
_MOST_COMBS = 4
_HIGHEST_FIRST_HARMONIC = 100
_CLOCK_WANDER = 1e-4
_WIDEST_BINS = 15  # on each side of a peak
_CHUNK = 4096


@dataclass(frozen=True)
class Comb:
    fundamental_hz: float
    uncertainty_hz: float
    harmonics: dict[float, int]  # the number of each line, by its frequency

    @property
    def name(self) -> str:
        """To the digit that the bins allow."""
        return hertz(round(self.fundamental_hz, -int(np.floor(np.log10(3 * self.uncertainty_hz)))))


def combs_of(scan: Scan, lines: Sequence[Line]) -> list[Comb]:
    """Of `lines`, which come strongest first. Spot frequencies have none, since someone chose them."""
    lines = lines[:_MOST_LINES]
    if not is_spectrum(scan) or len(lines) < _FEWEST_LINES:
        return []
    envelope, span_hz = envelopes(scan)[0], scan.frequencies_hz[[0, -1]]
    at_hz, within_hz = np.array([_centre(scan.frequencies_hz, envelope, line) for line in lines]).T
    left, combs = np.ones(len(lines), bool), list[Comb]()
    while left.sum() >= _FEWEST_LINES and len(combs) < _MOST_COMBS:
        if (clock_hz := _least_likely_by_chance(at_hz[left], within_hz[left], span_hz)) is None:
            break
        numbers = _numbers(clock_hz, at_hz[left], within_hz[left])
        clock_hz *= _true_multiple(numbers[numbers > 0])
        numbers = _numbers(clock_hz, at_hz, within_hz)  # with those that an earlier clock shares
        on, weights = numbers > 0, (numbers / within_hz) ** 2
        fitted_hz = float(np.average(at_hz[on] / numbers[on], weights=weights[on]))
        harmonics = {line.frequency_hz: int(number) for line, number in zip(lines, numbers, strict=True) if number}
        combs.append(Comb(fitted_hz, float((within_hz[on] / numbers[on]).min()), harmonics))
        left &= ~on
    return combs


def _centre(frequencies_hz: Real, envelope: Real, line: Line) -> tuple[float, float]:
    """The middle of the line's top 6 dB, and how far off that may be."""
    low = high = peak = frequency_index(frequencies_hz, line.frequency_hz)
    while low > max(peak - _WIDEST_BINS, 0) and envelope[low - 1] > envelope[peak] / 2:
        low -= 1
    while high < min(peak + _WIDEST_BINS, len(envelope) - 1) and envelope[high + 1] > envelope[peak] / 2:
        high += 1
    step_hz = np.diff(frequencies_hz[max(peak - 1, 0) : peak + 2]).min()
    centre_hz = float(np.average(frequencies_hz[low : high + 1], weights=envelope[low : high + 1] ** 2))
    return centre_hz, max(step_hz * max(0.6, 0.3 * (high - low + 1)), _CLOCK_WANDER * centre_hz)


def _numbers(clocks_hz: float | Real, at_hz: Real, within_hz: Real) -> NDArray[np.int64]:
    """Which harmonic each line is, or 0."""
    numbers = np.rint(at_hz / clocks_hz)
    return np.where(np.abs(at_hz - numbers * clocks_hz) <= within_hz, numbers, 0).astype(np.int64)


def _least_likely_by_chance(at_hz: Real, within_hz: Real, span_hz: Real) -> float | None:
    distinct = (at_hz / within_hz).max()
    lowest_hz = max(5 * float(np.median(within_hz)), at_hz.min() / _HIGHEST_FIRST_HARMONIC)
    clocks_hz = np.exp(np.arange(np.log(lowest_hz), np.log(at_hz.max() / 2.5), 1 / (4 * distinct)))
    if not len(clocks_hz):
        return None
    chunks = np.split(clocks_hz[:, None], np.arange(_CHUNK, len(clocks_hz), _CHUNK))
    hits = np.concatenate([np.count_nonzero(_numbers(chunk, at_hz, within_hz), axis=1) for chunk in chunks])
    teeth = np.maximum(np.ptp(span_hz) / clocks_hz, hits)
    cells = np.maximum(teeth * clocks_hz / (2 * within_hz.mean()), teeth + len(at_hz))
    chance = np.where(hits >= _FEWEST_LINES, _log_chance(hits, teeth, len(at_hz), cells), 0)
    return float(clocks_hz[chance.argmin()]) if chance.min() + np.log(distinct) < np.log(_BY_CHANCE) else None


def _true_multiple(numbers: NDArray[np.int64]) -> int:
    """Clocks of 25 and 40 MHz both lie on a comb of 5 MHz, but fill only every fifth and eighth of its teeth."""
    numbers = np.unique(numbers)
    if numbers[0] == 1:
        return 1
    multiples = np.arange(2, numbers[-1] // 2 + 1)
    on = numbers % multiples[:, None] == 0
    teeth = numbers[-1] // multiples - (numbers[0] - 1) // multiples
    chance = _log_chance(on.sum(axis=1), teeth, len(numbers), float(np.ptp(numbers) + 1))
    full = (chance < np.log(0.02)) & (on.sum(axis=1) >= _FEWEST_LINES)
    return int(multiples[full][chance[full].argmin()]) if on[full].any(axis=0).mean() >= 0.85 else 1


def _log_chance(hits: Real, teeth: Real, lines: int, cells: Real | float) -> Real:
    """Of just so many hits; 0 where they are no more than expected."""

    def log_choices(among: Real | float, taken: Real | int) -> Real:
        return gammaln(among + 1) - gammaln(taken + 1) - gammaln(among - taken + 1)

    chance = log_choices(teeth, hits) + log_choices(cells - teeth, lines - hits) - log_choices(cells, lines)
    return np.where(hits > lines * teeth / cells, chance, 0)
