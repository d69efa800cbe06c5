"""The adaptive planner, and `auto` on the sparse scans that it makes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from recon import Options, ReconstructionError, reconstruct
from recon._adaptive import first_points, next_points
from recon._belief import Doubt, first_belief
from recon._grid import grid_under
from recon._scan import prepare
from tests.recon.scenes import C, antennas, dipole
from tests.recon.support import adaptive_scan, error, plane, probes_at, read_case, rows_of, with_noise, worst_miss_m

SCENE = antennas(C, [dipole(-0.3, 0.25), dipole(0.35, -0.2, volts=0.5j)], plane(23, 0.07, 0.1), "Ey", 40)
FULL = SCENE.scan()
FIRST = rows_of(FULL, first_points(FULL.probes, C, Options()))
SMALL = antennas(C, [dipole(0.03, 0.02)], plane(13, 0.08, 0.12), "Ey", 30)


@cache
def scanned():
    batches, advice = adaptive_scan(FULL, 0.05, Options())
    return np.concatenate(batches), advice


def test_a_fraction_of_the_points_gives_the_accuracy_and_every_source():
    rows, advice = scanned()
    result = reconstruct(rows_of(FULL, rows))
    assert (advice.reason, len(advice.rows)) == ("accurate", 0)
    assert len(set(rows)) == len(rows) < len(FULL.values) / 3
    assert error(result.model.field(FULL.probes), SCENE.field(FULL.probes)) < 1.2 * advice.error <= 0.06
    assert len(result.sources) == 2
    assert worst_miss_m(result.sources, SCENE.centres_m) < 0.05
    assert result.warnings == ()


def test_a_noisy_scan_from_nec_is_predicted_from_part_of_its_points():
    scan, truth, _ = read_case("dipoles")
    batches, advice = adaptive_scan(scan, 0.25, Options())
    result = reconstruct(rows_of(scan, np.concatenate(batches)))
    assert sum(map(len, batches)) < len(scan.values) / 2
    assert error(result.model.field(truth.probes), truth.values) < advice.error <= 0.25
    assert len(result.sources) == 2


def test_the_advice_repeats_whatever_the_order_of_candidates_the_scale_and_small_read_back_errors():
    advice = next_points(FIRST, FULL.probes, 0.05, Options(), fresh=0)
    order = np.random.default_rng(0).permutation(len(FULL.values))
    moved = replace(FIRST.probes, points_m=FIRST.probes.points_m + 1e-4)
    again = next_points(
        replace(FIRST, probes=moved, values=FIRST.values * 2**-30), FULL.probes.take(order), 0.05, Options(), fresh=0
    )
    assert (advice.error, advice.reason) == (np.inf, None)
    assert order[again.rows].tolist() == advice.rows.tolist()
    assert again.uncertainty == pytest.approx(advice.uncertainty[order])


def test_uncertainty_is_least_where_readings_were_taken():
    rows, advice = scanned()
    strong = np.abs(FULL.values) > 0.3 * np.abs(FULL.values).max()
    taken = np.isin(np.arange(len(strong)), rows)
    assert advice.uncertainty[strong & taken].mean() < advice.uncertainty[strong & ~taken].mean() < 0.05


def test_the_variances_are_those_of_the_plain_formula():
    scan = prepare(SMALL.scan(), Options())
    read, planned = np.arange(0, 169, 5), [7, 88]
    belief = first_belief(scan, grid_under(scan), None, read, scan.values[read])
    matrix = belief.operator.columns(np.arange(belief.grid.size))
    prior = matrix * belief.prior @ matrix.conj().T

    def variances(rows):
        readings = prior[np.ix_(rows, rows)] + belief.noise * np.eye(len(rows))
        return (prior - prior[:, rows] @ np.linalg.solve(readings, prior[rows])).diagonal().real

    assert error(belief.variances_at(np.arange(169)), variances(read)) < 1e-6
    doubt = Doubt(belief)
    for row in planned:
        doubt.plan(row)
    assert error(doubt.variances, variances(np.r_[read, planned])) < 1e-6


def test_two_fields_two_heights_and_a_keep_out():
    points = np.vstack([plane(11, 0.09, z) for z in (0.12, 0.2)])
    scene = replace(SMALL, points_m=points[np.hypot(points[:, 0] - 0.3, points[:, 1]) > 0.15], components="Ey Hx")
    full = replace(scene, noise_db=None).scan()
    full = replace(full, values=np.concatenate([with_noise(field, 40) for field in np.split(full.values, 2)]))
    batches, advice = adaptive_scan(full, 0.15, Options())
    first = full.probes.take(batches[0])
    assert len(set(zip(first.points_m[:, 2], first.magnetic, strict=True))) == 4
    assert advice.reason == "accurate"
    assert error(reconstruct(rows_of(full, np.concatenate(batches))).model.field(full.probes), full.values) < 0.15


def test_it_stops_when_only_noise_is_left():
    full = SMALL.scan()
    for values in (full.values, with_noise(full.values, -100)):
        batches, advice = adaptive_scan(replace(full, values=values), 0.002, Options())
        assert advice.reason == "noise"
        assert sum(map(len, batches)) < len(values)


def test_it_stops_when_every_candidate_is_measured():
    batches, advice = adaptive_scan(replace(SMALL, points_m=plane(5, 0.1, 0.12)).scan(), 0.01, Options())
    assert (sorted(batches[0]), advice.reason) == (list(range(25)), "exhausted")


def test_a_failed_reading_is_not_asked_for_again():
    wanted = next_points(FIRST, FULL.probes, 0.05, Options(), fresh=0).rows
    samples = rows_of(FULL, np.r_[first_points(FULL.probes, C, Options()), wanted])
    samples.values[-10:] = np.nan
    advice = next_points(samples, FULL.probes, 0.001, Options(), fresh=len(wanted))
    assert np.isfinite(advice.error)
    assert len(advice.rows) > 0
    assert not set(advice.rows) & set(wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"accuracy": 5.0}, "accuracy is 5"),
        ({"fresh": 999}, "999 are said to be fresh"),
        ({"samples": replace(FIRST, has_phase=False)}, "needs readings with phase"),
        ({"samples": replace(FIRST, values=0 * FIRST.values)}, "Only 0 of"),
        ({"samples": rows_of(FIRST, slice(0))}, "Only 0 of 0"),
        ({"candidates": probes_at(SCENE.points_m, "Ex")}, "matches no candidate"),
        ({"candidates": probes_at(plane(160, 0.01, 0.1), "Ey")}, "this grid has 25600"),
        ({"options": Options(source_z_m=0.2)}, "at or above the probe"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"samples": FIRST, "candidates": FULL.probes, "accuracy": 0.1, "options": Options(), "fresh": 0}
    with pytest.raises(ReconstructionError, match=message):
        next_points(**given | change)
