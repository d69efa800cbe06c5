"""The points that an adaptive scan may visit: checked, matched to readings, and put in an even order."""

import numpy as np
from scipy.spatial import KDTree

from recon._grid import Grid, grid_under
from recon._options import check_options
from recon._scan import Scan, prepare
from recon._types import Indices, Options, Probes, Real, ReconstructionError, Samples

_MOST_CANDIDATES = 25_000
_MOST_CELLS = 12_000
_PLASTIC_NUMBER = 1.324717957244746
_APART_M = 1e3  # between components, so that no reading is matched with another component's candidate


class Candidates:
    """Rows are numbered as in `scan`, which is sorted; `given[row]` is the caller's number."""

    def __init__(self, probes: Probes, frequency_hz: float, options: Options) -> None:
        check_options(options)
        count = len(probes.points_m)
        if count > _MOST_CANDIDATES:
            raise ReconstructionError(
                f"An adaptive scan can choose among {_MOST_CANDIDATES} readings, and this grid has {count}. "
                "Give a larger step or a smaller area."
            )
        self.scan: Scan = prepare(Samples(frequency_hz, probes, np.ones(count, dtype=np.complex128)), options)
        self.grid: Grid = grid_under(self.scan, options.source_step_m)
        if self.grid.cells > _MOST_CELLS:
            raise ReconstructionError(
                f"An adaptive scan can model {_MOST_CELLS} source cells, and this one needs {self.grid.cells}. "
                "Scan a smaller area, raise the probe, or give a larger source step."
            )
        self._tree = KDTree(_keys(self.scan.probes))
        self.given: Indices = np.argsort(self.rows_of(probes))

    def rows_of(self, probes: Probes) -> Indices:
        """The nearest candidate to each probe, which may be off its place as a stage's read-back is."""
        distances, rows = self._tree.query(np.nan_to_num(_keys(probes), nan=_APART_M))
        if (astray := distances > min(self.scan.steps_m) / 2).any():
            x, y, z = probes.points_m[astray.argmax()] * 1e3
            raise ReconstructionError(
                f"The reading at ({x:.4g}, {y:.4g}, {z:.4g}) mm matches no candidate in place and component. "
                "Give the grid that the scan began with."
            )
        return np.asarray(rows, dtype=np.intp)

    def in_even_order(self) -> Indices:
        """Every row, such that those up to any point cover the area evenly, with all that is measured at each place.

        The places follow the R2 sequence of M. Roberts, "The Unreasonable Effectiveness of Quasirandom Sequences".
        Unlike a coarse grid, it has no period that a wave or a row of sources could hide in.
        """
        places, place_of_row = np.unique(self.scan.probes.points_m[:, :2].round(7) + 0.0, axis=0, return_inverse=True)
        shares = (0.5 + np.arange(2 * len(places))[:, None] / _PLASTIC_NUMBER ** np.array([1, 2])) % 1
        steps_m = np.array(self.scan.steps_m)
        targets = places.min(axis=0) - steps_m / 2 + shares * (np.ptp(places, axis=0) + steps_m)
        distances, nearest = KDTree(places).query(targets)
        visits = nearest[distances < steps_m.max()]  # the others fell in a keep-out
        turns = np.full(len(places), len(visits))
        np.minimum.at(turns, visits, np.arange(len(visits)))
        return np.argsort(turns[place_of_row.ravel()], kind="stable")


def _keys(probes: Probes) -> Real:
    return np.c_[probes.points_m, _APART_M * probes.directions.round(3), _APART_M * probes.magnetic]
