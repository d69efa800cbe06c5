"""All that the captures of one surface say: its modes, and where power is left that they do not explain."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from recon._coherence._columns import Columns, columns_of
from recon._coherence._core import Core, core_of
from recon._coherence._holes import with_holes_filled
from recon._coherence._subspace import Subspace, subspace_of
from recon._coherence._table import Table, linked_tables, neighbours
from recon._types import Pairs, Real, ReconstructionError

# For so many neighbouring points, the mean excess that counts, in standard deviations of one point: five standard
# errors, and an allowance for what does not average out, such as one source drifting against another.
_BARS = {5: 3.2, 13: 2.1, 29: 1.25, 61: 0.9}
_MOST_DEVIATIONS = 6.0
_FAINTEST = 1e-3  # of the strongest mode
_UNKNOWN_ROW = 0.25  # a row whose variance is this share of its power has no value to speak of
_NOTABLE_DRIFT = 0.02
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
    return [_surface(table, rank or 0) for table in linked_tables(pairs)]


def _surface(table: Table, least: int, noise: float | None = None) -> Surface:
    columns = with_holes_filled(columns_of(table, noise))
    subspace = subspace_of(columns, least)
    core = core_of(columns, subspace)
    # Many sources raise the least power that is seen, and a wrong guess at the noise leaves some drift in.
    if noise is None and columns.drift > _NOTABLE_DRIFT and core.noise.mean() < columns.assumed_noise / 2:
        return _surface(table, least, float(core.noise.mean()))
    return Surface(columns, subspace, core, _unexplained(columns, core))


def _unexplained(columns: Columns, core: Core) -> Real:
    """A source raises the power at neighbouring points alike, and scatter does not."""
    near = neighbours(columns.probes, max(_BARS))
    # Capped, so that one stray capture cannot pass for a source.
    deviations = np.minimum(core.excess / np.sqrt(core.excess_variance), _MOST_DEVIATIONS)[near]
    clear = np.zeros(len(near), dtype=np.bool_)
    for count, bar in _BARS.items():
        if count <= len(near):
            clear[near[deviations[:, :count].mean(axis=1) > bar, :count]] = True
    if core.excess[clear].sum() <= _FAINTEST * np.linalg.norm(core.factor[:, :1]) ** 2:
        return np.zeros(len(near))
    return np.where(clear, np.maximum(core.excess, 0), 0)
