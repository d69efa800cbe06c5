"""Trying a bench without moving it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

import drivers
from scanner._bench.gantry import Gantry
from scanner._bench.wiring import Wiring, sweep_of, window_of, wired
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.workspace import Workspace
from scanner._readings import Entry, reference_is_heard
from scanner._settings.bench import parse_bench
from scanner._settings.job import Coherence, Measure
from scanner._settings.reader import Document
from scanner._settings.stage import Side, Stage
from scanner._units import PEAK_VOLTS_AT_0_DBM, hertz

_TRIAL_BANDWIDTH_HZ = 10e6
_BROADBAND_HZ = 0.5e6  # the rms width from which a signal shows a delay


@dataclass(frozen=True)
class Finding:
    """One thing that `check_bench` saw."""

    part: str  # "probe", "receiver", "stage" or "reference.stage"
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
        trials = {"receiver": (_try_digitizer if settings.receiver.captures else _try_receiver)(wiring, frequency_hz)}
        trials |= {side.key: _try_stage(wiring, arm) for arm, side in settings.sides.items()}
        for part, trial in trials.items():
            try:
                for finding in trial:
                    findings.append(finding)
            except drivers.DriverError as error:
                findings.append(Finding(part, "failed", str(error)))
            except InputError as error:
                findings.append(Finding(part, "mistake", str(error)))
    return findings


def homing_cautions(gantry: Gantry, stage: Stage, workspace: Workspace) -> Iterator[str]:
    if stage.home and not stage.safe_to_home and any(not stage.lifts or box.top_m == np.inf for box in workspace.boxes):
        yield "Homing runs along the controller's own path, which cannot avoid keep-outs. Keep that way clear."
    if stage.home and gantry.unhomed:
        yield f"Homing leaves out {', '.join(gantry.unhomed)}: have it at machine zero when the controller starts."


def _described(part: str, description: drivers.Description) -> Iterator[Finding]:
    yield Finding(part, "ok", description.identity)
    yield from (Finding(part, "warning", warning) for warning in description.warnings)


def _try_receiver(wiring: Wiring, frequency_hz: float | None) -> Iterator[Finding]:
    measure = Measure.model_construct(frequencies_hz=(frequency_hz,))
    with wiring.receiver(measure, wiring.bench.receiver.range_dbm) as receiver:
        yield from _described("receiver", receiver.describe())
        if frequency_hz is not None:
            receiver.configure(sweep_of(wiring.bench, measure))
            reading = receiver.acquire()
            levels = _levels(abs(reading.probe_v[0]), abs(reading.reference_v[0]))
            shown = levels if wiring.bench.receiver.has_phase else levels.partition(",")[0]
            yield Finding("receiver", "ok", f"At {hertz(frequency_hz)}: {shown}.")
            if wiring.bench.receiver.has_reference_probe:
                heard = reference_is_heard(lambda: Entry((one := receiver.acquire()).probe_v, one.reference_v))
                if heard is not None and not heard.all():
                    problem = "The reference shows only noise. Switch the device on, and check the reference probe."
                    yield Finding("receiver", "warning", problem)


def _try_digitizer(wiring: Wiring, frequency_hz: float | None) -> Iterator[Finding]:
    with wiring.digitizer() as digitizer:
        yield from _described("receiver", digitizer.describe())
        if isinstance(digitizer, drivers.CrossDomainAnalyzer):
            trials = digitizer.try_profile()
            failures = [trial for trial in trials if trial.problem]
            for trial in failures:
                status = "confirmed" if trial.confirmed else "unconfirmed"
                yield Finding("receiver", "failed", f"Profile entry {trial.key} ({status}): {trial.problem}")
            if failures:
                return
            yield Finding("receiver", "ok", f"It takes all {len(trials)} entries of the profile.")
        if frequency_hz is not None:
            record = Coherence.model_construct(bandwidth_hz=min(_TRIAL_BANDWIDTH_HZ, frequency_hz / 4))
            measure = Measure.model_construct(frequencies_hz=(frequency_hz,))
            digitizer.configure(window_of(wiring.bench, measure, record, wiring.bench.receiver.range_dbm))
            yield Finding("receiver", "ok", f"At {hertz(frequency_hz)}: {_comparison(digitizer.capture())}.")


def _levels(probe_v: float, reference_v: float) -> str:
    probe_dbm, reference_dbm = 20 * np.log10(np.maximum([probe_v, reference_v], 1e-15) / PEAK_VOLTS_AT_0_DBM)
    return f"probe {probe_dbm:.1f} dBm, reference {reference_dbm:.1f} dBm"


def _comparison(capture: drivers.Capture) -> str:
    """With both channels fed from one splitter, these are the gain, phase and delay for [reference]."""
    count = len(capture.probe_v)
    probe, reference = (
        np.fft.fft(volts.astype(complex) * np.hanning(count)) for volts in (capture.probe_v, capture.reference_v)
    )
    cross, offsets_hz = probe * reference.conj(), np.fft.fftfreq(count, 1 / capture.sample_rate_hz)
    levels = _levels(*(float(np.linalg.norm(volts)) / count**0.5 for volts in (capture.probe_v, capture.reference_v)))
    if not cross.any():
        return levels
    weights = np.abs(cross) ** 2
    width_hz = np.sqrt(np.average((offsets_hz - np.average(offsets_hz, weights=weights)) ** 2, weights=weights))
    delay = ""
    if width_hz > _BROADBAND_HZ:
        delay_s = np.polyfit(offsets_hz, np.angle(cross * cross.sum().conj()), 1, w=np.abs(cross))[0] / (2 * np.pi)
        cross, delay = cross * np.exp(-2j * np.pi * offsets_hz * delay_s), f", delay {delay_s * 1e9:.1f} ns"
    norms = np.linalg.norm(probe), np.linalg.norm(reference)
    return (
        f"{levels}; coherence {abs(cross.sum()) / np.prod(norms):.3f}, "
        f"gain {20 * np.log10(norms[0] / norms[1]):.2f} dB, "
        f"phase {np.angle(cross.sum(), deg=True):.1f} deg{delay}"
    )


def _try_stage(wiring: Wiring, arm: str) -> Iterator[Finding]:
    side = wiring.bench.sides[arm]
    workspace = Workspace.of(side, wiring.bench.keep_out)
    with wiring.gantry(arm) as gantry:
        description = gantry.stage.describe()
        yield from _described(side.key, description)
        yield from (Finding(side.key, "warning", caution) for caution in homing_cautions(gantry, side.stage, workspace))
        try:
            gantry.require_travel(np.array([workspace.low_m, workspace.high_m]))
        except InputError as error:
            yield Finding(side.key, "warning", f"The limits reach further than the controller. {error}")
        if side.stage.home and description.settings.get("homing") is False:
            problem = (
                f"The controller has homing switched off. Enable it there, or set home = false under [{side.key}]."
            )
            yield Finding(side.key, "failed", problem)
        yield Finding(side.key, "ok", _position(gantry, side))


def _position(gantry: Gantry, side: Side) -> str:
    try:
        machine = gantry.stage.position()
    except drivers.PositionLostError:
        if not side.stage.home:
            raise
        return "Not homed yet; a scan homes it first."
    counts = " ".join(
        f"{mount.axis}{machine[mount.axis] * mount.units_per_si:.3f}" for mount in side.stage.mounts.values()
    )
    position_m = gantry.position_m()
    return f"At machine {counts}, which is {side.stage.frame.place_text(position_m[np.isfinite(position_m)])}."
