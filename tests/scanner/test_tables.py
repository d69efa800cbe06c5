import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner._settings.reader import Document
from scanner._tables import cells
from scanner._tables.fields import FREQUENCY
from scanner._tables.numbers import to_number
from scanner._tables.reader import Column, read_table

HEADER = "x_m,y_m,z_m,frequency_hz,component,real,imag\n"
ROWS = ["0,0,0.01,2000000000,Ey,1.5,-2\n", "0.005,0,0.01,2000000000,Ey,1250.25,0\n", "0,0,0.01,2000000000,Ex,3,4e-3\n"]
CLEAN = HEADER + "".join(ROWS)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "scan.csv").write_bytes(text.encode(encoding))
    return scanner.open_scan(tmp_path / "scan.csv")


def assert_clean(scan):
    assert scan.components.tolist() == ["Ex", "Ey", "Ey"]
    assert scan.points_m == pytest.approx(np.array([[0, 0, 0.01], [0, 0, 0.01], [0.005, 0, 0.01]]))
    assert scan.frequencies_hz.tolist() == [2e9]
    assert scan.field[:, 0].tolist() == [3 + 0.004j, 1.5 - 2j, 1250.25]


VARIANTS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("1250", "1.250")
    .replace("2000000000", "2.000.000.000"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "title and gaps": f"Scan of board 7, rev. B\n\n# x_m is in metres\n{HEADER},,,,,,\n{''.join(ROWS)}\n# end\n",
    "header as numpy writes it": "# " + CLEAN,
    "row of units": "X,Y,Z,Frequency,Component,Real,Imag\n[m],[m],[m],[Hz],-,[V/m],[V/m]\n" + "".join(ROWS),
    "units said twice": HEADER + "m,m,m,Hz,,,\n" + "".join(ROWS),
    "title with numbers": "Points,3\nX,Y\n2,1\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "upper case": CLEAN.upper(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "reordered, with other units and columns": (
        "Note,Component,Imag,Real,Frequency (GHz),Z [mm],Y [mm],X [mm],x_error\n"
        '"a, b",E_y,0,1250.25,2,10,0,5,1\n,ex,0.004,3,2,10,0,0,1\n,EY,\u22122,1.5,2,10,0,0,1\n'
    ),
}


@pytest.mark.parametrize("text", VARIANTS.values(), ids=VARIANTS)
def test_ordinary_variants_read_like_the_clean_table(tmp_path, text):
    assert_clean(read(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert_clean(read(tmp_path, f"# Prüfling at 20 °C\n{CLEAN}", encoding))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "--columns.*has no column x_m"),
        (HEADER, "no rows"),
        (CLEAN.replace("1.5", "nan"), "line 2: real = 'nan' is not a finite number"),
        (CLEAN.replace("0.005", "#DIV/0!"), "line 3: x_m = '#DIV/0!' is not a finite number"),
        (CLEAN.replace("1.5", ""), "line 2: real = '' is not a finite number"),
        (CLEAN.replace("1.5", "1,5"), "line 2: 8 cells under 7 headings"),
        (CLEAN[:-6], "line 4: 6 cells under 7 headings"),
        (CLEAN + ROWS[0], r"line 5: duplicate of line 2: both are Ey at \(0, 0, 10\) mm"),
        (CLEAN.replace("Ex", "Er"), "line 4: 'Er' is not a component"),
        (CLEAN.replace("x_m", "x"), "--length-unit mm +No unit is stated for the column 'x'"),
        (CLEAN.replace("z_m", "depth"), "--height 5mm"),
        (CLEAN.replace("imag", "other"), "needs the columns real and imag"),
        (CLEAN.replace("2000000000", "0"), "line 2: the frequency must be above 0"),
        (CLEAN.replace("real,imag", "Magnitude (dBFS),Phase"), "(?s)--unit dBuV.*'dbfs'.*--phase-unit"),
        (CLEAN.replace(",", ";").replace("1.5", "1,5"), "line 2: real = '1,5' has another decimal mark"),
        (HEADER.replace(",", "\t") + "0\t0\t1\t1,000\tEy\t1\t1\n", "decimals or for thousands"),
        ("PK\x03\x04", "the archive is damaged"),
        ("MATLAB 5.0\0", "not a text file"),
    ],
)
def test_a_bad_table_names_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(scanner.InputError, match=message):
        read(tmp_path, text)


