"""Whole figures of a scan, a result and a planned path."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from scanner._pictures.fields import Panel, field_panels, filled_panels, spectrum_panel
from scanner._pictures.findings import finding_panels
from scanner._plan.preview import Preview, legs_and_paths
from scanner._result import Result
from scanner._scan import Scan
from scanner._spectrum import is_spectrum
from scanner._units import duration, hertz

_PANEL_INCHES = (5.4, 4.3)
_MOST_IN_TWO_COLUMNS = 8


def scan_figure(scan: Scan, frequency_hz: float) -> Figure:
    panels, left_out = field_panels(scan, frequency_hz)
    if is_spectrum(scan):
        panels.append(partial(spectrum_panel, scan, frequency_hz))
    return _page(panels, _title(scan, frequency_hz) + left_out)


def result_figure(result: Result, frequency_hz: float) -> Figure:
    found = result.at(frequency_hz)
    marked = () if found.method == "traces" else found.sources  # numbers would be taken for the traces' names
    panels, left_out = field_panels(result.scan, frequency_hz, marked)
    panels += filled_panels(result.scan, found)
    return _page(finding_panels(result, found) + panels, _title(result.scan, frequency_hz) + left_out, found.warnings)


def path_figure(preview: Preview) -> Figure:
    title = f"{len(preview.points_m)} points, about {duration(preview.duration_s)}"
    figure = _page([partial(_path_from_above, preview), partial(_height_along_path, preview)], title)
    figure.legend(loc="outside lower left", ncols=3, frameon=False)
    return figure


def _page(panels: Sequence[Panel], title: str, warnings: Sequence[str] = ()) -> Figure:
    columns = min(len(panels), 2 if len(panels) <= _MOST_IN_TWO_COLUMNS else 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4), layout="constrained")
    figure.suptitle(textwrap.fill(title, 50 * columns), parse_math=False, weight="bold")
    if warnings:
        text = "\n".join(textwrap.fill(warning, 70 * columns) for warning in warnings)
        figure.supxlabel(text, color="firebrick", fontsize=9, parse_math=False)
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, number))
    return figure


def _title(scan: Scan, frequency_hz: float) -> str:
    title = f"{scan.name[:120]}, {hertz(frequency_hz)}"
    return title if scan.complete else f"{title} (INCOMPLETE SCAN)"


def _path_from_above(preview: Preview, axes: Axes) -> None:
    itinerary = preview._itinerary
    frame, workspace = itinerary.arms["probe"].side.stage.frame, itinerary.arms["probe"].workspace
    scales = np.array([180 / np.pi if frame.is_angle(axis) else 1e3 for axis in (0, 1)])
    path = legs_and_paths(itinerary)[1]["probe"][:, :2] * scales
    axes.plot(*path.T, linewidth=0.7)
    axes.plot(*(itinerary.plan.points_m[:, :2] * scales).T, "k.", markersize=2)
    axes.plot(*path[0], "go", label="start")
    low, high = workspace.low_m[:2] * scales, workspace.high_m[:2] * scales
    axes.add_patch(Rectangle(tuple(low), *(high - low), fill=False, linestyle="--", label="limits"))
    for index, box in enumerate(workspace.boxes):
        size, label = (box.high_m - box.low_m) * 1e3, "" if index else "keep-outs"
        axes.add_patch(Rectangle(tuple(box.low_m * 1e3), *size, color="tab:red", alpha=0.35, label=label))
    x, y = (f"{frame.coordinates[axis]} ({'degrees' if frame.is_angle(axis) else 'mm'})" for axis in (0, 1))
    axes.set(title="Path", xlabel=x, ylabel=y, aspect="equal" if scales[0] == scales[1] else "auto")


def _height_along_path(preview: Preview, axes: Axes) -> None:
    name = preview._itinerary.arms["probe"].side.stage.frame.coordinates[2]
    travelled_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(preview.path_m, axis=0), axis=1)))
    axes.plot(travelled_m, legs_and_paths(preview._itinerary)[1]["probe"][:, 2] * 1e3, linewidth=1)
    axes.set(title=f"{name} along the path", xlabel="travelled (m)", ylabel=f"{name} (mm)", ylim=(0, None))
