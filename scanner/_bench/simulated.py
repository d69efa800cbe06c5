"""From a bench file's [simulation] to running instruments. The one module of scanner that knows the simulator."""

import cmath
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

import recon
import sim_backends
from scanner._bench.curved import InFrame
from scanner._bench.gantry import to_machine
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._frames import PLANE
from scanner._plan.steps import Adjust, ByHand, Place, Switch
from scanner._settings import simulation as settings
from scanner._settings.bench import Bench
from scanner._settings.stage import Side
from scanner._settings.values import Point
from scanner._storage.store import open_scan

_SPARE_TRAVEL_UNITS = 2.0
_UNSTATED_HEIGHT_M = 0.01
_INSTRUMENTS: dict[str, Any] = {
    "keysight-pna": "pna",
    "rohde-schwarz-vna": "znb",
    "keysight-ena": "ena",
    "copper-mountain": "copper-mountain",
    "keysight-infiniivision": "infiniivision",
}
_FIRMWARES: dict[str, Any] = {"marlin": "marlin", "optosigma-shot": "shot"}
_Z_HOMES_UP, _A_HOMES_TOO = {23: 4}, {46: 8}


@contextmanager
def simulating(
    bench: Bench,
    calibration: Calibration,
    frequencies_hz: tuple[float, ...] = (),
    *,
    receiver_port: int = 0,
    stage_port: int = 0,
    pty: bool = False,
) -> Iterator[sim_backends.SimulatedBench]:
    simulation, probe, frame = bench.simulation, bench.probe, bench.stage.frame
    assert simulation is not None
    stages = {name: _stage(side, simulation) for name, side in bench.sides.items()}
    with ExitStack() as stack:
        try:
            device = _device(simulation)
            setup = sim_backends.BenchSetup(
                device=device if frame is PLANE else InFrame(device.field, frame),
                stage=stages["probe"],
                reference_stage=stages.get("reference"),
                probe=sim_backends.ProbeSetup(
                    magnetic=probe.field == "H",
                    length_m=probe.length_m,
                    volts_per_field=_volts_per_field(bench, calibration),
                    normal=probe.orientation not in (None, *frame.orientations),
                    angle_rad=frame.turn_rad(probe.orientation or frame.orientations[1]) or 0.0,
                    height_m=_UNSTATED_HEIGHT_M if probe.height_m is None else probe.height_m,
                ),
                receiver=_receiver(bench, simulation, frequencies_hz),
                clock_rate=simulation.clock_rate,
                seed=simulation.seed,
                faults=_faults(simulation.faults),
            )
            served = sim_backends.SimulatedBench(setup, receiver_port=receiver_port, stage_port=stage_port, pty=pty)
            stack.enter_context(served)
        except (sim_backends.SimulationError, recon.ReconstructionError) as error:
            raise InputError(f"The simulated bench cannot start: {error}") from None
        yield served


def ports_of(bench: Bench, served: sim_backends.SimulatedBench) -> dict[str, str]:
    return {name: served.stage_url if name == "probe" else served.reference_stage_url for name in bench.sides}


def operator_of(bench: Bench, served: sim_backends.SimulatedBench) -> Callable[[ByHand], None]:
    def operate(step: ByHand) -> None:
        if isinstance(step, Place):
            served.place_reference(step.at_m.tolist(), [float(axis == step.orientation) for axis in "xyz"])
        elif isinstance(step, Switch):
            served.switch_device(step.on)
        elif isinstance(step, Adjust):
            if step.orientation and (turn_rad := bench.stage.frame.turn_rad(step.orientation)) is not None:
                (served.turn_probe if step.arm == "probe" else served.turn_reference)(turn_rad)
            if step.height_m is not None:
                (served.lift_probe if step.arm == "probe" else served.lift_reference)(step.height_m)

    return operate


def mounter_of(bench: Bench, served: sim_backends.SimulatedBench) -> Callable[[float, str], None]:
    """A scan expects the device on, and the probes as the bench file says, or else as its first point needs."""

    def mount(height_m: float, orientation: str) -> None:
        operate, probe = operator_of(bench, served), bench.probe
        operate(Switch(on=True))
        for arm, side in bench.sides.items():
            turned = None if side.stage.turn else probe.orientation or orientation
            operate(Adjust(arm, turned, None if side.stage.lifts else probe.height_m or height_m, side.stage.frame))

    return mount


def _faults(faults: settings.Faults) -> sim_backends.Faults:
    drift = math.degrees(faults.drift_an_hour_rad), faults.gain_drift_an_hour_db
    return sim_backends.Faults(faults.rates(), faults.late_by_s, faults.lost_distance_m, faults.sleep_for_s, *drift)


def _volts_per_field(bench: Bench, calibration: Calibration) -> Callable[[float], complex]:
    """A probe without a stated factor is given a usual one: 40 dB/m, or its equal for H in a plane wave."""
    unstated = 1.0 if bench.probe.factor is not None else {"E": 0.01, "H": 3.77}[bench.probe.field]
    return lambda frequency_hz: unstated / calibration.field_per_volt(frequency_hz)[0]


