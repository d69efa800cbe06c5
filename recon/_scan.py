"""Samples, checked and put in the one form that all methods work on."""

from dataclasses import dataclass

import numpy as np
import scipy

from recon._kernels import wavenumber
from recon._lattice import Lattice, find_lattice, spacing
from recon._types import Complex, Indices, Mask, Options, Probes, Real, ReconstructionError, Samples

_FEWEST_POINTS = 9
_SAME_POINT_M = 1e-7
_VALUE_DECIMALS = 9
_SCANNER_ACCURACY = 0.03  # about two degrees of phase, from cables and positioning


@dataclass(frozen=True)
class Scan:
    """Sorted readings with a peak of 1: `values * scale / row_weights` are the measured ones."""

    frequency_hz: float
    probes: Probes
    values: Complex  # (P,)
    row_weights: Real  # (P,): give E and H readings the same say
    scale: complex
    source_z_m: float
    ground_z_m: float | None
    lattice: Lattice | None  # None if the points are irregular
    steps_m: tuple[float, float]  # along x and y; for irregular points, their mean spacing

    @property
    def k(self) -> float:
        return wavenumber(self.frequency_hz)

    @property
    def wavelength_m(self) -> float:
        return 2 * np.pi / self.k

    @property
    def height_m(self) -> float:
        """Of the lowest point above the source plane."""
        return float(self.probes.points_m[:, 2].min()) - self.source_z_m

    @property
    def least_regularisation(self) -> float:
        """A wavelength up, evanescent waves are gone: weak singular values could only fit the scanner's own errors."""
        return _SCANNER_ACCURACY * min(1.0, self.height_m / self.wavelength_m) ** 2

    @property
    def is_sparse(self) -> bool:
        """Whether its points are irregular, or take less than half the nodes of their grid."""
        if self.lattice is None:
            return True
        nodes = np.prod(self.lattice.nodes.max(axis=0) + 1) * (self.lattice.layers.max() + 1)
        return bool(len(self.values) < nodes / 2)


def prepare(samples: Samples, options: Options) -> Scan:
    """Check the samples, and remove what must not affect a result: row order, scale and global phase."""
    probes, values = _checked_arrays(samples)
    wavenumber(samples.frequency_hz)
    _check_values(probes, values)
    order = np.lexsort((*probes.points_m.T, *probes.directions.T, probes.magnetic))
    probes, values = probes.take(order), values[order]
    components = np.c_[probes.magnetic, probes.directions.round(6) + 0.0]
    sensors = np.unique(components, axis=0, return_inverse=True)[1].ravel()
    _check_points(probes, sensors)
    _check_planes(probes, options)
    peak = float(np.abs(values).max())
    values = values / peak
    weights = np.where(probes.magnetic, weight_of_h(probes.magnetic, values), 1.0)
    values = values * weights
    sizes = np.abs(values)
    reference = values[np.argmax(sizes > 0.937 * sizes.max())]  # not the peak itself, which symmetry often ties
    # Rounded far below any receiver's noise, so that rescaled data gives the same bits and so the same decisions.
    values = (values / reference).round(_VALUE_DECIMALS) + 0.0
    lattice = find_lattice(probes.points_m, sensors, float(probes.points_m[:, 2].min()) - options.source_z_m)
    steps_m = lattice.steps_m if lattice else (spacing(probes.points_m, sensors),) * 2
    scale = complex(reference * peak)
    return Scan(
        samples.frequency_hz, probes, values, weights, scale, options.source_z_m, options.ground_z_m, lattice, steps_m
    )


def weight_of_h(magnetic: Mask, values: Complex) -> float:
    """The factor that gives the H readings the rms of the E readings, or 1 if there are not both."""
    if not (values[magnetic].any() and values[~magnetic].any()):
        return 1.0
    rms_e, rms_h = (np.sqrt(np.mean(np.abs(values[rows]) ** 2)) for rows in (~magnetic, magnetic))
    return float(f"{rms_e / rms_h:.3g}")


