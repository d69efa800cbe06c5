"""How strong the fields are, and how they correlate: the small Hermitian matrix M in C = F M F^H.

Two sets of equations are linear in M, in the noise power n and in the reciprocal of the reference channel's gain g:

    power[i] = F[i] M F[i]^H + n                          at every point that the probe visited
    mixing[:, j] sqrt(ref_power[j]) / conj(g) = M F[j]^H  for every reference whose place the probe visited

The second set alone is the Nystrom formula, which rests on a few single captures. The first averages over the whole
scan and needs no entries between references. Sources that no reference saw can only add power, so points far above the
fit lose their say.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon._coherence._columns import Columns
from recon._coherence._subspace import Subspace
from recon._types import Complex, Real

_SWEEPS = 18
_MOST_REFERENCES = 60
_REFERENCE_ACCURACY = 0.02  # of a pass's level and phase
_GAIN_ACCURACY = 0.05  # of |g| from the power that both channels read at one place, and of its phase within a sweep
_POWER_ACCURACY = 0.003
_USUAL_DEVIATIONS = 2.0
_USUAL_MISFIT, _WORST_MISFIT = 1.5, 30.0  # mean squares, in variances
_INDEPENDENT_REGIONS = 20
_LONGEST_STEP = 4.0  # the most that a sweep changes a mode's power, so M stays positive
_VAGUE = 0.1  # the precision of what is assumed where the data say nothing


@dataclass(frozen=True)
class Core:
    factor: Complex  # (P, r), orthogonal columns, strongest first
    covariances: Complex  # (P, r, r)
    noise: Real  # (P,): one value for E and one for H
    balance: complex
    excess: Real  # (P,): measured power that neither the factor nor the noise accounts for
    excess_variance: Real
    doubt: float  # the standard error of C that comes from M, as a share of its Frobenius norm


def core_of(columns: Columns, subspace: Subspace) -> Core:
    """Each sweep solves for M and takes its root into the factor, so that M tends to the identity."""
    factor, covariances = subspace.fields, subspace.covariances
    mixing, rank = subspace.mixing * np.sqrt(columns.ref_power), len(subspace.mixing)
    kinds = (columns.probes.magnetic[:, None] == np.unique(columns.probes.magnetic)).astype(np.float64)
    visited = np.flatnonzero(columns.own_rows >= 0)
    visited = visited[np.argsort(-columns.ref_power[visited], kind="stable")]
    visited = visited[:: 1 + len(visited) // _MOST_REFERENCES]
    own = columns.own_rows[visited]
    scale = columns.power.sum() / max(float(np.linalg.norm(factor)) ** 2, 1e-300)
    root: NDArray[np.complexfloating[Any, Any]] = np.sqrt(min(1.0, scale)) * np.eye(rank, dtype=np.complex128)
    # The powers and the fields come from the same captures, so part of their scatter cancels in the difference.
    shares = columns.weights * columns.measured * (columns.power_variance / (2 * columns.power))[:, None]
    common = shares * columns.values / np.sqrt(columns.ref_power) * (columns.mirrored is None)
    noise, size, inverse_gain = np.zeros(kinds.shape[1]), 1.0, 1 + 0j
    if len(own):
        size = np.sqrt(columns.power[own].sum() / columns.ref_power[visited].sum())
        inverse_gain = size * np.exp(-1j * np.angle(np.einsum("ja,aj->", factor[own], mixing[:, visited])))
    for sweep in range(_SWEEPS + 1):
        root = root @ np.linalg.svd(factor @ root, full_matrices=False)[2].conj().T
        factor = np.asarray(factor @ root, dtype=np.complex128)
        mixing = np.asarray(np.linalg.solve(root, mixing), dtype=np.complex128)
        covariances = np.asarray(root.T @ covariances @ root.conj(), dtype=np.complex128)
        excess = columns.power - kinds @ noise - (np.abs(factor) ** 2).sum(axis=1)
        spread = np.einsum("pa,pab,pb->p", factor.conj(), covariances, factor - 2 * common @ mixing.conj().T).real
        variance = (
            np.maximum(columns.power_variance + 2 * spread, 0)
            + np.einsum("paa->p", covariances).real ** 2
            + (_POWER_ACCURACY * columns.power) ** 2
        )
        if sweep == _SWEEPS:
            break
        design, powers = _power_equations(factor, kinds, columns.power, variance)
        distrust = _distrust(design, powers)
        if sweep:
            say = np.maximum(excess / np.sqrt(variance) / _USUAL_DEVIATIONS, 1) ** -1.5
            design, powers = say[:, None] * design, say * powers
        inverse_gain = size * np.exp(1j * np.angle(inverse_gain))
        links, sides = _reference_equations(factor[own], covariances[own], mixing[:, visited].T, inverse_gain)
        links = np.pad(links, ((0, 0), (0, len(noise))))
        assumed = np.r_[np.eye(rank).ravel(), inverse_gain.real, inverse_gain.imag, noise]
        trust = np.r_[np.full(rank**2, _VAGUE), np.full(2, (_GAIN_ACCURACY * size) ** -2), np.full(len(noise), _VAGUE)]
        of_powers, of_links = design.T @ design, links.T @ links + np.diag(trust)
        side = design.T @ powers / distrust + links.T @ sides + trust * assumed
        solution = _solve(of_powers / distrust + of_links, side, len(noise), columns.most_noise)
        real = solution[: rank**2].reshape(rank, rank)
        growths, vectors = np.linalg.eigh((real + real.T + 1j * (real - real.T)) / 2)
        root = vectors * np.sqrt(np.clip(growths, 1 / _LONGEST_STEP, _LONGEST_STEP))
        inverse_gain, noise = complex(*solution[rank**2 : rank**2 + 2]), solution[rank**2 + 2 :]
    eigenvalues = (np.abs(factor) ** 2).sum(axis=0)
    errors = np.linalg.inv(of_powers + of_links).diagonal()[: rank**2] @ np.outer(eigenvalues, eigenvalues).ravel()
    doubt = float(np.sqrt(abs(errors) / (eigenvalues @ eigenvalues))) if rank else 0.0
    return Core(factor, covariances, kinds @ noise, 1 / inverse_gain.conjugate(), excess, variance, doubt)


def _power_equations(factor: Complex, kinds: Real, power: Real, variance: Real) -> tuple[Real, Real]:
    """Whitened rows and sides. The unknowns are Z, 1 / conj(g) and the noises, with M = (Z + Z^T + j (Z - Z^T)) / 2."""
    outer = (factor[:, :, None] * factor[:, None].conj()).reshape(len(factor), -1)
    design = np.c_[outer.real - outer.imag, np.zeros((len(factor), 2)), kinds]
    return design / np.sqrt(variance)[:, None], power / np.sqrt(variance)


def _distrust(design: Real, powers: Real) -> float:
    """By how much to widen the powers' variance. What no M can fit is a missing source, and does not average out."""
    normal = design.T @ design
    best = np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-9), design.T @ powers)
    misfit = float(np.mean((design @ best - powers) ** 2))
    return 1 + len(powers) / _INDEPENDENT_REGIONS * max(0.0, min(misfit, _WORST_MISFIT) - _USUAL_MISFIT)


