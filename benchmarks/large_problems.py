"""Time and memory of large scans, and coherence beside Acoular's CLEAN-SC. Times are CPU times on one thread.

    python dev.py python benchmarks/large_problems.py

Each case runs in a process of its own, so that its peak memory is its own. Linux and macOS only. Acoular is looked for
in this Python, or in the one that the environment variable ACOULAR_PYTHON names.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import reconstruct
from recon._grid import grid_under
from recon._operators import operator_for
from recon._regularised import choose_damping, solve_dense, solve_iteratively
from recon._scan import prepare
from tests.recon.scenes import Scene, antennas, dipole
from tests.recon.support import error, plane, probes_at
from tests.recon.test_coherence_support import WAVELENGTH_M, Rig, dipoles, miss_m

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_STEPS = 300
_SOURCES_M = np.array([(-0.43, 0.31, 0), (0.37, 0.22, 0), (0.08, -0.46, 0)]) * WAVELENGTH_M
_AMPLITUDES = np.array([1, 0.7, 0.5])
# Each peer works on its own physics: dipoles for us, monopoles for Acoular, with the same places, noise and records.
_CLEAN_SC = """
import json, sys, time
import numpy as np
import acoular as ac
ac.config.global_caching = "none"
given = np.load(sys.argv[1])
half, step = float(given["half"]), float(given["step"])
def locate():
    spectra = ac.PowerSpectraImport(csm=given["csm"][None], frequencies=343.0)  # a wavelength of 1 m
    grid = ac.RectGrid(x_min=-half, x_max=half, y_min=-half, y_max=half, z=0.0, increment=step)
    steer = ac.SteeringVector(
        grid=grid, mics=ac.MicGeom(pos_total=given["points"].T), env=ac.Environment(c=343.0), steer_type="true location"
    )
    levels = ac.BeamformerCleansc(freq_data=spectra, steer=steer, cached=False).synthetic(343.0, 0).ravel()
    return grid.pos.T[levels > 1e-3 * levels.max()]
locate()  # compiles
began = time.process_time()
found = locate()
seconds = time.process_time() - began
miss = max(np.linalg.norm(found - source, axis=1).min() for source in given["sources"])
print(json.dumps({"seconds": seconds, "miss": miss, "sources": len(found)}))
"""


def _scene(count: int) -> Scene:
    return antennas(2e9, [dipole(-0.33, 0.27), dipole(0.41, -0.22, volts=1j)], plane(count, 0.1, 0.1), "Ey", 30)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began_s = time.process_time()
    return work(), time.process_time() - began_s


def _against_dense(count: int) -> dict[str, float]:
    """The same problem both ways. Only the FFT's time includes choosing the regularisation."""
    scene = _scene(count)
    samples = scene.scan()
    scan = prepare(samples, scene.options)
    grid = grid_under(scan)

    def by_fft() -> Any:
        operator = operator_for(scan, grid)
        damping = choose_damping(operator, scan.values, None, scan.least_regularisation, _STEPS)
        return operator, damping, solve_iteratively(operator, scan.values, damping, _STEPS)

    (operator, damping, fast), fft_s = min((_timed(by_fft) for _ in range(3)), key=lambda run: run[1])
    # The matrix is copied from one element's field, the quickest way to fill it.
    (dense, _), dense_s = _timed(lambda: solve_dense(operator.columns(np.arange(grid.size)), scan.values, damping))
    whole_s = _timed(lambda: reconstruct(samples, "fourier"))[1]
    return {"fft_s": fft_s, "dense_s": dense_s, "whole_s": whole_s, "difference": error(fast, dense)}


def _reconstruction(count: int, method: str) -> dict[str, float]:
    scene = _scene(count)
    samples, truth = scene.scan(), scene.truth()
    reconstruct(_scene(9).scan())  # loads SciPy
    result, seconds = _timed(lambda: reconstruct(samples, method))
    higher = probes_at(scene.points_m * [1, 1, 3], "Ey")
    return {
        "seconds": seconds,
        "error": error(result.model.field(truth.probes), truth.values),
        "sources": len(result.sources),
        "elements": result.figures["elements"],
        "predict_s": _timed(lambda: result.model.field(higher))[1],
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6),
    }


