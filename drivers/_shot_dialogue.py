"""Keeping in step with an OptoSigma SHOT controller, whether or not it acknowledges commands."""

import re
from time import monotonic
from typing import NamedTuple

from drivers._errors import InstrumentError, LinkError
from drivers._serial import SerialLink

_STATUS = re.compile(r"((?:[-+ ][ \d]{8}\d,){2}|(?:[-+ ][ \d]{8}\d,){4})([KX]),([KLMW1-9A-E]),([BR])")
_VERSION = re.compile(r"V? ?\d+\.\d+.*")
_ATTEMPTS = 3


class Status(NamedTuple):
    pulses: tuple[int, ...]
    accepted: bool  # the last command
    at_limit: bool  # a switch ended the last move
    busy: bool


def parse_status(line: str) -> Status | None:
    """The link strips the blanks before the first number. The others have a fixed width, so a lost digit shows."""
    first, _, rest = line.partition(",")
    if not (match := _STATUS.fullmatch(f"{first if first[:1] in '+-' else first.rjust(10)},{rest}")):
        return None
    fields = match[1].split(",")[:-1]
    if not all(re.fullmatch(r". *\d+", field) for field in fields):
        return None
    pulses = tuple(int(field.replace(" ", "")) for field in fields)
    return Status(pulses, match[2] == "K", match[3] != "K", match[4] == "B")


class Dialogue:
    def __init__(self, link: SerialLink, timeout_s: float) -> None:
        self.name = f"The stage on {link.port}"
        self.in_step = False  # no answer to an earlier question can still come
        self._link, self._timeout_s = link, timeout_s
        self._acknowledges = False

    def send(self, line: str) -> None:
        self._link.write(f"{line}\r\n".encode())

    def pause(self, wait_s: float) -> None:
        self._link.read_line(wait_s)

    def status(self) -> Status:
        """Passes over acknowledgements, and asks again for a report that noise has spoilt."""
        for _ in range(_ATTEMPTS):
            self.send("Q:")
            deadline = monotonic() + self._timeout_s / _ATTEMPTS
            while (line := self._line(deadline)) is not None:
                if status := parse_status(line):
                    return status
                self._acknowledges |= line == "OK"
            self.in_step = False
        raise self._silence()

    def command(self, line: str) -> Status:
        self.send(line)
        answer = self._answer() if self._acknowledges else None
        status = self.status()
        if answer == "NG" or not status.accepted:
            raise InstrumentError(
                f'{self.name} refused "{line}". Check the speeds and axes against its ranges, that it is in host mode, '
                f"and that it is a SHOT: a GSC has other commands."
            )
        return status

    def query(self, line: str) -> str:
        self.send(line)
        return self._answer()

    def get_in_step(self) -> str | None:
        """Return the version, which answers nothing else. A busy controller refuses to give it."""
        self.send("?:V")
        deadline = monotonic() + self._timeout_s
        while (line := self._line(deadline)) is not None:
            if _VERSION.fullmatch(line):
                self.in_step = True
                return line
        return None

    def _answer(self) -> str:
        if (line := self._line(monotonic() + self._timeout_s)) is None:
            self.in_step = False
            raise self._silence()
        return line

    def _line(self, deadline: float) -> str | None:
        return self._link.read_line(left_s) if (left_s := deadline - monotonic()) > 0 else None

    def _silence(self) -> LinkError:
        return LinkError(
            f"{self.name} has sent no answer that a SHOT would within {self._timeout_s:.3g} s. Check its power, its "
            f"cable, the baud rate (9600, or 38400 for a SHOT-702) and flow control, then connect and home again."
        )
