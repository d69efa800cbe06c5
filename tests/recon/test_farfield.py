"""Patterns and emission against closed forms, the exact field models, and NEC-2."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

from recon import Elements, Kind, Probes, ReconstructionError, Samples, SourceModel, Wire, reconstruct, solve_wires
from recon._farfield import ProbeShape, Site, model_pattern, plane_wave_pattern, site_emission
from recon._farfield.dipoles import as_dipoles, with_images
from recon._farfield.sphere import frame
from recon._farfield.support import scan_support
from tests.recon.support import error, plane, probes_at, read_case, read_table, with_noise

NEC = Path(__file__).parents[1] / "data" / "farfield"
METRE_HZ = 299_792_458.0  # a wavelength of 1 m
ETA = 376.730313


def points(centres_m, direction, weights, kind=Kind.ELECTRIC, ground_z_m=None):
    count = len(centres_m)
    directions = np.broadcast_to(np.array(direction, dtype=float), (count, 3))
    elements = Elements(np.array(centres_m, dtype=float), directions, np.zeros(count), np.full(count, kind, np.uint8))
    return SourceModel(METRE_HZ, elements, np.array(weights, dtype=complex), ground_z_m)


def half_wave_dipole():
    return solve_wires([Wire([(0, -0.24, 0), (0, 0.24, 0)], 5e-4, feed_m=(0, 0, 0))], METRE_HZ)


def tapered_array(direction=(1, 0, 0)):
    """A beam that is tilted in x and y, and that a scan of moderate size catches whole."""
    centres_m = plane(11, 0.4, 0.0)
    return points(centres_m, direction, np.exp(-(centres_m**2).sum(axis=1) / 0.7 - 1j * centres_m @ [1.0, 0.6, 0]))


def totals_dbi(pattern):
    return 10 * np.log10(10 ** (pattern.co_dbi / 10) + 10 ** (pattern.cross_dbi / 10))


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([5, 1500]), st.sampled_from([None, -0.3]), st.sampled_from([0.1, 1.0]))
def test_dipoles_radiate_as_any_model_does(seed, count, ground_z_m, scale):
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 4, count).astype(np.uint8)
    directions, towards = (frame(rng.uniform(0, 1.5, n), rng.uniform(0, 7, n))[0] for n in (count, 4))
    elements = Elements(rng.uniform(-0.2, 0.2, (count, 3)), directions, (kinds > 1) * 0.2, kinds)
    weights = (rng.normal(size=(count, 2)) + 1j * rng.normal(size=(count, 2))) * np.where(kinds == 1, ETA, 1)[:, None]
    model = SourceModel(METRE_HZ * scale, elements, weights, ground_z_m)

    def exact(distance_m):
        return model.field(probes_at(towards * distance_m, "Ex Ey Ez")).reshape(3, 4, 2).swapaxes(0, 1)

    assert error(as_dipoles(with_images(model), 2.0).field(towards * 3), exact(3)) < 1e-4
    assert error(as_dipoles(with_images(model)).far_field(towards), exact(1e6) * 1e6) < 1e-3


def test_half_wave_dipole():
    model = half_wave_dipole()
    pattern = model_pattern(model)
    assert pattern.directivity_dbi == approx(2.15, abs=0.03)
    assert (pattern.reference_deg, pattern.upper_half) == (approx(90, abs=0.1), False)
    assert [cut.beamwidth_deg for cut in pattern.cuts] == [approx(78, abs=1), None]
    feed_a = model.weights[len(model.weights) // 2]
    assert pattern.power_w == approx(feed_a.real / 2, rel=1e-3)  # what the generator of 1 V gives


def test_half_wave_dipole_from_a_planar_scan_counts_the_upper_half():
    probes = probes_at(plane(21, 0.1, 0.1), "Ex Ey")
    found = reconstruct(Samples(METRE_HZ, probes, with_noise(half_wave_dipole().field(probes), 40)))
    pattern = model_pattern(found.model, probes.points_m)
    assert pattern.upper_half
    assert pattern.directivity_dbi - 3.01 == approx(2.15, abs=0.2)
    assert 2 * pattern.power_w == approx(model_pattern(half_wave_dipole()).power_w, rel=0.05)


def test_monopole_on_its_ground_plane():
    pattern = model_pattern(solve_wires([Wire([(0, 0, -1), (0, 0, -0.76)], 5e-4, (0, 0, -1))], METRE_HZ, -1.0))
    assert (pattern.directivity_dbi, pattern.peak_theta_deg) == (approx(5.16, abs=0.05), approx(90, abs=0.1))


@pytest.mark.parametrize("steer_deg", [0, 30])
def test_uniform_array_has_the_textbook_beam(steer_deg):
    centres_m, sine = plane((40, 1), 0.5, 0.0), np.sin(np.radians(steer_deg))
    model = points(centres_m, (0, 1, 0), np.exp(-2j * np.pi * sine * centres_m[:, 0]))
    pattern = model_pattern(model, plane(9, 10.0, 1.0), cuts_rad=[0.0])
    (cut,) = pattern.cuts
    assert pattern.peak_theta_deg == approx(steer_deg, abs=0.05)
    assert cut.beamwidth_deg == approx(np.degrees(0.886 / 20) / np.sqrt(1 - sine**2), rel=0.02)
    assert cut.side_lobe_db == approx(-13.25, abs=0.2)


@pytest.mark.parametrize(("electric", "magnetic"), [((0, 0, 1), (0, -1, 0)), ((0.6, 0, 0.8), (0.8, 0, -0.6))])
def test_a_sideways_huygens_source_has_no_cross_polarisation_either(electric, magnetic):
    elements = Elements(
        np.zeros((2, 3)), np.array([electric, magnetic], float), np.zeros(2), np.array([0, 1], np.uint8)
    )
    pattern = model_pattern(SourceModel(METRE_HZ, elements, np.array([1, ETA], dtype=complex)))
    assert pattern.boresight == approx(np.cross(electric, magnetic), abs=2e-3)
    assert pattern.cross_dbi[pattern.forward].max() < -50


def test_huygens_source_has_no_cross_polarisation():
    along, across = np.array([[3**0.5, 1, 0], [-1, 3**0.5, 0]]) / 2
    elements = Elements(np.zeros((2, 3)), np.array([along, across]), np.zeros(2), np.array([0, 1], np.uint8))
    model = SourceModel(METRE_HZ, elements, np.array([1, ETA], dtype=complex))
    pattern = model_pattern(model)
    assert (pattern.directivity_dbi, pattern.reference_deg) == (approx(4.771, abs=1e-3), approx(30))
    assert pattern.cross_dbi.max() < -100
    assert model_pattern(model, reference_rad=np.radians(120)).co_dbi.max() < -100


def test_modes_add_in_power():
    one, both = points([(0, 0, 0)], (1, 0, 0), [1]), points([(0, 0, 0), (0, 0.5, 0)], (1, 0, 0), np.eye(2))
    assert model_pattern(both).directivity_dbi == approx(1.761, abs=1e-3)
    assert model_pattern(both).power_w == approx(2 * ETA * np.pi / 3)
    levels = [site_emission(model, Site(500.0)).readings[0].level_dbuv_m for model in (one, both)]
    assert levels[1] - levels[0] == approx(3.01, abs=0.01)


def test_support_of_planes_spheres_and_cylinders():
    def covered(support, *theta_deg):
        return support.covers(frame(np.radians(theta_deg), np.zeros(1))[0]).tolist()

    sources_m = np.array([[-0.1, -0.1, 0], [0.1, 0.1, 0]])
    flat = scan_support(plane(21, 0.03, 0.2), sources_m)
    assert (covered(flat, 0, 44, 46, 170), flat.upper_half) == ([True, True, False, False], True)
    theta, phi = np.radians(np.arange(5, 180, 10))[:, None], np.radians(np.arange(0, 360, 10))
    whole, most, cap = (scan_support(2 * frame(theta[:n], phi)[0].reshape(-1, 3), sources_m) for n in (18, 14, 9))
    assert whole.covers(frame(*np.random.default_rng(0).uniform(0, 7, (2, 2000)))[0]).all()
    assert (covered(most, 0, 130, 150), most.upper_half, cap.upper_half) == ([True, True, False], False, True)
    tube = scan_support(np.array([(np.cos(a), np.sin(a), z) for a in phi for z in np.linspace(-1, 1, 41)]), sources_m)
    assert (covered(tube, 0, 35, 55, 90, 125, 145), tube.upper_half) == ([0, 0, 1, 1, 1, 0], False)


def through_probe(model, name, centres_m):
    """Readings along x and y of a probe with a size, by integrating the true field over it."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    readings = []
    for axis, other in (np.eye(3)[:2], np.eye(3)[1::-1]):

        def read(shift_m, direction, magnetic=False, length_m=0.0):
            count = len(centres_m)
            return model.field(
                Probes(centres_m + shift_m, np.tile(direction, (count, 1)), np.full(count, magnetic), length_m)
            )

        if name == "dipole":
            readings.append(read(0, axis, length_m=0.7))
        elif name == "loop":  # Faraday's law around a circle of 0.5 m
            spokes = [np.cos(a) * other + np.sin(a) * np.eye(3)[2] for a in np.arange(10) * np.pi / 5]
            volts = sum(read(0.25 * spoke, np.cross(axis, spoke)) for spoke in spokes) * 0.05 * np.pi
            readings.append(volts / (-2j * np.pi * ETA * np.pi * 0.25**2))
        else:  # the reaction with the E and H of the TE10 wave in an aperture of 0.8 x 0.4 m
            beta, total = np.sqrt(1 - (1 / 1.6) ** 2), 0
            for u, share in zip(nodes, weights * np.cos(np.pi * nodes / 2), strict=True):
                for v in (-(3**-0.5), 3**-0.5):
                    at_m = 0.4 * u * other + 0.2 * v * axis
                    total += share * (beta * read(at_m, axis) + ETA * read(at_m, np.cross([0, 0, 1], axis), True))
            readings.append(total * np.pi / 8 / (1 + beta))
    return Samples(METRE_HZ, probes_at(centres_m, "Hx Hy" if name == "loop" else "Ex Ey"), np.concatenate(readings))


