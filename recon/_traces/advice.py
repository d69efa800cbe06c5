"""What the user should know before trusting the currents."""

from typing import Any

import numpy as np

from recon._scan import Scan
from recon._traces.board import Board

_POOR_RESIDUAL = 0.25
_FEW_STARTS = 20
_TALL_WAVELENGTHS = 0.05
_MOST_NAMES = 8


def warnings_for(board: Board, scan: Scan, details: dict[str, Any], residual: float, starts: int | None) -> list[str]:
    entries = details["traces"]
    clearance_m = float(scan.probes.points_m[:, 2].min()) - board.ground_z_m
    branches = [(trace.name, branch) for trace in board.traces for branch in trace.branches]
    concerns = {
        "The scan does not determine the current on {}. Scan closer, over more of the trace or with less noise, or "
        "give terminations.": [e["name"] for e in entries if not e["determined"]],
        "The current is determined but the distant field is not, so the place in the ranking is uncertain, for {}. "
        "Give loads or max_volts, or scan the ends too.": [
            e["name"] for e in entries if e["determined"] and not e["distant_determined"]
        ],
        "The probe is closer than the strip is wide over {}, which the model takes as a thin line. Scan higher.": [
            name for name, b in branches if (b.width_m or 0) > clearance_m - b.height_m
        ],
        "Line theory is rough for {}: the height over the ground plane is more than a twentieth of a wavelength.": [
            name for name, b in branches if b.height_m * np.sqrt(b.permittivity) > _TALL_WAVELENGTHS * scan.wavelength_m
        ],
    }
    found = [text.format(named(names)) for text, names in concerns.items() if names]
    if not details["distant_determined"]:
        found.append(
            "The distant field of all traces together is uncertain by more than 2 dB: currents that fit as well "
            "add up differently. Give sources and loads, or scan with phase and over the ends of the traces."
        )
    if residual > _POOR_RESIDUAL:
        found.insert(
            0,
            f"The traces leave {residual:.0%} of the scan unexplained. Unless it is that noisy, a trace is missing, "
            "the board is misaligned or a termination is wrong. Check those, and compare with the variant kirchhoff.",
        )
    if starts is not None and starts < _FEW_STARTS:
        found.append(f"With only {starts} of the usual 100 starts, a better or an equally good fit may go unnoticed.")
    return [*found, *board.notes]


def named(names: list[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMES} more" if len(distinct) > _MOST_NAMES else ""
    return f"trace{'s' * (len(distinct) > 1)} {', '.join(map(repr, distinct[:_MOST_NAMES]))}{more}"
