"""The command strings and data layout of an analyzer, as its owner has written them down."""

import difflib
import math
import re
import string
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

Check = Callable[[object], str | None]  # gives the mend, if the value needs one

_FORMAT = re.compile(r"\+?(\.\d{1,2})?[efgEG]|")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SAMPLE_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")


class ProfileError(ValueError):
    """A profile cannot be used. The message has a line for each problem."""


def _command(*needs_one_of: str, may: tuple[str, ...] = (), optional: bool = False) -> Check:
    allowed = (*needs_one_of, *may)
    offer = ", ".join(f"{{{name}}}" for name in allowed)

    def check(value: object) -> str | None:
        if not isinstance(value, str) or not (value.isascii() and value.isprintable()):
            return "give one line of ASCII text in quotes"
        if not value.strip():
            return None if optional and not value else "give the command; it cannot be empty"
        try:
            fields = [field for field in string.Formatter().parse(value) if field[1] is not None]
        except ValueError:
            return "pair its braces, or double one that is part of the command"
        for _, name, spec, conversion in fields:
            if name not in allowed:
                return f"{{{name}}} is unknown here; " + (f"use {offer}" if allowed else "leave it out")
            if conversion or not _FORMAT.fullmatch(spec or ""):
                return f"write {{{name}}}, or give it a plain format such as {{{name}:.3f}}"
        if needs_one_of and not any(name in needs_one_of for _, name, _, _ in fields):
            return f"put {{{needs_one_of[0]}}} where the value goes"
        return None

    return check


def _one_of(*choices: object) -> Check:
    def check(value: object) -> str | None:
        known = value in choices and type(value) is type(choices[0])
        return None if known else f"choose from {', '.join(map(repr, choices))}".replace("'", '"')

    return check


def _above(low: float) -> Check:
    def check(value: object) -> str | None:
        if isinstance(value, int | float) and not isinstance(value, bool) and low < value < math.inf:
            return None
        return "give a finite number" + (f" above {low:g}" if low > -math.inf else "")

    return check


def _mask(value: object) -> str | None:
    return None if type(value) is int and (value > 0 or value == -1) else "give the sum of the bits, or -1 for all"


def _pattern(value: object) -> str | None:
    if not isinstance(value, str):
        return "give a regular expression in quotes"
    try:
        re.compile(value)
    except (re.error, OverflowError) as error:
        return f"mend the regular expression: {error}"
    return None


_CHECKS: dict[str, Check] = {
    "link.command_end": _one_of("\n", "\r\n", "\r"),
    "link.reply_end": _one_of("\n", "\r\n", "\r"),
    "identity.query": _command(),
    "identity.pattern": _pattern,
    "errors.clear": _command(),
    "errors.query": _command(),
    "errors.mask": _mask,
    "generator.off": _command(optional=True),
    "generator.query": _command(optional=True),
    "generator.level": _command("dbm", optional=True),
    "generator.on": _command(optional=True),
    "centre.set": _command(*_HERTZ, may=("channel",)),
    "centre.query": _command(may=("channel",)),
    "bandwidth.set": _command(*_HERTZ, may=("channel",)),
    "bandwidth.query": _command(may=("channel",)),
    "bandwidth.most_hz": _above(0),
    "rate.set": _command(*_HERTZ, may=("channel",), optional=True),
    "rate.query": _command(may=("channel",)),
    "rate.per_bandwidth": _above(0),
    "samples.set": _command("samples", "seconds", may=("channel",)),
    "samples.query": _command(may=("channel",)),
    "range.set": _command("dbm", may=("channel",)),
    "range.query": _command(may=("channel",)),
    "capture.start": _command(),
    "capture.done_query": _command(),
    "capture.done_mask": _mask,
    "capture.done_when": _one_of("set", "clear"),
    "overload.query": _command(may=("channel",), optional=True),
    "overload.mask": _mask,
    "data.query": _command(may=("channel", "samples")),
    "data.channels": _one_of("separate", "consecutive", "alternating"),
    "data.header": _one_of("none", "block"),
    "data.end": _one_of("", "\n", "\r\n", "\r"),
    "data.pause_s": _above(0),
    "data.sample_type": _one_of(*_SAMPLE_TYPES),
    "data.byte_order": _one_of("big", "little"),
    "data.interleaving": _one_of("IQIQ", "QIQI", "IIQQ", "QQII"),
    "data.q_sign": _one_of(1, -1),
    "data.zero": _above(-math.inf),
    "data.scale": _above(0),
    "data.scale_query": _command(may=("channel",), optional=True),
    "data.unit": _one_of("peak volts", "rms volts", "range"),
}
_SETUP = "setup."  # the owner names these entries, and may have any number


