"""The method surface against NEC-2 and closed forms."""

import csv
import gzip
import re
from dataclasses import replace

import numpy as np
import pytest

from recon import Elements, Kind, Options, Probes, ReconstructionError, Samples, SourceModel
from recon._surface import Mesh, box, capacity, plate, reconstruct_surface, repair, sphere
from recon._surface.published import scan_surfaces
from tests.recon.support import CASES, error, plane, probes_at, read_case, rows_of, with_noise, worst_miss_m

HZ = 2_997_924_580.0  # a wavelength of 100 mm
PAIR_M = [(-0.04, 0.0, 0.0), (0.05, 0.02, 0.0)]
PLATE = plate((0.2, 0.15), 0.02)


def spherical_table(case, name):
    with gzip.open(CASES / case / f"{name}.csv.gz", "rt") as file:
        rows = list(csv.reader(file))[1:]
    points_m, numbers = (np.array([row[part] for row in rows], dtype=float) for part in (slice(3), slice(5, None)))
    phi = np.cross([0, 0, 1], points_m)
    directions = np.where([[row[4] == "Ephi"] for row in rows], phi, np.cross(phi, points_m))
    probes = Probes(points_m, directions / np.linalg.norm(directions, axis=1)[:, None], np.zeros(len(rows), bool))
    return Samples(float(rows[0][3]), probes, numbers @ np.array([1, 1j])[: numbers.shape[1]], numbers.shape[1] == 2)


def case_mesh(case):
    text = gzip.decompress((CASES / case / "surface.stl.gz").read_bytes()).decode()
    vertices_m = np.array(re.findall(r"vertex (\S+) (\S+) (\S+)", text), dtype=float)
    return repair(Mesh(vertices_m, np.arange(len(vertices_m)).reshape(-1, 3)))[0]


def error_db(found, truth, has_phase):
    predicted = found.model.field(truth.probes)
    return 20 * np.log10(error(predicted, truth.values) if has_phase else error(abs(predicted), abs(truth.values)))


def dipoles(centres_m, directions, moments, kind=Kind.ELECTRIC, hz=HZ, ground_z_m=None):
    count, directions = len(moments), np.array(directions, dtype=float)
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    elements = Elements(np.array(centres_m, dtype=float), directions, np.zeros(count), np.full(count, kind, np.uint8))
    return SourceModel(hz, elements, np.array(moments, dtype=complex), ground_z_m)


def scan(device, probes, noise_db=None, has_phase=True):
    return Samples(device.frequency_hz, probes, with_noise(device.field(probes), noise_db), has_phase)


