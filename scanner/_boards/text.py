"""The ranking of the traces, for the terminal."""

import math
from collections.abc import Mapping
from typing import Any

_PREFIXES = (("k", 1e3), ("", 1.0), ("m", 1e-3), ("u", 1e-6), ("n", 1e-9))
_LONGEST_NAME = 24
_MOST_LOADS = 3


def traces_text(details: Mapping[str, Any]) -> list[str]:
    """Plain ASCII lines, but for the traces' own names."""
    rows = [("", "trace", "mean current", "alone", "if silenced", "loads")]
    for number, trace in enumerate(details["traces"], 1):
        mark = "" if trace["determined"] and trace["distant_determined"] else "?"
        levels = (f"{trace[key]:+z.1f} dB{mark}" for key in ("distant_share_db", "if_silenced_db"))
        alone, silenced = levels if trace["determined"] else ("?", "?")
        rows.append((str(number), short_name(trace["name"]), current_text(trace), alone, silenced, _loads(trace)))
    widths = [max(len(row[column]) for row in rows) for column in range(5)]
    table = [
        "  ".join([*(f"{cell:{side}{width}}" for cell, side, width in zip(row, "><<>>", widths, strict=False)), row[5]])
        for row in rows
    ]
    level = f"{dbuv_m(details['distant_v_m']):.1f} dBuV/m{'' if details['distant_determined'] else '?'}"
    lines = [
        f"Traces by their field at {details['distant_m']:g} m, where all together give {level} (rms over directions):",
        *(line.rstrip() for line in table),
        "alone: the trace's own field against that total. if silenced: how the total would change without it.",
    ]
    if not details["distant_determined"] or any(row[3].endswith("?") for row in rows):
        lines.append("?: the scan does not fix this to within 2 dB.")
    return lines


def dbuv_m(peak_v_m: float) -> float:
    return 20 * math.log10(max(peak_v_m, 1e-30) * 1e6 / math.sqrt(2))


def short_name(name: str) -> str:
    """The end of a net's name says most, as its sheet comes first."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else "..." + name[3 - _LONGEST_NAME :]


def current_text(trace: Mapping[str, Any]) -> str:
    if not trace["determined"]:
        return "undetermined"
    amps = trace["mean_current_a"]
    prefix, scale = next((entry for entry in _PREFIXES if amps >= 0.9995 * entry[1]), _PREFIXES[-1])
    return f"{amps / scale:.3g} {prefix}A +-{max(1, round(100 * trace['spread_a'] / amps))}%"


def _loads(trace: Mapping[str, Any]) -> str:
    loads = [
        end for end in trace["terminations"] if end["role"] == "load" and end["determined"] and trace["determined"]
    ]
    return ", ".join(
        f"{short_name(end['name'])}: {end['ohms'][0]:z.0f}{end['ohms'][1]:+z.0f}j ohm" + " (given)" * end["given"]
        for end in loads[:_MOST_LOADS]
    )
