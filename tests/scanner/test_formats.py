"""Other people's files coming in."""

import gzip
import io
import random
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import scanner
from scanner._cli import app
from scanner._formats import archives
from scanner._formats.load import import_scan
from scanner._spectrum import lines_of

DATA = Path(__file__).parents[1] / "data" / "exchange"
SAMPLES = {
    "long.csv": ({}, "Ex", 2),
    "wide.csv": ({}, "Ex", 2),
    "polar.csv": ({}, "Ex", 2),
    "feko.efe": ({}, "Ex Ey Ez", 2),
    "cst.txt": ({"frequency_hz": 1e9}, "Ex Ey Ez", 1),
    "hfss.fld": ({"frequency_hz": 1e9}, "Hx Hy Hz", 1),
    "hfss.nfd": ({}, "Ex Ey Ez Hx Hy Hz", 1),
    "grid.xml": ({}, "Hy", 2),
}
FUZZ_ROUNDS = 40
PLACED = {"height_m": 0.002, "component": "Hx"}
TWO_PORT = "! probe\n# MHz S RI R 50\n100 .1 0 .2 .3 .4 .5 .6 0\n200 .1 0 .7 .8 .4 .5 .6 0 ! last\n100 1 .5 20 .3\n"


def table(tmp_path, text, **options):
    (tmp_path / "table.txt").write_text(text, encoding="utf-8")
    return import_scan(tmp_path / "table.txt", **options)


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in files.items():
                archive.writestr(name, text)
    elif path.suffix == ".gz":
        with tarfile.open(path, "w:gz") as archive:
            for name, text in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    else:
        for name, text in files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_text(text)
    return path


def spectrum(*levels):
    return "Frequency (MHz);Level (dBuV)\n" + "".join(f"{100 * (n + 1)};{level}\n" for n, level in enumerate(levels))


def imported(tmp_path, *arguments):
    outcome = CliRunner().invoke(app, ["import", *map(str, arguments), "--out", str(tmp_path / "scan.h5"), "--force"])
    assert outcome.exit_code == 0, outcome.exception
    return scanner.open_scan(tmp_path / "scan.h5")


@pytest.mark.parametrize("name", SAMPLES)
def test_every_layout_gives_the_field_that_it_holds(name):
    options, components, frequencies = SAMPLES[name]
    scan = import_scan(DATA / name, **options)
    assert scan.components.tolist() == np.repeat(components.split(), 4).tolist()
    assert scan.frequencies_hz.tolist() == [1e9, 2e9][:frequencies]
    assert scan.points_m[:4] * 1e3 == pytest.approx(np.array([[0, 0, 5], [2.5, 0, 5], [0, 4, 5], [2.5, 4, 5]]))
    x, y, f = scan.points_m[:, :1] * 1e3, scan.points_m[:, 1:2] * 1e3, scan.frequencies_hz / 1e9
    c = np.array([["xyz".index(component[1])] for component in scan.components])
    assert scan.field == pytest.approx(1 + x + 10 * c + f / 4 + 1j * (y - f - c / 8))
    assert scan.calibrated


@pytest.mark.parametrize(
    ("heading", "value", "peak", "calibrated", "unit"),
    [
        ("Level (dBµV)", 120, 2**0.5, False, "V"),
        ("Power [dBm]", 10, 1.0, False, "V"),  # 10 mW into 50 ohms
        ("Amplitude dB(uA/m)", 60, 2**0.5 / 1e3, True, None),
        ("|Hx| (mA/m)", 5, 0.005, True, None),
        ("Magnitude rms (A/m)", 1, 2**0.5, True, None),
        ("Magnitude (dB)", -20, 0.1, False, None),
    ],
)
def test_units_of_values(tmp_path, heading, value, peak, calibrated, unit):
    scan = table(tmp_path, f"Frequency: 2.4 GHz\nx_mm,y_mm,{heading}\n1,2,{value}\n", **PLACED)
    assert (scan.field[0, 0], scan.frequencies_hz[0]) == pytest.approx((peak, 2.4e9))
    assert (scan.calibrated, scan.record.get("unit"), scan.has_phase) == (calibrated, unit, False)
    assert ("cautions" in scan.record) == heading.endswith("(dB)")