def ball(radius_m, count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, 2.39996 * np.arange(count)
    return radius_m * np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


def cylinder(radius_m, height_m, around, along):
    turn, z = (a.ravel() for a in np.meshgrid(np.arange(around) * 2 * np.pi / around, np.linspace(-0.5, 0.5, along)))
    return np.c_[radius_m * np.cos(turn), radius_m * np.sin(turn), height_m * z]


PAIR = dipoles(PAIR_M, [(0, 1, 0), (1, 1, 0)], [1, 0.7j])
ABOVE = probes_at(plane(15, 0.025, 0.04), "Ex Ey")
TWO_PLANES = probes_at(np.r_[plane(17, 0.025, 0.04), plane(17, 0.025, 0.1)], "Ex Ey")
FARTHER = probes_at(plane(7, 0.04, 0.25), "Ex Ey")


@pytest.mark.parametrize(
    ("case", "every", "unknowns", "name"),
    [("patch", 7, 1980, "scan"), ("patch", 7, 1980, "scan-magnitude"), ("horn", 3, 2788, "scan")],
)
def test_antennas_computed_by_nec(case, every, unknowns, name):
    samples = rows_of(full := spherical_table(case, name), slice(None, None, every))
    found = reconstruct_surface(replace(samples, has_phase=full.has_phase), case_mesh(case))
    assert error_db(found, rows_of(spherical_table(case, "truth"), slice(None, None, 3)), full.has_phase) <= -30
    assert found.figures["unknowns"] == unknowns
    assert found.figures["eq10"] < 0.01


def test_the_published_iteration_converges_less_far():
    samples = replace(rows_of(spherical_table("patch", "scan-magnitude"), slice(None, None, 7)), has_phase=False)
    found = reconstruct_surface(samples, case_mesh("patch"), Options(variant="published"))
    assert 0.005 < found.figures["eq10"] < 0.1
    assert found.curves["convergence"][-1] < found.curves["convergence"][0] / 2


def test_wire_dipoles_computed_by_nec_are_found_with_their_phases():
    samples, truth, answers = read_case("phased-120")
    found = reconstruct_surface(samples, plate((0.2, 0.2), 0.02))
    assert error_db(found, truth, True) < -28
    assert len(found.sources) == 2
    for true in answers["sources"]:
        nearest = min(found.sources, key=lambda source: abs(source.x_m - true["x_m"]))
        assert worst_miss_m([nearest], [(true["x_m"], true["y_m"])]) < 0.006
        assert nearest.phase_deg == pytest.approx(true["phase_deg"], abs=12)


@pytest.mark.parametrize("currents", [None, "both"])
def test_two_planes_without_phase_give_the_complex_field(currents):
    found = reconstruct_surface(scan(PAIR, TWO_PLANES, 50, False), PLATE, Options(currents=currents))
    predicted, truth = found.model.field(FARTHER), PAIR.field(FARTHER)
    assert error(predicted * np.exp(1j * np.angle(np.vdot(predicted, truth))), truth) < 0.05
    assert worst_miss_m(found.sources[:2], PAIR_M) < 0.01
    assert all(source.phase_deg is None for source in found.sources)


def test_an_open_phase_between_the_polarisations_is_reported():
    # Ex comes from My alone and Ey from Mx alone, so no magnitude ties the two together.
    device = dipoles(PAIR_M, [(0, 1, 0), (1, 1, 0)], [1, 0.7j], Kind.MAGNETIC)
    found = reconstruct_surface(scan(device, TWO_PLANES, 50, False), PLATE, Options(currents="magnetic"))
    assert error_db(found, scan(device, FARTHER), False) < -30
    assert any("equally well" in warning for warning in found.warnings)


def test_one_surface_without_phase_is_doubted():
    found = reconstruct_surface(scan(PAIR, ABOVE, 40, False), PLATE, Options(starts=2))
    assert any("second surface" in warning for warning in found.warnings)


def test_h_on_a_cylinder_gives_e_as_close_to_a_sphere_as_the_result_says():
    device = dipoles([(0.01, 0, 0.005), (-0.01, 0.005, 0)], [(0, 0, 1), (1, 0, 1)], [1, -0.5j])
    found = reconstruct_surface(scan(device, probes_at(cylinder(0.1, 0.4, 16, 13), "Hx Hy Hz"), 70), sphere(0.04, 0.02))
    close = probes_at(ball(0.04 + found.figures["safe_distance_m"], 60), "Ex Ey Ez")
    assert found.figures["safe_distance_m"] < 0.03
    assert error(found.model.field(close), device.field(close)) < 0.05
    assert {"electric_a_m", "magnetic_v_m"} <= set(found.curves)


def test_loops_over_ground_at_a_low_frequency():
    places_m = [(-0.02, 0, -0.002), (0.02, 0.01, -0.002)]
    device = dipoles(places_m, [(0, 1, 0), (1, 0, 0)], [1, 0.6j], Kind.MAGNETIC, 1e7, -0.003)
    options = Options(currents="magnetic", ground_z_m=-0.003)
    samples = scan(device, probes_at(plane(15, 0.007, 0.01), "Hx Hy"), 50)
    found = reconstruct_surface(samples, plate((0.08, 0.06), 0.007), options)
    assert error_db(found, scan(device, probes_at(plane(5, 0.02, 0.03), "Hx Hy Hz")), True) < -26
    assert worst_miss_m(found.sources[:2], places_m) < 0.004


@pytest.mark.parametrize("noise_db", [15, 30, 60])
def test_the_iteration_stops_at_the_noise(noise_db):
    samples = scan(PAIR, ABOVE, noise_db)
    noise = np.linalg.norm(samples.values - PAIR.field(ABOVE)) / np.linalg.norm(samples.values)
    assert 0.6 * noise < reconstruct_surface(samples, PLATE).residual < 1.1 * noise


def test_order_scale_and_phase_of_the_rows_do_not_matter():
    samples, factor = scan(PAIR, ABOVE, 40), 1e-9j
    shuffled = rows_of(samples, np.random.default_rng(0).permutation(len(samples.values)))
    first, second = (
        reconstruct_surface(s, PLATE) for s in (samples, replace(shuffled, values=shuffled.values * factor))
    )
    assert error(second.model.field(FARTHER), first.model.field(FARTHER) * factor) < 2e-3


def test_magnetic_currents_stay_in_their_region():
    region = PLATE.vertices_m[PLATE.triangles].mean(axis=1)[:, 0] > 0
    sizes = reconstruct_surface(scan(PAIR, ABOVE, 40), replace(PLATE, magnetic=region)).curves["magnetic_v_m"]
    assert np.array_equal(sizes > 0, region)


def test_a_cad_box_is_refined():
    found = reconstruct_surface(scan(PAIR, ABOVE, 50), box((0.14, 0.08, 0.02), 1.0), Options(currents="electric"))
    assert "refined from 12" in found.warnings[0]
    assert error_db(found, scan(PAIR, FARTHER), True) < -26


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        (plate((200, 150), 50), Options(), "far too coarse.*unit"),
        (plate((2e-4, 1.5e-4), 1), Options(), "0.2 x 0.15 x 0 mm.*unit"),
        (box((0.1, 0.1, 0.1), 0.02), Options(), "inside"),
        (plate((0.1, 0.1), 0.02, (0, 0, 0.04)), Options(), "touches"),
        (Mesh(PLATE.vertices_m[:, [2, 0, 1]] + [0.007, 0, 0], PLATE.triangles), Options(), "crosses"),
        (PLATE, Options(ground_z_m=0.01), "under the ground"),
        (PLATE, Options(ground_z_m=0.0), "lies in the ground"),
        (PLATE, Options(currents="all"), "electric, magnetic or both"),
        (PLATE, Options(variant="published"), "without phase"),
        (replace(PLATE, magnetic=np.arange(len(PLATE.triangles)) == 0), Options(), "Enlarge"),
    ],
)
def test_refusals(mesh, options, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_surface(scan(PAIR, ABOVE), mesh, options)


def test_a_problem_over_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes", lambda: 10**8)
    with pytest.raises(ReconstructionError, match=r"450 readings and 222 unknowns.*GB.*coarsen"):
        reconstruct_surface(scan(PAIR, ABOVE), PLATE)


@pytest.mark.parametrize(
    "parts",
    [
        [plane(9, 0.02, 0.05), plane(9, 0.02, 0.06), plane(7, 0.03, 0.1)],
        [ball(1, 200), ball(1.5, 300)],
        [cylinder(0.2, 1, 24, 15), cylinder(0.3, 1, 24, 15)],
        [ball(1, 200)],
    ],
)
def test_a_scan_is_divided_into_its_surfaces(parts):
    assert [len(rows) for rows in scan_surfaces(np.vstack(parts), np.zeros(3))] == [len(part) for part in parts]


@pytest.mark.parametrize(("centre_m", "warns"), [((0, 0, 0), False), ((0, 0.06, 0), True)])
def test_a_mesh_that_misses_the_device_is_noticed(centre_m, warns):
    towards = np.random.default_rng(0).normal(size=(300, 3))
    probes = probes_at(0.15 * towards / np.linalg.norm(towards, axis=1)[:, None], "Ex Ey Ez")
    samples = scan(dipoles([(0, 0, 0)], [(0, 0, 1)], [1e-3]), probes, 35)
    found = reconstruct_surface(samples, box((0.05, 0.05, 0.05), 0.02, centre_m))
    assert any("nearly cancel" in warning for warning in found.warnings) == warns
