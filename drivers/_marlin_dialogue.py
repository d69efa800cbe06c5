"""Keeping in step with Marlin: one line, one `ok`, and whether it has restarted meanwhile."""

from collections.abc import Iterator
from functools import reduce
from operator import xor
from threading import Event
from time import monotonic

from drivers._errors import InstrumentError, LinkError
from drivers._marlin_replies import RESTARTED, Busy, Mishap, Misnumbered, Ok, Reply, Text, Unknown, parse_reply
from drivers._serial import SerialLink
from drivers._stage_rules import CANCEL_CHECK_S, check_not_cancelled, check_position_kept

_GREETINGS = 4  # boards lose what comes while they boot


class Dialogue:
    def __init__(self, link: SerialLink, cancel: Event | None, timeout_s: float) -> None:
        self.name = f"The stage on {link.port}"
        self.lost: str | None = None  # why the coordinates mean nothing; only homing mends that
        self.restarted = False
        self._link, self._cancel, self._timeout_s = link, cancel, timeout_s
        self._in_step = False
        self._fatal: str | None = None
        self._mishaps = self._echoes = 0

    def connect(self) -> None:
        heard = ""
        for _ in range(_GREETINGS):
            self.send("M115")
            for reply in self._replies(self._timeout_s):
                if isinstance(reply, Busy) or (isinstance(reply, Text) and "FIRMWARE_NAME:" in reply.line):
                    return
                if isinstance(reply, Unknown):  # something came before our line
                    break
                heard = f"; it sent {reply.line[:80]!r}" if isinstance(reply, Text) else heard
        raise LinkError(
            f"No Marlin controller answers on {self._link.port}{heard}. Check the port, the baud rate (usually 115200 "
            f"or 250000) and its firmware, and switch it off and on."
        )

    def send(self, line: str) -> None:
        """Without waiting for the answer."""
        self._in_step = False
        self._link.write(f"{line}\n".encode())

    def get_in_step(self, wait_s: float = 0.0) -> None:
        """An unknown command is echoed in its turn, so all that comes before the echo is old."""
        self._echoes += 1
        word, echoed = f"nfscan{self._echoes}", False
        self.send(word)
        for reply in self._replies(wait_s + self._timeout_s):
            if reply == RESTARTED:
                self.send(word)
            echoed |= reply == Unknown(word)
            if echoed and isinstance(reply, Ok):
                self._in_step = True
                return
        raise self._silence()

    def catch_up(self) -> None:
        """Take note of whatever has come unasked."""
        give_up = monotonic() + self._timeout_s
        while self._next(0.0) is not None and monotonic() < give_up:
            pass
        if not self._in_step:
            self.get_in_step()

    def request(self, line: str, *, motion_s: float | None = None, optional: bool = False) -> list[Reply]:
        """Send a line, and return what comes before its `ok`. Only a wait for motion can be cancelled."""
        mishaps = self._mishaps
        replies: list[Reply] = []
        self.send(line)
        for reply in self._replies(motion_s or self._timeout_s, cancellable=motion_s is not None):
            if self._mishaps > mishaps:
                check_position_kept(self.name, self.lost)
            if isinstance(reply, Ok):
                self._in_step = True
                if not optional and any(isinstance(earlier, Unknown) for earlier in replies):
                    raise InstrumentError(
                        f'{self.name} did not understand "{line}". Check its firmware, and its cable for interference.'
                    )
                return replies
            if not isinstance(reply, Busy):
                replies.append(reply)
        if motion_s is None:
            raise self._silence()
        raise InstrumentError(
            f"{self.name} had not ended its motion in the time allowed, {motion_s:.3g} s. Check its cable, and for an "
            f"obstruction or a lowered feed rate, then home it."
        )

    def mark(self) -> int | None:
        """Marlin's line number, which only a restart clears. A line with a wrong one is not run, but is told it."""
        return next((r.last_number for r in self.request("N999999 M400") if isinstance(r, Misnumbered)), None)

    def _replies(self, wait_s: float, cancellable: bool = False) -> Iterator[Reply]:
        deadline = monotonic() + wait_s
        while (left_s := deadline - monotonic()) > 0:
            if cancellable:
                check_not_cancelled(self.name, self._cancel)
            if reply := self._next(min(left_s, CANCEL_CHECK_S)):
                yield reply

    def _next(self, wait_s: float) -> Reply | None:
        """Every line passes here, so that no restart is missed."""
        if (line := self._link.read_line(wait_s)) is None:
            return None
        reply = parse_reply(line)
        if isinstance(reply, Mishap):
            self._mishaps += 1
            self._in_step = False
            self._fatal = reply.what if reply.is_fatal else None
            self.lost = reply.what
            self.restarted |= reply == RESTARTED
        return reply

    def _silence(self) -> LinkError:
        if self._fatal:
            return LinkError(f"{self.name} {self._fatal}.")
        return LinkError(
            f"{self.name} has not answered within {self._timeout_s:.3g} s. Check its cable and its power, then connect "
            f"and home again."
        )


def marking_line(number: int) -> str:
    line = f"N{number} M110 N{number}"
    return f"{line}*{reduce(xor, line.encode())}"
