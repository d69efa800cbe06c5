import re

import pytest

import scanner
from tests.scanner.support import ROOT, write_settings

REAL = {"simulation": None, "receiver.resource": "TCPIP::127.0.0.1::5025::SOCKET", "stage.port": "COM3"}


@pytest.mark.parametrize("job", sorted((ROOT / "config" / "jobs").glob("*.toml")), ids=lambda path: path.name)
def test_example_jobs_are_valid_and_well_sampled(job):
    assert scanner.preview(job).advice is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.step": 5}, 'grid.step[1]: 5 has no unit. Write a length with its unit, such as "5 mm"'),
        ({"grid.step": "0 mm"}, "grid.step[1]: '0 mm' does not fit. It should be greater than 0"),
        ({"grid.step": None}, 'grid.step: This is missing. Add step = "5 mm"'),
        ({"grid.step": None, "grid.stpe": "5 mm"}, "grid.stpe: This key is not known. Did you mean step?"),
        ({"grid.step": "1 um"}, "grid.step: The job has 1200070001 points"),
        ({"grid.x": ["5 mm", "-5 mm"]}, "grid.x: The first value is above the second"),
        ({"grid.x": "5 mm"}, "grid.x: '5 mm' is not a list of 2 values"),
        ({"grid.x": ["0 mm", "120 mm"]}, "grid.x: The point (100, -15, 15) mm is outside the limits of bench.toml"),
        ({"grid.heights": ["1 mm"]}, "grid.heights: The point (-20, -15, 1) mm is outside"),
        ({"reconstruct.ground_z": "5 mm"}, "reconstruct.ground_z: The ground is above the sources"),
        ({"adaptive.most_points": 3}, "adaptive.most_points: "),
        ({"grid.heights": []}, "grid.heights: Too few values"),
        ({"grid": None}, "grid: This is missing. Add [grid]"),
        ({"keep_out": {"x": ["0 mm", "1 mm"]}}, "keep_out: This is a list of sections. Write [[keep_out]]"),
        ({"measure.components": ["Eq"]}, "measure.components[1]: 'Eq' does not fit. It should be 'Ex', 'Ey'"),
        ({"measure.components": ["Hx"]}, "measure.components: The bench's probe senses Ex or Ey, not Hx"),
        ({"measure.frequencies": ["2 GHz", "2000 MHz"]}, "measure.frequencies: A value stands twice"),
        ({"measure.frequencies": {"start": "1 GHz"}}, "measure.frequencies: Write a range as"),
        ({"measure.averages": 0}, "measure.averages: 0 does not fit"),
        ({"reconstruct.method": "magic"}, "reconstruct.method: 'magic' is not a method. Choose from auto"),
        ({"reconstruct.source_z": "15 mm"}, "reconstruct.source_z: The source plane is at or above the probe"),
        ({"reconstruct.frequencies": "3 GHz"}, "reconstruct.frequencies: 3 GHz is not measured"),
        ({"bench": None}, "bench: No bench is named"),
        ({"bench": "gone.toml"}, "bench: There is no file"),
    ],
)
def test_a_mistake_in_a_job_names_file_key_and_mend(tmp_path, changes, message):
    with pytest.raises(scanner.InputError, match=re.escape(f"job.toml: {message}")):
        scanner.preview(write_settings(tmp_path, job=changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulation": None}, "receiver.resource: This is missing"),
        ({"stage.port": "COM3"}, "stage.port: A bench is either real or simulated"),
        ({"stage.y.axis": "x"}, "stage: The axes are X, X, Z: one is used twice"),
        ({"stage.x.origin": "1 lambda"}, "stage.x.origin: '1 lambda' needs a frequency"),
        ({"limits.z": None}, "limits.z: The stage has a z axis"),
        ({"limits.safe_z": "70 mm"}, "limits: safe_z lies outside z"),
        ({"receiver.probe_port": 1}, "receiver: probe_port and reference_port are the same"),
        ({"probe.factor": "gone.csv"}, "probe.factor: "),
        ({"probe.cable_loss": "-3 dB"}, "probe.cable_loss: A loss is positive"),
        ({"simulation.point_dipole": None}, "simulation: Nothing radiates"),
        ({"simulation.dipole": [{"centre": [0, 0, 0]}]}, "simulation.dipole[1].direction: This is missing"),
    ],
)
def test_a_mistake_in_a_bench_names_file_key_and_mend(tmp_path, changes, message):
    with pytest.raises(scanner.InputError, match=re.escape(f"bench.toml: {message}")):
        scanner.preview(write_settings(tmp_path, bench=changes))


def test_all_mistakes_come_at_once_and_each_only_once(tmp_path):
    changes = {"measure.frequencies": "2 GHx", "grid.step": "0.1 lambda", "measure.settle": 1}
    with pytest.raises(scanner.InputError) as caught:
        scanner.preview(write_settings(tmp_path, job=changes))
    assert [line.split(": ")[1] for line in str(caught.value).splitlines()] == ["measure.frequencies", "measure.settle"]


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ('name = "C:\\Users\\x"', "single quotes"),
        ("step = 5 mm", "in quotes"),
    ],
)
def test_broken_toml_shows_the_line_and_the_mend(tmp_path, line, mend):
    job = write_settings(tmp_path)
    job.write_text(f"{line}\n{job.read_text()}", encoding="utf-8")
    with pytest.raises(scanner.InputError, match=f"(?s)line 1.*{re.escape(line)}.*{mend}"):
        scanner.preview(job)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_settings_saved_on_windows(tmp_path, encoding):
    job = write_settings(tmp_path, job={"name": "Prüfling", "bench": ".\\bench.toml"})
    job.write_bytes(job.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert "Prüfling" in scanner.preview(job).text


@pytest.mark.parametrize(("name", "encoding"), [("Плата", "cp1251"), ("試験基板", "cp932")])
def test_a_name_in_an_unknown_code_page_is_not_guessed(tmp_path, name, encoding):
    job = write_settings(tmp_path)
    job.write_bytes(f"# {name}\n{job.read_text()}".encode(encoding))
    assert scanner.preview(job).advice is None
    job.write_bytes(f'name = "{name}"\n'.encode(encoding) + job.read_bytes())
    with pytest.raises(scanner.InputError, match=r"line 1: .* Save it as UTF-8"):
        scanner.preview(job)


def test_job_and_bench_swapped(tmp_path):
    job = write_settings(tmp_path, bench=REAL)
    with pytest.raises(scanner.InputError, match="This is a bench file"):
        scanner.preview(tmp_path / "bench.toml")
    with pytest.raises(scanner.InputError, match="This is a job file"):
        scanner.check_bench(job)


def test_lambda_is_that_of_the_highest_frequency(tmp_path):
    job = {"measure.frequencies": {"start": "1 GHz", "stop": "3 GHz", "points": 5}, "grid.heights": "0.1 lambda"}
    assert scanner.preview(write_settings(tmp_path, job)).points_m[:, 2] == pytest.approx(0.00999308, rel=1e-6)
