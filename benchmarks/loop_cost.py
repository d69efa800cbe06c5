"""What the acquisition loop itself costs: CPU for each point with instant instruments, and the start of the command.

    python dev.py python -m benchmarks.loop_cost

QCoDeS and bluesky are measured beside it if they are installed: pip install ".[peers]".
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np

import drivers
import scanner

_ROW = 50
_BENCH = """
receiver = { driver = "keysight-pna", resource = "TCPIP::127.0.0.1::9::SOCKET", mode = "reference" }
limits = { x = ["-1 m", "1 m"], y = ["-1 m", "1 m"] }
probe = { field = "E" }
[stage]
driver = "grbl"
port = "loop://"
x = { axis = "X", origin = 0 }
y = { axis = "Y", origin = 0 }
"""
_JOB = """
bench = "bench.toml"
measure = {{ frequencies = "1 GHz", components = "Ey", settle = 0 }}
grid = {{ x = ["1 mm", "{row} mm"], y = ["1 mm", "{rows} mm"], step = "1 mm", heights = "5 mm" }}
tie = {{ enabled = false }}
"""


class _Instant:
    """A receiver and a stage that never touch their link."""

    _READING = drivers.Reading(np.ones(1, complex), np.ones(1, complex))

    def __init__(self, link: object, *axes: object, **options: object) -> None:
        self._at: drivers.Position = {"X": 0.0, "Y": 0.0}

    def describe(self) -> drivers.Description:
        return drivers.Description("instant")

    def acquire(self, sampled: Callable[[], None] | None = None) -> drivers.Reading:
        return self._READING

    def move_to(self, target: drivers.Position) -> drivers.Position:
        self._at = target
        return target

    def position(self) -> drivers.Position:
        return self._at

    def travel(self) -> dict[str, tuple[float, float]]:
        return {}

    def configure(self, *_: object) -> None:
        """There is nothing to set."""

    home = close = configure


def _ours(folder: Path, rows: int) -> None:
    (folder / "bench.toml").write_text(_BENCH)
    (folder / "job.toml").write_text(_JOB.format(row=_ROW, rows=rows))
    with mock.patch.multiple(drivers, KeysightPna=_Instant, Grbl=_Instant):
        scanner.run(folder / "job.toml", folder / "scan.h5", force=True)


def _qcodes(folder: Path, rows: int) -> None:
    from qcodes.dataset import LinSweep, Measurement, dond, initialise_or_create_database_at, load_or_create_experiment
    from qcodes.parameters import Parameter

    initialise_or_create_database_at(folder / "qcodes.db")
    load_or_create_experiment("benchmark", "none")
    x, y = (Parameter(name, set_cmd=None, get_cmd=None) for name in "xy")
    reading = Parameter("reading", get_cmd=lambda: 1.0)
    sweeps = LinSweep(y, 0, 1, rows, 0), LinSweep(x, 0, 1, _ROW, 0)
    # Its shortest write period is 1 ms, which would put several points into one flush.
    with (
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.multiple(Measurement, write_period=0.0, _write_period=0.0, create=True),
    ):
        dond(*sweeps, reading, show_progress=False)


def _bluesky(folder: Path, rows: int) -> None:
    from bluesky import RunEngine
    from bluesky.plans import grid_scan
    from ophyd.sim import SynAxis, SynSignal

    x, y = SynAxis(name="x"), SynAxis(name="y")
    RunEngine({})(grid_scan([SynSignal(lambda: 1.0, name="reading")], y, 0, 1, rows, x, 0, 1, _ROW, snake_axes=True))


def _cpu_per_point_s(scan: Callable[[Path, int], None], rows: int) -> float:
    """The difference between a long and a short scan, which leaves out what each costs once."""
    times_s = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (2, 2, 2 + rows):
            began_s = time.process_time()
            scan(Path(scratch), count)
            times_s.append(time.process_time() - began_s)
    return (times_s[2] - times_s[1]) / (rows * _ROW)


def _start_s(*arguments: str) -> float:
    times_s = []
    for _ in range(9):
        began_s = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def measure() -> list[tuple[str, str, str]]:
    ours_s = _cpu_per_point_s(_ours, 200)
    rows = []
    for package, what, scan, length, target in (
        ("qcodes", "QCoDeS `dond`, flushing every point", _qcodes, 200, "at most 1"),
        ("bluesky", "bluesky's `grid_scan`", _bluesky, 20, "at most 0.2"),
    ):
        measured = f"{ours_s * 1e3:.2f} ms; {package} is not installed"
        if find_spec(package):
            theirs_s = _cpu_per_point_s(scan, length)
            measured = f"{ours_s / theirs_s:.2f} ({ours_s * 1e3:.2f} ms against {theirs_s * 1e3:.2f} ms)"
        rows.append((f"CPU a point, over {what}", target, measured))
    ratio = _start_s("-m", "scanner", "--help") / _start_s("-c", "import numpy")
    return [*rows, ("`nfscan --help`, over `import numpy`", "at most 3", f"{ratio:.1f}")]


if __name__ == "__main__":
    print(*(" | ".join(row) for row in measure()), sep="\n")
