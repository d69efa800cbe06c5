"""The example job of each method, from its simulated bench to a picture."""

import numpy as np
import pytest
from matplotlib.image import imread

import scanner
from tests.scanner.support import ROOT, nfscan, nfscan_json


@pytest.fixture
def result_of(tmp_path):
    def run(name):
        scanner.run(ROOT / "config" / "jobs" / f"{name}.toml", tmp_path / "scan.h5")
        result = scanner.open_result(tmp_path / "scan-result.h5")
        scanner.plot(result, tmp_path / "result.png")
        assert imread(tmp_path / "result.png").std() > 0.1
        return result

    return run


def test_spm(result_of):
    found = result_of("spm-dipoles").at(2.42e9)
    left, right = sorted(found.sources, key=lambda source: source.x_m)
    assert (left.x_m, right.x_m) == pytest.approx((-0.0248, 0.0372), abs=0.003)
    assert right.phase_deg - left.phase_deg == pytest.approx(87.3, abs=3)  # by NEC-2


def test_traces_and_their_emission(result_of, tmp_path):
    currents_a = {
        trace["name"]: trace["mean_current_a"] for trace in result_of("traces-board").at(1e8).details["traces"]
    }
    assert [currents_a[name] for name in "13"] == pytest.approx([0.007643, 0.04131], rel=0.06)  # by NEC-2
    assert (
        "Pre-compliance"
        in nfscan("farfield", tmp_path / "scan-result.h5", "--distance", "3m", "--limit", "cispr32-b").stdout
    )


def test_surface_and_its_far_field(result_of, tmp_path):
    result = result_of("surface-antenna")
    forward, back = result.magnitude(2e9, [[30, 0, 0], [-30, 0, 0]], "Ey")
    assert 20 * np.log10(forward / back) > 6
    assert 5.5 < scanner.far_field(result).summary()["directivity_dbi"] < 7
    nfscan("export", tmp_path / "scan-result.h5", "--out", tmp_path / "currents.vtu")
    assert b"VTKFile" in (tmp_path / "currents.vtu").read_bytes()
    assert (
        nfscan_json(
            "reconstruct", tmp_path / "scan.h5", "--box", "60mm,100mm,30mm@0,0,0", "--out", tmp_path / "box.h5"
        )["method"]
        == "surface"
    )
    assert (
        "a plate or a box"
        in nfscan(
            "reconstruct", tmp_path / "scan.h5", "--method", "surface", "--out", tmp_path / "x.h5", status=2
        ).stderr
    )


def test_a_spectrum_without_phase(result_of):
    result = result_of("spectrum-board")
    assert result.scan.frequencies_hz.tolist() == [1e8, 2e8, 3e8]
    assert all(found.method == "phaseless" and found.details["trust"] for found in result.reconstructions)
