import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import scanner
from scanner._cli import report as commands
from scanner._report import page, report
from tests.scanner.support import dipole_field, nfscan, write_settings
from tests.scanner.test_report_lines import spectrum


@pytest.fixture(autouse=True)
def _undrawn(request, monkeypatch):
    """Figures are built everywhere, but drawing them is slow."""
    if "drawn" not in request.node.name:
        monkeypatch.setattr(page, "_png", lambda figure: "data:,")


def dipole_scan(step_mm=10, z_mm=15, gain=1.0, frequencies_hz=(2e9,), component="Ey", shift_mm=0):
    along_m = np.arange(-50, 50.1, step_mm) * 1e-3
    points_m = np.array([(x + shift_mm * 1e-3, y, z_mm * 1e-3) for x in along_m for y in along_m])
    fields = [
        dipole_field(points_m, (0.01, -0.01, 0), (0, 1, 0), hz)[:, "xyz".index(component[1])] for hz in frequencies_hz
    ]
    return scanner.Scan(
        name="dipole",
        frequencies_hz=np.array(frequencies_hz),
        points_m=points_m,
        components=np.full(len(points_m), component),
        field=gain * np.column_stack(fields),
        flags=np.zeros((len(points_m), len(frequencies_hz)), np.uint8),
        complete=True,
    )


def command(*arguments):
    app = typer.Typer()
    for function in (commands.report, commands.compare):
        app.command()(function)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def words(path):
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", re.sub("</(t[dh]|li|p)>", " ", body))).split())


@pytest.fixture
def reported(tmp_path):
    def text(data, **options):
        report(data, tmp_path / "report.html", force=True, **options)
        return words(tmp_path / "report.html")

    return text


def test_the_measured_board(measured, tmp_path, reported):
    options = ("--length-unit", "mm", "--unit", "dBuV", "--component", "Hz", "--height", "2mm")
    nfscan("import", measured / "pcb" / "original.tar.gz", *options, "--out", tmp_path / "board.h5")
    text = reported(tmp_path / "board.h5", reconstruct=False)
    device, _, rest = text.partition("Ambient, and not counted against the device:")
    assert float(re.search(r"A clock of (\S+) MHz", device)[1]) == pytest.approx(74.25, abs=0.15)
    strongest = re.findall(r"(\S+) MHz: (\S+) dBµV at \((\S+), (\S+), 2\) mm", device)
    expected = [(445.5, 60.9, 25, 25), (371.1, 56.6, 25, 20), (518.2, 54.4, 25, 20)]
    assert np.array(strongest, float) == pytest.approx(np.array(expected), abs=0.15)
    ambient, _, table = rest.partition("No margin")
    assert [float(mhz) for mhz in re.findall(r"(\S+) MHz", ambient)] == pytest.approx([800, 925], abs=5)
    assert not re.search(r"(80\d|92\d)\.\d MHz", table.partition("Spectrum")[0])


def test_the_margin_of_a_dipole_is_that_of_its_closed_form_and_the_page_is_drawn(tmp_path):
    scanner.save(replace(dipole_scan(), name="<script>alert(1)</script> $\\x$"), tmp_path / "scan.h5")
    assert "scan.html" in command("report", tmp_path / "scan.h5", "--limit", "fcc15-b").output
    source, text = (tmp_path / "scan.html").read_text(encoding="utf-8"), words(tmp_path / "scan.html")
    level_dbuv_m = 20 * np.log10(2e-7 * np.pi * 2e9 * 1e-4 / 3 / 2**0.5 * 1e6)  # mu0 f I l / (2 r)
    over_db = float(re.search(r"Pre-compliance estimate: (\S+) dB OVER the FCC", text)[1])
    assert over_db == pytest.approx(level_dbuv_m - 54, abs=1)
    assert np.array(re.search(r"source 1 at \((\S+), (\S+),", text).groups(), float) == pytest.approx([10, -10], abs=2)
    assert "reconstructed for this report" in text
    assert "Only Ey was scanned" in text
    assert text.startswith("<script>alert(1)</script>")
    assert "<script" not in source
    assert {link[:26] for link in re.findall(r'(?:src|href)="([^"]*)', source)} == {"data:image/png;base64,iVBO"}


def test_a_missing_margin_is_explained(reported):
    scan = dipole_scan(frequencies_hz=(1e7,))
    assert "CISPR 32 class B sets no limit at these" in reported(result := scanner.reconstruct(scan))
    assert "No limit was chosen" in reported(result, limit=None)
    assert "there is no reconstruction" in reported(scan, reconstruct=False)
    assert "The scan is uncalibrated" in reported(replace(scan, calibrated=False), reconstruct=False)
    assert "too many to reconstruct" in reported(dipole_scan(step_mm=1.5))
    assert "Every reading is flagged" in reported(replace(scan, flags=scan.flags + 4))


