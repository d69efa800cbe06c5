"""A board and a scan as one linear system."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from recon._fields import radiated
from recon._model import SourceModel
from recon._scan import Scan
from recon._traces.board import Board
from recon._traces.circuit import Circuit, build_circuit, knowing
from recon._traces.limits import Limits, gather_limits
from recon._traces.radiator import joined, radiator
from recon._traces.wiring import wire_up
from recon._types import Complex, Elements, Probes, ReconstructionError

_MOST_UNKNOWNS = 400
_MOST_PAIRS = 300_000_000  # of a reading and an element


@dataclass(frozen=True)
class System:
    """A state holds the coordinates of all traces, one after the other."""

    scan: Scan
    ground_z_m: float
    circuits: list[Circuit]
    radiators: list[tuple[Elements, Complex]]
    parts: list[slice]  # each trace's, of a state
    matrix: Complex  # from a state to Scan.values
    limits: Limits

    def fields(self, probes: Probes) -> list[Complex]:
        """From each trace's coordinates to what the probes read."""
        return [radiated(*each, probes, self.scan.k, self.ground_z_m) for each in self.radiators]

    def model(self, state: Complex) -> SourceModel:
        weights = [matrix @ state[part] for (_, matrix), part in zip(self.radiators, self.parts, strict=True)]
        elements = joined([elements for elements, _ in self.radiators])
        return SourceModel(self.scan.frequency_hz, elements, np.concatenate(weights), self.ground_z_m)


def build_system(scan: Scan, board: Board, variant: str | None, has_phase: bool) -> System:
    terminals = sum(len(trace.terminals) for trace in board.traces)
    if terminals > _MOST_UNKNOWNS:
        raise ReconstructionError(
            f"The traces have {terminals} terminals, and the limit is {_MOST_UNKNOWNS}. Choose fewer traces."
        )
    lowest_m = float(scan.probes.points_m[:, 2].min()) - board.ground_z_m
    circuits = [
        build_circuit(
            knowing(trace, variant),
            wire_up(trace),
            scan.frequency_hz,
            lowest_m - max(b.height_m for b in trace.branches),
        )
        for trace in board.traces
    ]
    radiators = [radiator(circuit, board.ground_z_m) for circuit in circuits]
    counts = [circuit.unknowns for circuit in circuits]
    _check_size(len(scan.values), sum(counts), sum(len(weights) for _, weights in radiators), has_phase)
    fields = np.hstack([radiated(*each, scan.probes, scan.k, board.ground_z_m) for each in radiators])
    matrix = fields * (scan.row_weights / scan.scale)[:, None]
    if not np.abs(matrix).max() > 1e-12 / abs(scan.scale):
        raise ReconstructionError(
            "The traces give no field in the scanned components at the scanned points. Scan another component, or "
            "check that the board and the scan share their coordinates."
        )
    parts = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
    limits = gather_limits(circuits, parts, scan.frequency_hz)
    return System(scan, board.ground_z_m, circuits, radiators, parts, matrix, limits)


def _check_size(readings: int, unknowns: int, elements: int, has_phase: bool) -> None:
    needed = (2 if has_phase else 4) * unknowns
    if readings < needed:
        raise ReconstructionError(
            f"The traces have {unknowns} unknown currents, which need at least {needed} readings, and the scan has "
            f"{readings}. Scan more points or components, choose fewer traces, or give their loads."
        )
    if readings * elements > _MOST_PAIRS:
        raise ReconstructionError(
            f"The problem is too large: {readings} readings times {elements} pieces of trace, where the limit is "
            f"{_MOST_PAIRS // 10**6} million. Choose fewer traces, or keep fewer of the points."
        )
