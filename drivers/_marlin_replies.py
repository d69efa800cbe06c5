"""What a line from Marlin means."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Ok:
    """A line has been dealt with. A move is then only queued, and an unknown command is ignored."""


@dataclass(frozen=True)
class Busy:
    """A command is still at work."""


@dataclass(frozen=True)
class Mishap:
    """The coordinates no longer hold."""

    what: str
    is_fatal: bool = False  # nothing more is answered until a reset


@dataclass(frozen=True)
class Unknown:
    command: str


@dataclass(frozen=True)
class Misnumbered:
    """A numbered line was not run."""

    last_number: int


@dataclass(frozen=True)
class Report:
    """Of the last target. Counts are by motor, and those of a CoreXY or delta machine are called A, B and C."""

    millimetres: dict[str, float]
    counts: dict[str, int]


@dataclass(frozen=True)
class Text:
    """Settings, temperatures, and lines that noise has spoilt."""

    line: str


Reply = Ok | Busy | Mishap | Unknown | Misnumbered | Report | Text

RESTARTED = Mishap("has restarted")

_OK = re.compile(r"ok( [NPBT].*)?")
_UNKNOWN = re.compile(r'echo:Unknown command: "(.*)"')
_MISNUMBERED = re.compile(r"Error:.*Last Line: ?(\d{1,10})")
_MM = r"(-?\d{1,6}\.\d{2,})"
_REPORT = re.compile(rf"X:{_MM} Y:{_MM} Z:{_MM}(?: [A-Z]\d?:-?\d+\.\d+)* Count((?: [A-Z]: ?-?\d{{1,10}}){{3,}})")


def parse_reply(line: str) -> Reply:
    """Strict about what lets a scan go on; bad news is recognised behind noise too."""
    if _OK.fullmatch(line):
        return Ok()
    if match := _REPORT.fullmatch(line):
        counts = {letter: int(count) for letter, count in re.findall(r"([A-Z]): ?(-?\d+)", match[4])}
        return Report(dict(zip("XYZ", map(float, match.groups()[:3]), strict=True)), counts)
    if match := _UNKNOWN.fullmatch(line):
        return Unknown(match[1])
    if match := _MISNUMBERED.fullmatch(line):
        return Misnumbered(int(match[1]))
    if "busy:" in line:
        return Busy()
    if re.search(r"(^|[^ A-Za-z])start$", line):
        return RESTARTED
    if "Printer halted" in line or "Printer stopped" in line:
        return Mishap("has shut itself down, and must be switched off and on", is_fatal=True)
    if "Homing Failed" in line:
        return Mishap("found no homing switch")
    if "endstops hit" in line:
        return Mishap("has hit a limit switch")
    return Text(line)
