"""Plans with a reference probe that the scan places: where it goes, and the points measured against each place."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._components import to_probes
from scanner._errors import InputError
from scanner._plan.arm import Arm
from scanner._plan.grid import Plan, joined, require_size
from scanner._plan.workspace import Points
from scanner._scan import Scan
from scanner._settings.job import Job
from scanner._units import place

_SURVEY_POINTS = 64
_SWAPPED_PAIRS = 4


@dataclass(frozen=True)
class References:
    job: Job
    grid: Plan
    arms: Mapping[str, Arm]

    def first_plan(self) -> Plan:
        if self.job.strategy == "full":
            plan = self._every_pair()
        elif self.job.strategy == "adaptive":
            plan = self._survey()
        else:
            plan = self._given()
        if not len(plan.points_m):
            raise InputError(
                "grid: No point is far enough from the reference. Widen the grid, or lower reference.min_distance."
            )
        return plan

    def further_plan(self, scan: Scan) -> Plan | None:
        """What to measure once every point of `scan` is measured. The same scan always gives the same answer."""
        first_points = scan.record["first_points"]
        if self.job.strategy == "full" and scan.total == first_points:
            return self._swapped(scan)
        return self._next_pass(scan, first_points) if self.job.strategy == "adaptive" else None

    def typical_pass(self) -> Plan:
        return self._pass(self.grid, self._central())

    def _places(self) -> NDArray[np.intp]:
        """The points of the grid that the reference can take."""
        allowed = np.flatnonzero(self._reference_allows(self.grid.points_m))
        if not len(allowed):
            raise InputError("grid: The reference probe reaches none of its points. Check reference.limits.")
        return allowed

    def _reference_allows(self, points_m: Points) -> NDArray[np.bool_]:
        return self.arms.get("reference", self.arms["probe"]).workspace.allows(points_m)

    def _central(self) -> int:
        places = self._places()
        middle_m = np.append(self.grid.points_m[:, :2].mean(axis=0), self.grid.points_m[:, 2].min())
        return int(places[np.linalg.norm(self.grid.points_m[places] - middle_m, axis=1).argmin()])

    def _pass(self, points: Plan, reference: int) -> Plan:
        return self._reachable(points, self.grid.points_m[reference], self.grid.components[reference])

    def _reachable(self, points: Plan, ref_point_m: Points, ref_component: str) -> Plan:
        probe = self.arms["probe"]
        workspace = probe.workspace.avoiding(ref_point_m, probe.apart_m)
        keep = workspace.allows(points.points_m)
        if keep.any() and not workspace.has_way_round_other_probe(points.points_m[:, 2].min()):
            # Beside a limit or a keep-out, the reference can cut points off from the rest.
            distances_m = np.linalg.norm(points.points_m[:, :2] - ref_point_m[:2], axis=1)
            far_m = self.grid.points_m[np.linalg.norm(self.grid.points_m - ref_point_m, axis=1).argmax()]
            for index in np.flatnonzero(keep & (distances_m < 2 * probe.apart_m)):
                keep[index] = False
                with suppress(InputError):
                    keep[index] = bool(workspace.route(points.points_m[index], far_m))
        return points.part(keep).against(ref_point_m, ref_component)

    def _every_pair(self) -> Plan:
        if "reference" not in self.arms:
            raise InputError(
                'coherence.strategy: "full" takes the reference to every point. Give it a stage, or use "adaptive".'
            )
        count = len(self.grid.points_m)
        require_size(count * (count - 1) // 2, self.job, 'Coarsen the grid, or use the strategy "adaptive".')
        waiting = np.ones(count, dtype=bool)
        passes = []
        for number, reference in enumerate(self._places().tolist()):
            waiting[reference] = False
            passes.append(self._pass(self.grid.part(np.flatnonzero(waiting)[:: -1 if number % 2 else 1]), reference))
        return joined(passes)

    def _given(self) -> Plan:
        given = Plan(
            np.array([at.at_m for at in self.job.reference]), np.array([at.component for at in self.job.reference])
        )
        if not (allowed := self._reference_allows(given.points_m)).all():
            raise InputError(
                f"reference: {place(given.points_m[allowed.argmin()])} is outside the limits or in a keep-out. Move it."
            )
        points = self.grid
        if len(given.points_m) > 1:
            # The method needs the entries between references, so the probe visits their places too.
            on_grid = [
                ((np.abs(points.points_m - at_m).max(axis=1) < 1e-6) & (points.components == component)).any()
                for at_m, component in zip(given.points_m, given.components, strict=True)
            ]
            points = joined([points, given.part(~np.array(on_grid))])
        require_size(
            len(points.points_m) * len(given.points_m), self.job, "Coarsen the grid, or take fewer references."
        )
        return joined(
            [
                self._reachable(points.part(slice(None, None, -1 if number % 2 else 1)), at_m, component)
                for number, (at_m, component) in enumerate(zip(given.points_m, given.components, strict=True))
            ]
        )

    def _survey(self) -> Plan:
        """A coarse look, so that the first reference does not lie in a null."""
        points_m = self.grid.points_m
        side = math.isqrt(_SURVEY_POINTS // len(self.job.measure.components))
        chosen = points_m[:, 2] == points_m[:, 2].min()
        for axis in (0, 1):
            lines_m = np.unique(points_m[:, axis])
            chosen &= np.isin(points_m[:, axis], lines_m[((np.arange(side) + 0.5) * len(lines_m) / side).astype(int)])
        return self._pass(self.grid.part(chosen), self._central())

    def _next_pass(self, scan: Scan, surveyed: int) -> Plan | None:
        assert scan.pairs
        assert self.job.coherence
        used = {
            (*at_m, name)
            for at_m, name in zip(
                scan.pairs.ref_points_m[surveyed:].tolist(), scan.pairs.ref_components[surveyed:], strict=True
            )
        }
        places = [i for i in self._places().tolist() if (*self.grid.points_m[i], self.grid.components[i]) not in used]
        if len(used) >= self.job.coherence.most_references or not places:
            return None
        candidates = self.grid.part(np.array(places))
        choice = _most_unexplained(scan, candidates) if used else _strongest(scan, candidates)
        if choice is None:
            return None
        # Each pass starts where the one before has ended.
        plan = self._pass(self.grid.part(slice(None, None, 1 if len(used) % 2 else -1)), places[choice])
        return plan if len(plan.points_m) else None

    def _swapped(self, scan: Scan) -> Plan | None:
        """The strongest pairs the other way round, which give the gain between the two channels."""
        pairs = scan.pairs
        assert pairs
        strength = np.where(scan.flags == 0, np.abs(pairs.cross), 0).sum(axis=1) * self._reference_allows(scan.points_m)
        rows = [row for row in np.argsort(-strength)[:_SWAPPED_PAIRS] if strength[row] > 0]
        places = Plan(pairs.ref_points_m, pairs.ref_components)
        swapped = [
            self._reachable(places.part(slice(row, row + 1)), scan.points_m[row], scan.components[row]) for row in rows
        ]
        return joined(swapped) if any(len(plan.points_m) for plan in swapped) else None


def _strongest(scan: Scan, candidates: Plan) -> int:
    assert scan.pairs
    best = np.where(scan.flags == 0, scan.pairs.power, 0).sum(axis=1).argmax()
    distances_m = np.linalg.norm(candidates.points_m - scan.points_m[best], axis=1)
    return int(np.lexsort((distances_m, candidates.components != scan.components[best]))[0])


def _most_unexplained(scan: Scan, candidates: Plan) -> int | None:
    """In the strongest band that still has something to explain."""
    assert scan.pairs
    probes = to_probes(candidates.points_m, candidates.components, scan.probe_length_m)
    for band in np.argsort(-np.where(scan.flags == 0, scan.pairs.power, 0).sum(axis=0)):
        with suppress(recon.ReconstructionError):  # a band of noise alone; its reconstruction will say so
            if (choice := recon.next_reference(scan.pair_samples(scan.frequencies_hz[band]), probes)) is not None:
                return choice
    return None
