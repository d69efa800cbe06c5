"""A source model as a list of point dipoles."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._files import replacing
from scanner._formats.arrays import write_arrays
from scanner._result import Result
from scanner._tables.fields import name_note
from scanner._units import SPEED_OF_LIGHT_M_S, millimetres

_NODES_PER_HALF = 4


def model_cautions(result: Result) -> list[str]:
    """What whoever puts the model into a simulator must know."""
    models = [found.model for found in result.reconstructions]
    cautions = [
        f"The model needs a conducting plane at z = {millimetres(z_m)}. Add it in the simulator."
        for z_m in {model.ground_z_m for model in models}
        if z_m is not None
    ]
    if any(model.weights.ndim > 1 and model.weights.shape[1] > 1 for model in models):
        cautions.append("The source has several independent modes. Simulate each alone and add the powers.")
    if not result.scan.has_phase:
        cautions.append("The scan had no phase. The model's phases are inferred and may not be the device's.")
    if not result.scan.calibrated:
        cautions.append("The scan is uncalibrated. The model's strength is relative.")
    return cautions


def write_dipoles(path: Path, result: Result) -> None:
    tables = [_columns(found.model) for found in result.reconstructions]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    notes = [
        "Point dipoles. Moments are peak values with exp(+jwt): A m if electric and V m if magnetic.",
        *model_cautions(result),
    ]
    if path.suffix.lower() != ".csv":
        write_arrays(path, {"name": result.scan.name, "notes": " ".join(notes), **columns})
        return
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"# {note}\n" for note in (name_note(result.scan.name), *notes))
        file.write(",".join(columns) + "\n")
        file.writelines(",".join(map(str, row)) + "\n" for row in zip(*columns.values(), strict=True))


def _columns(model: recon.SourceModel) -> dict[str, NDArray[Any]]:
    element, along_m, factors = _point_dipoles(model)
    elements = model.elements.take(element)
    moments = model.weights.reshape(len(model.weights), -1)[element] * factors[:, None]
    mode, row = np.nonzero(moments.T)
    centres_m = elements.centres_m + along_m[:, None] * elements.directions
    return {
        "frequency_hz": np.full(len(row), model.frequency_hz),
        "mode": mode + 1,
        "kind": np.where(elements.kinds[row] == recon.Kind.MAGNETIC, "magnetic", "electric"),
        **{f"{axis}_m": centres_m[row, place] for place, axis in enumerate("xyz")},
        **{f"u{axis}": elements.directions[row, place] for place, axis in enumerate("xyz")},
        "moment_real": moments[row, mode].real,
        "moment_imag": moments[row, mode].imag,
    }


def _point_dipoles(model: recon.SourceModel) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.float64]]:
    """The element of each dipole, its place along it, and its moment per unit weight.

    A filament of length L carries sin(k (L/2 - |s|)) / sin(k L/2), or if it is a half sinusoid
    sin(k (L/2 - s)) / sin(k L), at s from its centre. It is sampled at Gauss-Legendre nodes on each half.
    """
    kinds, k = model.elements.kinds, 2 * np.pi * model.frequency_hz / SPEED_OF_LIGHT_M_S
    is_filament = np.isin(kinds, (recon.Kind.SINUSOID, recon.Kind.HALF_SINUSOID))
    points, filaments = np.flatnonzero(~is_filament), np.flatnonzero(is_filament)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_HALF)
    half_m = model.elements.lengths_m[filaments, None] / 2
    along_m = half_m * np.concatenate([nodes - 1, nodes + 1]) / 2
    whole = kinds[filaments, None] == recon.Kind.SINUSOID
    current = np.sin(k * (half_m - np.where(whole, np.abs(along_m), along_m))) / np.sin(k * half_m * (2 - whole))
    return (
        np.concatenate([points, filaments.repeat(2 * _NODES_PER_HALF)]),
        np.concatenate([np.zeros(len(points)), along_m.ravel()]),
        np.concatenate([np.ones(len(points)), (current * half_m * np.tile(weights, 2) / 2).ravel()]),
    )
