"""Field models and inverse methods. Arrays in, arrays out; no instrument, no file."""

from recon._model import Reconstruction, SourceModel
from recon._types import (
    Elements,
    Kind,
    Options,
    Probes,
    ReconstructionError,
    Samples,
    Source,
)
from recon._wires import Wire, solve_wires

__all__ = [
    "Elements",
    "Kind",
    "Options",
    "Probes",
    "Reconstruction",
    "ReconstructionError",
    "Samples",
    "Source",
    "SourceModel",
    "Wire",
    "solve_wires",
]
