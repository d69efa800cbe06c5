"""The estimate of the coherence matrix, and the choice of references."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Kind
from recon._coherence import estimate_coherence, next_reference
from recon._coherence._estimate import choose_rank
from tests.recon import test_coherence_support as made
from tests.recon.support import error, plane, probes_at
from tests.recon.test_coherence_support import WAVELENGTH_M, concatenated, nec_rig, paper_grid, rig_over, some

OVER_FIRST, OVER_SECOND = 1057, 890  # Ey above each of the NEC-2 dipoles


def matrix(coherence):
    return coherence.factor @ coherence.factor.conj().T


@pytest.mark.parametrize("seed", range(3))
def test_two_noise_sources_take_few_passes_whatever_the_channel_gain(seed):
    rig = nec_rig(seed=seed, balance=(0.8j, -1.3, 0.1 - 0.1j)[seed])
    pairs, references = rig.adaptive()
    found = estimate_coherence(pairs)
    assert len(references) <= 3
    assert found.rank == 2
    assert rig.matrix_error(found) < 0.06
    assert found.balance == pytest.approx(rig.balance, rel=0.05)
    assert found.noise == pytest.approx(rig.noise, rel=0.15)


def test_drift_within_and_between_passes_gives_the_mean_matrix():
    rig = nec_rig(level=lambda captures: 1 + 0.5 * np.sin(captures * 2 * np.pi / 2464))
    assert rig.matrix_error(estimate_coherence(rig.passes(OVER_FIRST, OVER_SECOND))) < 0.06


def test_references_that_the_probe_never_visited_are_related_by_the_powers():
    rig = nec_rig(balance=2j)
    rows = np.flatnonzero(rig.reachable(OVER_FIRST) & rig.reachable(OVER_SECOND))
    found = estimate_coherence(concatenated([rig.capture(rows, OVER_FIRST), rig.capture(rows, OVER_SECOND)]))
    assert rig.matrix_error(found) < 0.06


def test_repeats_are_averaged():
    rig = nec_rig()
    assert rig.matrix_error(estimate_coherence(rig.passes(*[OVER_FIRST, OVER_SECOND] * 4))) < 0.03


def test_a_pass_just_begun_does_no_harm():
    rig = nec_rig()
    pairs = rig.passes(OVER_FIRST, OVER_SECOND, 1000)
    assert rig.matrix_error(estimate_coherence(some(pairs, slice(2700)))) < 0.06
    early = estimate_coherence(some(pairs, slice(1500)))
    assert (early.rank, early.unexplained) == (1, pytest.approx(0.5, abs=0.07))


@pytest.mark.parametrize("swapped", [0, 4])
def test_full_and_adaptive_agree(swapped):
    rig = rig_over(made.scattered_dipoles(2, 1), paper_grid(7, 0.3), balance=1.2 * np.exp(2.5j))
    full, adaptive = estimate_coherence(rig.full(swapped)), estimate_coherence(rig.adaptive()[0])
    assert full.rank == adaptive.rank == 2
    assert rig.matrix_error(full) < 0.015
    assert error(matrix(adaptive), matrix(full)) < 0.08
    assert full.balance == pytest.approx(rig.balance, rel=0.02)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [2, 3])
def test_a_source_20_db_down_is_caught(count, seed):
    centres = np.array([(-0.3, 0, 0), (0.5, 0, 0), (0, 0.6, 0)])[:count] * WAVELENGTH_M
    model = made.dipoles(centres, amplitudes=[1, 0.1, 1][:count], length_m=WAVELENGTH_M / 2)
    assert estimate_coherence(rig_over(model, paper_grid(), seed=seed).adaptive()[0]).rank == count


def test_crossed_sources_in_one_place():
    model = made.dipoles(np.zeros((2, 3)), np.eye(3)[:2], length_m=WAVELENGTH_M / 2)
    rig = rig_over(model, paper_grid())
    assert rig.matrix_error(estimate_coherence(rig.adaptive()[0])) < 0.06


def test_holes_as_large_as_the_hot_spots_call_for_more_references():
    model = made.dipoles([(-0.011, 0.007, 0), (0.012, -0.006, 0)], np.eye(3)[[2, 0]], kind=Kind.MAGNETIC)
    rig = rig_over(replace(model, frequency_hz=1e8), probes_at(plane(15, 0.003, 0.004), "Hx Hy"), reach_m=0.005)
    pairs, references = rig.adaptive()
    assert len(references) > 2
    assert rig.matrix_error(estimate_coherence(pairs)) < 0.08


def test_a_reference_in_a_null_is_followed_by_one_in_the_field():
    rig = rig_over(made.dipoles([(0, 0, 0)]), paper_grid(11))
    chosen = next_reference(rig.passes(60), rig.probes)  # Ex right above a dipole along y
    assert np.abs(rig.fields[chosen]) > 0.5 * np.abs(rig.fields).max()


def test_without_a_gap_the_rule_is_stated():
    rank, rule = choose_rank(10 ** (-0.2 * np.arange(24)), 24 - 1)
    assert rank == 13
    assert "no gap" in rule


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(-12, 6))
def test_row_order_and_units_do_not_matter(seed, decades):
    pairs = rig_over(made.scattered_dipoles(2, 1), paper_grid(9, 0.3)).passes(30, 110, 130)
    other, scale = some(pairs, np.random.default_rng(seed).permutation(len(pairs.cross))), 10**decades
    other = replace(other, cross=other.cross * scale, power=other.power * scale, ref_power=other.ref_power * scale)
    assert error(matrix(estimate_coherence(other)) / scale, matrix(estimate_coherence(pairs))) < 1e-4
