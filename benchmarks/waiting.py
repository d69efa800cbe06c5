"""A scan in real time, run from the console with live reconstruction, against its motion, settling and sweeps alone.

python dev.py python -m benchmarks.waiting
"""

import json
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import Any

import scanner

# The speed and acceleration are those of the example bench.
_WIDTH_M, _STEP_M, _SPEED_M_S, _ACCELERATION_M_S2, _SETTLE_S, _BANDWIDTH_HZ = 0.12, 0.01, 0.04, 0.2, 0.1, 1e3
_JOB = f"""
bench = "../benches/sim-dipoles.toml"
measure = {{ frequencies = "2 GHz", components = "Ey", bandwidth = "{_BANDWIDTH_HZ} Hz", settle = "{_SETTLE_S} s" }}
grid = {{ x = [0, "{_WIDTH_M} m"], y = [0, "{_WIDTH_M} m"], step = "{_STEP_M} m", heights = "15 mm" }}
reconstruct = {{ method = "auto" }}
"""


def _call(console: scanner.ServedConsole, action: str, **arguments: object) -> Any:
    request = urllib.request.Request(
        f"http://127.0.0.1:{console.port}/api/{action}",
        json.dumps(arguments).encode(),
        {"X-Token": console.token, "Content-Type": "application/json"},
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        return json.load(answer)


def _scan_from_the_console(folder: Path) -> scanner.Scan:
    """Asks for the state and the picture as often as the page does."""
    with scanner.serve_console(folder) as console:
        _call(console, "connect", file="benches/sim-dipoles.toml")
        file = _call(console, "start", job="jobs/waiting.toml")["file"]
        while (state := _call(console, "state"))["activity"]:
            if state["scan"]["done"]:
                _call(console, "picture", file=file)
            time.sleep(0.2)
    return scanner.open_scan(folder / file)


def measure() -> list[tuple[str, str, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        scanner.init(folder := Path(scratch, "lab"))
        bench = folder / "benches/sim-dipoles.toml"
        bench.write_text(bench.read_text().replace("clock_rate = 500", "clock_rate = 1"))
        (folder / "jobs/waiting.toml").write_text(_JOB)
        scan = _scan_from_the_console(folder)
    assert scan.complete
    assert scan.raw
    assert _SPEED_M_S**2 / _ACCELERATION_M_S2 < _STEP_M, "the stage reaches its speed"
    least_s = _STEP_M / _SPEED_M_S + _SPEED_M_S / _ACCELERATION_M_S2 + _SETTLE_S + 1 / _BANDWIDTH_HZ
    taken_s = (scan.raw.times_s.max() - scan.raw.times_s.min()) / (scan.total - 1)
    measured = f"{taken_s / least_s:.3f} ({taken_s * 1e3:.0f} ms against {least_s * 1e3:.0f} ms a point)"
    return [("A scan, over its motion, settling and sweeps", "at most 1.03", measured)]


if __name__ == "__main__":
    print(*(" | ".join(row) for row in measure()), sep="\n")
