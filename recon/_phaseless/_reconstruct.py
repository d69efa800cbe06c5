"""From magnitudes to a source model, and the evidence for trusting it."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from scipy.spatial import KDTree

from recon._advice import sampling_advice, warnings_for
from recon._fit import magnitude_error
from recon._grid import grid_under
from recon._model import Reconstruction
from recon._phaseless._dipoles import Dipoles, dipoles_under, fields_at
from recon._phaseless._listing import list_sources
from recon._phaseless._pursuit import pursue
from recon._phaseless._retrieval import Solution, polish, spread_starts
from recon._phaseless._trust import Evidence, judge
from recon._scan import Scan, prepare
from recon._sources import find_sources
from recon._survey import Survey
from recon._types import Indices, Options, Real, ReconstructionError, Samples, Source

_USUAL_STARTS = 24
_MOST_STARTS = 500
_MOST_READINGS = 50_000
_FITTED_READINGS = 1500
_MOST_GRID_CELLS = 100_000
_HELD_OUT_SHARE = 0.15
_FINALISTS = 6
_EQUAL_FIT = 1.1  # of the best misfit
_MODEL_ACCURACY = 0.01
_PREFERENCE = 1.03  # by which the less likely kind of current must fit better
_SPREAD_PREFERENCE = 1.2  # by which a spread source must predict held-out readings better
_NOTABLE_PATTERN = 0.03
_LISTED_READINGS = 300
_COMPACT_SQUARE_WAVELENGTHS = 2.0
_NO_SOURCE = "No source stands out from the noise. Check that the device is on, then scan closer or average more."
_ROUGH_LIST = (
    "A few simple radiators do not explain the magnitudes, so the sources are only the peaks of the current map. "
    "One source may show as several, or several as one."
)


def reconstruct_phaseless(samples: Samples, options: Options) -> Reconstruction:
    """Find currents in the source plane from the magnitudes of the samples, and say how far to trust them.

    The weights of the model have an arbitrary common phase, so no source is given a phase.
    """
    starts = _checked_starts(samples, options)
    whole = prepare(replace(samples, values=np.abs(samples.values) + 0j), options)
    grid = grid_under(whole, options.source_step_m)
    if grid.cells > _MOST_GRID_CELLS:
        raise ReconstructionError(
            f"The source grid has {grid.cells} cells, and the limit without phase is {_MOST_GRID_CELLS}. "
            "Give a larger source step."
        )
    rng = np.random.default_rng(0)
    scan = _thinned(whole, _FITTED_READINGS, rng)
    sizes = np.abs(scan.values)
    seen, unseen = _split(scan, rng)
    ranked = _search(scan, dipoles_under(scan, grid, options.currents), seen, unseen, starts, rng)
    best = polish(ranked[0], np.arange(len(sizes)), sizes, 1)
    sources, listed = _sources(scan, best, options, rng)
    evidence = _evidence(scan, best, ranked, unseen, found=bool(sources))
    trust = judge(evidence, min(scan.height_m, 2 * scan.wavelength_m))
    warnings = [] if trust["level"] == "good" else [trust["text"]]
    warnings += warnings_for(scan, scan.values, 0.0, 1.0, sources) if sources else [_NO_SOURCE]
    if not listed:
        warnings.append(_ROUGH_LIST)
    if scan is not whole:
        warnings.append(
            f"Only {len(sizes)} of the {len(whole.values)} readings were fitted, favouring the strong ones."
        )
    used, dipoles = np.flatnonzero(best.moments), best.dipoles
    residual = magnitude_error(best.field, scan.values)
    prior = "a few compact sources" if _is_compact(scan, best) else "a spread source"
    return Reconstruction(
        "phaseless",
        f"Used phaseless, because the scan has magnitudes only: {prior} of {dipoles.grid.describe()}.",
        dipoles.grid.model(scan, dipoles.numbers[used], best.moments[used] * dipoles.unit),
        sources,
        residual,
        {"eps": residual, "elements": float(len(used)), "starts": float(starts)},
        warnings=tuple(warnings),
        details={"trust": trust},
    )


def _checked_starts(samples: Samples, options: Options) -> int:
    if (count := np.size(samples.values)) > _MOST_READINGS:
        raise ReconstructionError(
            f"The scan has {count} readings, and the limit without phase is {_MOST_READINGS}. Keep fewer of the points."
        )
    starts = _USUAL_STARTS if options.starts is None else options.starts
    if not (isinstance(starts, Integral) and 1 <= starts <= _MOST_STARTS):
        raise ReconstructionError(f"The number of starts is {starts}. Give a whole number from 1 to {_MOST_STARTS}.")
    if options.source_step_m is not None and not 0 < options.source_step_m < np.inf:
        raise ReconstructionError(f"The source step is {options.source_step_m * 1e3:g} mm. Give a length above zero.")
    return starts


def _thinned(scan: Scan, most: int, rng: np.random.Generator) -> Scan:
    if len(scan.values) <= most:
        return scan
    return _rows_of(scan, _drawn(scan, most, rng))


def _drawn(scan: Scan, most: int, rng: np.random.Generator) -> Indices:
    """At most so many rows, favouring strong readings."""
    odds = np.abs(scan.values) + np.abs(scan.values).mean()
    return np.sort(rng.choice(len(odds), min(most, len(odds)), replace=False, p=odds / odds.sum()))


def _rows_of(scan: Scan, rows: Indices) -> Scan:
    return replace(
        scan, probes=scan.probes.take(rows), values=scan.values[rows], row_weights=scan.row_weights[rows], lattice=None
    )


def _split(scan: Scan, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Rows to fit, and rows to hold out. Those are drawn evenly from strong and weak readings."""
    ranked = np.argsort(-np.abs(scan.values), kind="stable")
    runs = np.array_split(ranked[1:], max(1, round(_HELD_OUT_SHARE * len(ranked))))
    unseen = np.sort([rng.choice(run) for run in runs])
    return np.setdiff1d(ranked, unseen), unseen


