"""Whole figures of a scan, a result and a planned path."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

import recon
from scanner._errors import InputError
from scanner._pictures.maps import label_plane, level_map, mark_sources, phase_map
from scanner._plan.preview import Preview
from scanner._result import Result
from scanner._scan import Scan, frequency_index
from scanner._units import duration, hertz, millimetres

_PANEL_INCHES = (5.4, 4.3)
_MOST_LAYERS = 6
_MOST_PLANES = 20  # with more heights than this, the scan is not planar

_Layer = tuple[str, NDArray[np.bool_]]  # its title and its points


def scan_figure(scan: Scan, frequency_hz: float) -> Figure:
    layers, left_out = _layers(scan, frequency_hz)
    figure, panels = _page(len(layers), 2 if scan.has_phase else 1, _title(scan, frequency_hz) + left_out)
    for layer, row in zip(layers, panels, strict=True):
        _field_row(row, scan, frequency_hz, layer, ())
    return figure


def result_figure(result: Result, frequency_hz: float) -> Figure:
    found, scan = result.at(frequency_hz), result.scan
    layers, left_out = _layers(scan, frequency_hz)
    figure, panels = _page(1 + len(layers), 2, _title(scan, frequency_hz) + left_out, found.warnings)
    _currents(panels[0, 0], found)
    (_curves if "modes" in found.curves else _levels)(panels[0, 1], found)
    for layer, row in zip(layers, panels[1:], strict=True):
        _field_row(row, scan, frequency_hz, layer, found.sources)
    # The same frame for currents and field, so that the eye can go from one to the other.
    frames = np.array([axes.axis() for axes in (panels[0, 0], panels[1, 0])])
    panels[0, 0].axis((frames[:, 0].min(), frames[:, 1].max(), frames[:, 2].min(), frames[:, 3].max()))
    return figure


def path_figure(preview: Preview) -> Figure:
    figure, panels = _page(1, 2, f"{len(preview.points_m)} points, about {duration(preview.duration_s)}")
    above, side = panels[0]
    path_mm = preview.path_m * 1e3
    above.plot(*path_mm[:, :2].T, linewidth=0.7)
    above.plot(*preview.points_m[:, :2].T * 1e3, "k.", markersize=2)
    above.plot(*path_mm[0, :2], "go", label="start")
    low, high = preview._workspace.low_m[:2] * 1e3, preview._workspace.high_m[:2] * 1e3
    above.add_patch(Rectangle(tuple(low), *(high - low), fill=False, linestyle="--", label="limits"))
    for index, box in enumerate(preview._workspace.boxes):
        size = (box.high_m - box.low_m) * 1e3
        label = "" if index else "keep-outs"
        above.add_patch(Rectangle(tuple(box.low_m * 1e3), *size, color="tab:red", alpha=0.35, label=label))
    label_plane(above)
    above.set_title("Path from above")
    figure.legend(loc="outside lower left", ncols=3, frameon=False)
    travelled_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(preview.path_m, axis=0), axis=1)))
    side.plot(travelled_m, path_mm[:, 2], linewidth=1)
    side.set(title="Height along the path", xlabel="travelled (m)", ylabel="z (mm)", ylim=(0, None))
    return figure


def _page(rows: int, columns: int, title: str, warnings: Sequence[str] = ()) -> tuple[Figure, NDArray[np.object_]]:
    figure = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4), layout="constrained")
    figure.suptitle(textwrap.fill(title, 50 * columns), parse_math=False, weight="bold")
    if warnings:
        text = "\n".join(textwrap.fill(warning, 65 * columns) for warning in warnings)
        figure.supxlabel(text, color="firebrick", fontsize=9, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _title(scan: Scan, frequency_hz: float) -> str:
    title = f"{textwrap.shorten(scan.name, 120) if ' ' in scan.name else scan.name[:120]}, {hertz(frequency_hz)}"
    return title if scan.complete else f"{title} (INCOMPLETE SCAN)"


def _layers(scan: Scan, frequency_hz: float) -> tuple[list[_Layer], str]:
    """One for each component and height that has readings, lowest first, and a note if there are too many to draw."""
    good = scan.flags[:, frequency_index(scan.frequencies_hz, frequency_hz)] == 0
    if not good.any():
        raise InputError(f"The scan has no good reading at {hertz(frequency_hz)} to draw. See nfscan info.")
    z_m = scan.points_m[:, 2]
    heights_m = np.unique(z_m)
    starts_m = heights_m[np.append(True, np.diff(heights_m) > 5e-5)]
    plane = np.searchsorted(starts_m, z_m, side="right") - 1
    planes = [
        (f"at z = {millimetres(start_m)}", plane == index) for index, start_m in enumerate(starts_m[:_MOST_PLANES])
    ]
    if len(starts_m) > _MOST_PLANES:
        planes = [("from above", z_m >= 0)]
    layers = [
        (f"{component} {where}", points)
        for where, in_plane in planes
        for component in np.unique(scan.components)
        if ((points := in_plane & (scan.components == component)) & good).any()
    ]
    if not layers:
        raise InputError("The scan has no reading above z = 0 to draw. Check its coordinates.")
    note = f" (the lowest {_MOST_LAYERS} of {len(layers)} maps)" if len(layers) > _MOST_LAYERS else ""
    return layers[:_MOST_LAYERS], note


def _field_row(
    row: Sequence[Axes], scan: Scan, frequency_hz: float, layer: _Layer, sources: Sequence[recon.Source]
) -> None:
    title, points = layer
    column = frequency_index(scan.frequencies_hz, frequency_hz)
    values = np.where(scan.flags[points, column] == 0, scan.field[points, column], np.nan)
    if scan.calibrated:
        scale, unit = 1e6 / np.sqrt(2), f"dBµ{'V' if title[0] == 'E' else 'A'}/m (rms)"
    else:
        scale, unit = 1 / (np.nanmax(np.abs(values)) or 1), "dB under the peak (uncalibrated)"
    level_map(row[0], scan.points_m[points], np.abs(values) * scale, unit)
    row[0].set_title(f"Amplitude of {title}")
    if scan.has_phase:
        phase_map(row[1], scan.points_m[points], values)
        row[1].set_title(f"Phase of {title}")
    for axes in row:
        mark_sources(axes, sources)


def _currents(axes: Axes, found: recon.Reconstruction) -> None:
    """Elements that share a place, such as the two polarisations, add in power."""
    model = found.model
    places_m, place = np.unique(model.elements.centres_m[:, :2].round(9), axis=0, return_inverse=True)
    magnetic = model.elements.kinds == recon.Kind.MAGNETIC
    moments = np.abs(model.moments()) / np.where(magnetic, 376.73, 1)
    strengths = np.sqrt(np.bincount(place.ravel(), moments**2))
    level_map(axes, places_m, strengths / (strengths.max() or 1), "dB under the peak", "inferno")
    mark_sources(axes, found.sources)
    axes.set_title(f"{'Magnetic current' if magnetic.all() else 'Current'} and sources ({found.method})")


def _levels(axes: Axes, found: recon.Reconstruction) -> None:
    lines = [f"{'':2} {'x/mm':>8} {'y/mm':>8} {'dB':>6} {'deg':>5}"]
    for number, source in enumerate(found.sources[:14], 1):
        phase = "" if source.phase_deg is None else round(source.phase_deg)
        lines.append(f"{number:2} {source.x_m * 1e3:z8.1f} {source.y_m * 1e3:z8.1f} {source.level_db:z6.1f} {phase:>5}")
    text = "\n".join([*(lines if found.sources else ["None found"]), "", f"Residual {found.residual:.1%}"])
    axes.text(0.5, 0.95, text, family="monospace", fontsize=11, ha="center", va="top", multialignment="left")
    axes.set_title("Sources")
    axes.set_axis_off()


def _curves(axes: Axes, found: recon.Reconstruction) -> None:
    modes, figures = found.curves["modes"], found.figures
    axes.plot(modes, found.curves["eps"], color="tab:blue")
    axes.set(xlabel="eigenmode currents L", ylim=(0, None))
    axes.set_ylabel("relative error ε", color="tab:blue")
    axes.axvline(figures["modes"], color="0.4", linestyle=":")
    axes.set_title(f"L = {figures['modes']:.0f}: ε = {figures['eps']:.2f}, κ = {figures['kappa']:.3g}")
    other = axes.twinx()
    other.semilogy(modes, found.curves["kappa"], color="tab:orange")
    other.set_ylabel("condition number κ", color="tab:orange")