def _receiver(
    bench: Bench, simulation: settings.Simulation, frequencies_hz: tuple[float, ...]
) -> sim_backends.ReceiverSetup:
    reference = None
    if simulation.reference_at_m:
        magnetic = np.array([bench.probe.field == "H"])
        reference = recon.Probes(
            np.array([simulation.reference_at_m]), np.array([simulation.reference_direction]), magnetic
        )
    dialects = {"cross-domain": simulation.dialect, "spectrum-analyzer": f"{bench.receiver.dialect or 'keysight'}-sa"}
    instrument: Any = (_INSTRUMENTS | dialects).get(bench.receiver.driver, "pna")
    return sim_backends.ReceiverSetup(
        probe_port=bench.receiver.probe_port,
        reference_port=bench.receiver.reference_port,
        drives_device=bench.receiver.mode == "s21",
        reference=reference,
        noise_dbm_hz=simulation.noise_dbm_hz,
        phase_wander_rad2_s=simulation.phase_wander_rad**2,
        instrument=instrument,
        imbalance=cmath.rect(10 ** (simulation.channel_gain_db / 20), simulation.channel_phase_rad),
        spoilt_captures=simulation.spoilt_captures,
        tones_hz=simulation.lines_hz or frequencies_hz,
        ambient={line.frequency_hz: line.level_dbm for line in simulation.ambient},
    )


def _stage(side: Side, simulation: settings.Simulation) -> sim_backends.StageSetup:
    """A controller set up as a careful owner would: motors held, soft limits on, travel to match the bench."""
    stage = side.stage
    spans = {**dict(zip(stage.frame.coordinates, side.spans, strict=True)), "turn": (0.0, math.pi / 2)}
    # The simulator knows three coordinates and a turn, whatever they mean.
    names = dict(zip(spans, ("x", "y", "z", "angle"), strict=True))
    firmware_settings: dict[int, float] = {1: 255, 20: int(stage.home), 22: int(stage.home), 24: 300, 25: 3000}
    mounts = {}
    for name, mount in stage.mounts.items():
        scale, number = mount.units_per_si, "XYZABC".index(mount.axis)
        mounts[names[name]] = sim_backends.Mount(
            mount.axis, mount.origin_si * scale, -scale if mount.reversed else scale
        )
        speed = stage.speed_si_s(mount) * scale
        farthest = max(abs(to_machine(mount, value)) for value in spans[name]) * scale
        firmware_settings[110 + number] = 60 * speed
        firmware_settings[120 + number] = speed * stage.acceleration_m_s2 / stage.speed_m_s
        firmware_settings[130 + number] = math.ceil(farthest) + _SPARE_TRAVEL_UNITS
    if stage.driver == "grbl" and stage.home and any(mount.axis == "A" for mount in stage.mounts.values()):
        firmware_settings |= _A_HOMES_TOO
    if stage.driver == "marlin" and stage.options.get("home_z"):
        firmware_settings |= _Z_HOMES_UP
    flaws = simulation.ringing_m, simulation.ringing_time_s, simulation.backlash_m
    return sim_backends.StageSetup(mounts, _FIRMWARES.get(stage.driver, simulation.firmware), firmware_settings, *flaws)


def _device(simulation: settings.Simulation) -> sim_backends.Device:
    if simulation.playback:
        table = open_scan(simulation.playback)
        return sim_backends.Playback([table.samples(frequency_hz) for frequency_hz in table.frequencies_hz])
    if not simulation.signal:
        return _radiators(simulation, None)
    emitters = [
        sim_backends.Emitter(_radiators(simulation, signal.name), _signal(signal), signal.correlation)
        for signal in simulation.signal
    ]
    return sim_backends.Emitters(emitters, power_drift_db=simulation.power_drift_db)


def _radiators(simulation: settings.Simulation, signal: str | None) -> sim_backends.Radiators:
    """What one signal drives. The other wires are there too, with their feeds shorted."""
    points = [
        sim_backends.PointDipole(
            point.centre_m, point.direction, cmath.rect(point.moment, point.phase_rad), point.kind == "magnetic"
        )
        for point in simulation.point_dipole
        if point.signal == signal
    ]
    conductors: list[settings.Dipole | settings.Loop | settings.Wire] = [
        *simulation.dipole,
        *simulation.loop,
        *simulation.wire,
    ]
    wires = [_wire(one) if one.signal == signal else replace(_wire(one), feed_m=None) for one in conductors]
    return sim_backends.Radiators(points, wires if any(wire.feed_m for wire in wires) else (), simulation.ground_z_m)


def _signal(signal: settings.Signal) -> Any:
    match signal.kind:
        case "tone":
            return sim_backends.Tone(signal.frequency_hz)
        case "am":
            return sim_backends.AmTone(signal.frequency_hz, signal.modulation_hz, signal.depth)
        case "noise":
            return sim_backends.BandNoise(signal.frequency_hz, signal.bandwidth_hz)
        case "bursts":
            return sim_backends.Bursts(signal.frequency_hz, signal.bandwidth_hz, signal.mains_hz)


def _wire(conductor: settings.Dipole | settings.Loop | settings.Wire) -> recon.Wire:
    loads = []
    match conductor:
        case settings.Dipole():
            feed_m: Point | None = conductor.centre_m
            path_m = np.outer([-0.5, 0, 0.5], conductor.direction) * conductor.length_m + conductor.centre_m
        case settings.Loop():
            # Level, anticlockwise from above, and fed in the middle of its side towards +x.
            outline = np.array([(1, 0, 0), (1, 1, 0), (-1, 1, 0), (-1, -1, 0), (1, -1, 0), (1, 0, 0)])
            path_m = outline * (*conductor.size_m, 0) / 2 + conductor.centre_m
            feed_m = tuple(path_m[0])
        case settings.Wire():
            path_m, feed_m = np.array(conductor.path_m), conductor.feed_at_m
            loads = [(path_m[0], conductor.start_ohms), (path_m[-1], conductor.end_ohms)]
    return recon.Wire(path_m, conductor.radius_m, feed_m, cmath.rect(conductor.feed_v, conductor.phase_rad), loads)