def _search(
    scan: Scan, kinds: list[Dipoles], seen: Indices, unseen: Indices, starts: int, rng: np.random.Generator
) -> list[Solution]:
    """The best starts, best first. They have not been fitted to the unseen rows."""
    sizes = np.abs(scan.values)

    def ranked(solutions: list[Solution]) -> list[Solution]:
        return sorted(solutions, key=lambda s: _error(s, sizes) * (1 if s.dipoles is kinds[0] else _PREFERENCE))

    rough = []
    for dipoles, share in zip(kinds, np.array_split(np.arange(starts), len(kinds)), strict=True):
        if len(share):
            found = pursue(dipoles, seen, sizes[seen], len(share), rng)
            rough += [Solution(dipoles, m, floor, 0.0) for m, floor in zip(found.moments, found.floors, strict=True)]
    compact = ranked([polish(start, seen, sizes[seen], 3) for start in ranked(rough)[:_FINALISTS]])
    # Close to the sources, opposite phases give almost the same magnitudes, but another field further up.
    twin = polish(replace(compact[0], moments=compact[0].moments.conj()), seen, sizes[seen], 3)
    better, worse = ranked([compact[0], twin])
    compact = [better, *compact[1:], worse] if len(compact) > 1 else [better]
    if _pattern(scan, compact[0]) < _NOTABLE_PATTERN:
        return compact
    rough = spread_starts(kinds[0], seen, sizes[seen], starts, rng)
    if _error(ranked(rough)[0], sizes, unseen) > _error(compact[0], sizes, unseen):
        return compact
    spread = ranked([polish(start, seen, sizes[seen], 1) for start in ranked(rough)[: _FINALISTS // 2]])
    spread_wins = _SPREAD_PREFERENCE * _error(spread[0], sizes, unseen) < _error(compact[0], sizes, unseen)
    return spread if spread_wins else compact


def _error(solution: Solution, sizes: Real, rows: Indices | slice = slice(None)) -> float:
    """The rms misfit in those rows, over the rms of all readings."""
    return float(np.sqrt(np.mean((solution.magnitudes - sizes)[rows] ** 2) / np.mean(sizes**2)))


def _pattern(scan: Scan, solution: Solution) -> float:
    """The relative misfit that neighbouring readings share. Noise has none."""
    sizes, probes = np.abs(scan.values), scan.probes
    left = solution.magnitudes - sizes
    places = np.c_[probes.points_m, 1e6 * probes.directions, 1e6 * probes.magnetic]
    beside = KDTree(places).query(places, k=5)[1][:, 1:]
    return float(np.sqrt(max(left @ left[beside].mean(axis=1), 0)) / np.linalg.norm(sizes))


def _is_compact(scan: Scan, solution: Solution) -> bool:
    """A sparse start can imitate an aperture, so the area that carries the current counts too."""
    area_m2 = len(_core(solution)[0]) * np.prod(solution.dipoles.grid.steps_m)
    return solution.compact and bool(area_m2 < _COMPACT_SQUARE_WAVELENGTHS * scan.wavelength_m**2)


def _core(solution: Solution) -> tuple[Real, Real]:
    """The centres and powers of the cells that hold nine tenths of the power that the probe senses."""
    sensed = solution.moments * np.linalg.norm(solution.dipoles.fields, axis=1)
    power = (np.abs(solution.dipoles.on_grid(sensed)) ** 2).sum(axis=0).ravel() + 1e-300
    cells = np.argsort(-power, kind="stable")
    cells = cells[: 1 + np.searchsorted(np.cumsum(power[cells]), 0.9 * power.sum())]
    return solution.dipoles.grid.elements(cells).centres_m, power[cells]


def _sources(
    scan: Scan, solution: Solution, options: Options, rng: np.random.Generator
) -> tuple[tuple[Source, ...], bool]:
    """The sources, and whether the list is as sound as the solution."""
    dipoles, field, sizes = solution.dipoles, solution.field, np.abs(scan.values)
    left = solution.magnitudes - sizes
    if left @ left > 0.6 * np.sum((sizes - sizes.mean()) ** 2) - 1e-9:
        return (), True  # hardly better than a level floor
    spare = max(len(sizes) - solution.freedom, len(sizes) / 5)
    if compact := _is_compact(scan, solution):
        rows = _drawn(scan, _LISTED_READINGS, rng)
        noise = float(np.linalg.norm(left[rows]) / np.linalg.norm(sizes[rows]) * np.sqrt(len(sizes) / spare))
        if sources := list_sources(_rows_of(scan, rows), field[rows], solution.floor, noise, options):
            return sources, True
    moments = dipoles.on_grid(solution.moments).ravel()
    survey = Survey(dipoles.grid, dipoles, moments, solution.freedom, field, 2 * float(left @ left) / spare, 0)
    return tuple(replace(s, phase_deg=None) for s in find_sources(replace(scan, values=field), survey)), not compact


def _evidence(scan: Scan, best: Solution, ranked: list[Solution], unseen: Indices, *, found: bool) -> Evidence:
    sizes, heights = np.abs(scan.values), scan.probes.points_m[:, 2] - scan.source_z_m
    bar = np.hypot(_EQUAL_FIT * _error(ranked[0], sizes), _MODEL_ACCURACY)
    # The runner-up counts even if it fits worse: a result that only one start found is unconfirmed.
    rivals = ranked[1:2] + [solution for solution in ranked[2:] if _error(solution, sizes) <= bar]
    above = _higher_up(scan, best)
    spreads = [float(np.linalg.norm(_higher_up(scan, rival) - above) / np.linalg.norm(above)) for rival in rivals]
    shifts = [_shift_m(best, rival) for rival in rivals]
    return Evidence(
        held_out_error=_error(ranked[0], sizes, unseen),
        excess=_pattern(scan, best) if found else 1.0,
        spread=max(spreads, default=None),
        shift_m=float(np.median(shifts)) if shifts else 0.0,
        detail_m=max(min(scan.height_m, scan.wavelength_m / 2), *scan.steps_m),
        readings=len(sizes),
        heights=1 + int(np.ptp(heights) > min(0.2 * scan.height_m, scan.wavelength_m / 2)),
        components=len(np.unique(np.c_[scan.probes.magnetic, scan.probes.directions.round(6) + 0.0], axis=0)),
        compact=_is_compact(scan, best),
        undersampled=sampling_advice(max(scan.steps_m) / 1.3, scan.height_m, scan.frequency_hz) is not None,
    )


def _higher_up(scan: Scan, solution: Solution) -> Real:
    """The magnitudes of the scanned components, two scan heights further up."""
    rows = slice(None, None, 1 + len(scan.values) // 400)
    probes, used, dipoles = scan.probes.take(rows), np.flatnonzero(solution.moments), solution.dipoles
    raised = replace(probes, points_m=probes.points_m + np.array([0, 0, 2 * scan.height_m]))
    fields = fields_at(scan, dipoles.grid, dipoles.numbers[used], raised)
    return np.abs(fields @ solution.moments[used]) * dipoles.unit * scan.row_weights[rows]


def _shift_m(first: Solution, second: Solution) -> float:
    """The rms distance from the current of either to the nearest current of the other."""
    ours, theirs = _core(first), _core(second)
    return max(
        float(np.sqrt(np.average(KDTree(others).query(places)[0] ** 2, weights=power)))
        for (places, power), (others, _) in ((ours, theirs), (theirs, ours))
    )
