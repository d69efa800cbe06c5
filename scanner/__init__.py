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
    "_campaign.night": ("run_campaign",),
    "_formats.load": ("import_scan",),
    "_bench.listener": ("Spectrum",),
    "_bench.manual": ("Connection", "connect"),
    "_console.server": ("ServedConsole", "serve_console"),
    "_compare": ("Change", "Comparison", "compare"),
    "_report": ("report",),
    "_faces": ("combine_faces",),
    "_errors": ("InputError", "NfscanError", "RunError"),
    "_examples": ("init",),
    "_exchange": ("predict", "save"),
    "_pictures.plot": ("plot",),
    "_plan.preview": ("Preview",),
    "_reconstruction": ("reconstruct",),
    "_result": ("Result",),
    "_meshes": ("read_mesh",),
    "_farfield": ("Emission", "EmissionLine", "FarField", "emission", "far_field", "mute"),
    "_scan": ("PairReadings", "RawReadings", "Scan", "TieReadings"),
    "_storage.result_file": ("open_result",),
    "_storage.store": ("open_scan",),
}

__all__ = [
    "Change",
    "Comparison",
    "Connection",
    "Emission",
    "EmissionLine",
    "FarField",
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
    "ServedConsole",
    "Spectrum",
    "TieReadings",
    "__version__",
    "check_bench",
    "combine_faces",
    "compare",
    "connect",
    "emission",
    "far_field",
    "import_scan",
    "init",
    "mute",
    "open_result",
    "open_scan",
    "plot",
    "predict",
    "preview",
    "read_board",
    "read_mesh",
    "reconstruct",
    "report",
    "resume",
    "run",
    "run_campaign",
    "save",
    "serve_console",
    "simulate",
    "subtract_background",
]

if _TYPE_CHECKING:
    from scanner._acquire.session import preview, resume, run
    from scanner._bench.check import Finding, check_bench
    from scanner._bench.listener import Spectrum
    from scanner._bench.manual import Connection, connect
    from scanner._bench.serve import ServedBench, simulate
    from scanner._boards import read_board
    from scanner._campaign.night import run_campaign
    from scanner._compare import Change, Comparison, compare
    from scanner._console.server import ServedConsole, serve_console
    from scanner._errors import InputError, NfscanError, RunError
    from scanner._examples import init
    from scanner._exchange import predict, save
    from scanner._faces import combine_faces
    from scanner._farfield import Emission, EmissionLine, FarField, emission, far_field, mute
    from scanner._formats.load import import_scan
    from scanner._meshes import read_mesh
    from scanner._pictures.plot import plot
    from scanner._plan.preview import Preview
    from scanner._reconstruction import reconstruct
    from scanner._report import report
    from scanner._result import Result
    from scanner._scan import PairReadings, RawReadings, Scan, TieReadings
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
