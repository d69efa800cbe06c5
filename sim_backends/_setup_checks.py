"""Refuses a bench that cannot be built, with the remedy."""

import cmath
import math

from sim_backends import _infiniivision, _iq_analyzer, _spectrum_analyzer, _vna_ports
from sim_backends._emitters import Emitters
from sim_backends._errors import SimulationError
from sim_backends._setup import BenchSetup

_NETWORK_ANALYZERS = ("pna", "znb", "ena", "copper-mountain")
_PORTS = {
    **dict.fromkeys(_NETWORK_ANALYZERS, _vna_ports.PORTS),
    "u3872": _iq_analyzer.CHANNELS,
    "scpi-example": _iq_analyzer.CHANNELS,
    "infiniivision": _infiniivision.CHANNELS,
    **dict.fromkeys(_spectrum_analyzer.MODELS, (1, 2)),  # it has one input, and ignores both numbers
}


def check_setup(setup: BenchSetup) -> None:
    _check_numbers(setup)
    _check_wiring(setup)
    _check_device(setup)


def _check_numbers(setup: BenchSetup) -> None:
    receiver = setup.receiver
    stages = [stage for stage in (setup.stage, setup.reference_stage) if stage]
    probes = [probe for probe in (setup.probe, setup.reference_probe) if probe]
    for name, value in [
        ("clock_rate", setup.clock_rate),
        *(("ringing_time_s", stage.ringing_time_s) for stage in stages),
        *(("One of tones_hz", tone_hz) for tone_hz in receiver.tones_hz),
        *(("A frequency of ambient", line_hz) for line_hz in receiver.ambient),
    ]:
        if not 0 < value < math.inf:
            raise SimulationError(f"{name} is {value}. Give a finite number above zero.")
    for name, value in [
        ("seed", setup.seed),
        ("phase_wander_rad2_s", receiver.phase_wander_rad2_s),
        *(("ringing_m", stage.ringing_m) for stage in stages),
        *(("backlash_m", stage.backlash_m) for stage in stages),
        *(("length_m", probe.length_m) for probe in probes),
    ]:
        if not 0 <= value < math.inf:
            raise SimulationError(f"{name} is {value}. Give a finite number, zero or more.")
    for name, number in [
        ("imbalance", receiver.imbalance),
        *(("height_m", probe.height_m) for probe in probes),
        *(("angle_rad", probe.angle_rad) for probe in probes),
    ]:
        if not cmath.isfinite(number):
            raise SimulationError(f"{name} is {number}. Give a finite number.")
    if not receiver.imbalance:
        raise SimulationError("imbalance is 0. Give the ratio of the channels' gains: 1 if they are alike.")
    for name, value in [
        ("noise_dbm_hz", receiver.noise_dbm_hz),
        ("reference_dbm", receiver.reference_dbm),
        *(("A level of ambient", level_dbm) for level_dbm in receiver.ambient.values()),
    ]:
        if not value <= 100:
            raise SimulationError(f"{name} is {value}. Give a level of at most 100 dBm, or -inf for none.")
    if not 0 <= receiver.spoilt_captures <= 1:
        raise SimulationError(f"spoilt_captures is {receiver.spoilt_captures}. Give a probability from 0 to 1.")


def _check_wiring(setup: BenchSetup) -> None:
    receiver = setup.receiver
    if (ports := _PORTS.get(receiver.instrument)) is None:
        raise SimulationError(f"No receiver {receiver.instrument!r} is simulated. Choose from {', '.join(_PORTS)}.")
    if len({receiver.probe_port, receiver.reference_port} & set(ports)) != 2:
        raise SimulationError(
            f"The probe is on port {receiver.probe_port} and the reference on port {receiver.reference_port}. "
            f"Give two different ports from 1 to {len(ports)}."
        )
    if receiver.reference is not None or setup.reference_stage:
        check_room_for_reference(setup)
    if receiver.reference is not None and len(receiver.reference.points_m) != 1:
        raise SimulationError(f"The reference has {len(receiver.reference.points_m)} probes. Give exactly one.")
    if receiver.reference is not None and setup.reference_stage:
        raise SimulationError("The reference probe cannot be both fixed and on a stage. Leave one of them out.")
    if receiver.instrument in _NETWORK_ANALYZERS and receiver.spoilt_captures:
        raise SimulationError("A VNA takes no captures to spoil. Leave out spoilt_captures, or choose a digitizer.")


def check_room_for_reference(setup: BenchSetup) -> None:
    if setup.receiver.instrument in _NETWORK_ANALYZERS and setup.receiver.drives_device:
        raise SimulationError(
            f"Port {setup.receiver.reference_port} cannot both feed the device and hold a reference probe. "
            "Leave out the reference, or let the device radiate by itself."
        )


def _check_device(setup: BenchSetup) -> None:
    receiver, has_signals = setup.receiver, isinstance(setup.device, Emitters)
    if has_signals and receiver.instrument in _NETWORK_ANALYZERS:
        raise SimulationError(
            'A VNA cannot follow emitters that have signals of their own. Choose the instrument "u3872" or '
            '"infiniivision", or give a plain device.'
        )
    if has_signals and receiver.drives_device:
        raise SimulationError("Emitters send their own signals. Leave out drives_device, or give a plain device.")
    is_swept = receiver.instrument in _spectrum_analyzer.MODELS
    if receiver.ambient and not is_swept:
        raise SimulationError("Only a spectrum analyzer sees ambient lines. Choose one, or leave out ambient.")
    if is_swept and receiver.spoilt_captures:
        raise SimulationError("A spectrum analyzer takes no captures to spoil. Leave out spoilt_captures.")
    if is_swept or receiver.instrument == "infiniivision":
        what = "A spectrum analyzer" if is_swept else "An oscilloscope"
        if receiver.drives_device:
            raise SimulationError(f"{what} has no generator. Leave out drives_device.")
        if not (has_signals or receiver.tones_hz):
            raise SimulationError(
                f"{what} is not tuned, so it cannot tell at what frequency a plain device should radiate. "
                "Give tones_hz, or emitters with signals."
            )
