"""Field tables, probes and scores shared by the tests and benchmarks of recon."""

import csv
import json
from pathlib import Path

import numpy as np

from recon import Probes, Samples
from recon._adaptive import first_points, next_points

CASES = Path(__file__).parents[1] / "data" / "cases"


def probes_at(points_m, components, length_m=0.0):
    """Every component, such as "Ex Hz", at every point."""
    points_m = np.atleast_2d(np.asarray(points_m, dtype=float))
    names = np.repeat(components.split(), len(points_m))
    return _probes(np.tile(points_m, (len(components.split()), 1)), names, length_m)


def plane(count, step_m, z_m, centre_m=(0.0, 0.0)):
    """Points of a grid, row by row. Count and step are one number, or one each for x and y."""
    counts, steps = np.broadcast_to(count, 2), np.broadcast_to(step_m, 2)
    x, y = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * s + c for n, s, c in zip(counts, steps, centre_m, strict=True)))
    return np.c_[x.ravel(), y.ravel(), np.full(x.size, z_m)]


def read_table(path):
    with open(path, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    points_m = np.array([[float(row[key]) for key in ("x_m", "y_m", "z_m")] for row in rows])
    values = np.array([complex(float(row["real"]), float(row["imag"])) for row in rows])
    return Samples(float(rows[0]["frequency_hz"]), _probes(points_m, [row["component"] for row in rows]), values)


def read_case(name):
    """The scan, the field to predict, and the answers."""
    folder = CASES / name
    answers = json.loads((folder / "answers.json").read_text(encoding="utf-8"))
    return read_table(folder / "scan.csv"), read_table(folder / "truth.csv"), answers


def rows_of(samples, rows):
    return Samples(samples.frequency_hz, samples.probes.take(rows), samples.values[rows])


def adaptive_scan(full, accuracy, options):
    """The batches of rows that the planner takes from a scan of every candidate, and its last advice."""
    batches, fresh = [first_points(full.probes, full.frequency_hz, options)], 0
    while True:
        advice = next_points(rows_of(full, np.concatenate(batches)), full.probes, accuracy, options, fresh=fresh)
        if advice.reason:
            return batches, advice
        batches.append(advice.rows)
        fresh = len(advice.rows)


def with_noise(values, below_peak_db, seed=0):
    if below_peak_db is None:
        return values
    real, imag = np.random.default_rng(seed).normal(size=(2, len(values)))
    return values + (real + 1j * imag) * np.abs(values).max() * 10 ** (-below_peak_db / 20) / np.sqrt(2)


def error(values, truth):
    return float(np.linalg.norm(values - truth) / np.linalg.norm(truth))


def worst_miss_m(sources, centres_m):
    """The farthest that any true centre lies from a source that was found."""
    return max(min((np.hypot(s.x_m - x, s.y_m - y) for s in sources), default=np.inf) for x, y, *_ in centres_m)


def _probes(points_m, names, length_m=0.0):
    directions = np.eye(3)[["xyz".index(name[1]) for name in names]]
    return Probes(points_m, directions, np.array([name[0] == "H" for name in names]), length_m)
