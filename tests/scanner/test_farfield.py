"""Limits, muting, and the command for far fields."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import typer
from pytest import approx  # noqa: PT013
from typer.testing import CliRunner

import recon
import scanner
from scanner import InputError
from scanner._cli.farfield import farfield
from scanner._farfield import emission, far_field, mute
from scanner._farfield.limits import read_limit
from scanner._farfield.muting import parts_of
from scanner._pictures.farfield import emission_figure
from tests.recon.support import CASES

app = typer.Typer()
app.command()(farfield)


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def dipoles():
    return scanner.reconstruct(scanner.open_scan(CASES / "dipoles" / "scan.csv"))


@pytest.fixture(scope="module")
def board():
    folder = CASES / "traces-100MHz"
    return scanner.reconstruct(scanner.open_scan(folder / "scan.csv"), board=scanner.read_board(folder / "board.toml"))


@pytest.fixture(scope="module")
def saved(dipoles, tmp_path_factory):
    scanner.save(dipoles, path := tmp_path_factory.mktemp("farfield") / "result.h5")
    return path


def limit_at(limit, megahertz, distance_m):
    band = read_limit(limit).band(megahertz * 1e6, distance_m)
    return band and (approx(band.level_dbuv_m(megahertz * 1e6, distance_m), abs=0.01), band.detector)


@pytest.mark.parametrize(
    ("name", "distance_m", "levels"),
    [
        ("cispr32-b", 3, {30: 40, 230: 40, 231: 47, 1000: 47, 3000: 50, 6000: 54}),
        ("cispr32-b", 10, {100: 30, 1000: 37, 2000: 39.54}),
        ("cispr32-b", 1, {100: 49.54}),
        ("CISPR32-A", 3, {100: 50, 500: 57, 2000: 56, 4000: 60}),
        ("cispr32-a", 10, {100: 40, 500: 47}),
        ("fcc15-b", 3, dict(zip((88, 216, 960, 5000), 20 * np.log10([100, 150, 200, 500]), strict=True))),
        ("fcc15-a", 10, dict(zip((88, 216, 960, 1000), 20 * np.log10([90, 150, 210, 300]), strict=True))),
    ],
)
def test_standard_limits(name, distance_m, levels):
    for megahertz, level in levels.items():
        assert limit_at(name, megahertz, distance_m) == (level, "average" if megahertz > 1000 else "quasi-peak")
    assert limit_at(name, 29, distance_m) is None


def test_own_limit(tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("Our limit\nFrequency (GHz);Limit [dBµV/m]\n0,01;60\n1;20\n1;35\n2;35\n", encoding="utf-16")
    assert [limit_at(path, megahertz, 7)[0] for megahertz in (100, 1000, 1500)] == [40, 20, 35]
    for rows, words in [
        ("30,40\n", "two frequencies"),
        ("30,40\n90,40\n90,47\n50,47\n", "line 5"),
        ("1,500\n", "uV/m"),
    ]:
        path.write_text(f"frequency_mhz,limit_dbuv_m\n{rows}")
        with pytest.raises(InputError, match=words):
            read_limit(path)


def test_muting_one_of_two_equal_dipoles(dipoles):
    before, after = (emission(result).worst for result in (dipoles, mute(dipoles, sources=[1])))
    assert before.level_dbuv_m - after.level_dbuv_m == approx(6, abs=0.3)
    weaker = emission(mute(dipoles, sources=[1, 2], by_db=10))
    assert weaker.worst.level_dbuv_m == approx(before.level_dbuv_m - 10, abs=1e-3)
    assert "what-if" in str(weaker)
    left, right = (mute(dipoles, regions_m=[(*span, -1, 1)]) for span in ((-1, 0.003), (0.003, 1)))
    fields = [result.field(2e9, [(0, 0, 0.3)], "Ey") for result in (left, right, dipoles)]
    assert fields[0] + fields[1] == approx(fields[2])


def test_each_trace_owns_exactly_its_elements(board):
    parts = parts_of(board.reconstructions[0])
    assert (np.sum([part.elements for part in parts], axis=0) == 1).all()
    for part in parts:
        assert board.reconstructions[0].model.elements.centres_m[part.elements, 1] == approx(part.centre_m[1], abs=4e-3)


def test_the_blamed_trace_is_the_best_to_mute(board):
    found = emission(board, ground=True, limit="cispr32-b")
    left = {name: emission(mute(board, traces=[name]), ground=True).worst.level_dbuv_m for name in "123456"}
    (line,) = found.summary()["frequencies"]
    assert line["blamed"]["trace"] == min(left, key=left.get)
    assert line["blamed"]["level_without_dbuv_m"] == approx(min(left.values()), abs=0.01)
    assert line["margin_db"] == approx(40 - line["level_dbuv_m"])
    assert all(words in str(found) for words in ("Pre-compliance", "OVER", "outside what the scan", "perfect mirror"))


def test_a_modulated_source_is_muted_in_every_mode(dipoles):
    (found,) = dipoles.reconstructions
    model = replace(
        found.model, weights=found.model.weights[:, None] * np.column_stack([p.elements for p in parts_of(found)])
    )
    result = replace(dipoles, reconstructions=(replace(found, model=model),))
    line = emission(result).worst
    assert line.level_dbuv_m == approx(emission(dipoles).worst.level_dbuv_m - 3, abs=0.3)
    rest = emission(mute(result, sources=[line.blamed.source]))
    assert rest.worst.level_dbuv_m == approx(line.found.without_blamed_dbuv_m, abs=0.01)
    assert "modulated" in str(rest)


def test_a_grid_under_part_of_a_board_is_not_trusted(board, dipoles):
    grid = scanner.reconstruct(board.scan, options=recon.Options(currents="electric"))
    for words in ("scan's rim", "--ground-z"):
        assert [words in str(emission(result)) for result in (grid, board, dipoles)] == [True, False, False]


def test_every_frequency_has_its_margin(dipoles):
    (found,), scan, frequencies_hz = dipoles.reconstructions, dipoles.scan, np.array([2e7, 2e8, 2e9])
    result = replace(
        dipoles,
        scan=replace(scan, frequencies_hz=frequencies_hz, field=np.tile(scan.field, 3), flags=np.tile(scan.flags, 3)),
        reconstructions=tuple(replace(found, model=replace(found.model, frequency_hz=f)) for f in frequencies_hz),
    )
    estimate = emission(result, limit="cispr32-b")
    assert [line.limit_dbuv_m for line in estimate.lines] == [None, 40, 50]
    assert estimate.summary()["margin_db"] == min(line.margin_db for line in estimate.lines[1:])
    assert "At 20 MHz: CISPR 32 class B sets no limit" in str(estimate)
    assert "At 200 MHz: Up to 1 GHz" in str(estimate)
    assert "over the limit at 2 GHz" in emission_figure(estimate).axes[0].get_title()


def test_an_uncalibrated_scan_gives_no_absolute_level(dipoles):
    result = replace(dipoles, scan=replace(dipoles.scan, calibrated=False))
    with pytest.raises(InputError, match="uncalibrated"):
        emission(result)
    assert far_field(result).summary()["radiated_power_w"] is None
    assert "dBm" not in str(far_field(result))


def test_pattern_command(saved, tmp_path):
    assert "upper half space" in command(saved, "--out", tmp_path / "pattern.png")
    assert (tmp_path / "pattern.png").read_bytes().startswith(b"\x89PNG")
    summary = json.loads(command(saved, "--json", "--cut", "45", "--reference", "y", "--out", tmp_path / "p.csv"))
    assert ([cut["name"] for cut in summary["cuts"]], summary["reference_deg"]) == (["phi = 45 deg"], 90)
    table = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert table["total_dbi"].max() == approx(summary["directivity_dbi"], abs=0.02)
    assert set(table["supported"]) == {0, 1}
    with pytest.raises(InputError, match="--force"):
        command(saved, "--out", tmp_path / "p.csv")
    direct = json.loads(command(CASES / "dipoles" / "scan.csv", "--json", "--probe", "dipole:15mm"))
    assert direct["method"] == "plane-wave spectrum"
    assert direct["directivity_dbi"] == approx(summary["directivity_dbi"], abs=1.5)


def test_emission_command(saved, tmp_path):
    site = (saved, "--distance", "3m", "--ground", "--up", "y", "--limit", "fcc15-b")
    assert "Most to blame: source" in command(*site, "--out", tmp_path / "e.svg")
    muting = ("--mute-source", 2, "--mute-by", "10dB", "--save-muted", tmp_path / "muted.h5")
    summary = json.loads(command(*site, *muting, "--json", "--out", tmp_path / "e.csv"))
    assert summary["margin_db"] - summary["unmuted"]["margin_db"] == approx(3.6, abs=0.5)
    assert summary["frequencies"][0]["supported"]
    (row,) = csv.DictReader((tmp_path / "e.csv").read_text().splitlines())
    assert (float(row["margin_db"]), row["blamed"]) == (approx(summary["margin_db"], abs=1e-3), "source 1")
    assert json.loads(command(tmp_path / "muted.h5", *site[1:], "--json"))["margin_db"] == approx(summary["margin_db"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--ground", "Add --distance"),
        ("--distance 3m --cut 0", "for patterns"),
        ("--distance 3m --heights 1m,2m", "Add --ground"),
        ("--distance 3mm", "clear the sources"),
        ("--distance 3m --limit cispr99", "cispr32-b"),
        ("--distance 3m --ground --up w", "x, y or z"),
        ("--mute-by 10", "--mute-source"),
        ("--mute-source 3", "from 1 to 2"),
        ("--mute-source 1 --mute-by -3", "positive"),
        ("--mute-source 1 --mute-source 2", "Nothing radiates"),
        ("--mute-trace CLK", "--board"),
        ("--mute-region 10,20,10,20", "units"),
        ("--probe dipole:15mm", "apply to a scan"),
        ("--frequency 1GHz", "only at 2 GHz"),
        ("--out pattern.txt", "ending"),
    ],
)
def test_bad_options_name_their_remedy(saved, arguments, words):
    with pytest.raises(InputError, match=words):
        command(saved, *arguments.split())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [("--distance 3m", "reconstruct"), ("--probe horn:3mm", "not a probe"), ("--probe dipole:15", "its unit")],
)
def test_bad_options_for_a_scan(arguments, words):
    with pytest.raises(InputError, match=words):
        command(CASES / "dipoles" / "scan.csv", *arguments.split())
