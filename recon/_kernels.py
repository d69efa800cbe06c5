"""Free-space fields of one point dipole or one sinusoidal filament.

Time dependence is exp(+j w t), k = 2 pi f / c and g = exp(-j k R) / (4 pi R). Vectors have x, y, z on their last
axis and broadcast against each other. `offset` runs from the source to the observer, who senses the component along
the unit vector `sensed`.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon._types import Complex, Real, ReconstructionError

LIGHT_SPEED_M_S = 299_792_458.0
ETA_OHMS = 376.730313412
TOUCHING_M = 1e-9
# Beyond this many lengths the closed form is a small difference of large terms, and quadrature is exact enough.
_FAR_LENGTHS = 100.0


def wavenumber(frequency_hz: float) -> float:
    """k in rad/m."""
    if not (np.isfinite(frequency_hz) and frequency_hz > 0):
        raise ReconstructionError(f"The frequency is {frequency_hz:g} Hz. Give one above zero.")
    return 2 * np.pi * frequency_hz / LIGHT_SPEED_M_S


@cache
def gauss(order: int) -> tuple[Real, Real]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def dot(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Scalar product over the last axis, without conjugation."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def point_dipole(offset: Real, axis: Real, sensed: Real, k: float, *, source_magnetic: bool, magnetic: bool) -> Complex:
    """E (V/m), or H (A/m) if `magnetic`, of a dipole of 1 A m, or of 1 V m if `source_magnetic`.

        electric source:  E = -j k eta (1 + grad div / k^2) g axis,    H = grad g x axis
        magnetic source:  H = -j k / eta (1 + grad div / k^2) g axis,  E = -grad g x axis

    A loop of area A that carries I is a magnetic dipole of j w mu0 I A.
    """
    distance = np.sqrt(dot(offset, offset))
    _refuse_touching(distance)
    green = np.exp(-1j * k * distance) / (4 * np.pi * distance)
    if source_magnetic != magnetic:
        curl = (1 + 1j * k * distance) * green * (dot(offset, np.cross(axis, sensed)) / distance**2)
        return curl if source_magnetic else -curl
    inverse = 1 / (k * distance)
    parallel = dot(axis, sensed)
    radial = dot(offset, axis) * dot(offset, sensed) / distance**2
    near = 3 * radial - parallel
    scale = k / ETA_OHMS if magnetic else k * ETA_OHMS
    return scale * green * (near * inverse - 1j * (parallel - radial + near * inverse**2))


def half_sinusoid(offset: Real, axis: Real, length: Real, sensed: Real, k: float, *, magnetic: bool) -> Complex:
    """E (V/m), or H (A/m) if `magnetic`, of the filament I(s) = sin k(l - s) / sin kl amperes, 0 <= s <= l.

    `offset` starts at s = 0. The charge that the current leaves there is included, so the field obeys Maxwell's
    equations by itself; where filaments join, those charges cancel. With u the distance along the axis from s to the
    observer, rho the distance from the axis, e = exp(-j k R), and brackets taken from s = 0 to l:

        E_axis = eta / (4 pi j k)     [e (I u (1 + j k R) / R^3 - I' / R)]
        E_rho  = eta / (4 pi j k rho) [e (I rho^2 / R^3 - j k I u^2 / R^2 + I' u / R)]
        H_phi  = -1 / (4 pi rho)      [e (I u / R + j I' / k)]
    """
    along = dot(offset, axis)
    across = offset - along[..., None] * axis
    rho2 = dot(across, across)
    _refuse_touching(np.sqrt(rho2 + (along - np.clip(along, 0, length)) ** 2))
    beyond = along - length
    r0, r1 = np.sqrt(rho2 + along**2), np.sqrt(rho2 + beyond**2)
    # On the axis the brackets vanish as rho^2, and rounding would be all that is left.
    per_rho2 = 1 / np.where(rho2 > 1e-16 * r0**2, rho2, np.inf)
    slope0, slope1 = -k / np.tan(k * length), -k / np.sin(k * length)
    if magnetic:
        # I'/k is huge at low frequency: take the constant part of e out, and difference that by hand.
        e0, e1 = np.expm1(-1j * k * r0), np.expm1(-1j * k * r1)
        bracket = 1j * ((slope1 * e1 - slope0 * e0) / k - np.tan(k * length / 2)) - (1 + e0) * along / r0
        result = bracket * (-per_rho2 * dot(across, np.cross(sensed, axis)) / (4 * np.pi))
    else:
        e0, e1 = np.exp(-1j * k * r0), np.exp(-1j * k * r1)
        axial, radial = dot(axis, sensed), dot(across, sensed) * per_rho2
        cosine = along / r0
        start = (axial * along + radial * rho2) / r0**3 + slope0 * (radial * cosine - axial / r0)
        start_lag = k * cosine * (axial / r0 - radial * cosine)
        end = slope1 * (radial * beyond - axial) / r1
        result = (e1 * end - e0 * (start + 1j * start_lag)) * (ETA_OHMS / (4j * np.pi * k))
    far = np.broadcast_to(r0 > _FAR_LENGTHS * length, result.shape)
    if far.any():
        offset, axis, sensed = (np.broadcast_to(v, (*far.shape, 3))[far] for v in (offset, axis, sensed))
        result[far] = _far_half_sinusoid(offset, axis, np.broadcast_to(length, far.shape)[far], sensed, k, magnetic)
    return result


def _far_half_sinusoid(offset: Real, axis: Real, length: Real, sensed: Real, k: float, magnetic: bool) -> Complex:
    """By potentials, not point dipoles: the charges of a closed current then cancel node by node, to rounding."""

    def green_and_gradient(s: Real) -> tuple[Complex, Complex]:
        apart = offset - s[:, None] * axis
        distance = np.sqrt(dot(apart, apart))
        green = np.exp(-1j * k * distance) / (4 * np.pi * distance)
        return green, -(1 + 1j * k * distance) * green * (dot(apart, towards) / distance**2)

    towards = np.cross(axis, sensed) if magnetic else sensed
    total = np.zeros(len(length), dtype=np.complex128)
    if not magnetic:
        total += ETA_OHMS / (1j * k) * green_and_gradient(np.zeros_like(length))[1]
    for node, weight in zip(*gauss(3 if k * length.max() < 0.1 else 6), strict=True):
        green, gradient = green_and_gradient(node * length)
        left, scale = k * length * (1 - node), weight * length / np.sin(k * length)
        if magnetic:
            total += scale * np.sin(left) * gradient
        else:
            total += 1j * ETA_OHMS * scale * (np.cos(left) * gradient - k * np.sin(left) * green * dot(axis, sensed))
    return total


def _refuse_touching(distance: Real) -> None:
    if distance.size and distance.min() < TOUCHING_M:
        raise ReconstructionError("A point lies on a source, where the field is infinite. Move it off the sources.")
