import shutil
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pytest
import xarray

import recon
import scanner
from tests.scanner.support import DATA, error, true_field, write_settings

FORMATS = DATA / "formats"


@pytest.fixture
def scan_path(tmp_path):
    scanner.run(
        write_settings(tmp_path, {"measure.frequencies": ["1 GHz", "2 GHz"], "name": "<b>Prüfling</b>"}),
        tmp_path / "scan.h5",
    )
    return tmp_path / "scan.h5"


def test_xarray_opens_a_scan(scan_path):
    scan = scanner.open_scan(scan_path)
    with xarray.open_dataset(scan_path, engine="h5netcdf") as data:
        assert dict(data.sizes) == {"point": 20, "frequency_hz": 2, "axis": 3}
        assert data.field_imag.sel(frequency_hz=2e9).values == pytest.approx(scan.field[:, 1].imag)
        assert data.points_m.sel(axis="z").values == pytest.approx(0.015)
        assert data.times_s.dtype.kind == "M"
        assert (data.field_real.units, data.attrs["name"], data.attrs["complete"]) == ("V/m", "<b>Prüfling</b>", 1)


def test_a_scan_records_its_set_up(scan_path):
    record = scanner.open_scan(scan_path).record
    (run,) = record["runs"]
    assert record["job"]["text"] == scan_path.with_name("job.toml").read_text(encoding="utf-8")
    assert run["bench"]["text"] == scan_path.with_name("bench.toml").read_text(encoding="utf-8")
    assert "Keysight" in run["receiver"]["identity"] or "Agilent" in run["receiver"]["identity"]
    assert run["receiver"]["settings"]["bandwidth_hz"] == 1000
    assert run["stage"]["settings"]["$22"] == "1"


def test_a_file_cut_short_or_with_a_flipped_bit_is_refused(scan_path):
    whole = scan_path.read_bytes()
    at = whole.index(scanner.open_scan(scan_path).field.real.tobytes()[:8])
    for damaged in (whole[: len(whole) // 2], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :], b""):
        scan_path.write_bytes(damaged)
        with pytest.raises(scanner.InputError, match="damaged"):
            scanner.open_scan(scan_path)


def test_files_of_a_later_release_ask_for_an_update(scan_path, tmp_path):
    with h5py.File(scan_path, "r+") as file:
        file.attrs["format_version"] = 99
    journal = shutil.copy(FORMATS / "v1" / "partial.h5.journal", tmp_path)
    with closing(sqlite3.connect(journal)) as database:
        database.execute("PRAGMA user_version = 99")
    for path in (scan_path, tmp_path / "partial.h5"):
        with pytest.raises(scanner.InputError, match=r"format version 99.*Update nfscan"):
            scanner.open_scan(path)


def test_scans_and_results_are_told_apart():
    with pytest.raises(scanner.InputError, match="is a scan, where a result is needed"):
        scanner.open_result(FORMATS / "v1" / "scan.h5")
    with pytest.raises(scanner.InputError, match="is a result, where a scan is needed"):
        scanner.open_scan(FORMATS / "v1" / "scan-result.h5")


def test_odd_characters_in_the_folder_name(tmp_path):
    path = tmp_path / "50% #1 ü&x=y" / "my scan.h5"
    assert scanner.run(write_settings(tmp_path), path).complete


def test_version_1_scan_and_result():
    scan = scanner.open_scan(FORMATS / "v1" / "scan.h5")
    assert (scan.complete, scan.total, scan.calibrated) == (True, 20, True)
    assert error(scan.field, true_field(scan)) < 1e-3
    assert np.abs(scan.raw.probe_v) == pytest.approx(np.abs(scan.field) / 100, rel=1e-3)
    result = scanner.open_result(FORMATS / "v1" / "scan-result.h5")
    assert error(result.field(2e9, scan.points_m, "Ey"), scan.field[:, 0]) == pytest.approx(
        result.at(2e9).residual, abs=1e-6
    )


def test_version_1_journal_and_settings_resume(tmp_path):
    shutil.copy(FORMATS / "v1" / "partial.h5.journal", tmp_path)
    assert scanner.open_scan(tmp_path / "partial.h5").done == 7
    scan = scanner.resume(tmp_path / "partial.h5", bench=FORMATS / "v1" / "bench.toml")
    assert error(scan.field, true_field(scan)) < 1e-3
    assert scanner.preview(FORMATS / "v1" / "job.toml").points_m == pytest.approx(scan.points_m)


def test_version_1_campaign_with_a_dual_probe_scan(tmp_path):
    night = shutil.copytree(FORMATS / "v1" / "night", tmp_path / "night")
    stored = (night / "pairs.h5").read_bytes()
    assert scanner.run_campaign(night / "campaign.toml", night)["complete"]
    assert (night / "pairs.h5").read_bytes() == stored
    scan = scanner.open_scan(night / "pairs.h5")
    assert len(scan.raw.ties.times_s) > 1
    assert recon.estimate_coherence(scan.pair_samples(2e9)).rank == 2
    assert scanner.open_result(night / "pairs-result.h5").at(2e9).model.weights.shape[1] == 2
