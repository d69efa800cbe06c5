"""Field models and inverse methods. Arrays in, arrays out; no instrument, no file."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from recon._methods import METHODS, check_method, reconstruct
from recon._model import Reconstruction, SourceModel
from recon._types import Elements, Kind, Options, Pairs, Probes, ReconstructionError, Samples, Source

# Loaded on first use, since they bring SciPy with them and every scan starts by importing this package.
_HOMES = {
    "_adaptive": ("Advice", "first_points", "next_points"),
    "_advice": ("sampling_advice",),
    "_coherence": ("Coherence", "estimate_coherence", "next_reference"),
    "_surface": ("Mesh",),
    "_traces": ("Board", "Branch", "Terminal", "Trace"),
    "_wires": ("Wire", "solve_wires"),
}

__all__ = [
    "METHODS",
    "Advice",
    "Board",
    "Branch",
    "Coherence",
    "Elements",
    "Kind",
    "Mesh",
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
    "first_points",
    "next_points",
    "next_reference",
    "reconstruct",
    "sampling_advice",
    "solve_wires",
]

if _TYPE_CHECKING:
    from recon._adaptive import Advice, first_points, next_points
    from recon._advice import sampling_advice
    from recon._coherence import Coherence, estimate_coherence, next_reference
    from recon._surface import Mesh
    from recon._traces import Board, Branch, Terminal, Trace
    from recon._wires import Wire, solve_wires
else:

    def __getattr__(name: str) -> object:
        if home := next((module for module, names in _HOMES.items() if name in names), None):
            return getattr(_import_module(f"recon.{home}"), name)
        raise AttributeError(f"module 'recon' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
