"""Instruments as state machines behind their real wire protocols, and the device under test."""

from sim_backends._bench import SimulatedBench
from sim_backends._errors import SimulationError
from sim_backends._playback import Playback
from sim_backends._radiators import PointDipole, Radiators
from sim_backends._setup import BenchSetup, Device, Mount, ProbeSetup, ReceiverSetup, StageSetup
from sim_backends._world import Move, Pose

__all__ = [
    "BenchSetup",
    "Device",
    "Mount",
    "Move",
    "Playback",
    "PointDipole",
    "Pose",
    "ProbeSetup",
    "Radiators",
    "ReceiverSetup",
    "SimulatedBench",
    "SimulationError",
    "StageSetup",
]
