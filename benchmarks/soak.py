"""A long campaign under faults and kills, compared point by point with the simulator's truth.

    python dev.py python -m benchmarks.soak [POINTS FAULTS KILLS]

The simulated bench lives in this process and outlives the kills. The campaign runs as users run it.
"""

import json
import math
import queue
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import tomli_w

import scanner
import sim_backends

_FREQUENCY_HZ = 2e9
_HALF_WIDTH_M, _LIMIT_M, _LOWEST_M, _HIGHEST_M = 0.08, 0.099, 0.002, 0.059
_DEVICE = sim_backends.Radiators([sim_backends.PointDipole((0.004, -0.003, 0), (0.6, 0.8, 0), 1e-4)])
_VOLTS_PER_FIELD = 0.01
_WRONG_ABOVE = 0.01  # of each point's own value
_HANG_AFTER_S = 120
_MOST_POINTS_A_SCAN = 20_000


@dataclass
class Outcome:
    points: int = 0
    kills: int = 0
    flagged: int = 0
    worst_error: float = 0.0
    faults: Counter[str] = field(default_factory=Counter)
    megabytes: list[tuple[int, float]] = field(default_factory=list)  # of the last process, against its points
    problems: list[str] = field(default_factory=list)


def soak(folder: Path, points: int, faults: int, kills: int, seed: int = 0) -> Outcome:
    outcome, random = Outcome(), np.random.default_rng(seed)
    scans = math.ceil(points / _MOST_POINTS_A_SCAN)
    side = math.ceil(math.sqrt(points / scans))
    total = scans * side**2
    # The last third runs without kills, to show one process's memory.
    plan = [(int(at), "kill") for at in random.uniform(1, total * 2 / 3, kills)]
    kinds = random.permutation(np.resize(sim_backends.FAULT_KINDS, faults))
    plan = sorted(
        plan + [(int(at), str(kind)) for at, kind in zip(random.uniform(1, total * 0.97, faults), kinds, strict=True)]
    )
    with sim_backends.SimulatedBench(_bench_setup(seed)) as bench:
        campaign = _write_settings(folder, bench, side, scans)
        reported: dict[str, int] = {}
        while not outcome.problems and not _run_until_killed(campaign, folder / "out", bench, plan, reported, outcome):
            outcome.kills += 1
            for name, done in reported.items():
                if scanner.open_scan(folder / "out" / f"{name}.h5").done < done:
                    outcome.problems.append(f"{name} lost a point that was reported")
        outcome.faults = bench.faults_injected
    if not outcome.problems:
        _compare(folder / "out", side, outcome)
    return outcome


def _bench_setup(seed: int) -> sim_backends.BenchSetup:
    mounts = {
        name: sim_backends.Mount(name.upper(), origin, 1000)
        for name, origin in zip("xyz", (-100, -100, -60), strict=True)
    }
    firmware = {1: 255, 20: 1, 22: 1, 24: 300, 25: 3000, 130: 201, 131: 201, 132: 61}
    firmware |= dict.fromkeys((110, 111, 112), 3000) | dict.fromkeys((120, 121, 122), 500)
    return sim_backends.BenchSetup(
        _DEVICE,
        sim_backends.StageSetup(mounts, settings=firmware),
        sim_backends.ProbeSetup(volts_per_field=lambda _: _VOLTS_PER_FIELD, angle_rad=math.pi / 2),
        sim_backends.ReceiverSetup(noise_dbm_hz=-150),
        clock_rate=5000,
        seed=seed,
        faults=sim_backends.Faults(late_s=0.7, lost_m=0.002, sleep_s=500),
    )


def _write_settings(folder: Path, bench: sim_backends.SimulatedBench, side: int, scans: int) -> Path:
    limit, span = [f"{-_LIMIT_M} m", f"{_LIMIT_M} m"], [f"{-_HALF_WIDTH_M} m", f"{_HALF_WIDTH_M} m"]
    axes = {
        name: {"axis": name, "origin": f"{origin} mm"} for name, origin in zip("xyz", (-100, -100, -60), strict=True)
    }
    files = {
        "bench": {
            "receiver": {
                "driver": "keysight-pna",
                "resource": bench.receiver_resource,
                "mode": "reference",
                "timeout": "0.5 s",
            },
            "stage": {
                "driver": "grbl",
                "port": bench.stage_url,
                "timeout": "0.5 s",
                "safe_to_home": True,
                "speed": "50 mm/s",
                **axes,
            },
            "limits": {"x": limit, "y": limit, "z": [f"{_LOWEST_M} m", f"{_HIGHEST_M} m"]},
            "probe": {"field": "E", "orientation": "y", "factor": "40 dB"},
        },
        "job": {
            "bench": "bench.toml",
            "measure": {"frequencies": f"{_FREQUENCY_HZ} Hz", "components": "Ey", "settle": 0},
            # Whole motor steps, so that the truth is at the commanded places.
            "grid": {
                "x": span,
                "y": span,
                "step": f"{math.floor(2 * _HALF_WIDTH_M / (side - 1) / 4e-6) * 4} um",
                "heights": "20 mm",
            },
            "tie": {"every_points": 50, "tolerance": 0.005},
        },
        "campaign": {
            "retries": 3,
            "job": [{"file": "job.toml", "sweep": {"grid.heights": [f"{20 + n} mm" for n in range(scans)]}}],
        },
    }
    for name, table in files.items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    return folder / "campaign.toml"


