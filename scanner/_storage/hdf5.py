"""What our HDF5 files have in common: a format stamp, named dimensions and units."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from scanner import __version__
from scanner._errors import InputError
from scanner._files import replacing, require_file

SCAN = "nfscan-scan"
RESULT = "nfscan-result"
_VERSIONS = {SCAN: 1, RESULT: 1}
_INSTEAD = {
    SCAN: "is a scan, where a result is needed. Make one with nfscan reconstruct.",
    RESULT: "is a result, where a scan is needed. Name the scan that it came from.",
}


@contextmanager
def writing(path: Path, kind: str) -> Iterator[h5py.File]:
    # Nobody else knows the temporary name, and locks fail on some network shares.
    with replacing(path) as temporary, h5py.File(temporary, "w", locking=False) as file:
        file.attrs.update(format=kind, format_version=_VERSIONS[kind], written_by=f"nfscan {__version__}")
        yield file


@contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    if kind == RESULT and path.is_file() and not is_hdf5(path):
        raise InputError(f"{path} is not a result. If it holds a scan, make one with nfscan reconstruct.")
    with _opened(path) as file:
        found = str(file.attrs.get("format"))
        if found != kind:
            raise InputError(f"{path} {_INSTEAD.get(found, 'was not written by nfscan. Convert it to a field table.')}")
        require_known_version(path, file.attrs["format_version"], _VERSIONS[kind])
        yield file


def require_known_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path} has format version {version}, and this nfscan reads up to {newest}. Update nfscan.")


def is_hdf5(path: Path) -> bool:
    try:
        return path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))
    except OSError:
        return False


def is_result(path: Path) -> bool:
    if not (path.is_file() and is_hdf5(path)):
        return False
    with _opened(path) as file:
        return str(file.attrs.get("format")) == RESULT


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    require_file(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {path}: it is damaged, cut short or not an nfscan file ({error}). Copy it again."
        ) from error


def put_dimension(group: h5py.Group, name: str, labels: ArrayLike, units: str = "") -> None:
    put(group, name, labels, (), units)
    group[name].make_scale(name)


def put(group: h5py.Group, name: str, values: ArrayLike, dimensions: tuple[str, ...], units: str = "") -> None:
    """Complex arrays become NAME_real and NAME_imag, which every HDF5 and netCDF reader understands."""
    data = np.asarray(values)
    if np.iscomplexobj(data):
        put(group, f"{name}_real", data.real, dimensions, units)
        put(group, f"{name}_imag", data.imag, dimensions, units)
        return
    if data.dtype.kind == "U":
        dataset = group.create_dataset(name, data=data.astype(object), dtype=h5py.string_dtype())
    else:
        dataset = group.create_dataset(name, data=data, fletcher32=data.size > 0)
    if units:
        dataset.attrs["units"] = units
    for index, dimension in enumerate(dimensions):
        dataset.dims[index].attach_scale(group[dimension])


def has(group: h5py.Group, name: str) -> bool:
    return name in group or f"{name}_real" in group


def get(group: h5py.Group, name: str) -> NDArray[Any]:
    if f"{name}_real" in group:
        return group[f"{name}_real"][()] + 1j * group[f"{name}_imag"][()]
    dataset = group[name]
    return dataset.asstr()[()].astype(str) if h5py.check_string_dtype(dataset.dtype) else dataset[()]
