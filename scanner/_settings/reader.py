"""From a TOML file to a validated model, with every mistake named by file, key and mend."""

import difflib
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from scanner._errors import InputError
from scanner._files import read_text
from scanner._settings.values import Context, Section

_LIMIT_BYTES = 1 << 20
_MOST_PROBLEMS = 20
# Strings and comments come first, so that only what stands outside them is mended.
_TYPOGRAPHY = re.compile(
    r"""(?P<kept>"{3}(?:\\.|[^\\])*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*)"""
    r'|[\u201c\u201d\u201e](?P<double>[^"\u201c\u201d\u201e\n]*)[\u201c\u201d]'
    r"|[\u2018\u2019\u201a](?P<single>[^'\u2018\u2019\u201a\n]*)[\u2018\u2019]"
    r"|[\xa0\u2000-\u200b\u202f\u3000\ufeff\u2212]",
    re.DOTALL,
)
_S = TypeVar("_S", bound=Section)


@dataclass(frozen=True)
class Document:
    """A settings file as it was read. Scans keep these."""

    path: Path
    text: str
    changes: Mapping[str, Any] = field(default_factory=dict)  # dotted keys that a campaign sets

    @classmethod
    def read(cls, path: Path) -> "Document":
        return cls(path, read_text(path, _LIMIT_BYTES, names_matter=True))

    def table(self) -> dict[str, Any]:
        try:
            return self._changed(self._in_lower_case(tomllib.loads(_TYPOGRAPHY.sub(_as_typed, self.text))))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path} is not valid TOML: {error}.\n{self._syntax_mend(str(error))}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{self.path} has lists nested too deeply or a number too long. Mend it.") from None

    def validate(self, model: type[_S], wavelength_m: float | None) -> _S:
        try:
            return model.model_validate(self.table(), context=Context(self.path.parent, wavelength_m))
        except ValidationError as error:
            details = error.errors()
        if wavelength_m is None and any("needs a frequency" not in detail["msg"] for detail in details):
            # Lengths in wavelengths fail with the frequency; that one mistake is enough to report.
            details = [detail for detail in details if "needs a frequency" not in detail["msg"]]
        # A list whose items are wrong also counts as too short.
        outer = {detail["loc"][:depth] for detail in details for depth in range(len(detail["loc"]))}
        details = [detail for detail in details if not (detail["type"] == "too_short" and detail["loc"] in outer)]
        misspelt = {(*d["loc"][:-1], _closest(model, d["loc"])) for d in details if d["type"] == "extra_forbidden"}
        problems = [_problem(model, d) for d in details if not (d["type"] == "missing" and d["loc"] in misspelt)]
        lines = [f"{self.path}: {problem}" for problem in dict.fromkeys(problems)]
        raise InputError("\n".join(lines[:_MOST_PROBLEMS]))

    def mistake(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}: {key}: {problem}")

    def _in_lower_case(self, value: Any) -> Any:
        """The keys under `options` are a plug-in's own, and stay as they are."""
        if isinstance(value, list):
            return [self._in_lower_case(item) for item in value]
        if not isinstance(value, dict):
            return value
        table = {}
        for key, inner in value.items():
            *ours, theirs = re.split(r"(?i)(\boptions\b)", key, maxsplit=1)
            if (name := "".join(ours).lower() + theirs if ours else key.lower()) in table:
                raise self.mistake(key, "This key stands twice, in different case. Keep one.")
            table[name] = inner if ours else self._in_lower_case(inner)
        return table

    def _changed(self, table: dict[str, Any]) -> dict[str, Any]:
        for dotted, value in self.changes.items():
            *sections, key = dotted.split(".")
            inner = table
            for section in sections:
                inner = inner.setdefault(section, {})
                if not isinstance(inner, dict):
                    raise self.mistake(dotted, f"{section} is no single section, so this cannot be set. Set it whole.")
            inner[key] = value
        return table

    def _syntax_mend(self, message: str) -> str:
        found = re.search(r"line (\d+)", message)
        lines = self.text.rstrip().split("\n")
        line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()[:200]
        if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
            mend = 'Replace the curly quotes with straight ones (").'
        elif "\\" in line:
            mend = "Write file names with / between folders, or in 'single quotes'."
        elif "overwrite" in message or "twice" in message:
            mend = "That key or section stands twice. Keep one."
        else:
            mend = 'Write key = value, with text and quantities in quotes: step = "5 mm".'
        return f"    {line}\n{mend}"


def _as_typed(found: re.Match[str]) -> str:
    """Undo a word processor's curly quotes, no-break spaces and minus signs."""
    match found.lastgroup:
        case "kept":
            return found[0]
        case "double":
            return f'"{found["double"]}"'
        case "single":
            return f"'{found['single']}'"
    return "-" if found[0] == "\u2212" else " "


def _problem(model: type[Section], detail: Mapping[str, Any]) -> str:
    location = detail["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    given = repr(detail["input"])[:80]
    match detail["type"]:
        case "extra_forbidden":
            closest = _closest(model, location)
            known = ", ".join(_fields(model, location[:-1]))
            mend = f"Did you mean {closest}?" if closest else f"Remove it, or move it. The keys here are: {known}."
            problem = f"This key is not known. {mend}"
        case "missing":
            examples = _fields(model, location[:-1])[location[-1]].examples
            problem = "This is missing. Add " + (f"{location[-1]} = {examples[0]}" if examples else f"[{key}]") + "."
        case "value_error":
            problem = str(detail["ctx"]["error"])
        case "model_type":
            problem = f"{given} should be a section. Write [{key}] on a line, and its keys below."
        case "tuple_type" if isinstance(detail["input"], dict):
            problem = f"This is a list of sections. Write [[{key}]], with double brackets."
        case "too_short":
            problem = f"Too few values. Give at least {detail['ctx']['min_length']}."
        case _:
            problem = f"{given} does not fit. {detail['msg'].replace('Input should', 'It should')}."
    return f"{key}: {problem}" if key else problem


def _closest(model: type[Section], location: Sequence[str | int]) -> str | None:
    matches = difflib.get_close_matches(str(location[-1]).lower(), _fields(model, location[:-1]), n=1, cutoff=0.7)
    return matches[0] if matches else None


def _fields(model: type[Section], location: Sequence[str | int]) -> dict[str, FieldInfo]:
    """The keys of the section at `location`."""
    fields = {info.alias or name: info for name, info in model.model_fields.items()}
    keys = [part for part in location if isinstance(part, str)]
    if not keys:
        return fields
    inner = _section_in(fields[keys[0]].annotation)
    return _fields(inner, keys[1:]) if inner else {}


def _section_in(annotation: Any) -> type[Section] | None:
    if inner := get_args(annotation):
        return next(filter(None, map(_section_in, inner)), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, Section) else None
