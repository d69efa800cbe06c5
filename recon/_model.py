"""What every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from recon._fields import effective_lengths, radiated
from recon._kernels import wavenumber
from recon._types import Complex, Elements, Probes, Real, Source


@dataclass(frozen=True)
class SourceModel:
    """Weighted elements that can radiate to any point. Every method returns one."""

    frequency_hz: float
    elements: Elements
    weights: Complex  # (N,)
    ground_z_m: float | None = None

    def field(self, probes: Probes) -> Complex:
        """What each probe reads, (P,), in V/m or A/m. Points on a source or under the ground plane are refused."""
        return radiated(self.elements, self.weights, probes, wavenumber(self.frequency_hz), self.ground_z_m)

    def moments(self) -> Complex:
        """The current of each element integrated along it, (N,): A m if it is electric, V m if magnetic."""
        weights = np.asarray(self.weights, dtype=np.complex128)
        return weights * effective_lengths(self.elements, wavenumber(self.frequency_hz))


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
