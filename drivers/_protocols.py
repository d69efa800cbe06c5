"""What a scan asks of its instruments. A driver fits by shape and inherits nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Sweep:
    """What a receiver measures at every point."""

    frequencies_hz: tuple[float, ...]  # ascending, no repeats
    bandwidth_hz: float
    source_dbm: float | None = None  # None: the source stays off, and the device radiates by itself


@dataclass(frozen=True)
class Reading:
    """Both channels of one sweep: peak volts into 50 ohm, exp(+j w t), shape (n_frequencies,).

    Only the phase of `probe_v / reference_v` has meaning. When the receiver drives the device, the reference is
    the source's incident wave, so that ratio is S21.
    """

    probe_v: NDArray[np.complex128]
    reference_v: NDArray[np.complex128]


@dataclass(frozen=True)
class Description:
    """What an instrument says of itself, for the scan's record. The settings can be written as JSON."""

    identity: str
    settings: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Axis:
    """One axis of a controller. Its SI unit is the metre, or the radian for a rotary axis."""

    letter: str
    speed_si_s: float
    units_per_si: float = 1000.0  # the controller's own units (mm, degrees) in one SI unit


# Machine coordinates in SI units, by axis letter.
Position = Mapping[str, float]

# A receiver may call this once the probe is free to move, before it reads out its data.
Sampled = Callable[[], None] | None


class Receiver(Protocol):
    def describe(self) -> Description: ...  # once configured, with the settings as read back

    def configure(self, sweep: Sweep) -> None: ...

    def acquire(self, sampled: Sampled = None) -> Reading: ...  # one fresh sweep

    def close(self) -> None: ...  # RF off; raises only if it may still be on


class Stage(Protocol):
    def describe(self) -> Description: ...

    def travel(self) -> Mapping[str, tuple[float, float]]: ...  # the range of each axis that the controller enforces

    def home(self) -> Position: ...

    def position(self) -> Position: ...  # at rest; raises PositionLostError if the controller needs homing

    def move_to(self, target: Position) -> Position: ...  # in a straight line; returns at rest, position read back

    def stop(self) -> None: ...  # brakes, drops queued moves, and keeps the position where it can

    def close(self) -> None: ...


@dataclass(frozen=True)
class Window:
    """What a digitizer records in each capture."""

    centre_hz: float
    bandwidth_hz: float  # flat, and free of aliases, over centre_hz +- bandwidth_hz / 2
    samples: int  # complex ones, in each channel
    sample_rate_hz: float | None = None  # None: the instrument's lowest that holds the bandwidth
    range_dbm: float = 0.0  # the strongest tone that it must take without clipping
    source_dbm: float | None = None  # of a tracking generator at centre_hz; None leaves it off


@dataclass(frozen=True)
class Capture:
    """Both channels at the same instants, as complex envelopes about the centre: peak volts into 50 ohm."""

    probe_v: NDArray[np.complex64]  # a tone above the centre turns anticlockwise
    reference_v: NDArray[np.complex64]
    sample_rate_hz: float


class Digitizer(Protocol):
    def describe(self) -> Description: ...

    def configure(self, window: Window) -> Window: ...  # returns it as the instrument has rounded it

    # A new stretch of time. After a BadCaptureError it can be called again.
    def capture(self, sampled: Sampled = None) -> Capture: ...

    def close(self) -> None: ...  # RF off; raises only if it may still be on
