"""How far to trust a scan and a fit."""

import math

import numpy as np
import scipy

from recon._kernels import wavenumber
from recon._scan import Scan
from recon._types import Complex, ReconstructionError, Source

_NEGLIGIBLE_DB = 25.0
_STEP_TOLERANCE = 1.03  # lets a step of half a wavelength pass far from the sources
_POOR_RESIDUAL = 0.5
_NOTABLE_RESIDUAL = 0.1
_NOISE_LIKE_CORRELATION = 0.4
_ILL_CONDITIONED = 1e4


def sampling_advice(step_m: float, height_m: float, frequency_hz: float) -> str | None:
    """None if the step samples the field well enough at this height above the sources, else a sentence with a remedy.

    The limit is half a wavelength far away, and 1.09 heights close up.
    """
    if not (0 < step_m < math.inf and 0 < height_m < math.inf):
        raise ReconstructionError(
            f"The step is {step_m * 1e3:g} mm and the height above the sources {height_m * 1e3:g} mm. "
            "Make both greater than zero."
        )
    limit_m = largest_step_m(height_m, frequency_hz)
    if step_m <= _STEP_TOLERANCE * limit_m:
        return None
    return (
        f"A step of {step_m * 1e3:.4g} mm undersamples the field {height_m * 1e3:.4g} mm above the sources at "
        f"{frequency_hz / 1e6:g} MHz: use a step of {float(f'{limit_m * 1e3:.3g}'):g} mm or less."
    )


def largest_step_m(height_m: float, frequency_hz: float) -> float:
    """pi / sqrt(k^2 + (2.88 / h)^2), which gives two samples a period to every wave that arrives less than 25 dB down.

    A wave with the transverse wavenumber kt > k decays as exp(-h sqrt(kt^2 - k^2)).
    """
    return math.pi / math.hypot(wavenumber(frequency_hz), _NEGLIGIBLE_DB * math.log(10) / 20 / height_m)


def warnings_for(
    scan: Scan, fitted: Complex, residual: float, kappa: float, sources: tuple[Source, ...]
) -> tuple[str, ...]:
    warnings = []
    if not sources:
        warnings.append(
            "No source stands out from the noise. Check that the device is on and that the phase has a reference, "
            "then scan closer or average more."
        )
    elif residual > _POOR_RESIDUAL or (
        residual > _NOTABLE_RESIDUAL and _correlation(scan, scan.values - fitted) > _NOISE_LIKE_CORRELATION
    ):
        warnings.append(
            f"The fit is poor: it leaves a residual of {residual:.0%}. Either the scan is noisy, or the source plane, "
            "the ground plane or a setting of the method does not suit the device."
        )
    if advice := sampling_advice(max(scan.steps_m), scan.height_m, scan.frequency_hz):
        warnings.append(advice)
    points = scan.probes.points_m[:, :2]
    low, high = points.min(axis=0), points.max(axis=0)
    if any(((s.x_m, s.y_m) < low).any() or ((s.x_m, s.y_m) > high).any() for s in sources):
        warnings.append("A source lies outside the scanned area, so its place and level are uncertain. Widen the scan.")
    if kappa > _ILL_CONDITIONED:
        warnings.append(
            f"The fit is ill conditioned (kappa {kappa:.2g}), so noise may dominate its currents and predictions. "
            "Use the method auto with its defaults."
        )
    return tuple(warnings)


def _correlation(scan: Scan, residuals: Complex) -> float:
    """Between neighbouring readings of one component. Noise has none; a field that the model missed has much."""
    probes = scan.probes
    rows = np.c_[probes.points_m, 1e6 * probes.directions, 1e6 * probes.magnetic]
    neighbours = scipy.spatial.KDTree(rows).query(rows, k=2)[1][:, 1]
    return float(abs(np.vdot(residuals, residuals[neighbours])) / np.vdot(residuals, residuals).real)
