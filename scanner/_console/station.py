"""The console's hold on a bench. One thread owns the instruments and their lock, and outlives every request."""

import logging
import queue
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

from scanner._bench.manual import Connection, connect
from scanner._errors import InputError, NfscanError, RunError
from scanner._settings.bench import Bench

_T = TypeVar("_T")
_UNWATCHED_S = 2.0  # without a request for the spectrum, after which the receiver's source is switched off
_LATEST_MOVE_S = 2.0
_MOST_MESSAGES = 50


class BusyError(InputError):
    """Requests that move are refused, never queued."""


class Station:
    def __init__(self) -> None:
        self.bench: tuple[Path, Bench] | None = None
        self.activity = ""  # what the bench is busy with
        self.findings: list[dict[str, str]] = []
        self.position_mm: list[float] | None = None
        self.scan: dict[str, Any] | None = None  # the latest that was started here
        self.messages: deque[str] = deque(maxlen=_MOST_MESSAGES)
        self.pause, self._cancel, self._answered = threading.Event(), threading.Event(), threading.Event()
        self._connection: Connection | None = None
        self._held, self._guard, self._listening = ExitStack(), threading.Lock(), threading.Lock()
        self._closing, self._prompts = False, 0
        self._tasks: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="nfscan-bench", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Returns when the stage is at rest, the scan is saved and the instruments are released."""
        with self._guard:
            self._closing = True
            self._cancel.set()
            self._tasks.put(None)
        self._thread.join()

    def stop(self) -> None:
        with self._guard:
            self._cancel.set()
            self._tasks.put((self._stop_listening, Future()))

    def connect(self, path: Path, settings: Bench) -> None:
        def open_bench() -> None:
            self._release()
            self._connection = self._held.enter_context(connect(path, cancel=self._cancel))
            self.findings = [vars(finding) for finding in self._connection.describe()]
            self.bench = path, settings

        self._begin("connecting", open_bench).result()

    def disconnect(self) -> None:
        self._begin("disconnecting", self._release).result()

    def act(self, activity: str, action: Callable[[Connection], _T]) -> _T:
        asked_s = time.monotonic()

        def act() -> _T:
            # Nobody expects a move any more that long after the key.
            if activity == "moving" and time.monotonic() - asked_s > _LATEST_MOVE_S:
                raise BusyError("Not moved, since a sweep held it up. Try again, or untick the live spectrum.")
            return action(self._connected())

        return self._begin(activity, act).result()

    def listen(self, action: Callable[[Connection], _T]) -> _T:
        """A move may wait for one sweep, so only one is let in at a time."""
        if not self._listening.acquire(blocking=False):
            raise BusyError("The receiver is busy. Try again.")
        try:
            future: Future[_T] = Future()
            with self._guard:
                self._require_idle()
                self._tasks.put((lambda: action(self._connected()), future))
            return future.result()
        finally:
            self._listening.release()

    def measure(self, name: str, action: Callable[..., object]) -> None:
        """Start `action(connection, **hooks)`, and return at once."""
        connection = self._connected()
        scan: dict[str, Any] = {"file": name, "phase": "starting", "done": 0, "total": 0, "prompt": None, "error": ""}

        def measure() -> None:
            try:
                action(connection, on_event=lambda event: self._note(scan, event), prompt=self._ask, pause=self.pause)
                scan["phase"] = "complete"
            except Exception as error:
                if not isinstance(error, NfscanError):
                    logging.getLogger("nfscan").exception("The scan failed")
                scan["error"] = re.sub(r"\s*To go on: nfscan resume .*", "", str(error))
                scan["phase"] = "stopped" if self._cancel.is_set() else "failed"

        def accepted() -> None:
            self.pause.clear()
            self.messages.clear()
            self.scan, self.position_mm = scan, None

        self._begin("scanning", measure, accepted)

    def answer(self, number: int) -> None:
        """A late or double click must not answer the next prompt."""
        if self.scan and (prompt := self.scan["prompt"]) and prompt["number"] == number:
            self._answered.set()

    def _ask(self, request: str) -> None:
        assert self.scan
        self._answered.clear()
        self._prompts += 1
        self.scan["prompt"] = {"number": self._prompts, "text": request}
        try:
            while not self._answered.wait(0.05):
                if self._cancel.is_set():
                    raise RunError("Stopped on request; the stage is at rest.")
        finally:
            self.scan["prompt"] = None

    def _note(self, scan: dict[str, Any], event: dict[str, Any]) -> None:
        kind = event["event"]
        if kind in ("notice", "incident"):
            self.messages.append(event["message"])
        elif kind in ("start", "point", "end"):
            scan.update(done=event["done"], total=event["total"])
        phases = {"homing": "homing", "paused": "paused", "end": "finishing"}
        phases |= dict.fromkeys(("start", "point", "continued"), "measuring")
        scan["phase"] = phases.get(kind, scan["phase"])

    def _connected(self) -> Connection:
        if self._connection is None:
            raise InputError("No bench is connected. Choose one under Connect.")
        return self._connection

    def _require_idle(self) -> None:
        if self._closing or self.activity:
            raise BusyError(f"The bench is busy {self.activity or 'closing'}. Wait, or stop it.")

    def _begin(self, activity: str, action: Callable[[], _T], accepted: Callable[[], None] | None = None) -> Future[_T]:
        def task() -> _T:
            try:
                return action()
            finally:
                try:
                    self._read_position()
                finally:
                    self.activity = ""

        future: Future[_T] = Future()
        with self._guard:
            self._require_idle()
            self.activity = activity
            # Here and not on the bench's thread, so that a stop that comes in between counts.
            self._cancel.clear()
            if accepted:
                accepted()
            self._tasks.put((task, future))
        return future

    def _read_position(self) -> None:
        place_m = None
        if self._connection and not self._closing and all(one["status"] != "failed" for one in self._stage_findings()):
            with suppress(NfscanError):
                place_m = self._connection.position()
        self.position_mm = None if place_m is None else (place_m * 1e3).round(3).tolist()

    def _stage_findings(self) -> list[dict[str, str]]:
        return [finding for finding in self.findings if finding["part"] == "stage"]

    def _release(self) -> None:
        self._connection, self.bench, self.findings = None, None, []
        self._held.close()

    def _stop_listening(self) -> None:
        try:
            if self._connection:
                self._connection.stop_listening()
        except NfscanError as error:
            self.findings = [*self.findings, {"part": "receiver", "status": "failed", "message": str(error)}]

    def _work(self) -> None:
        while True:
            try:
                entry = self._tasks.get(timeout=_UNWATCHED_S)
            except queue.Empty:
                self._stop_listening()
                continue
            if entry is None:
                break
            action, future = entry
            try:
                future.set_result(action())
            except Exception as error:
                future.set_exception(error)
        try:
            self._release()
        except NfscanError as error:
            logging.getLogger("nfscan").warning("%s", error)
