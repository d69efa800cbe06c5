"""From a trace's branches to a graph: nodes, uniform runs between them, and vias."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import dijkstra

from recon._traces.board import Branch, Trace, mistake
from recon._types import Real

JOINED_M = 1e-5  # conductors of one trace that come this close are joined


@dataclass(frozen=True)
class Run:
    """A stretch of a branch with nothing attached between its two nodes."""

    branch: Branch
    path_m: Real  # (n, 2)
    start: int
    end: int

    @property
    def length_m(self) -> float:
        return float(np.hypot(*np.diff(self.path_m, axis=0).T).sum())


@dataclass(frozen=True)
class Wiring:
    nodes_m: Real  # (N, 3): x, y and the height over the ground plane
    runs: list[Run]
    vias: list[tuple[int, int]]  # upper and lower node
    terminals: list[int]  # the node of each

    def branch_at(self, node: int) -> Branch:
        return next(run.branch for run in self.runs if node in (run.start, run.end))

    def distances_m(self) -> Real:
        """Along the conductors from the first terminal; a piece that is apart follows the farthest node so far."""
        lengths = np.zeros((len(self.nodes_m),) * 2)
        for run in sorted(self.runs, key=lambda run: -run.length_m):
            lengths[run.start, run.end] = run.length_m
        for via in self.vias:
            lengths[via] = JOINED_M
        apart, found = dijkstra(lengths, directed=False), np.full(len(lengths), np.inf)
        for node in (*self.terminals, *range(len(found))):
            if np.isinf(found[node]):
                found = np.minimum(found, apart[node] + found[np.isfinite(found)].max(initial=0))
        return found


def nearest_on_path(path_m: ArrayLike, point_m: ArrayLike) -> tuple[Real, float]:
    """The place on a path that is nearest to a point, and how far it is."""
    path, point = np.asarray(path_m, dtype=np.float64), np.asarray(point_m, dtype=np.float64)
    shares, gaps = _project(path, point)
    piece = int(gaps.argmin())
    return path[piece] + shares[piece] * (path[piece + 1] - path[piece]), float(gaps[piece])


def wire_up(trace: Trace) -> Wiring:
    places: list[Real] = []
    for point in [b.path_m[end] for b in trace.branches for end in (0, -1)] + [t.at_m for t in trace.terminals]:
        if not places or np.hypot(*(np.array(places) - point).T).min() > JOINED_M:
            places.append(np.array(point, dtype=np.float64))
    nodes: dict[tuple[int, float], int] = {}
    runs: list[Run] = []
    for branch in trace.branches:
        path = np.asarray(branch.path_m, dtype=np.float64)
        along = np.append(0, np.cumsum(np.hypot(*np.diff(path, axis=0).T)))
        distinct = np.append(True, np.diff(along) > JOINED_M / 100)
        for (low, first), (high, last) in pairwise(_cuts(path, along, places)):
            corners = path[distinct & (along > low + 2 * JOINED_M) & (along < high - 2 * JOINED_M)]
            if first != last or len(corners):
                start, end = (nodes.setdefault((place, branch.height_m), len(nodes)) for place in (first, last))
                run = Run(branch, np.vstack([places[first], corners, places[last]]), start, end)
                if not any(_drawn_twice(run, other) for other in runs):
                    runs.append(run)
    from_the_top = sorted(nodes, reverse=True)
    vias = [(nodes[upper], nodes[lower]) for upper, lower in pairwise(from_the_top) if upper[0] == lower[0]]
    terminals: list[int] = []
    for terminal in trace.terminals:
        place = np.hypot(*(np.array(places) - terminal.at_m).T).argmin()
        node = next((nodes[key] for key in from_the_top if key[0] == place), None)
        if node is None:
            raise mistake(trace, f"does not pass through its terminal {terminal.name}. Move that onto the path.")
        if node in terminals:
            other = trace.terminals[terminals.index(node)].name
            raise mistake(trace, f"has two terminals in one place, {other} and {terminal.name}. Move them apart.")
        terminals.append(node)
    return Wiring(np.array([[*places[place], height_m] for place, height_m in nodes]), runs, vias, terminals)


def _drawn_twice(run: Run, other: Run) -> bool:
    if {run.start, run.end} != {other.start, other.end} or abs(run.length_m - other.length_m) > 2 * JOINED_M:
        return False
    return all(nearest_on_path(other.path_m, point)[1] <= JOINED_M for point in run.path_m)


def _cuts(path: Real, along: Real, places: list[Real]) -> list[tuple[float, int]]:
    """Where the path meets the places: the distance along it and the place's number, in order."""
    cuts = []
    near = (np.array(places) >= path.min(axis=0) - JOINED_M) & (np.array(places) <= path.max(axis=0) + JOINED_M)
    for number in np.flatnonzero(near.all(axis=1)).tolist():
        shares, gaps = _project(path, places[number])
        cuts += [(float(s), number) for s in (along[:-1] + shares * np.diff(along))[gaps <= JOINED_M]]
    return sorted(cuts)


def _project(path: Real, point: Real) -> tuple[Real, Real]:
    spans, offsets = np.diff(path, axis=0), point - path[:-1]
    shares = np.clip((offsets * spans).sum(axis=1) / np.maximum((spans**2).sum(axis=1), 1e-30), 0, 1)
    return shares, np.hypot(*(offsets - shares[:, None] * spans).T)
