"""The highest field that a test site would find, with all its near-field terms. Modes add in power.

A model's own ground plane is a board's, which is small on a site. Its currents and their images radiate there as in
free space, so the board sends downwards the mirror image of what it sends upwards.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recon._farfield.dipoles import Dipoles, as_dipoles, bounds_m, with_images
from recon._farfield.pattern import check_size
from recon._farfield.sphere import decibels, frame, summit
from recon._farfield.support import model_support
from recon._kernels import wavenumber
from recon._model import SourceModel
from recon._types import Complex, Mask, Real, ReconstructionError

_FARTHEST_M = 1000.0
_LEAST_CLEARANCE = 1.2  # the distance over the sources' radius
_POINTS_PER_BLOCK = 20_000
_MOST_PAIRS = 4e9  # of a place of the antenna and a dipole
_MOST_SEARCHES = 8
_MIRROR = np.array([1.0, 1.0, -1.0])


@dataclass(frozen=True)
class Site:
    """With `ground`, a perfectly conducting floor, a turntable and a mast. Without, every direction in free space.

    The middle of the sources stands on the turntable's axis at the table's height, and distances count from there.
    """

    distance_m: float
    ground: bool = False
    table_m: float = 0.8
    heights_m: tuple[float, float] = (1.0, 4.0)
    up: Literal["x", "y", "z"] = "z"  # the axis of the scan that points up, over a floor


@dataclass(frozen=True)
class Reading:
    """The highest level of one polarisation, and where it is found."""

    polarisation: str  # "horizontal" or "vertical"; in free space, along phi and along theta
    level_dbuv_m: float  # rms
    azimuth_deg: float
    elevation_deg: float  # of the antenna, seen from the device
    height_m: float | None  # of the antenna over the floor
    supported: bool  # the scan supports the direct ray
    bounce_supported: bool | None  # and the ray to the floor


@dataclass(frozen=True, eq=False)
class SiteEmission:
    readings: tuple[Reading, Reading]  # horizontal, vertical
    blamed: str | None  # the part whose removal helps most
    without_blamed_dbuv_m: float | None
    azimuths_deg: Real  # (A,)
    by_azimuth_dbuv_m: Real  # (A, 2): the highest over height or elevation, for each polarisation
    by_azimuth_supported: Mask  # (A, 2), of the direct ray


def site_emission(
    model: SourceModel, site: Site, scanned_m: Real | None = None, parts: Mapping[str, Mask] | None = None
) -> SiteEmission:
    """`scanned_m` are the places that the model was found from. `parts` names sets of its elements, to blame."""
    support, free = model_support(model, scanned_m), with_images(model)
    survey = _Survey(site, free, support.upper_half)
    powers, places = survey.search(free)
    tops = survey.powers(survey.field(free, places))

    def seen(row: Real, turn: Real, *, bounce: bool = False) -> Mask:
        rays_m = survey.rays(row, turn)[bounce][0]
        return support.covers(rays_m / np.linalg.norm(rays_m, axis=1, keepdims=True))

    direct, bounced = seen(*places.T), seen(*places.T, bounce=site.ground)
    horizontal, vertical = (
        Reading(
            name,
            float(_dbuv(tops[index, index])),
            math.degrees(turn),
            math.degrees(math.atan2(row - site.table_m, site.distance_m) if site.ground else np.pi / 2 - row),
            float(row) if site.ground else None,
            bool(direct[index]),
            bool(bounced[index]) if site.ground else None,
        )
        for index, (name, (row, turn)) in enumerate(zip(("horizontal", "vertical"), places, strict=True))
    )
    copies = len(free.weights) // len(model.weights)
    blamed, rest = _blame(survey, free, {name: np.tile(rows, copies) for name, rows in (parts or {}).items()}, places)
    best_rows = survey.rows[powers.argmax(axis=0)]
    return SiteEmission(
        (horizontal, vertical),
        blamed,
        None if blamed is None else float(_dbuv(rest)),
        np.degrees(survey.turns),
        _dbuv(powers.max(axis=0)),
        np.column_stack([seen(rows, survey.turns) for rows in best_rows.T]),
    )


def _dbuv(peak_squared: Real | float) -> Real:
    return np.maximum(decibels(peak_squared / 2) + 120, -120)


class _Survey:
    """The antenna's places, each a row (its height, or theta in free space) and a turn."""

    def __init__(self, site: Site, model: SourceModel, upper_half: bool) -> None:
        box_m, k = bounds_m(model.elements), wavenumber(model.frequency_hz)
        radius_m = float(np.linalg.norm(np.ptp(box_m, axis=0))) / 2
        self.site, self.centre_m, self.clearance_m = site, box_m.mean(axis=0), site.distance_m - radius_m
        self.to_device = np.roll(np.eye(3), 2 - "xyz".index(site.up if site.ground else "z"), axis=0)
        _check(site, radius_m, float(np.abs(self.to_device[2]) @ np.ptp(box_m, axis=0)) / 2)
        check_size(model.frequency_hz, radius_m)
        size = k * radius_m
        self.turns = np.linspace(0, 2 * np.pi, 36 * math.ceil((3 * size + 40) / 36), endpoint=False)
        if site.ground:
            # Four samples for each fringe between the direct wave and the floor's.
            self.span = site.heights_m
            per_m = (4 / np.pi * k * site.table_m + 0.7 * size + 10) / site.distance_m
            count = math.ceil((self.span[1] - self.span[0]) * per_m) + 4
        else:
            self.span = (0.0, np.pi / 2 if upper_half else np.pi)
            count = math.ceil(self.span[1] / self.turns[1]) + 1
        self.rows = np.linspace(*self.span, count)

    def rays(self, row: Real, turn: Real) -> list[tuple[Real, Real]]:
        """From the device to the antenna, and to its image: (P, 3), with what is sensed there, (P, 2, 3)."""
        site = self.site
        outward, along_theta, along_phi = frame(np.full_like(row, np.pi / 2) if site.ground else row, turn)
        offsets_m, sensed = outward * site.distance_m, np.stack([along_phi, -along_theta], axis=1)
        rays = [(offsets_m, sensed)]
        if site.ground:
            lifts_m, table_m = np.outer(row, [0, 0, 1]), np.array([0, 0, site.table_m])
            rays = [(offsets_m + lifts_m - table_m, sensed), (offsets_m - lifts_m - table_m, -sensed * _MIRROR)]
        return [(offsets @ self.to_device, sensed @ self.to_device) for offsets, sensed in rays]

    def read(self, dipoles: Dipoles, row: Real, turn: Real) -> Complex:
        """(P, 2, modes) in V/m."""
        return np.sum([sensed @ dipoles.field(self.centre_m + ray_m) for ray_m, sensed in self.rays(row, turn)], axis=0)

    def field(self, model: SourceModel, places: Real) -> Complex:
        return self.read(as_dipoles(model, self.clearance_m), *places.T)

    @staticmethod
    def powers(field: Complex) -> Real:
        return (np.abs(field) ** 2).sum(axis=2)

    def search(self, model: SourceModel) -> tuple[Real, Real]:
        """|E|^2 on the grid, (rows, turns, 2), and the row and turn of each polarisation's maximum, (2, 2)."""
        dipoles = as_dipoles(model, self.clearance_m)
        if len(self.rows) * len(self.turns) * len(dipoles.points_m) > _MOST_PAIRS:
            raise ReconstructionError(
                "The sources are too many wavelengths wide to search the site. Look at their pattern instead."
            )
        grid = np.stack(np.meshgrid(self.rows, self.turns, indexing="ij"), axis=-1).reshape(-1, 2)
        blocks = np.array_split(grid, 1 + len(grid) // _POINTS_PER_BLOCK)
        powers = np.vstack([self.powers(self.read(dipoles, *block.T)) for block in blocks])
        powers = powers.reshape(len(self.rows), -1, 2)

        def top(index: int) -> tuple[float, float]:
            def power(row: Real, turn: Real) -> Real:
                return self.powers(self.read(dipoles, row, turn))[:, index]

            return summit(power, self.rows, self.turns, powers[..., index], self.span)

        return powers, np.array([top(0), top(1)])


def _check(site: Site, radius_m: float, half_height_m: float) -> None:
    if not _LEAST_CLEARANCE * radius_m < site.distance_m <= _FARTHEST_M:
        raise ReconstructionError(
            f"The distance is {site.distance_m * 1e3:g} mm. Give one above {_LEAST_CLEARANCE * radius_m * 1e3:.0f} mm, "
            f"to clear the sources, and up to {_FARTHEST_M:g} m, such as 3m."
        )
    if not site.ground:
        return
    if not half_height_m <= site.table_m <= 10:
        raise ReconstructionError(
            f"The table is {site.table_m * 1e3:g} mm high. Give a height from {half_height_m * 1e3:.0f} mm, which "
            "keeps the sources above the floor, to 10 m."
        )
    if not 0 < site.heights_m[0] <= site.heights_m[1] <= 20:
        raise ReconstructionError("The antenna's heights must rise, from above 0 to 20 m at most, such as 1m,4m.")


def _blame(survey: _Survey, model: SourceModel, parts: Mapping[str, Mask], places: Real) -> tuple[str | None, float]:
    """The part without which the highest |E|^2 is least, and that value.

    What is left at the maxima found so far is a lower bound for each part, so few need a search of their own.
    """

    def only(rows: Mask) -> SourceModel:
        return replace(model, elements=model.elements.take(rows), weights=model.weights[rows])

    floors = {name: 0.0 for name, rows in parts.items() if model.weights[rows].any()}
    blamed, least = None, math.inf
    for _ in range(_MOST_SEARCHES):
        if not floors:
            break
        total = survey.field(model, places)
        for name, floor in floors.items():
            floors[name] = max(floor, float(survey.powers(total - survey.field(only(parts[name]), places)).max()))
        name = min(floors, key=floors.__getitem__)
        if floors.pop(name) >= least:
            break
        if not model.weights[~parts[name]].any():
            return name, 0.0
        rest = only(~parts[name])
        places = survey.search(rest)[1]
        if (left := float(survey.powers(survey.field(rest, places)).max())) < least:
            blamed, least = name, left
    return blamed, least
