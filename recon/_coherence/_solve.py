"""The currents of all modes at once: eq. 10 of Nishina and Chen, regularised in place of their eq. 11.

Each pass minimises |A x - v|^2 + noise sum |x_n|^2 / prior_n for every mode. The next takes its prior from the total
of eq. 12, and its noise from the residual. So the modes share one map of current, however they mix the sources.

A surface gives its modes only up to a unitary mixing. Those of several are mixed so that one set of currents explains
them most easily, by alternating Procrustes rotations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds
from scipy.spatial import KDTree

from recon._coherence._layouts import Layout
from recon._types import Complex, Indices, Real

_BLUR_CELLS = 0.6
_FAINTEST = 1e-6  # of the largest prior; weaker elements are dropped
_FIRST_NOISE = 0.03  # of the rms reading
_LEAST_NOISE = 0.003
_ROUNDING = 1e-6  # the least regularisation that a Gram matrix resolves
_ALIGNING_SWEEPS = 200


@dataclass(frozen=True)
class Currents:
    numbers: Indices  # of the layout's elements that are used
    moments: Complex  # (those, modes)
    mixing: Complex  # (columns of the values, modes): moments explain values @ mixing
    noise: float  # the power of the misfit in one weighted reading, over all modes
    cost: float  # minus the log of the likelihood


def focused(matrix: Complex, values: Complex, ranks: list[int], layout: Layout, passes: int) -> Currents:
    """`values` has ranks[s] columns for surface s, which are zero in the rows of the others."""
    count, energy = len(values), float(np.linalg.norm(values)) ** 2
    strengths, blur = np.linalg.norm(matrix, axis=0) ** 2, _blur(layout)
    prior = np.ones(matrix.shape[1]) if layout.prior is None else layout.prior
    noise, mixing = _FIRST_NOISE**2 * energy / count, np.eye(values.shape[1], dtype=np.complex128)
    gram, held = None, np.arange(0)
    for _ in range(passes):
        kept = prior > _FAINTEST * prior.max()
        if gram is not None:
            kept &= np.isin(np.arange(len(prior)), held)
        numbers = np.flatnonzero(kept)
        used = matrix[:, numbers]
        spread = np.sqrt(prior[numbers] * energy / (prior @ strengths) / noise)
        if len(numbers) > count:
            lower = _cholesky(linalg.blas.zherk(1.0, used * spread, lower=1))
            residuals = linalg.cho_solve((lower, True), values, check_finite=False)
            moments = spread[:, None] ** 2 * (residuals.conj().T @ used).conj().T
        else:
            gram = (
                linalg.blas.zherk(1.0, used, trans=2, lower=1) if gram is None else gram[np.ix_(kept[held], kept[held])]
            )
            held, lower = numbers, _cholesky(spread[:, None] * gram * spread)
            side = spread[:, None] * (values.conj().T @ used).conj().T
            moments = spread[:, None] * linalg.cho_solve((lower, True), side, check_finite=False)
            residuals = values - used @ moments
        effort = values.conj().T @ residuals
        if len(ranks) > 1:
            mixing = _aligned(effort, ranks, mixing)
        moments = moments @ mixing
        least = float(np.trace(mixing.conj().T @ effort @ mixing).real)
        cost = count * np.log(least) + 2 * np.log(lower.diagonal().real).sum()
        # A rough count of the fitted parameters, from the pivots. It errs high, so half of it is used.
        freedom = float((1 - 1 / np.abs(lower.diagonal()) ** 2).sum())
        misfit = float(np.linalg.norm(residuals @ mixing)) ** 2
        noise = max(misfit / max(count - freedom / 2, count / 4), _LEAST_NOISE**2 * energy / count)
        power = np.zeros(len(prior))
        power[numbers] = (np.abs(moments) ** 2).sum(axis=1)
        prior = blur @ power
    return Currents(numbers, moments, mixing, noise, float(cost))


def damped(matrix: Complex, values: Complex, regularisation: float) -> Complex:
    """Minimises |A x - v|^2 + (r sigma_max)^2 |x|^2 for each column v."""
    largest = svds(matrix, 1, v0=np.ones(min(matrix.shape)), return_singular_vectors=False)[0]
    weight = (max(regularisation, _ROUNDING) * largest) ** 2
    lower = _cholesky(linalg.blas.zherk(1 / weight, matrix, trans=2, lower=1))
    return linalg.cho_solve((lower, True), matrix.conj().T @ values / weight)


def _cholesky(gram: Complex) -> Complex:
    """Of the identity plus `gram`, of which only the lower triangle counts."""
    gram[np.diag_indices_from(gram)] += 1
    return linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)


def _blur(layout: Layout) -> sparse.csr_array:
    """Spreads an element's power over its own cell's polarisations and the cells around."""
    tree = KDTree(layout.elements.centres_m / layout.step_m)
    near = tree.sparse_distance_matrix(tree, 1.8, output_type="ndarray")
    shares: Real = np.exp(-0.5 * (near["v"] / _BLUR_CELLS) ** 2)
    return sparse.csr_array((shares, (near["i"], near["j"])), shape=(tree.n, tree.n))


def _aligned(effort: Complex, ranks: list[int], start: Complex) -> Complex:
    """The Q that minimises trace(Q^H effort Q), with orthonormal rows for each surface.

    Q is square, so surfaces need not share their modes, and the problem has no false minimum.
    """
    size = len(effort)
    mixing, ends = start + 0.05 * np.eye(size), np.cumsum(ranks)
    for _ in range(_ALIGNING_SWEEPS):
        for own in (slice(end - rank, end) for end, rank in zip(ends, ranks, strict=True)):
            pull = effort[own, own] @ mixing[own] - effort[own] @ mixing
            left, _, right = np.linalg.svd(pull + 1e-9 * np.abs(effort).max() * mixing[own], full_matrices=False)
            mixing[own] = left @ right
    return mixing
