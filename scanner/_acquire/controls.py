"""How a running scan is steered from outside, and how it waits."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import drivers
from scanner._acquire.events import Events
from scanner._errors import RunError
from scanner._plan.steps import ByHand

Prompt = Callable[[str], None]
_T = TypeVar("_T")

_NAP_S = 0.1
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 30.0


@dataclass(frozen=True)
class Controls:
    events: Events
    prompt: Prompt | None
    cancel: threading.Event
    pause: threading.Event
    patience_s: float  # with an instrument that has failed

    def stop_if_asked(self) -> None:
        if self.cancel.is_set():
            raise drivers.StoppedError("Stopped on request; the stage is at rest.")

    def wait_while_paused(self) -> None:
        if self.pause.is_set():
            self.events.emit("paused")
            while self.pause.is_set():
                self.wait(_NAP_S)
            self.events.emit("continued")

    def wait(self, time_s: float, sleep: Callable[[float], None] = time.sleep) -> None:
        """In short naps, so that a stop is heard."""
        self.stop_if_asked()
        while time_s > 0:
            sleep(min(time_s, _NAP_S))
            time_s -= _NAP_S
            self.stop_if_asked()

    def ask(self, step: ByHand) -> None:
        if self.prompt is None:
            raise RunError(f"{step.request} Nobody can be asked: pass prompt= to run or resume.")
        self.prompt(step.request)

    def persist(self, action: Callable[[], _T], mend: Callable[[drivers.DriverError], None]) -> _T:
        """Do `action`. If an instrument fails, `mend` and try again, with longer and longer waits."""
        first_error, give_up_s, wait_s = None, 0.0, 0.0
        while True:
            try:
                if first_error:
                    mend(first_error)
                return action()
            except (drivers.StoppedError, drivers.HeldError):  # somebody wants it so
                raise
            except drivers.DriverError as error:
                if first_error is None:
                    first_error, give_up_s = error, time.monotonic() + self.patience_s
                    if self.patience_s:
                        self.events.notice(f"{error} Trying to recover.")
                if time.monotonic() + wait_s >= give_up_s:
                    if error is not first_error:
                        first_error.add_note(f"Recovery failed: {error}")
                    raise first_error from None
            self.wait(wait_s)
            wait_s = min(max(2 * wait_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
