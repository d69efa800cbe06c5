"""From pairs to sources and predicted fields, and the tables that are refused."""

from dataclasses import replace

import numpy as np
import pytest

from recon import Options, Probes, ReconstructionError
from recon._coherence import reconstruct_coherence
from tests.recon import test_coherence_support as made
from tests.recon.support import error, plane, probes_at
from tests.recon.test_coherence_support import WAVELENGTH_M, miss_m, nec_rig, paper_grid, rig_over, some, sphere

MODEL_1 = np.array([(-0.4, 0.4, 0), (0.2, -0.2, 0)]) * WAVELENGTH_M
MODEL_2 = np.array([(-0.5, 0.4, 0), (0.3, -0.3, 0)]) * WAVELENGTH_M
TWO = made.dipoles(MODEL_1, amplitudes=[1, 0.5], length_m=WAVELENGTH_M / 2)


@pytest.fixture(scope="module")
def small():
    return rig_over(TWO, paper_grid(11, 0.3)).adaptive()[0]


def check(result, centres_m, rank=2):
    assert (result.figures["rank"], result.model.weights.shape[1], len(result.sources)) == (rank, rank, len(centres_m))
    assert miss_m(result.sources, centres_m) < 0.05 * WAVELENGTH_M


def test_incoherent_case():
    result, truth = reconstruct_coherence(made.case_pairs(), Options()), made.read_columns("truth.csv")
    check(result, MODEL_1)
    assert error(result.model.magnitude(made.probes_in(truth)), truth["magnitude"]) < 0.02
    assert not result.warnings
    assert {source.phase_deg for source in result.sources} == {None}


@pytest.mark.parametrize(("name", "depth", "centres_m"), [("source", 0, MODEL_1), ("model-2-source", 0.5, MODEL_2)])
def test_experimental_models_of_the_paper(name, depth, centres_m):
    rig = nec_rig(name, signals=made.tones(0, 37.3, depth=depth), samples=200)
    check(reconstruct_coherence(rig.adaptive()[0], Options()), centres_m)


def test_partly_correlated_sources_seen_by_h_probes_over_ground():
    model = replace(TWO, weights=np.array([[1, 0], [0.4, 0.3j]]), ground_z_m=-0.05)
    pairs = rig_over(model, paper_grid(13, 0.2, "Hx Hy")).adaptive()[0]
    result, above = reconstruct_coherence(pairs, Options(ground_z_m=-0.05)), paper_grid(9, 0.8)
    # This coarse scan also gives a false radiator, at the limit of the method's range.
    check(replace(result, sources=[source for source in result.sources if source.level_db > -25]), MODEL_1)
    assert result.sources[1].level_db == pytest.approx(-6, abs=1.5)
    assert error(result.model.magnitude(above), model.magnitude(above)) < 0.05


def test_sphere():
    result = reconstruct_coherence(rig_over(TWO, sphere(1.1 * WAVELENGTH_M)).adaptive()[0], Options())
    check(result, MODEL_1)
    assert error(result.model.magnitude(sphere(3)), TWO.magnitude(sphere(3))) < 0.03


def test_faces_that_share_edges_but_no_reference_give_one_model():
    half_m, faces = 0.25 * WAVELENGTH_M, []
    model = made.dipoles(np.array([(1, 0.3, 0.2), (-0.4, -1, -0.3)]) * half_m, np.eye(3)[[2, 0]], [1, 0.7])
    for face in range(6):
        top = probes_at(plane(7, 0.6 * half_m, 1.8 * half_m * (-1) ** face), "Ex Ey")
        probes = Probes(np.roll(top.points_m, face // 2, 1), np.roll(top.directions, face // 2, 1), top.magnetic)
        faces.append(rig_over(model, probes, seed=face).adaptive()[0])
    result = reconstruct_coherence(made.concatenated(faces), Options(source_box_m=((-half_m, half_m),) * 3))
    check(result, model.elements.centres_m)
    assert error(result.model.magnitude(sphere(3)), model.magnitude(sphere(3))) < 0.05


def test_published_variant_weights_modes_by_their_power(small):
    field, published = (reconstruct_coherence(small, Options(variant=name)) for name in ("field", "published"))
    assert error(published.model.weights, field.model.weights * np.sqrt(field.curves["eigenvalues"][:2])) < 1e-9


def test_given_regularisation_is_used(small):
    light, heavy = (reconstruct_coherence(small, Options(regularisation=r)).residual for r in (0.01, 0.5))
    assert light < 0.1 < heavy


def test_one_reference_over_two_sources_is_refused_unless_a_rank_is_given():
    pairs = rig_over(replace(TWO, weights=np.eye(2) + 0j), paper_grid(11, 0.3)).passes(201)
    with pytest.raises(ReconstructionError, match=r"% of the measured power is unexplained.* Ey at \(57.6, -57.6"):
        reconstruct_coherence(pairs, Options())
    assert "incomplete" in reconstruct_coherence(pairs, Options(rank=1)).warnings[0]
    with pytest.raises(ReconstructionError, match="at most 1"):
        reconstruct_coherence(pairs, Options(rank=2))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: replace(p, cross=p.cross * 3), "exceeds power x ref_power"),
        (lambda p: replace(p, power=-p.power), "negative power"),
        (lambda p: replace(p, cross=p.cross * np.nan), "NaN"),
        (lambda p: replace(p, cross=p.cross * 0), "null or is disconnected"),
        (lambda p: replace(p, ref_power=p.ref_power * 0), "reference channel reads zero"),
        (lambda p: replace(p, power=p.power[1:]), "one of each"),
        (lambda p: some(p, slice(5)), "Too few points"),
        (lambda p: some(p, slice(0)), "no captures"),
    ],
)
def test_bad_tables(small, spoil, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_coherence(spoil(small), Options())


def test_noise_alone_is_refused():
    with pytest.raises(ReconstructionError, match="only noise"):
        reconstruct_coherence(rig_over(TWO, paper_grid(11), noise_db=-40).passes(3, 200), Options())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (Options(rank=0), "whole number"),
        (Options(variant="other"), "field or published"),
        (Options(source_z_m=1.0), "above the probe"),
        (Options(source_step_m=1e-5), "larger source step"),
        (Options(source_box_m=((-1, 1),) * 3), "in or on the source box"),
        (Options(source_box_m=((1, -1),) * 3), "no size"),
    ],
)
def test_bad_options(small, options, message):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_coherence(small, options)
