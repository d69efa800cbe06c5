"""Trying a bench without moving it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

import drivers
from scanner._bench.gantry import Gantry
from scanner._bench.wiring import Wiring, sweep_of, wired
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.workspace import Workspace
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import Measure
from scanner._settings.reader import Document
from scanner._units import hertz, place

_PEAK_VOLTS_AT_0_DBM = 0.1**0.5


@dataclass(frozen=True)
class Finding:
    """One thing that `check_bench` saw."""

    part: str  # "probe", "receiver" or "stage"
    status: Literal["ok", "warning", "mistake", "failed"]  # a mistake lies in a file, a failure in an instrument
    message: str


def check_bench(bench: PathLike, *, frequency_hz: float | None = None) -> list[Finding]:
    """Try every instrument and table of a bench file. Nothing moves. With a frequency, take one reading there."""
    document = Document.read(Path(bench))
    settings = parse_bench(document)
    findings = []
    try:
        calibration = Calibration(settings.probe, document)
    except InputError as error:
        findings.append(Finding("probe", "mistake", str(error)))
        bare = settings.probe.model_copy(update={"factor": None, "cable_loss": 0.0, "amplifier_gain": 0.0})
        calibration = Calibration(bare, document)
    else:
        if settings.probe.factor is None:
            findings.append(Finding("probe", "warning", "It has no factor, so scans are in volts, not V/m or A/m."))
        else:
            findings.append(Finding("probe", "ok", f"Calibrated {settings.probe.field} probe."))
    with wired(settings, calibration) as wiring:
        for part, trial in (("receiver", _try_receiver(wiring, frequency_hz)), ("stage", _try_stage(wiring))):
            try:
                for finding in trial:
                    findings.append(finding)
            except drivers.DriverError as error:
                findings.append(Finding(part, "failed", str(error)))
    return findings


def stage_cautions(bench: Bench, workspace: Workspace) -> list[str]:
    if bench.stage.home and any(not bench.stage.z or box.top_m == np.inf for box in workspace.boxes):
        return ["Homing runs along the controller's own path, which cannot avoid keep-outs. Keep that way clear."]
    return []


def _described(part: str, description: drivers.Description) -> Iterator[Finding]:
    yield Finding(part, "ok", description.identity)
    yield from (Finding(part, "warning", warning) for warning in description.warnings)


def _try_receiver(wiring: Wiring, frequency_hz: float | None) -> Iterator[Finding]:
    with wiring.receiver() as receiver:
        yield from _described("receiver", receiver.describe())
        if frequency_hz is not None:
            receiver.configure(sweep_of(wiring.bench, Measure.model_construct(frequencies_hz=(frequency_hz,))))
            reading = receiver.acquire()
            volts = np.abs([reading.probe_v[0], reading.reference_v[0]])
            probe_dbm, reference_dbm = 20 * np.log10(np.maximum(volts, 1e-15) / _PEAK_VOLTS_AT_0_DBM)
            levels = f"probe {probe_dbm:.1f} dBm, reference {reference_dbm:.1f} dBm"
            yield Finding("receiver", "ok", f"At {hertz(frequency_hz)}: {levels}.")


def _try_stage(wiring: Wiring) -> Iterator[Finding]:
    workspace = Workspace.of(wiring.bench)
    with wiring.gantry() as gantry:
        description = gantry.stage.describe()
        yield from _described("stage", description)
        yield from (Finding("stage", "warning", caution) for caution in stage_cautions(wiring.bench, workspace))
        try:
            gantry.require_travel(np.array([workspace.low_m, workspace.high_m]))
        except InputError as error:
            yield Finding("stage", "warning", f"The limits reach further than the controller. {error}")
        if wiring.bench.stage.home and description.settings.get("homing") is False:
            problem = "The controller has homing switched off. Enable it there, or set home = false under [stage]."
            yield Finding("stage", "failed", problem)
        yield _position(gantry, wiring.bench)


def _position(gantry: Gantry, bench: Bench) -> Finding:
    try:
        machine = gantry.stage.position()
    except drivers.PositionLostError:
        if not bench.stage.home:
            raise
        return Finding("stage", "ok", "Not homed yet; a scan homes it first.")
    counts = " ".join(
        f"{mount.axis}{machine[mount.axis] * mount.units_per_si:.3f}" for mount in bench.stage.mounts.values()
    )
    position_m = gantry.position_m()
    return Finding("stage", "ok", f"At machine {counts}, which is {place(position_m[np.isfinite(position_m)])}.")
