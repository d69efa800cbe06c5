"""The report of a scan, a result or a campaign."""

from pathlib import Path
from typing import Any

from scanner._errors import InputError
from scanner._exchange import check_target
from scanner._files import PathLike
from scanner._report.estimate import Testing
from scanner._report.facts import settings_of, tables_of
from scanner._report.finding import Finding
from scanner._report.page import write_page
from scanner._report.sources import Subject, open_subject
from scanner._result import Result
from scanner._scan import Scan

HTML_SUFFIXES: tuple[str, ...] = (".html", ".htm")

_PANELS = (8, 2, 2)  # at the frequencies that matter most
_PANELS_OF_A_JOB = (2,)
_MOST_ESTIMATES, _MOST_ESTIMATES_OF_A_JOB = 40, 8


def report(
    data: Scan | Result | PathLike,
    out: PathLike,
    *,
    limit: PathLike | None = "cispr32-b",
    distance_m: float = 3.0,
    ground: bool | None = None,
    reconstruct: bool = True,
    force: bool = False,
) -> None:
    """Write one HTML file about a scan, a result, the file of either, or the folder of a campaign.

    The margin is to `limit` at `distance_m`; by default over a floor up to 1 GHz and in free space above. A scan
    without a stored result is reconstructed at its strongest frequencies if that is quick; a campaign's never is.
    """
    path = Path(out)
    check_target(path, HTML_SUFFIXES, force, () if isinstance(data, Scan | Result) else (Path(data),))
    testing = Testing(limit, distance_m, ground)
    if isinstance(data, Scan | Result):
        subject = Subject(data) if isinstance(data, Scan) else Subject(data.scan, data)
    elif (Path(data) / "summary.json").exists():
        write_page(path, "campaign.html", **_campaign(Path(data), testing))
        return
    elif Path(data).is_dir():
        raise InputError(
            f"{data} has no summary.json, so it is no campaign's folder. Name a scan or result; "
            "for a folder of readings, run nfscan import first."
        )
    else:
        subject = open_subject(Path(data))
    write_page(path, "scan.html", part=_part(Finding(subject, testing, reconstruct, _MOST_ESTIMATES), _PANELS))


def _part(finding: Finding, panels: tuple[int, ...]) -> dict[str, Any]:
    """What the templates show of one scan. They call for the pictures one at a time."""
    from scanner._boards.text import traces_text
    from scanner._report import pictures

    return {
        "finding": finding,
        "scan": finding.scan,
        "mapped": list(zip(finding.featured, panels, strict=False)),
        "pictures": pictures,
        "traces_text": traces_text,
        "tables": tables_of(finding.scan),
        "settings": list(settings_of(finding.scan)),
    }


def _campaign(folder: Path, testing: Testing) -> dict[str, Any]:
    from scanner._campaign.summary import headline, read_summary

    summary = read_summary(folder / "summary.json")
    try:
        title, jobs = headline(summary), [_job(folder, job, testing) for job in summary["jobs"]]
    except KeyError as error:
        raise InputError(f"{folder / 'summary.json'} lacks {error}. Run the campaign again to renew it.") from None
    return {"summary": summary, "headline": title, "jobs": jobs, "troubled": [job for job in jobs if job["trouble"]]}


def _job(folder: Path, job: dict[str, Any], testing: Testing) -> dict[str, Any]:
    path, part = folder / Path(job["scan"]).name, None
    status, reason = job["status"], job.get("reason", "")
    if status == "complete" or job.get("done"):
        try:
            part = _part(Finding(open_subject(path), testing, False, _MOST_ESTIMATES_OF_A_JOB), _PANELS_OF_A_JOB)
        except InputError as error:
            status, reason = "unreadable" if status == "complete" else status, f"{reason}\n{error}".strip()
    if status == "complete" and part and not part["scan"].complete:
        status = "incomplete"
    return {
        "name": job["name"],
        "file": path.name,
        "status": status,
        "reason": reason,
        "points": f"{job['done']} of {job['total']}" if "done" in job else "none",
        "trouble": status != "complete",
        "part": part,
    }
