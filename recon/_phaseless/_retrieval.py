"""Phase retrieval under a Gaussian prior on the moments: the polish of sparse starts, and the fit of spread sources.

It minimises  sum (|v| - sqrt(|A x|^2 + floor^2))^2 + damping sum |x|^2 / prior  by alternating projections with
momentum. The damping follows MacKay's evidence rule ("Bayesian Interpolation"), with one real datum for each reading.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from recon._phaseless._dipoles import Dipoles, Single
from recon._types import Complex, Indices, Real

_COMPACT_ELEMENTS = 160
_SPREAD_ELEMENTS = 600
_BLUR_CELLS = 0.5
_ITERATIONS = 60
_SPREAD_ITERATIONS = 200
_MOMENTUM = 0.9
_LEAST_DAMPING = 1e-6  # of the largest eigenvalue
_TINY = 1e-12


@dataclass(frozen=True)
class Solution:
    dipoles: Dipoles
    moments: Complex  # of all the dipoles, mostly zero
    floor: float
    freedom: float  # the effective number of real parameters
    compact: bool = True

    @property
    def field(self) -> Complex:
        used = np.flatnonzero(self.moments)
        return self.moments[used] @ self.dipoles.fields[used]

    @property
    def magnitudes(self) -> Real:
        """What the receiver would show."""
        return np.hypot(np.abs(self.field), self.floor)


def polish(start: Solution, rows: Indices, sizes: Real, passes: int) -> Solution:
    """Each pass expects current at and beside the places where the last one found it."""
    dipoles = start.dipoles
    for _ in range(passes):
        power = np.abs(dipoles.on_grid(start.moments)) ** 2
        power = ndimage.gaussian_filter(
            power + 0.05 * power.sum(axis=0), (0, _BLUR_CELLS, _BLUR_CELLS), mode="constant"
        )
        prior = power.ravel()[dipoles.numbers]
        if not start.compact:
            prior = np.sqrt(ndimage.gaussian_filter(power, (0, 1, 1), mode="constant").ravel()[dipoles.numbers])
        space = _Space(dipoles, rows, prior, compact=start.compact)
        (start,) = space.retrieve(start.field[None, rows], np.array([start.floor]), sizes, _ITERATIONS)
    return start


def spread_starts(
    dipoles: Dipoles, rows: Indices, sizes: Real, starts: int, rng: np.random.Generator
) -> list[Solution]:
    """Expects current wherever there is field above it. Starts are apertures with a random focus and tilt."""
    space = _Space(dipoles, rows, dipoles.glow, compact=False)
    places = dipoles.grid.elements(dipoles.numbers).centres_m[:, :2]
    offsets = places - np.average(places, axis=0, weights=dipoles.glow)
    x, y = (offsets / np.sqrt(np.average(offsets**2, axis=0, weights=dipoles.glow) + _TINY)).T
    phases = rng.normal(size=(starts, 4)) * rng.uniform(0, 1, (starts, 1)) @ np.array([x, y, x**2, y**2])
    layers = dipoles.grid.locate(dipoles.numbers)[0]
    gains = (rng.normal(size=(starts, 3, 2)) @ [1, 1j])[:, layers]
    fields = (np.sqrt(dipoles.glow) * gains * np.exp(1j * phases)).astype(np.complex64) @ dipoles.fields[:, rows]
    fields *= np.linalg.norm(sizes) / np.linalg.norm(fields, axis=1, keepdims=True)
    return space.retrieve(fields, np.full(starts, np.quantile(sizes, 0.05)), sizes, _SPREAD_ITERATIONS)


class _Space:
    """The singular vectors of the dipoles that matter most under a prior."""

    def __init__(self, dipoles: Dipoles, rows: Indices, prior: Real, *, compact: bool) -> None:
        self._dipoles, self._compact = dipoles, compact
        worth = prior if compact else prior * np.linalg.norm(dipoles.fields, axis=1) ** 2
        used = np.argsort(-worth, kind="stable")[: _COMPACT_ELEMENTS if compact else _SPREAD_ELEMENTS]
        self._used = used[worth[used] >= 1e-5 * worth.max()]
        scales = np.sqrt((prior[self._used] + _TINY) / (prior.max() + _TINY))
        matrix = dipoles.fields[np.ix_(self._used, rows)] * scales[:, None].astype(np.float32)
        powers, vectors = linalg.eigh(matrix @ matrix.conj().T, driver="evd", check_finite=False)
        kept = powers > _LEAST_DAMPING * powers[-1]
        self._powers, mixing = powers[kept], vectors[:, kept].conj().T / np.sqrt(powers[kept, None])
        self._basis: Single = mixing @ matrix
        self._to_moments = mixing * scales

    def retrieve(self, fields: Complex | Single, floors: Real, sizes: Real, iterations: int) -> list[Solution]:
        powers, dual = self._powers, np.ascontiguousarray(self._basis.conj().T)
        field = ahead = fields.astype(np.complex64)
        wanted, floor = sizes.astype(np.float32), np.maximum(floors[:, None], 1e-3).astype(np.float32)
        damping = np.full_like(floor, (1e-3 if self._compact else 1e-2) * powers[-1])
        for turn in range(1, iterations + 1):
            ratios = wanted / np.sqrt(np.abs(ahead) ** 2 + floor**2 + _TINY)
            filters = powers / (powers + damping)
            parts, floor = (ahead * ratios) @ dual * filters, floor * ratios.mean(axis=1, keepdims=True)
            projected = parts @ self._basis
            ahead, field = projected + _MOMENTUM * (projected - field), projected
            freedom = 2 * filters.sum(axis=1)
            if turn % 10 == 0:
                misfits = ((wanted - np.hypot(np.abs(field), floor)) ** 2).sum(axis=1)
                noise = misfits / np.maximum(len(sizes) - freedom, 0.2 * len(sizes))
                signal = (np.abs(parts) ** 2 / powers).sum(axis=1) / freedom + _TINY
                damping = np.clip(noise / signal, _LEAST_DAMPING * powers[-1], powers[-1])[:, None]
        moments = np.zeros((len(field), len(self._dipoles.numbers)), dtype=np.complex128)
        moments[:, self._used] = parts @ self._to_moments
        return [
            Solution(self._dipoles, row, float(level), float(count), self._compact)
            for row, level, count in zip(moments, floor[:, 0], freedom, strict=True)
        ]
