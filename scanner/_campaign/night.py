"""Running a campaign."""

import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import drivers
import scanner
from scanner._acquire.events import Event, Events, Watcher
from scanner._acquire.motion import PositionUnknownError
from scanner._acquire.run import bytes_needed, require_disk_space
from scanner._acquire.session import Session, has_begun
from scanner._bench.lock import addresses_of, holding
from scanner._campaign.outside import Outside
from scanner._campaign.summary import Summary, headline
from scanner._campaign.tasks import Task, read_campaign
from scanner._errors import InputError, NfscanError
from scanner._files import PathLike, check_output
from scanner._settings.campaign import Campaign, next_time
from scanner._storage.store import sole_writer
from scanner._units import duration

_NAP_S = 0.2


def run_campaign(
    campaign: PathLike,
    out: PathLike,
    *,
    dry_run: bool = False,
    on_event: Watcher | None = None,
    cancel: threading.Event | None = None,
) -> dict[str, Any]:
    """Run a campaign into the folder `out`, or go on where it stopped. Returns what `summary.json` holds.

    A job that fails raises nothing: see the summary's "complete". With `dry_run`, all is checked and nothing is done.
    """
    path, folder = Path(campaign), Path(out)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder for the campaign.")
    check_output(folder / "summary.json", force=True)
    settings, tasks = read_campaign(path, folder)
    with Events() as events:
        if on_event:
            events.watch(on_event)
        night = _Night(settings, tasks, path, folder, events, cancel or threading.Event())
        if dry_run:
            night.announce()
            return {**night.summary.data(), "running": False}
        # A simulated bench has no address, so its file stands for it.
        benches = {address for task in tasks for address in _bench_of(task)}
        with sole_writer(folder / "summary.json"), holding(sorted(benches)), _awake(events):
            require_disk_space(folder, sum(bytes_needed(task.setup) * task.left for task in tasks))
            night.run()
        return night.summary.data()


def _bench_of(task: Task) -> list[str]:
    return addresses_of(task.setup.bench) or [str(task.setup.bench_document.path.resolve())]


@contextmanager
def _awake(events: Events) -> Iterator[None]:
    from wakepy import keep

    with keep.running(on_fail="pass") as mode:
        if not mode.active:
            events.notice("This computer cannot be kept awake from here. Make sure that it is not set to sleep.")
        yield


