"""Finds the phase of magnitudes: the field that has them, and that a small current on the surface radiates.

Alternating between those two demands stalls. Reflecting about them does not (Luke, "Relaxed averaged alternating
reflections for diffraction imaging"), above all when the weak patterns are let in only gradually.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import i0e, i1e

from recon._surface.fill import Single
from recon._surface.phased import Solution, signal_shares
from recon._surface.singular import SingularBasis
from recon._types import Complex, Real

_BATCH = 16  # starts that run as one matrix product; about half may end at the mirror image of the source
_MOST_BATCHES = 2
_RELAXATION = 0.98
_REFLECTIONS = 500
_FIRST_KNEE, _LAST_KNEE = 0.3, 0.003  # the gain at which a pattern counts half
_NOISY_KNEE = 0.03
_SETTLING_STEPS = 40
_POLISHING_STEPS = 60
_AS_GOOD = 1.1  # in squared misfit


def solve_without_phase(basis: SingularBasis, magnitudes: Real, starts: int | None) -> Solution:
    """Polishes the best of the random starts. Left to itself, it adds starts unless three end equally well."""
    rng = np.random.default_rng(0)
    ends = _search(basis, magnitudes, starts, _LAST_KNEE, rng)
    # Magnitudes show the noise along the field only, which is half of it. The knee is where signal and noise are equal.
    noise = 2 * ends[0][2][-1] ** 2 * np.mean(magnitudes**2)
    knee = float(np.sqrt(noise * np.sum(basis.gains**2) / np.sum(magnitudes**2)))
    if knee > _NOISY_KNEE:  # the weak patterns have fitted the noise floor: take that off, and keep them out
        cleaned = np.sqrt(np.maximum(magnitudes**2 - noise, 0.01 * magnitudes**2))
        ends = _search(basis, cleaned, starts, min(knee, _FIRST_KNEE), rng)
    least, parts, misfits = ends[0]
    rivals = tuple(other / basis.gains for cost, other, _ in ends if cost <= _AS_GOOD * least)
    for _ in range(3):  # each time with a better estimate of the noise
        parts, more, noise = _polish(basis, magnitudes, parts, noise)
        misfits = np.append(misfits, more)
    return Solution(parts / basis.gains, misfits, rivals)


def _search(
    basis: SingularBasis, magnitudes: Real, starts: int | None, last_knee: float, rng: np.random.Generator
) -> list[tuple[float, Complex, Real]]:
    """Where the starts end, best first."""
    ends: list[tuple[float, Complex, Real]] = []
    while len(ends) < (starts or _BATCH * _MOST_BATCHES):
        count = min(_BATCH, starts - len(ends)) if starts else _BATCH
        ends = sorted(ends + _reflect(basis, magnitudes, count, last_knee, rng), key=lambda end: end[0])
        if not starts and ends[2][0] <= _AS_GOOD * ends[0][0]:
            break
    return ends


def _with_magnitudes(fields: Single, magnitudes: NDArray[np.float32]) -> Single:
    return fields * (magnitudes / (np.abs(fields) + np.float32(1e-20)))


def _reflect(
    basis: SingularBasis, magnitudes: Real, starts: int, last_knee: float, rng: np.random.Generator
) -> list[tuple[float, Complex, Real]]:
    """For each start: its cost, its parts of the patterns, and its misfit along the way."""
    gains, wanted = basis.gains.astype(np.float32), magnitudes.astype(np.float32)
    patterns, misfits = basis.patterns.T, []

    def radiable(fields: Single, knee: float) -> tuple[Single, Single]:
        used = np.count_nonzero(gains > knee / 3)
        shares = gains[:used] ** 2 / (gains[:used] ** 2 + np.float32(knee**2))
        parts = (fields.conj() @ patterns[:used].T).conj() * shares
        return parts @ patterns[:used], parts

    random = rng.normal(size=(starts, 2 * len(gains))).view(np.complex128) * gains**2
    state = _with_magnitudes(random.astype(np.complex64) @ patterns, wanted)
    for knee in np.geomspace(_FIRST_KNEE, last_knee, _REFLECTIONS):
        measured = _with_magnitudes(state, wanted)
        fields, parts = radiable(2 * measured - state, knee)
        state = _RELAXATION * (state + fields) + (1 - 2 * _RELAXATION) * measured
        misfits.append(np.linalg.norm(np.abs(fields) - wanted, axis=1))
    for _ in range(_SETTLING_STEPS):
        fields, parts = radiable(_with_magnitudes(fields, wanted), last_knee)
        misfits.append(np.linalg.norm(np.abs(fields) - wanted, axis=1))
    costs = misfits[-1] ** 2 + np.linalg.norm(parts * last_knee / gains[: parts.shape[1]], axis=1) ** 2
    padded = np.pad(parts.astype(np.complex128), ((0, 0), (0, len(gains) - parts.shape[1])))
    return list(zip(costs.tolist(), padded, np.array(misfits).T / np.linalg.norm(magnitudes), strict=True))


def _rice(field: Complex, magnitudes: Real, noise: float) -> tuple[float, Complex]:
    """`noise` times the negative log-likelihood of the magnitudes, and the complex readings to be expected."""
    sizes = np.abs(field)
    sureness = 2 * sizes * magnitudes / noise
    scaled = i0e(sureness)
    cost = np.sum((sizes - magnitudes) ** 2 - noise * np.log(scaled))
    return float(cost), field * (magnitudes * i1e(sureness) / scaled / (sizes + 1e-30))


def _polish(basis: SingularBasis, magnitudes: Real, parts: Complex, noise: float) -> tuple[Complex, list[float], float]:
    """The most likely parts under complex Gaussian noise of that power, the misfits, and a better figure for it."""
    noise = max(noise, 1e-12)
    values = _rice(basis.field(parts / basis.gains), magnitudes, noise)[1]
    seen = basis.project(values)
    outside = max(float(np.sum(magnitudes**2) - np.sum(np.abs(values) ** 2)), 0.0)
    outside += float(np.linalg.norm(values - basis.field(seen / basis.gains))) ** 2
    roots = np.sqrt(signal_shares(basis.gains, seen, outside, len(values)) + 1e-12)
    total, misfits, latest = np.linalg.norm(magnitudes), [], [0.0]

    def cost(packed: Real) -> tuple[float, Real]:
        scaled = packed.view(np.complex128)  # parts over roots, in which the cost curves about equally all ways
        field = basis.field(scaled * roots / basis.gains)
        unlikely, expected = _rice(field, magnitudes, noise)
        wrong, latest[0] = field - expected, float(np.linalg.norm(np.abs(field) - magnitudes))
        price = (1 - roots**2) * scaled
        return unlikely + np.vdot(scaled, price).real, 2 * (roots * basis.project(wrong) + price).view(float)

    best = minimize(
        cost,
        (parts * roots).view(float),
        jac=True,
        method="L-BFGS-B",
        callback=lambda _: misfits.append(float(latest[0] / total)),
        options={"maxiter": _POLISHING_STEPS, "ftol": 1e-6},
    )
    parts = best.x.view(np.complex128) * roots
    field = basis.field(parts / basis.gains)
    expected = _rice(field, magnitudes, noise)[1]
    left = np.sum(np.abs(field - expected) ** 2 + magnitudes**2 - np.abs(expected) ** 2)
    return parts, misfits, float(left / max(len(field) - np.sum(roots**2), 1.0))
