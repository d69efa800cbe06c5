"""What every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recon._fields import effective_lengths
from recon._grid_field import field_of
from recon._kernels import wavenumber
from recon._types import Complex, Elements, Probes, Real, Source


@dataclass(frozen=True)
class SourceModel:
    """Weighted elements that can radiate to any point. Every method returns one.

    A modulated source has a column of weights for each mode, and so have its fields and moments. Modes add in power.
    """

    frequency_hz: float
    elements: Elements
    weights: Complex  # (N,), or (N, modes)
    ground_z_m: float | None = None

    def field(self, probes: Probes) -> Complex:
        """What each probe reads, (P,), in V/m or A/m. Points on a source or under the ground plane are refused."""
        return field_of(self.elements, self.weights, probes, wavenumber(self.frequency_hz), self.ground_z_m)

    def magnitude(self, probes: Probes) -> Real:
        """The root of the mean square of each probe's envelope, (P,), whether or not the source is coherent."""
        readings = np.abs(self.field(probes))
        return readings if readings.ndim == 1 else np.linalg.norm(readings, axis=1)

    def moments(self) -> Complex:
        """The current of each element integrated along it, (N,): A m if it is electric, V m if magnetic."""
        weights = np.asarray(self.weights, dtype=np.complex128)
        return (weights.T * effective_lengths(self.elements, wavenumber(self.frequency_hz))).T


@dataclass(frozen=True)
class Reconstruction:
    """What a method found at one frequency."""

    method: str  # the one that ran, never "auto"
    choice: str  # a sentence for the user: which method and source grid, and why
    model: SourceModel
    sources: tuple[Source, ...]  # strongest first
    residual: float  # |fitted - measured| / |measured|
    figures: Mapping[str, float] = field(default_factory=dict)  # eps, kappa, threshold_db, modes, ...
    curves: Mapping[str, Real] = field(default_factory=dict)  # arrays to draw; eigenmode: modes, eps, kappa
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # a method's further findings, as JSON would hold them
