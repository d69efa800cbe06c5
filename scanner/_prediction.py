"""Where a result's model should not be trusted."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._result import Result
from scanner._scan import Scan
from scanner._units import SPEED_OF_LIGHT_M_S, millimetres

_CLOSE_WAVELENGTHS = 0.05


def prediction_cautions(result: Result, points_m: NDArray[np.float64], components: set[str]) -> Iterator[str]:
    scan, found = result.scan, result.reconstructions[0]
    if found.method == "surface":
        from recon._surface.placement import too_close

        safe_m = max(one.figures["safe_distance_m"] for one in result.reconstructions)
        mesh = recon.Mesh(found.curves["vertices_m"], found.curves["triangles"].astype(np.intp))
        if count := np.count_nonzero(too_close(mesh, points_m, safe_m)):
            yield f"{count} rows lie inside the mesh or within {millimetres(safe_m)} of it, where the model fails."
    elif count := np.count_nonzero(points_m[:, 2] < scan.points_m[:, 2].min() - 1e-6):
        yield f"{count} rows lie lower than the scan, where the model is far less certain than above it."
    scanned = set(scan.components.tolist())
    other_field = {name[0] for name in components} - {name[0] for name in scanned}
    if other_field and is_close_scan(scan, found):
        yield (
            f"{other_field.pop()} was not scanned, and this close to a device it does not follow from the other "
            "field. It can be "
            "off by 10 dB or more. Reconstruct with --board, or scan it too."
        )
    if len(scanned) == 1 and (others := components - scanned):
        yield f"Only {scanned.pop()} was scanned, so {', '.join(sorted(others))} lacks what that does not show."
    if not scan.calibrated:
        yield "The scan is uncalibrated, so the values are relative, not V/m or A/m."


def is_close_scan(scan: Scan, found: recon.Reconstruction) -> bool:
    """Whether free currents were fitted deep in the near field, where E and H tell little of each other."""
    if found.method == "traces" or not len(centres_m := found.model.elements.centres_m):
        return False
    height_m = scan.points_m[:, 2].min() - centres_m[:, 2].max()
    return bool(0 < height_m < _CLOSE_WAVELENGTHS * SPEED_OF_LIGHT_M_S / found.model.frequency_hz)
