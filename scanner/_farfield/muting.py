"""Which elements make up a source or a trace, and results with some of them turned down."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

import recon
from scanner._errors import InputError
from scanner._result import Result
from scanner._units import millimetres

_GONE_DB = 200.0


@dataclass(frozen=True, eq=False)
class Part:
    """A source or a trace."""

    source: int | None  # its number in `sources`, from 1
    trace: str | None
    centre_m: tuple[float, ...]
    elements: NDArray[np.bool_]

    @property
    def name(self) -> str:
        return f"source {self.source}" if self.trace is None else f"trace {self.trace}"


def parts_of(found: recon.Reconstruction) -> list[Part]:
    """The traces, each with its own elements; or else the sources, each with the elements nearest to it."""
    elements = found.model.elements
    centres_m = [(source.x_m, source.y_m, source.z_m) for source in found.sources]
    if not (traces := found.details.get("traces")):
        nearest = KDTree(centres_m).query(elements.centres_m)[1] if centres_m else np.zeros(0)
        return [Part(index + 1, None, centre_m, nearest == index) for index, centre_m in enumerate(centres_m)]
    places_m, owners = [], []
    for index, trace in enumerate(traces):
        for section in trace["sections"]:
            path_m = np.insert(np.array(section["path_m"], dtype=float), 2, section["z_m"], axis=1)
            places_m += [path_m, (path_m[1:] + path_m[:-1]) / 2]
            owners += [index] * (2 * len(path_m) - 1)
    # A vertical belongs to the trace that it hangs from, whatever runs past it.
    tops_m = elements.centres_m + np.outer(np.abs(elements.directions[:, 2]) * elements.lengths_m / 2, [0, 0, 1])
    nearest = np.array(owners)[KDTree(np.vstack(places_m)).query(tops_m)[1]]
    numbers = {centre_m: number for number, centre_m in enumerate(centres_m, 1)}
    return [
        Part(numbers.get(tuple(trace["centre_m"])), trace["name"], tuple(trace["centre_m"]), nearest == index)
        for index, trace in enumerate(traces)
    ]


def mute(
    result: Result,
    *,
    sources: Iterable[int] = (),
    traces: Iterable[str] = (),
    regions_m: Iterable[Sequence[float]] = (),
    by_db: float | None = None,
) -> Result:
    """The result with some currents weaker by `by_db`, or gone. All others stay as they are.

    Sources count from 1 in each frequency's own list, and keep their numbers. A region is (x0, x1, y0, y1).
    """
    numbers, names = list(sources), [traces] if isinstance(traces, str) else list(traces)
    regions = [np.asarray(region_m, dtype=float) for region_m in regions_m]
    if not (numbers or names or regions):
        raise InputError("Nothing is named to mute. Name a source, a trace or a region.")
    if by_db is not None and not by_db > 0:
        raise InputError(f"Cannot mute by {by_db:g} dB. Give how much weaker as a positive number, such as 10.")
    if any(region.shape != (4,) or not (region[::2] < region[1::2]).all() for region in regions):
        raise InputError("A region is x0, x1, y0, y1, with x0 below x1 and y0 below y1. Correct it.")
    parts = [parts_of(found) for found in result.reconstructions]
    _check(result, parts, numbers, names, regions)
    loss_db = math.inf if by_db is None else by_db
    changed = []
    for found, own in zip(result.reconstructions, parts, strict=True):
        chosen = [part for part in own if part.source in numbers or part.trace in names]
        changed.append(_muted(found, chosen, regions, loss_db))
    return replace(result, reconstructions=tuple(changed))


def _inside(points_m: NDArray[np.float64], region: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.asarray(((points_m[:, :2] >= region[::2] - 1e-9) & (points_m[:, :2] <= region[1::2] + 1e-9)).all(axis=1))


def _region_name(region: NDArray[np.float64]) -> str:
    return "the region x = {} to {}, y = {} to {}".format(*map(millimetres, region.tolist()))


def _check(
    result: Result, parts: list[list[Part]], numbers: list[int], names: list[str], regions: list[NDArray[np.float64]]
) -> None:
    most = max(len(found.sources) for found in result.reconstructions)
    for number in numbers:
        if number not in range(1, most + 1):
            choice = f"Choose from 1 to {most}, or mute" if most else "The result lists none. Mute"
            raise InputError(f"There is no source {number}. {choice} a region.")
    known = sorted({part.trace for own in parts for part in own if part.trace is not None})
    for name in names:
        if name not in known:
            choice = f"Choose from {', '.join(known)}." if known else "Reconstruct with --board, or mute a source."
            raise InputError(f"The result has no trace {name!r}. {choice}")
    for region in regions:
        if not any(_inside(found.model.elements.centres_m, region).any() for found in result.reconstructions):
            raise InputError(f"No current lies in {_region_name(region)}. Check its place and its units.")


def _muted(
    found: recon.Reconstruction, parts: list[Part], regions: list[NDArray[np.float64]], loss_db: float
) -> recon.Reconstruction:
    if not (parts or regions):
        return found
    model = found.model
    masks = [part.elements for part in parts] + [_inside(model.elements.centres_m, region) for region in regions]
    weights = (model.weights.T * np.where(np.any(masks, axis=0), 10 ** (-loss_db / 20), 1)).T
    sources = tuple(
        replace(source, level_db=source.level_db - min(loss_db, _GONE_DB))
        if any(part.source == number for part in parts)
        or any(_inside(np.array([[source.x_m, source.y_m]]), region)[0] for region in regions)
        else source
        for number, source in enumerate(found.sources, 1)
    )
    what = ", ".join([part.name for part in parts] + [_region_name(region) for region in regions])
    change = f"{what} {'removed' if math.isinf(loss_db) else f'weakened by {loss_db:g} dB'}"
    return replace(
        found,
        model=replace(model, weights=weights),
        sources=sources,
        warnings=(*found.warnings, f"This is a what-if, not the device as scanned: {change}."),
        details={**found.details, "muted": [*found.details.get("muted", ()), change]},
    )
