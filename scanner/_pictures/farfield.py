"""Figures of a far-field pattern and of an emission estimate."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from recon._farfield import Cut, Pattern
from recon._farfield.sphere import frame
from scanner._farfield import Emission, EmissionLine, FarField
from scanner._units import hertz

_RANGE_DB = 40
_UNSUPPORTED = "not supported by the scan"
_POLARISATIONS = (("horizontal", "tab:blue", "o"), ("vertical", "tab:orange", "^"))


def pattern_figure(far_field: FarField) -> Figure:
    """The cuts, the pattern in 3-D, and maps of both polarisations. What the scan does not support is grey."""
    pattern = far_field.pattern
    space = " over the upper half space" if pattern.upper_half else ""
    title = f"{far_field.name[:120]}, {hertz(pattern.frequency_hz)}: {pattern.directivity_dbi:.1f} dBi{space}"
    rows = math.ceil(len(pattern.cuts) / 2) + 1
    figure = _page(title, far_field.warnings, 4.0 * rows)
    grid = figure.add_gridspec(rows, 6)
    for index, cut in enumerate(pattern.cuts):
        row, side = divmod(index, 2)
        _cut(figure.add_subplot(grid[row, 3 * side : 3 * side + 3]), cut, pattern.directivity_dbi)
    _solid(figure.add_subplot(grid[-1, :2], projection="3d"), pattern)
    maps = [figure.add_subplot(grid[-1, first : first + 2], projection="polar") for first in (2, 4)]
    _map(maps[0], pattern, pattern.co_dbi, "Co-polar")
    mesh = _map(maps[1], pattern, pattern.cross_dbi, "Cross-polar")
    figure.colorbar(mesh, ax=maps, label="dBi (hatched: not supported)", shrink=0.8)
    return figure


def emission_figure(emission: Emission) -> Figure:
    """Levels and limit against frequency, and the worst frequency around the turntable."""
    figure = _page(f"{emission.name[:120]}: {emission.title}", emission.warnings, 4.8)
    grid = figure.add_gridspec(1, 5)
    _spectrum(figure.add_subplot(grid[:3]), emission)
    _turntable(figure.add_subplot(grid[3:], projection="polar"), emission.worst)
    return figure


def _page(title: str, warnings: Sequence[str], height: float) -> Figure:
    text = "\n".join(textwrap.fill(warning, 165) for warning in warnings[:8])
    figure = Figure(figsize=(12, height + 0.6 + 0.16 * text.count("\n")), layout="constrained")
    figure.suptitle(textwrap.fill(title, 115), parse_math=False, weight="bold")
    if text:
        figure.supxlabel(text, color="firebrick", fontsize=9, parse_math=False)
    return figure


def _cut(axes: Axes, cut: Cut, peak_dbi: float) -> None:
    span = (peak_dbi - _RANGE_DB, peak_dbi + 3)
    axes.plot(cut.angles_deg, cut.co_dbi, label="co-polar")
    axes.plot(cut.angles_deg, cut.cross_dbi, "--", label="cross-polar")
    if not cut.supported.all():
        axes.fill_between(cut.angles_deg, *span, where=(~cut.supported).tolist(), color="0.88", label=_UNSUPPORTED)
    beam = "" if cut.beamwidth_deg is None else f", beamwidth {cut.beamwidth_deg:.1f}°"
    origin = "angle from the peak" if cut.name.endswith("plane") else "theta"
    axes.set(title=cut.name + beam, xlabel=f"{origin} (degrees)", ylabel="directivity (dBi)", ylim=span)
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    axes.legend(loc="best", fontsize=8)


def _solid(axes: Any, pattern: Pattern) -> None:
    around = np.r_[: len(pattern.phi_deg), 0]
    total_dbi = 10 * np.log10(10 ** (pattern.co_dbi / 10) + 10 ** (pattern.cross_dbi / 10))[:, around]
    radii = np.clip(1 + (total_dbi - pattern.directivity_dbi) / _RANGE_DB, 0, 1)
    directions = frame(np.radians(pattern.theta_deg)[:, None], np.radians(pattern.phi_deg[around]))[0]
    colours = np.where(pattern.supported[:, around, None], colormaps["viridis"](radii), (0.8, 0.8, 0.8, 1))
    x, y, z = np.moveaxis(radii[..., None] * directions, -1, 0)
    axes.plot_surface(x, y, z, facecolors=colours, rcount=46, ccount=60, linewidth=0, rasterized=True)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(0 if pattern.upper_half else -1, 1), xticks=[], yticks=[], zticks=[])
    axes.set_aspect("equal")
    axes.set_title(f"Total, top {_RANGE_DB} dB (grey: not supported)", fontsize=10)
    for name in "xyz":
        getattr(axes, f"set_{name}label")(name, labelpad=-12)


def _map(axes: Axes, pattern: Pattern, levels_dbi: Any, title: str) -> Any:
    phi, top = np.radians(pattern.phi_deg), pattern.directivity_dbi
    mesh = axes.pcolormesh(phi, pattern.theta_deg, levels_dbi, vmin=top - _RANGE_DB, vmax=top, rasterized=True)
    if not pattern.supported.all():
        closed = np.c_[pattern.supported, pattern.supported[:, 0]].astype(float)
        veil = [(1, 1, 1, 0.35)]
        axes.contourf(np.r_[phi, 2 * np.pi], pattern.theta_deg, closed, [-1, 0.5], colors=veil, hatches=["//"])
    axes.set(ylim=(0, pattern.theta_deg[-1]), yticks=pattern.theta_deg[-1] * np.array([1, 2]) / 3)
    axes.set_xticks(np.arange(4) * np.pi / 2, ["x", "y", "", ""])
    axes.tick_params(axis="y", colors="white")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:.0f}°"))
    axes.set_title(f"{title}, by theta and phi", fontsize=10)
    axes.grid(alpha=0.3)
    return mesh


def _spectrum(axes: Axes, emission: Emission) -> None:
    at_mhz = np.array([line.frequency_hz for line in emission.lines]) / 1e6
    span_mhz, worst = (at_mhz.min() / 3, at_mhz.max() * 3), emission.worst
    for index, (name, colour, marker) in enumerate(_POLARISATIONS):
        readings = [line.found.readings[index] for line in emission.lines]
        faces = [colour if reading.supported else "none" for reading in readings]
        levels = [reading.level_dbuv_m for reading in readings]
        axes.scatter(at_mhz, levels, marker=marker, edgecolors=colour, facecolors=faces, zorder=3)
        axes.plot([], [], marker, color=colour, label=name)
    if not all(reading.supported for line in emission.lines for reading in line.found.readings):
        axes.plot([], [], "o", color="0.4", markerfacecolor="none", label=f"hollow: {_UNSUPPORTED}")
    if limit := emission.limit:
        distance_m, sweep_hz = emission.site.distance_m, np.geomspace(*span_mhz, 1500) * 1e6
        bands = [(limit.band(at_hz, distance_m), at_hz) for at_hz in sweep_hz]
        levels = [band.level_dbuv_m(at_hz, distance_m) if band else np.nan for band, at_hz in bands]
        axes.plot(sweep_hz / 1e6, levels, color="firebrick", label="limit")
    title = f"Highest: {worst.level_dbuv_m:.1f} dBµV/m"
    if worst.margin_db is not None:
        title = f"{abs(worst.margin_db):.1f} dB {'over' if worst.margin_db < 0 else 'under'} the limit"
    blame = f"; most to blame: {worst.blamed.name[:40]}" if worst.blamed else ""
    axes.set_title(f"{title} at {hertz(worst.frequency_hz)}{blame}", parse_math=False)
    axes.set(xscale="log", xlim=span_mhz, xlabel="frequency (MHz)", ylabel="field (dBµV/m rms)")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, min(high - 100, worst.level_dbuv_m)) - 8, high + 5)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)


def _turntable(axes: Axes, line: EmissionLine) -> None:
    found = line.found
    around = np.r_[: len(found.azimuths_deg), 0]
    turns = np.radians(np.r_[found.azimuths_deg, 360])
    marks = [line.level_dbuv_m] + ([] if line.limit_dbuv_m is None else [line.limit_dbuv_m])
    low = min(line.level_dbuv_m - 30, min(marks) - 5)
    for index, (_, colour, _) in enumerate(_POLARISATIONS):
        levels = np.maximum(found.by_azimuth_dbuv_m[around, index], low)
        axes.plot(turns, levels, ":", color=colour)
        axes.plot(turns, np.where(found.by_azimuth_supported[around, index], levels, np.nan), color=colour)
    if line.limit_dbuv_m is not None:
        axes.plot(turns, np.full(len(turns), line.limit_dbuv_m), color="firebrick")
    axes.set_ylim(low, max(marks) + 3)
    axes.set_yticks(np.arange(math.ceil(low / 10), (max(marks) + 3) / 10) * 10)
    axes.set_title(f"{hertz(line.frequency_hz)} by azimuth (dotted: not supported)", fontsize=10)
