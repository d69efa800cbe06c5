"""The currents on a mesh, drawn from the curves of a result."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

import recon
from scanner._errors import InputError
from scanner._pictures.maps import FromAbove, mark_sources

Real = NDArray[np.float64]

_KINDS = {"electric": ("electric_a_m", "dBµA/m (rms)"), "magnetic": ("magnetic_v_m", "dBµV/m (rms)")}
_RANGE_DB = 30.0
_AZIMUTH, _ELEVATION = np.radians([-60, 35])
_MOST_OUTLINED = 3000


class _View(FromAbove):
    """A parallel projection. The rows of `frame` point right, up and at the viewer."""

    def __init__(self, frame: Real, shift_mm: Real | float = 0.0) -> None:
        self.frame, self.shift_mm = frame, shift_mm

    def project(self, points_m: Real) -> Real:
        return points_m @ self.frame[:2].T * 1e3 + self.shift_mm


def kinds(reconstruction: recon.Reconstruction) -> tuple[str, ...]:
    """Which of "electric" and "magnetic" currents the result has on a mesh."""
    return tuple(kind for kind, (name, _) in _KINDS.items() if name in reconstruction.curves)


def draw_currents(axes: Axes, reconstruction: recon.Reconstruction, kind: str) -> None:
    """A mesh in a plane of the axes face on, any other from two opposite sides. Grey triangles carry no current."""
    if kind not in kinds(reconstruction):
        raise InputError(f"The result has no {kind} currents on a mesh. Reconstruct with the method surface and them.")
    name, unit = _KINDS[kind]
    vertices_m, sizes = reconstruction.curves["vertices_m"], reconstruction.curves[name]
    corners_m = vertices_m[reconstruction.curves["triangles"].astype(np.intp)]
    levels = 20 * np.ma.log10(sizes / np.sqrt(2) * 1e6)
    style: dict[str, Any] = {
        "cmap": matplotlib.colormaps["viridis"].with_extremes(bad="0.82"),
        "norm": Normalize(levels.max() - _RANGE_DB, levels.max()),
        "edgecolors": (0, 0, 0, 0.08) if len(sizes) <= _MOST_OUTLINED else "face",
        "linewidths": 0.15,
        "antialiaseds": False,  # or the far side shines through the seams
        "rasterized": True,
    }
    extents_m = np.ptp(vertices_m, axis=0)
    if extents_m.min() <= 1e-6 * extents_m.max():
        across, up = np.delete(np.arange(3), normal := extents_m.argmin())
        views = [_View(np.eye(3)[[across, up, normal]])]
        axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
    else:
        views = _opposite_views(vertices_m)
        for view, caption in zip(views, ("from above", "from below"), strict=True):
            _annotate(axes, view, vertices_m, caption)
        axes.set(xlabel="mm", ylabel="mm")
    for view in views:
        order = np.argsort(corners_m.mean(axis=1) @ view.frame[2], kind="stable")
        faces = PolyCollection(list(view.project(corners_m[order])), array=levels[order], **style)
        axes.add_collection(faces)
        mark_sources(axes, view, reconstruction.sources)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.04)
    axes.autoscale_view()
    axes.set_title(f"{kind.capitalize()} surface current")
    assert axes.figure is not None
    axes.figure.colorbar(faces, cax=axes.inset_axes((1.03, 0, 0.045, 1))).set_label(unit)


def draw_convergence(axes: Axes, reconstruction: recon.Reconstruction) -> None:
    """The misfit after each iteration, and the final error of the magnitudes."""
    misfits_db = 20 * np.log10(np.maximum(reconstruction.curves["convergence"], 1e-12))
    final_db = 20 * np.log10(max(reconstruction.figures["eq10"], 1e-12))
    axes.plot(np.arange(1, len(misfits_db) + 1), misfits_db, ".-" if len(misfits_db) < 50 else "-", label="misfit")
    axes.axhline(final_db, color="firebrick", linestyle=":", label=f"of the magnitudes, at the end: {final_db:.1f} dB")
    axes.set(xlabel="iteration", ylabel="dB relative to the readings", title="Convergence")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="upper right")


def _opposite_views(vertices_m: Real) -> list[_View]:
    """Side by side or one over the other, whichever draws them larger."""
    right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0.0])
    toward = np.append(np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION))
    front = np.array([right, np.cross(toward, right), toward])
    width_mm, height_mm = np.ptp(_View(front).project(vertices_m), axis=0)
    views = []
    for second, frame in enumerate((front, front * np.array([[-1], [1], [-1]]))):
        place_mm = (1.15 * width_mm * second, 0) if width_mm < 1.3 * height_mm else (0, 1.3 * height_mm * (1 - second))
        views.append(_View(frame, np.array(place_mm) - _View(frame).project(vertices_m).min(axis=0)))
    return views


def _annotate(axes: Axes, view: _View, vertices_m: Real, caption: str) -> None:
    """The caption over a view, and the directions of x, y and z under it."""
    drawn_mm = view.project(vertices_m)
    low_mm, high_mm = drawn_mm.min(axis=0), drawn_mm.max(axis=0)
    length_mm = 0.1 * (high_mm - low_mm).max()
    top_mm, origin_mm = ((low_mm[0] + high_mm[0]) / 2, high_mm[1]), low_mm + length_mm * np.array([0.3, -0.3])
    axes.annotate(caption, top_mm, (0, 3), textcoords="offset points", ha="center", fontsize=8)
    outline = [patheffects.withStroke(linewidth=2, foreground="white")]
    for name, step_mm in zip("xyz", view.frame[:2].T * length_mm, strict=True):
        axes.plot(*np.transpose([origin_mm, origin_mm + step_mm]), color="0.3", linewidth=0.8)
        x_mm, y_mm = origin_mm + 1.35 * step_mm
        axes.text(x_mm, y_mm, name, ha="center", va="center", fontsize=8, path_effects=outline)
    axes.update_datalim([origin_mm - 1.3 * length_mm, high_mm + 0.7 * length_mm])