class _Night:
    def __init__(
        self, settings: Campaign, tasks: list[Task], path: Path, folder: Path, events: Events, cancel: threading.Event
    ) -> None:
        self._settings, self._tasks, self._events, self._asked_to_stop = settings, tasks, events, cancel
        self.summary = Summary(folder, settings.name or path.stem, tasks)
        self._outside = Outside(settings, path.parent, folder)
        self._folder, self._stop = folder, threading.Event()
        self._why_stopped: str | None = None
        self._unsafe: set[str] = set()  # addresses
        self._start, self._deadline = self._times()
        if self._deadline and self._deadline <= self._start and not self.summary.earlier:
            raise InputError(
                f"{path}: deadline: {self._deadline:%Y-%m-%d %H:%M} has passed, or is before the start. Move it."
            )
        self.summary.head.update(start=self._start.isoformat(), deadline=self._deadline and self._deadline.isoformat())

    def _times(self) -> tuple[datetime, datetime | None]:
        """After a crash the times stand as they were set. A campaign that ended in order starts again at once."""
        now, settings, earlier = datetime.now().astimezone(), self._settings, self.summary.earlier
        self.summary.head["times_given"] = given = [str(settings.start), str(settings.deadline)]
        if earlier.get("running") and earlier.get("times_given") == given:
            return datetime.fromisoformat(earlier["start"]), earlier["deadline"] and datetime.fromisoformat(
                earlier["deadline"]
            )
        begun = any(has_begun(task.scan) for task in self._tasks)
        start = now if begun or settings.start is None else max(next_time(settings.start, now), now)
        return start, None if settings.deadline is None else next_time(settings.deadline, start)

    def announce(self) -> None:
        left_s = sum(task.duration_s * task.left for task in self._tasks)
        jobs = [{"name": task.name, "duration_s": task.duration_s * task.left} for task in self._tasks]
        end = max(self._start, datetime.now().astimezone()) + timedelta(seconds=left_s)
        self._events.emit("campaign", jobs=jobs, duration_s=left_s, start=self._start.isoformat(), end=end.isoformat())
        if self._deadline and end > self._deadline and not all(task.setup.bench.simulation for task in self._tasks):
            self._events.notice(
                f"It needs about {duration(left_s)}, and will likely not end by {self._deadline:%a %H:%M}."
            )

    def run(self) -> None:
        self._events.watch(self._log_event)
        self.announce()
        self.summary.write()
        over = threading.Event()
        threading.Thread(target=self._keep_watch, args=(over,), name="nfscan-deadline", daemon=True).start()
        try:
            while datetime.now().astimezone() < self._start and not self._should_stop():
                time.sleep(_NAP_S)
            for number, task in enumerate(self._tasks):
                if self.summary.jobs[number]["status"] != "complete":
                    self._take_on(number, task)
        finally:
            over.set()
            self.summary.head["running"] = False
            self.summary.write()
        self._outside.log(headline(self.summary.data()))
        self._write_report()
        self._outside.notify(headline(self.summary.data()), self.summary.data())

    def _write_report(self) -> None:
        try:
            scanner.report(self._folder, self._folder / "report.html", force=True)
        except Exception as error:  # the summary and the notification matter more
            self._outside.log(traceback.format_exc())
            self._events.notice(f"The report could not be written: {error}")

    def _should_stop(self) -> bool:
        if self._asked_to_stop.is_set():
            self._why_stopped = self._why_stopped or "The campaign was stopped on request."
        elif self._deadline and datetime.now().astimezone() >= self._deadline:
            self._why_stopped = self._why_stopped or f"The deadline, {self._deadline:%a %H:%M}, came."
        return self._why_stopped is not None

    def _keep_watch(self, over: threading.Event) -> None:
        while not over.wait(_NAP_S / 4):
            if self._should_stop():
                self._stop.set()

    def _take_on(self, number: int, task: Task) -> None:
        unsafe = "A stage's position is unknown, and its bench file does not allow homing unattended."
        if (reason := self._why_stopped if self._should_stop() else None) or self._unsafe & set(_bench_of(task)):
            self.summary.set(number, task, "unfinished" if has_begun(task.scan) else "skipped", reason or unsafe)
            return
        self._events.emit("job", name=task.name, number=number + 1, jobs=len(self._tasks))
        self.summary.set(number, task, "unfinished", "It is running, or was interrupted.")
        problem = self._attempts(task)
        for command in task.after:  # also after a failure, since they may switch the device off
            try:
                self._outside.run(command)
            except NfscanError as error:
                problem = f"{problem}\n{error}" if problem else f"The scan is whole, but: {error}"
        status = "failed" if problem else "complete"
        if problem and self._should_stop():
            status, problem = "unfinished", f"{self._why_stopped}\n{problem}"
        self.summary.set(number, task, status, problem)
        self._events.emit("job_end", name=task.name, status=status, reason=problem)
        if status == "failed":
            self._outside.notify(f"Job {task.name} failed: {problem}", self.summary.data())
            if task.stops_campaign:
                self._why_stopped = f"The job {task.name} failed, and its policy is to stop."

    def _attempts(self, task: Task) -> str | None:
        """Returns what went wrong in the last one, if anything."""
        session = Session(task.scan, self._pass_on, cancel=self._stop, unattended=True)
        for retries_left in range(self._settings.retries, -1, -1):
            try:
                for command in task.before if task.left else ():
                    self._outside.run(command, self._stop)
                if has_begun(task.scan):
                    session.resume(task.setup.bench_document.path)
                else:
                    session.start(task.setup, force=False)
            except NfscanError as error:
                problem = str(error).replace(f' To go on: nfscan resume "{task.scan}"', "")
                if isinstance(error.__cause__, PositionUnknownError | drivers.HeldError):
                    self._unsafe.update(_bench_of(task))
                    break
                if not retries_left or isinstance(error, InputError) or self._should_stop():
                    break
                self._events.notice(f"{problem} Trying the job again.")
            except Exception as error:  # one job's bug must not cost the night
                self._outside.log(traceback.format_exc())
                return f"nfscan itself failed: {error!r}. Please report this, with campaign.log."
            else:
                return None
        return problem

    def _pass_on(self, event: Event) -> None:
        self._events.emit(event.pop("event"), **event)

    def _log_event(self, event: Event) -> None:
        match event["event"]:
            case "notice" | "incident":
                self._outside.log(event["message"])
            case "campaign":
                self._outside.log(f"Starts at {event['start']}, and needs about {duration(event['duration_s'])}")
            case "job":
                self._outside.log(f"Job {event['number']} of {event['jobs']}: {event['name']}")
            case "start" | "end":
                self._outside.log(f"The scan {event['event']}s with {event['done']} of {event['total']} points")
            case "job_end":
                self._outside.log(f"Job {event['name']}: {event['status']}. {event['reason'] or ''}")
