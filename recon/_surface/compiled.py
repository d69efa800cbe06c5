"""The inner loops of the matrix fill. Importing this module loads numba.

Every innermost loop runs over the probes of a block, without a branch or a library call, so that it becomes vector
instructions.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from recon._types import Indices, Real

_Function = TypeVar("_Function", bound=Callable[..., Any])

BLOCK = 64
_CLEAR_RADII = 3.5  # a piece of triangle is halved until every probe is this many of its radii from its centre
_MOST_PHASE = 1.5  # and until the wave turns by no more radians over its radius
_MOST_HALVINGS = 30
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(8))


def _compiled(function: _Function) -> _Function:
    settings: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # no folder can be written: compile at every start
        return cast(_Function, numba.njit(**settings)(function))


@_compiled
def _add_node(sums: Real, probes: Real, k: float, x: float, y: float, z: float, u: float, v: float, w: float) -> None:
    """Adds w g and w g' = w (dg/dR) / R, each times 1, u and v, as rows of real and imaginary parts."""
    s, c = _SINE, _COSINE
    for p in range(BLOCK):
        distance = math.sqrt((probes[p] - x) ** 2 + (probes[BLOCK + p] - y) ** 2 + (probes[2 * BLOCK + p] - z) ** 2)
        inverse, phase = 1 / distance, k * distance
        half = phase / 2 - math.pi * np.floor(phase / (2 * math.pi) + 0.5)  # within pi / 2, where the series hold
        q = half * half
        sine = half * (s[0] + q * (s[1] + q * (s[2] + q * (s[3] + q * (s[4] + q * (s[5] + q * s[6]))))))
        cosine = c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * (c[6] + q * c[7]))))))
        real, imag = w * inverse * (1 - 2 * sine * sine), -2 * w * inverse * sine * cosine
        slope_real, slope_imag = (phase * imag - real) * inverse**2, -(phase * real + imag) * inverse**2
        sums[p] += real
        sums[BLOCK + p] += imag
        sums[2 * BLOCK + p] += real * u
        sums[3 * BLOCK + p] += imag * u
        sums[4 * BLOCK + p] += real * v
        sums[5 * BLOCK + p] += imag * v
        sums[6 * BLOCK + p] += slope_real
        sums[7 * BLOCK + p] += slope_imag
        sums[8 * BLOCK + p] += slope_real * u
        sums[9 * BLOCK + p] += slope_imag * u
        sums[10 * BLOCK + p] += slope_real * v
        sums[11 * BLOCK + p] += slope_imag * v


@_compiled
def _integrate(sums: Real, probes: Real, k: float, frame: Real, nodes: Real, weights: Real, stack: Real) -> None:
    """The means over the triangle origin + u e1 + v e2, whose `frame` holds those three vectors."""
    ox, oy, oz, ax, ay, az, bx, by, bz = (
        frame[0], frame[1], frame[2], frame[3], frame[4], frame[5], frame[6], frame[7], frame[8],
    )  # fmt: skip
    for index in range(12 * BLOCK):
        sums[index] = 0.0
    for index in range(7):  # a piece is u and v of three corners, and its number of halvings
        stack[0, index] = 1.0 if index == 2 or index == 5 else 0.0
    top = 0
    while top >= 0:
        u0, v0, u1, v1, u2, v2, depth = (
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3], stack[top, 4], stack[top, 5], stack[top, 6],
        )  # fmt: skip
        longest, side = 0.0, 0
        for i in range(3):
            du = stack[top, 2 * i] - stack[top, (2 * i + 2) % 6]
            dv = stack[top, 2 * i + 1] - stack[top, (2 * i + 3) % 6]
            square = (du * ax + dv * bx) ** 2 + (du * ay + dv * by) ** 2 + (du * az + dv * bz) ** 2
            if square > longest:
                longest, side = square, i
        u, v, radius2 = (u0 + u1 + u2) / 3, (v0 + v1 + v2) / 3, longest / 3
        x, y, z = ox + u * ax + v * bx, oy + u * ay + v * by, oz + u * az + v * bz
        near = 0
        for p in range(BLOCK):
            square = (probes[p] - x) ** 2 + (probes[BLOCK + p] - y) ** 2 + (probes[2 * BLOCK + p] - z) ** 2
            near += square < _CLEAR_RADII**2 * radius2
        if (near or k * k * radius2 > _MOST_PHASE**2) and depth < _MOST_HALVINGS:
            stack[top, 6] += 1
            for index in range(7):
                stack[top + 1, index] = stack[top, index]
            for axis in range(2):
                start, end = 2 * side + axis, (2 * side + 2) % 6 + axis
                stack[top, start] = stack[top + 1, end] = (stack[top, start] + stack[top, end]) / 2
            top += 1
            continue
        share = 1 / (4 * math.pi * (1 << int(depth)))
        for n in range(len(weights)):
            u = nodes[n, 0] * u0 + nodes[n, 1] * u1 + nodes[n, 2] * u2
            v = nodes[n, 0] * v0 + nodes[n, 1] * v1 + nodes[n, 2] * v2
            x, y, z = ox + u * ax + v * bx, oy + u * ay + v * by, oz + u * az + v * bz
            _add_node(sums, probes, k, x, y, z, u, v, share * weights[n])
        top -= 1


