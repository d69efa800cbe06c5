"""Receivers over VISA and positioners over serial, behind small Protocols. Knows nothing of scans."""

from drivers._errors import DriverError, InstrumentError, LinkError, PositionLostError, StoppedError
from drivers._protocols import Axis, Description, Position, Reading, Receiver, Stage, Sweep

__all__ = [
    "Axis",
    "Description",
    "DriverError",
    "InstrumentError",
    "LinkError",
    "Position",
    "PositionLostError",
    "Reading",
    "Receiver",
    "Stage",
    "StoppedError",
    "Sweep",
]
