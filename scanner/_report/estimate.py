"""The emission at a test distance, on the site that each frequency calls for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from scanner._errors import InputError
from scanner._farfield.emissions import Emission, emission
from scanner._farfield.limits import read_limit
from scanner._files import PathLike
from scanner._result import Result
from scanner._scan import at_columns, frequency_index

_FLOOR_UP_TO_HZ = 1e9


@dataclass(frozen=True)
class Testing:
    limit: PathLike | None
    distance_m: float
    ground: bool | None  # None follows the standards: a floor up to 1 GHz, and none above

    def __post_init__(self) -> None:
        if not 0 < self.distance_m < float("inf"):
            raise InputError("The distance must be above 0. Give one such as 3m.")
        if self.limit is not None:
            read_limit(self.limit)

    def emissions(self, result: Result, frequencies_hz: Iterable[float]) -> list[Emission]:
        """One for each kind of site."""
        sites: dict[bool, list[int]] = {}
        for frequency_hz in sorted(frequencies_hz):
            ground = bool(frequency_hz <= _FLOOR_UP_TO_HZ) if self.ground is None else self.ground
            sites.setdefault(ground, []).append(frequency_index(result.scan.frequencies_hz, frequency_hz))
        return [
            emission(_part(result, columns), self.distance_m, ground=ground, limit=self.limit)
            for ground, columns in sites.items()
        ]


def _part(result: Result, columns: list[int]) -> Result:
    found = tuple(result.reconstructions[column] for column in columns)
    return replace(result, scan=at_columns(result.scan, columns), reconstructions=found)
