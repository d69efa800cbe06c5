"""Commands that go from a scan or result to fields and pictures."""

from pathlib import Path
from typing import Annotated

import typer

import scanner
from scanner._cli.output import (
    Force,
    optional_value,
    show,
    tell,
    text_option,
    warn,
)
from scanner._units import FREQUENCY


def predict(
    result: Annotated[Path, typer.Argument(metavar="RESULT.h5")],
    at: Annotated[Path, text_option("TABLE.csv", "A field table; it needs no values.")],
    out: Annotated[Path, text_option("TABLE.csv", "The same rows, with the model's values.")],
    force: Force = False,
) -> None:
    """Compute the field of the reconstructed sources at other places."""
    from scanner._scan import cautions

    found = scanner.open_result(result)
    warn(cautions(found.scan) + scanner.predict(found, at, out, force=force))
    show(f"Prediction: {out}")


def plot(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan, a field table or a result.")],
    out: Annotated[Path | None, text_option("FILE.png", "Also .svg or .pdf. [default: FILE with .png]")] = None,
    frequency: Annotated[str | None, text_option("F", "Such as 2GHz. [default: the strongest]")] = None,
    force: Force = False,
) -> None:
    """Draw amplitude and phase, and for a result the currents and sources."""
    from scanner._storage.hdf5 import is_result

    frequency_hz = optional_value("--frequency", frequency, FREQUENCY)
    data = scanner.open_result(file) if is_result(file) else scanner.open_scan(file)
    out = out or file.with_suffix(".png")
    scanner.plot(data, out, frequency_hz=frequency_hz, force=force)
    available_hz = (data.scan if isinstance(data, scanner.Result) else data).frequencies_hz
    if frequency_hz is None and len(available_hz) > 1:
        tell(f"This is the strongest of {len(available_hz)} frequencies. --frequency draws another.")
    show(f"Picture: {out}")
