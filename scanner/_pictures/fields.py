"""Panels of what was measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

import recon
from scanner._components import to_probes
from scanner._errors import InputError
from scanner._pictures.maps import ByAngle, FromAbove, Real, Unfolded, level_map, mark_sources, phase_map
from scanner._scan import Scan, amplitudes, frequency_index, in_volts
from scanner._spectrum import envelopes
from scanner._units import hertz, millimetres

Panel = Callable[[Axes], None]

_MOST_LAYERS = 6
_MOST_SURFACES = 12  # with more heights or radii than this, the points lie on no such surfaces
_MOST_MARKED_REFERENCES = 40


@dataclass(frozen=True)
class _Layer:
    title: str
    rows: NDArray[np.bool_]
    view: FromAbove


def field_panels(scan: Scan, frequency_hz: float, sources: Sequence[recon.Source] = ()) -> tuple[list[Panel], str]:
    """Amplitude, and phase if there is one, for each component and surface; and a note if some are left out."""
    column = frequency_index(scan.frequencies_hz, frequency_hz)
    good = scan.flags[:, column] == 0
    layers = [layer for layer in _layers(scan) if (layer.rows & good).any()]
    if not layers:
        raise InputError(f"The scan has no good reading at {hertz(frequency_hz)} to draw. See nfscan info.")
    kinds = (_amplitude, _phase) if scan.has_phase and not scan.pairs else (_amplitude,)
    panels: list[Panel] = [
        partial(kind, scan, column, layer, sources) for layer in layers[:_MOST_LAYERS] for kind in kinds
    ]
    if "adaptive" in scan.record:
        panels.append(partial(_uncertainty, scan))
    return panels, f" (the first {_MOST_LAYERS} of {len(layers)} maps)" if len(layers) > _MOST_LAYERS else ""


def filled_panels(scan: Scan, found: recon.Reconstruction) -> list[Panel]:
    """For an adaptive scan, the field of its sources at the candidates, most of which were never measured."""
    if "adaptive" not in scan.record or found.model.weights.ndim > 1:
        return []
    points_m = np.unique(scan.record["adaptive"]["points_m"], axis=0)
    lowest_m = points_m[points_m[:, 2] == points_m[:, 2].min()]
    return [partial(_filled, scan, found, lowest_m, component) for component in np.unique(scan.components)]


def level_unit(scan: Scan, field: str, peak: float) -> tuple[float, str]:
    """What turns the scan's values into the ratio that a level in dB states, and that level's name."""
    if scan.calibrated:
        return 1e6 / np.sqrt(2), f"dBµ{'V' if field == 'E' else 'A'}/m (rms)"
    if in_volts(scan):
        return 1e6 / np.sqrt(2), "dBµV (rms, uncalibrated)"
    return 1 / (peak or 1), "dB under the peak (uncalibrated)"


def spectrum_panel(scan: Scan, frequency_hz: float, axes: Axes) -> None:
    """The largest value at each frequency, before any background is taken out."""
    envelope, background = envelopes(scan)
    scale, unit = level_unit(scan, scan.components[0][0], envelope.max())
    megahertz = scan.frequencies_hz / 1e6
    for levels, label, colour in ((envelope, "scan", "tab:blue"), (background, "background", "0.55")):
        if levels is not None:
            levels_db = 20 * np.log10(np.where(levels > 0, levels * scale, np.nan))
            axes.plot(megahertz, levels_db, color=colour, linewidth=0.9, label=label)
    axes.axvline(frequency_hz / 1e6, color="tab:red", linestyle=":", zorder=0, label=hertz(frequency_hz))
    axes.set(title="Spectrum, largest over all points", xlabel="frequency (MHz)", ylabel=unit)
    axes.legend(fontsize=8)
    axes.grid(alpha=0.3)


def _layers(scan: Scan) -> list[_Layer]:
    if box_m := scan.record.get("box_m"):
        return [_Layer(f"{scan.components[0][0]} over the faces", np.ones(scan.total, bool), Unfolded(np.array(box_m)))]
    z_m = scan.points_m[:, 2]
    surfaces = _surfaces("z", z_m, FromAbove()) or _surfaces("r", np.linalg.norm(scan.points_m, axis=1), ByAngle())
    return [
        _Layer(f"{component} {surface.title}", surface.rows & (scan.components == component), surface.view)
        for surface in surfaces or [_Layer("by direction", np.ones(scan.total, bool), ByAngle())]
        for component in np.unique(scan.components)
    ]


def _surfaces(name: str, coordinate_m: Real, view: FromAbove) -> list[_Layer]:
    distinct_m = np.unique(coordinate_m)
    starts_m = distinct_m[np.append(True, np.diff(distinct_m) > 5e-5)]
    if len(starts_m) > _MOST_SURFACES or (name == "z" and starts_m[0] < 0 < starts_m[-1]):
        return []
    surface = np.searchsorted(starts_m, coordinate_m, side="right") - 1
    return [_Layer(f"at {name} = {millimetres(at_m)}", surface == index, view) for index, at_m in enumerate(starts_m)]


def _amplitude(scan: Scan, column: int, layer: _Layer, sources: Sequence[recon.Source], axes: Axes) -> None:
    points_m, levels = scan.points_m[layer.rows], amplitudes(scan)[layer.rows, column]
    if scan.pairs:
        points_m, levels = _mean_over_passes(points_m, scan.components[layer.rows], levels)
    scale, unit = level_unit(scan, layer.title[0], np.nanmax(levels))
    level_map(axes, layer.view, points_m, levels * scale, unit)
    axes.set_title(f"Amplitude of {layer.title}")
    if scan.pairs and len(places_m := np.unique(scan.pairs.ref_points_m, axis=0)) <= _MOST_MARKED_REFERENCES:
        axes.plot(*layer.view.project(places_m).T, "x", color="red", label="references")
        axes.legend(loc="lower left", fontsize=8, handletextpad=0, borderpad=0.2)
    mark_sources(axes, layer.view, sources)


def _filled(scan: Scan, found: recon.Reconstruction, points_m: Real, component: str, axes: Axes) -> None:
    levels = np.abs(found.model.field(to_probes(points_m, np.full(len(points_m), component), scan.probe_length_m)))
    scale, unit = level_unit(scan, component[0], levels.max())
    level_map(axes, FromAbove(), points_m, levels * scale, unit)
    axes.set_title(f"Amplitude of {component}, filled in from the sources")
    mark_sources(axes, FromAbove(), found.sources)


def _uncertainty(scan: Scan, axes: Axes) -> None:
    verdict = scan.record["adaptive"]
    level_map(
        axes,
        FromAbove(),
        np.array(verdict["points_m"]),
        np.array(verdict["uncertainty"]),
        "dB under the peak field",
        "cividis",
    )
    axes.plot(*scan.points_m[:, :2].T * 1e3, ".", color="red", markersize=2)
    axes.set_title(f"Uncertainty, and the {scan.total} points measured")


def _mean_over_passes(points_m: Real, components: NDArray[np.str_], levels: Real) -> tuple[Real, Real]:
    """The mean square of each component at each place, and then their sum."""
    keys = np.column_stack([points_m.round(9), np.unique(components, return_inverse=True)[1]])
    distinct, index = np.unique(keys, axis=0, return_inverse=True)
    counts = np.bincount(index.ravel(), np.isfinite(levels))
    squares = np.bincount(index.ravel(), np.nan_to_num(levels) ** 2) / np.where(counts > 0, counts, np.nan)
    places_m, place = np.unique(distinct[:, :3], axis=0, return_inverse=True)
    return places_m, np.sqrt(np.bincount(place.ravel(), squares))


def _phase(scan: Scan, column: int, layer: _Layer, sources: Sequence[recon.Source], axes: Axes) -> None:
    values = np.where(scan.flags[layer.rows, column] == 0, scan.field[layer.rows, column], np.nan)
    phase_map(axes, layer.view, scan.points_m[layer.rows], values)
    axes.set_title(f"Phase of {layer.title}")
    mark_sources(axes, layer.view, sources)
