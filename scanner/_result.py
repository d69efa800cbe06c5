"""A result in memory, and how a scan becomes one."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import recon
from scanner._components import COMPONENTS, to_probes
from scanner._errors import InputError, RunError
from scanner._scan import Scan, at_columns, frequency_index
from scanner._spectrum import default_frequencies_hz
from scanner._units import hertz

_COUNTS = ("rank", "modes", "elements")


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
        methods = {found.method for found in self.reconstructions}
        return {
            "method": methods.pop() if len(methods) == 1 else "auto",
            "complete": self.scan.complete,
            "frequencies": [
                {
                    "frequency_hz": found.model.frequency_hz,
                    "method": found.method,
                    "choice": found.choice,
                    "residual": found.residual,
                    **{name: round(value) if name in _COUNTS else value for name, value in found.figures.items()},
                    **found.details,
                    "sources": [
                        {key: value for key, value in asdict(source).items() if value is not None}
                        for source in found.sources
                    ],
                    "warnings": list(found.warnings),
                }
                for found in self.reconstructions
            ],
        }


def reconstruct(
    scan: Scan,
    method: str = "auto",
    options: recon.Options | None = None,
    *,
    frequencies_hz: Iterable[float] | None = None,
    board: recon.Board | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Find the sources at every frequency of the scan, or at those given. Flagged readings are left out.

    Of a whole spectrum without phase, only the strongest lines are taken. `board` is for the method traces.
    `progress(done, total)` is called after each frequency.
    """
    if method not in recon.METHODS:
        raise InputError(f"{method!r} is not a method. Choose from {', '.join(recon.METHODS)}.")
    if not scan.done:
        raise InputError("The scan has no readings yet. Go on with nfscan resume.")
    wanted_hz = default_frequencies_hz(scan) if frequencies_hz is None else frequencies_hz
    columns = sorted({frequency_index(scan.frequencies_hz, frequency_hz) for frequency_hz in wanted_hz})
    if not columns:
        raise InputError("No frequency was chosen. Give at least one, or leave the choice out.")
    options = options or recon.Options()
    if options.source_box_m is None and (box_m := scan.record.get("box_m")):
        options = replace(options, source_box_m=tuple(map(tuple, box_m)))  # type: ignore[arg-type]
    used = at_columns(scan, columns)
    found = []
    for frequency_hz in used.frequencies_hz:
        try:
            samples = used.pair_samples(frequency_hz) if used.pairs else used.samples(frequency_hz)
            found.append(recon.reconstruct(samples, method, options, board=board))
        except recon.ReconstructionError as error:
            raise InputError(f"Cannot reconstruct {scan.name} at {hertz(frequency_hz)}: {error}") from None
        except MemoryError:
            raise RunError("The memory ran out. Choose a coarser source step, or the method fourier.") from None
        if progress:
            progress(len(found), len(columns))
    return Result(scan=used, options=options, reconstructions=tuple(found))
