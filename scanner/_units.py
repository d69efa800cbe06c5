"""Quantities as people write them, to SI and back."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

PEAK_VOLTS_AT_0_DBM = 0.1**0.5  # into 50 ohm
SPEED_OF_LIGHT_M_S = 299_792_458.0


@dataclass(frozen=True)
class Dimension:
    name: str
    example: str
    units: dict[str, float]  # SI value of each unit, as `normal_unit` spells it
    logarithmic: bool = False


LENGTH = Dimension("length", "5 mm", {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "mil": 25.4e-6})
FREQUENCY = Dimension("frequency", "2.45 GHz", {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9})
TIME = Dimension("time", "50 ms", {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600})
ANGLE = Dimension("angle", "90 deg", {"deg": math.pi / 180, "rad": 1})
SPEED = Dimension("speed", "20 mm/s", {"m/s": 1, "cm/s": 1e-2, "mm/s": 1e-3, "mm/min": 1e-3 / 60})
ACCELERATION = Dimension("acceleration", "200 mm/s2", {"m/s2": 1, "mm/s2": 1e-3})
TURN_RATE = Dimension("turning speed", "45 deg/s", {"deg/s": math.pi / 180, "rad/s": 1})
VOLTAGE = Dimension("voltage", "1 V", {"v": 1, "mv": 1e-3, "uv": 1e-6})
POWER_LEVEL = Dimension("power level", "-10 dBm", {"dbm": 1}, logarithmic=True)
NOISE_DENSITY = Dimension("noise density", "-140 dBm/Hz", {"dbm/hz": 1}, logarithmic=True)
DECIBELS = Dimension("level", "3 dB", {"db": 1}, logarithmic=True)

_SYNONYMS = {"λ": "lambda", "°": "deg", "degree": "deg", "degrees": "deg", "inch": "in", "sec": "s"}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,].*|)")


def plain(text: str) -> str:
    """Undo what word processors and Asian keyboards do to spaces, digits and minus signs."""
    return re.sub(
        "[\u200b\ufeff]", "", re.sub("[\u2010-\u2013\u2212]", "-", unicodedata.normalize("NFKC", text))
    ).strip()


def normal_unit(text: str) -> str:
    unit = re.sub(r"[\s^]", "", plain(text).lower().replace("\u03bc", "u"))
    return _SYNONYMS.get(unit, unit)


def parse(value: object, dimension: Dimension, wavelength_m: float | None = None, *, bare_si: bool = False) -> float:
    """The SI value of text such as "5 mm". A bare number is refused unless it is 0 or `bare_si` is set.

    Raises ValueError with the cause and the mend.
    """
    mend = f'Write a {dimension.name} with its unit, such as "{dimension.example}".'
    match = _QUANTITY.fullmatch(plain(str(value)))
    if not match or isinstance(value, bool):
        raise ValueError(f"{value!r} is not a {dimension.name}. {mend}")
    digits, unit = match[1], normal_unit(match[2])
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(f"The comma in {value!r} may mark decimals or thousands. Use a point, or leave it out.")
    number = float(digits.replace(",", "."))
    if not unit:
        if not (bare_si or number == 0):
            raise ValueError(f"{value!r} has no unit. {mend}")
        scale = 1.0
    elif unit == "lambda" and dimension is LENGTH:
        if wavelength_m is None:
            raise ValueError(f"{value!r} needs a frequency, and none is known here. Give the length in mm.")
        scale = wavelength_m
    elif unit in dimension.units:
        scale = dimension.units[unit]
    else:
        raise ValueError(f"{match[2]!r} is not a unit of {dimension.name}. {mend}")
    if not abs(number * scale) < (1e3 if dimension.logarithmic else 1e15):
        raise ValueError(f"{value!r} is too large to be meant. {mend}")
    # Fifteen digits, so that "2.45 GHz" and "2450 MHz" are the same number.
    return float(f"{number * scale:.15g}")


def millimetres(length_m: float) -> str:
    return f"{round(length_m * 1e3, 2) + 0.0:g} mm"


def place(point_m: Iterable[float]) -> str:
    return "(" + ", ".join(f"{round(value * 1e3, 2) + 0.0:g}" for value in point_m) + ") mm"


def hertz(frequency_hz: float) -> str:
    for unit, scale in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if frequency_hz >= scale:
            return f"{frequency_hz / scale:.10g} {unit}"
    return f"{frequency_hz:.10g} Hz"


def hertz_list(frequencies_hz: Iterable[float]) -> str:
    values = list(frequencies_hz)
    if len(values) <= 4:
        return ", ".join(map(hertz, values))
    return f"{len(values)} frequencies from {hertz(min(values))} to {hertz(max(values))}"


def duration(time_s: float) -> str:
    if time_s < 90:
        return f"{time_s:.0f} s"
    hours, minutes = divmod(round(time_s / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
