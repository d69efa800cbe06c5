"""Checks of the samples and options that the method surface is given."""

from numbers import Integral

import numpy as np

from recon._kernels import ETA_OHMS, TOUCHING_M, wavenumber
from recon._types import Options, Probes, Real, ReconstructionError, Samples

_FEWEST_POINTS = 4
_MOST_STARTS = 1000


def check_options(options: Options, *, has_phase: bool) -> None:
    if options.currents not in (None, "electric", "magnetic", "both"):
        raise ReconstructionError(f"There are no {options.currents!r} currents. Choose electric, magnetic or both.")
    if options.variant not in (None, "published"):
        raise ReconstructionError(
            f"The method surface has no variant {options.variant!r}. Leave it out, or choose published."
        )
    if options.ground_z_m is not None and not np.isfinite(options.ground_z_m):
        raise ReconstructionError(f"The ground plane is at z = {options.ground_z_m}. Give a finite height.")
    if has_phase and (options.variant is not None or options.starts is not None):
        raise ReconstructionError(
            "The variant and the number of starts are for scans without phase, and this one has it. Leave them out."
        )
    if options.starts is None:
        return
    if options.variant is not None:
        raise ReconstructionError("The published iteration has one fixed start. Leave the number of starts out.")
    if not (isinstance(options.starts, Integral) and 1 <= options.starts <= _MOST_STARTS):
        raise ReconstructionError(
            f"The number of starts is {options.starts}. Give a whole number from 1 to {_MOST_STARTS}."
        )


def checked(samples: Samples, ground_z_m: float | None) -> Samples:
    """The samples in an order of their own, so that the order of the rows cannot matter."""
    given, values = samples.probes, np.asarray(samples.values, dtype=np.complex128)
    points_m, directions = (np.asarray(array, dtype=float) for array in (given.points_m, given.directions))
    probes = Probes(points_m, directions, np.asarray(given.magnetic, dtype=bool), given.length_m)
    if not points_m.shape == directions.shape == (*values.shape, 3) == (*probes.magnetic.shape, 3):
        raise ReconstructionError("The readings and the probes differ in number. Give one probe for each reading.")
    if not all(np.isfinite(array).all() for array in (values, points_m, directions)):
        raise ReconstructionError("A reading or its place is not a number. Correct or remove it.")
    if len(np.unique(points_m, axis=0)) < _FEWEST_POINTS:
        raise ReconstructionError(f"The scan has fewer than {_FEWEST_POINTS} points. Scan an area.")
    if not values.any():
        raise ReconstructionError("Every reading is zero. Check the probe, its cable and the source.")
    if not 0 <= wavenumber(samples.frequency_hz) * probes.length_m < 1.9 * np.pi:
        raise ReconstructionError(
            f"The probe is {probes.length_m * 1e3:g} mm long. Give a length from 0 to well under the wavelength."
        )
    if ground_z_m is not None and points_m[:, 2].min() < ground_z_m - TOUCHING_M:
        raise ReconstructionError(
            f"A scan point at z = {points_m[:, 2].min() * 1e3:g} mm lies under the ground plane at "
            f"z = {ground_z_m * 1e3:g} mm. Lower the ground plane, or leave such points out."
        )
    order = np.lexsort((np.abs(values), *directions.T, probes.magnetic, *points_m.T))
    values = values if samples.has_phase else np.abs(values).astype(np.complex128)
    return Samples(samples.frequency_hz, probes.take(order), values[order], samples.has_phase)


def row_weights(samples: Samples) -> Real:
    """Factors that bring the readings of E, and those of H, to an rms of 1. Neither kind then drowns the other."""
    magnetic, sizes = samples.probes.magnetic, np.abs(samples.values)
    impedances = np.where(magnetic, ETA_OHMS, 1.0)
    peak, weights = (sizes * impedances).max(), np.empty(len(sizes))
    for kind in np.unique(magnetic):
        rows = magnetic == kind
        rms = np.sqrt(np.mean((sizes * impedances / peak)[rows] ** 2))
        weights[rows] = impedances[rows] / (peak * max(rms, 1e-3))
    return weights
