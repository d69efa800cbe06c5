"""Receivers over VISA and positioners over serial, behind small Protocols. Knows nothing of scans."""

from drivers._errors import DriverError, InstrumentError, LinkError, PositionLostError, StoppedError
from drivers._grbl import Grbl
from drivers._pna import KeysightPna
from drivers._protocols import Axis, Description, Position, Reading, Receiver, Stage, Sweep
from drivers._serial import SerialLink
from drivers._visa import VisaLink

__all__ = [
    "Axis",
    "Description",
    "DriverError",
    "Grbl",
    "InstrumentError",
    "KeysightPna",
    "LinkError",
    "Position",
    "PositionLostError",
    "Reading",
    "Receiver",
    "SerialLink",
    "Stage",
    "StoppedError",
    "Sweep",
    "VisaLink",
]
