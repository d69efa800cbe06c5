"""The coherence matrix as its leading modes, and the choice of their number."""

from dataclasses import dataclass

import numpy as np

from recon._coherence._subspace import MOST_MODES
from recon._coherence._surface import Surface, surfaces_of
from recon._coherence._table import describe
from recon._types import Complex, Pairs, Probes, Real, ReconstructionError

_RANGE_DB = 30
_GAP_DB = 7
_GAPLESS_RANGE_DB = 25
_MOST_DOUBT = 0.25
_COHERENT_ROWS, _COHERENT_SHARE = 5, 0.12  # the modes must hold this share of the power at this many points


@dataclass(frozen=True)
class Coherence:
    """C[i, j] = mean of E_i conj(E_j), without the receiver's noise, is factor @ factor^H.

    `probes` are the places that the probe visited, and in a scan of most pairs the reference's too. They are sorted by
    field type (E first), direction (x, y, z), then z, y and x, which varies fastest. Where E and H are mixed, the
    eigenvalues and the noise count H as the E of the same peak. Between surfaces that no capture links, C is zero.
    """

    probes: Probes
    factor: Complex  # (P, rank): sqrt(lambda) phi, in V/m or A/m
    eigenvalues: Real  # descending, with the discarded ones; at most one for each reference
    rank: int
    rule: str  # a sentence on how the rank was chosen
    noise: float  # the power that the receiver adds to each reading
    balance: complex  # what the reference channel reads for 1 in the probe's; 1 if they never saw the same place
    unexplained: float  # the share of the sources' power that the references have not caught


def estimate_coherence(pairs: Pairs, rank: int | None = None) -> Coherence:
    """The matrix of eq. 1 and 2 of Nishina and Chen, from any pattern of captures in any order.

    A table that is still incomplete gives the part that it determines, and `unexplained` says how much is left.
    """
    surfaces = coherent_surfaces(pairs, rank)
    parts = [coherence_of(surface, rank) for surface in surfaces]
    if len(parts) == 1:
        return parts[0]
    numbers = np.concatenate([surface.columns.numbers for surface in surfaces])
    _, first, rows, repeats = np.unique(numbers, return_index=True, return_inverse=True, return_counts=True)
    blocks = []
    for part, own in zip(parts, np.split(rows, np.cumsum([len(part.factor) for part in parts])), strict=False):
        blocks.append(np.zeros((len(first), part.rank), dtype=np.complex128))
        blocks[-1][own] = part.factor / np.sqrt(repeats[own, None])
    left, sizes, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    return Coherence(
        joined([part.probes for part in parts]).take(first),
        left * sizes,
        np.sort(np.concatenate([sizes**2, *(part.eigenvalues[part.rank :] for part in parts)]))[::-1],
        len(sizes),
        f"No capture links the {len(parts)} parts of the scan, so each has its own modes, {len(sizes)} in all.",
        parts[0].noise,
        parts[0].balance,
        unexplained_share(surfaces),
    )


def coherent_surfaces(pairs: Pairs, rank: int | None) -> list[Surface]:
    """The surfaces that have a mode or power that calls for one. A table without any mode is refused."""
    surfaces = surfaces_of(pairs, rank)
    coherent = [_is_coherent(surface) for surface in surfaces]
    if not any(coherent):
        if any(surface.unexplained.any() for surface in surfaces):
            raise ReconstructionError(
                "No cross term stands above the noise, although the probe sees a field. Either every reference lies in "
                "a null or is disconnected, or the channels are not sampled together. Put the reference where the "
                f"field is strong: {best_place(surfaces)}."
            )
        raise ReconstructionError(
            "No cross term stands above the noise, and the probe sees only noise. Check that the device is on and "
            "emits in this band, then scan closer or take longer captures."
        )
    most = max(surface.subspace.most for surface in surfaces)
    if rank is not None and len(surfaces) == 1 and rank > most:
        raise ReconstructionError(
            f"The rank is {rank}, but these captures can show at most {most}: each mode needs a reference with a pass "
            "over most of the points. Give a lower rank, or add references."
        )
    if any(good and surface.core.doubt > _MOST_DOUBT for surface, good in zip(surfaces, coherent, strict=True)):
        raise ReconstructionError(
            "The entries between the references are unknown, and the measured powers do not settle them. Let the "
            "probe visit each reference's place, in its polarisation, while the other references are in use."
        )
    return [surface for surface, good in zip(surfaces, coherent, strict=True) if good or surface.unexplained.any()]


