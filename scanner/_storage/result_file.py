"""A result as an HDF5 file. docs/file-formats.md describes the layout."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import recon
from scanner._files import PathLike
from scanner._result import Result
from scanner._scan import Scan
from scanner._storage.hdf5 import RESULT, get, put, put_dimension, reading, writing
from scanner._storage.scan_file import get_scan, put_scan


def write_result_file(path: Path, result: Result) -> None:
    with result_writer(path, result.scan, result.options) as write:
        for reconstruction in result.reconstructions:
            write(reconstruction)


@contextmanager
def result_writer(path: Path, scan: Scan, options: recon.Options) -> Iterator[Callable[[recon.Reconstruction], None]]:
    """Yields a function that adds the next frequency's reconstruction. The file appears when the block ends well."""
    with writing(path, RESULT) as file:
        file.attrs["options"] = json.dumps(asdict(options))
        put_scan(file.create_group("scan"), scan)
        groups = file.create_group("reconstructions")
        yield lambda found: _put_reconstruction(groups.create_group(str(len(groups))), found)


def open_result(path: PathLike) -> Result:
    """Read a result file."""
    with reading(Path(path), RESULT) as file:
        groups = file["reconstructions"]
        return Result(
            scan=get_scan(file["scan"]),
            options=_options(json.loads(file.attrs["options"])),
            reconstructions=tuple(_get_reconstruction(groups[str(index)]) for index in range(len(groups))),
        )


def _options(stored: dict[str, Any]) -> recon.Options:
    if box_m := stored.get("source_box_m"):
        stored["source_box_m"] = tuple(map(tuple, box_m))
    return recon.Options(**stored)


def _put_reconstruction(group: h5py.Group, found: recon.Reconstruction) -> None:
    model, elements = found.model, found.model.elements
    group.attrs.update(
        method=found.method,
        choice=found.choice,
        frequency_hz=model.frequency_hz,
        residual=found.residual,
        sources=json.dumps([asdict(source) for source in found.sources]),
        figures=json.dumps(dict(found.figures)),
        warnings=json.dumps(found.warnings),
        details=json.dumps(dict(found.details)),
    )
    if model.ground_z_m is not None:
        group.attrs["ground_z_m"] = model.ground_z_m
    put_dimension(group, "element", np.arange(len(model.weights)))
    put_dimension(group, "axis", list("xyz"))
    put(group, "centres_m", elements.centres_m, ("element", "axis"), "m")
    put(group, "directions", elements.directions, ("element", "axis"))
    put(group, "lengths_m", elements.lengths_m, ("element",), "m")
    put(group, "kinds", elements.kinds, ("element",))
    if model.weights.ndim > 1:
        put_dimension(group, "mode", np.arange(model.weights[0].size))
    put(group, "weights", model.weights, ("element", "mode")[: model.weights.ndim])
    curves = group.create_group("curves")
    for name, values in found.curves.items():
        put(curves, name, values, ())


def _get_reconstruction(group: h5py.Group) -> recon.Reconstruction:
    attributes = group.attrs
    elements = recon.Elements(*(get(group, name) for name in ("centres_m", "directions", "lengths_m", "kinds")))
    ground_z_m = float(attributes["ground_z_m"]) if "ground_z_m" in attributes else None
    return recon.Reconstruction(
        method=attributes["method"],
        choice=attributes["choice"],
        model=recon.SourceModel(float(attributes["frequency_hz"]), elements, get(group, "weights"), ground_z_m),
        sources=tuple(recon.Source(**source) for source in json.loads(attributes["sources"])),
        residual=float(attributes["residual"]),
        figures=json.loads(attributes["figures"]),
        curves={name: get(group["curves"], name) for name in group["curves"]},
        warnings=tuple(json.loads(attributes["warnings"])),
        details=json.loads(attributes["details"]),
    )