def test_all_that_is_missing_is_asked_for_at_once(tmp_path):
    text = "X,Y,100,100,200,200\n1,2,20,90,40,0\n"
    with pytest.raises(scanner.InputError) as caught:
        table(tmp_path, text)
    asked = {line.split()[0] for line in str(caught.value).splitlines()[1:]}
    assert asked == {"--parts", "--length-unit", "--height", "--component", "--frequency-unit"}
    options = {"length_unit": "in", "frequency_unit": "MHz", "unit": "dB", "phase_unit": "deg", "conjugate": True}
    scan = table(tmp_path, text, parts="magnitude,phase", **options, **PLACED)
    assert scan.field[0] == pytest.approx([-10j, 100])
    assert scan.points_m[0] == pytest.approx([0.0254, 0.0508, 0.002])


def test_columns_are_mapped_by_order_or_by_name(tmp_path):
    options = {"frequency_hz": 1e9, **PLACED}
    bare = table(tmp_path, "Run 4\n1,5\t2\t7\t60\n", columns="x_mm,y_mm,-,magnitude_dBuV", **options)
    named = table(
        tmp_path, "A (mm),B (mm),T1 (dBuV),T2 (dBuV)\n1.5,2,7,60\n", columns="x=A,y=B,magnitude=T2", **options
    )
    for scan in (bare, named):
        assert (*scan.points_m[0], scan.field[0, 0]) == pytest.approx((0.0015, 0.002, 0.002, 2**0.5 / 1e3))


