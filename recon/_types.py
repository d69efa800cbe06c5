"""The data that goes into and comes out of every method. SI units, exp(+j w t), peak phasors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


class ReconstructionError(ValueError):
    """The samples or options cannot give a result. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Probes:
    """Where the field is sensed, and which part of it."""

    points_m: Real  # (P, 3)
    directions: Real  # (P, 3), unit vectors
    magnetic: NDArray[np.bool_]  # (P,): H in A/m, else E in V/m
    length_m: float = 0.0  # of a dipole E probe, which reads the field averaged over its sinusoidal current


@dataclass(frozen=True)
class Samples:
    """Complex readings at one frequency."""

    frequency_hz: float
    probes: Probes
    values: Complex  # (P,)


class Kind(IntEnum):
    """Kinds of radiating element, and the unit of their weights. Result files store these numbers."""

    ELECTRIC = 0  # point dipole, A m
    MAGNETIC = 1  # point dipole, V m
    SINUSOID = 2  # piecewise-sinusoidal dipole, A at its centre


@dataclass(frozen=True)
class Elements:
    """Radiating elements."""

    centres_m: Real  # (N, 3)
    directions: Real  # (N, 3), unit vectors
    lengths_m: Real  # (N,), end to end; 0 for point dipoles
    kinds: NDArray[np.uint8]  # (N,), values of Kind


@dataclass(frozen=True)
class Options:
    """Settings of a reconstruction. What is left at None is chosen from the data."""

    source_z_m: float = 0.0
    ground_z_m: float | None = None  # a perfectly conducting plane at or below the sources; None is free space
    source_step_m: float | None = None
    currents: Literal["electric", "magnetic"] | None = None
    regularisation: float | None = None  # relative to the largest singular value
    threshold_db: float | None = None  # eigenmode
    modes: int | None = None  # eigenmode


@dataclass(frozen=True)
class Source:
    """One distinct radiator."""

    x_m: float
    y_m: float
    z_m: float
    level_db: float  # relative to the strongest
    phase_deg: float | None  # of its current, where that has meaning


@dataclass(frozen=True)
class SourceModel:
    """Weighted elements that can radiate to any point. Every method returns one."""

    frequency_hz: float
    elements: Elements
    weights: Complex  # (N,)
    ground_z_m: float | None = None


@dataclass(frozen=True)
class Reconstruction:
    """What a method found at one frequency."""

    method: str  # the one that ran, never "auto"
    choice: str  # a sentence for the user: which method and source grid, and why
    model: SourceModel
    sources: tuple[Source, ...]  # strongest first
    residual: float  # |fitted - measured| / |measured|
    figures: Mapping[str, float] = field(default_factory=dict)  # eps, kappa, threshold_db, modes, ...
    curves: Mapping[str, Real] = field(default_factory=dict)  # of equal length; eigenmode: modes, eps, kappa
    warnings: tuple[str, ...] = ()
