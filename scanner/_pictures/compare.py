"""Before, after and the change between them."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure, FigureBase

from scanner._pictures.maps import ByAngle, FromAbove, level_map, value_map

if TYPE_CHECKING:
    from scanner._compare import Change, Comparison

_ROW_INCHES = (12.0, 3.3)
_MOST_MAPPED = 3
_MOST_WARNINGS = 8
_LEAST_SPAN_DB = 3.0


def comparison_figure(comparison: "Comparison") -> Figure:
    mapped, several = _mapped(comparison), len(comparison.changes) > 1
    texts = [textwrap.fill(warning, 165) for warning in comparison.warnings[:_MOST_WARNINGS]]
    text = "\n".join(texts + ["nfscan compare prints more warnings."] * (len(comparison.warnings) > _MOST_WARNINGS))
    height = _ROW_INCHES[1] * (len(mapped) + several) + 0.7 + 0.16 * text.count("\n")
    figure = Figure(figsize=(_ROW_INCHES[0], height), layout="constrained")
    figure.suptitle(textwrap.fill(" ".join(comparison.verdict), 115), parse_math=False, weight="bold")
    if text:
        figure.supxlabel(text, color="firebrick", fontsize=9, parse_math=False)
    rows = list(figure.subfigures(len(mapped) + several, squeeze=False).ravel())
    if several:
        _levels(rows.pop(0), comparison)
    for row, change in zip(rows, mapped, strict=True):
        _maps(row, change)
    return figure


def comparison_rows(comparison: "Comparison") -> Iterator[Figure]:
    """The same as separate pictures, for a page."""
    if len(comparison.changes) > 1:
        _levels(figure := Figure(figsize=_ROW_INCHES, layout="constrained"), comparison)
        yield figure
    for change in _mapped(comparison):
        _maps(figure := Figure(figsize=_ROW_INCHES, layout="constrained"), change)
        yield figure


def _mapped(comparison: "Comparison") -> list["Change"]:
    return sorted(comparison.changes, key=lambda change: -max(change.before_db, change.after_db))[:_MOST_MAPPED]


def _levels(figure: FigureBase, comparison: "Comparison") -> None:
    axes = figure.add_subplot()
    megahertz, before_db, after_db = np.array(
        [(change.frequency_hz / 1e6, change.before_db, change.after_db) for change in comparison.changes]
    ).T
    axes.vlines(megahertz, before_db, after_db, np.where(after_db > before_db, "tab:red", "tab:blue").tolist())
    axes.plot(megahertz, before_db, "o", color="0.3", markerfacecolor="white", label="before")
    axes.plot(megahertz, after_db, "o", color="0.1", label="after")
    axes.set(xlabel="frequency (MHz)", ylabel=f"peak ({comparison.changes[0].unit})")
    axes.grid(alpha=0.3)
    axes.legend()


def _maps(figure: FigureBase, change: "Change") -> None:
    view = ByAngle() if np.ptp(change.places_m[:, 2]) > 1e-3 else FromAbove()
    peak = max(np.nanmax(levels) for levels in change.levels)
    for number, (name, levels) in enumerate(zip(("Before", "After"), change.levels, strict=True), 1):
        axes = figure.add_subplot(1, 3, number)
        level_map(axes, view, change.places_m, levels, change.unit, peak=peak)
        axes.set_title(f"{name}: {change.name}, {change.surface}", fontsize=10)
    axes = figure.add_subplot(1, 3, 3)
    span_db = max(np.abs(np.nan_to_num(change.map_db)).max(), _LEAST_SPAN_DB)
    value_map(axes, view, change.places_m, change.map_db, "RdBu_r", (-span_db, span_db)).set_label(
        "dB; blue is quieter"
    )
    axes.set_title("Change (grey: too weak to tell)", fontsize=10)
