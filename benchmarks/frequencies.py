"""Reconstruction of many frequencies: the gain from a second core, and memory against their number.

python dev.py python -m benchmarks.frequencies
"""

import json
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import recon
import scanner
from scanner._reconstruction import ONE_THREAD


def _write_scan(path: Path, count: int, side: int) -> None:
    x, y = np.meshgrid(*[np.linspace(-0.15, 0.15, side)] * 2)
    points_m = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 0.3 / (side - 1))])
    probes = recon.Probes(points_m, np.tile([0.0, 1, 0], (x.size, 1)), np.zeros(x.size, bool))
    wires = [recon.Wire([(at, -0.035, 0), (at, 0.035, 0)], 1e-4, (at, 0, 0)) for at in (-0.04, 0.05)]
    frequencies_hz = np.linspace(1.8e9, 2.2e9, count)
    field = np.column_stack([recon.solve_wires(wires, hertz).field(probes) for hertz in frequencies_hz])
    field += 0.01 * np.abs(field).max() * np.random.default_rng(0).normal(size=(*field.shape, 2)) @ [1, 1j]
    flags, components = np.zeros(field.shape, np.uint8), np.full(x.size, "Ey")
    scan = scanner.Scan(
        name="many",
        frequencies_hz=frequencies_hz,
        points_m=points_m,
        components=components,
        field=field,
        flags=flags,
        complete=True,
    )
    scanner.save(scan, path, force=True)


def _run(scan: Path, workers: int) -> tuple[float, float, str]:
    """Wall time, the peak megabytes of all its processes together, and the output."""
    command = [sys.executable, "-m", "scanner", "reconstruct", str(scan), "--out", str(scan.with_name("result.h5"))]
    began_s, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(
            [*command, "--force", "--json", "--workers", str(workers)], stdout=output, env=os.environ | ONE_THREAD
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]))
            time.sleep(0.25)
        output.seek(0)
        return time.perf_counter() - began_s, peak / 1e6, output.read()


def measure() -> list[tuple[str, str, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        scan = Path(scratch) / "scan.h5"
        _write_scan(scan, 8, 21)
        _, few_mb, _ = _run(scan, 2)
        _write_scan(scan, 64, 21)
        (one_s, _, one), (two_s, many_mb, two) = _run(scan, 1), _run(scan, 2)
    same = "the same results" if json.loads(one) == json.loads(two) else "DIFFERENT results"
    return [
        ("64 frequencies on two cores, over one", "at least 1.7", f"{one_s / two_s:.2f}, with {same}"),
        ("Memory for 64 frequencies, over 8", "about 1", f"{many_mb / few_mb:.2f} ({many_mb:.0f} MB in all)"),
    ]


if __name__ == "__main__":
    print(*(" | ".join(row) for row in measure()), sep="\n")
