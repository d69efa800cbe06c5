"""The currents on a board's traces, drawn from the details of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from scanner._boards.text import current_text, dbuv_m, short_name
from scanner._pictures.maps import label_plane

_RANGE_DB = 30.0
_MOST_LABELS = 8  # the first of the ranking; more would cover each other
_MOST_BARS = 14
_MOST_PROFILES = 6
_UNKNOWN = "0.55"

_Details = Mapping[str, Any]


def draw_layout(axes: Axes, details: _Details) -> None:
    """The board from above, coloured by current. Undetermined traces are grey and dashed."""
    traces, pieces, levels = details["traces"], [], []
    for trace in traces:
        for section in trace["sections"]:
            path_mm, amps = np.array(section["path_m"]) * 1e3, np.array(section["current_a"])
            if trace["determined"]:
                pieces += list(np.stack([path_mm[:-1], path_mm[1:]], axis=1))
                levels += [dbuv_m(value) for value in (amps[:-1] + amps[1:]) / 2]
            else:
                axes.plot(*path_mm.T, "--", color=_UNKNOWN, linewidth=1.5)
        ends_mm = np.array([end["at_m"] for end in trace["terminations"]]) * 1e3
        axes.plot(*ends_mm.T, "o", color="black", markerfacecolor="white", markersize=4, zorder=3)
    if pieces:
        scale = Normalize(max(levels) - _RANGE_DB, max(levels))
        lines = LineCollection(pieces, array=levels, cmap="viridis", norm=scale, linewidth=3.5, capstyle="round")
        axes.add_collection(lines)
        assert axes.figure is not None
        axes.figure.colorbar(lines, cax=axes.inset_axes((1.03, 0, 0.045, 1))).set_label("dBµA (rms)")
    for number, trace in enumerate(traces[:_MOST_LABELS]):
        path_mm = np.array(max((section["path_m"] for section in trace["sections"]), key=len)) * 1e3
        # Staggered, since neighbours often run side by side.
        at_mm = path_mm[round((0.15 + 0.7 * (number * 0.382 % 1)) * (len(path_mm) - 1))]
        axes.annotate(
            short_name(trace["name"]) + ("" if trace["determined"] else " ?"),
            tuple(at_mm),
            ha="center",
            va="center",
            fontsize=9,
            parse_math=False,
            path_effects=[patheffects.withStroke(linewidth=3.5, foreground="white")],
            zorder=4 + _MOST_LABELS - number,
        )
    if not all(trace["determined"] for trace in traces):
        axes.legend(handles=[Line2D([], [], linestyle="--", color=_UNKNOWN, label="? undetermined")], fontsize=8)
    label_plane(axes)
    axes.margins(0.08)
    axes.autoscale_view()
    axes.set_adjustable("datalim")
    axes.set_title("Current on the traces")


def draw_ranking(axes: Axes, details: _Details) -> None:
    """Each trace's own distant field as a bar, beside the total. What the scan leaves open is hatched."""
    traces, total_db = details["traces"][:_MOST_BARS], dbuv_m(details["distant_v_m"])
    levels = [dbuv_m(trace["distant_v_m"]) for trace in traces]
    highs = [dbuv_m(trace["distant_v_m"] + trace["distant_spread_v_m"]) for trace in traces]
    top = max(*highs, total_db)
    floor = max(min(*levels, total_db) - 10, top - 70)
    open_style: dict[str, Any] = {"facecolor": "white", "edgecolor": _UNKNOWN, "hatch": "///"}
    known = [trace["determined"] and trace["distant_determined"] for trace in traces]
    for row, trace in enumerate(traces):
        axes.barh(row, max(levels[row] - floor, 0), 0.6, floor, **({"color": "tab:blue"} if known[row] else open_style))
        low = dbuv_m(trace["distant_v_m"] - trace["distant_spread_v_m"])
        axes.plot(np.maximum([low, highs[row]], floor), [row, row], "|-", color="black", linewidth=1)
        place = {"xycoords": ("axes fraction", "data"), "ha": "right", "va": "center"}
        axes.annotate(current_text(trace), (0.99, row), fontsize=8, **place)  # type: ignore[arg-type]
    label = "all together" + ("" if details["distant_determined"] else " (uncertain)")
    handles: list[Any] = [axes.axvline(total_db, color="firebrick", linestyle=":", label=label)]
    handles += [] if all(known) else [Patch(label="field undetermined", **open_style)]
    axes.legend(handles=handles, fontsize=8, loc="lower center", ncols=2)
    axes.set_yticks(range(len(traces)), [short_name(trace["name"]) for trace in traces], parse_math=False)
    axes.set(xlim=(floor, top + 0.4 * (top - floor)), ylim=(len(traces) * 1.12 - 0.3, -0.6))
    axes.set_xlabel(f"dBµV/m at {details['distant_m']:g} m (rms over directions)")
    more = f" (first {_MOST_BARS} of {len(details['traces'])})" if len(details["traces"]) > _MOST_BARS else ""
    axes.set_title(f"Distant field of each trace{more}")


def draw_profiles(axes: Axes, details: _Details) -> None:
    """Current (solid) and voltage (dashed) along the first traces of the ranking, where each is determined."""
    traces = [trace for trace in details["traces"] if trace["determined"]][:_MOST_PROFILES]
    axes.set_title("Current and voltage along the traces")
    if not traces:
        axes.text(0.5, 0.5, "No current is determined", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    other, handles = axes.twinx(), []
    for number, trace in enumerate(traces):
        for section in trace["sections"]:
            along_mm = np.array(section["distance_m"]) * 1e3
            (line,) = axes.plot(along_mm, np.array(section["current_a"]) * 1e3, color=f"C{number}")
            if trace["voltage_determined"]:
                other.plot(along_mm, section["voltage_v"], "--", color=f"C{number}", linewidth=1)
        handles.append(line)
    labels = [short_name(t["name"]) + ("" if t["voltage_determined"] else " (V unknown)") for t in traces]
    legend = other.legend(handles, labels, fontsize=8, loc="upper center", ncols=2 + (max(map(len, labels)) < 16))
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="along the trace (mm)", ylabel="current, solid (mA peak)", ylim=(0, 1.3 * axes.get_ylim()[1]))
    other.set(ylabel="voltage, dashed (V peak)", ylim=(0, 1.7 * other.get_ylim()[1]))
    if not other.lines:
        other.set_yticks([])
