"""The hypothetical sources: point dipoles along x, y and z at the nodes of a plane or a box."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from recon._fields import coupling
from recon._scan import Scan
from recon._types import Complex, Elements, Indices, Kind, Options, Real, ReconstructionError

_MOST_READINGS = 8000
_MOST_CANDIDATES = 15_000
_MOST_PAIRS = 30_000_000
_USUAL_PAIRS = 12_000_000
_USUAL_PLANE_CELLS = 1300
_USUAL_BOX_CELLS = 2000
_STEP_WAVELENGTHS = 0.03  # the paper's
_GROUND_CLEARANCE = 0.05  # of the probe's height: on the ground itself, a current would be cancelled by its image


@dataclass(frozen=True)
class Candidates:
    elements: Elements
    low_m: Real  # corners of the region
    high_m: Real
    step_m: float
    shape: tuple[int, ...]

    def describe(self) -> str:
        kind = "magnetic" if self.elements.kinds[0] == Kind.MAGNETIC else "electric"
        heights = " to ".join(dict.fromkeys(f"{z * 1e3:.4g}" for z in (self.low_m[2], self.high_m[2])))
        counts = " x ".join(map(str, self.shape if self.shape[2] > 1 else self.shape[:2]))
        return f"{kind} currents along x, y, z on a {counts} grid of {self.step_m * 1e3:.3g} mm at z = {heights} mm"

    def clusters(self, picks: Indices) -> list[Indices]:
        """The picks in groups that touch, the largest first."""
        centres = self.elements.centres_m[picks]
        count, labels = connected_components(cdist(centres, centres) < 1.5 * self.step_m, directed=False)
        return sorted((picks[labels == label] for label in range(count)), key=len, reverse=True)


def weighted_fields(scan: Scan, elements: Elements) -> Complex:
    """(readings, elements), to compare with `scan.values`."""
    fields = coupling(elements, scan.probes, scan.k, scan.ground_z_m)
    fields *= scan.row_weights[:, None]
    return fields


def lay_out(scan: Scan, options: Options) -> Candidates:
    """In the box, or else in the source plane under the scan."""
    readings = len(scan.values)
    if readings > _MOST_READINGS:
        raise ReconstructionError(
            f"The scan has {readings} readings, and the method spm takes at most {_MOST_READINGS}. Keep fewer of the "
            "points, or use the method auto."
        )
    if options.source_box_m is None:
        points = scan.probes.points_m[:, :2]
        low, high = np.r_[points.min(axis=0), scan.source_z_m], np.r_[points.max(axis=0), scan.source_z_m]
    else:
        low, high = np.array(options.source_box_m, dtype=np.float64).T
    if scan.ground_z_m is not None:
        low[2], high[2] = np.maximum([low[2], high[2]], scan.ground_z_m + _GROUND_CLEARANCE * scan.height_m)

    def counts(step_m: float) -> list[int]:
        return [int(min(span / step_m, 1e9) + 1.001) for span in (high - low).tolist()]

    if (step_m := options.source_step_m) is None:
        usual = min(_USUAL_BOX_CELLS if high[2] > low[2] else _USUAL_PLANE_CELLS, _USUAL_PAIRS // (3 * readings))
        step_m = min(_STEP_WAVELENGTHS * scan.wavelength_m, scan.height_m / 3, float((high - low).max()) / 12 or 1.0)
        while math.prod(counts(step_m)) > usual:
            step_m *= 1.03
    shape = counts(step_m)
    if max(shape) < 2:
        raise ReconstructionError(
            f"The source step of {step_m * 1e3:g} mm is more than the {(high - low).max() * 1e3:.4g} mm width of the "
            "region to search. Give a smaller step or a larger source box."
        )
    if (size := 3 * math.prod(shape)) > (most := min(_MOST_CANDIDATES, _MOST_PAIRS // readings)):
        raise ReconstructionError(
            f"A source step of {step_m * 1e3:g} mm gives {size} candidates, and with {readings} readings the limit is "
            f"{most}. Give a larger source step or a smaller source box, or leave the step out."
        )
    nodes = (np.indices(shape).reshape(3, -1).T - (np.array(shape) - 1) / 2) * step_m + (low + high) / 2
    kinds = np.full(size, Kind.MAGNETIC if options.currents == "magnetic" else Kind.ELECTRIC, dtype=np.uint8)
    elements = Elements(np.tile(nodes, (3, 1)), np.repeat(np.eye(3), len(nodes), axis=0), np.zeros(size), kinds)
    return Candidates(elements, low, high, step_m, tuple(shape))


def joined(parts: list[Elements]) -> Elements:
    """All the elements, in order."""
    return Elements(
        np.concatenate([part.centres_m for part in parts]),
        np.concatenate([part.directions for part in parts]),
        np.concatenate([part.lengths_m for part in parts]),
        np.concatenate([part.kinds for part in parts]),
    )
