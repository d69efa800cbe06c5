"""How strong the fields are, and how they correlate: the small Hermitian matrix M in C = F M F^H.

Two sets of equations are linear in M, in the noise power n and in the reciprocal of the reference channel's gain g:

    power[i] = F[i] M F[i]^H + n                          at every point that the probe visited
    mixing[:, j] sqrt(ref_power[j]) / conj(g) = M F[j]^H  for every reference whose place the probe visited

The second set alone is the Nystrom formula, which rests on a few single captures. The first averages over the whole
scan and needs no entries between references. Sources that no reference saw can only add power, so points far above the
fit lose their say.
"""

from dataclasses import dataclass

import numpy as np

from recon._coherence._columns import Columns
from recon._coherence._subspace import Subspace
from recon._types import Complex, Real

_SWEEPS = 14
_MOST_REFERENCES = 60
_REFERENCE_ACCURACY = 0.02  # of a pass's level and phase
_POWER_ACCURACY = 0.005
_USUAL_DEVIATIONS = 2.0
_LEAST_STEP = 0.1  # a sweep leaves a mode this share of its power, so M stays positive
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
    root = np.sqrt(min(1.0, scale)) * np.eye(rank, dtype=np.complex128)
    noise, inverse_gain = np.zeros(kinds.shape[1]), 1 + 0j
    for sweep in range(_SWEEPS + 1):
        root = root @ np.linalg.svd(factor @ root, full_matrices=False)[2].conj().T
        factor, mixing = factor @ root, np.linalg.solve(root, mixing)
        covariances = root.T @ covariances @ root.conj()
        excess = columns.power - kinds @ noise - (np.abs(factor) ** 2).sum(axis=1)
        variance = (
            columns.power_variance
            + 2 * np.einsum("pa,pab,pb->p", factor.conj(), covariances, factor).real
            + np.einsum("paa->p", covariances).real ** 2
            + (_POWER_ACCURACY * columns.power) ** 2
        )
        if sweep == _SWEEPS:
            break
        deviations = np.maximum(excess / np.sqrt(variance) / _USUAL_DEVIATIONS, 1) if sweep else 1.0
        say = 1 / np.sqrt(variance * deviations**3)
        outer = (factor[:, :, None] * factor[:, None].conj()).reshape(len(factor), -1)
        design = say[:, None] * np.c_[outer.real - outer.imag, np.zeros((len(factor), 2)), kinds]
        links = _reference_equations(factor[own], covariances[own], mixing[:, visited].T)
        assumed = np.r_[np.eye(rank).ravel(), inverse_gain.real, inverse_gain.imag, noise]
        normal = design.T @ design + _VAGUE * np.eye(len(assumed))
        normal[: rank**2 + 2, : rank**2 + 2] += links.T @ links
        solution = _solve(normal, design.T @ (say * columns.power) + _VAGUE * assumed, len(noise), columns.most_noise)
        real = solution[: rank**2].reshape(rank, rank)
        powers, vectors = np.linalg.eigh((real + real.T + 1j * (real - real.T)) / 2)
        root = vectors * np.sqrt(np.maximum(powers, _LEAST_STEP))
        inverse_gain, noise = complex(*solution[rank**2 : rank**2 + 2]), solution[rank**2 + 2 :]
    eigenvalues = (np.abs(factor) ** 2).sum(axis=0)
    errors = np.linalg.inv(normal).diagonal()[: rank**2] @ np.outer(eigenvalues, eigenvalues).ravel()
    doubt = float(np.sqrt(abs(errors) / (eigenvalues @ eigenvalues))) if rank else 0.0
    return Core(factor, covariances, kinds @ noise, 1 / inverse_gain.conjugate(), excess, variance, doubt)


def _reference_equations(rows: Complex, covariances: Complex, mixing: Complex) -> Real:
    """Whitened rows for (Z, Re 1 / conj(g), Im 1 / conj(g)), where M = (Z + Z^T) / 2 + j (Z - Z^T) / 2."""
    count, rank = rows.shape
    identity = np.eye(rank)
    terms = np.einsum("ca,jb->jcab", identity, rows.conj())
    terms = ((1 + 1j) * terms + (1 - 1j) * terms.swapaxes(2, 3)).reshape(count, rank, rank**2) / 2
    terms = np.concatenate([terms, -mixing[..., None], -1j * mixing[..., None]], axis=2)
    floor = _REFERENCE_ACCURACY**2 * (np.abs(rows) ** 2).sum(axis=1) + 1e-12
    whitened = np.linalg.solve(np.linalg.cholesky(covariances.conj() + floor[:, None, None] * identity), terms)
    whitened = whitened.reshape(count * rank, rank**2 + 2)
    return np.sqrt(2) * np.r_[whitened.real, whitened.imag]


def _solve(normal: Real, side: Real, noises: int, most_noise: float) -> Real:
    """Solves the normal equations, with the last unknowns, the noise powers, held within their bounds."""
    solution = np.linalg.solve(normal, side)
    solution[-noises:] = np.clip(solution[-noises:], 0, 1.2 * most_noise if noises == 1 else np.inf)
    free = slice(-noises)
    solution[free] = np.linalg.solve(normal[free, free], side[free] - normal[free, -noises:] @ solution[-noises:])
    return solution
