"""What a campaign does beyond the bench: its log, the user's commands, and notifications."""

import json
import subprocess
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from datetime import datetime
from http.client import HTTPException
from pathlib import Path
from typing import Any

from scanner._campaign.tasks import Command, filled, program_path
from scanner._errors import RunError
from scanner._settings.campaign import Campaign

_NOTIFY_TIMEOUT_S = 20.0
_MOST_OUTPUT_BYTES = 4000


class Outside:
    def __init__(self, campaign: Campaign, home: Path, folder: Path) -> None:
        """Commands run in `home`, the folder of the campaign file."""
        self._campaign, self._home, self._folder = campaign, home, folder
        self._lock = threading.Lock()

    def log(self, message: str) -> None:
        stamp = datetime.now().astimezone().isoformat(timespec="seconds")
        # A log must not end a campaign.
        with self._lock, suppress(OSError), (self._folder / "campaign.log").open("a", encoding="utf-8") as file:
            file.writelines(f"{stamp} {line}\n" for line in message.splitlines())

    def run(self, command: Command, cancel: threading.Event | None = None, timeout_s: float | None = None) -> None:
        """It gets no input, so it cannot wait for any."""
        self.log(f"Running {json.dumps(command, ensure_ascii=False)}")
        timeout_s = timeout_s or self._campaign.command_timeout_s
        arguments = [str(program_path(command[0], self._home) or command[0]), *command[1:]]
        try:
            # A file, not a pipe: the command may leave a program running that keeps its output open.
            with tempfile.TemporaryFile() as output:
                process = subprocess.Popen(
                    arguments, cwd=self._home, stdin=subprocess.DEVNULL, stdout=output, stderr=output
                )
                problem = _wait(process, timeout_s, cancel)
                output.seek(max(output.seek(0, 2) - _MOST_OUTPUT_BYTES, 0))
                self.log(output.read().decode(errors="replace"))
        except OSError as error:
            problem = f"did not start: {error.strerror}"
        if problem:
            raise RunError(f"The command {command[0]} {problem}. Its output is in campaign.log.")

    def notify(self, message: str, summary: dict[str, Any]) -> None:
        """A notification that fails is logged, and changes nothing else."""
        settings = self._campaign.notify
        if settings.command:
            words = {"message": message, "summary": (self._folder / "summary.json").absolute()}
            try:
                self.run(filled(settings.command, words), timeout_s=_NOTIFY_TIMEOUT_S)
            except RunError as error:
                self.log(f"The notification failed. {error}")
        if settings.webhook:
            body = json.dumps({"text": message, **summary}).encode()
            try:
                request = urllib.request.Request(settings.webhook, body, {"Content-Type": "application/json"})
                urllib.request.urlopen(request, timeout=_NOTIFY_TIMEOUT_S).close()
            except (OSError, ValueError, HTTPException) as error:
                self.log(f"The webhook failed: {error}")


def _wait(process: "subprocess.Popen[bytes]", timeout_s: float, cancel: threading.Event | None) -> str | None:
    give_up_s = time.monotonic() + timeout_s
    while True:
        with suppress(subprocess.TimeoutExpired):
            return f"ended with status {status}" if (status := process.wait(0.1)) else None
        if time.monotonic() > give_up_s or (cancel and cancel.is_set()):
            process.kill()
            process.wait()
            return "was stopped" if cancel and cancel.is_set() else f"did not end within {timeout_s:g} s"
