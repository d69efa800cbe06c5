"""Emission limits, from the tables that come with nfscan or from the user's own."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from scanner._errors import InputError
from scanner._examples import EXAMPLES
from scanner._files import PathLike
from scanner._tables.fields import FREQUENCY, frequencies_of
from scanner._tables.reader import Column, read_table
from scanner._units import LENGTH

STANDARDS = {
    "cispr32-a": "CISPR 32 class A",
    "cispr32-b": "CISPR 32 class B",
    "fcc15-a": "FCC Part 15 class A",
    "fcc15-b": "FCC Part 15 class B",
}
_LEVEL_UNITS = ("dbuv/m", "dbuv_m", "dbuv-m", "dbuvm", "db(uv/m)", "dbuv_per_m")
_COLUMNS = (
    FREQUENCY,
    Column(("limit", "level"), "limit_dbuv_m", dict.fromkeys(_LEVEL_UNITS, 1.0)),
    Column(("distance",), "distance_m", LENGTH.units, required=False),
    Column(("detector",), "detector", None, required=False),
)


@dataclass(frozen=True)
class Band:
    """A straight line on a logarithmic frequency axis."""

    frequencies_hz: tuple[float, float]
    levels_dbuv_m: tuple[float, float]
    distance_m: float | None  # None holds at whatever distance is asked for
    detector: str | None

    def level_dbuv_m(self, frequency_hz: float, distance_m: float) -> float:
        """Carried to another distance by 20 dB a decade."""
        level = float(np.interp(math.log(frequency_hz), np.log(self.frequencies_hz), self.levels_dbuv_m))
        return level + 20 * math.log10((self.distance_m or distance_m) / distance_m)


@dataclass(frozen=True)
class Limit:
    name: str
    bands: tuple[Band, ...]

    def band(self, frequency_hz: float, distance_m: float) -> Band | None:
        """Of the bands that hold the frequency, that for the nearest distance; at a step, the tighter."""
        return min(
            (band for band in self.bands if band.frequencies_hz[0] <= frequency_hz <= band.frequencies_hz[1]),
            key=lambda band: (
                abs(math.log((band.distance_m or distance_m) / distance_m)),
                band.level_dbuv_m(frequency_hz, distance_m),
            ),
            default=None,
        )


def read_limit(limit: PathLike) -> Limit:
    """One of STANDARDS, or a table of corners. Rows of one distance form one line."""
    key, path = str(limit).lower(), Path(limit)
    if key in STANDARDS:
        path = EXAMPLES / "limits" / f"{key}.csv"
    elif not path.exists():
        raise InputError(f"{limit} is neither a file nor a known limit. Name a table, or {', '.join(STANDARDS)}.")
    table = read_table(path, _COLUMNS)
    frequencies_hz, levels = frequencies_of(table), table.numbers["limit"]
    distances_m = table.numbers.get("distance", np.full(len(levels), math.inf)).round(6)
    detectors = table.texts.get("detector", [""] * len(levels))
    if (absurd := np.abs(levels) > 300).any():
        raise table.mistake(int(absurd.argmax()), "the limit is beyond 300 dBuV/m. Give decibels, not uV/m.")
    if (absurd := distances_m <= 0).any():
        raise table.mistake(int(absurd.argmax()), "the distance must be above 0. Correct it.")
    bands = []
    for distance_m in np.unique(distances_m).tolist():
        rows = np.flatnonzero(distances_m == distance_m)
        steps_hz = np.diff(frequencies_hz[rows])
        if (steps_hz <= 0).all():
            rows = rows[::-1]
        elif len(set(frequencies_hz[rows])) == len(rows):
            rows = rows[np.argsort(frequencies_hz[rows])]
        elif (steps_hz < 0).any():
            row = int(rows[(steps_hz < 0).argmax() + 1])
            raise table.mistake(row, "the frequency falls, so the steps are unclear. List one line in rising order.")
        if not steps_hz.any():
            raise table.mistake(int(rows[0]), "a limit needs two frequencies or more at each distance. Add its end.")
        bands += [
            Band(
                (float(frequencies_hz[low]), float(frequencies_hz[high])),
                (float(levels[low]), float(levels[high])),
                distance_m if math.isfinite(distance_m) else None,
                detectors[high].strip() or None,
            )
            for low, high in pairwise(rows.tolist())
            if frequencies_hz[low] < frequencies_hz[high]
        ]
    return Limit(STANDARDS.get(key, path.name), tuple(bands))
