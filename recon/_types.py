"""The data that goes into and comes out of every method. SI units, exp(+j w t), peak phasors."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Span = tuple[float, float]


class ReconstructionError(ValueError):
    """The samples or options cannot give a result. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Probes:
    """Where the field is sensed, and which part of it."""

    points_m: Real  # (P, 3)
    directions: Real  # (P, 3), unit vectors
    magnetic: NDArray[np.bool_]  # (P,): H in A/m, else E in V/m
    length_m: float = 0.0  # of a dipole E probe, which reads the field averaged over its sinusoidal current

    def take(self, rows: Indices | Mask | slice) -> "Probes":
        """The given rows, in that order."""
        return Probes(self.points_m[rows], self.directions[rows], self.magnetic[rows], self.length_m)


@dataclass(frozen=True)
class Samples:
    """Readings at one frequency."""

    frequency_hz: float
    probes: Probes
    values: Complex  # (P,)
    has_phase: bool = True  # if not, only the magnitudes of the values count


@dataclass(frozen=True)
class Pairs:
    """Dual-probe captures in one band, a row each. Means are over time, of complex envelopes in V/m or A/m."""

    frequency_hz: float
    probes: Probes
    references: Probes  # as many rows as `probes`
    cross: Complex  # mean of probe times conjugated reference
    power: Real  # mean square of the probe
    ref_power: Real


class Kind(IntEnum):
    """Kinds of radiating element, and the unit of their weights. Result files store these numbers."""

    ELECTRIC = 0  # point dipole, A m
    MAGNETIC = 1  # point dipole, V m
    SINUSOID = 2  # piecewise-sinusoidal dipole, A at its centre
    HALF_SINUSOID = 3  # sinusoidal current that falls to zero at the end it flows to, A at the other end


@dataclass(frozen=True)
class Elements:
    """Radiating elements."""

    centres_m: Real  # (N, 3)
    directions: Real  # (N, 3), unit vectors
    lengths_m: Real  # (N,), end to end; 0 for point dipoles
    kinds: NDArray[np.uint8]  # (N,), values of Kind

    def take(self, rows: Indices | Mask | slice) -> "Elements":
        """The given elements, in that order."""
        return Elements(self.centres_m[rows], self.directions[rows], self.lengths_m[rows], self.kinds[rows])


@dataclass(frozen=True)
class Options:
    """Settings of a reconstruction. What is left at None is chosen from the data."""

    source_z_m: float = 0.0
    ground_z_m: float | None = None  # a perfectly conducting plane at or below the sources; None is free space
    source_step_m: float | None = None
    currents: Literal["electric", "magnetic", "both"] | None = None  # "both" is for the method surface
    regularisation: float | None = None  # relative to the largest singular value
    threshold_db: float | None = None  # eigenmode
    modes: int | None = None  # eigenmode
    rank: int | None = None  # coherence: the number of independent modes
    variant: str | None = None  # coherence, spm, traces: which form of the method
    source_box_m: tuple[Span, Span, Span] | None = None  # coherence, spm: x, y and z of a box, in place of the plane
    selections: int | None = None  # spm: candidates picked at each phase
    starts: int | None = None  # without phase: random starts
    stopping: str | None = None  # traces without phase: the stopping rule


@dataclass(frozen=True)
class Source:
    """One distinct radiator."""

    x_m: float
    y_m: float
    z_m: float
    level_db: float  # relative to the strongest
    phase_deg: float | None  # of its current, where that has meaning