@_compiled
def _readings(out: Real, sums: Real, probes: Real, k: float, frame: Real, corner: int) -> None:
    """What each probe reads from unit flux opposite `corner`: real and imaginary part for eta J, then for M."""
    ax, ay, az, bx, by, bz = frame[3], frame[4], frame[5], frame[6], frame[7], frame[8]
    u, v = (1.0 if corner == 1 else 0.0), (1.0 if corner == 2 else 0.0)
    x, y, z = frame[0] + u * ax + v * bx, frame[1] + u * ay + v * by, frame[2] + u * az + v * bz
    for p in range(BLOCK):
        rx, ry, rz = probes[p] - x, probes[BLOCK + p] - y, probes[2 * BLOCK + p] - z
        sx, sy, sz = probes[3 * BLOCK + p], probes[4 * BLOCK + p], probes[5 * BLOCK + p]
        electric, magnetic = probes[6 * BLOCK + p], probes[7 * BLOCK + p]
        sa, sb, sr = sx * ax + sy * ay + sz * az, sx * bx + sy * by + sz * bz, sx * rx + sy * ry + sz * rz
        cx, cy, cz = sy * rz - sz * ry, sz * rx - sx * rz, sx * ry - sy * rx
        ca, cb = cx * ax + cy * ay + cz * az, cx * bx + cy * by + cz * bz
        for part in range(2):
            at = part * BLOCK + p
            green, slope = sums[at], sums[6 * BLOCK + at]
            slope_a, slope_b = sums[8 * BLOCK + at] - u * slope, sums[10 * BLOCK + at] - v * slope
            vector = sa * (sums[2 * BLOCK + at] - u * green) + sb * (sums[4 * BLOCK + at] - v * green)
            out[(4 + part) * BLOCK + p] = k * vector / 2 + (sr * slope - sa * slope_a - sb * slope_b) / k
            out[(6 + part) * BLOCK + p] = (ca * slope_a + cb * slope_b) / 2
        direct_real, direct_imag = out[5 * BLOCK + p], -out[4 * BLOCK + p]
        curl_real, curl_imag = out[6 * BLOCK + p], out[7 * BLOCK + p]
        out[p] = electric * direct_real + magnetic * curl_real
        out[BLOCK + p] = electric * direct_imag + magnetic * curl_imag
        out[2 * BLOCK + p] = magnetic * direct_real - electric * curl_real
        out[3 * BLOCK + p] = magnetic * direct_imag - electric * curl_imag


@_compiled
def add_block(
    block: NDArray[np.float32],
    probes: Real,
    k: float,
    frames: Real,
    fluxes: tuple[Indices, Indices, Real],
    rule: tuple[Real, Real],
) -> None:
    """Adds to `block`, (unknowns, 2 BLOCK), the real and then the imaginary parts of BLOCK probes' readings.

    `probes` is eight rows of BLOCK, end to end: position, direction, and the weights of E and of eta H in a reading.
    `fluxes` is the basis as compressed rows.
    """
    starts, unknowns, signs = fluxes
    sums, out, stack = np.empty(12 * BLOCK), np.empty(8 * BLOCK), np.empty((_MOST_HALVINGS + 2, 7))
    for triangle in range(len(frames)):
        _integrate(sums, probes, k, frames[triangle], rule[0], rule[1], stack)
        for corner in range(3):
            _readings(out, sums, probes, k, frames[triangle], corner)
            for kind in range(2):
                row = 3 * (kind * len(frames) + triangle) + corner
                for entry in range(starts[row], starts[row + 1]):
                    target, sign = block[unknowns[entry]], signs[entry]
                    for p in range(2 * BLOCK):
                        target[p] += sign * out[2 * kind * BLOCK + p]
