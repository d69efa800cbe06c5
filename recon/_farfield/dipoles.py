"""Any source model as few point dipoles, and their fields from outside. exp(+j w t), k in rad/m.

Seen from a distance, the field of a dipole is a smooth function of where the dipole stands. So it can be interpolated
between the Chebyshev nodes of the sources' box, which moves every element's moment onto those nodes. Their number
follows the box's size in wavelengths, not the number of elements. This is one level of Fong and Darve, "The black-box
fast multipole method".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from recon._fields import effective_lengths, mirrored
from recon._kernels import ETA_OHMS, gauss, wavenumber
from recon._model import SourceModel
from recon._types import Complex, Elements, Kind, Real, ReconstructionError

_ELEMENTS_PER_BLOCK = 512
_PAIRS_PER_BLOCK = 32_768
_VALUES_PER_BLOCK = 1_000_000
_MOST_GRID_VALUES = 20_000_000
_ACCURACY = 1e-6
_GRID_ADVANTAGE = 20  # a node of a grid costs this much less than a scattered dipole, in the far field


@dataclass(frozen=True)
class Dipoles:
    """Electric dipoles p in A m and magnetic ones m in V m, in free space."""

    k: float
    points_m: Real  # (n, 3)
    moments: Complex  # (n, 1 or 2, 3, modes): p, and m / eta if there are any
    axes_m: Sequence[Real] | None = None  # if the points are this grid, in C order

    def far_field(self, directions: Real) -> Complex:
        """r exp(j k r) E in volts, (D, 3, modes): -j k eta / (4 pi) sum (p_across - u x m / eta) exp(j k u.r')."""
        values = self.moments.reshape(len(self.points_m), -1)
        if self.axes_m is not None:
            sums = grid_sum(self.axes_m, values, self.k * directions)
        else:
            parts = _slices(len(directions), _VALUES_PER_BLOCK // len(values))
            sums = np.vstack([np.exp(1j * (self.k * directions[part] @ self.points_m.T)) @ values for part in parts])
        sums, towards = sums.reshape(-1, *self.moments.shape[1:]), directions[..., None]
        field = sums[:, 0] - towards * (towards * sums[:, 0]).sum(axis=1, keepdims=True)
        if sums.shape[1] == 2:
            field -= np.cross(towards, sums[:, 1], axis=1)
        return field * (-1j * self.k * ETA_OHMS / (4 * np.pi))

    def field(self, points_m: Real) -> Complex:
        """The whole E in V/m, (P, 3, modes). With R from dipole to point, g = exp(-j k R) / (4 pi R), q = 1 / (k R):

        E = -j k eta g [(1 - j q - q^2) p - (1 - 3 j q - 3 q^2) R (R.p) / R^2 - (1 - j q) R x m / (eta R)]

        R = r - s is multiplied out, so that every sum over the dipoles is a matrix product.
        """
        centre_m = self.points_m.mean(axis=0)
        places_m, count, modes = self.points_m - centre_m, len(self.points_m), self.moments.shape[-1]
        s, p = places_m[..., None], self.moments[:, 0]
        both = np.concatenate([p, -(s * p).sum(axis=1, keepdims=True)], axis=1)  # R.p = (r, 1).both
        radial = (np.c_[-places_m, np.ones(count)][:, :, None, None] * both[:, None]).reshape(count, -1)
        m = self.moments[:, 1] if self.moments.shape[1] == 2 else None
        circling = None if m is None else np.stack([m, np.cross(s, m, axis=1)], axis=1).reshape(count, -1)
        direct = np.ascontiguousarray(p.reshape(count, -1))
        field = np.empty((len(points_m), 3, modes), dtype=np.complex128)
        for part in _slices(len(points_m), max(8, _PAIRS_PER_BLOCK // count)):
            r = points_m[part] - centre_m
            kr = self.k * np.sqrt((r**2).sum(axis=1)[:, None] - 2 * r @ places_m.T + (places_m**2).sum(axis=1))
            q = 1 / kr
            green = np.exp(-1j * kr) * q
            near = green * (q * (q + 1j))
            total = ((green - near) @ direct).reshape(-1, 3, modes)
            sums = (((green - 3 * near) * (self.k * q) ** 2) @ radial).reshape(-1, 4, 4, modes)
            sums = np.einsum("pijm,pj->pim", sums, np.c_[r, np.ones(len(r))])
            total -= sums[:, :3] + r[..., None] * sums[:, 3:]
            if circling is not None:
                sums = ((green * (1 - 1j * q) * (self.k * q)) @ circling).reshape(-1, 2, 3, modes)
                total -= np.cross(r[..., None], sums[:, 0], axis=1) - sums[:, 1]
            field[part] = total
        return field * (-1j * self.k**2 * ETA_OHMS / (4 * np.pi))


def grid_sum(axes_m: Sequence[Real], values: Complex, waves: Real) -> Complex:
    """For each wave vector, the sum of values (nodes, columns) times exp(j wave.r) over a grid in C order."""
    used = np.flatnonzero(values.any(axis=0))
    sums = np.zeros((len(waves), values.shape[1]), dtype=np.complex128)
    if not len(used):
        return sums
    by_x = values[:, used].reshape(len(axes_m[0]), -1)
    for part in _slices(len(waves), _VALUES_PER_BLOCK // max(by_x.shape)):
        x, y, z = (np.exp(1j * np.outer(waves[part, axis], axes_m[axis])) for axis in range(3))
        by_z = y[:, None] @ (x @ by_x).reshape(*y.shape, -1)
        sums[part, used] = (z[:, None] @ by_z.reshape(*z.shape, -1))[:, 0]
    return sums


def bounds_m(elements: Elements) -> Real:
    """The low and the high corner of the box that holds the elements, (2, 3)."""
    reach_m = np.abs(elements.directions) * elements.lengths_m[:, None] / 2
    return np.array([(elements.centres_m - reach_m).min(axis=0), (elements.centres_m + reach_m).max(axis=0)])


def with_images(model: SourceModel) -> SourceModel:
    """A model in free space with the same field above the ground plane. Below it, the field is the mirror image."""
    if not len(model.weights) or not np.isfinite(model.weights).all():
        raise ReconstructionError("The model has no usable currents. Reconstruct it again.")
    if not np.isin(model.elements.kinds, list(Kind)).all():
        raise ReconstructionError("The model has a kind of element that this version does not know. Update nfscan.")
    if model.ground_z_m is None:
        return model
    real = model.elements
    elements = Elements(
        np.vstack([real.centres_m, mirrored(real.centres_m, model.ground_z_m)]),
        np.vstack([real.directions, mirrored(real.directions, 0.0)]),
        np.tile(real.lengths_m, 2),
        np.tile(real.kinds, 2),
    )
    images = (model.weights.T * np.where(real.kinds == Kind.MAGNETIC, 1, -1)).T
    return SourceModel(model.frequency_hz, elements, np.concatenate([model.weights, images]))


def as_dipoles(model: SourceModel, clearance_m: float = math.inf) -> Dipoles:
    """Dipoles with the field of a model in free space, at `clearance_m` or more from its box."""
    k, box_m = wavenumber(model.frequency_hz), bounds_m(model.elements)
    middle_m, halves_m = box_m.mean(axis=0), np.ptp(box_m, axis=0) / 2
    counts = [_node_count(half_m, k, clearance_m) for half_m in halves_m]
    longest_m = float(model.elements.lengths_m.max())
    order = 2 + math.ceil(1.2 * k * longest_m + 6 * longest_m / clearance_m)
    scattered = int(np.array([1, 1, 2 * order, order])[model.elements.kinds].sum())
    shape = (1 + int((model.elements.kinds == Kind.MAGNETIC).any()), 3, model.weights[0].size)
    blocks = _point_dipoles(model, k, order, shape[0])
    nodes, worth = math.prod(counts), scattered * (_GRID_ADVANTAGE if math.isinf(clearance_m) else 1)
    if nodes >= worth or nodes * math.prod(shape) > _MOST_GRID_VALUES:
        points_m, moments = zip(*blocks, strict=True)
        return Dipoles(k, np.vstack(points_m), np.concatenate(moments))
    inverses = [np.linalg.inv(chebvander(chebpts1(count), count - 1)) for count in counts]
    grid = np.zeros((counts[0] * counts[2], counts[1], math.prod(shape)), dtype=np.complex128)
    for places_m, values in blocks:
        scaled = (places_m - middle_m) / np.maximum(halves_m, 1e-12)
        x, y, z = (chebvander(scaled[:, axis], counts[axis] - 1) @ inverses[axis] for axis in range(3))
        values = values.reshape(len(x), -1)
        across = (x[:, :, None] * z[:, None]).reshape(len(x), -1).T
        for column in np.flatnonzero(values.any(axis=0)):
            grid[..., column] += (across @ (y * values[:, column, None]).view(np.float64)).view(np.complex128)
    axes_m = [middle_m[axis] + halves_m[axis] * chebpts1(counts[axis]) for axis in range(3)]
    nodes_m = np.stack(np.meshgrid(*axes_m, indexing="ij"), axis=-1).reshape(-1, 3)
    by_node = grid.reshape(counts[0], counts[2], counts[1], -1).swapaxes(1, 2).reshape(nodes, *shape)
    return Dipoles(k, nodes_m, by_node, axes_m)


def _node_count(half_m: float, k: float, clearance_m: float) -> int:
    """Enough for the phase across the box, and for the peak of 1 / R beside it."""
    if half_m < 1e-9:
        return 1
    for_phase = k * half_m + 4.5 * (k * half_m) ** (1 / 3) + 3
    return math.ceil(max(for_phase, 1 - math.log(_ACCURACY) / math.asinh(clearance_m / half_m)))


def _point_dipoles(model: SourceModel, k: float, order: int, types: int) -> Iterator[tuple[Real, Complex]]:
    """Places and moments, block by block. A filament becomes the Gauss points of its current."""
    weights = np.asarray(model.weights, dtype=np.complex128).reshape(len(model.weights), -1)
    nodes, shares = gauss(order)
    for kind in np.unique(model.elements.kinds):
        chosen = np.flatnonzero(model.elements.kinds == kind)
        for part in _slices(len(chosen), _ELEMENTS_PER_BLOCK):
            some = model.elements.take(chosen[part])
            length_m = some.lengths_m[:, None]
            if kind == Kind.SINUSOID:
                along_m = length_m / 2 * np.r_[-nodes, nodes]
                sizes = np.tile(shares * np.sin(k * length_m / 2 * (1 - nodes)), 2)
            elif kind == Kind.HALF_SINUSOID:
                along_m, sizes = length_m * (nodes - 0.5), shares * np.sin(k * length_m * (1 - nodes))
            else:
                along_m, sizes = np.zeros_like(length_m), np.ones_like(length_m)
            sizes = sizes * (effective_lengths(some, k) / sizes.sum(axis=1))[:, None]
            places_m = some.centres_m[:, None] + along_m[..., None] * some.directions[:, None]
            vectors = sizes[..., None, None] * (some.directions[..., None] * weights[chosen[part], None])[:, None]
            moments = np.zeros((sizes.size, types, *vectors.shape[2:]), dtype=np.complex128)
            magnetic = int(kind == Kind.MAGNETIC)
            moments[:, magnetic] = vectors.reshape(moments[:, 0].shape) / ETA_OHMS**magnetic
            yield places_m.reshape(-1, 3), moments


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1)))
