"""Writing scans, results and predictions to files."""

from pathlib import Path

import numpy as np

from scanner._errors import InputError
from scanner._files import PathLike, check_output
from scanner._formats.arrays import write_scan_arrays
from scanner._formats.dipoles import model_cautions, write_dipoles
from scanner._formats.huygens import box_around, fields_on, write_nfd
from scanner._formats.iec_writer import iec_paths, write_iec, write_nfs
from scanner._prediction import prediction_cautions
from scanner._result import Result
from scanner._scan import Scan
from scanner._scan import cautions as scan_cautions
from scanner._storage.journal import journal_path
from scanner._storage.result_file import write_result_file
from scanner._storage.scan_file import write_scan_file
from scanner._tables.fields import read_places, value_columns, write_field_table, write_rows

HDF5_SUFFIXES = (".h5", ".hdf5")
TABLE_SUFFIXES = (".csv",)
_IEC_SUFFIXES = (".xml", ".nfs")
_SCAN_WRITERS = {
    **dict.fromkeys(HDF5_SUFFIXES, write_scan_file),
    ".csv": write_field_table,
    **dict.fromkeys((".mat", ".npz"), write_scan_arrays),
    ".xml": write_iec,
    ".nfs": write_nfs,
}
_VTK_SUFFIXES = (".vtu", ".vtk")
_SCAN_SUFFIXES = tuple(_SCAN_WRITERS)


def check_target(path: Path, suffixes: tuple[str, ...], force: bool, inputs: tuple[Path, ...] = ()) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The ending of {path} chooses the format. Use {' or '.join(suffixes)} here.")
    if journal_path(path).exists():
        raise InputError(f"{path} is a scan that is running or unfinished. Choose another name.")
    check_output(path, force, inputs)


def save(
    data: Scan | Result,
    out: PathLike,
    *,
    huygens: bool = False,
    margin_m: float | None = None,
    step_m: float | None = None,
    force: bool = False,
) -> list[Path]:
    """Write a scan or result in the format that the ending of `out` chooses. Returns the files written.

    A scan goes to .h5, .csv, .mat, .npz, or IEC .xml or .nfs. A result goes to .h5, or as a list of dipoles to .csv,
    .mat or .npz. With `huygens`, or to .nfd, .xml or .nfs, it goes out as E and H on a box `margin_m` from its sources.
    The currents of the method surface go to .vtu or .vtk.
    """
    path, suffix = Path(out), Path(out).suffix.lower()
    as_box = huygens or margin_m is not None or step_m is not None
    if isinstance(data, Scan):
        if as_box:
            raise InputError("A Huygens box needs a result, and this is a scan. Make one with nfscan reconstruct.")
        check_target(path, _SCAN_SUFFIXES, force)
        return _save_scans({path: data}, force)
    check_target(path, (*_SCAN_SUFFIXES, ".nfd", *_VTK_SUFFIXES), force)
    if suffix in _VTK_SUFFIXES:
        return _save_meshes(data, path, force)
    if as_box or suffix in (*_IEC_SUFFIXES, ".nfd"):
        return _save_box(data, path, margin_m, step_m, force)
    (write_result_file if suffix in HDF5_SUFFIXES else write_dipoles)(path, data)
    return [path]


def export_cautions(data: Scan | Result, out: Path) -> list[str]:
    if isinstance(data, Result):
        return scan_cautions(data.scan) + model_cautions(data)
    good = data.flags == 0
    lost = np.count_nonzero(good.any(axis=1) & ~good.all(axis=1)) if out.suffix.lower() in _IEC_SUFFIXES else 0
    note = f"{lost} points lack a good reading at some frequency, and were left out. Export as .csv to keep them."
    return scan_cautions(data) + [note] * bool(lost)


def _save_meshes(result: Result, path: Path, force: bool) -> list[Path]:
    """Several frequencies are numbered, which ParaView takes as one series."""
    from scanner._meshes import write_vtk

    found = result.reconstructions
    paths = [
        path if len(found) == 1 else path.with_stem(f"{path.stem}-{number}") for number in range(1, len(found) + 1)
    ]
    for target in paths:
        check_target(target, _VTK_SUFFIXES, force)
    for target, reconstruction in zip(paths, found, strict=True):
        write_vtk(target, reconstruction)
    return paths


def _save_box(result: Result, path: Path, margin_m: float | None, step_m: float | None, force: bool) -> list[Path]:
    box = box_around(result, margin_m, step_m)
    modes = fields_on(box, result)
    scans = {
        path if len(modes) == 1 else path.with_stem(f"{path.stem}-mode{number}"): scan
        for number, scan in enumerate(modes, 1)
    }
    if path.suffix.lower() != ".nfd":
        return _save_scans(scans, force)
    written = [file for name in scans for file in (name, name.with_suffix(".and"))]
    for file in written:
        check_output(file, force)
    for name, scan in scans.items():
        write_nfd(name, box, scan)
    return written


def _save_scans(scans: dict[Path, Scan], force: bool) -> list[Path]:
    written = [
        file
        for path, scan in scans.items()
        for file in (iec_paths(path, scan) if path.suffix.lower() == ".xml" else [path])
    ]
    for file in written:
        check_output(file, force)
    for path, scan in scans.items():
        _SCAN_WRITERS[path.suffix.lower()](path, scan)
    return written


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
    return list(prediction_cautions(result, places.points_m, set(places.components.tolist())))
