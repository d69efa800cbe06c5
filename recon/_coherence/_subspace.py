"""The fields that the columns are mixtures of: values = fields @ mixing, by weighted alternating least squares."""

from dataclasses import dataclass

import numpy as np

from recon._coherence._columns import COVERED, Columns
from recon._coherence._table import neighbours
from recon._types import Complex, Real

MOST_MODES = 24
_MARGIN = 4.0  # over the largest singular value, squared, that scatter alone would give
_CLEAR_ROWS, _CLEAR_ENERGY = 5, 40.0  # a compact field counts if this many rows each hold this many variances
_PATCH, _SMOOTH_ENERGY = 13, 25.0  # and a faint one if the mean over a patch of rows holds this many of its own
_SWEEPS = 25
_OVERSHOOT = 1.8  # the fields absorb two thirds of an error in the mirror's phase


@dataclass(frozen=True)
class Subspace:
    fields: Complex  # (P, r)
    mixing: Complex  # (r, R)
    covariances: Complex  # (P, r, r), of the error in each row of `fields`
    leftovers: Real  # the eigenvalues that the residual would add to the matrix
    most: int  # fields that these columns could show at all


def subspace_of(columns: Columns, least: int) -> Subspace:
    """Adds fields while the residual holds one that stands clear of the scatter, and until there are `least`."""
    values, weights = columns.values.copy(), columns.weights
    (count, width), roots = values.shape, np.sqrt(columns.weights) * columns.measured
    informed = (weights * columns.power[:, None] > 4) | columns.measured
    most = int(np.clip(np.quantile(informed.sum(axis=1), 1 - COVERED), 1, min(count // 2, max(MOST_MODES, least))))
    fields, mixing = np.zeros((count, 0), dtype=np.complex128), np.zeros((0, width), dtype=np.complex128)
    covariances = np.zeros((count, 0, 0), dtype=np.complex128)
    near = neighbours(columns.probes, _PATCH)
    while (rank := len(mixing)) < most:
        left, sizes, right = _leading(roots * (values - fields @ mixing), min(1 + rank // 3, most - rank))
        edge = (np.sqrt(columns.measured.sum(axis=0).max()) + np.sqrt(columns.measured.sum(axis=1).max() - rank)) ** 2
        compact = np.sort(np.abs(left * sizes) ** 2, axis=0)[-_CLEAR_ROWS] > _CLEAR_ENERGY * max(1, width / MOST_MODES)
        smooth = (
            np.abs((left * sizes)[near].sum(axis=1)).max(axis=0) ** 2 > _SMOOTH_ENERGY * near.shape[1] * edge / count
        )
        # One that is far weaker than the first may be only the first's shadow in the holes.
        wanted = ((sizes**2 > _MARGIN * edge) | compact | smooth) & (sizes > sizes[0] / 2)
        wanted |= rank + np.arange(len(sizes)) < least
        if not wanted.any():
            break
        mixing = np.r_[mixing, right[wanted] / (roots.mean(axis=0) + 1e-3 * roots.mean())]
        fields, mixing, covariances = _alternate(columns, values, mixing)
    residual = columns.measured * (values - fields @ mixing)
    spare = min(MOST_MODES, min(count, width) - len(mixing))
    if columns.mirrored is None:
        leftovers = _leading(residual, spare)[1] ** 2 / max(1, spare, width - len(mixing))
    else:
        left, _, right = _leading(roots * residual, spare)
        leftovers = -np.sort(
            -np.abs(((left.conj().T @ residual) * np.sqrt(columns.ref_power) * right.conj()).sum(axis=1))
        )
    return Subspace(fields, mixing, covariances, leftovers, most)


def _alternate(columns: Columns, values: Complex, mixing: Complex) -> tuple[Complex, Complex, Complex]:
    """Also turns the mirrored entries of `values`, in place, to the phase that fits best."""
    weights, previous = columns.weights, np.inf
    # No row is much larger than its power allows, which settles those that have too few entries.
    ridge = len(mixing) / (mixing.shape[1] * columns.power)
    for sweep in range(_SWEEPS):
        mixing = np.linalg.qr(mixing.T)[0].T
        weighted = weights * values
        fields, covariances = _rows(weighted, weights, mixing, ridge)
        fitted = fields @ mixing
        misfit = float((weights * np.abs(values - fitted) ** 2).sum())
        if len(mixing) == mixing.shape[1] or misfit > 0.995 * previous or sweep == _SWEEPS - 1:
            break
        previous = misfit
        mixing = _rows(weighted.T, weights.T, fields.T, np.full(mixing.shape[1], 1e-3))[0].T
        if columns.mirrored is not None:
            products = weighted.conj() * fitted
            turned = products[columns.mirrored].sum()
            values[columns.mirrored] *= np.exp(1j * _OVERSHOOT * np.angle(turned * np.conj(products.sum() - turned)))
    return fields, mixing, covariances


def _rows(weighted: Complex, weights: Real, basis: Complex, ridge: Real) -> tuple[Complex, Complex]:
    """Each row's coefficients on the rows of `basis`, and their covariance."""
    rank = len(basis)
    products = np.ascontiguousarray((basis.conj()[:, None] * basis).reshape(rank**2, -1).T)
    normal = (weights @ products.view(np.float64)).view(np.complex128).reshape(-1, rank, rank)
    ridge = ridge + 1e-13 * np.einsum("paa->p", normal).real
    covariances = np.linalg.inv(normal + ridge[:, None, None] * np.eye(rank))
    return np.einsum("pab,pb->pa", covariances, weighted @ basis.conj().T), covariances


def _leading(matrix: Complex, count: int) -> tuple[Complex, Real, Complex]:
    """The first singular triplets; of a large matrix, by subspace iteration from its strongest rows."""
    if min(matrix.shape) <= 100:
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    else:
        right = matrix[np.argsort(-np.linalg.norm(matrix, axis=1), kind="stable")[: 2 * count + 8]]
        for _ in range(3):
            basis = np.linalg.qr(matrix @ right.conj().T)[0]
            left, sizes, right = np.linalg.svd(basis.conj().T @ matrix, full_matrices=False)
        left = basis @ left
    return left[:, :count], sizes[:count], right[:count]
