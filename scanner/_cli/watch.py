"""A running scan in the terminal: progress, events, prompts and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

from scanner._cli.output import harmless, show, show_json, sources_text, tell
from scanner._errors import RunError
from scanner._units import duration, place

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


class Terminal:
    def __init__(self, as_events: bool, quiet: bool = False) -> None:
        """If `quiet`, standard output is kept free of results."""
        self._quiet = quiet
        self.cancel = threading.Event()
        self._as_events = as_events
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = (
            TextColumn("Scanning"),
            BarColumn(24),
            MofNCompleteColumn(),
            TextColumn("{task.description}", markup=False),
        )
        self._bar = Progress(*columns, console=self._console, refresh_per_second=4, redirect_stdout=False)
        self._shows_bar = self._console.is_interactive and not as_events
        self._task: TaskID | None = None
        self._since_s, self._since_done, self._tenths, self._found = 0.0, 0, 0, ""
        self._asking = self._has_homed = False

    @contextmanager
    def attached(self) -> Iterator[dict[str, Any]]:
        """Yields the keyword arguments that tie `run` or `resume` to this terminal."""
        try:
            with stop_signals(self._stop_requested):
                yield {"on_event": self._on_event, "prompt": self._prompt, "cancel": self.cancel}
        except KeyboardInterrupt:
            raise RunError("Interrupted. Every committed point is saved, and nfscan resume goes on.") from None
        finally:
            self._hide_bar()

    def _stop_requested(self) -> None:
        """The first request lets a query or commit end; the second, or one at a prompt, does not wait."""
        if self.cancel.is_set() or self._asking:
            raise KeyboardInterrupt
        # The interrupted thread may hold the event's lock.
        threading.Thread(target=self.cancel.set).start()

    def _prompt(self, request: str) -> None:
        self._hide_bar()
        tell(f"{request} Then press Enter.")
        began_s, self._asking = time.monotonic(), True
        try:
            answered = sys.stdin is not None and sys.stdin.readline()
        except KeyboardInterrupt:
            raise RunError("Stopped on request; the stage is at rest.") from None
        finally:
            self._asking = False
        if not answered:
            raise RunError("Nobody answered, since the input is closed. Resume in a terminal.")
        self._since_s += time.monotonic() - began_s
        if self._shows_bar:
            self._bar.start()

    def _hide_bar(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _on_event(self, event: dict[str, Any]) -> None:
        if self._as_events:
            show_json(event)
            return
        match event["event"]:
            case "notice":
                self._console.print(harmless(f"Warning: {event['message']}"))
            case "incident":
                self._console.print(harmless(event["message"]))
            case "campaign":
                lines = [
                    f"{job['name']}: {duration(job['duration_s']) if job['duration_s'] else 'done'}"
                    for job in event["jobs"]
                ]
                start, end = (f"{datetime.fromisoformat(event[key]):%a %H:%M}" for key in ("start", "end"))
                lines.append(f"About {duration(event['duration_s'])} on a real bench: from {start} to {end}")
                self._console.print(harmless("\n".join(lines)))
            case "job":
                self._console.print(harmless(f"Job {event['number']} of {event['jobs']}: {event['name']}"))
            case "homing" if not self._has_homed:
                self._has_homed = True
                self._console.print("Homing the stage")
            case "start":
                self._since_s, self._since_done = time.monotonic(), event["done"]
                self._tenths, self._found = 0, ""
                if self._task is not None:
                    self._bar.remove_task(self._task)
                self._task = self._bar.add_task("", total=event["total"], completed=event["done"])
            case "point":
                self._advance(event["done"], event["total"])
            case "end":
                self._hide_bar()
            case "reconstruction" if event["final"]:
                (tell if self._quiet else show)(f"{sources_text(event)}\nResult: {event['path']}")
            case "reconstruction":
                found = event["frequencies"][0]
                sources = found["sources"]
                self._found = f", rank {found['rank']}" if "rank" in found else ""
                if sources:
                    at = place(round(sources[0][key], 3) for key in ("x_m", "y_m"))
                    self._found += f"; the first {event['done']} suggest a source at {at}"

    def _advance(self, done: int, total: int) -> None:
        assert self._task is not None
        now_s = time.monotonic()
        if done == self._since_done + 1:
            # The approach and its prompts would spoil the estimate.
            self._since_s, status = now_s, ""
            if self._shows_bar and not self._asking:
                self._bar.start()
        else:
            left_s = (now_s - self._since_s) / (done - self._since_done - 1) * (total - done)
            status = f"{duration(max(left_s, 0))} left{self._found}"
        self._bar.update(self._task, completed=done, total=total, description=status)
        if not self._shows_bar and status and done * 10 // total != self._tenths:
            self._tenths = done * 10 // total
            self._console.print(f"{done}/{total} points, {status}")


@contextmanager
def stop_signals(handle: Callable[[], None]) -> Iterator[None]:
    """Call `handle` on Ctrl-C, on a polite kill and when the terminal closes, unless nohup says to ignore that."""
    earlier = {}
    for number in (getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)):
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            with suppress(ValueError):  # only the main thread gets signals
                earlier[number] = signal.signal(number, lambda *_: handle())
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
