import http.server
import json
import shutil
import sys
import threading
from datetime import datetime, time, timedelta

import pytest
import tomli_w

import scanner
from scanner._settings.campaign import next_time
from tests.scanner.support import DATA, ROOT, error, nfscan, start, true_field, wait_for_point, write_settings

NOTE = [sys.executable, "-c", "import sys; open('notes.txt', 'a').write(' '.join(sys.argv[1:]) + '\\n')"]
FAIL = [sys.executable, "-c", "print('no device'); raise SystemExit(3)"]
JOB = {"file": "job.toml"}


def write_campaign(folder, *jobs, **keys):
    if not (folder / "job.toml").exists():
        write_settings(folder)
    (folder / "night.toml").write_text(tomli_w.dumps({**keys, "job": list(jobs)}), encoding="utf-8")
    return folder / "night.toml"


def statuses(summary):
    return [job["status"] for job in summary["jobs"]]


def notes(folder):
    return (folder / "notes.txt").read_text().splitlines()


def test_the_example_ends_with_every_scan_complete(tmp_path):
    nfscan("campaign", ROOT / "config" / "campaigns" / "overnight-faults.toml", "--out", tmp_path)
    jobs = json.loads((tmp_path / "summary.json").read_text())["jobs"]
    scans = [scanner.open_scan(tmp_path / job["scan"]) for job in jobs]
    assert [(job["status"], scan.complete) for job, scan in zip(jobs, scans, strict=True)] == [("complete", True)] * 3
    assert all(job["incidents"] for job in jobs)
    assert scans[-1].pairs
    assert "noise-sources" in (tmp_path / "report.html").read_text(encoding="utf-8")
    # The dual-probe job is so coarse that it sometimes lists a faint third source; see docs/coherence.md.
    found = [scanner.open_result(tmp_path / job["result"]).reconstructions[0].sources for job in jobs]
    assert [sum(source.level_db > -12 for source in sources) for sources in found] == [2, 2, 2]


def test_sweeps_commands_and_notification(tmp_path):
    bodies = []

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    job = {
        **JOB,
        "name": "../a b",
        "sweep": {"grid.heights": ["15 mm", "20 mm"], "mode": ["idle", "$(x); {name}"]},
        "before": [*NOTE, "before", "{mode}"],
        "after": [[*NOTE, "after", "{grid.heights}"]],
    }
    with http.server.HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        notify = {"webhook": f"http://127.0.0.1:{server.server_port}/", "command": [*NOTE, "{message}"]}
        summary = scanner.run_campaign(write_campaign(tmp_path, job, notify=notify), tmp_path / "out")
    assert statuses(summary) == ["complete"] * 4
    assert summary["jobs"][0]["scan"] == "a_b-15mm-idle.h5"
    assert notes(tmp_path)[:4] == ["before idle", "after 15 mm", "before $(x); {name}", "after 15 mm"]
    assert notes(tmp_path)[-1] == bodies[0]["text"] == "Campaign night is complete: 4 complete."
    scan = scanner.open_scan(tmp_path / "out" / summary["jobs"][2]["scan"])
    assert scan.points_m[0, 2] == 0.02
    assert error(scan.field, true_field(scan)) < 1e-3
    assert "Job 4 of 4" in (tmp_path / "out" / "campaign.log").read_text()


@pytest.mark.parametrize(("policy", "last"), [("continue", "complete"), ("stop", "skipped")])
def test_a_failure_follows_the_policy_and_the_exit_status_tells(tmp_path, policy, last):
    failing = {**JOB, "name": "first", "before": FAIL, "after": [*NOTE, "off"]}
    nfscan("campaign", write_campaign(tmp_path, failing, JOB, on_failure=policy), "--out", tmp_path / "out", status=1)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert statuses(summary) == ["failed", last]
    assert "ended with status 3" in (tmp_path / "out" / "summary.txt").read_text()
    assert (tmp_path / "out" / "campaign.log").read_text().count("no device\n") == 2
    assert notes(tmp_path) == ["off"]


def test_every_mistake_is_found_before_anything_runs(tmp_path):
    jobs = [
        {**JOB, "name": "good", "before": NOTE},
        {**JOB, "name": "high", "sweep": {"grid": {"heights": ["15 mm", "90 mm"]}}},
        {**JOB, "name": "turned", "set": {"measure.components": ["Ex", "Ey"]}},
        {**JOB, "name": "lost", "before": ["no-such-program"]},
        {**JOB, "name": "misspelt", "sweep": {"height": [1]}},
        {**JOB, "name": "GOOD"},
    ]
    with pytest.raises(scanner.InputError) as caught:
        scanner.run_campaign(write_campaign(tmp_path, *jobs), tmp_path / "out")
    for number, cause in enumerate(
        ("outside the limits", "would wait for an operator", "not found", "No command uses", "Two scans"), 2
    ):
        assert any(f"job[{number}]" in line and cause in line for line in str(caught.value).splitlines())
    assert not (tmp_path / "out").exists()
    assert not (tmp_path / "notes.txt").exists()


