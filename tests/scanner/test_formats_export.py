"""Scans and source models going out."""

import csv
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import loadmat
from typer.testing import CliRunner

import recon
import scanner
from scanner._cli import app
from scanner._components import to_probes
from scanner._formats.huygens import box_around
from scanner._formats.load import import_scan

DATA = Path(__file__).parents[1] / "data" / "exchange"
FAR = to_probes(np.array([[0.3, 0.1, 0.4], [-0.2, 0.3, 0.1], [0.1, -0.1, 0.5]]), np.array(["Ex", "Ez", "Ey"]))


def result_of(weights, ground_z_m=None):
    """One element of each kind, at 1 GHz."""
    centres_m = np.array([[0, 0, 0], [0.01, 0, 0], [0, 0.01, 0], [0.01, 0.01, 0]])
    elements = recon.Elements(
        centres_m, np.eye(3)[[0, 1, 0, 1]], np.array([0, 0, 0.06, 0.03]), np.arange(4, dtype="u1")
    )
    weights = (np.array(weights, dtype=complex).T * [0.01, 4, 0.4, 0.6]).T
    found = recon.Reconstruction("tikhonov", "", recon.SourceModel(1e9, elements, weights, ground_z_m), (), 0.0)
    scan = import_scan(DATA / "long.csv", frequency_hz=1e9, height_m=0.02)
    return scanner.Result(scan=scan, options=recon.Options(), reconstructions=(found,))


def radiated(centres_m, directions, magnetic, moments):
    elements = recon.Elements(centres_m, directions, np.zeros(len(moments)), magnetic.astype("u1"))
    return recon.SourceModel(1e9, elements, moments).field(FAR)


@pytest.mark.parametrize("suffix", [".csv", ".xml", ".nfs"])
@pytest.mark.parametrize("options", [{}, {"unit": "V", "probe_length_m": 0.015}, {"unit": "linear"}])
@pytest.mark.parametrize("has_phase", [True, False])
def test_a_scan_comes_back_as_it_went(tmp_path, suffix, options, has_phase):
    scan = import_scan(DATA / "feko.efe", name="Prüfling, 7", **options)
    scan = scan if has_phase else replace(scan, field=abs(scan.field) + 0j, has_phase=False)
    written = scanner.save(scan, tmp_path / f"out{suffix}")
    again = import_scan([path for path in written if path.suffix == suffix])
    assert (again.field, again.points_m) == (pytest.approx(scan.field), pytest.approx(scan.points_m))
    for name in ("name", "calibrated", "has_phase", "probe_length_m"):
        assert getattr(again, name) == getattr(scan, name)
    assert (again.components.tolist(), again.record.get("unit")) == (scan.components.tolist(), scan.record.get("unit"))


def test_matlab_and_numpy(tmp_path):
    scan = import_scan(DATA / "feko.efe")
    for name, load in (("a.npz", np.load), ("a.mat", lambda path: loadmat(path, squeeze_me=True))):
        arrays = dict(load(*scanner.save(scan, tmp_path / name)))
        for key in ("field", "points_m", "frequencies_hz", "components"):
            assert arrays[key].tolist() == getattr(scan, key).tolist()


@pytest.mark.parametrize("name", ["=1+1", "<script>alert(1)</script>", 'a,=1+1;@b\t+c "-d"\n=2 %41'])
def test_a_name_stays_text(tmp_path, name):
    scan = import_scan(DATA / "long.csv", name=name)
    scanner.save(scan, tmp_path / "a.csv")
    scanner.save(replace(result_of([1, 1, 1, 1]), scan=scan), tmp_path / "b.csv")
    for file in ("a.csv", "b.csv"):
        assert not re.search(r'(^|[,;\t\n "])([=@]|[+-][a-z])', (tmp_path / file).read_text())
    assert scanner.open_scan(tmp_path / "a.csv").name == name
    scanner.save(scan, tmp_path / "a.xml")
    assert ElementTree.parse(tmp_path / "a.xml").findtext("Component/Name") == name


def test_no_companion_file_is_replaced_without_force(tmp_path):
    (tmp_path / "a.dat").write_text("mine")
    with pytest.raises(scanner.InputError, match=r"a\.dat exists already"):
        scanner.save(import_scan(DATA / "long.csv"), tmp_path / "a.xml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_dipoles_of_each_mode_radiate_as_the_model_does(tmp_path):
    result = result_of([[1, 0], [1j, 1], [-1, 2j], [1, 1]])
    scanner.save(result, tmp_path / "result.h5")
    outcome = CliRunner().invoke(app, ["export", str(tmp_path / "result.h5"), "--out", str(tmp_path / "dipoles.csv")])
    assert "add the powers" in outcome.output
    rows = list(csv.DictReader(line for line in (tmp_path / "dipoles.csv").read_text().splitlines() if line[0] != "#"))
    for mode, expected in enumerate(result.at(1e9).model.field(FAR).T, 1):
        own = [row for row in rows if row["mode"] == str(mode)]
        numbers = np.array([[float(cell) for cell in list(row.values())[3:]] for row in own])
        magnetic = np.array([row["kind"] == "magnetic" for row in own])
        field = radiated(numbers[:, :3], numbers[:, 3:6], magnetic, numbers[:, 6] + 1j * numbers[:, 7])
        assert field == pytest.approx(expected, rel=1e-4)


def test_the_currents_on_the_box_radiate_as_the_model_does(tmp_path):
    result = result_of([[1, 0], [1j, 1], [-1, 2j], [1, 1]])
    written = scanner.save(result, tmp_path / "box.nfd", margin_m=0.02, step_m=0.005)
    assert [path.name for path in written] == [f"box-mode{n}.{end}" for n in (1, 2) for end in ("nfd", "and")]
    assert "size='100mm,70mm,40mm'" in written[1].read_text()
    box = box_around(result, 0.02, 0.005)
    for path, expected in zip(written[::2], result.at(1e9).model.field(FAR).T, strict=True):
        scan = import_scan(path)
        points_m = scan.points_m[: scan.total // 6]
        e, h = scan.field.reshape(2, 3, -1).transpose(0, 2, 1)
        normals = np.isclose(points_m, box.high_m) * 1.0 - np.isclose(points_m, box.low_m)
        moments = np.concatenate([np.cross(normals, h), -np.cross(normals, e)]).ravel() * 0.005**2
        centres_m = np.tile(points_m.repeat(3, axis=0), (2, 1))
        magnetic = np.arange(len(moments)) >= len(moments) // 2
        field = radiated(centres_m, np.tile(np.eye(3), (2 * len(points_m), 1)), magnetic, moments)
        assert np.linalg.norm(field - expected) < 0.01 * np.linalg.norm(expected)


def test_a_box_stands_on_the_ground_plane_and_has_a_limit(tmp_path):
    result = result_of([1, 1, 1, 1], ground_z_m=-0.002)
    scanner.save(result, tmp_path / "box.csv", huygens=True)
    heights_m = scanner.open_scan(tmp_path / "box.csv").points_m[:, 2]
    assert (heights_m.min() > -0.002, heights_m.max()) == (True, pytest.approx(0.02, abs=1e-3))
    with pytest.raises(scanner.InputError, match="larger --step"):
        scanner.save(result, tmp_path / "box.nfd", step_m=1e-5)
