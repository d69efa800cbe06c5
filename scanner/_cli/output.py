"""What the commands print, and the options that they share. Results go to standard output, all else to errors."""

import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

from scanner import _units as units
from scanner._errors import InputError

Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
AsEvents = Annotated[bool, typer.Option("--events", help="Print a JSON object a line for each event.")]

_MOST_SOURCES_SHOWN = 12


def show(text: str) -> None:
    print(harmless(text), flush=True)


def tell(text: str) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


def warn(cautions: Iterable[str]) -> None:
    for caution in cautions:
        tell(f"Warning: {caution}")


def show_json(data: Mapping[str, Any]) -> None:
    print(json.dumps(data), flush=True)


def harmless(text: str) -> str:
    """Names from users' files must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def option_value(flag: str, text: str, dimension: units.Dimension) -> float:
    """A quantity from the command line, where a bare number is in SI units."""
    try:
        value = units.parse(text, dimension, bare_si=True)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if dimension is units.FREQUENCY and value <= 0:
        raise InputError(f"{flag}: A frequency is above 0. Write it like 2.45GHz.")
    return value


def optional_value(flag: str, text: str | None, dimension: units.Dimension) -> float | None:
    return None if text is None else option_value(flag, text, dimension)


def text_option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, show_default=False)


def option_values(flag: str, text: str, count: int, example: str) -> list[float]:
    """Several lengths, separated by commas."""
    if len(parts := text.split(",")) != count:
        raise InputError(f"{flag}: {text!r} is not {count} lengths. Write it like {example}.")
    return [option_value(flag, part, units.LENGTH) for part in parts]


def sources_text(summary: Mapping[str, Any]) -> str:
    lines = []
    for found in summary["frequencies"]:
        figures = "".join(f", {name} {found[name]:.3g}" for name in ("eps", "kappa", "rank") if name in found)
        lines.append(f"{units.hertz(found['frequency_hz'])}: {found['choice']}")
        lines.append(f"  Residual {found['residual']:.1%}{figures}")
        if "rank_rule" in found:
            lines.append(f"  {found['rank_rule']}")
        if "traces" in found:
            from scanner._boards.text import traces_text

            lines += [f"  {line}" for line in traces_text(found)]
        else:
            lines += _source_lines(found["sources"])
        lines += [f"  {neighbours['text']}" for neighbours in found.get("neighbours", ())]
        if "trust" in found and found["trust"]["text"] not in found["warnings"]:
            lines.append(f"  {found['trust']['text']}")
        lines += [f"  Warning: {warning}" for warning in found["warnings"]]
    return "\n".join(lines)


def _source_lines(sources: Sequence[Mapping[str, float]]) -> list[str]:
    lines = ["  Source    x/mm    y/mm    z/mm  level/dB  phase/deg" if sources else "  No sources found"]
    for number, source in enumerate(sources[:_MOST_SOURCES_SHOWN], 1):
        position = "".join(f"{source[key] * 1e3:z8.1f}" for key in ("x_m", "y_m", "z_m"))
        phase = f"{round(source['phase_deg']):11d}" if "phase_deg" in source else ""
        lines.append(f"  {number:6d}{position}{source['level_db']:z10.1f}{phase}")
    if (more := len(sources) - _MOST_SOURCES_SHOWN) > 0:
        lines.append(f"  ... and {more} weaker ones; --json lists them all")
    return lines