def test_after_a_kill_it_goes_on_and_meanwhile_the_bench_is_locked(tmp_path):
    slow = {**JOB, "name": "slow", "set": {"measure.settle": "100 s"}, "before": [*NOTE, "slow"]}
    campaign, out = write_campaign(tmp_path, {**JOB, "before": [*NOTE, "quick"]}, slow), tmp_path / "out"
    write_settings(tmp_path, bench={"simulation.clock_rate": 200})
    with start("campaign", campaign, "--out", out, "--events") as process:
        try:
            wait_for_point(process, 20)
            wait_for_point(process, 1)
            with pytest.raises(scanner.RunError, match="The bench is locked"):
                scanner.run_campaign(campaign, tmp_path / "elsewhere")
        finally:
            process.kill()
    cut_off = json.loads((out / "summary.json").read_text())
    assert (statuses(cut_off), cut_off["complete"]) == (["complete", "unfinished"], False)
    write_settings(tmp_path, {"measure.averages": 2})
    with pytest.raises(scanner.InputError, match="was 1, is 2"):
        scanner.run_campaign(campaign, out)
    write_settings(tmp_path, bench={"simulation.clock_rate": 1e5})
    assert scanner.run_campaign(campaign, out)["complete"]
    assert notes(tmp_path) == ["quick", "slow", "slow"]
    assert len(scanner.open_scan(out / "slow.h5").record["runs"]) == 2


def test_the_deadline_stops_the_scan_and_a_new_run_finishes_it(tmp_path):
    slow = {**JOB, "name": "slow", "set": {"measure.settle": "1000 s"}}
    summary = scanner.run_campaign(write_campaign(tmp_path, slow, JOB, deadline="2 s"), tmp_path / "out")
    assert statuses(summary) == ["unfinished", "skipped"]
    assert all("The deadline" in job["reason"] for job in summary["jobs"])
    write_settings(tmp_path, bench={"simulation.clock_rate": 1e6})
    assert scanner.run_campaign(write_campaign(tmp_path, slow, JOB, deadline="1 h"), tmp_path / "out")["complete"]


def test_a_folder_that_holds_something_else_is_refused(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(scanner.InputError, match=r"would replace .*report\.html"):
        scanner.run_campaign(write_campaign(tmp_path, JOB), tmp_path)
    night = shutil.copytree(DATA / "formats" / "v1" / "night", tmp_path / "night")
    with pytest.raises(scanner.InputError, match="holds another campaign"):
        scanner.run_campaign(write_campaign(tmp_path, JOB), night)


def test_a_mistake_in_the_only_job_is_told_once(tmp_path):
    with pytest.raises(scanner.InputError, match=r"^[^\n]*Did you mean before\?$"):
        scanner.run_campaign(write_campaign(tmp_path, {**JOB, "befor": 2}), tmp_path / "out")


def test_nothing_moves_before_the_start(tmp_path):
    cancel = threading.Event()
    campaign = write_campaign(tmp_path, JOB, start="3 h")
    summary = scanner.run_campaign(campaign, tmp_path / "out", cancel=cancel, on_event=lambda event: cancel.set())
    assert statuses(summary) == ["skipped"]
    assert not list((tmp_path / "out").glob("*.h5"))


def test_a_stage_whose_position_is_lost_takes_its_bench_out_of_the_campaign(tmp_path, outside_bench, after_commit):
    _, served = outside_bench()
    after_commit(5, served.power_cycle_stage)
    summary = scanner.run_campaign(write_campaign(tmp_path, {**JOB, "name": "first"}, JOB, retries=3), tmp_path / "out")
    assert statuses(summary) == ["failed", "skipped"]
    assert not served.trail[-1].homing


def test_times_of_day_are_the_next_ones():
    evening = datetime(2031, 3, 4, 18, 0).astimezone()
    assert next_time(time(18, 0), evening) == evening
    assert next_time(time(9, 0), evening) == datetime(2031, 3, 5, 9, 0).astimezone()
    assert next_time(timedelta(hours=2), evening).hour == 20
