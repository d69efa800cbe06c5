"""A result in memory."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import recon
from scanner._components import COMPONENTS, to_probes
from scanner._errors import InputError
from scanner._scan import Scan, frequency_index

_COUNTS = ("rank", "modes", "elements", "iterations", "unknowns")


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The sources found at each frequency, and the field values that they came from."""

    scan: Scan  # at the reconstructed frequencies, without raw readings
    options: recon.Options
    reconstructions: tuple[recon.Reconstruction, ...]  # by ascending frequency

    def at(self, frequency_hz: float) -> recon.Reconstruction:
        return self.reconstructions[frequency_index(self.scan.frequencies_hz, frequency_hz)]

    @property
    def has_phase(self) -> bool:
        """False for a scan of magnitudes, and for a modulated source, whose modes add in power."""
        return self.scan.has_phase and all(found.model.weights.ndim == 1 for found in self.reconstructions)

    def field(self, frequency_hz: float, points_m: ArrayLike, component: str) -> NDArray[np.complex128]:
        """One component of the model's field, such as "Ey", at points of shape (n, 3).

        It has shape (n,), or (n, modes) for a modulated source.
        """
        points = np.atleast_2d(np.asarray(points_m, dtype=float))
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise InputError("The points must be finite, in an array of shape (n, 3).")
        if component not in COMPONENTS:
            raise InputError(f"{component!r} is not a component. Use one of {' '.join(COMPONENTS)}.")
        try:
            return self.at(frequency_hz).model.field(to_probes(points, np.full(len(points), component)))
        except recon.ReconstructionError as error:
            raise InputError(str(error)) from None

    def magnitude(self, frequency_hz: float, points_m: ArrayLike, component: str) -> NDArray[np.float64]:
        """The amplitude of `field`; for a modulated source, its root mean square over time."""
        field = self.field(frequency_hz, points_m, component)
        return np.linalg.norm(field.reshape(len(field), -1), axis=1)

    def summary(self) -> dict[str, Any]:
        """What `nfscan reconstruct --json` prints."""
        return summary_of(self.scan, [frequency_summary(found) for found in self.reconstructions])


def summary_of(scan: Scan, frequencies: list[dict[str, Any]]) -> dict[str, Any]:
    methods = {found["method"] for found in frequencies}
    return {
        "method": methods.pop() if len(methods) == 1 else "auto",
        "complete": scan.complete,
        "frequencies": frequencies,
    }


def frequency_summary(found: recon.Reconstruction) -> dict[str, Any]:
    return {
        "frequency_hz": found.model.frequency_hz,
        "method": found.method,
        "choice": found.choice,
        "residual": found.residual,
        **{name: round(value) if name in _COUNTS else value for name, value in found.figures.items()},
        **found.details,
        "sources": [{key: value for key, value in asdict(one).items() if value is not None} for one in found.sources],
        "warnings": list(found.warnings),
    }
