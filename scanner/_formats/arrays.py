"""Named arrays for MATLAB and NumPy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scanner._files import replacing
from scanner._scan import Scan


def write_scan_arrays(path: Path, scan: Scan) -> None:
    names = ("name", "frequencies_hz", "points_m", "components", "flags", "complete", "calibrated", "has_phase")
    volts = scan.raw or scan.record.get("unit") == "V"
    arrays = {
        **{name: getattr(scan, name) for name in (*names, "probe_length_m")},
        "field": np.where(scan.flags == 0, scan.field if scan.has_phase else np.abs(scan.field), np.nan),
        "unit": "V/m or A/m" if scan.calibrated else "V" if volts else "relative",
        **(vars(scan.pairs) if scan.pairs else {}),
        **({} if scan.background is None else {"background": scan.background}),
    }
    write_arrays(path, arrays)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **arrays)
            return
        from scipy.io import savemat

        # Lists of words become cell arrays, which MATLAB does not pad.
        cells = {
            name: value.astype(object)
            for name, value in arrays.items()
            if isinstance(value, np.ndarray) and value.dtype.kind == "U"
        }
        savemat(file, {**arrays, **cells}, oned_as="column", do_compression=True)
