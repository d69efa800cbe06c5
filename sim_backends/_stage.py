"""Builds a stage from its setup: the controller, and a carriage that stands where it would at power-up."""

import math

from sim_backends import _grbl_firmware as fw
from sim_backends._carriage import Carriage
from sim_backends._errors import SimulationError
from sim_backends._grbl import GrblController
from sim_backends._setup import StageSetup

_POWER_UP_SHARE = 0.4  # of the travel, from its upper end


def build_stage(setup: StageSetup) -> GrblController:
    if setup.firmware not in fw.FIRMWARES:
        raise SimulationError(f"No firmware {setup.firmware!r} is simulated. Choose from {', '.join(fw.FIRMWARES)}.")
    firmware = fw.FIRMWARES[setup.firmware]
    letters = _axis_letters(setup, firmware)
    settings = _settings(setup, firmware, len(letters))
    homed_axes = {axis for axes in settings.homing_cycles() for axis in axes}
    place, switches = [], []
    for axis, travel in enumerate(settings.of_axes(fw.TRAVEL)):
        if axis not in homed_axes:
            place.append(0.0)
            switches.append((-math.inf, math.inf))
        elif settings.bit(fw.HOMING):
            place.append(-_POWER_UP_SHARE * travel)
            switches.append((-travel, 0.0))
        else:  # zero is wherever it was switched on, so there is room either way
            place.append(0.0)
            switches.append((-travel, travel))
    return GrblController(firmware, settings, Carriage(letters, tuple(place), switches, settings.of_axes(fw.STEPS)))


def _axis_letters(setup: StageSetup, firmware: fw.Firmware) -> str:
    if not {"x", "y"} <= setup.mounts.keys() <= {"x", "y", "z", "angle"}:
        raise SimulationError(
            f"The stage has mounts for {sorted(setup.mounts)}. Give 'x' and 'y' and, where driven, 'z' and 'angle'."
        )
    offered = "XYZA" if firmware.hal else "XYZ"
    used = [mount.letter for mount in setup.mounts.values()]
    for name, mount in setup.mounts.items():
        if mount.letter not in list(offered):
            raise SimulationError(
                f"Mount {name!r} uses axis {mount.letter!r}, but {setup.firmware} has only {', '.join(offered)}. "
                "Use one of those; an A axis needs the firmware grblhal."
            )
        if used.count(mount.letter) > 1:
            raise SimulationError(f"Axis {mount.letter} is in two mounts. Give each coordinate an axis of its own.")
        if not (mount.units_per_si and math.isfinite(mount.units_per_si + mount.origin_units)):
            raise SimulationError(f"Mount {name!r} is {mount}. Give a finite origin and a scale other than zero.")
    return "XYZA" if "A" in used else "XYZ"


def _settings(setup: StageSetup, firmware: fw.Firmware, axes: int) -> fw.Settings:
    settings = fw.Settings(firmware, axes)
    for number in sorted(setup.settings, key=lambda number: number != fw.HOMING):  # soft limits need homing first
        try:
            settings.store(number, setup.settings[number])
        except fw.Refusal as refusal:
            remedy = {
                fw.Error.SOFT_LIMITS_NEED_HOMING: "Soft limits need homing: set $22=1 too.",
                fw.Error.NEGATIVE_VALUE: "Give a value above zero.",
            }.get(refusal.error, "It has no such setting on these axes, or the value is not finite: leave it out.")
            raise SimulationError(f"{setup.firmware} refuses ${number}={setup.settings[number]}. {remedy}") from None
    if firmware.hal and settings.bit(fw.HOMING):  # so that both firmwares power up locked
        settings.store(fw.HOMING, int(settings[fw.HOMING]) | 1 << fw.HOMING_REQUIRED_BIT)
    return settings
