"""Field models and inverse methods. Arrays in, arrays out; no instrument, no file."""

from recon._advice import sampling_advice
from recon._model import Reconstruction, SourceModel
from recon._reconstruct import METHODS, reconstruct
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
    "Wire",
    "reconstruct",
    "sampling_advice",
    "solve_wires",
]