def _run_until_killed(
    campaign: Path,
    out: Path,
    bench: sim_backends.SimulatedBench,
    plan: list[tuple[int, str]],
    reported: dict[str, int],
    outcome: Outcome,
) -> bool:
    """Returns whether the campaign ended by itself."""
    command = [sys.executable, "-m", "scanner", "campaign", str(campaign), "--out", str(out), "--events"]
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    outcome.megabytes, name, seen = [], "", 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        threading.Thread(target=_relay, args=(process, lines), daemon=True).start()
        try:
            while line := lines.get(timeout=_HANG_AFTER_S):
                event = json.loads(line)
                name = event["name"] if event["event"] == "job" else name
                if event["event"] != "point":
                    continue
                if event["done"] <= reported.get(name, 0):
                    outcome.problems.append(f"{name}: point {event['done']} was reported twice")
                reported[name], seen = event["done"], seen + 1
                if seen % 2000 == 0:
                    outcome.megabytes.append((seen, psutil.Process(process.pid).memory_info().rss / 1e6))
                    _check_trail(bench, outcome)
                while plan and plan[0][0] <= sum(reported.values()):
                    if (kind := plan.pop(0)[1]) == "kill":
                        return False
                    bench.inject(kind)
            if process.wait():
                outcome.problems.append((out / "summary.txt").read_text(encoding="utf-8"))
        except queue.Empty:
            outcome.problems.append(f"It hung for {_HANG_AFTER_S} s")
        finally:
            process.kill()
            _check_trail(bench, outcome)
    return True


def _relay(process: "subprocess.Popen[str]", lines: "queue.SimpleQueue[str]") -> None:
    try:
        for line in process.stdout or ():
            lines.put(line)
    except ValueError:  # closed after a kill
        pass
    lines.put("")


def _check_trail(bench: sim_backends.SimulatedBench, outcome: Outcome) -> None:
    """Lost steps shift the carriage itself, by 2 mm each, which no program can prevent."""
    ends_m = np.array([move.end[:3] for move in bench.trail if not move.homing]).reshape(-1, 3)
    if (np.abs(ends_m[:, :2]) > _LIMIT_M + 0.002).any() or (
        (ends_m[:, 2] < _LOWEST_M) | (ends_m[:, 2] > _HIGHEST_M + 0.002)
    ).any():
        outcome.problems.append("A move left the limits")


def _compare(out: Path, side: int, outcome: Outcome) -> None:
    for job in json.loads((out / "summary.json").read_text(encoding="utf-8"))["jobs"]:
        scan = scanner.open_scan(out / job["scan"])
        if not (scan.complete and scan.done == len(np.unique(scan.points_m, axis=0)) >= side**2):
            outcome.problems.append(f"{job['name']} has points missing or doubled")
        samples = scan.samples(_FREQUENCY_HZ)
        errors = np.abs(samples.values / _DEVICE.field(_FREQUENCY_HZ, samples.probes) - 1)
        outcome.points, outcome.flagged = outcome.points + scan.done, outcome.flagged + scan.total - len(errors)
        outcome.worst_error = max(outcome.worst_error, float(errors.max()))
        if wrong := np.count_nonzero(errors > _WRONG_ABOVE):
            outcome.problems.append(f"{job['name']} has {wrong} wrong points without a flag")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        result = soak(Path(scratch), *(map(int, sys.argv[1:]) if sys.argv[1:] else (100_000, 1000, 50)))
    print(
        f"{result.points} points, {result.flagged} flagged, worst error {result.worst_error:.1e}; {result.kills} kills"
    )
    print(f"{result.faults.total()} faults: {dict(result.faults)}")
    print("Memory of the last process: " + ", ".join(f"{mb:.0f} MB at {seen}" for seen, mb in result.megabytes))
    print("\n".join(result.problems) or "No point was lost, doubled or wrong without a flag; no move left the limits.")
    sys.exit(bool(result.problems))