def _reference_equations(
    rows: Complex, covariances: Complex, mixing: Complex, inverse_gain: complex
) -> tuple[Real, Real]:
    """Whitened rows and sides of F[j]^H = M^-1 mixing[j] / conj(g), with M^-1 taken as 2 I - M.

    The error is in F[j], so it stands alone on one side. The other way round, a doubtful mode would shrink to nothing.
    """
    count, rank = rows.shape
    identity, expected = np.eye(rank), inverse_gain * mixing
    terms = np.einsum("ca,jb->jcab", identity, expected)
    terms = ((1 + 1j) * terms + (1 - 1j) * terms.swapaxes(2, 3)).reshape(count, rank, rank**2) / 2
    terms = np.concatenate([terms, np.stack([-mixing, -1j * mixing, expected - rows.conj()], axis=2)], axis=2)
    floor = _REFERENCE_ACCURACY**2 * (np.abs(rows) ** 2).sum(axis=1) + 1e-12
    whitened = np.linalg.solve(np.linalg.cholesky(covariances.conj() + floor[:, None, None] * identity), terms)
    whitened = whitened.reshape(count * rank, rank**2 + 3)
    whitened = np.sqrt(2) * np.r_[whitened.real, whitened.imag]
    return whitened[:, :-1], whitened[:, -1]


def _solve(normal: Real, side: Real, noises: int, most_noise: float) -> Real:
    """Solves the normal equations, with the last unknowns, the noise powers, held within their bounds."""
    solution = np.asarray(np.linalg.solve(normal, side), dtype=np.float64)
    solution[-noises:] = np.clip(solution[-noises:], 0, 1.2 * most_noise if noises == 1 else np.inf)
    free = slice(-noises)
    solution[free] = np.linalg.solve(normal[free, free], side[free] - normal[free, -noises:] @ solution[-noises:])
    return solution
