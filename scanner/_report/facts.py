"""The tables of a report: set-up, calibration, flags, incidents and drift."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scanner._info import facts_of
from scanner._scan import FLAG_NAMES, Scan, in_volts
from scanner._units import hertz, hertz_list, millimetres

Rows = dict[str, Any]


def tables_of(scan: Scan) -> dict[str, Rows]:
    facts = facts_of(scan)
    tables = {
        "Set-up": _set_up(scan, facts),
        "Calibration": _calibration(scan),
        "Flags, incidents and drift": _quality(scan, facts),
    }
    return {title: {name: value for name, value in rows.items() if value} for title, rows in tables.items()}


def settings_of(scan: Scan) -> Iterator[tuple[str, str]]:
    """The job and the bench as they were written, with what a campaign changed in them."""
    runs = scan.record.get("runs") or [{}]
    for title, stored in (("Job", scan.record.get("job")), ("Bench", runs[-1].get("bench"))):
        if stored:
            changes = "".join(f"\n# changed: {key} = {value}" for key, value in stored.get("changes", {}).items())
            yield title, stored["text"].strip() + changes


def receiver_settings(scan: Scan) -> Mapping[str, Any]:
    return (scan.record.get("runs") or [{}])[-1].get("receiver", {}).get("settings", {})


def _set_up(scan: Scan, facts: Mapping[str, Any]) -> Rows:
    spans = (" to ".join(dict.fromkeys(map(millimetres, facts[f"{axis}_m"]))) for axis in "xyz")
    receiver, imported = receiver_settings(scan), scan.record.get("imported", {})
    return {
        "Points": f"{facts['done']} of {facts['total']}" + ("" if scan.complete else ", INCOMPLETE"),
        "Readings": f"two probes, {facts['captures']} captures against {facts['references']} places of the reference"
        if scan.pairs
        else "amplitude and phase"
        if scan.has_phase
        else "magnitudes only",
        "Frequencies": hertz_list(scan.frequencies_hz),
        "Components": ", ".join(facts["components"]),
        "Extent": ", ".join(f"{axis} {span}" for axis, span in zip("xyz", spans, strict=True)),
        "Faces": ", ".join(scan.record.get("faces", ())),
        "Adaptive": (error := facts.get("estimated_error"))
        and f"field error about {error:.1%}, judged on unseen points",
        "Started": facts["started"],
        "Last point": facts["last_point"],
        **{part.capitalize(): identity for part, identity in facts["instruments"].items()},
        "Bandwidth": (bandwidth_hz := receiver.get("bandwidth_hz")) and hertz(bandwidth_hz),
        "Detector": receiver.get("detector"),
        # Without folders, as reports are passed on.
        "Imported from": ", ".join(
            name.replace("\\", "/").rpartition("/")[2] for name in imported.get("files", ())[:6]
        ),
        "Given at import": ", ".join(
            f"{key.removesuffix('_m').replace('_', ' ')} "
            f"{millimetres(value) if key.endswith('_m') and isinstance(value, float) else value}"
            for key, value in imported.items()
            if key in ("component", "unit", "length_unit") or key.startswith("height")
        ),
    }


def _calibration(scan: Scan) -> Rows:
    factor = None
    if scan.raw and scan.calibrated:
        factors_db = 20 * np.log10(scan.raw.field_per_volt)
        factor = " to ".join(dict.fromkeys(f"{value:.1f}" for value in (factors_db.min(), factors_db.max())))
    return {
        "Levels": "calibrated field strength, rms"
        if scan.calibrated
        else "uncalibrated: rms voltage from the probe, in dBµV"
        if in_volts(scan)
        else "uncalibrated: in dB over the file's own unit",
        "Volts to field": factor and f"{factor} dB: probe factor plus cable loss, less amplifier gain",
        "Probe length": scan.probe_length_m and millimetres(scan.probe_length_m),
        "Background": "its power is taken out of every level but the spectrum's"
        if scan.background is not None
        else not scan.has_phase and "not measured",
    }


def _quality(scan: Scan, facts: Mapping[str, Any]) -> Rows:
    counts = {name: np.count_nonzero(scan.flags & flag) for flag, name in FLAG_NAMES.items()}
    drift = "not watched: the scan has no tie points" if scan.raw else "not known: this file holds no raw readings"
    if most := facts["drift"]:
        drift = (
            f"up to {most['degrees']:.1f}° and {most['db']:.2f} dB in {most['visits']} visits to tie points, corrected"
        )
    return {
        "Readings left out": _counted(counts) or "none",
        "Incidents put right": _counted(facts["incidents"]) or "none recorded",
        "Resumptions": facts["resumptions"],
        "Drift": drift,
    }


def _counted(counts: Mapping[str, Any]) -> str:
    return ", ".join(f"{kind.replace('_', ' ')} ({count})" for kind, count in counts.items() if count)
