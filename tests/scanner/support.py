"""Small benches and jobs, and the command line as a user runs it."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomli_w

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
NFSCAN = [sys.executable, "-m", "scanner"]

BENCH = {
    "receiver": {"driver": "keysight-pna", "mode": "reference"},
    "stage": {
        "driver": "grbl",
        "speed": "50 mm/s",
        "acceleration": "500 mm/s2",
        "x": {"axis": "X", "origin": "-100 mm"},
        "y": {"axis": "Y", "origin": "-100 mm"},
        "z": {"axis": "Z", "origin": "-60 mm"},
    },
    "limits": {"x": ["-99 mm", "99 mm"], "y": ["-99 mm", "99 mm"], "z": ["2 mm", "59 mm"], "safe_z": "40 mm"},
    "probe": {"field": "E", "orientation": "y", "factor": "40 dB"},
    "simulation": {
        "clock_rate": 2000,
        "noise": "-200 dBm/Hz",
        "point_dipole": [{"centre": ["4 mm", "-3 mm", "0 mm"], "direction": [0.6, 0.8, 0], "moment": 1e-4}],
    },
}
JOB = {
    "bench": "bench.toml",
    "measure": {"frequencies": ["2 GHz"], "components": ["Ey"], "settle": "10 ms"},
    "grid": {"x": ["-20 mm", "20 mm"], "y": ["-15 mm", "15 mm"], "step": "10 mm", "heights": ["15 mm"]},
}


def changed(table, changes):
    """A copy with dotted keys set, or removed where the value is None."""
    table = copy.deepcopy(table)
    for dotted, value in (changes or {}).items():
        *sections, key = dotted.split(".")
        inner = table
        for section in sections:
            inner = inner.setdefault(section, {})
        if value is None:
            inner.pop(key, None)
        else:
            inner[key] = copy.deepcopy(value)
    return table


def write_settings(folder, job=None, bench=None):
    """Returns the job's path; its bench is bench.toml beside it."""
    (folder / "bench.toml").write_text(tomli_w.dumps(changed(BENCH, bench)), encoding="utf-8")
    (folder / "job.toml").write_text(tomli_w.dumps(changed(JOB, job)), encoding="utf-8")
    return folder / "job.toml"


def dipole_field(points_m, at_m, direction, frequency_hz):
    """The closed form for E of a Hertzian dipole of 1e-4 A m, written apart from recon's models."""
    offset = points_m - at_m
    distance = np.linalg.norm(offset, axis=1)[:, None]
    outward, moment = offset / distance, 1e-4 * np.array(direction)
    radial = outward * (outward @ moment)[:, None]
    k = 2 * np.pi * frequency_hz / 299792458
    near = 1 / (1j * k * distance) - 1 / (k * distance) ** 2
    field = (radial - moment + (3 * radial - moment) * near) * np.exp(-1j * k * distance) / distance
    return 1j * k * 376.730313 / (4 * np.pi) * field


def true_field(scan):
    """What BENCH's dipole gives at the scan's points."""
    rows, axis = np.arange(scan.total), ["xyz".index(name[1]) for name in scan.components]
    fields = (dipole_field(scan.points_m, (0.004, -0.003, 0), (0.6, 0.8, 0), hz) for hz in scan.frequencies_hz)
    return np.column_stack([field[rows, axis] for field in fields])


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def error_after_one_factor(found, truth):
    return error(found * np.vdot(found, truth) / np.vdot(found, found), truth)


def nfscan(*arguments, status=0, stdin=""):
    done = subprocess.run(
        [*NFSCAN, *map(str, arguments)], capture_output=True, text=True, input=stdin, cwd=ROOT, timeout=120
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def nfscan_json(*arguments):
    return json.loads(nfscan(*arguments, "--json").stdout)


def start(*arguments):
    pipe = subprocess.PIPE
    return subprocess.Popen([*NFSCAN, *map(str, arguments)], stdin=pipe, stdout=pipe, stderr=pipe, text=True, cwd=ROOT)


def wait_for_point(process, done):
    for line in process.stdout:
        event = json.loads(line)
        if event["event"] == "point" and event["done"] >= done:
            return event["done"]
    raise AssertionError(f"The scan ended before point {done}: {process.stderr.read()}")
