"""What sets GRBL 1.1h and grblHAL apart in their texts and defaults, and the $ settings of both."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum


class Error(IntEnum):
    LETTER_EXPECTED = 1
    BAD_NUMBER = 2
    BAD_STATEMENT = 3
    NEGATIVE_VALUE = 4
    HOMING_DISABLED = 5
    MEMORY_BLANK = 7
    NOT_IDLE = 8
    LOCKED = 9
    SOFT_LIMITS_NEED_HOMING = 10
    LINE_TOO_LONG = 11
    JOG_OUT_OF_RANGE = 15
    BAD_JOG = 16
    UNSUPPORTED = 20
    MODAL_CONFLICT = 21
    NO_FEED = 22
    AXIS_CONFLICT = 24
    WORD_REPEATED = 25
    NO_AXIS = 26
    WORD_MISSING = 28
    BAD_COORDINATE_SYSTEM = 29
    G53_NEEDS_MOTION = 30
    AXIS_UNUSED = 31
    WORD_UNUSED = 36
    HOMING_REQUIRED = 46
    RESET_REQUIRED = 79


class Alarm(IntEnum):
    HARD_LIMIT = 1
    SOFT_LIMIT = 2
    RESET_IN_MOTION = 3
    RESET_IN_HOMING = 6
    PULL_OFF_FAILED = 8
    NO_SWITCH_FOUND = 9
    HOMING_REQUIRED = 11


class Refusal(Exception):
    """A line is answered with error:N."""

    def __init__(self, error: Error) -> None:
        self.error = error


@dataclass(frozen=True)
class Firmware:
    hal: bool
    banner: str
    build_info: tuple[str, ...]  # templates, given the axes' letters and count
    planner_blocks: int
    receive_bytes: int
    line_length: int
    word_letters: str  # beside the axes, G and M
    defaults: str  # as $$ prints them, which also gives each one's decimals
    axis_defaults: Mapping[int, str]  # by the number of the first axis's setting


FIRMWARES = {
    "grbl": Firmware(
        hal=False,
        banner="Grbl 1.1h ['$' for help]",
        build_info=("[VER:1.1h.20190830:]", "[OPT:V,15,128]"),
        planner_blocks=15,
        receive_bytes=128,
        line_length=79,
        word_letters="FIJKLNPRST",
        defaults="0=10 1=25 2=0 3=0 4=0 5=0 6=0 10=1 11=0.010 12=0.002 13=0 20=0 21=0 22=0 23=0 24=25.000 25=500.000 "
        "26=250 27=1.000 30=1000 31=0 32=0",
        axis_defaults={100: "250.000", 110: "500.000", 120: "10.000", 130: "200.000"},
    ),
    "grblhal": Firmware(
        hal=True,
        banner="GrblHAL 1.1f ['$' or '$HELP' for help]",
        build_info=(
            "[VER:1.1f.20260817:]",
            "[OPT:VNML+,100,1024,{count},0]",
            "[AXS:{count}:{letters}]",
            "[NEWOPT:ENUMS,RT+,TC,SED]",
            "[FIRMWARE:grblHAL]",
            "[SIGNALS:D]",
            "[NVS STORAGE:*EEPROM]",
            "[DRIVER:Simulator]",
            "[DRIVER VERSION:260324]",
        ),
        planner_blocks=100,
        receive_bytes=1023,
        line_length=256,
        word_letters="DEFHIJKLNPQRST",
        defaults="0=5.0 1=25 2=0 3=0 4=7 5=0 6=0 9=1 10=511 11=0.010 12=0.002 13=0 14=0 15=0 17=0 18=0 19=0 20=0 21=0 "
        "22=0 23=0 24=25.0 25=500.0 26=250 27=1.000 28=0.100 29=0.0 30=1000.000 31=0.000 32=0 33=5000.0 34=0.0 35=0.0 "
        "36=100.0 37=0 39=1 40=0 41=0 42=2 43=1 44=4 45=3 46=0 56=5.0 57=100.0 58=-5.0 59=500.0 60=0 61=0 62=0 63=3 "
        "64=0 65=0 341=0 342=30.0 343=25.0 344=200.0 345=200.0 346=1 384=0 392=4.0 393=1.0 394=0.0 398=100 481=0 "
        "485=0 486=0 539=0.0 673=0.0 676=15 680=0",
        axis_defaults={100: "250.00000", 110: "500.000", 120: "10.000", 130: "200.000"},
    ),
}

REPORT_MASK, REPORT_INCHES = 10, 13
SOFT_LIMITS, HARD_LIMITS, HOMING, HOMING_DIRECTIONS = 20, 21, 22, 23
HOMING_FEED, HOMING_SEEK, HOMING_DEBOUNCE_MS, HOMING_PULL_OFF = 24, 25, 26, 27
STEPS, TOP_FEED, ACCELERATION, TRAVEL = 100, 110, 120, 130
HOMING_REQUIRED_BIT = 2  # of grblHAL's $22
_LARGEST_SETTING = 1e12
_HAL_HOMING_CYCLES = (44, 45, 46)


class Settings:
    """The $N values, which outlive a power cycle."""

    def __init__(self, firmware: Firmware, axes: int) -> None:
        self._hal, self._axes = firmware.hal, axes
        texts = {int(number): text for number, text in (pair.split("=") for pair in firmware.defaults.split())}
        texts |= {first + axis: text for first, text in firmware.axis_defaults.items() for axis in range(axes)}
        self._values = {number: float(texts[number]) for number in sorted(texts)}
        self._decimals = {number: len(text.partition(".")[2]) for number, text in texts.items()}

    def __getitem__(self, number: int) -> float:
        return self._values[number]

    def bit(self, number: int, bit: int = 0) -> bool:
        return bool(int(self._values[number]) >> bit & 1)

    def of_axes(self, first: int) -> tuple[float, ...]:
        return tuple(self._values[first + axis] for axis in range(self._axes))

    def homing_cycles(self) -> list[list[int]]:
        """The axes that home together, in order."""
        masks = [int(self._values[number]) for number in _HAL_HOMING_CYCLES] if self._hal else [0b100, 0b011]
        return [axes for mask in masks if (axes := [axis for axis in range(self._axes) if mask >> axis & 1])]

    def within_travel(self, target: tuple[float, ...]) -> bool:
        """What soft limits allow. grblHAL keeps clear of switches that would trip."""
        margin = self[HOMING_PULL_OFF] if self._hal and self.bit(HARD_LIMITS) else 0.0
        homed_axes = [axis for axes in self.homing_cycles() for axis in axes]
        return all(margin - self[TRAVEL + axis] <= target[axis] <= -margin for axis in homed_axes)

    def store(self, number: int, value: float) -> None:
        if number not in self._values or not abs(value) < _LARGEST_SETTING:
            raise Refusal(Error.BAD_STATEMENT)
        # The firmware takes a zero rate and then never arrives; refusing it keeps the simulator finite.
        is_rate = STEPS <= number < TRAVEL or number in (HOMING_FEED, HOMING_SEEK)
        if value < 0 <= self._values[number] or (is_rate and value == 0):
            raise Refusal(Error.NEGATIVE_VALUE)
        if number == SOFT_LIMITS and value and not self.bit(HOMING):
            raise Refusal(Error.SOFT_LIMITS_NEED_HOMING)
        if not self._hal and number in (REPORT_INCHES, SOFT_LIMITS, HARD_LIMITS, HOMING):
            value = bool(int(value))
        self._values[number] = float(value if self._decimals[number] else int(value))
        if not self.bit(HOMING):
            self._values[SOFT_LIMITS] = 0.0

    def listing(self) -> list[str]:
        return [f"${number}={value:.{self._decimals[number]}f}" for number, value in self._values.items()]
