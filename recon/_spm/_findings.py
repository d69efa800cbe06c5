"""From fitted currents to what the user reads: distinct sources, and the mode of neighbouring ones."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from recon._fields import effective_lengths
from recon._kernels import ETA_OHMS
from recon._spm._candidates import joined
from recon._spm._refit import Refit
from recon._spm._shapes import Radiator, Room, Shape
from recon._types import Complex, Elements, Kind, Real, Source

_PARALLEL = 0.9  # cosine
_DYNAMIC_RANGE_DB = 30.0
_PURE_MODE_DEG = 45.0


@dataclass(frozen=True)
class Current:
    """One distinct radiator. A magnetic moment counts as the electric one that radiates as much."""

    centre_m: Real
    strength: float  # A m, summed without regard to direction
    net: Complex | None  # (3,), A m; None if the current circulates or alternates
    magnetic: bool


def current_of(elements: Elements, weights: Complex, k: float) -> Current:
    magnetic = elements.kinds == Kind.MAGNETIC
    # A loop's current lags its magnetic moment by a quarter period.
    moments = weights * effective_lengths(elements, k) / np.where(magnetic, 1j * ETA_OHMS, 1)
    sizes, net = np.abs(moments), moments @ elements.directions
    # The current of a half sinusoid is centred a third of the way along it.
    places = elements.centres_m - elements.directions * elements.lengths_m[:, None] / 6
    spots = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    strength = float(np.sqrt(np.bincount(spots, sizes**2)).sum())
    directed = np.linalg.norm(net) > 0.5 * strength
    centre = sizes @ places / sizes.sum()
    return Current(centre, strength, net if directed else None, bool(sizes @ magnetic > sizes.sum() / 2))


def distinct_currents(room: Room, fit: Refit) -> list[Current]:
    """One for each group of radiators that touch, in the measured units."""
    currents = []
    for numbers in _conductors(room, fit):
        bare = [fit.radiators[n].expand(None) for n in numbers]  # legs to the ground would only blur place and phase
        weights = np.concatenate([spread @ fit.amplitudes[n] for n, (_, spread) in zip(numbers, bare, strict=True)])
        currents.append(current_of(joined([elements for elements, _ in bare]), weights * room.scan.scale, room.scan.k))
    return currents


def _conductors(room: Room, fit: Refit) -> list[list[int]]:
    """The numbers of the radiators that make up each source. Sources as faint as model errors are left out."""
    if not fit.radiators:
        return []
    links = np.array([[_touch(a, b, room.detail_m) for a in fit.radiators] for b in fit.radiators])
    count, labels = connected_components(links, directed=False)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    sizes = [np.linalg.norm(sum(fit.fields[n] @ fit.amplitudes[n] for n in group)) for group in groups]
    return [g for g, size in zip(groups, sizes, strict=True) if size >= max(sizes) * 10 ** (-_DYNAMIC_RANGE_DB / 20)]


def _touch(a: Radiator, b: Radiator, detail_m: float) -> bool:
    along = np.linspace(0, 1, 65)[:, None]
    gaps = cdist(*(r.ends_m[0] + along * (r.ends_m[1] - r.ends_m[0]) for r in (a, b)))
    if not (a.straight and b.straight):
        reach_m = max((r.pose[5] / 2 for r in (a, b) if r.shape is Shape.LOOP), default=0.0)
        return bool(gaps.min() < reach_m + 0.6 * detail_m)
    if abs(a.axis @ b.axis) < _PARALLEL:  # a bend or a branch, but not a crossing
        return bool(min(gaps[[0, -1]].min(), gaps[:, [0, -1]].min()) < 0.8 * detail_m)
    longer = max(a, b, key=lambda r: r.pose[5])
    beside = np.linalg.norm(np.cross(a.pose[:3] - b.pose[:3], longer.axis))
    return bool(beside < 0.15 * detail_m and gaps.min() < 0.4 * detail_m)


def sources_of(currents: list[Current]) -> tuple[Source, ...]:
    """`currents` are sorted, strongest first. Phases are of the current along +x, +y or +z, whichever is nearest."""
    sources = []
    for current in currents:
        phase_deg = None
        if current.net is not None:  # the bias settles diagonal currents, as in the other methods
            phase_deg = float(np.angle(current.net[np.argmax(np.abs(current.net) * 1.3 ** np.arange(3))], deg=True))
        x_m, y_m, z_m = current.centre_m.round(12).tolist()
        sources.append(Source(x_m, y_m, z_m, float(20 * np.log10(current.strength / currents[0].strength)), phase_deg))
    return tuple(sources)


def neighbours(currents: list[Current]) -> list[dict[str, Any]]:
    """Each two parallel currents that have no third between them. The difference is the second's lead on the first."""
    nets = {n: c.net / np.linalg.norm(c.net) for n, c in enumerate(currents) if c.net is not None}

    def parallel(i: int, j: int) -> bool:
        return currents[i].magnetic == currents[j].magnetic and bool(abs(np.vdot(nets[i], nets[j])) > _PARALLEL)

    found = []
    for i, j in combinations(nets, 2):
        a, b = currents[i].centre_m, currents[j].centre_m
        others = (currents[n].centre_m for n in nets if n not in (i, j) and parallel(i, n))
        if not parallel(i, j) or any((a - c) @ (b - c) < 0 for c in others):
            continue
        lead = float(np.angle(np.vdot(nets[i], nets[j]), deg=True))
        first, second = currents[i].strength, currents[j].strength
        remaining = abs(first + second * np.exp(1j * np.radians(lead))) / (first + second)
        if abs(lead) <= _PURE_MODE_DEG:
            mode, meaning = "common", "they are in common mode, so their fields add"
        elif abs(lead) >= 180 - _PURE_MODE_DEG:
            mode, meaning = (
                "differential",
                f"they are in differential mode, and all but {remaining:.0%} of them cancels",
            )
        else:
            mode, meaning = "mixed", "they carry both common and differential mode"
        text = (
            f"Sources {i + 1} and {j + 1} are parallel, {np.linalg.norm(a - b) * 1e3:.3g} mm and {abs(lead):.0f} "
            f"degrees apart: {meaning}."
        )
        found.append({"sources": [i + 1, j + 1], "phase_difference_deg": lead, "mode": mode, "text": text})
    return found
