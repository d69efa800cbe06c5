"""How far to trust a fit to magnitudes, from readings that it has not seen and from its rivals."""

from dataclasses import dataclass
from typing import Any

_GOOD_SPREAD, _FAIR_SPREAD = 0.08, 0.2
_GOOD_EXCESS, _FAIR_EXCESS = 0.08, 0.2
_GOOD_SHIFT, _FAIR_SHIFT = 0.7, 2.0  # in units of the finest detail that the scan shows
_GOOD_NOISY, _FAIR_NOISY = 0.25, 0.45
_FEWEST_FOR_GOOD = 60


@dataclass(frozen=True)
class Evidence:
    held_out_error: float  # of magnitudes that the fit had not seen, relative
    excess: float  # the part of the misfit that varies smoothly from point to point, and so is not noise
    spread: float | None  # among rival starts, of the magnitudes predicted higher up; None if there is no rival
    shift_m: float  # among rival starts, of the places of the currents
    detail_m: float
    readings: int
    heights: int
    components: int
    compact: bool
    undersampled: bool


def judge(evidence: Evidence, raise_m: float) -> dict[str, Any]:
    """The level is that of the worst piece of evidence, and the text names it. `raise_m` is a good second height."""
    e = evidence
    if e.heights == 1:
        more = f"Scan a second height, about {raise_m * 1e3:.2g} mm higher"
    else:
        more = "Scan another component or height, or give more starts"
    doubts = [
        (
            _grade(e.excess, _GOOD_EXCESS, _FAIR_EXCESS),
            f"The model leaves a pattern of {e.excess:.0%} unexplained. Check the height of the source plane, the "
            "ground plane and the probe's component.",
        ),
        (int(e.spread is None), "No second start checks the result. Give more starts."),
        (_grade(e.spread or 0, _GOOD_SPREAD, _FAIR_SPREAD), f"The magnitudes allow different fields. {more}."),
        (
            _grade(e.shift_m / e.detail_m, _GOOD_SHIFT, _FAIR_SHIFT) if e.compact else 0,
            f"The magnitudes allow different places for the sources. {more}.",
        ),
        (
            _grade(e.held_out_error, _GOOD_NOISY, _FAIR_NOISY),
            "The readings are noisy or too far apart. Scan closer, average more, or use a finer step.",
        ),
        (2 * (not e.compact and e.heights == 1), f"One plane cannot fix the phase of a spread source. {more}."),
        # Here all starts can agree on the same wrong phases.
        (int(e.heights == e.components == 1), f"One component on one plane cannot confirm the phases. {more}."),
        (int(e.undersampled), "The scan is too coarse for its height. Use a finer step."),
        (int(e.readings < _FEWEST_FOR_GOOD), "There are too few readings to check it well. Scan more points."),
    ]
    grade, doubt = max(doubts, key=lambda entry: entry[0])
    level = ("good", "fair", "poor")[grade]
    text = f"Trust in this result without phase is {level}: it misses held-out readings by {e.held_out_error:.0%}"
    if e.spread is not None:
        text += (
            f", and the best starts differ by {e.spread:.0%} in the field higher up and by {e.shift_m * 1e3:.2g} mm in "
            "the places of the sources"
        )
    return {
        "level": level,
        "held_out_error": e.held_out_error,
        "spread": e.spread,
        "position_spread_m": e.shift_m,
        "text": f"{text}. {doubt}" if grade else f"{text}.",
    }


def _grade(value: float, good: float, fair: float) -> int:
    return (value > good) + (value > fair)
