"""The currents on a board's known conductors, from its near field with or without phase."""

from recon._traces.board import Board, Branch, Terminal, Trace, check_board
from recon._traces.circuit import VARIANTS
from recon._traces.lines import buried_permittivity
from recon._traces.method import reconstruct_traces
from recon._traces.phaseless import STOPPING_RULES
from recon._traces.wiring import JOINED_M, nearest_on_path

__all__ = [
    "JOINED_M",
    "STOPPING_RULES",
    "VARIANTS",
    "Board",
    "Branch",
    "Terminal",
    "Trace",
    "buried_permittivity",
    "check_board",
    "nearest_on_path",
    "reconstruct_traces",
]