def test_options_pick_among_several_and_override_one(tmp_path):
    whole = import_scan(DATA / "feko.efe")
    picked = import_scan(DATA / "feko.efe", component="ey", frequency_hz=2e9, height_offset_m=0.01, height_scale=-1)
    assert picked.field.tolist() == whole.field[4:8, 1:].tolist()
    assert picked.points_m[:, 2] == pytest.approx(0.005)
    wide = import_scan(DATA / "wide.csv", component="Ez", frequency_hz=2e9, height_m=0.02)
    assert (wide.components[0], wide.points_m[0, 2], wide.field[0, 0]) == ("Ez", 0.02, whole.field[0, 1])
    text = "x_mm;y_mm;Hx (A/m)\n1.000;2;3\n"
    assert table(tmp_path, text, decimal="comma", frequency_hz=1e9, **PLACED).points_m[0, 0] == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x_mm,y_mm,f_hz,Level\n0,0,1,60\n", PLACED, "--unit"),
        ("x_mm,y_mm,f_hz,Level (dBuV/m)\n0,0,1,60\n", PLACED, "V/m is no unit of this component"),
        ("x_mm,y_mm,f_hz,re,im\n0,0,1,6,1\n", {"unit": "dBm", **PLACED}, "cannot be in dB"),
        ("x_mm,y_mm,z_mm,f_hz,re,im\n0,0,1,1,1,1\n0,0,2,1,1,1\n", PLACED, "several heights"),
        ("x_mm,y_mm,f_hz,A (dBm),B (dBm)\n0,0,1,6,1\n", PLACED, "more than one column"),
        ("0,0,1,6,1\nx_mm,y_mm,f_hz,re,im\n0,1,1,6,1\n", PLACED, "line 1: a row of numbers stands above"),
        ("1 2 3\n1 2 3 4\n", {"columns": "x_mm,y_mm,re,im"}, "line 1: 3 cells under 4"),
        ("1 2\n", {"columns": "x,why"}, "--columns: 'why'"),
        ("1 2\n", {"encoding": "klingon"}, "not in the encoding"),
        ((DATA / "feko.efe").read_text().rsplit("\n", 2)[0], {}, "3 rows of 4"),
        ((DATA / "feko.efe").read_text().replace("Cartesian", "Spherical"), {}, "Only Cartesian"),
        ((DATA / "hfss.fld").read_text(), {}, "--frequency"),
        ((DATA / "grid.xml").read_text(), {}, "needs its data file"),
        ((DATA / "grid.xml").read_text().replace("grid.dat", "../grid.dat"), {}, "not one data file in its folder"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "defines XML entities"),
        ("<EmissionScan>" + "<a>" * 99, {}, "nested 32 deep"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_doubtful_is_refused(tmp_path, text, options, message):
    with pytest.raises(scanner.InputError, match=message):
        table(tmp_path, text.encode("ascii", "ignore").decode(), **options)


def test_the_angle_of_a_probe_is_not_taken_for_the_phase(tmp_path):
    scan = table(tmp_path, "x_mm,y_mm,f_hz,Level (dBm),Probe angle (deg)\n0,0,1,6,90\n", **PLACED)
    assert not scan.has_phase
    assert "Probe angle" in scan.record["cautions"][0]


@pytest.mark.parametrize("name", ["points", "points.zip", "points.tar.gz"])
def test_a_file_for_each_point_with_a_background(tmp_path, name):
    files = {"run/board/x-1.5mm_y2mm.csv": spectrum(120, 100), "run/board/X3Y2mm.csv": spectrum(100, 100)}
    files |= {
        "run/Background/x0mm_y0mm.csv": spectrum(100, 100),
        "run/README.txt": "Hello",
        "run/board/._x1_y1.csv": "?",
    }
    scan = import_scan(pack(tmp_path / name, files), **PLACED)
    assert scan.points_m * 1e3 == pytest.approx(np.array([[-1.5, 2, 2], [3, 2, 2]]))
    assert scan.field == pytest.approx(np.array([[(2 * 0.99) ** 0.5, 0], [0, 0]]))
    assert (scan.name, scan.record["unit"], scan.calibrated) == ("board", "V", False)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_folders_of_components_are_joined_and_others_are_asked_about(tmp_path):
    files = {f"{folder}/x1_y2_z3.csv": spectrum(60) for folder in ("a_Hx", "a_Hy")}
    assert import_scan(pack(tmp_path / "one.zip", files), length_unit="mm").components.tolist() == ["Hx", "Hy"]
    two = pack(tmp_path / "two.zip", files | {"b_Hz/x1_y2_z3.csv": spectrum(60)})
    with pytest.raises(scanner.InputError, match=r"(?s)--folder.*a_Hx, a_Hy, b_Hz.*--length-unit"):
        import_scan(two)
    (tmp_path / "off.csv").write_text(spectrum(40))
    scan = import_scan(two, folder="b_Hz", length_unit="5mm", component="Hz", background=tmp_path / "off.csv")
    assert (*scan.points_m[0], scan.background[0, 0]) == pytest.approx((0.005, 0.01, 0.015, 2**0.5 / 1e4))


@pytest.mark.parametrize(
    ("name", "text", "s21"),
    [
        ("s2p", TWO_PORT, [0.2 + 0.3j, 0.7 + 0.8j]),
        ("S2P", "# db\n0.1 0 0 -20 90 0 0 0 0\n0.2 0 0 0 180 0 0 0 0\n", [0.1j, -1]),
        ("s3p", "# MHz MA\n" + "".join(f"{f} 0 0 1 0 0 0\n2 90 0 0 0 0\n0 0 0 0 0 0\n" for f in (100, 200)), [2j, 2j]),
        (
            "ts",
            "[Version] 2.0\n# MHz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Reference]\n50 50\n"
            "[Network Data]\n100 0 0 1 1 2 2 0 0\n200 0 0 1 1 3 3 0 0\n[End]\n",
            [2 + 2j, 3 + 3j],
        ),
    ],
    ids=["noise data", "decibels", "three ports", "version 2"],
)
def test_touchstone(tmp_path, name, text, s21):
    folder = pack(tmp_path / "points", {f"x1mm_y2mm.{name}": text})
    with pytest.raises(scanner.InputError, match="--parameter"):
        import_scan(folder, **PLACED)
    scan = import_scan(folder, parameter="s21", **PLACED)
    assert (scan.frequencies_hz.tolist(), scan.calibrated) == ([1e8, 2e8], False)
    assert scan.field[0] == pytest.approx(s21)


@pytest.mark.parametrize("suffix", [".zip", ".tar.gz"])
def test_archives_past_the_limits(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED_BYTES", 1 << 20)
    monkeypatch.setattr(archives, "MOST_FILES", 3)
    for files, message in (
        ({"a.csv": "0" * (2 << 20)}, "unpacks to over 1 MB"),
        ({f"{number}.csv": "" for number in range(4)}, "limit of 3 files"),
        ({"a/" * 20 + "a.csv": ""}, "16 levels"),
        ({"inner.zip": "PK"}, "An archive inside it is not opened"),
    ):
        with pytest.raises(scanner.InputError, match=message):
            import_scan(pack(tmp_path / f"a{suffix}", files))


def test_a_packed_table(tmp_path):
    (tmp_path / "long.csv.gz").write_bytes(gzip.compress((DATA / "long.csv").read_bytes()))
    assert scanner.open_scan(tmp_path / "long.csv.gz").field.tolist() == import_scan(DATA / "long.csv").field.tolist()


def mangled(data, rng):
    pieces = [
        b"",
        b"\n",
        b",",
        b";",
        b" ",
        b'"',
        b"#",
        b"-",
        b"0",
        b"1e999",
        b"9e307",
        b"<",
        b"[",
        b"(",
        b"\xff",
        b"\0",
    ]
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        inserted = rng.choice([*pieces, data[other : other + 30], rng.randbytes(1)])
        data = data[:at] + inserted + data[at + rng.choice([0, 1, 1, 3, 40, 9999]) :]
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("name", [*SAMPLES, "grid.dat", "points/x1mm_y1mm.s2p", "a.zip", "a.tar.gz"])
def test_a_mangled_file_is_read_or_refused_cleanly(tmp_path, name):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    for packed in ("points", "a.zip", "a.tar.gz"):
        pack(tmp_path / packed, {"x1mm_y1mm.s2p": TWO_PORT})
    source = tmp_path / name.split("/")[0].replace(".dat", ".xml")
    options = SAMPLES[source.name][0] if source.name in SAMPLES else {"parameter": "S21", **PLACED}
    data, rng = (tmp_path / name).read_bytes(), random.Random(name)
    for _ in range(FUZZ_ROUNDS):
        (tmp_path / name).write_bytes(mangled(data, rng))
        try:
            scan = import_scan(source, **options)
        except scanner.InputError as error:
            assert str(tmp_path) in str(error)  # noqa: PT017
        else:
            assert np.isfinite(scan.field[scan.flags == 0]).all()
            assert np.isfinite(scan.points_m).all()


def test_the_lens_horn_from_its_original_files(measured, tmp_path):
    horn = measured / "lens-horn"
    planes = sorted((horn / "original").iterdir())
    one = imported(tmp_path, planes[0], "--component", "Ex", "--height", "50mm")
    three = imported(tmp_path, *planes, "--component", "Ex", "--height-offset", "50mm", "--height-scale", "0.95")
    assert (one.field.shape, three.field.shape, three.calibrated) == ((625, 31), (1875, 31), False)
    for scan, rows, name in (
        (one, slice(625), "scan"),
        (three, slice(625), "scan"),
        (three, slice(625, 1250), "truth"),
    ):
        samples, expected = scan.samples(10.3e9), scanner.open_scan(horn / f"{name}.csv")
        assert samples.probes.points_m[rows] == pytest.approx(expected.points_m, abs=1e-7)
        assert samples.values[rows].tolist() == expected.field[:, 0].tolist()


def test_the_board_from_its_original_archive(measured, tmp_path):
    options = ("--length-unit", "mm", "--unit", "dBuV", "--component", "Hz", "--height", "2mm")
    scan = imported(tmp_path, measured / "pcb" / "original.tar.gz", *options)
    assert (scan.field.shape, scan.calibrated, scan.record["unit"]) == ((96, 601), False, "V")
    lines = [line for line in lines_of(scan) if not line.ambient][:3]
    found = [
        (line.frequency_hz / 1e6, 20 * np.log10(line.level / 2**0.5 * 1e6), *scan.points_m[line.point, :2] * 1e3)
        for line in lines
    ]
    expected = [(445.5, 60.9, 25, 25), (371.1, 56.6, 25, 20), (518.2, 54.4, 25, 20)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=0.15)
