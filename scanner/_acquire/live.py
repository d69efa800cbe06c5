"""Reconstruction while the scan runs.

It runs in a process of its own, this module as a program, so that neither its time nor its memory can hurt the scan.
Each line on that program's input asks for a reconstruction of what is committed by then; each line out is the answer.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

from scanner._acquire.events import Event, Events
from scanner._acquire.record import reconstruct_as_the_job_says
from scanner._errors import NfscanError
from scanner._files import remove_leftovers
from scanner._reconstruction import ONE_THREAD
from scanner._storage.journal import journal_path
from scanner._storage.result_file import write_result_file
from scanner._storage.store import Companions, open_scan

_MOST_UPDATES = 20


class LiveReconstruction:
    """Watches for points and emits `reconstruction` events. While one is being computed, further points pile up."""

    def __init__(self, scan_path: Path, events: Events) -> None:
        self._events, self._due, self._leaving = events, threading.Event(), False
        self._scan_path = scan_path
        self._command = [sys.executable, "-P", "-m", __name__, str(scan_path)]
        self._worker: subprocess.Popen[str] | None = None
        self._thread = threading.Thread(target=self._relay, name="nfscan-live", daemon=True)

    def __enter__(self) -> Self:
        environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        pipe = subprocess.PIPE
        try:
            self._worker = subprocess.Popen(
                self._command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, text=True
            )
        except OSError as error:
            self._events.notice(f"The live reconstruction cannot start ({error}). The final one will still be made.")
            return self
        self._thread.start()
        self._events.watch(self._watch)
        return self

    def __exit__(self, *_: object) -> None:
        if self._worker:
            self._leaving = True
            self._due.set()
            with suppress(OSError), self._worker:
                self._worker.kill()
                self._thread.join()
            discard_live_result(self._scan_path)

    def _watch(self, event: Event) -> None:
        if event["event"] == "point" and event["done"] % max(1, event["total"] // _MOST_UPDATES) == 0:
            self._due.set()

    def _relay(self) -> None:
        assert self._worker
        assert self._worker.stdin
        assert self._worker.stdout
        with suppress(OSError, ValueError):
            while self._due.wait() and not self._leaving:
                self._due.clear()
                print(file=self._worker.stdin, flush=True)
                if update := json.loads(self._worker.stdout.readline()):
                    self._events.emit("reconstruction", final=False, **update)
        if not self._leaving:
            self._events.notice("The live reconstruction ended early. The scan goes on.")


def discard_live_result(scan_path: Path) -> None:
    live = Companions(scan_path).live
    remove_leftovers(live)
    with suppress(OSError):
        live.unlink()


def _serve(scan_path: Path) -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    parent, live = os.getppid(), Companions(scan_path).live
    for _ in sys.stdin:
        update = None
        # The first rows of a scan are often too few for a reconstruction.
        with suppress(NfscanError):
            scan = open_scan(scan_path)
            result = reconstruct_as_the_job_says(scan, only_the_strongest=True)
            if os.getppid() != parent or not journal_path(scan_path).exists():  # killed, and perhaps finished since
                return
            write_result_file(live, result)
            update = {"done": scan.done, "total": scan.total, "path": str(live), **result.summary()}
        print(json.dumps(update), flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
