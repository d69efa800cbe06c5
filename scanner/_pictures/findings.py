"""Panels of what a method found."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, MultipleLocator

import recon
from scanner._pictures import surface
from scanner._pictures.fields import Panel
from scanner._pictures.maps import FromAbove, Real, Unfolded, level_map, mark_sources
from scanner._pictures.traces import draw_layout, draw_profiles, draw_ranking
from scanner._result import Result

_WAVE_IMPEDANCE_OHM = 376.73
_MOST_MODES = 10
_MOST_EIGENVALUES = 40
_MOST_LISTED = 14


def finding_panels(result: Result, found: recon.Reconstruction) -> list[Panel]:
    if found.method == "traces":
        return [partial(draw, details=found.details) for draw in (draw_layout, draw_ranking, draw_profiles)]
    if found.method == "surface":
        drawn = (partial(surface.draw_currents, reconstruction=found, kind=kind) for kind in surface.kinds(found))
        return [*drawn, partial(surface.draw_convergence, reconstruction=found)]
    box_m = result.options.source_box_m
    view = Unfolded(np.array(box_m)) if box_m and found.method == "coherence" else FromAbove()
    places_m, strengths = strengths_of(found.model)
    total = np.linalg.norm(strengths, axis=1)
    # The frame of a planar scan, so that the eye can go from the currents to the field.
    frame_m = (
        result.scan.points_m
        if np.ptp(result.scan.points_m[:, 2]) < np.ptp(result.scan.points_m[:, 0]) / 2
        else places_m
    )
    currents = partial(_currents, found, view, places_m, frame_m, total.max() or 1.0)
    kind = "magnetic current" if (found.model.elements.kinds == recon.Kind.MAGNETIC).all() else "current"
    if found.method != "coherence":
        second = (
            _against_modes if "modes" in found.curves else _against_phase if "correlation" in found.curves else _list
        )
        return [partial(currents, total, f"{kind.capitalize()} and sources ({found.method})"), partial(second, found)]
    modes = (partial(currents, mode, f"Mode {number}") for number, mode in enumerate(strengths.T[:_MOST_MODES], 1))
    return [partial(currents, total, f"Total {kind} and sources"), partial(_eigenvalues, found), *modes]


def strengths_of(model: recon.SourceModel) -> tuple[Real, Real]:
    """(places, 3) and (places, modes). Elements that share a place, such as two polarisations, add in power."""
    places_m, place = np.unique(model.elements.centres_m.round(9), axis=0, return_inverse=True)
    scale = np.where(model.elements.kinds == recon.Kind.MAGNETIC, 1 / _WAVE_IMPEDANCE_OHM, 1)
    squares = np.zeros((len(places_m), model.weights[0].size))
    np.add.at(squares, place.ravel(), (np.abs(model.moments()).reshape(len(scale), -1) * scale[:, None]) ** 2)
    return places_m, np.sqrt(squares)


def _currents(
    found: recon.Reconstruction,
    view: FromAbove,
    places_m: Real,
    frame_m: Real,
    peak: float,
    levels: Real,
    title: str,
    axes: Axes,
) -> None:
    level_map(axes, view, places_m, levels / peak, "dB under the peak (grey: no element)", "inferno", peak=1.0)
    mark_sources(axes, view, found.sources)
    axes.set_title(title)
    if not isinstance(view, Unfolded):
        axes.update_datalim(view.project(frame_m))
        axes.margins(0)
        axes.autoscale_view()


def _list(found: recon.Reconstruction, axes: Axes) -> None:
    lines = [f"{'':2} {'x/mm':>8} {'y/mm':>8} {'dB':>6} {'deg':>5}"]
    for number, source in enumerate(found.sources[:_MOST_LISTED], 1):
        phase = "" if source.phase_deg is None else round(source.phase_deg)
        lines.append(f"{number:2} {source.x_m * 1e3:z8.1f} {source.y_m * 1e3:z8.1f} {source.level_db:z6.1f} {phase:>5}")
    text = "\n".join([*(lines if found.sources else ["None found"]), "", f"Residual {found.residual:.1%}"])
    axes.text(0.5, 0.95, text, family="monospace", fontsize=11, ha="center", va="top", multialignment="left")
    axes.set_title("Sources")
    axes.set_axis_off()


def _against_modes(found: recon.Reconstruction, axes: Axes) -> None:
    modes, figures = found.curves["modes"], found.figures
    axes.plot(modes, found.curves["eps"], color="tab:blue")
    axes.set(xlabel="eigenmode currents L", ylim=(0, None))
    axes.set_ylabel("relative error ε", color="tab:blue")
    axes.axvline(figures["modes"], color="0.4", linestyle=":")
    axes.set_title(f"L = {figures['modes']:.0f}: ε = {figures['eps']:.2f}, κ = {figures['kappa']:.3g}")
    other = axes.twinx()
    other.semilogy(modes, found.curves["kappa"], color="tab:orange")
    other.set_ylabel("condition number κ", color="tab:orange")


def _against_phase(found: recon.Reconstruction, axes: Axes) -> None:
    axes.plot(found.curves["phase_deg"], found.curves["correlation"])
    for peak_deg in found.details.get("peaks_deg", ()):
        axes.axvline(peak_deg, color="0.4", linestyle=":")
    modes = {neighbours["mode"] for neighbours in found.details.get("neighbours", ())}
    title = "Sweep over phase" + (f": {' and '.join(sorted(modes))} mode" if modes else "")
    axes.set(title=title, xlabel="phase (degrees)", ylabel="correlation")
    axes.xaxis.set_major_locator(MultipleLocator(60))


def _eigenvalues(found: recon.Reconstruction, axes: Axes) -> None:
    rank = round(found.figures["rank"])
    eigenvalues = found.curves["eigenvalues"][: max(_MOST_EIGENVALUES, rank + 5)]
    levels_db = 10 * np.log10(np.maximum(eigenvalues / eigenvalues[0], 1e-8))
    numbers = np.arange(1, len(levels_db) + 1)
    axes.plot(numbers[:rank], levels_db[:rank], "o", label="kept")
    if len(numbers) > rank:
        axes.plot(numbers[rank:], levels_db[rank:], "o", color="0.5", markerfacecolor="none", label="left out")
    axes.set(
        title=f"Eigenvalues: rank {rank}", xlabel="mode", ylabel="dB under the largest", xlim=(0.5, len(numbers) + 0.5)
    )
    axes.set_ylim(min(levels_db.min() - 3, -30), 3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
