"""The units of readings. Linear values are peak unless they say rms; levels in dB are rms, and dBm is into 50 ohms."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from scanner._units import normal_unit

Quantity = Literal["V/m", "A/m", "V", "relative"]


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    peak: float  # of a value of 1, or of a level of 0 dB, in SI
    decibels: bool = False


_QUANTITIES: tuple[Quantity, ...] = ("V/m", "A/m", "V")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6}
UNITS = {
    **{
        f"{db}{prefix}{quantity.lower()}": Unit(quantity, scale * (math.sqrt(2) if db else 1), bool(db))
        for quantity in _QUANTITIES
        for prefix, scale in _PREFIXES.items()
        for db in ("", "db")
    },
    **{
        f"{prefix}{quantity.lower()}rms": Unit(quantity, scale * math.sqrt(2))
        for quantity in _QUANTITIES
        for prefix, scale in _PREFIXES.items()
    },
    "dbm": Unit("V", math.sqrt(2 * 50 * 1e-3), decibels=True),
    "db": Unit("relative", 1.0, decibels=True),
    "linear": Unit("relative", 1.0),
}
USUAL = "dBuV, dBm, dBuV/m, dBuA/m, V/m, A/m, V, or for relative values dB or linear"


def unit_name(text: str) -> str:
    """dB(µV/m) and dB µV/m are dbuv/m."""
    return re.sub(r"^db_?\(?([^()]*)\)?$", r"db\1", normal_unit(text))
