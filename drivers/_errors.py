"""What can go wrong with an instrument. Every message names the device, the cause and the remedy."""

from typing import Literal


class DriverError(Exception):
    """An instrument could not do what was asked."""


class LinkError(DriverError):
    """The instrument cannot be reached, fell silent or sent something unreadable."""


class InstrumentError(DriverError):
    """The instrument answered, but refused a command or did not do what it says."""


class HeldError(InstrumentError):
    """Somebody has pressed the stage's hold button or opened its door, so nothing should move it by itself."""


class PositionLostError(DriverError):
    """A controller restarted or raised an alarm, so its coordinates mean nothing until it is homed."""


class StoppedError(DriverError):
    """A move was cancelled on request, and the stage is at rest."""


class BadCaptureError(DriverError):
    """One capture cannot be used, and the instrument is ready for another."""

    def __init__(self, message: str, reason: Literal["clipped", "truncated", "mismatched"]) -> None:
        super().__init__(message)
        self.reason = reason
