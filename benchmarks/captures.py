"""Memory and time of a dual-probe scan with captures of a million samples.

    python dev.py python benchmarks/captures.py

The simulator runs in a process of its own, so that the memory is the scan's alone. Linux and macOS only.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import drivers
import scanner
from scanner._acquire.reduction import Reducer
from scanner._bench.wiring import read_profile

_NFSCAN = [sys.executable, "-m", "scanner"]
_SAMPLES = 1_000_000
_JOB = """
[measure]
frequencies = "1 GHz"
components = "Ey"
[grid]
x = ["-200 mm", "200 mm"]
y = ["-200 mm", "200 mm"]
step = "{step} mm"
heights = "100 mm"
[coherence]
bandwidth = "2 MHz"
samples = {samples}
bands = {bands}
[[reference]]
at = ["0 mm", "0 mm", "60 mm"]
component = "Ey"
"""


def _peak_megabytes(folder: Path, step_mm: int, bands: int) -> tuple[int, float]:
    job, out = folder / "job.toml", folder / f"scan-{step_mm}-{bands}.h5"
    job.write_text(_JOB.format(step=step_mm, samples=_SAMPLES, bands=bands))
    command = [*_NFSCAN, "run", str(job), "--bench", str(folder / "served.toml"), "--out", str(out)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return scanner.open_scan(out).total, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _times_s(resource: str) -> dict[str, float]:
    """Reading is timed by this process's CPU, so that the simulator's work on the signal does not flatter reducing."""
    analyzer = drivers.CrossDomainAnalyzer(drivers.VisaLink(resource), read_profile(None))
    analyzer.configure(drivers.Window(1e9, 2e6, _SAMPLES, range_dbm=20))
    reducers = {"reducing, 1 band": Reducer(2e6, 1, 0), "reducing, 8 bands": Reducer(2e6, 8, 0)}
    times_s: dict[str, list[float]] = {name: [] for name in ("reading", "reading, CPU only", *reducers)}
    for _ in range(7):
        began_s, began_cpu_s = time.perf_counter(), time.process_time()
        capture = analyzer.capture()
        times_s["reading"].append(time.perf_counter() - began_s)
        times_s["reading, CPU only"].append(time.process_time() - began_cpu_s)
        for name, reducer in reducers.items():
            began_s = time.perf_counter()
            reducer.reduce(capture)
            times_s[name].append(time.perf_counter() - began_s)
    analyzer.close()
    return {name: float(np.median(values)) for name, values in times_s.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scanner.init(folder)
        command = [*_NFSCAN, "sim", str(folder / "benches/sim-dual-probe.toml"), "--out", str(folder / "served.toml")]
        with subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as simulator:
            try:
                assert simulator.stdout
                resource = json.loads(simulator.stdout.readline())["receiver_resource"]
                for step_mm, bands in ((200, 8), (40, 8)):
                    captures, megabytes = _peak_megabytes(folder, step_mm, bands)
                    print(f"{captures:4} captures in {bands} bands: peak {megabytes:.0f} MB")
                times_s = _times_s(resource)
            finally:
                simulator.terminate()
    for name, time_s in times_s.items():
        print(f"{name:18} {time_s * 1e3:6.1f} ms, {time_s / times_s['reading']:.3f} of reading")


if __name__ == "__main__":
    main()
