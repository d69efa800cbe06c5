"""From a far field to the figures of its pattern. Modes add in power."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from recon._farfield.dipoles import as_dipoles, bounds_m, with_images
from recon._farfield.sphere import angles, decibels, frame, ludwig3, summit
from recon._farfield.support import Support, model_support
from recon._kernels import ETA_OHMS, gauss, wavenumber
from recon._model import SourceModel
from recon._types import Complex, Mask, Real, ReconstructionError

FarField = Callable[[Real], Complex]  # directions (D, 3) to r exp(j k r) E in peak volts, (D, 3, modes)

_MOST_WAVELENGTHS = 300
_DIRECTIONS_PER_BLOCK = 20_000
_HALF_POWER_DB = 10 * math.log10(2)
_TOWARDS_ZENITH = 1e-4  # of equal maxima, such as a dipole's ring, the highest is the peak
_FAINTEST_LOBE_DB = -100.0
_STEEPEST_BEAM_RAD = np.pi / 4  # from +z; beyond it, polarisations are defined about the beam


@dataclass(frozen=True, eq=False)
class Cut:
    """The pattern along a great circle, in dBi. Beamwidth and side lobe are those of both polarisations together."""

    name: str
    angles_deg: Real  # from the peak in the E- and H-plane; signed theta in a cut at constant phi
    co_dbi: Real
    cross_dbi: Real
    supported: Mask
    beamwidth_deg: float | None  # None if the level does not fall by 3 dB on both sides
    beamwidth_supported: bool
    side_lobe_db: float | None  # against the cut's maximum; the highest supported lobe, or else the highest
    side_lobe_deg: float | None
    side_lobe_supported: bool


@dataclass(frozen=True, eq=False)
class Pattern:
    """Directivity is 4 pi U / P, with U = |r E|^2 / (2 eta) and P its integral over the sphere or its upper half."""

    frequency_hz: float
    upper_half: bool
    power_w: float
    supported_share: float  # of that power
    directivity_dbi: float
    peak_theta_deg: float
    peak_phi_deg: float
    peak_supported: bool
    reference_deg: float  # of the co-polar direction, from x towards y, both tilted along with the boresight
    boresight: Real  # (3,): +z, or the peak's direction
    forward: Mask  # (T, F): within 90 degrees of the boresight
    cuts: tuple[Cut, ...]
    theta_deg: Real  # (T,)
    phi_deg: Real  # (F,)
    co_dbi: Real  # (T, F)
    cross_dbi: Real
    supported: Mask


def model_pattern(
    model: SourceModel,
    scanned_m: Real | None = None,
    reference_rad: float | None = None,
    cuts_rad: Sequence[float] = (),
) -> Pattern:
    """The pattern of a model that was found from readings at `scanned_m`, or of one that is exact."""
    free = with_images(model)
    radius_m = float(np.linalg.norm(np.ptp(bounds_m(free.elements), axis=0))) / 2
    check_size(model.frequency_hz, radius_m)
    support = model_support(model, scanned_m)
    return describe(as_dipoles(free).far_field, model.frequency_hz, radius_m, support, reference_rad, cuts_rad)


def check_size(frequency_hz: float, radius_m: float) -> None:
    if (wavelengths := wavenumber(frequency_hz) * radius_m / np.pi) > _MOST_WAVELENGTHS:
        raise ReconstructionError(
            f"The sources span {2e3 * radius_m:.0f} mm, which is {wavelengths:.0f} wavelengths, and the limit is "
            f"{_MOST_WAVELENGTHS}. Check the units of the scan, or use a smaller part of it."
        )


def describe(
    far_field: FarField,
    frequency_hz: float,
    radius_m: float,
    support: Support,
    reference_rad: float | None,
    cuts_rad: Sequence[float],
) -> Pattern:
    """`radius_m` holds the sources, and so bounds how fast the pattern changes. Without `cuts_rad`, E- and H-plane."""
    size, last = wavenumber(frequency_hz) * radius_m, np.pi / 2 if support.upper_half else np.pi

    def squares(theta: Real, phi: Real) -> Real:
        directions = frame(theta, phi)[0]
        parts = np.array_split(directions.reshape(-1, 3), 1 + directions[..., 0].size // _DIRECTIONS_PER_BLOCK)
        sums = [(np.abs(far_field(part)) ** 2).sum(axis=(1, 2)) for part in parts]
        return np.concatenate(sums).reshape(directions.shape[:-1])

    def favoured(values: Real, theta: Real) -> Real:
        return values * (1 + _TOWARDS_ZENITH * np.cos(theta))

    nodes, weights = gauss(math.ceil(0.8 * size * last) + 24)
    theta, phi = nodes * last, np.linspace(0, 2 * np.pi, 4 * (math.ceil(0.6 * size) + 12), endpoint=False)
    values = squares(theta[:, None], phi)
    shares = values * (weights * last * np.sin(theta))[:, None] * phi[1]
    if not (total := float(shares.sum())) > 0:
        raise ReconstructionError("Nothing radiates: every current or reading is zero. Leave a source unmuted.")
    seen = support.covers(frame(theta[:, None], phi)[0].reshape(-1, 3))
    top = summit(lambda t, p: favoured(squares(t, p), t), theta, phi, favoured(values, theta[:, None]), (0, last))
    peak = frame(np.array([top[0]]), np.array([top[1]]))[0]
    at_peak = far_field(peak)[0]
    own_rad = _major_axis_rad(at_peak, peak[0])
    reference = own_rad if reference_rad is None else reference_rad
    sideways = not support.upper_half and top[0] > _STEEPEST_BEAM_RAD
    axes = np.array([*ludwig3(peak[0], 0.0), peak[0]]) if sideways else np.eye(3)

    def levels(directions: Real) -> tuple[Real, Real, Mask]:
        field = far_field(directions)
        co, cross = (
            4 * np.pi / total * (np.abs(np.einsum("dim,di->dm", field, unit @ axes)) ** 2).sum(axis=1)
            for unit in ludwig3(directions @ axes.T, reference)
        )
        return co, cross, support.covers(directions)

    def cut(name: str, origin: Real, towards: Real) -> Cut:
        count = 720 * math.ceil(size / 40 + 1e-9)
        turn = (np.arange(count) - count // 2) * (2 * np.pi / count)
        directions = np.cos(turn)[:, None] * origin + np.sin(turn)[:, None] * towards
        known = directions[:, 2] > (-1e-9 if support.upper_half else -2)
        return _cut(name, np.degrees(turn[known]), *levels(directions[known]), closed=bool(known.all()))

    planes = [("E-plane", peak[0], ludwig3(peak[0], own_rad)[0]), ("H-plane", peak[0], ludwig3(peak[0], own_rad)[1])]
    given = [(f"phi = {math.degrees(a):g} deg", np.eye(3)[2], np.array([np.cos(a), np.sin(a), 0])) for a in cuts_rad]
    step_deg = 2.0 if size < 60 else 1.0
    theta_deg, phi_deg = np.arange(0, math.degrees(last) + step_deg / 2, step_deg), np.arange(0, 360, step_deg)
    grid = frame(np.radians(theta_deg)[:, None], np.radians(phi_deg))[0]
    co, cross, supported = levels(grid.reshape(-1, 3))
    return Pattern(
        frequency_hz=frequency_hz,
        upper_half=support.upper_half,
        power_w=total / (2 * ETA_OHMS),
        supported_share=float(shares.ravel()[seen].sum() / total),
        directivity_dbi=float(decibels(4 * np.pi * (np.abs(at_peak) ** 2).sum() / total)),
        peak_theta_deg=math.degrees(top[0]),
        peak_phi_deg=math.degrees(angles(peak)[1][0]) % 360 if top[0] else 0.0,
        peak_supported=bool(support.covers(peak)[0]),
        reference_deg=math.degrees(reference),
        boresight=axes[2],
        forward=grid @ axes[2] > -1e-9,
        cuts=tuple(cut(*plane) for plane in given or planes),
        theta_deg=theta_deg,
        phi_deg=phi_deg,
        co_dbi=decibels(co).reshape(grid.shape[:2]),
        cross_dbi=decibels(cross).reshape(grid.shape[:2]),
        supported=supported.reshape(grid.shape[:2]),
    )


def _major_axis_rad(field: Complex, direction: Real) -> float:
    """The Ludwig reference, from -45 to 135 degrees, that takes the most power of a field (3, modes)."""
    x, y = (unit @ field for unit in ludwig3(direction, 0.0))
    angle = math.atan2(2 * np.vdot(x, y).real, (np.vdot(x, x) - np.vdot(y, y)).real) / 2
    return angle + np.pi if angle < -np.pi / 4 else angle


def _cut(name: str, angles_deg: Real, co: Real, cross: Real, supported: Mask, *, closed: bool) -> Cut:
    if not closed:  # an arc that runs over 180 degrees comes in two pieces
        breaks = np.flatnonzero(np.diff(angles_deg) > 90)
        first = int(breaks[0]) + 1 if len(breaks) else 0
        angles_deg = np.unwrap(np.roll(angles_deg, -first), period=360)
        angles_deg -= 360 * (angles_deg[0] > 1e-6)
        co, cross, supported = np.roll(co, -first), np.roll(cross, -first), np.roll(supported, -first)
    levels_db, count = decibels(co + cross), len(co)
    top = int(np.argmax(levels_db - 1e-6 * np.abs(angles_deg)))
    levels_db -= levels_db[top]
    widths, main, beam_supported = [], np.zeros(count, dtype=bool), True
    for side in (-1, 1):
        path = top + side * np.arange(count)
        path = path % count if closed else path[(path >= 0) & (path < count)]
        along = levels_db[path]
        if not len(below := np.flatnonzero(along < -_HALF_POWER_DB)):
            main[path] = True
            continue
        edge = int(below[0])
        widths.append(edge - (along[edge] + _HALF_POWER_DB) / (along[edge] - along[edge - 1]))
        beam_supported &= bool(supported[path[: edge + 1]].all())
        rising = np.flatnonzero(np.diff(along[edge:]) > 0)
        main[path[: edge + int(rising[0]) + 1 if len(rising) else None]] = True
    around = np.pad(levels_db, 1, mode="wrap" if closed else "edge")
    lobes = ~main & (levels_db >= around[:-2]) & (levels_db >= around[2:]) & (levels_db > _FAINTEST_LOBE_DB)
    chosen = np.flatnonzero(lobes & supported if (lobes & supported).any() else lobes)
    lobe = int(chosen[levels_db[chosen].argmax()]) if len(chosen) else None
    return Cut(
        name,
        angles_deg,
        decibels(co),
        decibels(cross),
        supported,
        beamwidth_deg=float(sum(widths) * (angles_deg[1] - angles_deg[0])) if len(widths) == 2 else None,
        beamwidth_supported=beam_supported and len(widths) == 2,
        side_lobe_db=None if lobe is None else float(levels_db[lobe]),
        side_lobe_deg=None if lobe is None else float(angles_deg[lobe]),
        side_lobe_supported=lobe is not None and bool(supported[lobe]),
    )
