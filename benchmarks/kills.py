"""Kill a scan at random moments, and check after each kill that nothing committed is lost or changed.

    python dev.py python benchmarks/kills.py [KILLS]

The instruments outlive the kills, as real ones do, so each resumption meets what the last process left behind.
A fifth of the kills fall in start-up, a fifth in the final write and reconstruction, and the rest in mid-scan.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import scanner

_SMALL_GRID = 'step = "0.2 lambda"'
_NOISELESS = 'noise = "-200 dBm/Hz"'


@dataclass
class Tally:
    kills: int = 0
    scans: int = 0
    found: Counter[str] = field(default_factory=Counter)  # the state in which each kill left the scan
    faults: list[str] = field(default_factory=list)


def survive_kills(folder: Path, kills: int, random: np.random.Generator) -> Tally:
    scanner.init(folder)
    job, bench = folder / "jobs" / "cw-dipoles.toml", folder / "benches" / "sim-dipoles.toml"
    _replace_line(job, "step =", _SMALL_GRID)
    _replace_line(job, "settle =", 'settle = "5 ms"')  # a served bench is waited for in real time
    _replace_line(bench, "noise =", _NOISELESS)
    truth = scanner.run(job, folder / "undisturbed.h5").field
    tally = Tally()
    with scanner.simulate(bench) as served:
        bench.write_text(served.bench_text, encoding="utf-8")
        while tally.kills < kills:
            path = folder / f"scan-{tally.scans}.h5"
            _one_scan(job, path, kills, random, tally)
            scan = scanner.open_scan(path)
            if not scan.complete or np.abs(scan.field - truth).max() > 1e-3 * np.abs(truth).max():
                tally.faults.append(f"{path.name} is incomplete or differs from an undisturbed scan")
            scanner.open_result(path.with_name(f"{path.stem}-result.h5"))
            tally.scans += 1
    return tally


def _replace_line(path: Path, start: str, line: str) -> None:
    lines = path.read_text(encoding="utf-8").splitlines()
    path.write_text("\n".join(line if old.startswith(start) else old for old in lines), encoding="utf-8")


def _one_scan(job: Path, path: Path, kills: int, random: np.random.Generator, tally: Tally) -> None:
    before = None
    while True:
        arguments = ["resume", str(path)] if before else ["run", str(job), "--out", str(path)]
        reported, killed = _attempt(arguments, random if tally.kills < kills else None, tally)
        if not killed:
            return
        tally.kills += 1
        scan = scanner.open_scan(path) if any(path.parent.glob(f"{path.name}*")) else None
        done = scan.done if scan else 0
        if done < max(reported, before.done if before else 0):
            tally.faults.append(f"{path.name} has {done} points after {reported} were reported")
        elif scan and before and not np.array_equal(_readings(scan)[: before.done], _readings(before)[: before.done]):
            tally.faults.append(f"{path.name}: an earlier reading has changed")
        if scan and scan.complete and done < scan.total:
            tally.faults.append(f"{path.name} is called complete too early")
        tally.found["not begun" if not scan else "partial" if done < scan.total else "all points measured"] += 1
        before = scan


def _readings(scan: scanner.Scan) -> np.ndarray:
    assert scan.raw
    return np.hstack([scan.raw.probe_v, scan.raw.reference_v])


def _attempt(arguments: list[str], random: np.random.Generator | None, tally: Tally) -> tuple[int, bool]:
    """Returns the last point that the process reported, and whether it was killed."""
    command = [sys.executable, "-m", "scanner", *arguments, "--events"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout
        assert process.stderr
        lines: list[str] = []
        if random:
            moment = random.choice(["start", "middle", "end"], p=[0.2, 0.6, 0.2])
            points = {"start": 0, "middle": random.integers(1, 30), "end": 10**9}[moment]
            while points and (line := process.stdout.readline()):
                lines.append(line)
                event = json.loads(line)
                if event["event"] == "point":
                    points = 0 if event["done"] == event["total"] else points - 1
            time.sleep(random.uniform(0, {"start": 1.2, "middle": 0.01, "end": 0.1}[moment]))
        killed = random is not None and process.poll() is None
        if killed:
            process.kill()
        lines += process.stdout.readlines()
        if not killed and process.wait():
            tally.faults.append(f"nfscan {arguments[0]} failed: {process.stderr.read()}")
    events = [json.loads(line) for line in lines if line.endswith("\n")]
    return max((event["done"] for event in events if event["event"] == "point"), default=0), killed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        outcome = survive_kills(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 200, np.random.default_rng(0))
    print(f"{outcome.kills} kills in {outcome.scans} scans, which left them: {dict(outcome.found)}")
    print("\n".join(outcome.faults) or "No committed point was lost or changed, and every scan was finished.")
    sys.exit(bool(outcome.faults))
