"""All that the captures of one surface say: its modes, and where power is left that they do not explain."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.spatial import KDTree

from recon._coherence._columns import Columns, columns_of
from recon._coherence._core import Core, core_of
from recon._coherence._holes import with_holes_filled
from recon._coherence._subspace import Subspace, subspace_of
from recon._coherence._table import coordinates, linked_tables, step_of
from recon._types import Pairs, Real, ReconstructionError

_NEIGHBOURHOODS = (5, 13)
_DEVIATIONS = 5.0
_SYSTEMATIC = 1.0  # standard deviations that averaging does not remove, as when one source drifts against another
_FAINTEST = 1e-3  # of the strongest mode
_UNKNOWN_ROW = 0.25  # a row whose variance is this share of its power has no value to speak of
_MOST_RANK = 40


@dataclass(frozen=True)
class Surface:
    columns: Columns
    subspace: Subspace
    core: Core
    unexplained: Real  # (P,): the excess power where it stands clear of the scatter, else 0

    @property
    def variances(self) -> Real:
        """Of each row of the factor, summed over the modes."""
        return np.einsum("paa->p", self.core.covariances).real

    @property
    def explained(self) -> float:
        return float(np.linalg.norm(self.core.factor)) ** 2

    @property
    def missing(self) -> Real:
        """The power of each row that the factor lacks, whether its source or only this row went unseen."""
        unknown = self.variances > _UNKNOWN_ROW * self.columns.power
        return np.where(unknown, np.maximum(self.core.excess, 0), self.unexplained)


def surfaces_of(pairs: Pairs, rank: int | None = None) -> list[Surface]:
    """One for each linked table. Each has at least `rank` modes, if its references allow."""
    if rank is not None and not (isinstance(rank, Integral) and 1 <= rank <= _MOST_RANK):
        raise ReconstructionError(f"The rank is {rank}. Give a whole number from 1 to {_MOST_RANK}, or leave it out.")
    surfaces = []
    for table in linked_tables(pairs):
        columns = with_holes_filled(columns_of(table))
        subspace = subspace_of(columns, rank or 0)
        core = core_of(columns, subspace)
        surfaces.append(Surface(columns, subspace, core, _unexplained(columns, core)))
    return surfaces


def _unexplained(columns: Columns, core: Core) -> Real:
    """A source raises the power at neighbouring points alike, and scatter does not."""
    places = coordinates(columns.probes, 4 * step_of(columns.probes))
    near = KDTree(places).query(places, k=min(max(_NEIGHBOURHOODS), len(places)))[1]
    deviations = (core.excess / np.sqrt(core.excess_variance) - _SYSTEMATIC)[near]
    # Capped, so that one stray capture cannot pass for a source.
    deviations = np.minimum(deviations, 1.5 * _DEVIATIONS)
    clear = np.any([deviations[:, :n].sum(axis=1) > _DEVIATIONS * np.sqrt(n) for n in _NEIGHBOURHOODS], axis=0)
    excess = np.where(clear & (deviations[:, 0] > 1), core.excess, 0)
    return excess * (excess.sum() > _FAINTEST * np.linalg.norm(core.factor[:, :1]) ** 2)