@pytest.mark.parametrize(
    "probe", [ProbeShape("dipole", (0.7,)), ProbeShape("loop", (0.5,)), ProbeShape("waveguide", (0.8, 0.4))]
)
def test_probe_correction_recovers_the_true_pattern(probe):
    model, centres_m = tapered_array((0.6, 0.8, 0)), plane(23, 0.45, 1.5)
    truth, samples = model_pattern(model, centres_m), through_probe(model, probe.kind, centres_m)
    (corrected, warnings), (plain, _) = plane_wave_pattern(samples, probe), plane_wave_pattern(samples)
    beam = totals_dbi(truth) > truth.directivity_dbi - 20
    assert np.abs(totals_dbi(corrected) - totals_dbi(truth))[beam].max() < 0.1
    assert np.abs(totals_dbi(plain) - totals_dbi(truth))[beam].max() > 0.5
    assert corrected.power_w == approx(truth.power_w, rel=0.01)
    assert corrected.reference_deg == approx(truth.reference_deg, abs=0.1)
    assert not warnings


def test_plane_waves_warn_and_refuse():
    def scan(centres_m, components="Ex"):
        return Samples(METRE_HZ, probes := probes_at(centres_m, components), tapered_array().field(probes))

    pattern, warnings = plane_wave_pattern(scan(plane(5, 0.8, 1.0)[1:]))
    assert all(word in " ".join(warnings) for word in ("no reading", "rim", "aliases"))
    assert not pattern.supported[pattern.theta_deg > 21].any()
    good = plane(9, 0.4, 1.0)
    for samples, probe, words in [
        (replace(scan(good), has_phase=False), None, "needs phase"),
        (scan(good, "Hz"), None, "Ex, Ey, Hx or Hy"),
        (scan(np.vstack([good, 2 * good])), None, "one plane"),
        (scan(good + np.random.default_rng(0).normal(size=good.shape) * [0.2, 0.2, 0]), None, "regular grid"),
        (scan(good), ProbeShape("loop", (0.01,)), "does not read E"),
        (scan(good), ProbeShape("waveguide", (0.4, 0.2)), "between 500"),
    ]:
        with pytest.raises(ReconstructionError, match=words):
            plane_wave_pattern(samples, probe)


