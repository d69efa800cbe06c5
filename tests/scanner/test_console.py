"""The console's server, asked over loopback as its page would, and as others should not."""

import base64
import http.client
import json
import os
import signal
import subprocess
import sys
import threading
import time
from urllib.parse import urlsplit

import pytest

import scanner
from scanner._console.server import ServedConsole, serve_console
from tests.scanner.support import ROOT, write_settings

FORM = {
    "name": "Board A",
    "frequencies": "2 GHz, 2,5 GHz",
    "components": ["Ey"],
    "bandwidth": "1 kHz",
    "settle": "0 ms",
    "x": [-20, 20],
    "y": [-15, 15],
    "step": 10,
    "heights": [15],
    "method": "",
}
PHOTO = {
    "url": "data:image/jpeg;base64," + base64.b64encode(b"\xff\xd8\xff\xd9").decode(),
    "points": [[0, 0, -20, 15], [40, 30, 20, -15]],
}


def request(console, method, path, body=None, **headers):
    link = http.client.HTTPConnection("127.0.0.1", console.port, timeout=60)
    try:
        link.request(method, path, body, {key.replace("_", "-"): value for key, value in headers.items()})
        response = link.getresponse()
        return response.status, response.read(), response.headers
    finally:
        link.close()


def call(console, action, status=200, **arguments):
    found, body, _ = request(console, "POST", f"/api/{action}", json.dumps(arguments), X_Token=console.token)
    assert found == status, body
    return json.loads(body)


def until(console, test, action="state", **arguments):
    for _ in range(3000):
        if test(answer := call(console, action, **arguments)):
            return answer
        time.sleep(0.02)
    raise AssertionError(answer)


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "lab").mkdir()
    write_settings(tmp_path / "lab")
    return tmp_path / "lab"


@pytest.fixture
def console(lab):
    with serve_console(lab) as served:
        yield served


def test_only_its_own_page_with_the_token_is_answered(console):
    own, token = f"127.0.0.1:{console.port}", {"X_Token": console.token}
    assert console.loopback
    assert console.url == f"http://{own}/#{console.token}"
    for status, headers in [
        (200, {**token, "Origin": f"http://{own}"}),
        (200, {**token, "Host": f"localhost:{console.port}"}),
        (401, {}),
        (401, {"X_Token": console.token[:-1] + "é"}),
        (403, {**token, "Host": f"site.example:{console.port}"}),
        (403, {**token, "Host": "127.0.0.1:1"}),
        (403, {**token, "Origin": "http://site.example"}),
        (403, {**token, "Origin": "http://127.0.0.1:1"}),
        (403, {**token, "Origin": "null"}),
    ]:
        assert request(console, "POST", "/api/state", "{}", **headers)[0] == status, headers
    status, page, headers = request(console, "GET", "/")
    assert status == 200
    assert console.token.encode() not in page
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert request(console, "GET", "/", Host=f"site.example:{console.port}")[0] == 403
    for path in ("/../server.py", "/bench.toml", "/api/stop"):
        assert request(console, "GET", path)[0] == 404


def test_bad_requests_get_a_message(console):
    token = {"X_Token": console.token}
    for body in ("", "[]", "{", "[" * 50_000):
        assert request(console, "POST", "/api/state", body, **token)[0] == 400
    for action, length in (("state", 1 << 20), ("save_job", 1 << 30), ("state", -1)):
        assert request(console, "POST", f"/api/{action}", Content_Length=str(length), **token)[0] == 413
    call(console, "call", 404)
    assert "Connect" in call(console, "jog", 400, by=[1, 0, 0], keep_outs=[])["error"]
    call(console, "connect", file="bench.toml")
    assert "finite" in call(console, "jog", 400, by=[float("nan"), 0, 0], keep_outs=[])["error"]
    assert "limits" in call(console, "preview", 400, form={**FORM, "heights": [1]})["error"]
    assert "JPEG" in call(console, "save_job", 400, form=FORM, photo={**PHOTO, "url": "data:text/html,x"})["error"]
    call(console, "spectrum", 400, start="2 GHz", stop="1 GHz")
    call(console, "picture", 400, file="nothing\0.h5")


