"""From columns of numbers to peak phasors or magnitudes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._formats.levels import Quantity
from scanner._formats.request import Request


@dataclass(frozen=True)
class Part:
    numbers: NDArray[np.float64]  # a row for each line
    unit: str
    what: str  # for messages


def to_values(
    path: Path, lines: NDArray[np.int64], parts: Mapping[str, Part], request: Request
) -> tuple[NDArray[Any], Quantity]:
    """`parts` are real and imag, or magnitude with or without phase."""
    first = parts.get("real") or parts["magnitude"]
    unit = request.value_unit(first.unit, first.what)
    turn = None
    if "real" not in parts and (phase := parts.get("phase")):
        turn = np.exp(1j * phase.numbers * request.radians(phase.unit, phase.what))
    if unit is None:
        return np.zeros(first.numbers.shape), "relative"
    if "real" in parts:
        if unit.decibels:
            raise InputError(
                f"{path}: real and imaginary parts cannot be in dB. Give a linear --unit, or name the columns "
                "magnitude and phase with --columns."
            )
        return (first.numbers + 1j * parts["imag"].numbers) * unit.peak, unit.quantity
    if not unit.decibels and (negative := (first.numbers < 0).reshape(len(lines), -1).any(axis=1)).any():
        raise InputError(
            f"{path}, line {lines[negative.argmax()]}: the magnitude is negative. If the values are in dB, say so in "
            "the heading, or give nfscan import --unit, such as --unit dBm."
        )
    magnitudes = (10 ** (first.numbers / 20) if unit.decibels else first.numbers) * unit.peak
    return magnitudes if turn is None else magnitudes * turn, unit.quantity
