"""The least-squares problem, in coordinates in which solving it is one matrix product."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from recon._traces.limits import Limits
from recon._types import Complex, Probes, Real

DRAWS = 48
_PLAUSIBLE = 2.0  # times the least current that could give the scan's field
_POSSIBLE = 4.0  # times a plausible current: what the spread allows for on a trace that the scan barely sees
_LEAST_NOISE = 1e-3  # of the rms reading: no model of a board is better


@dataclass(frozen=True)
class Problem:
    """Minimise |A x - b|^2 + damping^2 |x - x0|^2 within the limits.

    The damping is the noise over a plausible current. It does nothing to a current that the scan sees, and keeps one
    that it does not see from growing without end. With [A; damping] = [fields; prior] R and w = R x, the answer is the
    allowed point nearest to fields^H b + prior^H damping x0.
    """

    fields: Complex  # (P, n)
    prior: Complex  # (n, n)
    to_state: Complex  # R^-1
    limits: Limits  # on w
    noise: float  # rms, of one complex reading

    @classmethod
    def of(cls, matrix: Complex, limits: Limits, values: Complex, noise: float) -> "Problem":
        size = float(np.linalg.norm(values))
        noise = max(noise, _LEAST_NOISE * size / np.sqrt(len(values)))
        strongest = np.sqrt(np.linalg.eigvalsh(matrix.conj().T @ matrix)[-1])
        damping = noise * strongest / (_PLAUSIBLE * size)
        basis, triangle = np.linalg.qr(np.vstack([matrix, damping * np.eye(matrix.shape[1])]))
        to_state = np.linalg.inv(triangle).astype(np.complex128)
        return cls(basis[: len(values)], basis[len(values) :], to_state, limits.in_basis(to_state), noise)

    def draw_noise(self, rng: np.random.Generator, rows: int) -> Complex:
        real, imaginary = rng.normal(scale=self.noise / np.sqrt(2), size=(2, rows, DRAWS))
        return real + 1j * imaginary

    def draw_pulls(self, rng: np.random.Generator) -> Complex:
        """What random currents x0 add to the target. They show in what the scan leaves open."""
        return _POSSIBLE * self.prior.conj().T @ self.draw_noise(rng, len(self.prior))


@dataclass(frozen=True)
class Solution:
    best: Complex  # (n,)
    rivals: Complex  # (n, any): other starts that fit equally well
    draws: Complex  # (n, DRAWS): solutions for other noise
    noise: float
    figures: dict[str, float]
    conjugate_open: bool = False


def noise_of(misfit: Complex | Real, probes: Probes, unknowns: int) -> float:
    """The white noise that would disturb the fit as much as this misfit may.

    A misfit that is alike at neighbouring points, such as the field of a missing trace, does not average out. With a
    correlation r between neighbours it counts (1 + r) / (1 - r) times.
    """
    count = len(misfit)
    sensors = np.unique(np.c_[probes.magnetic, probes.directions.round(1) + 0.0], axis=0, return_inverse=True)[
        1
    ].ravel()
    # Without phase, noise raises every weak reading alike, and that is no pattern.
    centred = misfit.copy()
    for sensor in np.unique(sensors):
        centred[sensors == sensor] -= misfit[sensors == sensor].mean()
    places = np.c_[probes.points_m, 1e3 * sensors]
    neighbours = KDTree(places).query(places, k=5)[1][:, 1:]
    alike = np.vdot(centred, centred[neighbours].mean(axis=1)).real / max(np.vdot(centred, centred).real, 1e-300)
    alike = float(np.clip(alike, 0, 0.9))
    factor = min((1 + alike) / (1 - alike), max(1.0, np.sqrt(count) / 2))
    return float(factor * np.linalg.norm(misfit) / np.sqrt(count - unknowns))