def test_measured_horn_has_one_pattern_from_two_planes(measured):
    scans = [read_table(measured / "lens-horn" / name) for name in ("scan.csv", "truth.csv")]
    near, far = (plane_wave_pattern(scan, reference_rad=0.0)[0] for scan in scans)
    beam = near.co_dbi > near.directivity_dbi - 10
    assert np.abs((near.co_dbi - near.directivity_dbi) - (far.co_dbi - far.directivity_dbi))[beam].max() < 1
    assert far.supported[beam].all()
    assert near.supported.sum() > far.supported.sum()


def nec_rows(name):
    return np.loadtxt(NEC / name, delimiter=",", skiprows=2).tolist()


@pytest.mark.parametrize("row", nec_rows("slanted-dipole.csv"), ids=lambda row: f"{row[0] / 1e6:g}MHz-{row[1]:g}m")
def test_emission_over_ground_agrees_with_nec(row):
    model = solve_wires([Wire([(-0.2, -0.1, -0.15), (0.2, 0.1, 0.15)], 2e-4, feed_m=(0, 0, 0))], row[0])
    found = site_emission(model, Site(row[1], ground=True))
    assert [reading.level_dbuv_m for reading in found.readings] == approx(row[2:], abs=1)


def test_emission_from_a_noisy_scan_agrees_with_nec():
    samples = read_case("dipoles")[0]
    model = reconstruct(samples).model
    for _, distance_m, *levels in nec_rows("two-dipoles.csv"):
        found = site_emission(model, Site(distance_m, ground=True), samples.probes.points_m)
        assert [reading.level_dbuv_m for reading in found.readings] == approx(levels, abs=1)
        assert found.readings[0].bounce_supported is False


