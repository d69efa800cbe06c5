"""Maps of one quantity over a plane."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from numpy.typing import NDArray

import recon

_RANGE_DB = 30.0
_CELLS_PER_POINT = 40  # with more, the points lie on no grid
_MOST_MARKS = 20
_MERGE_MM = 0.02  # read-back positions differ by a motor step


def level_map(
    axes: Axes, points_m: NDArray[np.float64], levels: NDArray[np.float64], label: str, colours: str = "viridis"
) -> None:
    """`levels` are linear, and NaN where there is no reading."""
    with np.errstate(divide="ignore"):
        levels_db = np.maximum(20 * np.log10(levels), -600)
    top_db = np.nanmax(levels_db)
    bar = _draw(axes, points_m, levels_db, colours, top_db - _RANGE_DB, top_db)
    bar.set_label(label)


def phase_map(axes: Axes, points_m: NDArray[np.float64], values: NDArray[np.complex128]) -> None:
    bar = _draw(axes, points_m, np.angle(values, deg=True), "twilight", -180, 180)
    bar.set_ticks([-180, -90, 0, 90, 180])
    bar.set_label("degrees")


def mark_sources(axes: Axes, sources: Sequence[recon.Source]) -> None:
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    for number, source in enumerate(sources[:_MOST_MARKS], 1):
        at_mm = (source.x_m * 1e3, source.y_m * 1e3)
        axes.plot(*at_mm, "o", markersize=11, markerfacecolor="none", color="white", path_effects=outline)
        axes.annotate(
            str(number), at_mm, (8, 7), textcoords="offset points", color="white", weight="bold", path_effects=outline
        )


def label_plane(axes: Axes) -> None:
    axes.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")


def _draw(
    axes: Axes, points_m: NDArray[np.float64], values: NDArray[np.float64], colours: str, low: float, high: float
) -> Any:
    style: dict[str, Any] = {"cmap": matplotlib.colormaps[colours].with_extremes(bad="0.82"), "vmin": low, "vmax": high}
    x_mm, y_mm = points_m[:, :2].T * 1e3
    (x_edges, column), (y_edges, row) = _cells(x_mm), _cells(y_mm)
    shape = (len(y_edges) - 1, len(x_edges) - 1)
    on_grid = shape[0] * shape[1] <= _CELLS_PER_POINT * len(values) and max(shape) < 0.8 * len(values)
    if on_grid:
        grid = np.full(shape, np.nan)
        grid[row, column] = values
        drawn: Any = axes.pcolormesh(x_edges, y_edges, grid, rasterized=True, **style)
    else:
        size = np.clip(4e4 / len(values), 2, 200)
        drawn = axes.scatter(x_mm, y_mm, size, values, plotnonfinite=True, rasterized=True, **style)
    axes.set_facecolor("0.82")
    label_plane(axes)
    assert axes.figure is not None
    return axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.045, 1)))


def _cells(coordinates_mm: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Edges of the grid's cells along one axis, and the cell of each point. A missing row stays an empty cell."""
    distinct = np.unique(coordinates_mm)
    gaps = np.diff(distinct)
    centres = distinct[np.append(True, gaps > min(_MERGE_MM, gaps.max(initial=0) / 10))]
    step = float(np.median(np.diff(centres))) if len(centres) > 1 else 1.0
    edges = [centres[0] - step / 2]
    for left, right in pairwise(centres):
        edges += [(left + right) / 2] if right - left < 1.5 * step else [left + step / 2, right - step / 2]
    edges.append(centres[-1] + step / 2)
    return np.array(edges), np.searchsorted(edges, coordinates_mm) - 1