def test_files_outside_the_folder_are_refused(console, lab, tmp_path):
    write_settings(tmp_path)

    def refused(action, **arguments):
        assert "outside the console's folder" in call(console, action, 400, **arguments)["error"]

    refused("connect", file="../bench.toml")
    refused("connect", file=str(tmp_path / "bench.toml"))
    refused("picture", file="../scan.h5")
    call(console, "connect", 400, example="../jobs/cw-dipoles.toml")
    for key in ("probe.factor", "traffic_log"):
        write_settings(lab, bench={key: "../table.csv"})
        refused("connect", file="bench.toml")
    write_settings(lab)
    call(console, "connect", file="bench.toml")
    (lab / "board.toml").write_text('[kicad]\nfile = "../board.kicad_pcb"\n')
    for changes in ({"reconstruct.board": "../b.toml"}, {"reconstruct.board": "board.toml"}, {"bench": "../b.toml"}):
        write_settings(lab, changes)
        refused("start", job="job.toml")
    write_settings(lab, bench={"traffic_log": "../log.txt"})  # after connecting
    refused("start", job="job.toml")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bench.toml", "job.toml", "lab"]


@pytest.mark.skipif(os.name == "nt", reason="Links need special rights on Windows")
def test_links_do_not_lead_out_of_the_folder(console, lab, tmp_path):
    write_settings(tmp_path)
    (lab / "linked.toml").symlink_to(tmp_path / "bench.toml")
    (lab / "jobs").symlink_to(tmp_path)
    (lab / "scan-result.h5").symlink_to(tmp_path / "result.h5")
    assert "linked.toml" not in json.dumps(call(console, "files"))
    call(console, "connect", file="bench.toml")
    for action, arguments in (
        ("connect", {"file": "linked.toml"}),
        ("save_job", {"form": FORM}),
        ("save_result", {"file": "scan.h5"}),
    ):
        assert "outside" in call(console, action, 400, **arguments)["error"]


def test_a_saved_job_is_ordinary_and_is_not_replaced_unasked(console, lab):
    call(console, "connect", example="sim-dipoles.toml")
    form = {**FORM, "name": "../<b>A", "keep_outs": [{"name": "tall", "x": [8, 12], "y": [3, 7], "top": 30}]}
    file = call(console, "save_job", form=form, photo=PHOTO)["file"]
    assert file == "jobs/b-a.toml"
    scan = scanner.run(lab / file, lab / "scan.h5")
    assert (scan.name, scan.total, scan.frequencies_hz.tolist()) == ("../<b>A", 19, [2e9, 2.5e9])
    assert call(console, "photo", file="scan.h5")["photo"] == PHOTO
    opened = call(console, "open_job", file=file)
    assert opened["editable"]
    assert opened["form"]["keep_outs"] == form["keep_outs"]
    call(console, "save_job", form=form, photo=PHOTO)
    text = (lab / file).read_text()
    assert call(console, "save_job", 409, form={**form, "step": 5}, photo=PHOTO)["kind"] == "replace"
    assert (lab / file).read_text() == text
    call(console, "save_job", form={**form, "step": 5}, photo=PHOTO, replace=True)
    assert len(scanner.preview(lab / file).points_m) > 19
    (lab / file).write_text(text + "\n[tie]\nevery_points = 5\n")
    assert not call(console, "open_job", file=file)["editable"]

    settings = {"file": "scan.h5", "frequency_hz": 2e9, "method": "tikhonov", "source_z": 0, "ground": False}
    for status in (200, 409):
        call(console, "reconstruct", **settings)
        call(console, "save_result", status, file="scan.h5")


