"""Plans that start coarse, and then measure where the reconstruction is least certain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._components import to_probes
from scanner._errors import InputError
from scanner._plan.grid import Plan
from scanner._plan.workspace import Points
from scanner._scan import Scan
from scanner._settings.job import Job

_MOST_PASSES_OF_SHORTENING = 4


@dataclass(frozen=True)
class AdaptivePoints:
    job: Job
    grid: Plan  # the candidates
    probe_length_m: float

    def first_plan(self) -> Plan:
        try:
            rows = recon.first_points(self._candidates(), self.job.frequencies_hz[-1], self._options())
        except recon.ReconstructionError as error:
            raise InputError(f"adaptive: {error}") from None
        if self.job.adaptive and (self.job.adaptive.most_points or len(rows)) < len(rows):
            raise InputError(f"adaptive.most_points: The coarse start alone takes {len(rows)} points. Allow more.")
        return self._in_short_order(rows, self.grid.part(slice(1)))

    def further_plan(self, scan: Scan) -> tuple[Plan | None, dict[str, Any]]:
        """The next batch, if any, and what the scan's record should say. The same scan always gives the same answer."""
        assert self.job.adaptive
        batches = [start for start in scan.record.get("batches", []) if start < scan.total]
        fresh, probes = (
            scan.total - batches[-1] if batches else 0,
            to_probes(scan.points_m, scan.components, self.probe_length_m),
        )
        values = np.where(scan.flags == 0, scan.field, np.nan)
        try:
            advice = [
                recon.next_points(
                    recon.Samples(hertz, probes, column),
                    self._candidates(),
                    self.job.adaptive.accuracy,
                    self._options(),
                    fresh=fresh,
                )
                for hertz, column in zip(scan.frequencies_hz, values.T, strict=True)
            ]
        except recon.ReconstructionError as error:
            raise InputError(f"adaptive: {error}") from None
        room = (self.job.adaptive.most_points or len(self.grid.points_m)) - scan.total
        rows = np.array(
            list(dict.fromkeys(np.concatenate([one.rows for one in advice]).tolist()))[: max(room, 0)], dtype=int
        )
        if len(rows):
            last = Plan(scan.points_m[-1:], scan.components[-1:])
            return self._in_short_order(rows, last), {"batches": [*batches, scan.total]}
        return None, self._verdict(advice)

    def _verdict(self, advice: "list[recon.Advice]") -> dict[str, Any]:
        assert self.job.adaptive
        worst = max(advice, key=lambda one: one.error)
        return {
            "adaptive": {
                "accuracy": self.job.adaptive.accuracy,
                "error": worst.error if np.isfinite(worst.error) else None,
                "reason": worst.reason or "most_points",
                "points_m": self.grid.points_m.round(9).tolist(),
                "uncertainty": np.max([one.uncertainty for one in advice], axis=0).round(6).tolist(),
            }
        }

    def _candidates(self) -> recon.Probes:
        return to_probes(self.grid.points_m, self.grid.components, self.probe_length_m)

    def _options(self) -> recon.Options:
        settings = self.job.reconstruct
        return recon.Options(self.job.source_z_m, settings.ground_z_m if settings else None)

    def _in_short_order(self, rows: NDArray[np.intp], last: Plan) -> Plan:
        """One orientation and height at a time, starting with those that the probe has."""
        batch, order = self.grid.part(rows), []
        layers = {
            (name, z_m) for name, z_m in zip(batch.components.tolist(), batch.points_m[:, 2].tolist(), strict=True)
        }
        here_m = last.points_m[0]
        for name, z_m in sorted(
            layers, key=lambda layer: (layer[0] != last.components[0], layer[0], abs(layer[1] - here_m[2]))
        ):
            members = np.flatnonzero((batch.components == name) & (batch.points_m[:, 2] == z_m))
            order += members[short_tour(batch.points_m[members], here_m)].tolist()
            here_m = batch.points_m[order[-1]]
        return batch.part(np.array(order))


def short_tour(points_m: Points, start_m: Points) -> NDArray[np.intp]:
    """An open tour from `start_m`: nearest neighbours, and then stretches reversed where that is shorter."""
    places = np.append(start_m[0] + 1j * start_m[1], points_m[:, 0] + 1j * points_m[:, 1])
    tour, waiting = [0], np.arange(1, len(places))
    while len(waiting):
        nearest = np.abs(places[waiting] - places[tour[-1]]).argmin()
        tour.append(waiting[nearest])
        waiting = np.delete(waiting, nearest)
    order = np.array(tour)
    for _ in range(_MOST_PASSES_OF_SHORTENING):
        for first in range(1, len(order) - 1):
            way = places[order]
            # Reversing first..last swaps the leg into that stretch and the leg out of it, if there is one.
            saving = abs(way[first] - way[first - 1]) - np.abs(way[first:] - way[first - 1])
            saving[:-1] += np.abs(np.diff(way[first:])) - np.abs(way[first + 1 :] - way[first])
            if saving.max() > 1e-12:
                last = first + int(saving.argmax())
                order[first : last + 1] = order[first : last + 1][::-1]
    return order[1:] - 1
