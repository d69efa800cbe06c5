"""What a scan keeps of its set-up, and how that set-up is found again for a resumption."""

import cmath
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import drivers
from scanner._boards import read_board
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.grid import Plan
from scanner._plan.setup import Setup, make_setup
from scanner._readings import Header, assemble, plan_of
from scanner._result import Result, reconstruct
from scanner._scan import Scan, strongest_frequency_hz
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import parse_job
from scanner._settings.reader import Document

# These change how a bench is reached or how it moves, not what its readings mean. The path is checked anew.
_OF_A_STAGE = {
    **dict.fromkeys(("port", "baud", "speed_m_s", "acceleration_m_s2", "safe_to_home"), True),
    "turn": {"speed_rad_s"},
}
_MAY_CHANGE: Any = {
    **dict.fromkeys(("name", "lambda_at_hz", "traffic_log", "limits", "keep_out"), True),
    "receiver": {"resource", "backend", "timeout_s", "range_dbm", "profile"},
    "stage": _OF_A_STAGE,
    "reference": {"stage": _OF_A_STAGE, "limits": True},
    "probe": {"factor", "cable_loss", "amplifier_gain"},  # compared by their values, since tables may move
    "simulation": {"clock_rate", "playback", "spoilt_captures"},
}


def new_scan(setup: Setup) -> Scan:
    job, bench, plan = setup.job, setup.bench, setup.itinerary.plan
    frequencies_hz = np.array(job.frequencies_hz)
    field_per_volt = setup.calibration.field_per_volt(frequencies_hz)
    record = {
        "id": str(uuid.uuid4()),
        "simulated": bool(bench.simulation),
        "job": _stored(setup.job_document),
        "runs": [],
    }
    ref_field_per_volt = None
    if job.coherence and bench.reference:
        balance = cmath.rect(10 ** (bench.reference.gain_db / 20), bench.reference.phase_rad)
        ref_field_per_volt = np.asarray(field_per_volt * balance, dtype=complex)
        record |= {"first_points": len(plan.points_m), "captures_per_point": job.measure.averages}
    else:
        plan = Plan(plan.points_m, plan.components)  # the job says where a fixed reference stands
    calibrated = bench.probe.factor is not None
    header = Header(
        setup.name,
        calibrated,
        bench.receiver.has_phase,
        bench.probe.length_m,
        frequencies_hz,
        field_per_volt,
        ref_field_per_volt,
    )
    return assemble(header, plan, header.blank_readings(len(plan.points_m)), record)


def with_run(
    record: Mapping[str, Any], done: int, setup: Setup, instruments: Mapping[str, drivers.Description]
) -> dict[str, Any]:
    """A scan's record, with one more start or resumption."""
    run = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "done_before": done,
        "bench": _stored(setup.bench_document),
        **{part: asdict(description) for part, description in instruments.items()},
    }
    return {**record, "runs": [*record["runs"], run]}


def stored_job(scan: Scan) -> Document:
    return _restored(scan.record["job"])


def reconstruct_as_the_job_says(scan: Scan, only_the_strongest: bool = False) -> Result:
    settings = parse_job(stored_job(scan)).reconstruct
    assert settings is not None
    board = read_board(settings.board) if settings.board else None
    wanted_hz = (
        [strongest_frequency_hz(scan, settings.frequencies_hz)] if only_the_strongest else settings.frequencies_hz
    )
    return reconstruct(scan, settings.method, settings.options(), frequencies_hz=wanted_hz, board=board)


def resumed_setup(scan: Scan, bench_path: PathLike | None) -> Setup:
    """The stored job and plan, on the bench as its file now describes it, so that a new port or keep-out counts."""
    assert scan.raw is not None
    before = _restored(scan.record["runs"][-1]["bench"])
    now = Document.read(Path(bench_path or before.path)) if bench_path or before.path.exists() else before
    differences = list(_differences(_essentials(parse_bench(before)), _essentials(parse_bench(now))))
    if not differences:
        setup = make_setup(stored_job(scan), now, plan_of(scan))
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
