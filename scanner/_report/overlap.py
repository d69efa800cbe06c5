"""Two scans brought to the same places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from scanner._errors import InputError
from scanner._result import Result
from scanner._scan import Scan, measured
from scanner._units import millimetres

Real = NDArray[np.float64]

_SAME_M = 5e-5
_MOST_HEIGHTS = 12
_MOST_HEIGHT_RATIO = 1.5
_FEWEST_PLACES = 3


@dataclass(frozen=True)
class Side:
    """One of the two, at the frequencies to compare."""

    scan: Scan
    result: Result | None
    columns: Sequence[int]
    levels: Real  # (points, frequencies); NaN where there is no good reading


@dataclass(frozen=True)
class Sheet:
    """One component on one surface."""

    component: str
    z_m: float | None  # None if it is no plane
    places_m: Real
    levels: Real  # (places, frequencies)

    @property
    def title(self) -> str:
        return self.component if self.z_m is None else f"{self.component} at z = {millimetres(self.z_m)}"


def overlap(before: Side, after: Side, notes: list[str]) -> list[tuple[Sheet, Sheet]]:
    """Pairs of sheets with the same places. What had to be done for that is added to `notes`."""
    old, new = list(_sheets(before)), list(_sheets(after))
    had, has = ({sheet.component for sheet in sheets} for sheets in (old, new))
    if not had & has:
        raise InputError(
            f"Before has {', '.join(sorted(had))} and after {', '.join(sorted(has))}, which cannot be compared. "
            "Scan the same component."
        )
    if had != has:
        notes.append(f"{', '.join(sorted(had ^ has))} is left out, since only one of the two has it.")
    pairs = []
    for component in sorted(had & has):
        offered = [(one, other) for one in old for other in new if one.component == other.component == component]
        if level := [pair for pair in offered if _apart_m(*pair) <= _SAME_M]:
            pairs += level
        else:
            pairs.append(_across_heights(min(offered, key=lambda pair: _apart_m(*pair)), (before, after), notes))
    if len(pairs) < max(sum(sheet.component in had & has for sheet in sheets) for sheets in (old, new)):
        notes.append("Heights that only one of the two has are left out.")
    if not (shared := [common for pair in pairs if (common := _at_same_places(pair, notes))]):
        raise InputError(
            "The two scans have no area in common. Scan the same area from the same origin; "
            "on a surface that is no plane or sphere, the same points."
        )
    return shared


def _sheets(side: Side) -> Iterator[Sheet]:
    scan, done = side.scan, measured(side.scan)
    z_m = scan.points_m[:, 2]
    distinct_m = np.unique(z_m)
    heights_m = distinct_m[np.append(True, np.diff(distinct_m) > _SAME_M)]
    planar = len(heights_m) <= _MOST_HEIGHTS and not heights_m[0] < 0 < heights_m[-1]
    planar &= len(heights_m) == 1 or not _is_sphere(scan.points_m)
    surface = np.searchsorted(heights_m, z_m, side="right") - 1 if planar else np.zeros(scan.total, int)
    for component in np.unique(scan.components[done]).tolist():
        for index in np.unique(surface[rows := done & (scan.components == component)]):
            chosen = rows & (surface == index)
            # A dual-probe scan visits each place once for each reference.
            places_m, place = np.unique(scan.points_m[chosen].round(9), axis=0, return_inverse=True)
            squares, counts = np.zeros((2, len(places_m), len(side.columns)))
            np.add.at(squares, place.ravel(), np.nan_to_num(side.levels[chosen]) ** 2)
            np.add.at(counts, place.ravel(), np.isfinite(side.levels[chosen]))
            levels = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
            yield Sheet(component, float(heights_m[index]) if planar else None, places_m, levels)


def _is_sphere(places_m: Real) -> bool:
    radii_m = np.linalg.norm(places_m, axis=1)
    return bool(np.ptp(radii_m) < 0.01 * radii_m.max())


def _apart_m(one: Sheet, other: Sheet) -> float:
    if one.z_m is None or other.z_m is None:
        return 0.0 if one.z_m == other.z_m else np.inf
    return abs(one.z_m - other.z_m)


def _across_heights(pair: tuple[Sheet, Sheet], sides: tuple[Side, Side], notes: list[str]) -> tuple[Sheet, Sheet]:
    if pair[0].z_m is None or pair[1].z_m is None:
        raise InputError("One scan is on a plane and the other not. Scan the same surface.")
    lower, (low_m, high_m) = int(pair[1].z_m < pair[0].z_m), sorted((pair[0].z_m, pair[1].z_m))
    heights = f"Before was scanned at z = {millimetres(pair[0].z_m)}, and after at {millimetres(pair[1].z_m)}."
    side, upper = sides[lower], pair[1 - lower]
    if side.result:  # upwards, since the way down would amplify noise
        at_hz = side.scan.frequencies_hz[list(side.columns)]
        levels = np.column_stack([side.result.magnitude(hz, upper.places_m, upper.component) for hz in at_hz])
        notes.append(f"{heights} The lower one's field was computed at the upper one's points, from its sources.")
        return (upper, replace(upper, levels=levels)) if lower else (replace(upper, levels=levels), upper)
    if not 0 < high_m <= _MOST_HEIGHT_RATIO * low_m:
        raise InputError(
            f"{heights} The height would change the field more than most fixes do. Scan at one height, or run nfscan "
            "reconstruct on both and compare the results."
        )
    notes.append(
        f"{heights} That alone can {'raise' if lower else 'lower'} a small source's field by about "
        f"{60 * np.log10(high_m / low_m):.1f} dB, which is NOT corrected. Compare their results to correct it."
    )
    return pair


def _at_same_places(pair: tuple[Sheet, Sheet], notes: list[str]) -> tuple[Sheet, Sheet] | None:
    """The finer is read at the coarser's places. The other way round would cut the coarser's peaks, and only those."""
    size = 3 if pair[0].z_m is None else 2
    at = [sheet.places_m[:, :size] for sheet in pair]
    low_m, high_m = np.maximum(*(one.min(axis=0) for one in at)), np.minimum(*(one.max(axis=0) for one in at))
    inside = [((one >= low_m - _SAME_M) & (one <= high_m + _SAME_M)).all(axis=1).sum() for one in at]
    coarse = int(inside[1] < inside[0])
    target, source = pair[coarse], pair[1 - coarse]
    distances_m, nearest = KDTree(at[1 - coarse]).query(at[coarse])
    same = distances_m <= _SAME_M
    levels = np.where(same[:, None], source.levels[nearest], np.nan)
    if not same.all() and (size == 2 or _is_sphere(np.vstack(at))):
        known, wanted = at[1 - coarse], at[coarse][~same]
        if size == 3:
            known, wanted = _stereographic(known), _stereographic(wanted)
        try:
            levels[~same] = LinearNDInterpolator(known, source.levels)(wanted)
        except (QhullError, ValueError):
            notes.append("The points lie on a line, so only those that both scans have are compared.")
    both = np.isfinite(levels) & np.isfinite(target.levels)
    if (kept := both.any(axis=1)).sum() < min(_FEWEST_PLACES, max(map(len, at))):
        return None
    if (kept & ~same).any():
        notes.append(
            f"The grids differ. {('After', 'Before')[coarse]} was interpolated to the other's points, "
            "which can shave a sharp peak."
        )
    if not kept.all() or len(at[0]) != len(at[1]):
        x, y = (" to ".join(map(millimetres, (one.min(), one.max()))) for one in target.places_m[kept, :2].T)
        notes.append(f"Compared at {kept.sum()} points of the common area, x {x} and y {y}.")
    read, own = (
        replace(target, places_m=target.places_m[kept], levels=np.where(both, one, np.nan)[kept])
        for one in (levels, target.levels)
    )
    return (read, own) if coarse else (own, read)


def _stereographic(places_m: Real) -> Real:
    """A sphere laid flat with no seam, seen from just under its lowest point."""
    directions = places_m / np.linalg.norm(places_m, axis=1, keepdims=True)
    return directions[:, :2] / (1.001 + directions[:, 2:])
