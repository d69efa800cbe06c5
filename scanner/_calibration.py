"""From volts at the receiver to V/m or A/m at the probe."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scanner._errors import InputError
from scanner._settings.bench import Probe
from scanner._settings.reader import Document
from scanner._tables.fields import FREQUENCY, frequencies_of
from scanner._tables.reader import Column, read_table
from scanner._units import hertz

_DB = {"db": 1.0}
_FACTOR_UNITS = {"E": ("db", "db/m", "db(1/m)", "db1/m"), "H": ("db", "dbs/m", "db(s/m)")}
_FACTOR_NAMES = ("factor", "probe_factor", "antenna_factor", "transducer_factor", "af")
_LOSS = Column(("loss", "cable_loss", "insertion_loss", "attenuation"), "loss_db", _DB)
_GAIN = Column(("gain", "amplifier_gain"), "gain_db", _DB)
_MEASURED_LOSS_SCATTER_DB = 0.2


@dataclass(frozen=True)
class _Curve:
    """A level against frequency: straight lines between rows, on a logarithmic frequency axis."""

    key: str
    sign: int
    table: Path | None  # None for a constant
    frequencies_hz: NDArray[np.float64]
    levels_db: NDArray[np.float64]


class Calibration:
    """field = volts x 10^((factor + cable_loss - amplifier_gain) / 20)"""

    def __init__(self, probe: Probe, document: Document) -> None:
        self._document = document
        factor = Column(_FACTOR_NAMES, "factor_db", dict.fromkeys(_FACTOR_UNITS[probe.field], 1.0))
        loss = self._curve("cable_loss", +1, probe.cable_loss, _LOSS)
        if loss.levels_db.min() < -_MEASURED_LOSS_SCATTER_DB:
            raise document.mistake(
                "probe.cable_loss", "A loss is positive. Turn the sign of an S21, or give a gain as amplifier_gain."
            )
        self._curves = (
            self._curve("factor", +1, probe.factor or 0.0, factor),
            loss,
            self._curve("amplifier_gain", -1, probe.amplifier_gain, _GAIN),
        )

    def require(self, frequencies_hz: tuple[float, ...]) -> None:
        """Refuse frequencies beyond the tables, where a level would be a guess."""
        for curve in self._curves:
            low_hz, high_hz = curve.frequencies_hz[[0, -1]]
            outside = [value for value in frequencies_hz if not low_hz <= value <= high_hz]
            if curve.table and outside:
                raise self._document.mistake(
                    f"probe.{curve.key}",
                    f"{curve.table} covers {hertz(low_hz)} to {hertz(high_hz)}, and the job measures "
                    f"{hertz(outside[0])}. Extend the table, or change the frequency.",
                )

    def field_per_volt(self, frequencies_hz: ArrayLike) -> NDArray[np.float64]:
        at = np.log(np.atleast_1d(frequencies_hz))
        levels_db = [
            curve.sign * np.interp(at, np.log(curve.frequencies_hz), curve.levels_db) for curve in self._curves
        ]
        return 10 ** (np.sum(levels_db, axis=0) / 20)

    def _curve(self, key: str, sign: int, setting: float | Path, column: Column) -> _Curve:
        if not isinstance(setting, Path):
            return _Curve(key, sign, None, np.ones(1), np.array([setting]))
        try:
            table = read_table(setting, (FREQUENCY, column))
            frequencies_hz, levels_db = frequencies_of(table), table.numbers[column.names[0]]
            order = np.argsort(frequencies_hz, kind="stable")
            if (repeated := np.diff(frequencies_hz[order]) == 0).any():
                raise table.mistake(int(order[repeated.argmax() + 1]), "this frequency stands twice. Keep one row.")
            if (absurd := np.abs(levels_db) > 300).any():
                raise table.mistake(int(absurd.argmax()), "the level is beyond 300 dB. Give decibels, not a ratio.")
        except InputError as error:
            raise self._document.mistake(f"probe.{key}", str(error)) from None
        return _Curve(key, sign, setting, frequencies_hz[order], levels_db[order])
