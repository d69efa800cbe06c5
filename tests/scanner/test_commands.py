"""The command line, from end to end."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import scanner
from tests.scanner.support import (
    DATA,
    ROOT,
    error,
    error_after_one_factor,
    nfscan,
    nfscan_json,
    start,
    true_field,
    write_settings,
)

DIPOLES = DATA / "cases" / "dipoles"


def rows(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def values(path):
    return rows(path)["real"] + 1j * rows(path)["imag"]


def assert_both_dipoles(summary):
    answers = json.loads((DIPOLES / "answers.json").read_text())
    (found,) = summary["frequencies"]
    places = sorted((source["x_m"], source["y_m"]) for source in found["sources"])
    truth = [(source["x_m"], source["y_m"]) for source in answers["sources"]]
    assert len(places) == 2
    assert np.linalg.norm(np.subtract(places, truth), axis=1).max() < 0.1 * answers["wavelength_m"]


def test_version_and_help_load_nothing_heavy():
    assert nfscan("--version").stdout == f"nfscan {scanner.__version__}\n"
    assert "reconstruct" in nfscan("--help").stdout
    probe = "import sys, scanner._cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True, cwd=ROOT) == "False\n"


def test_every_public_name_loads():
    assert all(getattr(scanner, name) is not None for name in scanner.__all__)


def test_demo_finds_both_dipoles_and_agrees_with_nec(tmp_path):
    nfscan("demo", "--out", tmp_path)
    result = scanner.open_result(tmp_path / "scan-result.h5")
    assert_both_dipoles(result.summary())
    assert imread(tmp_path / "sources.png").std() > 0.1
    scanner.predict(result, DIPOLES / "truth.csv", tmp_path / "predicted.csv")
    predicted, truth = values(tmp_path / "predicted.csv"), values(DIPOLES / "truth.csv")
    assert error_after_one_factor(predicted, truth) < 0.05
    assert error(np.abs(predicted), np.abs(truth)) < 0.07
    assert "--force" in nfscan("demo", "--out", tmp_path, status=2).stderr


def test_import_reconstruct_predict_plot_export(tmp_path):
    scan, result, predicted = tmp_path / "scan.h5", tmp_path / "result.h5", tmp_path / "predicted.csv"
    nfscan("import", DIPOLES / "scan.csv", "--out", scan)
    summary = nfscan_json("reconstruct", scan, "--method", "eigenmode", "--out", result)
    assert_both_dipoles(summary)
    assert summary["method"] == "eigenmode"
    assert summary["frequencies"][0]["eps"] <= 0.2
    assert summary["frequencies"][0]["kappa"] <= 60
    assert nfscan_json("info", result)["result"] == summary

    header, *lines = (DIPOLES / "truth.csv").read_text().splitlines()
    (tmp_path / "at.csv").write_text("\n".join([header, *lines[::-1], lines[0]]))
    nfscan("predict", result, "--at", tmp_path / "at.csv", "--out", predicted)
    assert (rows(predicted)[["x_m", "y_m", "z_m"]] == rows(tmp_path / "at.csv")[["x_m", "y_m", "z_m"]]).all()
    assert error(values(predicted), values(tmp_path / "at.csv")) <= 0.05

    nfscan("plot", result)
    assert imread(tmp_path / "result.png").shape[0] > 800
    nfscan("export", scan, "--out", tmp_path / "again.csv")
    assert (values(tmp_path / "again.csv") == values(DIPOLES / "scan.csv")).all()
    assert "is also the input" in nfscan("reconstruct", scan, "--out", scan, "--force", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--source-z", "15mm"], "source plane"),
        (["--source-z", "low"], "--source-z: 'low' is not a length"),
        (["--method", "magic"], "Choose from auto"),
        (["--frequency", "3GHz"], "only at 2 GHz"),
    ],
)
def test_bad_options_exit_with_2_and_write_nothing(tmp_path, arguments, message):
    failed = nfscan("reconstruct", DIPOLES / "scan.csv", "--out", tmp_path / "r.h5", "--json", *arguments, status=2)
    assert message in failed.stderr
    assert (failed.stdout, list(tmp_path.iterdir())) == ("", [])


def test_live_reconstruction_ends_equal_to_the_offline_one(tmp_path):
    # Slow enough that the live process is up in time on a busy machine; the test ends it after one update.
    job = {"grid.step": "4 mm", "measure.settle": "300 s", "tie.enabled": False, "reconstruct.method": "tikhonov"}
    path = tmp_path / "scan.h5"
    with start("run", write_settings(tmp_path, job), "--out", path, "--events") as process:
        live = next(event for event in map(json.loads, process.stdout) if event["event"] == "reconstruction")
        process.kill()
    assert not live["final"]
    assert live["done"] < live["total"] == 88
    write_settings(tmp_path, job, {"simulation.clock_rate": 1e6})
    events = [json.loads(line) for line in nfscan("resume", path, "--events").stdout.splitlines()]
    assert events[-3] == {"event": "point", "done": 88, "total": 88} or events[-3]["event"] == "reconstruction"
    assert events[-1]["final"]
    offline = nfscan_json("reconstruct", path, "--method", "tikhonov", "--out", tmp_path / "offline.h5")
    assert events[-1]["frequencies"] == offline["frequencies"]


def test_init_then_dry_run(tmp_path):
    nfscan("init", tmp_path)
    job, picture = tmp_path / "jobs" / "s21-loops.toml", tmp_path / "path.png"
    text = nfscan("run", job, "--out", tmp_path / "scan.h5", "--dry-run", "--picture", picture).stdout
    assert all(word in text for word in ("pass 2: Hy", "detours", "Duration", "well enough"))
    assert picture.exists()
    assert not list(tmp_path.glob("*scan.h5*"))
    job.write_text("mine")
    nfscan("init", tmp_path, status=2)
    assert job.read_text() == "mine"


def test_sim_serves_another_program(tmp_path):
    job, served = write_settings(tmp_path), tmp_path / "elsewhere" / "served.toml"
    with start("sim", tmp_path / "bench.toml", "--out", served, "--json") as process:
        try:
            addresses = json.loads(process.stdout.readline())
            assert "At 2 GHz: probe" in nfscan("check", served, "--frequency", "2GHz").stdout
            scan = scanner.run(job, tmp_path / "scan.h5", bench=served)
        finally:
            process.kill()
    assert error(scan.field, true_field(scan)) < 1e-3
    process.wait()
    report = nfscan("check", served, status=1).stdout
    assert all(address in report for address in addresses.values())
    assert (
        addresses["receiver_resource"]
        in nfscan("run", job, "--bench", served, "--out", tmp_path / "b.h5", status=1).stderr
    )


def test_names_stay_text(tmp_path):
    name = "[bold]$\\frac{ <b>\x1b[2J 試験"
    scan = scanner.run(write_settings(tmp_path, {"name": name}), tmp_path / "scan.h5")
    assert name.replace("\x1b", "?") in nfscan("info", tmp_path / "scan.h5").stdout or sys.platform == "win32"
    scanner.plot(scan, tmp_path / "scan.png")
    assert (tmp_path / "scan.png").stat().st_size > 10_000


@pytest.mark.parametrize("route", ["table", "bench"])
def test_the_measured_lens_horn_predicts_its_second_plane(tmp_path, measured, route):
    horn = measured / "lens-horn"
    if route == "table":
        scan = scanner.open_scan(horn / "scan.csv")
    else:
        span = ["-150 mm", "150 mm"]
        job = {
            "measure": {"frequencies": "10.3 GHz", "components": "Ex"},
            "grid": {"x": span, "y": span, "step": "12.5 mm", "heights": "50 mm"},
        }
        bench = {
            **{f"stage.{axis}.origin": "-160 mm" for axis in "xy"},
            **{f"limits.{axis}": ["-159 mm", "159 mm"] for axis in "xy"},
            "receiver.mode": "s21",
            "probe": {"field": "E", "orientation": "x"},
            "simulation": {"clock_rate": 2000, "playback": (horn / "scan.csv").as_posix()},
        }
        scan = scanner.run(write_settings(tmp_path, job, bench), tmp_path / "scan.h5")
    scanner.predict(scanner.reconstruct(scan), horn / "truth.csv", tmp_path / "predicted.csv")
    error_db = 20 * np.log10(error_after_one_factor(values(tmp_path / "predicted.csv"), values(horn / "truth.csv")))
    print(f"lens horn, {route}: {error_db:.1f} dB")
    assert error_db <= -31