def test_a_stored_result_is_used_only_if_it_belongs_to_the_scan(tmp_path, reported):
    scanner.save(dipole_scan(), tmp_path / "a.h5")
    scanner.save(scanner.reconstruct(dipole_scan()), tmp_path / "a-result.h5")
    assert "dB OVER" in reported(tmp_path / "a.h5", reconstruct=False)
    scanner.save(dipole_scan(gain=0.5), tmp_path / "a.h5", force=True)
    text = reported(tmp_path / "a.h5", reconstruct=False)
    assert "made from other readings" in text
    assert "dB OVER" not in text


def test_a_spectrum_with_and_without_its_background(reported):
    lines = {"lines_mhz": [120, 240, 360, 480, 600], "ambient_mhz": [806], "gains": [10, 20, 40, 30, 10]}
    text = reported(spectrum(**lines, bins=971), reconstruct=False)
    assert "A clock of 120 MHz explains 5 of the 5 lines" in text
    assert "near the device: 360 MHz: 72.0 dBµV at (10, 15, 2) mm, harmonic 3" in text
    assert "not counted against the device: 806 MHz." in text
    text = reported(spectrum(**lines, bins=971, background=False), reconstruct=False)
    assert "near the device: 360 MHz" in text
    assert "about as strong everywhere: 806 MHz." in text
    assert "No background was measured" in text
    assert "No line of the device stands out" in reported(spectrum([]))


def test_frequencies_without_an_estimate_are_owned_up_to(tmp_path, reported):
    sweep = dipole_scan(frequencies_hz=np.linspace(1e9, 2e9, 41))
    scanner.save(sweep, tmp_path / "a.h5")
    scanner.save(scanner.reconstruct(sweep, frequencies_hz=[2e9]), tmp_path / "a-result.h5")
    assert "Only 1 of 41 frequencies were judged" in reported(tmp_path / "a.h5")


def test_a_sphere(reported):
    theta, phi = (grid.ravel() for grid in np.meshgrid(np.radians(np.arange(10, 180, 20)), np.arange(12) * np.pi / 6))
    points_m = 0.1 * np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    sphere = {"points_m": points_m, "components": np.full(108, "Etheta"), "flags": np.zeros((108, 1), np.uint8)}
    text = reported(replace(dipole_scan(), field=np.sin(theta)[:, None] + 0j, **sphere))
    assert re.search(r"2 GHz: 117.0 dBµV/m at \(\S+, \S+, 0\) mm", text)


def test_a_campaign_tells_its_failures_first_and_reconstructs_nothing(tmp_path, reported):
    scan = scanner.run(write_settings(tmp_path, bench={"probe.factor": None}), tmp_path / "good.h5")
    flags = np.where(np.arange(scan.total)[:, None] < 7, 0, 1).astype(np.uint8)
    scanner.save(replace(scan, complete=False, flags=flags, raw=None), tmp_path / "cut.h5")
    jobs = [
        {"name": "good", "status": "complete", "scan": "good.h5"},
        {"name": "cut", "status": "failed", "scan": "cut.h5", "reason": "The <b> stalled.", "done": 7, "total": 20},
        {"name": "late", "status": "skipped", "scan": "late.h5", "reason": "It has not begun."},
        {"name": "lost", "status": "complete", "scan": "lost.h5"},
    ]
    summary = {"format_version": 1, "name": "night", "running": False, "complete": False, "jobs": jobs}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    first, _, rest = reported(tmp_path).partition("Findings")
    for told in ("NOT complete", "cut failed 7 of 20 The <b> stalled.", "late skipped", "lost unreadable"):
        assert told in first
    assert f"{20 * np.log10(np.abs(scan.field).max() / 2**0.5 * 1e6):.1f} dBµV at" in rest
    assert "incomplete, with 7 of 20 points" in rest
    assert "reconstructed for" not in rest


def test_bad_input(tmp_path):
    (tmp_path / "old.html").touch()
    for data, name, options, cause in (
        (dipole_scan(), "old.html", {}, "--force"),
        (dipole_scan(), "new.pdf", {}, "Use .html"),
        (dipole_scan(), "new.html", {"limit": "cispr"}, "known limit"),
        (dipole_scan(), "new.html", {"distance_m": 0}, "above 0"),
        (tmp_path, "new.html", {}, "no campaign's folder"),
        (tmp_path / "none.h5", "new.html", {}, "does not exist"),
    ):
        with pytest.raises(scanner.InputError, match=cause):
            report(data, tmp_path / name, **options)
