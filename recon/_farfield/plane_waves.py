"""The far field of a planar scan by its plane-wave spectrum, with probe correction. exp(+j w t).

A probe that answers a plane wave E along u with r(u).E, and is moved over the plane z, gives

    r(u).F(u) = j k cos(theta) / (2 pi) sum reading exp(j k u.place) dx dy,      F = r exp(j k r) E

Two orientations of the probe give the two components of F. After Kerns, "Plane-Wave Scattering-Matrix Theory of
Antennas and Antenna-Antenna Interactions". Reflections between probe and antenna are neglected.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import j1

from recon._farfield.dipoles import grid_sum
from recon._farfield.pattern import Pattern, check_size, describe
from recon._farfield.sphere import angles, frame
from recon._farfield.support import Support, extent_m, scan_support
from recon._kernels import ETA_OHMS, wavenumber
from recon._lattice import find_lattice
from recon._types import Complex, Mask, Real, ReconstructionError, Samples

_INSTEAD = "Run nfscan reconstruct first, and give its result."
_QUIET_RIM_DB = -25.0
_LEVEL_WAVELENGTHS = 0.02
_GRAZING_RAD = np.pi / 2 - 1e-6


@dataclass(frozen=True)
class ProbeShape:
    """A dipole's length, a loop's diameter, or the broad and narrow side of an open-ended waveguide."""

    kind: Literal["dipole", "loop", "waveguide"]
    sizes_m: tuple[float, ...]

    def check(self, k: float, magnetic: bool) -> None:
        if magnetic != (self.kind == "loop"):
            raise ReconstructionError(
                f"A {self.kind} does not read {'H' if magnetic else 'E'}, which the scan holds. "
                f"Choose {'a loop' if magnetic else 'a dipole or a waveguide'}, or correct the scan's components."
            )
        # Beyond these the probe is cut off, or has a blind direction that no correction can undo.
        spans = [(0.5, 1.45), (0.0, 0.95)] if self.kind == "waveguide" else [(0.0, 0.95)]
        for size_m, span in zip(self.sizes_m, spans, strict=True):
            low_m, high_m = np.array(span) * 2 * np.pi / k
            if not low_m < size_m < high_m:
                raise ReconstructionError(
                    f"A {self.kind} of {size_m * 1e3:g} mm cannot serve at this frequency. That size must lie between "
                    f"{low_m * 1e3:.4g} and {high_m * 1e3:.4g} mm. Check it and its unit."
                )

    def gains(self, k: float, along: Real, across: Real, up: Real) -> tuple[Real, Real]:
        """The response to E along theta and along phi, over a point probe's; 1 on the z axis for E probes.

        The arguments are the direction's cosines with the probe's axis, with the other axis in the plane, and with z.
        The dipole has a sinusoidal current and the loop a uniform one. The waveguide's is the Stratton-Chu integral of
        its matched TE10 aperture, from Yaghjian, "Approximate Formulas for the Far Field and Gain of Open-Ended
        Rectangular Waveguide".
        """
        half = k * self.sizes_m[0] / 2
        if self.kind == "waveguide":
            beta, x = np.sqrt(1 - (np.pi / 2 / half) ** 2), half * across / np.pi
            aperture = np.pi / 4 * (np.sinc(x + 0.5) + np.sinc(x - 0.5)) / (1 + beta)
            aperture *= np.sinc(k * self.sizes_m[1] * along / (2 * np.pi))
            return aperture * (1 + beta * up) / up, aperture * (up + beta)
        if self.kind == "loop":
            x = np.maximum(half * np.hypot(across, up), 1e-9)
            return 2 * j1(x) / x, 2 * j1(x) / x
        arm = half / (2 * np.pi)  # in wavelengths
        gain = np.sinc(arm * (1 + along)) * np.sinc(arm * (1 - along)) / np.sinc(arm) ** 2
        return gain, gain


def plane_wave_pattern(
    samples: Samples,
    probe: ProbeShape | None = None,
    source_z_m: float = 0.0,
    reference_rad: float | None = None,
    cuts_rad: Sequence[float] = (),
) -> tuple[Pattern, list[str]]:
    """The pattern above a scan of E or H along x and y, and warnings. A component that is missing counts as zero."""
    k = wavenumber(samples.frequency_hz)
    points_m, axes_m, values, magnetic, warnings = _on_a_grid(samples, k, source_z_m)
    if probe is None and samples.probes.length_m and not magnetic:
        probe = ProbeShape("dipole", (samples.probes.length_m,))
    if probe:
        probe.check(k, magnetic)
    steps_m = np.array([axis[1] - axis[0] for axis in axes_m[:2]])
    radius_m = float(np.hypot(np.ptp(axes_m[0]), np.ptp(axes_m[1]))) / 2
    check_size(samples.frequency_hz, radius_m)

    def far_field(directions: Real) -> Complex:
        theta, phi = angles(directions)
        towards, along_theta, along_phi = frame(np.minimum(theta, _GRAZING_RAD), phi)
        sums = grid_sum(axes_m, values.reshape(-1, 2), k * towards) * towards[:, 2:] * (0.5j * k / np.pi)
        # H = u x E / eta
        sensed = (along_phi / ETA_OHMS, -along_theta / ETA_OHMS) if magnetic else (along_theta, along_phi)
        response = np.stack(sensed, axis=-1)[:, :2]  # (D, orientation, component of F)
        if probe:
            x, y, z = towards.T
            response *= np.array([probe.gains(k, x, y, z), probe.gains(k, y, x, z)]).transpose(2, 0, 1)
        field = np.linalg.solve(response, sums[..., None] * steps_m.prod())
        return np.asarray(np.stack([along_theta, along_phi], axis=-1) @ field, dtype=np.complex128)

    seen = scan_support(points_m, _aperture_m(axes_m, values, k, source_z_m))
    unaliased = 2 * np.pi / (k * steps_m) - 1
    if unaliased.min() < 0.999:
        warnings.append(
            f"The step of {steps_m.max() * 1e3:.3g} mm is over half a wavelength, {np.pi / k * 1e3:.3g} mm, so wide "
            "angles mix with their aliases and are marked as unsupported. Scan with a finer step."
        )

    def covers(directions: Real) -> Mask:
        return seen.covers(directions) & (np.abs(directions[:, :2]) <= unaliased).all(axis=1)

    return describe(far_field, samples.frequency_hz, radius_m, Support(covers, True), reference_rad, cuts_rad), warnings


def _on_a_grid(samples: Samples, k: float, source_z_m: float) -> tuple[Real, list[Real], Complex, bool, list[str]]:
    """The points used, the grid's axes, readings (nx, ny, 2), whether they are of H, and warnings."""
    if not samples.has_phase:
        raise ReconstructionError(f"The plane-wave spectrum needs phase, and the scan has magnitudes only. {_INSTEAD}")
    probes = samples.probes
    if len(probes.points_m) and np.ptp(probes.points_m[:, 2]) * k > 2 * np.pi * _LEVEL_WAVELENGTHS:
        raise ReconstructionError(f"The plane-wave spectrum needs one plane, and the scan's heights differ. {_INSTEAD}")
    along = np.abs(probes.directions[:, :2]) > 1 - 1e-9
    electric_count, magnetic_count = (along[probes.magnetic == kind].any(axis=0).sum() for kind in (False, True))
    magnetic = bool(magnetic_count > electric_count)
    rows = along.any(axis=1) & (probes.magnetic == magnetic)
    if rows.sum() < 9:
        raise ReconstructionError(f"The plane-wave spectrum needs 9 or more readings of Ex, Ey, Hx or Hy. {_INSTEAD}")
    points_m, sensors = probes.points_m[rows], along[rows].argmax(axis=1)
    z_m = float(points_m[:, 2].mean())
    if z_m <= source_z_m:
        raise ReconstructionError(
            f"The scan at z = {z_m * 1e3:g} mm is not above the antenna at z = {source_z_m * 1e3:g} mm. "
            "Give the antenna's height with --source-z."
        )
    lattice = find_lattice(points_m, sensors, max(z_m - source_z_m, 2 * np.pi / k))
    if lattice is None:
        raise ReconstructionError(f"The plane-wave spectrum needs a regular grid along x and y. {_INSTEAD}")
    shape = lattice.nodes.max(axis=0) + 1
    values = np.zeros((*shape, 2), dtype=np.complex128)
    values[(*lattice.nodes.T, sensors)] = samples.values[rows] * probes.directions[rows].sum(axis=1)
    if not np.isfinite(values).all() or not values.any():
        raise ReconstructionError("The readings are all zero, or not all numbers. Check the device and the probe.")
    axes_m = [lattice.origin_m[axis] + lattice.steps_m[axis] * np.arange(shape[axis]) for axis in (0, 1)]
    warnings = []
    if holes := int(shape.prod()) * len(set(sensors)) - len(sensors):
        warnings.append(f"{holes} places of the grid have no reading and count as zero. A reconstruction bridges them.")
    sizes = np.linalg.norm(values, axis=2)
    rim = max(sizes[[0, -1]].max(), sizes[:, [0, -1]].max()) / sizes.max()
    if rim > 10 ** (_QUIET_RIM_DB / 20):
        warnings.append(
            f"The field at the scan's rim is only {-20 * np.log10(rim):z.0f} dB under its peak, which ripples the "
            "pattern at all angles. Scan wider, or reconstruct first."
        )
    return points_m, [*axes_m, np.array([z_m])], values, magnetic, warnings


def _aperture_m(axes_m: list[Real], values: Complex, k: float, source_z_m: float) -> Real:
    """The sources' extent, from the travelling waves carried back to their plane."""
    nx, ny = values.shape[:2]
    kx, ky = (2 * np.pi * np.fft.fftfreq(2 * len(axis), axis[1] - axis[0]) for axis in axes_m[:2])
    kz2, height_m = k**2 - kx[:, None] ** 2 - ky**2, axes_m[2][0] - source_z_m
    # Evanescent waves stay as they are: close to small sources they are all that shows the place.
    back = np.exp(1j * np.sqrt(np.maximum(kz2, 0)) * height_m)[..., None]
    field = np.fft.ifft2(np.fft.fft2(values, (2 * nx, 2 * ny), axes=(0, 1)) * back, axes=(0, 1))[:nx, :ny]
    places_m = np.stack(np.meshgrid(axes_m[0], axes_m[1], [source_z_m], indexing="ij"), axis=-1).reshape(-1, 3)
    return extent_m(places_m, (np.abs(field) ** 2).sum(axis=2).ravel())