def test_magnitudes_with_and_without_phase(tmp_path):
    header = "x_m,y_m,z_m,frequency_hz,component,magnitude"
    assert read(tmp_path, f"{header},phase_deg\n0,0,1,1e9,Hz,2,90\n").field[0, 0] == pytest.approx(2j)
    scan = read(tmp_path, f"{header}\n0,0,1,1e9,Hz,2\n")
    with pytest.raises(
        scanner.InputError, match=r"magnitudes only\. These methods would work: auto, phaseless, traces, surface"
    ):
        scanner.reconstruct(scan, "eigenmode")
    scanner.save(scan, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == f"{header}\n0,0,1,1000000000,Hz,2.0\n"


def test_frequencies_with_different_points_survive_a_round_trip(tmp_path):
    scanner.save(read(tmp_path, CLEAN + "1,1,1,3e9,Htheta,7,8\n"), tmp_path / "scan.h5")
    scanner.save(scanner.open_scan(tmp_path / "scan.h5"), tmp_path / "again.csv")
    scan = scanner.open_scan(tmp_path / "again.csv")
    assert (scan.complete, scan.done, scan.total) == (True, 4, 4)
    assert len(scan.samples(2e9).values) == 3
    assert scan.samples(3e9).values.tolist() == [7 + 8j]
    assert scan.samples(3e9).probes.directions[0] == pytest.approx(np.array([1, 1, -2]) / 6**0.5)


@given(st.floats(-1e12, 1e12), st.sampled_from(["", ","]))
def test_numbers_in_either_convention(value, grouping):
    text = f"{value:{grouping}.4f}"
    assert to_number(text, ".") == to_number(text.translate(str.maketrans(".,", ",.")), ",") == float(f"{value:.4f}")


@given(st.integers(0, len(CLEAN)), st.integers(0, 5), st.text(',;."#\n -e19x\0', max_size=4))
def test_a_mangled_table_is_read_or_refused_cleanly(tmp_path_factory, at, cut, inserted):
    try:
        scan = read(tmp_path_factory.mktemp("mangled"), CLEAN[:at] + inserted + CLEAN[at + cut :])
    except scanner.InputError as error:
        assert "scan.csv" in str(error)  # noqa: PT017
    else:
        assert np.isfinite(scan.field[scan.flags == 0]).all()


@pytest.mark.parametrize(
    "name", ["clean", "semicolons and decimal commas", "aligned", "joined files", "title and gaps"]
)
def test_reading_in_stretches_changes_neither_values_nor_line_numbers(tmp_path, monkeypatch, name):
    monkeypatch.setattr(cells, "_STRETCH", 10)
    assert_clean(read(tmp_path, VARIANTS[name]))
    spoilt = VARIANTS[name].replace("4e-3", "inf")
    with pytest.raises(scanner.InputError, match=f"line {spoilt[: spoilt.index('inf')].count(chr(10)) + 1}: imag"):
        read(tmp_path, spoilt)


def test_a_calibration_table_with_a_title_and_a_row_of_units(tmp_path):
    (tmp_path / "loss.txt").write_text("Cable 7\n\nFreq.\tLOSS\nMHz\tdB\n1\t0,5\n2,5\t1,25\n", encoding="utf-16")
    table = read_table(tmp_path / "loss.txt", (FREQUENCY, Column(("loss",), "loss_db", {"db": 1.0})))
    assert (table.numbers["frequency"].tolist(), table.numbers["loss"].tolist()) == ([1e6, 2.5e6], [0.5, 1.25])


def test_settings_from_a_word_processor(tmp_path):
    text = 'Name\xa0= "Ann\u2019s \u201cboard\u201d" # it\'s\n'
    text += "[AREA]\nStep = \u201c5 mm\u201d\n[Stage.Options]\nPortA = \u22121\n"
    assert Document(tmp_path, text).table() == {
        "name": "Ann\u2019s \u201cboard\u201d",
        "area": {"step": "5 mm"},
        "stage": {"options": {"PortA": -1}},
    }
    with pytest.raises(scanner.InputError, match="STEP: This key stands twice"):
        Document(tmp_path, "step = 1\nSTEP = 2\n").table()