@dataclass(frozen=True)
class Entry:
    value: Any
    confirmed: bool
    model: str  # that it is confirmed for


@dataclass(frozen=True)
class Profile:
    """How to talk to one kind of two-channel IQ analyzer. Make one with `from_table`."""

    name: str
    entries: Mapping[str, Entry]  # by dotted key, in the order of the file

    @classmethod
    def from_table(cls, table: Mapping[str, object]) -> Self:
        """Check a parsed TOML file. Raises ProfileError with all its problems."""
        name = table.get("name")
        problems = [] if isinstance(name, str) and name.strip() else ['name: add a line such as name = "U3872"']
        found: dict[str, object] = {}
        for section, content in table.items():
            if isinstance(content, Mapping):
                found |= {f"{section}.{key}": entry for key, entry in content.items()}
            elif section != "name":
                problems.append(f"{section}: only the name stands outside a [section]; move or remove it")
        entries = {}
        for key, entry in found.items():
            mends = list(_mends(key, entry))
            problems += [f"{key}: {mend}" for mend in mends]
            if not mends and isinstance(entry, Mapping):
                entries[key] = Entry(entry["value"], entry["confirmed"], entry.get("model", ""))
        problems += [f"{key}: it is missing; copy it from u3872.toml" for key in _CHECKS if key not in found]
        problems += _conflicts({key: entry.value for key, entry in entries.items()})
        if problems:
            raise ProfileError("The profile cannot be used:\n" + "\n".join(f"  {problem}" for problem in problems))
        return cls(str(name), entries)

    def __getitem__(self, key: str) -> Any:
        return self.entries[key].value


def setup_keys(profile: Profile) -> list[str]:
    return [key for key in profile.entries if key.startswith(_SETUP)]


def spell(template: str, values: Mapping[str, float]) -> str:
    """Fill in a command. A value for `hz` serves its multiples too."""
    text = ""
    for literal, name, spec, _ in string.Formatter().parse(template):
        text += literal
        if name:
            value = values["hz"] / _HERTZ[name] if name in _HERTZ else values[name]
            text += format(value, spec or ".12g")
    return text


def names_channel(template: str) -> bool:
    return any(name == "channel" for _, name, _, _ in string.Formatter().parse(template))


def _mends(key: str, entry: object) -> Iterator[str]:
    check = _command() if key.startswith(_SETUP) else _CHECKS.get(key)
    if check is None:
        near = difflib.get_close_matches(key, _CHECKS, 1)
        yield "there is no such entry; " + (f"did you mean {near[0]}?" if near else "remove it")
        return
    if not isinstance(entry, Mapping) or "value" not in entry:
        yield "write it as { value = ..., confirmed = false }"
        return
    if mend := check(entry["value"]):
        yield f"{entry['value']!r} will not do; {mend}"
    model = entry.get("model", "")
    if not isinstance(entry.get("confirmed"), bool):
        yield "add confirmed = true or confirmed = false"
    if not isinstance(model, str) or (entry.get("confirmed") is True and not model.strip()):
        yield 'say what it is confirmed for, as in model = "U3872"'
    for extra in sorted(entry.keys() - {"value", "confirmed", "model"}):
        yield f"remove {extra}; an entry has only value, confirmed and model"


def _conflicts(values: Mapping[str, Any]) -> Iterator[str]:
    if {"data.query", "data.channels"} <= values.keys() and (
        names_channel(values["data.query"]) != (values["data.channels"] == "separate")
    ):
        yield 'data.query: it must hold {channel} if data.channels is "separate", and must not otherwise'
    if values.get("generator.on"):
        for key in ("generator.off", "generator.query", "generator.level"):
            if values.get(key) == "":
                yield f"{key}: a generator that can be turned on needs it; give it, or empty generator.on"
    if "generator.on" in values and (on := values["generator.on"].strip().upper()):
        for key, value in values.items():
            if key != "generator.on" and on in (part.strip() for part in str(value).upper().split(";")):
                yield f"{key}: it holds the command of generator.on, which would turn RF on unasked; take that out"
