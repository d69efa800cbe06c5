"""What follows from a GRBL controller's `$I` and `$$`: units, travel, speeds and durations. No traffic."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from drivers._protocols import Axis, Description

# In the controller's own units (mm or degrees), by axis letter.
Coordinates = Mapping[str, float]

LETTERS = "XYZABC"

# Numbers of the $ settings. Those from 100 on are the first axis's.
_IDLE_DELAY, _REPORT_INCHES, _SOFT_LIMITS, _HARD_LIMITS, _HOMING = 1, 13, 20, 21, 22
_HOMING_FEED, _HOMING_SEEK, _PULL_OFF = 24, 25, 27
_HAL_HOMING_PASSES = range(44, 50)
_STEPS_PER_UNIT, _MAX_RATE, _ACCELERATION, _MAX_TRAVEL = 100, 110, 120, 130
_HAL_HOMING_REQUIRED_BIT, _HAL_ORIGIN_AT_HOME_BIT = 2, 3

_MM_PER_INCH = 25.4
_INCH_DECIMALS = 4
# For firmware that does not say: coarse and slow, so that no good move is called bad.
_ASSUMED_STEPS_PER_UNIT = 25.0
_ASSUMED_ACCELERATION = 5.0
_ASSUMED_HOMING_S = 300.0


class Machine:
    def __init__(self, axes: Sequence[Axis], build_info: Sequence[str], setting_lines: Sequence[str]) -> None:
        self.axes = {axis.letter: axis for axis in axes}
        self._info = {m[1]: m[2] for line in build_info if (m := re.fullmatch(r"\[([A-Z ]+):(.*)\]", line))}
        self._settings = {int(m[1]): m[2] for line in setting_lines if (m := re.fullmatch(r"\$(\d+)=(.*)", line))}
        self._is_fluidnc = any("FluidNC" in line for line in build_info)
        self._is_hal = self._info.get("FIRMWARE") == "grblHAL"
        self._letters = self._info.get("AXS", "").partition(":")[2] or LETTERS

    @property
    def homing_disabled(self) -> bool:
        return _HOMING in self._settings and not self._bit(_HOMING, 0)

    def decode(self, coordinates: Sequence[str]) -> dict[str, float]:
        """Inch reports have four decimals. Rotary axes may be left in degrees, and then have three."""
        may_be_inches = self._number(_REPORT_INCHES) != 0  # FluidNC does not always list it
        return {
            letter: float(text) * (_MM_PER_INCH if may_be_inches and text[::-1].index(".") == _INCH_DECIMALS else 1)
            for letter, text in zip(self._letters, coordinates, strict=False)
        }

    def agree(self, one: Coordinates, other: Coordinates) -> bool:
        return all(abs(one[letter] - other[letter]) <= self._tolerance(letter) for letter in self.axes)

    def travel(self) -> dict[str, tuple[float, float]]:
        origin_at_home = "Z" in self._info.get("OPT", "").partition(",")[0]
        origin_at_home |= self._is_hal and self._bit(_HOMING, _HAL_ORIGIN_AT_HOME_BIT)
        if self._is_fluidnc or origin_at_home or not self._bit(_HOMING, 0):
            return {}
        # grblHAL keeps its soft limits clear of switches that would trip.
        margin = (self._number(_PULL_OFF) or 0.0) if self._is_hal and self._bit(_HARD_LIMITS, 0) else 0.0
        return {
            letter: (margin - length, 0.0 - margin)
            for letter in self.axes
            if self._is_homed(letter) and (length := self._of_axis(_MAX_TRAVEL, letter))
        }

    def feed_per_minute(self, start: Coordinates, target: Coordinates) -> float:
        moving = [letter for letter in target if abs(target[letter] - start[letter]) > self._tolerance(letter)]
        return min(
            min(60 * axis.speed_si_s * axis.units_per_si, self._of_axis(_MAX_RATE, axis.letter) or math.inf)
            for axis in (self.axes[letter] for letter in moving or target)
        )

    def move_duration_s(self, start: Coordinates, target: Coordinates) -> float:
        """An upper bound: the whole way at full speed, and one ramp."""
        distance = math.hypot(*(target[letter] - start[letter] for letter in target))
        speed = self.feed_per_minute(start, target) / 60
        acceleration = min(self._of_axis(_ACCELERATION, letter) or _ASSUMED_ACCELERATION for letter in target)
        return distance / speed + min(speed / acceleration, 2 * math.sqrt(distance / acceleration))

    def homing_duration_s(self) -> float:
        """An upper bound: each axis in turn seeks over 1.5 times its travel, then creeps up to the switch again."""
        seek, feed = self._number(_HOMING_SEEK), self._number(_HOMING_FEED)
        if not seek or not feed:
            return _ASSUMED_HOMING_S
        creep_minutes = 7 * (self._number(_PULL_OFF) or 1.0) / feed
        return 60 * sum(
            1.5 * length / min(seek, self._of_axis(_MAX_RATE, letter) or seek) + creep_minutes
            for letter in self._letters
            if (length := self._of_axis(_MAX_TRAVEL, letter))
        )

    def describe(self) -> Description:
        version = self._info.get("VER", "").strip(": ")
        identity = version if self._is_fluidnc else f"{self._info.get('FIRMWARE', 'Grbl')} {version}"
        settings: dict[str, object] = {f"${number}": value for number, value in self._settings.items()}
        settings["homing"] = not self.homing_disabled
        for name, first, seconds in (("max_speed_si_s", _MAX_RATE, 60), ("acceleration_si_s2", _ACCELERATION, 1)):
            settings[name] = {
                letter: value / seconds / axis.units_per_si
                for letter, axis in self.axes.items()
                if (value := self._of_axis(first, letter))
            }
        return Description(identity.strip(), settings, tuple(self._warnings()))

    def _warnings(self) -> list[str]:
        warnings = []
        if self._number(_IDLE_DELAY) not in (None, 255):
            warnings.append(
                f"$1={self._settings[_IDLE_DELAY]}: the motors switch off after each move, so the stage can drift. "
                f"Set $1=255 to keep them on."
            )
        if self.homing_disabled:
            warnings.append("Homing is off ($22): coordinates count from where the stage stood at its last restart.")
        elif self._is_hal and not self._bit(_HOMING, _HAL_HOMING_REQUIRED_BIT):
            warnings.append("The controller does not ask for homing after power-up. Add 4 to $22 so that it does.")
        if self._number(_SOFT_LIMITS) == 0 and self._number(_HARD_LIMITS) == 0:
            warnings.append("Soft and hard limits are off ($20, $21): the controller will not stop at an axis's end.")
        for letter, axis in self.axes.items():
            asked, most = 60 * axis.speed_si_s * axis.units_per_si, self._of_axis(_MAX_RATE, letter)
            if most and asked > 1.001 * most:
                warnings.append(
                    f"Axis {letter} moves at {most:g} units a minute (${_MAX_RATE + self._letters.index(letter)}), "
                    f"not the {asked:g} asked for."
                )
        return warnings

    def _tolerance(self, letter: str) -> float:
        """One step, and the rounding of a reported position and its offset."""
        last_digit = 0.001 if self._number(_REPORT_INCHES) == 0 else _MM_PER_INCH * 10.0**-_INCH_DECIMALS
        return 1 / (self._of_axis(_STEPS_PER_UNIT, letter) or _ASSUMED_STEPS_PER_UNIT) + last_digit

    def _is_homed(self, letter: str) -> bool:
        if any(number in self._settings for number in _HAL_HOMING_PASSES) and self._is_hal:
            return any(self._bit(number, self._letters.index(letter)) for number in _HAL_HOMING_PASSES)
        return letter in "XYZ"

    def _of_axis(self, first: int, letter: str) -> float | None:
        return abs(self._number(first + self._letters.index(letter)) or 0.0) or None

    def _bit(self, number: int, bit: int) -> bool:
        return bool(int(self._number(number) or 0) >> bit & 1)

    def _number(self, number: int) -> float | None:
        with suppress(KeyError, ValueError):
            if math.isfinite(value := float(self._settings[number])):
                return value
        return None
