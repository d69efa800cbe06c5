"""Emission at a test distance, against a limit."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal

import recon
from recon._farfield import Reading, Site, SiteEmission, site_emission
from scanner._errors import InputError
from scanner._farfield.cautions import model_cautions, scan_cautions, scanned_m
from scanner._farfield.limits import STANDARDS, Limit, read_limit
from scanner._farfield.muting import Part, parts_of
from scanner._files import PathLike
from scanner._result import Result
from scanner._units import hertz, hertz_list, place

_FLOOR_UP_TO_HZ = 1e9  # the standards' sites have a reflecting floor up to here, and absorbers on it above


@dataclass(frozen=True, eq=False, kw_only=True)
class EmissionLine:
    """The emission at one frequency."""

    frequency_hz: float
    found: SiteEmission
    limit_dbuv_m: float | None  # at the site's distance; None where there is no limit
    detector: str | None
    blamed: Part | None

    @property
    def worst(self) -> Reading:
        return max(self.found.readings, key=lambda reading: reading.level_dbuv_m)

    @property
    def level_dbuv_m(self) -> float:
        return self.worst.level_dbuv_m

    @property
    def margin_db(self) -> float | None:
        """Positive under the limit."""
        return None if self.limit_dbuv_m is None else self.limit_dbuv_m - self.level_dbuv_m

    def summary(self) -> dict[str, Any]:
        blamed = self.blamed and {
            "name": self.blamed.name,
            "source": self.blamed.source,
            "trace": self.blamed.trace,
            **dict(zip(("x_m", "y_m", "z_m"), self.blamed.centre_m, strict=True)),
            "level_without_dbuv_m": self.found.without_blamed_dbuv_m,
        }
        return {
            "frequency_hz": self.frequency_hz,
            **asdict(self.worst),
            "limit_dbuv_m": self.limit_dbuv_m,
            "detector": self.detector,
            "margin_db": self.margin_db,
            "blamed": blamed,
            **{reading.polarisation: asdict(reading) for reading in self.found.readings},
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Emission:
    """A pre-compliance estimate. Levels are rms, and str() gives them as text."""

    name: str
    site: Site
    limit: Limit | None
    lines: tuple[EmissionLine, ...]  # by ascending frequency
    warnings: tuple[str, ...]

    @property
    def worst(self) -> EmissionLine:
        """The line with the least margin, or without a limit the highest."""
        return min(self.lines, key=lambda line: (line.margin_db is None, line.margin_db or 0, -line.level_dbuv_m))

    @property
    def title(self) -> str:
        site = self.site
        where = "in free space, in the worst direction"
        if site.ground:
            where = "over a ground plane (table {:g} m, antenna {:g} to {:g} m)".format(site.table_m, *site.heights_m)
            where += "" if site.up == "z" else f", with {site.up} up"
        against = f", against {self.limit.name}" if self.limit else ""
        return f"Pre-compliance estimate at {site.distance_m:g} m {where}{against}"

    def summary(self) -> dict[str, Any]:
        """What `nfscan farfield --distance D --json` prints."""
        return {
            "estimate": "pre-compliance",
            **asdict(self.site),
            "limit": self.limit and self.limit.name,
            "margin_db": self.worst.margin_db,
            "worst_frequency_hz": self.worst.frequency_hz,
            "frequencies": [line.summary() for line in self.lines],
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        lines = [f"{self.title}. Levels in dBuV/m rms.", "       Frequency   Horiz.   Vert.   Limit  Margin  Worst at"]
        for line in self.lines:
            worst = line.worst
            levels = (*(reading.level_dbuv_m for reading in line.found.readings), line.limit_dbuv_m, line.margin_db)
            cells = "".join(f"{'-':>8}" if level is None else f"{level:8.1f}" for level in levels)
            up = f"elevation {worst.elevation_deg:z.0f} deg" if worst.height_m is None else f"{worst.height_m:.2f} m up"
            where = f"azimuth {round(worst.azimuth_deg) % 360} deg, {up}{'' if worst.supported else ' (unsupported)'}"
            lines.append(f"  {hertz(line.frequency_hz):>14} {cells}  {where}")
            if line.blamed:
                lines.append(f"{'':19}{_blame_text(line)}")
        if (margin_db := self.worst.margin_db) is not None:
            detector = f"{self.worst.detector} " if self.worst.detector else ""
            lines.append(
                f"  {abs(margin_db):.1f} dB {'OVER' if margin_db < 0 else 'under'} the {detector}limit at "
                f"{hertz(self.worst.frequency_hz)}. Cables and whatever else the scan did not see are not included."
            )
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """A row for each frequency, headings first."""
        keys = ("frequency_hz", "level_dbuv_m", "limit_dbuv_m", "margin_db", "polarisation", "azimuth_deg")
        more = ("elevation_deg", "height_m", "supported")
        yield *keys, *more, "horizontal_dbuv_m", "vertical_dbuv_m", "blamed", "level_without_blamed_dbuv_m"
        for line in self.lines:
            summary = line.summary()
            cells = [summary[key] for key in keys + more] + [reading.level_dbuv_m for reading in line.found.readings]
            cells += [line.blamed and line.blamed.name, line.found.without_blamed_dbuv_m]
            yield tuple(round(cell, 3) if isinstance(cell, int | float) else cell for cell in cells)


def _blame_text(line: EmissionLine) -> str:
    assert line.blamed
    assert line.found.without_blamed_dbuv_m is not None
    gain_db, who = line.level_dbuv_m - line.found.without_blamed_dbuv_m, line.blamed
    if gain_db < 0.05:
        return "No single source is to blame: removing any one of them does not lower the level."
    effect = f"{gain_db:.1f} dB lower without it" if gain_db < 60 else "nothing else radiates"
    return f"Most to blame: {who.name} at {place(who.centre_m)}; {effect}."


def emission(
    result: Result,
    distance_m: float = 3.0,
    *,
    ground: bool = False,
    limit: PathLike | None = None,
    frequency_hz: float | None = None,
    table_m: float = 0.8,
    heights_m: tuple[float, float] = (1.0, 4.0),
    up: Literal["x", "y", "z"] = "z",
) -> Emission:
    """Estimate the highest field at a distance, at every frequency of the result or at one.

    With `ground` the device turns on a table over a conducting floor, with its axis `up` upwards, and the antenna
    scans `heights_m`. Without, every direction is searched in free space. `limit` is "cispr32-a", "cispr32-b",
    "fcc15-a", "fcc15-b" or the path of a table.
    """
    if not isinstance(result, Result):
        raise InputError("Emission needs the sources, not a scan. Run nfscan reconstruct, and give its result.")
    scan = result.scan
    if not scan.calibrated:
        raise InputError(
            f"{scan.name} is uncalibrated, so it cannot give levels in dBuV/m. Give the probe's factor in the bench "
            "file and scan again. The pattern needs no calibration."
        )
    if up not in ("x", "y", "z"):
        raise InputError(f"{up!r} is not an axis to point up. Choose x, y or z.")
    site, table = Site(distance_m, ground, table_m, heights_m, up), None if limit is None else read_limit(limit)
    chosen = result.reconstructions if frequency_hz is None else (result.at(frequency_hz),)
    lines = tuple(_line(result, found, site, table) for found in chosen)
    own: dict[str, list[float]] = {}
    for found, line in zip(chosen, lines, strict=True):
        for warning in (*model_cautions(scan, found), *_cautions(found, line, site, table)):
            own.setdefault(warning, []).append(line.frequency_hz)
    warnings = [text if len(at) == len(lines) else f"At {hertz_list(at)}: {text}" for text, at in own.items()]
    return Emission(name=scan.name, site=site, limit=table, lines=lines, warnings=(*scan_cautions(scan), *warnings))


def _line(result: Result, found: recon.Reconstruction, site: Site, limit: Limit | None) -> EmissionLine:
    frequency_hz, parts = found.model.frequency_hz, {part.name: part for part in parts_of(found)}
    try:
        masks = {name: part.elements for name, part in parts.items()}
        levels = site_emission(found.model, site, scanned_m(result.scan, frequency_hz), masks)
    except recon.ReconstructionError as error:
        raise InputError(f"No emission of {result.scan.name} at {hertz(frequency_hz)}: {error}") from None
    band = limit.band(frequency_hz, site.distance_m) if limit else None
    return EmissionLine(
        frequency_hz=frequency_hz,
        found=levels,
        limit_dbuv_m=band.level_dbuv_m(frequency_hz, site.distance_m) if band else None,
        detector=band.detector if band else None,
        blamed=parts.get(levels.blamed or ""),
    )


def _cautions(found: recon.Reconstruction, line: EmissionLine, site: Site, limit: Limit | None) -> Iterator[str]:
    if not line.worst.supported:
        yield "The worst direction lies outside what the scan supports, so the level rests on the model alone."
    if line.worst.bounce_supported is False:
        yield (
            "The wave that the floor reflects leaves the device in a direction that the scan does not support. "
            "If the device is shielded there, the level is up to 6 dB lower; if it leaks there, higher."
        )
    if found.model.ground_z_m is not None:
        yield (
            "The board's ground plane is taken as a perfect mirror, and the board as radiating the same to both "
            "sides. Radiation from the plane's edges is left out."
        )
    if found.model.weights.ndim > 1:
        yield "The source is modulated. The level is its rms in the scanned band; a quasi-peak detector may read more."
    if limit is None:
        return
    band = limit.band(line.frequency_hz, site.distance_m)
    if band is None:
        yield f"{limit.name} sets no limit at this frequency."
        return
    if band.distance_m not in (None, site.distance_m):
        yield f"The limit is given at {band.distance_m:g} m, and scaled to {site.distance_m:g} m by 20 dB a decade."
    if limit.name in STANDARDS.values() and site.ground != (line.frequency_hz <= _FLOOR_UP_TO_HZ):
        yield (
            "Above 1 GHz this limit is meant for free space. Leave --ground out."
            if site.ground
            else "Up to 1 GHz this limit is meant for a site with a ground plane, which adds up to 6 dB. Add --ground."
        )
