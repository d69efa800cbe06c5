"""A source model as E and H on a box around it, which by Love's equivalence radiate as it does outside the box."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._files import replacing
from scanner._result import Result
from scanner._scan import MISSING, MOST_VALUES, Scan
from scanner._units import SPEED_OF_LIGHT_M_S, millimetres

MOST_POINTS = 200_000
_COMPONENTS = ("Ex", "Ey", "Ez", "Hx", "Hy", "Hz")


@dataclass(frozen=True)
class Box:
    low_m: NDArray[np.float64]
    high_m: NDArray[np.float64]
    points_m: NDArray[np.float64]  # the centres of the cells of each face


def box_around(result: Result, margin_m: float | None, step_m: float | None) -> Box:
    """By default as far from the sources as the probe was. Over a ground plane, it stands on that and has no floor."""
    from scipy.spatial import KDTree

    models = [found.model for found in result.reconstructions]
    ends_m = np.concatenate(
        [
            model.elements.centres_m + side * model.elements.lengths_m[:, None] * model.elements.directions
            for model in models
            for side in (-0.5, 0.5)
        ]
    )
    if not len(ends_m):
        raise InputError("The result has no sources, so there is nothing to put a box around.")
    if margin_m is None:
        margin_m = float(KDTree(ends_m).query(result.scan.points_m)[0].min())
    if step_m is None:
        step_m = min(margin_m / 2, SPEED_OF_LIGHT_M_S / models[-1].frequency_hz / 10)
    if not (1e-9 < margin_m < 1e6 and 1e-9 < step_m < 1e6):
        raise InputError("--margin and --step must be lengths above 0. Write them like 10mm.")
    low_m, high_m = ends_m.min(axis=0) - margin_m, ends_m.max(axis=0) + margin_m
    ground_z_m = models[0].ground_z_m
    if grounded := ground_z_m is not None and low_m[2] <= ground_z_m:
        low_m[2] = ground_z_m
    counts = [math.ceil(size_m / step_m - 1e-9) or 1 for size_m in high_m - low_m]
    total = 2 * sum(counts[axis] * counts[axis - 1] for axis in range(3))
    if total > (most := min(MOST_POINTS, MOST_VALUES // (len(_COMPONENTS) * len(models)))):
        raise InputError(
            f"The box would have {total} points {millimetres(step_m)} apart, over the limit of {most}. "
            "Give a larger --step, and a --margin of twice that."
        )
    cells_m = [
        low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in zip(low_m, high_m, counts, strict=True)
    ]
    faces = [
        np.stack(np.meshgrid(*cells_m[:axis], [side_m[axis]], *cells_m[axis + 1 :], indexing="ij"), -1).reshape(-1, 3)
        for axis in range(3)
        for side_m in (low_m, high_m)
        if not (grounded and axis == 2 and side_m is low_m)
    ]
    return Box(low_m, high_m, np.concatenate(faces))


def fields_on(box: Box, result: Result) -> list[Scan]:
    """A scan for each mode, at the frequencies that have this mode."""
    frequencies_hz = result.scan.frequencies_hz
    points_m = np.tile(box.points_m, (len(_COMPONENTS), 1))
    fields = [
        np.concatenate([result.field(at_hz, box.points_m, name) for name in _COMPONENTS]).reshape(len(points_m), -1)
        for at_hz in frequencies_hz
    ]
    scans = []
    for mode in range(max(field.shape[1] for field in fields)):
        columns = [column for column, field in enumerate(fields) if field.shape[1] > mode]
        values = np.column_stack([fields[column][:, mode] for column in columns])
        scans.append(
            Scan(
                name=result.scan.name,
                frequencies_hz=frequencies_hz[columns],
                points_m=points_m,
                components=np.repeat(_COMPONENTS, len(box.points_m)),
                field=values,
                flags=np.where(np.isfinite(values), 0, MISSING).astype(np.uint8),
                complete=True,
                calibrated=result.scan.calibrated,
            )
        )
    return scans


def write_nfd(path: Path, box: Box, fields: Scan) -> None:
    """HFSS's near-field source: the values, and an .and file that describes them."""
    names = [f"{frequency_hz / 1e9:.15g}GHz" for frequency_hz in fields.frequencies_hz]
    count = len(box.points_m)
    with replacing(path) as temporary, temporary.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"#Index, X, Y, Z, {', '.join(f'{name}(real, imag)' for name in _COMPONENTS)}\n")
        file.write(f"Frequencies {len(names)}\n")
        for name, column in zip(names, fields.field.T, strict=True):
            values = np.ascontiguousarray(column.reshape(-1, count).T).view(float)
            file.write(f"Frequency {name}\n")
            np.savetxt(file, np.column_stack([np.arange(count) + 1, box.points_m, values]), "%.12g", ",")

    def triple(lengths_m: NDArray[np.float64]) -> str:
        return ",".join(f"{length_m * 1e3:.9g}mm" for length_m in lengths_m)

    header = {"type": "nfd", "fields": "EH", "fsweep": ",".join(names), "geometry": "box"}
    header |= {"center": triple((box.low_m + box.high_m) / 2), "size": triple(box.high_m - box.low_m)}
    sections = {
        "NearFieldHeader": [f"{key}='{value}'" for key, value in header.items()],
        "NearFieldData": [f'FreqData("{name}","{path.name}")' for name in names],
    }
    with replacing(path.with_suffix(".and")) as temporary, temporary.open("w", encoding="utf-8") as file:
        for section, lines in sections.items():
            file.writelines([f"$begin '{section}'\n", *(f"\t{line}\n" for line in lines), f"$end '{section}'\n"])
