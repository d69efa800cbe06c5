"""Scans of several faces of a box, brought into the box's own frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner._errors import InputError
from scanner._scan import PairReadings, Scan, followed_field
from scanner._units import hertz_list

# The scan's x, y and z in the box's frame. Each side is seen from outside, with the box's top up.
FACES = {
    "top": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "bottom": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
    "front": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
    "back": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
    "left": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
    "right": ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
}


def combine_faces(faces: Mapping[str, Scan], size_m: Sequence[float]) -> Scan:
    """One dual-probe scan from those of a box's faces, each measured with the face at z = 0 and its middle at 0, 0.

    In the result the top is at z = 0, centred, and the front faces -y. `size_m` is along x, y and z.
    """
    size = np.array(size_m, dtype=float)
    if size.shape != (3,) or not (np.isfinite(size) & (size > 0)).all():
        raise InputError("The box needs three lengths above zero, along x, y and z.")
    if not faces:
        raise InputError(f"No face is given. Name at least one of {', '.join(FACES)}.")
    first = next(iter(faces.values()))
    for name, scan in faces.items():
        _require_like(name, scan, first)
    parts = [_in_box_frame(np.array(FACES[name], dtype=float), scan, size) for name, scan in faces.items()]
    columns: dict[str, Any] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    own = {key: columns.pop(key) for key in ("points_m", "components", "flags")}
    pairs = PairReadings(**columns)
    half_x, half_y, half_z = (size / 2).tolist()
    return Scan(
        name=first.name,
        frequencies_hz=first.frequencies_hz,
        field=followed_field(pairs),
        complete=all(scan.complete for scan in faces.values()),
        calibrated=first.calibrated,
        probe_length_m=first.probe_length_m,
        pairs=pairs,
        record={
            "box_m": [[-half_x, half_x], [-half_y, half_y], [-2 * half_z, 0.0]],
            "faces": {name: scan.record for name, scan in faces.items()},
            "simulated": any(scan.record.get("simulated") for scan in faces.values()),
            "cautions": [f"{name}: {text}" for name, scan in faces.items() for text in scan.record.get("cautions", [])],
        },
        **own,
    )


def _require_like(name: str, scan: Scan, first: Scan) -> None:
    if name not in FACES:
        raise InputError(f"{name!r} is not a face. Choose from {', '.join(FACES)}.")
    if not scan.pairs or "box_m" in scan.record:
        raise InputError(f"The scan of the {name} is not a dual-probe scan of one face. Only those can be combined.")
    if not np.isin([name[1:] for name in {*scan.components, *scan.pairs.ref_components}], list("xyz")).all():
        raise InputError(f"The scan of the {name} has theta or phi components. A face needs x, y or z.")
    same_size = len(scan.frequencies_hz) == len(first.frequencies_hz)
    if not (same_size and np.allclose(scan.frequencies_hz, first.frequencies_hz, rtol=1e-6, atol=0)):
        raise InputError(
            f"The scan of the {name} is at {hertz_list(scan.frequencies_hz)}, and the first at "
            f"{hertz_list(first.frequencies_hz)}. Measure every face in the same bands."
        )
    if (scan.calibrated, scan.probe_length_m) != (first.calibrated, first.probe_length_m):
        raise InputError(f"The scan of the {name} has another probe or calibration than the first. Use one for all.")


def _in_box_frame(axes: NDArray[np.float64], scan: Scan, size_m: NDArray[np.float64]) -> dict[str, Any]:
    pairs = scan.pairs
    assert pairs
    middle_m = (axes[2] - (0, 0, 1)) * size_m / 2
    components, signs = _turned(axes, scan.components)
    ref_components, ref_signs = _turned(axes, pairs.ref_components)
    return {
        "points_m": scan.points_m @ axes + middle_m,
        "components": components,
        "flags": scan.flags,
        "ref_points_m": pairs.ref_points_m @ axes + middle_m,
        "ref_components": ref_components,
        "cross": pairs.cross * (signs * ref_signs)[:, None],
        "power": pairs.power,
        "ref_power": pairs.ref_power,
    }


def _turned(axes: NDArray[np.float64], components: NDArray[np.str_]) -> tuple[NDArray[np.str_], NDArray[np.float64]]:
    """Each component's name in the box's frame, and its sign there."""
    names, index = np.unique(components, return_inverse=True)
    directions = axes[["xyz".index(name[1]) for name in names]]
    turned = [name[0] + "xyz"[np.abs(direction).argmax()] for name, direction in zip(names, directions, strict=True)]
    return np.array(turned)[index], directions.sum(axis=1)[index]
