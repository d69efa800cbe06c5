"""The three variants of the method traces on NEC-2's fields, how far its spreads hold, and the cost of many starts.

    python dev.py python -m benchmarks.traces

The whole method also fills its matrix and refines the best starts, so the iteration is timed by itself too.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from recon import Options, Samples
from recon._scan import prepare
from recon._traces import VARIANTS, Board, Branch, reconstruct_traces
from recon._traces.phaseless import iterate
from recon._traces.problem import Problem
from recon._traces.system import build_system
from scanner._boards import read_board
from tests.recon.support import CASES, plane, probes_at, read_case, with_noise
from tests.recon.test_traces_theory import biot_savart, loaded, over_ground

_FREQUENCIES = ("10MHz", "100MHz", "1GHz")
_MOST_SINGLES = 20
_BOARDS = 48


def _case(name: str) -> tuple[Samples, Samples, dict[str, float], Board]:
    """As in the paper, each trace is bounded by its source's voltage at every frequency."""
    samples, truth, answers = read_case(f"traces-{name}")
    currents = {trace["name"]: trace["mean_current_a"] for trace in answers["traces"]}
    return samples, truth, currents, read_board(CASES / "traces-10MHz" / "board.toml")


def compare_variants() -> None:
    print("Worst error in dB of the six mean currents / of Ez at 1, 3 and 10 m; ?: reported as uncertain")
    print(f"{'':22}" + "".join(f"{variant:>16}" for variant in VARIANTS))
    for name in _FREQUENCIES:
        samples, truth, currents, board = _case(name)
        for has_phase in (True, False):
            cells = []
            for variant in VARIANTS:
                found = reconstruct_traces(replace(samples, has_phase=has_phase), board, Options(variant=variant))
                amps = [trace["mean_current_a"] / currents[trace["name"]] for trace in found.details["traces"]]
                field = found.model.field(truth.probes) / truth.values
                amps_db, field_db = (np.abs(20 * np.log10(np.abs(ratios))).max() for ratios in (amps, field))
                cells.append(f"{amps_db:.2f} / {field_db:4.1f}{' ' if found.details['distant_determined'] else '?'}")
            print(f"{name:7}{'with' if has_phase else 'without':8}phase  " + "".join(f"{cell:>16}" for cell in cells))


def _random_board(seed: int) -> tuple[Samples, Board, dict[str, float]]:
    """Bent wires whose currents span 40 dB, some outside the scan. Some boards omit one, and half have loads."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 16)
    probes = probes_at(plane(15, 0.005, rng.uniform(0.003, 0.008)), ("Hx Hy", "Hz", "Hx Hy Hz")[seed % 3])
    traces, currents, field = [], {}, 0
    for name in map(str, range(count)):
        path_m = tuple(map(tuple, rng.uniform(-0.05, 0.05, 2) + np.cumsum(0.02 * rng.normal(size=(3, 2)), axis=0)))
        height_m, currents[name] = rng.uniform(0.0005, 0.0015), 0.01 * 10 ** rng.uniform(-2, 0)
        amps = currents[name] * np.exp(2j * np.pi * rng.random())
        field = field + amps * biot_savart(over_ground(path_m, height_m), probes)
        traces.append(loaded(name, Branch(path_m, height_m, 1e-4), 50 if seed % 2 else None))
    return Samples(1e6, probes, with_noise(field, 40, seed)), Board(tuple(traces[seed % 4 == 3 :])), currents


def check_spreads() -> None:
    print(f"\n{_BOARDS} random boards at 1 MHz, by Biot-Savart, with noise 40 dB under the peak")
    for has_phase in (True, False):
        count, errors_db, outside = 0, [], 0
        for samples, board, currents in map(_random_board, range(_BOARDS)):
            for trace in reconstruct_traces(replace(samples, has_phase=has_phase), board).details["traces"]:
                count += 1
                if trace["determined"]:
                    errors_db.append(abs(20 * np.log10(trace["mean_current_a"] / currents[trace["name"]])))
                    outside += abs(trace["mean_current_a"] - currents[trace["name"]]) > trace["spread_a"]
        print(
            f"{'with' if has_phase else 'without'} phase: {len(errors_db)} of {count} determined; of those, {outside} "
            f"outside their spread, {sum(error > 2 for error in errors_db)} over 2 dB, worst {max(errors_db):.1f} dB"
        )


def _cpu_s(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _singly(problem: Problem, sizes: np.ndarray) -> None:
    for seed in range(100):
        iterate(problem, sizes, 1, "both", np.random.default_rng(seed))


def cost_of_starts() -> bool:
    print(f"\n100 starts at once, in single starts of CPU time (target: at most {_MOST_SINGLES})")
    print(f"{'':20}{'iteration alone':>18}{'whole method':>15}")
    worst = 0.0
    for name in _FREQUENCIES:
        samples, _, _, board = _case(name)
        samples = replace(samples, values=np.abs(samples.values) + 0j)
        scan = prepare(samples, Options())
        sizes, samples = np.abs(scan.values), replace(samples, has_phase=False)
        for variant in ("kirchhoff", "terminated"):
            system = build_system(scan, board, variant, False)
            problem = Problem.of(system.matrix, system.limits, scan.values, 0.02 * np.sqrt(np.mean(sizes**2)))
            at_once_s = _cpu_s(lambda: iterate(problem, sizes, 100, "both", np.random.default_rng(0)))  # noqa: B023
            alone = 100 * at_once_s / _cpu_s(partial(_singly, problem, sizes))
            many_s, one_s = (
                _cpu_s(partial(reconstruct_traces, samples, board, Options(variant=variant, starts=starts)))
                for starts in (100, 1)
            )
            print(f"{name:8}{variant:12}{alone:18.1f}{many_s / one_s:15.1f}")
            worst = max(worst, alone, many_s / one_s)
    return worst <= _MOST_SINGLES


if __name__ == "__main__":
    compare_variants()
    check_spreads()
    sys.exit(0 if cost_of_starts() else 1)
