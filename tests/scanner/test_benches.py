"""Every driver and every kind of stage, from a bench file to the right field."""

import importlib.metadata

import numpy as np
import pytest

import drivers
import scanner
from scanner import _plugins
from scanner._components import to_probes
from scanner._spectrum import lines_of
from tests.scanner.support import (
    changed,
    dipole_field,
    error,
    error_after_one_factor,
    nfscan,
    true_field,
    write_settings,
)

NO_Z = {"stage.z": None, "limits.z": None, "limits.safe_z": None}
POSITIVE = {"stage.x.origin": "100 mm", "stage.y.origin": "100 mm"}
STAGES = {
    "marlin": {"stage.driver": "marlin", **POSITIVE, **NO_Z},
    "marlin that homes z upwards": {
        "stage.driver": "marlin",
        **POSITIVE,
        "stage.z.origin": 0,
        "stage.options.home_z": True,
        "limits.z": ["2 mm", "61 mm"],
    },
    "shot": {
        "stage.driver": "optosigma-shot",
        **POSITIVE,
        **NO_Z,
        "stage.x.units_per_mm": 500,
        "stage.y.units_per_mm": 1000,
    },
}
RECEIVERS = {name: {"receiver.driver": name} for name in ("rohde-schwarz-vna", "keysight-ena", "copper-mountain")}
ANALYZER = {"receiver": {"driver": "spectrum-analyzer", "range": "20 dBm"}, "simulation.noise": "-150 dBm/Hz"}


@pytest.mark.parametrize("bench", [*STAGES.values(), *RECEIVERS.values()], ids=[*STAGES, *RECEIVERS])
def test_every_driver_gives_the_field(tmp_path, bench):
    scan = scanner.run(
        write_settings(tmp_path, {"measure.frequencies": ["1 GHz", "2 GHz"]}, bench), tmp_path / "scan.h5"
    )
    assert error(scan.field, true_field(scan)) < 2e-3


@pytest.mark.parametrize("dialect", ["keysight", "rohde-schwarz", "rigol"])
def test_a_spectrum_analyzer_gives_magnitudes(tmp_path, dialect):
    job = {"measure.frequencies": ["0.9 GHz", "1.2 GHz"], "measure.bandwidth": "10 kHz"}
    scan = scanner.run(write_settings(tmp_path, job, {**ANALYZER, "receiver.dialect": dialect}), tmp_path / "scan.h5")
    assert not scan.has_phase
    assert error(scan.field, np.abs(true_field(scan))) < 0.01


def test_a_whole_spectrum_less_its_background_shows_only_the_devices_lines(tmp_path):
    measure = {
        "frequencies": {"start": "900 MHz", "stop": "1100 MHz", "points": 101},
        "whole_spectrum": True,
        "bandwidth": "300 kHz",
        "background": True,
        "components": "Ey",
    }
    bench = {
        **ANALYZER,
        "simulation.lines": ["950 MHz", "1.0503 GHz"],
        "simulation.ambient": [{"frequency": "1 GHz", "level": "0 dBm"}],
    }
    scan = scanner.run(write_settings(tmp_path, {"measure": measure}, bench), tmp_path / "scan.h5")
    assert sorted((line.frequency_hz, line.ambient) for line in lines_of(scan)) == [
        (950e6, False),
        (1e9, True),
        (1.05e9, False),
    ]
    assert np.abs(scan.field[:, 50]).max() < 0.05 * np.abs(scan.raw.probe_v[:, 50]).min() * 100
    assert error(scan.field[:, 25], np.abs(true_field(scan)[:, 25])) < 0.01
    scanner.plot(scan, tmp_path / "spectrum.png")
    with pytest.raises(scanner.InputError, match="These methods would work: auto, phaseless, traces"):
        scanner.preview(write_settings(tmp_path, {"measure": measure, "reconstruct.method": "spm"}, bench))