def _coherence(count: int, height: float) -> dict[str, Any]:
    """Three independent sources under count x count points of one component, with the whole matrix measured."""
    points = plane(count, 2 / (count - 1), height)
    probes = probes_at(points * WAVELENGTH_M, "Ey")
    rig = Rig(probes, dipoles(_SOURCES_M, amplitudes=_AMPLITUDES).field(probes), reach_m=1e-6)
    pairs = rig.full()
    reconstruct(replace(rig).passes(0, count, -1 % count**2, count**2 // 2))  # loads SciPy
    result, seconds = _timed(lambda: reconstruct(pairs))
    ours = {"seconds": seconds, "miss": miss_m(result.sources, _SOURCES_M) / WAVELENGTH_M}
    ours["sources"] = len(result.sources)

    def white(rows: int) -> np.ndarray:
        return rig.rng.normal(size=(rows, rig.samples, 2)).view(complex)[..., 0] / np.sqrt(2)

    sources = _SOURCES_M / WAVELENGTH_M
    distances = np.linalg.norm(points[:, None] - sources, axis=-1)
    gains = _AMPLITUDES * np.exp(-2j * np.pi * distances) / distances
    noise = np.linalg.norm(gains, axis=1).max() * 10 ** (-rig.noise_db / 20)
    records = gains @ white(len(sources)) + noise * white(len(points))
    with tempfile.TemporaryDirectory() as folder:
        csm = records @ records.conj().T / rig.samples
        np.savez(Path(folder) / "given.npz", csm=csm, points=points, sources=sources, half=1.2, step=0.05)
        command = [os.environ.get("ACOULAR_PYTHON", sys.executable), "-c", _CLEAN_SC, "given.npz"]
        try:
            run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        except OSError as fault:
            return {"ours": ours, "skipped": str(fault)}
    if run.returncode:
        return {"ours": ours, "skipped": run.stderr.strip().splitlines()[-1]}
    return {"ours": ours, "theirs": json.loads(run.stdout.splitlines()[-1])}


_CASES = {case.__name__: case for case in (_against_dense, _reconstruction, _coherence)}


def _apart(case: Callable[..., Any], *arguments: Any) -> Any:
    command = [sys.executable, __file__, case.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | _ONE_THREAD))


def _summary(run: dict[str, float]) -> str:
    return "{seconds:.1f} s, {gigabytes:.2f} GB, error {error:.1%}, {sources} of 2 sources".format(**run)


def measure() -> list[tuple[str, str, str]]:
    """(what, target, measured)"""
    dense = _apart(_against_dense, 64)
    small, large, huge = (_apart(_reconstruction, count, "auto") for count in (64, 201, 641))
    unthinned = _apart(_reconstruction, 201, "fourier")
    table = [
        (
            "64 x 64, FFT against dense regularised least squares",
            "100 times faster, the same to 1 %",
            f"{dense['dense_s'] / dense['fft_s']:.0f} times ({dense['fft_s']:.2f} s, {dense['dense_s']:.1f} s), "
            f"currents differ by {dense['difference']:.3%}; fourier with its survey {dense['whole_s']:.1f} s",
        ),
        (
            "auto, 201 x 201 against 64 x 64",
            "at most 15 times as long, under 1 GB",
            f"{large['seconds'] / small['seconds']:.1f} times: {_summary(large)}",
        ),
        ("auto, 641 x 641", "under 4 GB", _summary(huge)),
        ("eigenmode, 101 x 101", "runs", _summary(_apart(_reconstruction, 101, "eigenmode"))),
        (
            f"predicting 201 x 201 points from {unthinned['elements']:.0f} elements",
            "quicker than reconstructing",
            f"{unthinned['predict_s']:.2f} s against {unthinned['seconds']:.1f} s",
        ),
    ]
    told = "{seconds:.2f} s, worst miss {miss:.3f} wavelength, {sources} listed for 3"
    for height in (0.2, 1.0):
        both = _apart(_coherence, 21, height)
        theirs = told.format(**both["theirs"]) if "theirs" in both else f"skipped ({both['skipped']})"
        what = f"coherence beside CLEAN-SC, 441 points {height:g} wavelength up"
        table.append((what, "for comparison", f"ours {told.format(**both['ours'])}; Acoular {theirs}"))
    return table


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_CASES[sys.argv[1]](*json.loads(sys.argv[2]))))
    else:
        for row in measure():
            print(" | ".join(row))
