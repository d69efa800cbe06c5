"""The facts of a scan, for scripts and for people."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from scanner._drift import gains_at_visits
from scanner._scan import MISSING, Scan, cautions, measured
from scanner._units import hertz_list, millimetres


def facts_of(scan: Scan) -> dict[str, Any]:
    runs = scan.record.get("runs", [])
    times_s = scan.raw.times_s[np.isfinite(scan.raw.times_s)] if scan.raw else np.empty(0)
    return {
        "name": scan.name,
        "complete": scan.complete,
        "done": scan.done,
        "total": scan.total,
        **(
            {"captures": scan.done * scan.record.get("captures_per_point", 1), "references": _references(scan)}
            if scan.pairs
            else {}
        ),
        "flagged": int(np.count_nonzero((scan.flags != 0) & (scan.flags != MISSING))),
        "frequencies_hz": scan.frequencies_hz.tolist(),
        "components": np.unique(scan.components).tolist(),
        **{f"{axis}_m": [values.min(), values.max()] for axis, values in zip("xyz", scan.points_m.T, strict=True)},
        "calibrated": scan.calibrated,
        "has_phase": scan.has_phase,
        "simulated": scan.record.get("simulated", False),
        "started": runs[0]["started"] if runs else None,
        "last_point": datetime.fromtimestamp(max(times_s), UTC).isoformat(timespec="seconds") if len(times_s) else None,
        "incidents": scan.record.get("incidents", {}),
        "drift": _drift(scan),
        **({"estimated_error": scan.record["adaptive"]["error"]} if "adaptive" in scan.record else {}),
        "resumptions": max(len(runs) - 1, 0),
        "instruments": {part: runs[-1][part]["identity"] for part in ("receiver", "stage")} if runs else {},
        "warnings": cautions(scan),
    }


def _drift(scan: Scan) -> dict[str, float] | None:
    """The most that was corrected, if the scan has tie points."""
    if not (scan.raw and scan.raw.ties):
        return None
    logs = gains_at_visits(scan.raw.ties)
    return {
        "degrees": float(np.degrees(np.abs(logs.imag).max())),
        "db": float(20 / np.log(10) * np.abs(logs.real).max()),
        "visits": len(logs),
    }


def _references(scan: Scan) -> int:
    assert scan.pairs
    done = measured(scan)
    return len(
        {
            (*at_m, name)
            for at_m, name in zip(scan.pairs.ref_points_m[done].tolist(), scan.pairs.ref_components[done], strict=True)
        }
    )


def facts_text(facts: Mapping[str, Any]) -> str:
    spans = (" to ".join(dict.fromkeys(map(millimetres, facts[f"{axis}_m"]))) for axis in "xyz")
    lines = {
        "Name": facts["name"] + (" (simulated bench)" if facts["simulated"] else ""),
        "State": f"{'complete' if facts['complete'] else 'INCOMPLETE'}, {facts['done']} of {facts['total']} points",
        "Captures": "captures" in facts
        and f"{facts['captures']}, against {facts['references']} places of the reference",
        "Frequencies": hertz_list(facts["frequencies_hz"]),
        "Components": ", ".join(facts["components"]),
        "Extent": ", ".join(f"{axis} {span}" for axis, span in zip("xyz", spans, strict=True)),
        "Values": ("calibrated" if facts["calibrated"] else "uncalibrated")
        + (", with phase" if facts["has_phase"] else ", magnitudes only"),
        "Started": facts["started"],
        "Last point": facts["last_point"],
        "Field error": (error := facts.get("estimated_error")) and f"about {error:.1%}, judged on points not yet seen",
        "Drift": (drift := facts["drift"])
        and f"up to {drift['degrees']:.1f} degrees and {drift['db']:.2f} dB, corrected",
        "Put right": ", ".join(f"{kind.replace('_', ' ')} ({count})" for kind, count in facts["incidents"].items()),
        "Resumptions": facts["resumptions"],
        **{part.capitalize(): identity for part, identity in facts["instruments"].items()},
    }
    shown = [f"{name + ':':13}{value}" for name, value in lines.items() if value]
    return "\n".join(shown + [f"Warning: {warning}" for warning in facts["warnings"]])
