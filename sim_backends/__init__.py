"""Instruments as state machines behind their real wire protocols, and the device under test."""

from sim_backends._bench import SimulatedBench
from sim_backends._emitters import Emitter, Emitters
from sim_backends._errors import SimulationError
from sim_backends._faults import FAULT_KINDS, Faults
from sim_backends._playback import Playback
from sim_backends._radiators import PointDipole, Radiators
from sim_backends._setup import BenchSetup, Device, Mount, ProbeSetup, ReceiverSetup, StageSetup
from sim_backends._signals import AmTone, BandNoise, Bursts, Signal, Tone
from sim_backends._world import Move, Pose

__all__ = [
    "FAULT_KINDS",
    "AmTone",
    "BandNoise",
    "BenchSetup",
    "Bursts",
    "Device",
    "Emitter",
    "Emitters",
    "Faults",
    "Mount",
    "Move",
    "Playback",
    "PointDipole",
    "Pose",
    "ProbeSetup",
    "Radiators",
    "ReceiverSetup",
    "Signal",
    "SimulatedBench",
    "SimulationError",
    "StageSetup",
    "Tone",
]
