"""What a line from GRBL 1.1, grblHAL or FluidNC means."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Ok:
    """A line was taken, or was aborted: GRBL says the same for both."""


@dataclass(frozen=True)
class Refusal:
    code: str

    def __str__(self) -> str:
        return f"error:{self.code} ({_ERRORS.get(self.code, _UNLISTED)})"


@dataclass(frozen=True)
class Alarm:
    code: str

    def __str__(self) -> str:
        return f"ALARM:{self.code} ({_ALARMS.get(self.code, _UNLISTED)})"


@dataclass(frozen=True)
class Banner:
    """The firmware has just started, or been reset."""


@dataclass(frozen=True)
class Status:
    """Coordinates stay text, because the number of decimals tells inches from millimetres and degrees."""

    state: str  # with its substate, as in "Hold:0"
    coordinates: tuple[str, ...]
    is_work_position: bool
    work_offset: tuple[str, ...] | None

    @property
    def mode(self) -> str:
        return self.state.partition(":")[0]


@dataclass(frozen=True)
class Text:
    """Settings, messages, and lines that noise has spoilt."""

    line: str


Reply = Ok | Refusal | Alarm | Banner | Status | Text

_UNLISTED = "see the firmware's manual"
_ERRORS = {
    "1": "a letter was expected",
    "2": "bad number",
    "3": "unknown $ command",
    "5": "homing is disabled",
    "8": "not idle",
    "9": "locked by an alarm or a jog",
    "11": "line too long",
    "15": "beyond the travel",
    "20": "unsupported command or axis",
    "22": "no feed rate",
}
# The firmwares disagree above 9.
_ALARMS = {
    "1": "a limit switch was hit",
    "2": "the target is beyond the soft limits",
    "3": "reset while moving",
    "6": "reset while homing",
    "7": "door opened while homing",
    "8": "a homing switch did not release",
    "9": "no homing switch was found",
}

_BANNER = re.compile(r"Grbl(HAL)? \d+\.\d+\S* \[")
_REFUSAL = re.compile(r"error: ?(.+)")
_ALARM = re.compile(r"ALARM: ?(\d+)$")
_STATUS = re.compile(r"<((?:Idle|Run|Jog|Hold|Home|Alarm|Door|Check|Sleep|Tool)(?::\d+)?)\|([^<>]*)>")
_COORDINATES = re.compile(r"-?\d{1,9}\.\d{3,}(,-?\d{1,9}\.\d{3,})+")


def parse_reply(line: str) -> Reply:
    """Strict about what lets a scan go on; bad news is recognised behind noise too."""
    if line == "ok":
        return Ok()
    if match := _STATUS.fullmatch(line):
        return _parse_status(match[1], match[2]) or Text(line)
    if match := _REFUSAL.fullmatch(line):
        return Refusal(match[1])
    if match := _ALARM.search(line):
        return Alarm(match[1])
    if _BANNER.search(line):
        return Banner()
    return Text(line)


def _parse_status(state: str, body: str) -> Status | None:
    fields = {name: value for name, _, value in (field.partition(":") for field in body.split("|"))}
    position, offset = fields.get("MPos", fields.get("WPos", "")), fields.get("WCO")
    if not _COORDINATES.fullmatch(position):
        return None
    if offset is not None and not (_COORDINATES.fullmatch(offset) and offset.count(",") == position.count(",")):
        return None
    return Status(state, tuple(position.split(",")), "MPos" not in fields, tuple(offset.split(",")) if offset else None)
