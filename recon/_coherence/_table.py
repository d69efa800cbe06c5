"""Pairs, checked, with their places numbered and their rows divided into the groups that captures link."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from recon._kernels import wavenumber
from recon._types import Complex, Indices, Mask, Pairs, Probes, Real, ReconstructionError

_SAME_PLACE_M = 5e-6
_SAME_DIRECTION = 2e-3
_ROUNDING = 1.01  # by which a printed |cross|^2 may exceed power x ref_power
_FEWEST_POINTS = 9
_MOST_ENTRIES = 1e7
_FEW_REFERENCES = 200
_SHARED_PROBES = 0.3  # of the shorter of two passes, for them to be of one surface; faces share an edge at most


@dataclass(frozen=True)
class Table:
    """Captures without a unit: a reading at place p, times `scales[p]`, is in V/m or A/m."""

    places: Probes  # sorted by field type, direction, z, y and x
    scales: Real
    probe: Indices  # into `places`, for each capture
    reference: Indices
    cross: Complex
    power: Real
    ref_power: Real

    def take(self, rows: Mask) -> "Table":
        """The given captures, with the same places."""
        names = ("probe", "reference", "cross", "power", "ref_power")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def linked_tables(pairs: Pairs) -> list[Table]:
    """One table for each surface that has references of its own, the longest first."""
    table = _numbered(_checked(pairs))
    labels = _groups(table)
    tables = [table.take(labels == label) for label in np.argsort(-np.bincount(labels), kind="stable")[:64]]
    counts = [len(np.unique(table.places.points_m[np.unique(part.probe)], axis=0)) for part in tables]
    if max(counts) < _FEWEST_POINTS:
        raise ReconstructionError(
            f"Too few points: {max(counts)} share a reference. Keep the reference still while the probe visits at "
            f"least {_FEWEST_POINTS} points, spread over an area."
        )
    return [part for part, count in zip(tables, counts, strict=True) if count >= _FEWEST_POINTS]


def coordinates(probes: Probes, turn_m: float) -> Real:
    """Rows whose distances tell how alike two probes are. A radian between their directions counts as `turn_m`."""
    return np.c_[probes.points_m, turn_m * probes.directions, 1e3 * turn_m * probes.magnetic]


def step_of(probes: Probes) -> float:
    """The usual distance from a point to the next."""
    points_m = np.unique(probes.points_m.round(6), axis=0)
    return float(np.median(KDTree(points_m).query(points_m, k=2)[0][:, 1]))


def neighbours(probes: Probes, count: int) -> Indices:
    """For each probe the rows of the nearest like ones, starting with itself."""
    places = coordinates(probes, 8 * step_of(probes))
    return KDTree(places).query(places, k=min(count, len(places)))[1]


def describe(probes: Probes, row: int) -> str:
    """Such as "Ey at (10, -20, 5) mm"."""
    field, direction = "H" if probes.magnetic[row] else "E", probes.directions[row]
    along = " along ({:g}, {:g}, {:g})".format(*direction.round(2) + 0.0)
    name = "xyz"[np.abs(direction).argmax()] if np.abs(direction).max() > 0.999 else along
    return "{}{} at ({:g}, {:g}, {:g}) mm".format(field, name, *(probes.points_m[row] * 1e3).round(1) + 0.0)


def _checked(pairs: Pairs) -> Pairs:
    wavenumber(pairs.frequency_hz)
    cross = np.asarray(pairs.cross, dtype=np.complex128)
    power, ref_power = (np.asarray(values, dtype=np.float64) for values in (pairs.power, pairs.ref_power))
    count = cross.size
    if not count:
        raise ReconstructionError("There are no captures. Scan with two probes first.")
    probes, references = (_checked_probes(given, count) for given in (pairs.probes, pairs.references))
    if not cross.shape == power.shape == ref_power.shape == (count,):
        raise ReconstructionError(
            f"There are {count} cross terms, {power.size} powers and {ref_power.size} reference powers. "
            "Give one of each for every capture."
        )

    def refuse(bad: Mask, fault: str, remedy: str) -> None:
        if bad.any():
            raise ReconstructionError(
                f"{bad.sum()} of {count} captures have {fault}, the first for {describe(probes, int(bad.argmax()))}. "
                f"{remedy}"
            )

    finite = np.isfinite(cross) & np.isfinite(power) & np.isfinite(ref_power)
    refuse(~finite, "a value that is NaN or infinite", "Remove those rows or measure them again.")
    refuse((power < 0) | (ref_power < 0), "a negative power", "Give mean squares, not levels in dB.")
    for channel, values in (("probe", power), ("reference", ref_power)):
        if not values.any():
            raise ReconstructionError(
                f"The {channel} channel reads zero in every capture. Check that the device is on and the {channel} "
                "is connected."
            )
    refuse(
        np.abs(cross) > np.sqrt(_ROUNDING * power) * np.sqrt(ref_power),
        "a cross term whose square exceeds power x ref_power, which no two signals can give",
        "Take all three from the same samples, in the same units, and the powers as mean squares.",
    )
    return Pairs(pairs.frequency_hz, probes, references, cross, power, ref_power)


def _checked_probes(given: Probes, count: int) -> Probes:
    points_m, directions = (np.asarray(a, dtype=np.float64) for a in (given.points_m, given.directions))
    magnetic = np.asarray(given.magnetic, dtype=np.bool_)
    if (points_m.shape, directions.shape, magnetic.shape) != ((count, 3), (count, 3), (count,)):
        raise ReconstructionError(
            f"There are {count} captures, but places of shape {points_m.shape} and directions of shape "
            f"{directions.shape}. Give every capture a place, a direction and a field type for both probes."
        )
    if not (np.abs(points_m) < 1e6).all():
        raise ReconstructionError("A capture has a coordinate that is NaN or out of range. Correct or remove that row.")
    if not (np.abs(np.linalg.norm(directions, axis=1) - 1) < 1e-3).all():
        raise ReconstructionError("A capture has a probe direction that is not a unit vector. Scale it to length 1.")
    return Probes(points_m, directions, magnetic, given.length_m)


def _numbered(pairs: Pairs) -> Table:
    (first, probe), (second, reference) = _distinct(pairs.probes), _distinct(pairs.references)
    both = Probes(
        np.r_[first.points_m, second.points_m],
        np.r_[first.directions, second.directions],
        np.r_[first.magnetic, second.magnetic],
        first.length_m,
    )
    order = np.lexsort((*both.points_m.round(6).T, *both.directions.round(4).T, both.magnetic))
    close = KDTree(coordinates(both.take(order), _SAME_PLACE_M / _SAME_DIRECTION)).query_pairs(
        _SAME_PLACE_M, output_type="ndarray"
    )
    labels = _components(close[:, 0], close[:, 1], len(order))
    places = both.take(order[np.unique(labels, return_index=True)[1]])
    numbers = labels[np.argsort(order)]
    probe, reference = numbers[probe], numbers[len(first.magnetic) + reference]
    # E and H each get a peak of 1, and so the same say.
    peaks = np.zeros(2)
    for kind in (0, 1):
        visited, referred = (places.magnetic[rows] == kind for rows in (probe, reference))
        peaks[kind] = pairs.power[visited].max(initial=0) or pairs.ref_power[referred].max(initial=0) or 1.0
    scales = np.sqrt(peaks)[places.magnetic.astype(np.intp)]
    a, b = scales[probe], scales[reference]
    table = Table(places, scales, probe, reference, pairs.cross / (a * b), pairs.power / a**2, pairs.ref_power / b**2)
    return table.take(table.ref_power > 0)


def _distinct(probes: Probes) -> tuple[Probes, Indices]:
    """The distinct rows, and the number of each row among them. Hashing is far quicker than sorting whole rows."""
    keys = probes.magnetic.astype(np.uint64)
    for column in (*probes.points_m.T, *probes.directions.T):
        keys = (keys ^ (keys >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        keys += np.rint(column * 1e8).astype(np.int64).view(np.uint64)
    _, rows, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return probes.take(rows), numbers


def _groups(table: Table) -> Indices:
    references, column = np.unique(table.reference, return_inverse=True)
    count = len(table.scales)
    if count * len(references) > _MOST_ENTRIES:
        raise ReconstructionError(
            f"There are {count} places and {len(references)} references, and their product is limited to "
            f"{_MOST_ENTRIES:,.0f}. Use fewer references, and give a reference that stood still the same coordinates "
            "in every row."
        )
    if len(references) > _FEW_REFERENCES:
        return _components(table.probe, table.reference, count)[table.probe]
    seen = np.zeros((len(references), count))
    seen[column, table.probe] = 1
    shared = seen @ seen.T
    linked = shared >= _SHARED_PROBES * np.minimum.outer(shared.diagonal(), shared.diagonal())
    return connected_components(linked, directed=False)[1][column]


def _components(starts: Indices, ends: Indices, count: int) -> Indices:
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.intp)
