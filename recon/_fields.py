"""What probes read from elements, in free space or over a perfectly conducting plane (by images)."""

import math
from collections.abc import Iterator

import numpy as np

from recon._kernels import TOUCHING_M, gauss, half_sinusoid, point_dipole
from recon._types import Complex, Elements, Kind, Probes, Real, ReconstructionError

_PAIRS_PER_BLOCK = 16_384  # keeps the temporaries in the processor's cache


def coupling(elements: Elements, probes: Probes, k: float, ground_z_m: float | None) -> Complex:
    """The (P, N) matrix from weights to readings in V/m or A/m. exp(+j w t), k in rad/m.

    A dipole E probe of length 2h reads the reaction with its own current f(s) = sin k(h - |s|), divided by the
    integral of f so that a uniform field reads as itself. H probes are points.
    """
    matrix = np.empty((len(probes.points_m), len(elements.kinds)), dtype=np.complex128)
    for rows, columns, block in _blocks(elements, probes, k, ground_z_m):
        matrix[rows, columns] = block
    return matrix


def radiated(elements: Elements, weights: Complex, probes: Probes, k: float, ground_z_m: float | None) -> Complex:
    """coupling(...) @ weights, without ever holding the matrix."""
    readings = np.zeros((len(probes.points_m), *np.shape(weights)[1:]), dtype=np.complex128)
    for rows, columns, block in _blocks(elements, probes, k, ground_z_m):
        readings[rows] += block @ weights[columns]
    return readings


def effective_lengths(elements: Elements, k: float) -> Real:
    """Moment per unit weight: metres for a filament, 1 for a point dipole."""
    return np.select(
        [elements.kinds == Kind.SINUSOID, elements.kinds == Kind.HALF_SINUSOID],
        [2 * np.tan(k * elements.lengths_m / 4) / k, np.tan(k * elements.lengths_m / 2) / k],
        1.0,
    )


def mirrored(points_m: Real, ground_z_m: float) -> Real:
    """Points reflected in the plane z = ground_z_m."""
    return points_m * np.array([1.0, 1.0, -1.0]) + np.array([0.0, 0.0, 2 * ground_z_m])


def _blocks(
    elements: Elements, probes: Probes, k: float, ground_z_m: float | None
) -> Iterator[tuple[slice, slice, Complex]]:
    _check(elements, probes, k, ground_z_m)
    count = len(elements.kinds)
    width = max(1, min(count, _PAIRS_PER_BLOCK))
    height = _PAIRS_PER_BLOCK // width
    for first_column in range(0, count, width):
        columns = slice(first_column, first_column + width)
        some = elements.take(columns)
        for first_row in range(0, len(probes.points_m), height):
            rows = slice(first_row, first_row + height)
            yield rows, columns, _block(some, probes.take(rows), k, ground_z_m)


def _check(elements: Elements, probes: Probes, k: float, ground_z_m: float | None) -> None:
    if not np.isfinite(probes.points_m).all():
        raise ReconstructionError("A point has a coordinate that is not a number. Correct or remove it.")
    if not 0 <= k * probes.length_m < 1.9 * np.pi:
        raise ReconstructionError(
            f"The probe is {probes.length_m * 1e3:g} mm long. Give a length from 0 to well under the wavelength, "
            f"{2e3 * np.pi / k:.4g} mm."
        )
    if not np.isin(elements.kinds, list(Kind)).all():
        raise ReconstructionError("The model has a kind of element that this version does not know. Update nfscan.")
    if ground_z_m is None:
        return
    for what, points_m in (("point", probes.points_m), ("source", elements.centres_m)):
        if len(points_m) and points_m[:, 2].min() < ground_z_m - TOUCHING_M:
            raise ReconstructionError(
                f"A {what} at z = {points_m[:, 2].min() * 1e3:g} mm lies under the ground plane at "
                f"z = {ground_z_m * 1e3:g} mm. Raise the {what} or lower the ground plane."
            )


def _block(elements: Elements, probes: Probes, k: float, ground_z_m: float | None) -> Complex:
    block = np.zeros((len(probes.points_m), len(elements.kinds)), dtype=np.complex128)
    for magnetic in np.unique(probes.magnetic).tolist():
        rows = np.flatnonzero(probes.magnetic == magnetic)
        points, sensed = probes.points_m[rows, None], probes.directions[rows, None]
        for kind in map(Kind, np.unique(elements.kinds)):
            columns = np.flatnonzero(elements.kinds == kind)
            some = elements.take(columns)
            total = np.zeros((len(rows), len(columns)), dtype=np.complex128)
            for shift_m, share in _probe_nodes(0.0 if magnetic else probes.length_m, points, some, k):
                at = points + shift_m * sensed
                total += share * _free_space(some, kind, at, sensed, k, magnetic)
                if ground_z_m is not None:
                    # The image's field is the source's at the mirrored point, mirrored; E also changes sign.
                    image = _free_space(some, kind, mirrored(at, ground_z_m), mirrored(sensed, 0.0), k, magnetic)
                    total += (share if magnetic else -share) * image
            if total.shape == block.shape:
                return total
            block[np.ix_(rows, columns)] = total
    return block


def _probe_nodes(length_m: float, points: Real, elements: Elements, k: float) -> list[tuple[float, float]]:
    """Places along a dipole probe and their shares of its reading: more of them the closer it comes to a source."""
    if length_m == 0:
        return [(0.0, 1.0)]
    half = length_m / 2
    gap = np.linalg.norm(points - elements.centres_m, axis=-1) - elements.lengths_m / 2
    clearance = max(float(gap.min()) - half / 2, half / 8)
    nodes, weights = gauss(2 + math.ceil(2.5 * half / clearance + k * half))
    shares = weights * np.sin(k * half * (1 - nodes))
    shares /= 2 * shares.sum()
    return [(side * half * node, share) for side in (-1, 1) for node, share in zip(nodes, shares, strict=True)]


def _free_space(elements: Elements, kind: Kind, points: Real, sensed: Real, k: float, magnetic: bool) -> Complex:
    offset, axis, length = points - elements.centres_m, elements.directions, elements.lengths_m
    if kind == Kind.SINUSOID:
        front = half_sinusoid(offset, axis, length / 2, sensed, k, magnetic=magnetic)
        return front - half_sinusoid(offset, -axis, length / 2, sensed, k, magnetic=magnetic)
    if kind == Kind.HALF_SINUSOID:
        return half_sinusoid(offset + axis * length[:, None] / 2, axis, length, sensed, k, magnetic=magnetic)
    return point_dipole(offset, axis, sensed, k, source_magnetic=kind == Kind.MAGNETIC, magnetic=magnetic)
