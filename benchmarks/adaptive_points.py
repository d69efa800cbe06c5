"""Adaptive scans beside uniform grids of as many readings: field error, sources found, and bench time.

    python dev.py python benchmarks/adaptive_points.py

The error is that of `auto` against the noise-free field at all 41 x 41 candidates. Bench time is 0.15 s a reading, plus
travel at 40 mm/s and 200 mm/s2 on each axis. Each adaptive batch is toured by nearest neighbour and 2-opt, and the
uniform grid in a serpentine. Changing component costs nothing.
"""

import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import Samples, reconstruct
from tests.recon.scenes import ADAPTIVE_SCENES, Scene
from tests.recon.support import adaptive_scan, error, plane, probes_at, rows_of, with_noise, worst_miss_m

_SPEED_M_S, _ACCELERATION_M_S2, _READING_S = 0.04, 0.2, 0.15
_GOALS = {0.10: 5, 0.05: 10}  # accuracy: the full grid has this many times the readings allowed


def _travel_s(starts_m: np.ndarray, ends_m: np.ndarray) -> np.ndarray:
    way_m, ramps_m = np.abs(ends_m - starts_m).max(axis=-1), _SPEED_M_S**2 / _ACCELERATION_M_S2
    return np.where(way_m < ramps_m, 2 * np.sqrt(way_m / _ACCELERATION_M_S2), (way_m + ramps_m) / _SPEED_M_S)


def _tour(start_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    points_m = np.vstack([start_m, points_m])
    costs = np.pad(_travel_s(points_m[:, None], points_m), (0, 1))  # the last stop is anywhere, at no cost
    order, left = [0], list(range(1, len(points_m)))
    while left:
        order.append(left.pop(int(costs[order[-1], left].argmin())))
    stops = np.array([*order, len(points_m)])
    while True:
        a, b = stops[:-1], stops[1:]
        gains = np.triu(costs[a, b][:, None] + costs[a, b] - costs[np.ix_(a, a)] - costs[np.ix_(b, b)], 2)
        if gains.max() < 1e-9:
            return points_m[stops[1:-1]]
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        stops[i + 1 : j + 1] = stops[j:i:-1].copy()


def _bench_s(path_m: np.ndarray, readings: int) -> float:
    return float(_travel_s(path_m[:-1], path_m[1:]).sum()) + readings * _READING_S


def _uniform(scene: Scene, readings: int, peak: float) -> tuple[Samples, float]:
    """The smallest square grid over the same area with at least that many readings, and its bench time."""
    side = math.ceil(math.sqrt(readings / len(scene.components.split())))
    points_m = plane(side, np.ptp(scene.points_m[:, :2], axis=0) / (side - 1), scene.points_m[0, 2])
    probes = probes_at(points_m, scene.components)
    field = scene.field(probes)
    values = with_noise(field, scene.noise_db + 20 * np.log10(np.abs(field).max() / peak))
    lines = points_m.reshape(side, side, 3).copy()
    lines[1::2] = lines[1::2, ::-1]
    return Samples(scene.frequency_hz, probes, values), _bench_s(lines.reshape(-1, 3), len(values))


def _score(scene: Scene, samples: Samples, truth: Samples) -> str:
    result = reconstruct(samples, "auto", scene.options)
    found = sum(bool(worst_miss_m(result.sources, [at]) < 2 * scene.height_m) for at in scene.centres_m)
    field_error = error(result.model.field(truth.probes), truth.values)
    false = f" and {len(result.sources) - found} false" * (len(result.sources) > found)
    return f"{len(samples.values)} readings, error {field_error:.1%}, {found} of {len(scene.parts)} sources{false}"


def measure() -> list[tuple[str, str, str]]:
    """(what, target, measured)"""
    table = []
    for name, scene in ADAPTIVE_SCENES.items():
        full = scene.scan()
        truth = replace(full, values=scene.field(full.probes))
        peak = np.abs(truth.values).max()
        full_s = _uniform(scene, len(full.values), peak)[1]
        for accuracy, saving in _GOALS.items():
            batches, _ = adaptive_scan(full, accuracy, scene.options)
            rows, path_m = np.concatenate(batches), scene.points_m[:1]
            for batch in batches:
                path_m = np.vstack([path_m, _tour(path_m[-1], full.probes.points_m[batch])])
            text = _score(scene, rows_of(full, rows), truth)
            ours_s = _bench_s(path_m[1:], len(rows))
            grid, theirs_s = _uniform(scene, len(rows), peak)
            their_text = _score(scene, grid, truth)
            table.append(
                (
                    f"Adaptive to {accuracy:.0%}: {name}",
                    f"at most {len(full.values) // saving} readings",
                    f"{text}, {ours_s:.0f} s. Uniform grid: {their_text}, {theirs_s:.0f} s. Full grid: {full_s:.0f} s",
                )
            )
    return table


if __name__ == "__main__":
    for row in measure():
        print(" | ".join(row))
