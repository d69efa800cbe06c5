"""A campaign file: jobs, their sweeps, and what to do around them."""

import re
from contextlib import suppress
from datetime import datetime, time, timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from scanner import _units as units
from scanner._settings.values import FilePath, Section, Text, Time, spelled

Moment = datetime | time | timedelta


def _moment(value: object) -> Moment:
    if isinstance(value, datetime | time):
        return value
    if isinstance(value, str):
        text = units.plain(value)
        with suppress(ValueError):
            if clock := re.fullmatch(r"(\d{1,2}):(\d\d)(?::(\d\d))?", text):
                return time(*(int(part or 0) for part in clock.groups()))  # type: ignore[arg-type]
            if ":" in text:
                return datetime.fromisoformat(text)
            if 0 <= (seconds := units.parse(text, units.TIME)) < 1e8:
                return timedelta(seconds=seconds)
    raise ValueError(
        f'{value!r} is not a moment. Write "18:00", "2031-01-31 18:00", or a time from now such as "14 h".'
    )


def next_time(moment: Moment, after: datetime) -> datetime:
    """A time of day is its next occurrence. A date without a zone is local."""
    if isinstance(moment, timedelta):
        return after + moment
    if isinstance(moment, datetime):
        return moment.astimezone()
    today = datetime.combine(after.date(), moment)
    return next(
        when for day in (0, 1) if (when := (today + timedelta(days=day)).astimezone()) >= after.replace(microsecond=0)
    )


def _command(value: object) -> object:
    if (
        not isinstance(value, list)
        or not value
        or any(isinstance(word, list | dict) or "\0" in str(word) for word in value)
    ):
        raise ValueError(
            f'{value!r} is not a command. No shell is used, so write a list: ["python", "mode.py", "idle"].'
        )
    return [str(word) for word in value]


def _one_or_more_commands(value: object) -> object:
    return value if isinstance(value, list) and all(isinstance(item, list) for item in value) else [value]


def _flat(table: object) -> object:
    """TOML turns grid.step into a table in a table, unless the key is in quotes."""
    if not isinstance(table, dict):
        raise ValueError('Write a table, such as { "grid.heights" = ["5 mm", "10 mm"] }.')
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_section = isinstance(value, dict) and key.rpartition(".")[2] != "frequencies"
        flat |= {f"{key}.{inner}": item for inner, item in _flat(value).items()} if is_section else {key: value}  # type: ignore[attr-defined]
    return flat


def _webhook(url: str) -> str:
    if not re.fullmatch(r"https?://[!-~]+", url):
        raise ValueError("A webhook starts with http:// or https://, and has no spaces. Correct it.")
    return url


_Moment = Annotated[Moment, BeforeValidator(_moment)]
_Command = Annotated[tuple[str, ...], BeforeValidator(_command)]
_Commands = Annotated[tuple[_Command, ...], BeforeValidator(_one_or_more_commands)]
_Policy = Annotated[Literal["continue", "stop"], spelled(str.lower)]


class Notify(Section):
    command: _Command | None = None
    webhook: Annotated[Text, AfterValidator(_webhook)] | None = None


class Entry(Section):
    file: FilePath = Field(examples=['"../jobs/cw-dipoles.toml"'])
    name: Text = ""
    bench: FilePath | None = None
    set: Annotated[dict[str, Any], BeforeValidator(_flat)] = Field(default_factory=dict)
    sweep: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(_flat)] = Field(
        default_factory=dict
    )
    before: _Commands = ()
    after: _Commands = ()
    on_failure: _Policy | None = None


class Campaign(Section):
    name: Text = ""
    bench: FilePath | None = None
    start: _Moment | None = None
    deadline: _Moment | None = None
    on_failure: _Policy = "continue"
    retries: Annotated[int, Field(ge=0, le=100)] = 1
    command_timeout_s: Annotated[Time, Field(gt=0, le=1e6)] = 600.0
    notify: Notify = Notify()
    job: tuple[Entry, ...] = Field(min_length=1, examples=['[{ file = "JOB.toml" }], or [[job]] sections'])
