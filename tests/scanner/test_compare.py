import json
from dataclasses import replace

import numpy as np
import pytest

import scanner
from scanner._compare import compare
from tests.scanner.test_report import command, dipole_scan, words
from tests.scanner.test_report_lines import spectrum

HALF_DB = 20 * np.log10(0.5)


@pytest.mark.parametrize("turned", [False, True])
def test_half_the_field_on_another_grid_and_list(turned):
    scans = [dipole_scan(frequencies_hz=(1e9, 2e9)), dipole_scan(3, gain=0.5, frequencies_hz=(2e9, 3e9), shift_mm=21)]
    found = compare(*(scans[::-1] if turned else scans))
    (change,), expected_db = found.changes, -HALF_DB if turned else HALF_DB
    assert (change.frequency_hz, change.distant_db) == (2e9, None)
    assert [change.peak_db, change.rms_db, np.nanmedian(change.map_db)] == pytest.approx([expected_db] * 3, abs=0.5)
    assert change.places_m[:, 0].min() == pytest.approx(-0.02)
    for told in ("interpolated", "common area", "1 GHz", "3 GHz"):
        assert told in " ".join(found.warnings)


def test_the_map_does_not_amplify_noise():
    clean, random = dipole_scan(4, z_mm=6), np.random.default_rng(0)
    noise = 0.03 * np.abs(clean.field).max() * random.normal(size=(2, *clean.field.shape, 2)) @ (1, 1j)
    before, after = (replace(clean, field=clean.field + one) for one in noise)
    assert np.abs(20 * np.log10(np.abs(after.field / before.field))).max() > 20
    map_db = compare(before, after).changes[0].map_db
    assert np.isnan(map_db).mean() > 0.7
    assert np.nanmax(np.abs(map_db)) < 6


def test_results_give_the_distant_change_and_bridge_heights():
    before, after = (scanner.reconstruct(scan) for scan in (dipole_scan(), dipole_scan(z_mm=25, gain=0.5)))
    found = compare(before, after)
    change = found.changes[0]
    assert [change.peak_db, change.rms_db, change.distant_db] == pytest.approx([HALF_DB] * 3, abs=0.5)
    assert "from its sources" in str(found)


def test_lines_of_spectra_with_other_bins():
    before = spectrum([100, 300, 500], [806], gains=[40, 40, 40])
    after = spectrum([100, 300, 700], [806], bins=1001, seed=1, gains=[10, 40, 20])
    found = compare(before, after)
    assert [change.frequency_hz for change in found.changes] == pytest.approx([1e8, 3e8, 5e8, 7e8], abs=2e6)
    assert [change.peak_db for change in found.changes[:2]] == pytest.approx([-12, 0], abs=0.3)
    assert [change.remark and change.remark[:3] for change in found.changes] == [None, None, "gon", "new"]
    assert found.changes[2].after_db == pytest.approx(40, abs=4)  # the noise, and no less
    assert "left out (ambient)" in str(found)
    assert "that rose: 1" in str(found)


def test_a_line_that_one_background_shows_to_be_ambient_is_not_new_in_the_other_scan():
    found = compare(spectrum([300], [806]), spectrum([300], [806], background=False))
    assert [change.peak_db for change in found.changes] == pytest.approx([0], abs=0.1)


def test_spheres_with_other_steps():
    def sphere(step_deg, gain):
        theta, phi = np.radians(np.mgrid[step_deg / 2 : 180 : step_deg, 0:360:step_deg]).reshape(2, -1)
        points_m = 0.1 * np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        return replace(
            dipole_scan(),
            points_m=points_m,
            components=np.full(len(phi), "Etheta"),
            field=gain * np.sin(theta)[:, None] + 0j,
            flags=np.zeros((len(phi), 1), np.uint8),
        )

    change = compare(sphere(20, 1), sphere(9, 0.5)).changes[0]
    assert len(change.places_m) == 9 * 18
    assert [change.peak_db, change.rms_db] == pytest.approx([HALF_DB] * 2, abs=0.1)


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        (dipole_scan(component="Ex"), "same component"),
        (replace(dipole_scan(), calibrated=False), "same calibration"),
        (dipole_scan(shift_mm=300), "no area in common"),
        (dipole_scan(frequencies_hz=(2.1e9,)), "share no frequency"),
        (dipole_scan(z_mm=30), "Scan at one height"),
    ],
)
def test_what_means_nothing_is_refused(after, cause):
    with pytest.raises(scanner.InputError, match=cause):
        compare(dipole_scan(), after)


def test_a_small_step_in_height_draws_a_warning_with_its_size():
    found = compare(dipole_scan(), dipole_scan(z_mm=17))
    assert "lower a small source's field by about 3.3 dB" in str(found)
    assert found.changes[0].peak_db == pytest.approx(-3.3, abs=0.3)


def test_the_command(tmp_path):
    files = tmp_path / "before.h5", tmp_path / "after.csv"
    scanner.save(replace(dipole_scan(), name="<script>"), files[0])
    scanner.save(dipole_scan(gain=0.5), files[1])
    summary = json.loads(command("compare", *files, "--json", "--out", tmp_path / "change.png").output)
    assert summary["frequencies"][0]["peak_db"] == pytest.approx(HALF_DB)
    assert (tmp_path / "change.png").read_bytes().startswith(b"\x89PNG")
    assert "down by 6.0 dB" in command("compare", *files, "--out", tmp_path / "change.html").output
    assert "<script" not in (tmp_path / "change.html").read_text(encoding="utf-8")
    assert "<script> to" in words(tmp_path / "change.html")
