"""A campaign's state, which is also its summary: true at every moment, so that a crash leaves no false word."""

import json
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from scanner._acquire.session import has_begun
from scanner._campaign.tasks import Task
from scanner._errors import InputError
from scanner._files import replacing
from scanner._info import facts_of
from scanner._storage.store import Companions, open_scan

_VERSION = 1
_STATUSES = ("complete", "unfinished", "failed", "skipped")


class Summary:
    def __init__(self, folder: Path, name: str, tasks: list[Task]) -> None:
        self._folder = folder
        self.earlier = read_summary(folder / "summary.json")
        known = {job.get("scan"): job for job in self.earlier.get("jobs", [])}
        if not self.earlier:
            for taken in filter(Path.exists, (folder / "summary.txt", folder / "report.html")):
                raise InputError(f"The campaign would replace {taken}. Move it, or choose another folder.")
        begun = {name for name in known if has_begun(folder / Path(str(name)).name)}
        if begun and not begun & {task.scan.name for task in tasks}:
            raise InputError(f"{folder} holds another campaign, {self.earlier.get('name')}. Choose another folder.")
        self.jobs = [self._row(task, known.get(task.scan.name, {})) for task in tasks]
        self.head: dict[str, Any] = {"format_version": _VERSION, "name": name, "running": True}

    @staticmethod
    def _row(task: Task, earlier: dict[str, Any]) -> dict[str, Any]:
        if earlier.get("status") == "complete" and not task.left:
            return {**earlier, "name": task.name}
        status, reason = (
            ("unfinished", "It was interrupted.") if has_begun(task.scan) else ("skipped", "It has not begun.")
        )
        return {"name": task.name, "status": status, "scan": task.scan.name, "reason": reason, **_facts(task)}

    @property
    def complete(self) -> bool:
        return all(job["status"] == "complete" for job in self.jobs)

    def set(self, number: int, task: Task, status: str, reason: str | None) -> None:
        row = {"name": task.name, "status": status, "scan": task.scan.name}
        self.jobs[number] = {**row, **({"reason": reason} if reason else {}), **_facts(task)}
        self.write()

    def data(self) -> dict[str, Any]:
        updated = datetime.now().astimezone().isoformat(timespec="seconds")
        return {**self.head, "complete": self.complete, "updated": updated, "jobs": self.jobs}

    def write(self) -> None:
        for name, text in (
            ("summary.json", json.dumps(self.data(), indent=1)),
            ("summary.txt", summary_text(self.data())),
        ):
            with replacing(self._folder / name) as temporary:
                temporary.write_text(text + "\n", encoding="utf-8")


def complete_scans(folder: Path) -> list[Path]:
    """Those of the campaign in this folder."""
    jobs = read_summary(folder / "summary.json")["jobs"]
    if not (scans := [folder / Path(job["scan"]).name for job in jobs if job["status"] == "complete"]):
        raise InputError(f"The campaign in {folder} has no complete scan. Run it again to go on.")
    return scans


def headline(data: dict[str, Any]) -> str:
    statuses = [job["status"] for job in data["jobs"]]
    counts = ", ".join(f"{statuses.count(one)} {one}" for one in _STATUSES if one in statuses)
    flagged = sum(job.get("flagged", 0) for job in data["jobs"])
    state = (
        "is running, or was cut off" if data["running"] else "is complete" if data["complete"] else "is NOT complete"
    )
    return f"Campaign {data['name']} {state}: {counts}" + (f"; {flagged} readings are flagged." if flagged else ".")


def summary_text(data: dict[str, Any]) -> str:
    lines = [headline(data), f"As of {data['updated']}"]
    for job in data["jobs"]:
        points = f", {job['done']} of {job['total']} points in {job['scan']}" if "done" in job else ""
        lines += ["", f"{job['name']}: {job['status']}{points}"]
        details = [*job.get("reason", "").splitlines(), *job.get("warnings", [])]
        if incidents := job.get("incidents"):
            details.append(
                "Put right: " + ", ".join(f"{kind.replace('_', ' ')} ({count})" for kind, count in incidents.items())
            )
        if drift := job.get("drift"):
            details.append(f"Drift corrected: up to {drift['degrees']:.1f} degrees and {drift['db']:.2f} dB")
        lines += [f"  {detail}" for detail in details]
    if not data["complete"]:
        lines += ["", "Run the campaign again to go on where it stopped."]
    return "\n".join(lines)


def _facts(task: Task) -> dict[str, Any]:
    if not has_begun(task.scan):
        return {}
    try:
        facts = facts_of(open_scan(task.scan))
    except InputError as error:
        return {"warnings": [str(error)]}
    result = Companions(task.scan).result
    kept = {
        key: facts[key]
        for key in ("done", "total", "flagged", "incidents", "drift", "warnings")
        if facts[key] is not None
    }
    return {**kept, **({"result": result.name} if result.exists() else {})}


def read_summary(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    with suppress(ValueError, TypeError, KeyError):
        data = json.loads(path.read_text(encoding="utf-8-sig"))
        if data["format_version"] <= _VERSION and all(isinstance(job, dict) for job in data["jobs"]):
            return data
    raise InputError(f"{path} is not the summary of a campaign of this nfscan. Move it, or choose another folder.")
