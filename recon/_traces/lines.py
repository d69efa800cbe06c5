"""Impedance and propagation of a line over a ground plane, in the quasi-static limit.

Strips follow Hammerstad and Jensen, "Accurate Models for Microstrip Computer-Aided Design". Dispersion, copper loss
and the coupling to neighbours are left out.
"""

import math

from recon._kernels import ETA_OHMS
from recon._traces.board import Branch

_NEPERS_PER_DB = math.log(10) / 20


def line_constants(branch: Branch, k: float) -> tuple[float, complex]:
    """Z0 in ohms and gamma = alpha + j beta in 1/m; a forward wave is exp(-gamma s)."""
    air_ohms, effective = _from_geometry(branch)
    effective = branch.effective_permittivity or effective
    if branch.loss_db_per_m is not None:
        alpha = branch.loss_db_per_m * _NEPERS_PER_DB
    else:
        filling = min(1.0, (effective - 1) / (branch.permittivity - 1)) if branch.permittivity > 1 else 1.0
        alpha = k * branch.permittivity * filling * branch.loss_tangent / (2 * math.sqrt(effective))
    return branch.z0_ohms or air_ohms / math.sqrt(effective), complex(alpha, k * math.sqrt(effective))


def buried_permittivity(branch: Branch, cover_m: float) -> float:
    """The effective permittivity under a cover of the same dielectric: an estimate between the two exact limits."""
    bare = _from_geometry(branch)[1]
    return branch.permittivity - (branch.permittivity - bare) * math.exp(-2 * cover_m / branch.height_m)


def vertical_reactance_ohms(branch: Branch, length_m: float, k: float) -> float:
    """What a vertical adds to the line: L = mu0 l (ln(4 l / a) - 2) / (2 pi), from a long rectangular loop's."""
    return k * ETA_OHMS * length_m / (2 * math.pi) * max(0.0, math.log(4 * length_m / _radius_m(branch)) - 2)


def _radius_m(branch: Branch) -> float:
    """Of the wire that the line resembles."""
    if branch.radius_m is not None:
        return branch.radius_m
    if branch.width_m is not None:
        return branch.width_m / 4
    air_ohms = (branch.z0_ohms or 0) * math.sqrt(branch.effective_permittivity or (branch.permittivity + 1) / 2)
    return branch.height_m / math.cosh(min(2 * math.pi * air_ohms / ETA_OHMS, 20))


def _from_geometry(branch: Branch) -> tuple[float, float]:
    """Z0 without the dielectric, and the effective permittivity."""
    relative = branch.permittivity
    if branch.width_m is None:
        ratio = branch.height_m / _radius_m(branch)
        return ETA_OHMS / (2 * math.pi) * math.acosh(ratio), _effective(4 / ratio, relative)
    in_air = in_dielectric = branch.width_m / branch.height_m
    if thickness := branch.thickness_m / branch.height_m:
        widening = thickness / math.pi * math.log1p(4 * math.e * math.tanh(math.sqrt(6.517 * in_air)) ** 2 / thickness)
        in_dielectric += widening * (1 + 1 / math.cosh(min(math.sqrt(relative - 1), 20))) / 2
        in_air += widening
    air_ohms = _strip_ohms(in_air)
    return air_ohms, _effective(in_dielectric, relative) * (air_ohms / _strip_ohms(in_dielectric)) ** 2


def _strip_ohms(u: float) -> float:
    shape = 6 + (2 * math.pi - 6) * math.exp(-((30.666 / u) ** 0.7528))
    return ETA_OHMS / (2 * math.pi) * math.log1p(shape / u + (math.hypot(1, 2 / u) - 1))


def _effective(u: float, relative: float) -> float:
    u = min(max(u, 0.01), 100)  # where the fit holds
    a = 1 + math.log((u**4 + (u / 52) ** 2) / (u**4 + 0.432)) / 49 + math.log1p((u / 18.1) ** 3) / 18.7
    b = 0.564 * ((relative - 0.9) / (relative + 3)) ** 0.053
    return (relative + 1) / 2 + (relative - 1) / 2 * (1 + 10 / u) ** (-a * b)
