"""Builds a stage from its setup: the controller, and a carriage that stands where it would at power-up."""

import math

from sim_backends import _grbl_firmware as fw
from sim_backends._carriage import Carriage
from sim_backends._errors import SimulationError
from sim_backends._grbl import GrblController
from sim_backends._marlin import MarlinController, Printer
from sim_backends._setup import StageSetup
from sim_backends._shot import ShotController

_POWER_UP_SHARE = 0.4  # of the travel, from where it homes
_AXES = {"grbl": "XYZ", "grblhal": "XYZA", "marlin": "XYZ", "shot": "XYZA"}
_SHOT_OVERTRAVEL_MM = 1.0  # from the origin to the lower limit switch


def build_stage(setup: StageSetup) -> GrblController | MarlinController | ShotController:
    if setup.firmware not in _AXES:
        raise SimulationError(f"No firmware {setup.firmware!r} is simulated. Choose from {', '.join(_AXES)}.")
    _check_mounts(setup)
    controller: GrblController | MarlinController | ShotController
    if setup.firmware in fw.FIRMWARES:
        controller = _build_grbl(setup)
    else:
        controller = _build_marlin(setup) if setup.firmware == "marlin" else _build_shot(setup)
    scales = {mount.letter: abs(mount.units_per_si) for name, mount in setup.mounts.items() if name != "angle"}
    controller.carriage.backlash = tuple(setup.backlash_m * scales.get(k, 0.0) for k in controller.carriage.letters)
    return controller


def _build_marlin(setup: StageSetup) -> MarlinController:
    homes_up = tuple(bool(int(_setting(setup, fw.HOMING_DIRECTIONS, 0)) >> axis & 1) for axis in range(3))
    travels = _of_axes(setup, fw.TRAVEL, (200, 200, 200))
    place = [
        travel * (1 - _POWER_UP_SHARE if up else _POWER_UP_SHARE) for travel, up in zip(travels, homes_up, strict=True)
    ]
    if not homes_up[2]:  # it must not be homed, so the operator has set it
        place[2] = 0.0
    printer = Printer(
        top_speeds=tuple(feed / 60 for feed in _of_axes(setup, fw.TOP_FEED, (18000, 18000, 300))),
        accelerations=_of_axes(setup, fw.ACCELERATION, (3000, 3000, 100)),
        homing_speeds=(_setting(setup, fw.HOMING_SEEK, 3000) / 60,) * 3,
        homes_up=homes_up,
    )
    switches = [(0.0, travel) for travel in travels]
    return MarlinController(printer, Carriage("XYZ", tuple(place), switches, _of_axes(setup, fw.STEPS, (80, 80, 400))))


def _build_shot(setup: StageSetup) -> ShotController:
    """Its settings are in pulses. The defaults are in mm or degrees, which the mounts turn into pulses."""
    scales = {
        mount.letter: abs(mount.units_per_si) / (math.degrees(1) if name == "angle" else 1000)
        for name, mount in setup.mounts.items()
    }
    letters = "XY" if scales.keys() <= {"X", "Y"} else "XYZA"
    rotary = setup.mounts["angle"].letter if "angle" in setup.mounts else None
    place, switches, speeds = [], [], []
    for axis, letter in enumerate(letters):
        scale = scales.get(letter, 1.0)
        travel = _setting(setup, fw.TRAVEL + axis, 200 * scale)
        place.append(float(round(_POWER_UP_SHARE * travel)))
        switches.append((-math.inf, math.inf) if letter == rotary else (-_SHOT_OVERTRAVEL_MM * scale, travel))
        speeds.append(_setting(setup, fw.TOP_FEED + axis, 600 * scale) / 60)
    return ShotController(Carriage(letters, tuple(place), switches, (1.0,) * len(letters)), tuple(speeds))


def _of_axes(setup: StageSetup, first: int, defaults: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(_setting(setup, first + axis, default) for axis, default in enumerate(defaults))


def _setting(setup: StageSetup, number: int, default: float) -> float:
    """Marlin and SHOT stages are described by GRBL's numbers, and ignore those that mean nothing to them."""
    value = setup.settings.get(number, default)
    if value != default and not 0 < value < math.inf:
        raise SimulationError(f"{setup.firmware} refuses ${number}={value}. Give a finite value above zero.")
    return float(value)


def _build_grbl(setup: StageSetup) -> GrblController:
    firmware = fw.FIRMWARES[setup.firmware]
    letters = "XYZA" if any(mount.letter == "A" for mount in setup.mounts.values()) else "XYZ"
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


def _check_mounts(setup: StageSetup) -> None:
    if not {"x", "y"} <= setup.mounts.keys() <= {"x", "y", "z", "angle"}:
        raise SimulationError(
            f"The stage has mounts for {sorted(setup.mounts)}. Give 'x' and 'y' and, where driven, 'z' and 'angle'."
        )
    offered = _AXES[setup.firmware]
    used = [mount.letter for mount in setup.mounts.values()]
    for name, mount in setup.mounts.items():
        if mount.letter not in list(offered):
            raise SimulationError(
                f"Mount {name!r} uses axis {mount.letter!r}, but {setup.firmware} has only {', '.join(offered)}. "
                "Use one of those; an A axis needs the firmware grblhal or shot."
            )
        if used.count(mount.letter) > 1:
            raise SimulationError(f"Axis {mount.letter} is in two mounts. Give each coordinate an axis of its own.")
        if not (mount.units_per_si and math.isfinite(mount.units_per_si + mount.origin_units)):
            raise SimulationError(f"Mount {name!r} is {mount}. Give a finite origin and a scale other than zero.")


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
