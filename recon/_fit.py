"""What a method hands back to `reconstruct`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from recon._types import Complex, Indices, Real


@dataclass(frozen=True)
class Fit:
    numbers: Indices  # of the grid's elements that are used
    moments: Complex  # of those elements
    fitted: Complex  # (P,), to compare with Scan.values
    figures: Mapping[str, float]
    curves: Mapping[str, Real] = field(default_factory=dict)


def magnitude_error(fitted: Complex, values: Complex) -> float:
    """eps = || |measured| - |fitted| || / || measured ||, eq. 15 of Mochiki, Konno and Chen."""
    return float(np.linalg.norm(np.abs(values) - np.abs(fitted)) / np.linalg.norm(values))
