"""Finds the phase of magnitudes: the field that has them, and that a small current on the surface radiates.

Alternating between those two demands stalls. Reflecting about them does not (Luke, "Relaxed averaged alternating
reflections for diffraction imaging"), above all when the weak patterns are let in only gradually.
"""

import numpy as np
from scipy.optimize import minimize

from recon._surface.fill import Single
from recon._surface.phased import Solution, signal_shares
from recon._surface.singular import SingularBasis
from recon._types import Complex, Real

_BATCH = 8  # starts that run as one matrix product
_MOST_BATCHES = 3
_RELAXATION = 0.98
_KNEES = np.geomspace(0.3, 0.003, 500)  # at each reflection, the gain at which a pattern counts half
_SETTLING_STEPS = 40
_POLISHING_STEPS = 80
_AS_GOOD = 1.1  # in squared misfit


def solve_without_phase(basis: SingularBasis, magnitudes: Real, starts: int | None) -> Solution:
    """Polishes the best of the random starts. Left to itself, it adds starts until two end equally well."""
    rng = np.random.default_rng(0)
    ends: list[tuple[float, Complex, Real]] = []
    while len(ends) < (starts or _BATCH * _MOST_BATCHES):
        count = min(_BATCH, starts - len(ends)) if starts else _BATCH
        ends = sorted(ends + _reflect(basis, magnitudes, count, rng), key=lambda end: end[0])
        if not starts and ends[1][0] <= _AS_GOOD * ends[0][0]:
            break
    least, parts, misfits = ends[0]
    rivals = tuple(other / basis.gains for cost, other, _ in ends if cost <= _AS_GOOD * least)
    for _ in range(2):  # the second time with a better estimate of the noise
        parts, more = _polish(basis, magnitudes, parts)
        misfits = np.append(misfits, more)
    return Solution(parts / basis.gains, misfits, rivals)


def _with_magnitudes(fields: Single, magnitudes: Real) -> Single:
    return fields * (magnitudes / (np.abs(fields) + np.float32(1e-20)))


def _reflect(
    basis: SingularBasis, magnitudes: Real, starts: int, rng: np.random.Generator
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
    for knee in _KNEES:
        measured = _with_magnitudes(state, wanted)
        fields, parts = radiable(2 * measured - state, knee)
        state = _RELAXATION * (state + fields) + (1 - 2 * _RELAXATION) * measured
        misfits.append(np.linalg.norm(np.abs(fields) - wanted, axis=1))
    for _ in range(_SETTLING_STEPS):
        fields, parts = radiable(_with_magnitudes(fields, wanted), _KNEES[-1])
        misfits.append(np.linalg.norm(np.abs(fields) - wanted, axis=1))
    costs = misfits[-1] ** 2 + np.linalg.norm(parts * _KNEES[-1] / gains[: parts.shape[1]], axis=1) ** 2
    padded = np.pad(parts.astype(np.complex128), ((0, 0), (0, len(gains) - parts.shape[1])))
    return list(zip(costs.tolist(), padded, np.array(misfits).T / np.linalg.norm(magnitudes), strict=True))


def _polish(basis: SingularBasis, magnitudes: Real, parts: Complex) -> tuple[Complex, list[float]]:
    """Minimises the misfit of the magnitudes, plus a price on each pattern that follows from the noise."""
    values = magnitudes * np.exp(1j * np.angle(basis.field(parts / basis.gains)))
    seen = basis.project(values)
    outside = float(np.linalg.norm(values - basis.field(seen / basis.gains))) ** 2
    roots = np.sqrt(signal_shares(basis.gains, seen, outside, len(values)) + 1e-12)
    total, misfits, latest = np.linalg.norm(magnitudes), [], [0.0]

    def cost(packed: Real) -> tuple[float, Real]:
        scaled = packed.view(np.complex128)  # parts over roots, in which the cost curves about equally all ways
        field = basis.field(scaled * roots / basis.gains)
        wrong = field - magnitudes * np.exp(1j * np.angle(field))
        latest[0] = float(np.linalg.norm(wrong))
        price = (1 - roots**2) * scaled
        return latest[0] ** 2 + np.vdot(scaled, price).real, 2 * (roots * basis.project(wrong) + price).view(float)

    best = minimize(
        cost,
        (parts * roots).view(float),
        jac=True,
        method="L-BFGS-B",
        callback=lambda _: misfits.append(float(latest[0] / total)),
        options={"maxiter": _POLISHING_STEPS, "ftol": 1e-6},
    )
    return best.x.view(np.complex128) * roots, misfits
