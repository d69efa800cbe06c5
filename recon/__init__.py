"""Field models and inverse methods. Arrays in, arrays out; no instrument, no file."""

from recon._types import (
    Elements,
    Kind,
    Options,
    Probes,
    Reconstruction,
    ReconstructionError,
    Samples,
    Source,
    SourceModel,
)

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
]