TURNTABLE = {"axis": "X", "origin": "-361 deg"}
RADIUS = {"axis": "Z", "origin": "-201 mm"}
CURVED = {
    "sphere": (
        {"phi": ["0 deg", "300 deg"], "theta": ["30 deg", "150 deg"], "step": "60 deg", "radii": ["100 mm", "150 mm"]},
        ["Etheta", "Ephi"],
        {"theta": {"axis": "Y", "origin": "-171 deg"}, "radius": RADIUS},
        {"theta": ["10 deg", "170 deg"]},
    ),
    "cylinder": (
        {
            "phi": ["0 deg", "300 deg"],
            "z": ["-50 mm", "50 mm"],
            "step": ["60 deg", "50 mm"],
            "radii": ["100 mm", "150 mm"],
        },
        ["Ez", "Ephi"],
        {"z": {"axis": "Y", "origin": "-100 mm"}},  # and the radius by hand
        {"z": ["-99 mm", "99 mm"]},
    ),
}


@pytest.mark.parametrize("surface", CURVED)
def test_spheres_and_cylinders_run_on_rotary_axes(tmp_path, surface):
    lattice, components, axes, limits = CURVED[surface]
    job = {"grid": None, surface: lattice, "measure.components": components}
    bench = {
        "stage": {"driver": "grbl", "phi": TURNTABLE, **axes},
        "limits": {"phi": ["0 deg", "360 deg"], "radius": ["50 mm", "200 mm"], **limits},
        "probe.orientation": None,
    }
    scan = scanner.run(write_settings(tmp_path, job, bench), tmp_path / "scan.h5")
    radii_m = np.linalg.norm(scan.points_m[:, : 3 if surface == "sphere" else 2], axis=1)
    assert (scan.total, set(radii_m.round(6))) == (72, {0.1, 0.15})
    along = to_probes(scan.points_m, scan.components).directions
    truth = (dipole_field(scan.points_m, (0.004, -0.003, 0), (0.6, 0.8, 0), 2e9) * along).sum(axis=1)
    assert error_after_one_factor(scan.field[:, 0], truth) < 1e-3
    assert scan.raw.reached_m == pytest.approx(scan.points_m, abs=2e-5)
    scanner.plot(scan, tmp_path / "scan.png")
    with pytest.raises(scanner.InputError, match=f"{surface}.radii: The point .*radius 300 mm.* is outside the limits"):
        scanner.preview(write_settings(tmp_path, changed(job, {f"{surface}.radii": "300 mm"}), bench))
    with pytest.raises(scanner.InputError, match="grid: The bench's stage moves in phi"):
        scanner.preview(write_settings(tmp_path, bench=bench))


class Attenuated(drivers.KeysightPna):
    def __init__(self, link, *, probe_port, reference_port, factor):
        super().__init__(link, probe_port=probe_port, reference_port=reference_port)
        self._factor = factor

    def acquire(self, sampled=None):
        reading = super().acquire(sampled)
        return drivers.Reading(reading.probe_v * self._factor, reading.reference_v)


def test_another_package_adds_a_driver(tmp_path, monkeypatch):
    entry = importlib.metadata.EntryPoint("attenuated", f"{__name__}:Attenuated", "nfscan.receivers")
    monkeypatch.setattr(
        _plugins, "entry_points", lambda group: importlib.metadata.EntryPoints([entry]).select(group=group)
    )
    bench = {"receiver.driver": "attenuated", "receiver.options.factor": 0.5}
    scan = scanner.run(write_settings(tmp_path, bench=bench), tmp_path / "scan.h5")
    assert error(2 * scan.field, true_field(scan)) < 1e-3
    with pytest.raises(scanner.InputError, match=r"receiver\.options: The driver missing a required"):
        scanner.run(write_settings(tmp_path, bench={"receiver.driver": "attenuated"}), tmp_path / "again.h5")
    with pytest.raises(scanner.InputError, match=r"'other' is not a driver\. Choose from .*attenuated"):
        scanner.preview(write_settings(tmp_path, bench={"receiver.driver": "other"}))


def test_check_recognises_instruments_and_suggests_a_bench_that_works(tmp_path, outside_bench):
    _, served = outside_bench(bench={**STAGES["marlin"], **RECEIVERS["rohde-schwarz-vna"]})
    found = nfscan(
        "check", "--resource", served.receiver_resource, "--port", served.stage_url, "--out", tmp_path / "mine.toml"
    )
    assert all(name in found.stdout for name in ("(rohde-schwarz-vna)", "(marlin, "))
    assert {finding.status for finding in scanner.check_bench(tmp_path / "mine.toml")} <= {"ok", "warning"}
    assert served.trail == []