def _checked_arrays(samples: Samples) -> tuple[Probes, Complex]:
    values, given = np.asarray(samples.values, dtype=np.complex128), samples.probes
    points, directions = (np.asarray(a, dtype=np.float64) for a in (given.points_m, given.directions))
    magnetic = np.asarray(given.magnetic, dtype=np.bool_)
    count = values.size
    if (values.shape, magnetic.shape, points.shape, directions.shape) != ((count,), (count,), (count, 3), (count, 3)):
        raise ReconstructionError(
            f"There are {count} values, but points of shape {points.shape}, directions of shape {directions.shape} and "
            f"field types of shape {magnetic.shape}. Give one point, direction and type for each value."
        )
    if not np.isfinite(points).all():
        raise ReconstructionError("A point has a coordinate that is NaN or infinite. Correct or remove that row.")
    if not np.allclose(np.linalg.norm(directions, axis=1), 1, atol=1e-3):
        raise ReconstructionError("A probe direction is not a unit vector. Scale each to a length of 1.")
    return Probes(points, directions, magnetic, given.length_m), values


def _check_values(probes: Probes, values: Complex) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise ReconstructionError(
            f"{bad.sum()} of {len(values)} readings are NaN or infinite, the first at "
            f"{_place(probes.points_m[bad.argmax()])}. Remove those rows or measure them again."
        )
    if len(values) and not values.any():
        raise ReconstructionError("Every reading is zero. Check that the device is on and the probe is connected.")


def _check_points(probes: Probes, sensors: Indices) -> None:
    places = np.unique(probes.points_m.round(7) + 0.0, axis=0)
    if len(places) < _FEWEST_POINTS:
        raise ReconstructionError(
            f"Too few points: {len(places)}. Scan at least {_FEWEST_POINTS}, spread over an area, such as 3 x 3."
        )
    distances = scipy.spatial.KDTree(rows := np.c_[probes.points_m, sensors]).query(rows, k=2)[0][:, 1]
    if (repeated := distances < _SAME_POINT_M).any():
        raise ReconstructionError(
            f"Duplicate points: {repeated.sum()} readings share their position and component with another, the first "
            f"at {_place(probes.points_m[repeated.argmax()])}. Keep one of each, or average them."
        )
    length, width = np.linalg.svd(places[:, :2] - places[:, :2].mean(axis=0), compute_uv=False) / np.sqrt(len(places))
    step_along_line = np.sqrt(12) * length / len(places)
    if width <= max(_SAME_POINT_M, 0.3 * step_along_line):
        raise ReconstructionError(
            "Seen from above, all points lie on one line, which cannot place a source. Scan at least two rows."
        )


def _check_planes(probes: Probes, options: Options) -> None:
    reach_m = np.where(probes.magnetic, 0, np.abs(probes.directions[:, 2]) * probes.length_m / 2)
    lowest_m = float((probes.points_m[:, 2] - reach_m).min())
    if lowest_m < options.source_z_m < probes.points_m[:, 2].max():
        raise ReconstructionError(
            f"The scan reaches both above and below the source plane at z = {options.source_z_m * 1e3:g} mm. "
            "If it surrounds the device, use the method surface, with a mesh or a box. Otherwise put the source plane "
            "below the probe."
        )
    if options.source_z_m > lowest_m - _SAME_POINT_M:
        raise ReconstructionError(
            f"The source plane at z = {options.source_z_m * 1e3:g} mm is at or above the probe, which comes down to "
            f"z = {lowest_m * 1e3:g} mm. Set the source plane to the height of the device, below the probe."
        )
    if options.ground_z_m is not None and options.ground_z_m > options.source_z_m:
        raise ReconstructionError(
            f"The ground plane at z = {options.ground_z_m * 1e3:g} mm is above the source plane at "
            f"z = {options.source_z_m * 1e3:g} mm. Put the ground plane at or below the source plane."
        )


def _place(point_m: Real) -> str:
    return "({:g}, {:g}, {:g}) mm".format(*(point_m * 1e3).round(3))
