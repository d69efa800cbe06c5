"""Sampled pattern matching: its speed, the studies of its paper, and devices computed by NEC-2.

    python dev.py python benchmarks/spm.py [speed] [studies] [devices] [magnitudes]

`magnitudes` gives the same devices, without phase, to the phaseless method. It and `devices` need nec2c.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import Options, Samples
from recon._fields import coupling
from recon._phaseless import reconstruct_phaseless
from recon._scan import prepare
from recon._spm import reconstruct_spm
from recon._spm._candidates import lay_out
from recon._spm._reconstruct import PHASES_DEG
from recon._spm._sweep import Matcher
from tests.recon.scenes import MM, C, Scene, antennas, dipole, loop, trace
from tests.recon.support import error, plane, probes_at, with_noise, worst_miss_m
from tests.recon.test_spm import lead_deg, matched, paper_scan, select_directly


def speed() -> None:
    scan = prepare(paper_scan(120), Options())
    fields = coupling(lay_out(scan, Options()).elements, scan.probes, scan.k, None)
    fields = np.ascontiguousarray(np.split(fields, 3, axis=1)[1])
    times = []
    for _ in range(3):
        start = time.process_time()
        sweep = Matcher(fields).sweep(scan.values, 100, PHASES_DEG)
        times.append(time.process_time() - start)
    start = time.process_time()
    direct = [select_directly(fields, scan.values, 100, phase)[0] for phase in PHASES_DEG]
    slow, fast = time.process_time() - start, float(np.median(times))
    same = np.array_equal(direct, sweep.picks)
    print(f"{len(PHASES_DEG)} phases x 100 selections, {fields.shape[1]} candidates, {len(fields)} readings")
    print(f"direct {slow:.2f} s, sweep {fast:.3f} s: {slow / fast:.0f} times faster; same selections: {same}")
    if not same or slow < 50 * fast:
        sys.exit("The sweep must pick the same candidates, at least 50 times faster.")


def studies() -> None:
    cases = {f"difference {d}": (d, 15, 0.075, 0.05) for d in (15, 30, 60, 90, 120, 150, 180)}
    cases |= {f"plane {s}, height {h}": (120, 20 * s + 1, 0.05, h) for h in (0.1, 0.5, 1) for s in (1, 2, 3)}
    cases |= {f"step {1 / (n - 1):g}": (120, n, 1 / (n - 1), 0.1) for n in (21, 11, 9, 6, 5, 3)}
    print("Lengths in wavelengths   peaks of the sweep   grouped: sources, phase difference")
    for name, case in cases.items():
        half_m = 0.525 * C / 2.42e9
        options = Options(source_box_m=((-half_m, half_m), (-half_m, half_m), (0, 0)), source_step_m=half_m / 17)
        result = reconstruct_spm(paper_scan(*case), replace(options, selections=100))
        sources = sorted(result.sources, key=lambda source: source.x_m)
        lead = f"{lead_deg(*sources):.1f}" if len(sources) == 2 else "-"
        print(f"{name:24} {sorted(result.details['peaks_deg'])!s:20} {len(sources)}, {lead}", flush=True)


def _devices() -> dict[str, Scene]:
    def fed(degrees: float, volts: float = 1) -> complex:
        return volts * np.exp(1j * np.radians(degrees))

    def pair(apart: float, degrees: float, volts: float = 1) -> list:
        return [dipole(-apart / 2 + 0.02, 0.04), dipole(apart / 2 + 0.02, -0.03, volts=fed(degrees, volts))]

    def traces(apart_mm: float, degrees: float, components: str) -> Scene:
        wires = [trace([(-20, y), (20, y)], 1.5, v) for y, v in ((0.7, 1), (0.7 + apart_mm, fed(degrees)))]
        return Scene(1e8, wires, plane((21, 17), (3 * MM, 2 * MM), 4.5 * MM), components, 35, Options(1.5 * MM, 0.0))

    near, wide = plane(15, 0.08, 0.12), plane(19, 0.1, 0.12)
    three = [dipole(-0.4, 0.42, 0), dipole(0.45, 0.1, volts=fed(70)), dipole(-0.25, -0.45, 45, volts=fed(200))]
    four = [
        dipole(x, y, volts=fed(d)) for x, y, d in ((-0.6, 0.3, 0), (-0.2, -0.3, 50), (0.2, 0.3, 170), (0.6, 0, 280))
    ]
    deep = antennas(2e9, [dipole(-0.25, 0.1), dipole(0.25, -0.1, volts=fed(60), z=-0.2)], near, "Ex Ey", 35)
    box = tuple((low * C / 2e9, high * C / 2e9) for low, high in ((-0.5, 0.5), (-0.5, 0.5), (-0.3, 0.02)))
    return {
        "one, 30 degrees askew": antennas(9e8, [dipole(0.1, -0.06, 30)], near, "Ex Ey", 25),
        **{f"0.2 apart, fed {d}": antennas(2e9, pair(0.2, d), near, "Ey", 30) for d in (0, 15, 90, 180)},
        "0.4 apart, one 14 dB down": antennas(2e9, pair(0.4, 45, 0.2), near, "Ey", 30),
        "0.5 apart, noise at 15 dB": antennas(2e9, pair(0.5, 150), near, "Ey", 15),
        "0.5 apart, 0.05 up": antennas(2e9, pair(0.5, 60), plane(21, 0.05, 0.05), "Ey", 30),
        "0.5 apart, 0.5 up": antennas(2e9, pair(0.5, 60), plane(15, 0.15, 0.5), "Ey", 30),
        "0.3 apart, Hx": antennas(5.8e9, pair(0.3, 120), near, "Hx", 30),
        "three angles": antennas(2e9, three, wide, "Ex Ey", 30),
        "four": antennas(2e9, four, wide, "Ey", 30),
        "two depths": replace(deep, options=Options(source_box_m=box)),
        "two loops": antennas(2e9, [loop(-0.4, 0.3, 0.1), loop(0.35, -0.2, 0.08, fed(80))], wide, "Hz", 30),
        "traces 4 mm, common": traces(4, 0, "Hy"),
        "traces 4 mm, differential": traces(4, 180, "Hy"),
        "traces 2 mm, common": traces(2, 0, "Hy Hz"),
        "traces 2 mm, differential": traces(2, 180, "Hy Hz"),
        "traces 6 mm, mixed": traces(6, 90, "Hz"),
    }


@dataclass(frozen=True)
class Computed:
    samples: list[Samples]  # without noise
    phases_deg: list[float]  # of the mean current on each wire


def _by_nec(scene: Scene, planes_m: list[np.ndarray]) -> Computed:
    cards, feeds, firsts, count = ["CE"], [], [], 0
    for wire in scene.parts:
        path, centres = np.asarray(wire.path_m), []
        lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
        for a, b, length in zip(path[:-1], path[1:], lengths, strict=True):
            pieces = int(21 * length / lengths.sum()) | 1
            cards.append(f"GW 1 {pieces} " + " ".join(f"{v:.7g}" for v in (*a, *b, wire.radius_m)))
            centres += [a + (b - a) * (n + 0.5) / pieces for n in range(pieces)]
        fed = count + 1 + np.linalg.norm(np.array(centres) - wire.feed_m, axis=1).argmin()
        feeds.append(f"EX 0 0 {fed} 0 {wire.volts.real:.7g} {wire.volts.imag:.7g}")
        firsts.append(count)
        count += len(centres)
    cards += ["GE 0"] if scene.options.ground_z_m is None else ["GE 1", "GN 1"]
    cards += [f"FR 0 1 0 0 {scene.frequency_hz / 1e6} 0", *feeds]
    for points in planes_m:
        x, y = np.unique(points[:, 0]), np.unique(points[:, 1])
        numbers = " ".join(f"{v:.7g}" for v in (*points[0], x[1] - x[0], y[1] - y[0], 0))
        cards.append(f"N{scene.components[0]} 0 {len(x)} {len(y)} 1 {numbers}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN", ""]))
        subprocess.run(["nec2c", "-i", "in", "-o", "out"], cwd=folder, check=True)
        rows = [line.split() for line in Path(folder, "out").read_text().split("CURRENTS AND LOCATION")[1].splitlines()]
    currents, table = (np.array([r for r in rows if len(r) == n and r[0][-1].isdigit()], dtype=float) for n in (10, 9))
    fields = np.split(table[:, 3::2] * np.exp(1j * np.radians(table[:, 4::2])), len(planes_m))
    axes = ["xyz".index(name[1]) for name in scene.components.split()]
    samples = [
        Samples(scene.frequency_hz, probes_at(points, scene.components), field[:, axes].T.ravel())
        for points, field in zip(planes_m, fields, strict=True)
    ]
    return Computed(samples, np.angle(np.add.reduceat(currents[:, 6] + 1j * currents[:, 7], firsts), deg=True).tolist())


def _raised(scene: Scene, heights: float) -> np.ndarray:
    return scene.points_m + np.array([0, 0, heights * scene.height_m])


def devices() -> None:
    print(f"{'':28} sources  miss/height  phase error  error 3 times as high  modes")
    for name, scene in _devices().items():
        nec = _by_nec(scene, [scene.points_m, _raised(scene, 2)])
        scan, truth = nec.samples
        start = time.process_time()
        result = reconstruct_spm(replace(scan, values=with_noise(scan.values, scene.noise_db)), scene.options)
        took = time.process_time() - start
        centres = np.array(
            [(*c[:2], max(p[2] for p in w.path_m)) for c, w in zip(scene.centres_m, scene.parts, strict=True)]
        )
        found, misses = matched(result.sources, centres)
        slips = [
            abs((s.phase_deg - true + 180) % 360 - 180)
            for s, true in zip(found, nec.phases_deg, strict=True)
            if s.phase_deg is not None
        ]
        print(
            f"{name:28} {len(result.sources)} of {len(centres)} {misses.max() / scene.height_m:8.2f} "
            f"{max(slips, default=np.nan):12.1f} {error(result.model.field(truth.probes), truth.values):14.3f} "
            f"{took:8.1f} s  {' '.join(pair['mode'] for pair in result.details['neighbours'])}",
            flush=True,
        )


def magnitudes() -> None:
    print(f"{'':28} heights  sources  miss/height  trust  held out  spread  error 3 times as high")
    for name, scene in _devices().items():
        if scene.options.source_box_m:
            continue
        *planes, truth = _by_nec(scene, [scene.points_m, _raised(scene, 0.8), _raised(scene, 2)]).samples
        for count in (1, 2):
            probes = probes_at(scene.points_m, scene.components)
            rows = np.tile(np.arange(len(probes.magnetic)), count)
            probes = replace(probes.take(rows), points_m=np.vstack([p.probes.points_m for p in planes[:count]]))
            values = np.abs(with_noise(np.concatenate([p.values for p in planes[:count]]), scene.noise_db))
            start = time.process_time()
            result = reconstruct_phaseless(Samples(scene.frequency_hz, probes, values + 0j, False), scene.options)
            took, trust = time.process_time() - start, result.details["trust"]
            print(
                f"{name:28} {count:4} {len(result.sources):5} of {len(scene.parts)} "
                f"{worst_miss_m(result.sources, scene.centres_m) / scene.height_m:8.2f} {trust['level']:>10} "
                f"{trust['held_out_error']:8.3f} {trust['spread']:8.3f} "
                f"{error(result.model.magnitude(truth.probes), np.abs(truth.values)):8.3f} {took:8.1f} s"
                f"{'  rough list' * any('peaks of the current' in w for w in result.warnings)}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, studies, devices, magnitudes)}
    for chosen in sys.argv[1:] or parts:
        if chosen not in parts:
            sys.exit(f"There is no part {chosen!r}. Choose from {', '.join(parts)}.")
        if chosen in ("devices", "magnitudes") and not shutil.which("nec2c"):
            sys.exit(f"The part {chosen} needs nec2c. Install it, or name the other parts.")
        parts[chosen]()
