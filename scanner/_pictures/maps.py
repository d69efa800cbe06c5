"""Maps of one quantity over two coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

import recon
from scanner._faces import FACES

_RANGE_DB = 30.0
_CELLS_PER_POINT = 40  # with more, the points lie on no grid
_MOST_MARKS = 20
_MERGE = 0.02  # mm or degrees; read-back positions differ by a motor step

Real = NDArray[np.float64]


class FromAbove:
    """A view: how places in space fall onto a picture."""

    def project(self, points_m: Real) -> Real:
        return points_m[:, :2] * 1e3

    def decorate(self, axes: Axes) -> None:
        label_plane(axes)


class ByAngle(FromAbove):
    def project(self, points_m: Real) -> Real:
        x, y, z = points_m.T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])).round(3) % 360

    def decorate(self, axes: Axes) -> None:
        axes.set(xlabel="φ (degrees)", ylabel="θ (degrees)", ylim=sorted(axes.get_ylim(), reverse=True))


@dataclass(frozen=True)
class Unfolded(FromAbove):
    """A box cut open: its four sides in a row, with top and bottom above and below the front."""

    box_m: Real  # (3, 2)

    def project(self, points_m: Real) -> Real:
        size_m, offsets_m = np.ptp(self.box_m, axis=1), points_m - self.box_m.mean(axis=1)
        frames = np.array(list(FACES.values()), dtype=float)
        face = (offsets_m @ frames[:, 2].T - np.abs(frames[:, 2]) @ size_m / 2).round(9).argmax(axis=1)
        middles_m = np.array([self._middles_m()[name] for name in FACES])
        return (np.einsum("pij,pj->pi", frames[face, :2], offsets_m) + middles_m[face]) * 1e3

    def decorate(self, axes: Axes) -> None:
        for name, middle_m in self._middles_m().items():
            width, height = np.abs(FACES[name][:2]) @ np.ptp(self.box_m, axis=1) * 1e3
            corner = (middle_m[0] * 1e3 - width / 2, middle_m[1] * 1e3 - height / 2)
            axes.add_patch(Rectangle(corner, width, height, fill=False, edgecolor="tab:cyan", linewidth=0.8))
            axes.annotate(name, corner, (2, 2), textcoords="offset points", color="tab:cyan", fontsize=8)
        axes.autoscale_view()
        axes.set(xlabel="mm", ylabel="mm", aspect="equal")

    def _middles_m(self) -> dict[str, tuple[float, float]]:
        x, y, z = np.ptp(self.box_m, axis=1)
        sides = {"left": -(x + y) / 2, "front": 0.0, "right": (x + y) / 2, "back": x + y}
        return {name: (along, 0.0) for name, along in sides.items()} | {
            "top": (0, (y + z) / 2),
            "bottom": (0, -(y + z) / 2),
        }


def level_map(
    axes: Axes, view: FromAbove, points_m: Real, levels: Real, label: str, colours: str = "viridis", peak: float = 0.0
) -> None:
    """`levels` are linear, and NaN where there is no reading. The scale ends at `peak`, or else at the largest."""
    with np.errstate(divide="ignore"):
        levels_db = np.maximum(20 * np.log10(levels), -600)
    top_db = 20 * np.log10(peak) if peak else np.nanmax(levels_db)
    value_map(axes, view, points_m, levels_db, colours, (top_db - _RANGE_DB, top_db)).set_label(label)


def phase_map(axes: Axes, view: FromAbove, points_m: Real, values: NDArray[np.complex128]) -> None:
    bar = value_map(axes, view, points_m, np.angle(values, deg=True), "twilight", (-180, 180))
    bar.set_ticks([-180, -90, 0, 90, 180])
    bar.set_label("degrees")


def mark_sources(axes: Axes, view: FromAbove, sources: Sequence[recon.Source]) -> None:
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    places_m = np.array([(source.x_m, source.y_m, source.z_m) for source in sources[:_MOST_MARKS]]).reshape(-1, 3)
    for number, (x, y) in enumerate([] if isinstance(view, ByAngle) else view.project(places_m), 1):
        axes.plot(x, y, "o", markersize=11, markerfacecolor="none", color="white", path_effects=outline)
        axes.annotate(
            str(number), (x, y), (8, 7), textcoords="offset points", color="white", weight="bold", path_effects=outline
        )


def label_plane(axes: Axes) -> None:
    axes.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")


def value_map(
    axes: Axes, view: FromAbove, points_m: Real, values: Real, colours: str, span: tuple[float, float]
) -> Any:
    palette = matplotlib.colormaps[colours].with_extremes(bad="0.82")
    style: dict[str, Any] = {"cmap": palette, "vmin": span[0], "vmax": span[1], "rasterized": True}
    # Where several values fall on one spot, the largest is drawn last.
    order = np.argsort(np.nan_to_num(values, nan=-np.inf), kind="stable")
    (x, y), values = view.project(points_m[order]).T, values[order]
    (x_edges, column), (y_edges, row) = _cells(x), _cells(y)
    shape = (len(y_edges) - 1, len(x_edges) - 1)
    on_grid = shape[0] * shape[1] <= _CELLS_PER_POINT * len(values) and max(shape) < 0.8 * len(values)
    if on_grid and not isinstance(view, Unfolded):
        grid = np.full(shape, np.nan)
        grid[row, column] = values
        drawn: Any = axes.pcolormesh(x_edges, y_edges, grid, **style)
    else:
        size = np.clip(2.5e4 / len(values), 2, 150)
        drawn = axes.scatter(x, y, s=size, c=values, marker="s", linewidths=0, plotnonfinite=True, **style)
    axes.set_facecolor("0.82")
    view.decorate(axes)
    assert axes.figure is not None
    return axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.045, 1)))


def _cells(coordinates: Real) -> tuple[Real, NDArray[np.intp]]:
    """Edges of the grid's cells along one axis, and the cell of each point. A missing row stays an empty cell."""
    distinct = np.unique(coordinates)
    gaps = np.diff(distinct)
    centres = distinct[np.append(True, gaps > min(_MERGE, gaps.max(initial=0) / 10))]
    step = float(np.quantile(np.diff(centres), 0.5, method="lower")) if len(centres) > 1 else 1.0
    edges = [centres[0] - step / 2]
    for left, right in pairwise(centres):
        edges += [(left + right) / 2] if right - left < 1.5 * step else [left + step / 2, right - step / 2]
    edges.append(centres[-1] + step / 2)
    return np.array(edges), np.searchsorted(edges, coordinates) - 1