def _is_coherent(surface: Surface) -> bool:
    shares = (np.abs(surface.core.factor) ** 2).sum(axis=1) / surface.columns.power
    return bool(np.count_nonzero(shares > _COHERENT_SHARE) >= _COHERENT_ROWS)


def coherence_of(surface: Surface, rank: int | None) -> Coherence:
    """The modes of one surface."""
    factor, scales = surface.core.factor, surface.columns.scales
    found = (np.abs(factor) ** 2).sum(axis=0)
    eigenvalues = np.r_[found, np.minimum(surface.subspace.leftovers, found.min(initial=np.inf))]
    if rank is None:
        rank, rule = choose_rank(eigenvalues, len(found))
    else:
        rank, rule = min(rank, len(found)), f"Rank {rank}, as asked."
    factor = factor[:, :rank]
    peaks = factor[np.abs(factor).argmax(axis=0), np.arange(rank)]
    return Coherence(
        surface.columns.probes,
        factor * np.exp(-1j * np.angle(peaks)) * scales[:, None],
        eigenvalues * scales[0] ** 2,
        rank,
        rule,
        float(surface.core.noise[0] * scales[0] ** 2),
        surface.core.balance,
        unexplained_share([surface]),
    )


def choose_rank(eigenvalues: Real, clear: int) -> tuple[int, str]:
    """The number of modes to keep, of the first `clear`, which stand above the scatter, and the reason."""
    if not clear:
        return 0, "No mode stands above the scatter of the captures."
    rank = int(np.count_nonzero(eigenvalues[:clear] >= eigenvalues[0] * 10 ** (-_RANGE_DB / 10)))
    if rank == len(eigenvalues):
        return rank, f"Rank {rank}: every reference adds a mode that stands above the scatter of the captures."
    gap_db = 10 * np.log10(eigenvalues[rank - 1] / max(eigenvalues[rank], 1e-10 * eigenvalues[0]))
    if gap_db >= _GAP_DB:
        return rank, (
            f"Rank {rank}: that many modes stand above the scatter of the captures and within {_RANGE_DB} dB of the "
            f"strongest, and the next is {gap_db:.0f} dB lower."
        )
    rank = int(np.count_nonzero(eigenvalues[:clear] >= eigenvalues[0] * 10 ** (-_GAPLESS_RANGE_DB / 10)))
    return rank, (
        f"Rank {rank}: the eigenvalues have no gap, so the modes are kept that stand above the scatter of the captures "
        f"and lie within {_GAPLESS_RANGE_DB} dB of the strongest, up to {MOST_MODES}."
    )


def unexplained_share(surfaces: list[Surface]) -> float:
    """Of the power of all sources, summed over the scan."""
    units = np.array([surface.columns.scales[0] ** 2 for surface in surfaces])
    missing, explained = units @ [(surface.missing.sum(), surface.explained) for surface in surfaces]
    return float(missing / (missing + explained)) if missing else 0.0


def best_place(surfaces: list[Surface]) -> str:
    """Where most power is unexplained, in words."""
    worst = max(surfaces, key=lambda surface: surface.missing.max())
    return describe(worst.columns.probes, int(worst.missing.argmax()))


def joined(parts: list[Probes]) -> Probes:
    """The rows of all, in order."""
    points_m, directions = np.vstack([p.points_m for p in parts]), np.vstack([p.directions for p in parts])
    return Probes(points_m, directions, np.concatenate([p.magnetic for p in parts]), parts[0].length_m)
