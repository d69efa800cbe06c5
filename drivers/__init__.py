"""Receivers over VISA and positioners over serial, behind small Protocols. Knows nothing of scans."""

from drivers import discover
from drivers._cross_domain import CrossDomainAnalyzer
from drivers._errors import (
    BadCaptureError,
    DriverError,
    HeldError,
    InstrumentError,
    LinkError,
    PositionLostError,
    StoppedError,
)
from drivers._grbl import Grbl
from drivers._infiniivision import InfiniiVision
from drivers._marlin import Marlin
from drivers._numbered_trace_vna import NumberedTraceVna
from drivers._pna import KeysightPna
from drivers._profile import Profile, ProfileError
from drivers._profile_trial import ProfileTrial
from drivers._protocols import Axis, Capture, Description, Digitizer, Position, Reading, Receiver, Stage, Sweep, Window
from drivers._rohde_schwarz_vna import RohdeSchwarzVna
from drivers._serial import SerialLink
from drivers._shot import Shot
from drivers._spectrum_analyzer import SpectrumAnalyzer
from drivers._tone_receiver import ToneReceiver
from drivers._visa import VisaLink

__all__ = [
    "Axis",
    "BadCaptureError",
    "Capture",
    "CrossDomainAnalyzer",
    "Description",
    "Digitizer",
    "DriverError",
    "Grbl",
    "HeldError",
    "InfiniiVision",
    "InstrumentError",
    "KeysightPna",
    "LinkError",
    "Marlin",
    "NumberedTraceVna",
    "Position",
    "PositionLostError",
    "Profile",
    "ProfileError",
    "ProfileTrial",
    "Reading",
    "Receiver",
    "RohdeSchwarzVna",
    "SerialLink",
    "Shot",
    "SpectrumAnalyzer",
    "Stage",
    "StoppedError",
    "Sweep",
    "ToneReceiver",
    "VisaLink",
    "Window",
    "discover",
]
