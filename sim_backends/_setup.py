"""What a simulated bench is made of. Positions are in the scan's frame unless they say machine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from recon import Probes
from sim_backends._faults import Faults

Point = tuple[float, float, float]
ReceiverName = Literal[
    "pna",
    "znb",
    "ena",
    "copper-mountain",
    "u3872",
    "scpi-example",
    "infiniivision",
    "keysight-sa",
    "rohde-schwarz-sa",
    "rigol-sa",
]


class Device(Protocol):
    """A device under test."""

    def field(self, frequency_hz: float, probes: Probes) -> NDArray[np.complex128]: ...


@dataclass(frozen=True)
class Mount:
    """Ties one controller axis to a coordinate of the probe: machine units = origin_units + units_per_si * SI."""

    letter: str
    origin_units: float
    units_per_si: float


@dataclass(frozen=True)
class StageSetup:
    mounts: Mapping[str, Mount]  # by "x", "y" and, where driven, "z" and "angle"
    firmware: Literal["grbl", "grblhal", "marlin", "shot"] = "grbl"
    settings: Mapping[int, float] = field(default_factory=dict)  # $N values that differ from the firmware's defaults
    ringing_m: float = 0.0  # how far the probe swings after a move
    ringing_time_s: float = 0.02  # and the time constant with which that dies away
    backlash_m: float = 0.0  # of each axis but a rotary one


@dataclass(frozen=True)
class ProbeSetup:
    magnetic: bool = False
    length_m: float = 0.0
    volts_per_field: Callable[[float], complex] = lambda frequency_hz: 1e-3  # at the receiver, cable included
    normal: bool = False  # senses the z component, whatever its angle
    angle_rad: float = 0.0  # from +x towards +y, while no axis turns it
    height_m: float = 0.01  # while no axis lifts it


@dataclass(frozen=True)
class ReceiverSetup:
    probe_port: int = 2
    reference_port: int = 1  # holds the reference probe, or feeds the device
    drives_device: bool = False  # the device radiates only while the source is on; its stated field is that at 0 dBm
    reference: Probes | None = None  # one fixed probe; None is a tap that gives reference_dbm
    reference_dbm: float = -20.0
    noise_dbm_hz: float = -140.0  # of each channel
    phase_wander_rad2_s: float = 10.0  # variance that the phase of a free-running device gains each second
    instrument: ReceiverName = "pna"  # a digitizer's ports are channels
    imbalance: complex = 1  # the probe's channel over the reference's; the probe's is the calibrated one
    spoilt_captures: float = 0.0  # the probability that a capture is truncated, clipped or mismatched
    tones_hz: tuple[float, ...] = ()  # that a plain device sends under a digitizer; none: one at the window's centre
    ambient: Mapping[float, float] = field(default_factory=dict)  # Hz -> dBm that a spectrum analyzer always sees


@dataclass(frozen=True)
class BenchSetup:
    device: Device
    stage: StageSetup
    probe: ProbeSetup = ProbeSetup()
    receiver: ReceiverSetup = ReceiverSetup()
    clock_rate: float = 1.0  # simulated seconds in a real one
    seed: int = 0
    reference_stage: StageSetup | None = None  # carries the reference probe
    reference_probe: ProbeSetup | None = None  # None: like `probe`
    faults: Faults = field(default_factory=Faults)