def test_free_space_level_has_the_near_field_terms():
    model = replace(points([(5, 5, 0)], (0, 0, 1), [1e-3]), frequency_hz=METRE_HZ / 20)
    kr = np.pi / 10
    peak_v_m = ETA * kr * 1e-3 / (4 * np.pi) * abs(1 - 1j / kr - 1 / kr**2)
    vertical = site_emission(model, Site(1.0)).readings[1]
    assert vertical.level_dbuv_m == approx(20 * np.log10(peak_v_m / 2**0.5 * 1e6), abs=1e-3)
    assert vertical.elevation_deg == approx(0, abs=0.1)


@pytest.mark.parametrize("up", "xy")
def test_a_device_can_stand_on_its_edge(up):
    def levels(axis, up):
        model = points([(0, 0, 0)], np.eye(3)["xyz".index(axis)], [1], Kind.MAGNETIC)
        return [reading.level_dbuv_m for reading in site_emission(model, Site(3.0, True, up=up)).readings]

    assert levels(up, up)[0] == approx(levels("z", "z")[0], abs=1e-3)
    assert levels("z", up) == approx(levels("x", "z"), abs=1e-3)


def test_blame_goes_to_the_part_whose_removal_helps_most():
    # The strongest part is cancelled by the second: removing it makes things worse.
    model = points([(0, 0, 0), (0.001, 0, 0), (0.002, 0, 0)], (0, 1, 0), [10, -9, 3])
    found = site_emission(model, Site(3.0), parts=dict(zip("abc", np.eye(3, dtype=bool), strict=True)))
    assert found.blamed == "c"
    assert found.readings[0].level_dbuv_m - found.without_blamed_dbuv_m == approx(20 * np.log10(4), abs=0.05)


@pytest.mark.parametrize(
    ("site", "words"),
    [
        (Site(0.1), "clear the sources"),
        (Site(np.nan), "clear the sources"),
        (Site(3.0, True, table_m=0.1, up="y"), "above the floor"),
        (Site(3.0, True, heights_m=(4, 1)), "must rise"),
    ],
)
def test_impossible_sites_are_refused(site, words):
    with pytest.raises(ReconstructionError, match=words):
        site_emission(half_wave_dipole(), site)
