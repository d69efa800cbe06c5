"""The matrix reduced to the field patterns that the surface can radiate to the probes."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recon._surface.basis import Whitening
from recon._surface.fill import Single
from recon._types import Complex, Real

_STEP = 128
_WEAKEST = 3e-5  # of the largest singular value: 90 dB, more than a scan's range


@dataclass(frozen=True)
class SingularBasis:
    """A W = patterns diag(gains) V^H. A current is written as its `amounts` z of the columns of V."""

    patterns: Single  # (P, R), orthonormal
    gains: Real  # (R,), falling from 1
    _rows: Single  # with _turn: V = _rows^H _turn
    _turn: Complex
    _whitening: Whitening

    def project(self, values: Complex) -> Complex:
        return (values.conj().astype(np.complex64) @ self.patterns).conj().astype(np.complex128)

    def field(self, amounts: Complex) -> Complex:
        return (self.patterns @ (self.gains * amounts).astype(np.complex64)).astype(np.complex128)

    def unknowns(self, amounts: Complex) -> Complex:
        return self._whitening.apply(np.einsum("r,rn->n", (self._turn @ amounts).conj(), self._rows).conj())


def decompose(matrix: Single, whitening: Whitening) -> SingularBasis:
    """Samples the range with blocks of random currents until a block finds nothing new.

    A surface radiates far fewer patterns than it has unknowns, so this costs a fraction of a full decomposition.
    """
    rng, most = np.random.default_rng(0), min(matrix.shape)
    found = np.empty((most, len(matrix)), dtype=np.complex64)  # pages are only taken as rows are filled
    rows = np.empty((most, matrix.shape[1]), dtype=np.complex64)
    rank, largest = 0, 0.0
    while rank < most:
        width = min(_STEP, most - rank)
        trials = whitening.apply(rng.normal(size=(matrix.shape[1], 2 * width)).view(np.complex128))
        fresh = matrix @ (trials / np.abs(trials).max()).astype(np.complex64)
        for _ in range(2):  # once more, for what rounding left
            fresh -= found[:rank].T @ (found[:rank] @ fresh.conj()).conj()
            fresh = _orthonormal(fresh)
        block = whitening.transposed((fresh.conj().T @ matrix).T).T
        found[rank : rank + width], rows[rank : rank + width] = fresh.T, block
        rank += width
        strengths = np.linalg.norm(block, axis=1)
        largest = max(largest, float(strengths.max()))
        if strengths[-16:].max() < _WEAKEST * largest:
            break
    gram = np.zeros((rank, rank), dtype=np.complex128, order="F")
    for part in np.array_split(rows[:rank], matrix.shape[1] // 1024 + 1, axis=1):
        gram = linalg.blas.zherk(1.0, part, beta=1.0, c=gram, overwrite_c=True)
    powers, turn = linalg.eigh(gram, lower=False, overwrite_a=True, check_finite=False)
    kept = np.flatnonzero(powers >= _WEAKEST**2 * powers[-1])[::-1]
    sizes, turn = np.sqrt(powers[kept]), turn[:, kept]
    patterns = (turn.T.astype(np.complex64) @ found[:rank]).T
    return SingularBasis(patterns, sizes / sizes[0], rows[:rank], turn / (sizes * sizes[0]), whitening)


def _orthonormal(columns: Single) -> Single:
    """By Cholesky's factors in double precision, which is several times faster than reflections."""
    precise = columns.astype(np.complex128)
    gram = precise.conj().T @ precise
    try:
        upper = linalg.cholesky(gram + 1e-15 * gram.trace() * np.eye(len(gram)))
    except linalg.LinAlgError:
        return linalg.qr(columns, mode="economic")[0]
    return (precise @ linalg.inv(upper)).astype(np.complex64)