def test_a_real_bench_from_the_form(console, lab):
    axis = {"origin": -100, "low": -99, "high": 99}
    with scanner.simulate(lab / "bench.toml") as served:
        form = {
            "name": "Lab",
            "receiver": "keysight-pna",
            "resource": served.receiver_resource,
            "mode": "reference",
            "stage": "grbl",
            "port": served.stage_port,
            "home": True,
            "speed": 50,
            "field": "E",
            "orientation": "y",
            "x": axis,
            "y": axis,
            "z": {"origin": -60, "low": 2, "high": 59},
        }
        assert "serial port" in call(console, "describe_bench", 400, form={**form, "port": "loop://"})["error"]
        call(console, "connect", **call(console, "describe_bench", form=form))
        call(console, "home", keep_outs=[])
        call(console, "move", to=[1, 2, 30], keep_outs=[])
        assert call(console, "state")["position"] == pytest.approx([1, 2, 30], abs=0.01)
        call(console, "disconnect")


def test_moves_are_refused_during_a_move_and_stop_ends_it(console, lab):
    write_settings(lab, bench={"simulation.clock_rate": 200, "stage.speed": "0.2 mm/s"})
    call(console, "connect", file="bench.toml")
    call(console, "home", keep_outs=[])
    answers, far = [], {"by": [-190, 0, 0], "keep_outs": []}
    (mover := threading.Thread(target=lambda: answers.append(call(console, "jog", 400, **far)))).start()
    until(console, lambda state: state["activity"] == "moving")
    assert call(console, "jog", 409, by=[0, -1, 0], keep_outs=[])["kind"] == "busy"
    call(console, "stop")
    mover.join()
    assert "request" in answers[0]["error"]
    x, y, _ = call(console, "state")["position"]
    assert x > -80
    assert y == pytest.approx(99, abs=0.01)


def test_a_campaign_from_outside_is_watched_and_left_alone(console, lab):
    pause, begun = threading.Event(), threading.Event()
    pause.set()
    (lab / "night").mkdir()
    summary = {"jobs": [{"name": "first", "status": "failed", "scan": "first.h5"}]}
    (lab / "night" / "summary.json").write_text(json.dumps(summary))
    hooks = {"pause": pause, "on_event": lambda event: event["event"] == "paused" and begun.set()}
    (
        outside := threading.Thread(target=scanner.run, args=(lab / "job.toml", lab / "night/first.h5"), kwargs=hooks)
    ).start()
    try:
        assert begun.wait(60)
        assert [(one["file"], one["state"]) for one in call(console, "files")["scans"]] == [
            ("night/first.h5", "running")
        ]
        picture = call(console, "picture", file="night/first.h5")
        assert (picture["done"], picture["campaign"]) == (0, [{"name": "first", "status": "running"}])
        call(console, "stop")
    finally:
        pause.clear()
        outside.join()
    picture = call(console, "picture", file="night/first.h5")
    assert (picture["state"], picture["done"]) == ("complete", 20)
    assert call(console, "point", file="night/first.h5", row=picture["rows"][3])["levels"] == [picture["levels"][3]]


@pytest.mark.skipif(os.name == "nt", reason="Sends a POSIX signal")
def test_ending_the_command_stops_the_scan_and_another_console_resumes_it(lab):
    write_settings(lab, {"measure.settle": "50 ms"})
    program = "import typer; from scanner._cli.console import console; typer.run(console)"
    command = [sys.executable, "-c", program, lab, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        try:
            url = urlsplit(process.stdout.readline().split()[-1])
            console = ServedConsole(url.geturl(), url.port, url.fragment, True)
            call(console, "connect", file="bench.toml")
            file = call(console, "start", job="job.toml")["file"]
            until(console, lambda state: state["scan"]["done"])
            call(console, "pause", on=True)
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert 0 < scanner.open_scan(lab / file).done < 20
    with serve_console(lab) as console:
        call(console, "connect", file="bench.toml")
        call(console, "resume", file=file)
        assert until(console, lambda state: not state["activity"])["scan"]["phase"] == "complete"
        assert call(console, "start", job="job.toml")["file"] != file
