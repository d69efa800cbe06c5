"""What a scan keeps of its set-up, and how that set-up is found again for a resumption."""

import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import drivers
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.grid import Plan
from scanner._plan.setup import Setup, make_setup
from scanner._scan import Scan, referenced_field
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.reader import Document
from scanner._storage.journal import blank_readings

# These change how a bench is reached or how it moves, not what its readings mean. The path is checked anew.
_MAY_CHANGE: Any = {
    **dict.fromkeys(("name", "lambda_at_hz", "traffic_log", "limits", "keep_out"), True),
    "receiver": {"resource", "backend", "timeout_s"},
    "stage": {"port": True, "baud": True, "speed_m_s": True, "acceleration_m_s2": True, "turn": {"speed_rad_s"}},
    "probe": {"factor", "cable_loss", "amplifier_gain"},  # compared by their values, since tables may move
    "simulation": {"clock_rate", "playback"},
}


def new_scan(setup: Setup) -> Scan:
    frequencies_hz, plan = np.array(setup.job.measure.frequencies_hz), setup.itinerary.plan
    raw = blank_readings(len(plan.points_m), setup.calibration.field_per_volt(frequencies_hz))
    field, flags = referenced_field(raw)
    return Scan(
        name=setup.name,
        frequencies_hz=frequencies_hz,
        points_m=plan.points_m,
        components=plan.components,
        field=field,
        flags=flags,
        complete=False,
        calibrated=setup.bench.probe.factor is not None,
        probe_length_m=setup.bench.probe.length_m,
        raw=raw,
        record={
            "id": str(uuid.uuid4()),
            "simulated": setup.bench.simulation is not None,
            "job": _stored(setup.job_document),
            "runs": [],
        },
    )


def with_run(scan: Scan, setup: Setup, instruments: Mapping[str, drivers.Description]) -> dict[str, Any]:
    """The scan's record, with one more start or resumption."""
    run = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "done_before": scan.done,
        "bench": _stored(setup.bench_document),
        **{part: asdict(description) for part, description in instruments.items()},
    }
    return {**scan.record, "runs": [*scan.record["runs"], run]}


def stored_job(scan: Scan) -> Document:
    return _restored(scan.record["job"])


def resumed_setup(scan: Scan, bench_path: PathLike | None) -> Setup:
    """The stored job and plan, on the bench as its file now describes it, so that a new port or keep-out counts."""
    assert scan.raw is not None
    before = _restored(scan.record["runs"][-1]["bench"])
    now = Document.read(Path(bench_path or before.path)) if bench_path or before.path.exists() else before
    differences = list(_differences(_essentials(parse_bench(before)), _essentials(parse_bench(now))))
    if not differences:
        setup = make_setup(stored_job(scan), now, Plan(scan.points_m, scan.components))
        if np.allclose(
            setup.calibration.field_per_volt(scan.frequencies_hz), scan.raw.field_per_volt, rtol=1e-9, atol=0
        ):
            return setup
        differences = ["probe: factor, cable_loss or amplifier_gain has other values"]
    raise InputError(
        f"{now.path} is not the bench on which the scan began (lengths in m):\n"
        + "".join(f"  {difference}\n" for difference in differences)
        + "Undo those changes, or start a new scan. Addresses, speeds, limits and keep-outs may change."
    )


def _stored(document: Document) -> dict[str, str]:
    return {"path": str(document.path.absolute()), "text": document.text}


def _restored(stored: Mapping[str, str]) -> Document:
    return Document(Path(stored["path"]), stored["text"])


def _essentials(bench: Bench) -> dict[str, Any]:
    return bench.model_dump(by_alias=True, exclude=_MAY_CHANGE)


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before:
            yield from _differences(before[name], now[name], f"{key}.{name}".lstrip("."))
    elif before != now:
        was, shown = ("given" if isinstance(value, dict | tuple) else repr(value) for value in (before, now))
        yield f"{key}: " + ("differs" if was == shown else f"was {was}, is {shown}").replace("None", "absent")
