"""nfscan: drive a near-field scanner, and find where a board or antenna radiates from. See docs/python-api.md."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "_acquire.session": ("preview", "resume", "run"),
    "_bench.check": ("Finding", "check_bench"),
    "_bench.serve": ("ServedBench", "simulate"),
    "_boards": ("read_board",),
    "_spectrum": ("subtract_background",),
    "_faces": ("combine_faces",),
    "_errors": ("InputError", "NfscanError", "RunError"),
    "_examples": ("init",),
    "_exchange": ("predict", "save"),
    "_pictures.plot": ("plot",),
    "_plan.preview": ("Preview",),
    "_result": ("Result", "reconstruct"),
    "_scan": ("PairReadings", "RawReadings", "Scan"),
    "_storage.result_file": ("open_result",),
    "_storage.store": ("open_scan",),
}

__all__ = [
    "Finding",
    "InputError",
    "NfscanError",
    "PairReadings",
    "Preview",
    "RawReadings",
    "Result",
    "RunError",
    "Scan",
    "ServedBench",
    "__version__",
    "check_bench",
    "combine_faces",
    "init",
    "open_result",
    "open_scan",
    "plot",
    "predict",
    "preview",
    "read_board",
    "reconstruct",
    "resume",
    "run",
    "save",
    "simulate",
    "subtract_background",
]

if _TYPE_CHECKING:
    from scanner._acquire.session import preview, resume, run
    from scanner._bench.check import Finding, check_bench
    from scanner._bench.serve import ServedBench, simulate
    from scanner._boards import read_board
    from scanner._errors import InputError, NfscanError, RunError
    from scanner._examples import init
    from scanner._exchange import predict, save
    from scanner._faces import combine_faces
    from scanner._pictures.plot import plot
    from scanner._plan.preview import Preview
    from scanner._result import Result, reconstruct
    from scanner._scan import PairReadings, RawReadings, Scan
    from scanner._spectrum import subtract_background
    from scanner._storage.result_file import open_result
    from scanner._storage.store import open_scan
else:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"scanner.{module}"), name)
        raise AttributeError(f"module 'scanner' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
