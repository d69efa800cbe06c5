"""What a scan keeps of its set-up, and how that set-up is found again for a resumption."""

import cmath
import textwrap
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import drivers
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.grid import Plan
from scanner._plan.setup import SKIP_KEEP_OUTS, Setup, make_setup, recipe_of
from scanner._readings import Header, assemble, plan_of
from scanner._reconstruction import local_workers, result_of
from scanner._result import Result
from scanner._scan import Scan, strongest_frequency_hz
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import Job, parse_job
from scanner._settings.reader import Document

# These change how a bench is reached or how it moves, not what its readings mean. The path is checked anew.
_OF_A_STAGE = {
    **dict.fromkeys(("port", "baud", "rtscts", "timeout_s", "speed_m_s", "acceleration_m_s2", "safe_to_home"), True),
    **{name: {"speed_rad_s"} for name in ("turn", "phi", "theta")},
}
_MAY_CHANGE: dict[type, Any] = {
    Bench: {
        **dict.fromkeys(("name", "lambda_at_hz", "traffic_log", "limits", "keep_out", "recovery"), True),
        "receiver": {"resource", "backend", "timeout_s", "range_dbm", "highest_range_dbm", "profile"},
        "stage": _OF_A_STAGE,
        "reference": {"stage": _OF_A_STAGE, "limits": True},
        "probe": {"factor", "cable_loss", "amplifier_gain"},  # compared by their values, since tables may move
        "simulation": {"clock_rate", "playback", "spoilt_captures", "faults"},
    },
    Job: {"name", "bench", "reconstruct", "keep_out"},
}


def new_scan(setup: Setup, unattended: bool) -> Scan:
    job, bench, plan = setup.job, setup.bench, setup.itinerary.plan
    frequencies_hz = np.array(job.frequencies_hz)
    field_per_volt = setup.calibration.field_per_volt(frequencies_hz)
    record = {
        "id": str(uuid.uuid4()),
        "simulated": bool(bench.simulation),
        "job": _stored(setup.job_document),
        "unattended": unattended,
        "runs": [],
    }
    ref_field_per_volt = None
    if job.coherence and bench.reference:
        balance = cmath.rect(10 ** (bench.reference.gain_db / 20), bench.reference.phase_rad)
        ref_field_per_volt = np.asarray(field_per_volt * balance, dtype=complex)
        record |= {"first_points": len(plan.points_m), "captures_per_point": job.measure.averages}
    else:
        plan = Plan(
            bench.stage.frame.to_space(plan.points_m), plan.components
        )  # the job says where a fixed reference stands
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


def run_entry(done: int, setup: Setup, instruments: Mapping[str, drivers.Description]) -> dict[str, Any]:
    """What the record keeps of one start or resumption."""
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "done_before": done,
        "bench": _stored(setup.bench_document),
        **{part: asdict(description) for part, description in instruments.items()},
    }


def stored_job(scan: Scan) -> Document:
    return _restored(scan.record["job"])


def reconstruct_as_the_job_says(scan: Scan, only_the_strongest: bool = False) -> Result:
    settings = parse_job(stored_job(scan)).reconstruct
    assert settings is not None
    recipe = recipe_of(settings)
    if only_the_strongest:
        recipe = replace(recipe, frequencies_hz=[strongest_frequency_hz(scan, settings.frequencies_hz)])
    order = recipe.for_scan(scan)
    with local_workers(len(order.scan.frequencies_hz)) as workers:
        return result_of(order, workers)


def resumed_setup(scan: Scan, bench_path: PathLike | None, notice: Callable[[str], None]) -> Setup:
    """The stored plan, with job and bench as their files are now, so that a new port or keep-out counts."""
    job, bench = _as_it_is_now(stored_job(scan), None), _as_it_is_now(_stored_bench(scan), bench_path)
    require_same_settings(scan, job, bench)
    for document in (job, bench):
        if not document.path.exists():
            notice(
                f"{document.path} is gone, so the scan's copy of it is used, with the limits and keep-outs it had then."
            )
    try:
        setup = make_setup(job, bench, plan_of(scan) if parse_job(job).grid else None)
    except InputError as error:
        if SKIP_KEEP_OUTS not in str(error):
            raise
        raise InputError(
            str(error).replace(
                SKIP_KEEP_OUTS,
                "A scan that has begun keeps its points. Clear that place and remove the keep-out, "
                "or start a new scan.",
            )
        ) from None
    assert scan.raw is not None
    if not np.allclose(
        setup.calibration.field_per_volt(scan.frequencies_hz), scan.raw.field_per_volt, rtol=1e-9, atol=0
    ):
        raise _refusal(bench, "bench", ["probe: factor, cable_loss or amplifier_gain has other values"])
    return setup


def require_same_settings(scan: Scan, job: Document, bench: Document) -> None:
    for what, parse, before, now in (
        ("job", parse_job, stored_job(scan), job),
        ("bench", parse_bench, _stored_bench(scan), bench),
    ):
        if differences := list(_differences(_essentials(parse(before)), _essentials(parse(now)))):
            raise _refusal(now, what, differences)


def _refusal(document: Document, what: str, differences: list[str]) -> InputError:
    return InputError(
        f"{document.path} is not the {what} with which the scan began (in m, Hz and s):\n"
        + "".join(f"  {difference}\n" for difference in differences)
        + "Undo those changes, or start a new scan. Addresses, speeds, ranges, limits and keep-outs may change."
    )


def _stored(document: Document) -> dict[str, Any]:
    return {"path": str(document.path.absolute()), "text": document.text, "changes": dict(document.changes)}


def _restored(stored: Mapping[str, Any]) -> Document:
    return Document(Path(stored["path"]), stored["text"], stored["changes"])


def _stored_bench(scan: Scan) -> Document:
    return _restored(scan.record["runs"][-1]["bench"])


def _as_it_is_now(stored: Document, other_path: PathLike | None) -> Document:
    if other_path or stored.path.exists():
        return replace(Document.read(Path(other_path or stored.path)), changes=stored.changes)
    return stored


def _essentials(settings: Bench | Job) -> dict[str, Any]:
    return settings.model_dump(by_alias=True, exclude=_MAY_CHANGE[type(settings)])


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before:
            yield from _differences(before[name], now[name], f"{key}.{name}".lstrip("."))
    elif before != now:
        was, shown = ("absent" if value is None else textwrap.shorten(repr(value), 80) for value in (before, now))
        yield f"{key}: " + ("differs" if was == shown else f"was {was}, is {shown}")
