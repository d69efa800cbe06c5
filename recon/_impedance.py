"""Galerkin impedances of sinusoidal currents on thin wires.

    Z_mn = j k eta / (4 pi) integral integral (t_m . t_n f_m f_n - f_m' f_n' / k^2) exp(-j k R) / R ds ds'  [ohm]

with exp(+j w t), tangents t, and the reduced kernel R^2 = |r - r'|^2 + radius^2, which holds while segments are a few
radii long or more. The terms for charge at a segment's ends are left out: they cancel in any continuous current.
"""

from dataclasses import dataclass

import numpy as np

from recon._fields import mirrored
from recon._kernels import ETA_OHMS, dot, gauss
from recon._types import Complex, Elements, Indices, Real

_PAIRS_PER_BLOCK = 2048


@dataclass(frozen=True)
class Segments:
    """Straight pieces of wire. Each has two currents from start to end: 1 A at the start only, and at the end only."""

    starts_m: Real  # (S, 3)
    ends_m: Real  # (S, 3)
    radii_m: Real  # (S,)

    @property
    def lengths_m(self) -> Real:
        return np.linalg.norm(self.ends_m - self.starts_m, axis=1)

    @property
    def tangents(self) -> Real:
        return (self.ends_m - self.starts_m) / self.lengths_m[:, None]

    def take(self, rows: Indices) -> "Segments":
        return Segments(self.starts_m[rows], self.ends_m[rows], self.radii_m[rows])


def segment_impedances(tested: Segments, sources: Segments, k: float, ground_z_m: float | None) -> Complex:
    """(2 S_tested, 2 S_sources); index 2 i is the current at the start of segment i, 2 i + 1 the one at its end."""
    matrix = _free_space(tested, sources, k)
    if ground_z_m is not None:
        images = Segments(mirrored(sources.starts_m, ground_z_m), mirrored(sources.ends_m, ground_z_m), sources.radii_m)
        matrix -= _free_space(tested, images, k)
    return matrix


def dipole_impedances(
    tested: Elements, sources: Elements, radius_m: float, k: float, ground_z_m: float | None = None
) -> Complex:
    """Self and mutual impedances of piecewise-sinusoidal dipoles, referred to their centres: (N_tested, N_sources)."""

    def arms(dipoles: Elements) -> Segments:
        centres, arm = dipoles.centres_m, dipoles.directions * dipoles.lengths_m[:, None] / 2
        starts, ends = np.stack([centres - arm, centres], axis=1), np.stack([centres, centres + arm], axis=1)
        return Segments(starts.reshape(-1, 3), ends.reshape(-1, 3), np.full(2 * len(centres), radius_m))

    matrix = segment_impedances(arms(tested), arms(sources), k, ground_z_m)
    return matrix.reshape(len(tested.kinds), 4, len(sources.kinds), 4)[:, 1:3, :, 1:3].sum(axis=(1, 3))


def _free_space(tested: Segments, sources: Segments, k: float) -> Complex:
    middles, other_middles = ((s.starts_m + s.ends_m) / 2 for s in (tested, sources))
    apart = np.linalg.norm(middles[:, None] - other_middles, axis=-1)
    # The odd factor keeps the pairs of an evenly cut wire off the boundary, where rounding would pick the rule.
    near = apart < 1.13 * (tested.lengths_m[:, None] + sources.lengths_m)
    matrix = np.empty((len(middles), 2, len(other_middles), 2), dtype=np.complex128)
    for is_near in (False, True):
        rows, columns = np.nonzero(near == is_near)
        for first in range(0, len(rows), _PAIRS_PER_BLOCK):
            i, j = rows[first : first + _PAIRS_PER_BLOCK], columns[first : first + _PAIRS_PER_BLOCK]
            matrix[i, :, j, :] = _pairs(tested.take(i), sources.take(j), k, is_near)
    return matrix.reshape(2 * len(middles), -1)


def _pairs(tested: Segments, sources: Segments, k: float, near: bool) -> Complex:
    """(pairs, 2, 2). Arrays inside have the axes (pair, outer node, inner node)."""
    length, source_length = tested.lengths_m[:, None, None], sources.lengths_m[:, None, None]
    order = 24 if near else 3 if k * max(length.max(), source_length.max()) < 0.5 else 6
    nodes, weights = gauss(order)
    outer, outer_weights = nodes, weights
    if near:  # crowd the nodes at the ends, where the potential varies within a radius
        outer, outer_weights = nodes**2 * (3 - 2 * nodes), weights * 6 * nodes * (1 - nodes)
    s = length * outer[:, None]
    offset = (tested.starts_m - sources.starts_m)[:, None] + s * tested.tangents[:, None]
    along = dot(offset, sources.tangents[:, None])[..., None]
    across = offset - along * sources.tangents[:, None]
    rho = np.sqrt(dot(across, across) + (tested.radii_m**2 + sources.radii_m**2)[:, None] / 2)[..., None]
    if near:  # s' = along + rho sinh t turns ds' / R into dt
        low, high = np.arcsinh(-along / rho), np.arcsinh((source_length - along) / rho)
        t = low + (high - low) * nodes
        source_s, distance, measure = along + rho * np.sinh(t), rho * np.cosh(t), (high - low) * weights
    else:
        source_s = source_length * nodes
        distance = np.hypot(rho, source_s - along)
        measure = source_length * weights / distance
    measure = measure * length * outer_weights[:, None]
    phase = np.exp(-1j * k * distance)
    currents, slopes = _shapes(s, length, k)
    source_currents, source_slopes = _shapes(source_s, source_length, k)

    def integral(shapes: Real, source_shapes: Real, kernel: Complex) -> Complex:
        return np.einsum("apo,bpo->pab", shapes[..., 0], (source_shapes * kernel).sum(axis=-1))

    vector = integral(currents, source_currents, measure * phase)
    # No current has a net charge, so the kernel's constant -jk adds nothing but rounding to the radiation resistance.
    scalar = integral(slopes, source_slopes, measure * (phase + 1j * k * distance))
    return 1j * k * ETA_OHMS / (4 * np.pi) * (dot(tested.tangents, sources.tangents)[:, None, None] * vector - scalar)


def _shapes(s: Real, length: Real, k: float) -> tuple[Real, Real]:
    """A segment's two currents at s, and their derivatives divided by k."""
    left, done, peak = k * (length - s), k * s, np.sin(k * length)
    return np.stack([np.sin(left), np.sin(done)]) / peak, np.stack([-np.cos(left), np.cos(done)]) / peak
