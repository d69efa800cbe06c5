"""The method surface: the speed of its fill, the reference antennas, and other scans without phase.

python dev.py python benchmarks/surface.py [fill] [antennas] [others]
"""

import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import Options
from recon._kernels import wavenumber
from recon._surface import box, plate, reconstruct_surface, sphere
from recon._surface.basis import Basis
from recon._surface.capacity import cores
from recon._surface.fill import fill
from recon._surface.quadrature import DEGREE_5, quartered
from tests.recon.support import error, plane, probes_at
from tests.recon.test_surface import ball, case_mesh, cylinder, dipoles, error_db, scan, spherical_table

VARIANTS = {"ours": Options(), "published": Options(variant="published")}


@contextmanager
def measured():
    """Wall and CPU seconds, and the most memory that the process held."""
    cost, done, process = {"GB": 0.0}, threading.Event(), psutil.Process()

    def watch():
        while not done.wait(0.02):
            cost["GB"] = max(cost["GB"], process.memory_info().rss / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    wall, cpu = time.perf_counter(), time.process_time()
    yield cost
    cost.update(wall=time.perf_counter() - wall, cpu=time.process_time() - cpu)
    done.set()


def numpy_fill(basis, probes, k, rule):
    """E of electric currents by the same potentials, vectorised over blocks of probes, triangles and nodes."""
    nodes, weights = rule
    nodes_m = nodes @ basis.corners_m
    matrix = np.empty((len(probes.points_m), basis.counts[0]), dtype=np.complex64)
    fluxes = basis.fluxes[: 3 * len(nodes_m)]
    for first in range(0, len(matrix), 16):
        points_m, sensed = probes.points_m[first : first + 16], probes.directions[first : first + 16]
        offsets_m = points_m[:, None, None] - nodes_m
        distances_m = np.sqrt(np.einsum("ptqj,ptqj->ptq", offsets_m, offsets_m))
        green = weights * np.exp(-1j * k * distances_m) / (4 * np.pi * distances_m)
        along_m = np.einsum("ptqj,pj->ptq", offsets_m, sensed)
        charge = (-(1 + 1j * k * distances_m) * green * along_m / distances_m**2).sum(axis=2)
        arms_m = np.einsum("ptij,pj->pti", points_m[:, None, None] - basis.corners_m, sensed)
        current = arms_m * green.sum(axis=2)[..., None] - (green * along_m).sum(axis=2)[..., None]
        local = -1j * (k * current / 2 + charge[..., None] / k)
        matrix[first : first + 16] = local.reshape(len(points_m), -1) @ fluxes
    return matrix


def fill_speed():
    samples, basis = spherical_table("horn", "scan-magnitude"), Basis(case_mesh("horn"), "electric")
    k, some = wavenumber(samples.frequency_hz), slice(None, None, 100)
    reference = numpy_fill(basis, samples.probes.take(some), k, quartered(DEGREE_5))
    fill(basis, samples.probes.take(some), k)  # compiles, the first time
    print(f"Fill of the horn, {len(samples.values)} x {basis.counts[0]}, {cores()} cores")
    costs = []
    for name, work in (("NumPy", lambda *problem: numpy_fill(*problem, DEGREE_5)), ("compiled", fill)):
        with measured() as cost:
            rows = work(basis, samples.probes, k)[some].copy()
        costs.append(cost)
        print(f"  {name:9} {cost['wall']:5.1f} s, {cost['cpu']:5.2f} s of CPU, error {error(rows, reference):.1e}")
    print(f"  {costs[0]['wall'] / costs[1]['wall']:.0f} times faster, {costs[0]['cpu'] / costs[1]['cpu']:.0f} by CPU")


def antennas():
    print("Antennas by NEC-2: error of the distant field (complex with phase, else of magnitudes)")
    for case in ("horn", "patch"):
        truth, mesh = spherical_table(case, "truth"), case_mesh(case)
        for name, options in {"with phase": Options(), **VARIANTS}.items():
            samples = spherical_table(case, "scan-magnitude" if name in VARIANTS else "scan")
            with measured() as cost:
                found = reconstruct_surface(samples, mesh, options)
            print(
                f"  {case:5} {name:10} {error_db(found, truth, samples.has_phase):6.1f} dB "
                f"({free_phase_db(found, truth):6.1f} dB complex, global phase free), "
                f"eq. 10 {found.figures['eq10']:.4f}, {cost['wall']:4.1f} s, {cost['cpu']:4.1f} s of CPU, "
                f"{cost['GB']:.2f} GB",
                flush=True,
            )


def free_phase_db(found, truth):
    predicted = found.model.field(truth.probes)
    return 20 * np.log10(error(predicted * np.exp(1j * np.angle(np.vdot(predicted, truth.values))), truth.values))


def others():
    print("Point dipoles without phase, noise 45 dB under the peak: complex error farther out, global phase free")
    rng, places_m = np.random.default_rng(0), plane(5, 0.05, 0)
    array = dipoles(places_m, [(0, 1, 0)] * 25, np.exp(-25j * places_m[:, 0]))
    cloud = dipoles(rng.uniform(-0.03, 0.03, (6, 3)), rng.normal(size=(6, 3)), np.exp(2j * np.pi * rng.random(6)))
    planes = np.r_[plane(25, 0.04, 0.1), plane(25, 0.04, 0.25)]
    cylinders = np.r_[cylinder(0.15, 0.8, 24, 17), cylinder(0.3, 0.8, 24, 17)]
    spheres = np.r_[ball(0.15, 300), ball(0.3, 300)]
    for title, device, mesh, points_m, parts, far_m in (
        ("steered array, two planes", array, plate((0.3, 0.3), 0.025), planes, "Ex Ey", plane(9, 0.12, 0.6)),
        ("six dipoles, two cylinders", cloud, box((0.1,) * 3, 0.02), cylinders, "Ex Ey Ez", cylinder(2, 2, 18, 7)),
        ("six dipoles, two spheres of H", cloud, sphere(0.07, 0.02), spheres, "Hx Hy Hz", ball(3, 100)),
    ):
        samples, truth = scan(device, probes_at(points_m, parts), 45, False), scan(device, probes_at(far_m, parts))
        levels = {name: free_phase_db(reconstruct_surface(samples, mesh, one), truth) for name, one in VARIANTS.items()}
        print(f"  {title:30}", ", ".join(f"{name} {level:.1f} dB" for name, level in levels.items()), flush=True)


if __name__ == "__main__":
    PARTS = {"fill": fill_speed, "antennas": antennas, "others": others}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
