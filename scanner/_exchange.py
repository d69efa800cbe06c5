"""Writing scans, results and predictions to files."""

from pathlib import Path

import numpy as np

from scanner._errors import InputError
from scanner._files import PathLike, check_output
from scanner._result import Result
from scanner._scan import Scan
from scanner._storage.journal import journal_path
from scanner._storage.result_file import write_result_file
from scanner._storage.scan_file import write_scan_file
from scanner._tables.fields import read_places, value_columns, write_field_table, write_rows

HDF5_SUFFIXES = (".h5", ".hdf5")
TABLE_SUFFIXES = (".csv",)


def check_target(path: Path, suffixes: tuple[str, ...], force: bool, inputs: tuple[Path, ...] = ()) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The ending of {path} chooses the format. Use {' or '.join(suffixes)} here.")
    if journal_path(path).exists():
        raise InputError(f"{path} is a scan that is running or unfinished. Choose another name.")
    check_output(path, force, inputs)


def save(data: Scan | Result, out: PathLike, *, force: bool = False) -> None:
    """Write a scan as .h5 or as a .csv field table, or a result as .h5."""
    path = Path(out)
    check_target(path, HDF5_SUFFIXES + (TABLE_SUFFIXES if isinstance(data, Scan) else ()), force)
    if isinstance(data, Result):
        write_result_file(path, data)
    elif path.suffix.lower() in HDF5_SUFFIXES:
        write_scan_file(path, data)
    else:
        write_field_table(path, data)


def predict(result: Result, at: PathLike, out: PathLike, *, force: bool = False) -> list[str]:
    """Write the rows of the field table `at`, in their order, with the model's values. Returns cautions.

    For a modulated source or a scan without phase, the values are magnitudes.
    """
    check_target(Path(out), TABLE_SUFFIXES, force, (Path(at),))
    places = read_places(Path(at))
    model = result.field if result.has_phase else result.magnitude
    values = np.empty(len(places.points_m), dtype=complex if result.has_phase else float)
    for frequency_hz in np.unique(places.frequencies_hz):
        at_frequency = places.frequencies_hz == frequency_hz
        for component in np.unique(places.components[at_frequency]):
            rows = at_frequency & (places.components == component)
            try:
                values[rows] = model(frequency_hz, places.points_m[rows], str(component))
            except InputError as error:
                raise InputError(f"Cannot predict the rows of {at}: {error}") from None
    write_rows(Path(out), places, value_columns(values))
    cautions = []
    if closer := np.count_nonzero(places.points_m[:, 2] < result.scan.points_m[:, 2].min() - 1e-6):
        cautions.append(f"{closer} rows lie lower than the scan, where the model is far less certain than above it.")
    scanned = set(result.scan.components.tolist())
    if len(scanned) == 1 and (others := set(places.components.tolist()) - scanned):
        cautions.append(
            f"Only {scanned.pop()} was scanned, so {', '.join(sorted(others))} lacks what that component does not show."
        )
    if not result.scan.calibrated:
        cautions.append("The scan is uncalibrated, so the values are relative, not V/m or A/m.")
    return cautions
