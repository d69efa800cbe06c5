"""Field models and inverse methods. Arrays in, arrays out; no instrument, no file."""

from recon._advice import sampling_advice
from recon._coherence import Coherence, estimate_coherence, next_reference
from recon._methods import METHODS, check_method, reconstruct
from recon._model import Reconstruction, SourceModel
from recon._traces import Board, Branch, Terminal, Trace
from recon._types import (
    Elements,
    Kind,
    Options,
    Pairs,
    Probes,
    ReconstructionError,
    Samples,
    Source,
)
from recon._wires import Wire, solve_wires

__all__ = [
    "METHODS",
    "Board",
    "Branch",
    "Coherence",
    "Elements",
    "Kind",
    "Options",
    "Pairs",
    "Probes",
    "Reconstruction",
    "ReconstructionError",
    "Samples",
    "Source",
    "SourceModel",
    "Terminal",
    "Trace",
    "Wire",
    "check_method",
    "estimate_coherence",
    "next_reference",
    "reconstruct",
    "sampling_advice",
    "solve_wires",
]
