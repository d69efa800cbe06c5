"""Directions, and the search for a maximum among them. theta runs from +z, and phi from +x towards +y."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from recon._types import Real

_CANDIDATES = 8
_ZOOMS = 7


def frame(theta: Real, phi: Real) -> tuple[Real, Real, Real]:
    """The unit vectors along r, theta and phi, each (..., 3)."""
    theta, phi = np.broadcast_arrays(theta, phi)
    sin, cos = np.sin(theta), np.cos(theta)
    return (
        np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], axis=-1),
        np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin], axis=-1),
        np.stack([-np.sin(phi), np.cos(phi), 0 * phi], axis=-1),
    )


def angles(directions: Real) -> tuple[Real, Real]:
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def ludwig3(directions: Real, reference_rad: float) -> tuple[Real, Real]:
    """Co- and cross-polar unit vectors. On the z axis the first lies at `reference_rad` from x.

    The third definition of Ludwig, "The Definition of Cross Polarization".
    """
    theta, phi = angles(directions)
    _, along_theta, along_phi = frame(theta, phi)
    cos, sin = np.cos(phi - reference_rad)[..., None], np.sin(phi - reference_rad)[..., None]
    return along_theta * cos - along_phi * sin, along_theta * sin + along_phi * cos


def summit(
    function: Callable[[Real, Real], Real], rows: Real, turns: Real, values: Real, span: tuple[float, float]
) -> tuple[float, float]:
    """Where function(row, turn) is largest, given its `values` on a grid of rows within `span` by a whole turn.

    The highest hills of the grid are all climbed, since the grid may have missed the top of the highest.
    """
    hills = np.flatnonzero(values >= ndimage.maximum_filter(values, 3, mode=("nearest", "wrap")))
    i, j = np.unravel_index(hills[np.argsort(-values.flat[hills], kind="stable")[:_CANDIDATES]], values.shape)
    row, turn, each = rows[i], turns[j], np.arange(len(i))
    offsets = np.array([0, -0.5, 0.5, -1, 1])  # the middle first, so that a tie stays where it is
    row_steps, turn_steps = np.repeat(offsets, 5) * np.diff(rows).max(), np.tile(offsets, 5) * (turns[1] - turns[0])
    for zoom in range(_ZOOMS):
        tried = np.clip(row[:, None] + row_steps / 2**zoom, *span), turn[:, None] + turn_steps / 2**zoom
        found = function(tried[0].ravel(), tried[1].ravel()).reshape(len(row), -1)
        row, turn = (side[each, found.argmax(axis=1)] for side in tried)
    best = found.max(axis=1).argmax()
    return float(row[best]), float(turn[best] % (2 * np.pi))


def decibels(power: Real | float) -> Real:
    """With a floor, so that a null stays a number."""
    return 10 * np.log10(np.maximum(power, 1e-30))
