"""A report's pictures. Each holds one row of panels, so that pages can break between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanner._drift import gains_at_visits
from scanner._pictures.farfield import emission_figure
from scanner._pictures.fields import Panel, field_panels
from scanner._pictures.findings import finding_panels
from scanner._report.finding import Finding, Row
from scanner._report.levels import scale_of, unit_of
from scanner._scan import MISSING, Scan
from scanner._spectrum import envelopes

_ROW_INCHES = (9.6, 3.6)
_MOST_PLANES = 4
_MOST_LABELS = 30
_MOST_DRIFT_CURVES = 20
_CLOCK_COLOURS = ("tab:red", "tab:green", "tab:purple", "tab:brown")


def maps_of(finding: Finding, row: Row, most_panels: int) -> tuple[list[Figure], int]:
    """The field and the sources at one frequency, and how many panels are left out."""
    scan, found = finding.scan, row.found
    marked = found.sources if found and found.method != "traces" else ()
    if most_panels <= 2 and "box_m" not in scan.record:
        scan = _around(scan, row.point)
    # Volts have the scale of a calibrated field, and need only another label.
    fields = field_panels(scan, row.frequency_hz, marked)[0]
    sources = finding_panels(finding.result, found) if finding.result and found else []
    if found and not found.curves and found.method not in ("traces", "surface"):
        sources = sources[:1]  # the other lists the sources, as the page does
    kept = min(len(fields), max(most_panels // 2, most_panels - len(sources)))
    panels = (fields[:kept] + sources)[:most_panels]
    figures = [_row(panels[start : start + 2]) for start in range(0, len(panels), 2)]
    return figures, len(fields) + len(sources) - len(panels)


def _around(scan: Scan, point: int) -> Scan:
    """Only the point's component, and of several planes only its own, so that a single map shows the peak."""
    heights_m = scan.points_m[:, 2].round(4)
    kept = scan.components == scan.components[point]
    if len(np.unique(heights_m)) <= _MOST_PLANES:
        kept &= heights_m == heights_m[point]
    return replace(scan, flags=np.where(kept[:, None], scan.flags, np.uint8(MISSING)))


def spectrum_of(finding: Finding) -> Figure:
    return _row([partial(_spectrum, finding)], columns=1)


def emissions_of(finding: Finding) -> Iterator[Figure]:
    for emission in finding.emissions:
        figure = emission_figure(replace(emission, warnings=()))  # the page gives them
        figure.suptitle("")
        figure.set_size_inches(_ROW_INCHES[0] + 1, _ROW_INCHES[1] + 0.4)
        yield figure


def drift_of(scan: Scan) -> Figure | None:
    if not (scan.raw and (ties := scan.raw.ties)):
        return None
    logs, minutes = gains_at_visits(ties), (ties.times_s - ties.times_s[0]) / 60
    logs = logs[:, np.argsort(-np.abs(logs).max(axis=0))[:_MOST_DRIFT_CURVES]]

    def draw(values: np.ndarray, label: str, axes: Axes) -> None:
        axes.plot(minutes, values, ".-", linewidth=0.9)
        axes.set(xlabel="minutes", ylabel=label)
        axes.grid(alpha=0.3)

    gain, phase = 20 / np.log(10) * logs.real, np.degrees(logs.imag)
    figure = _row([partial(draw, gain, "drift of the gain (dB)"), partial(draw, phase, "drift of the phase (degrees)")])
    figure.set_figheight(2.4)
    return figure


def _row(panels: Sequence[Panel], columns: int = 2) -> Figure:
    figure = Figure(figsize=_ROW_INCHES, layout="constrained")
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(1, columns, number))
    return figure


def _spectrum(finding: Finding, axes: Axes) -> None:
    scan = finding.scan
    megahertz = scan.frequencies_hz / 1e6
    measured_db, background_db = (
        None if levels is None else 20 * np.log10(np.where(levels > 0, levels * scale_of(scan), np.nan))
        for levels in envelopes(scan)
    )
    assert measured_db is not None
    style = "-" if len(megahertz) > 15 else "o"
    axes.plot(megahertz, measured_db, style, linewidth=0.9, label="largest over all points", zorder=3)
    if background_db is not None:
        axes.plot(megahertz, background_db, style, color="0.55", linewidth=0.9, label="background")
    for comb, colour, marker in zip(finding.combs, _CLOCK_COLOURS, "osD^", strict=False):
        at = np.array(list(comb.harmonics)) / 1e6
        tops_db = measured_db[np.searchsorted(megahertz, at)]
        label = f"harmonics of {comb.name}"
        axes.plot(at, tops_db, marker, color=colour, markerfacecolor="none", label=label)
        for number, x, y in list(zip(comb.harmonics.values(), at, tops_db, strict=True))[:_MOST_LABELS]:
            axes.annotate(
                str(number), (x, y), (0, 6), textcoords="offset points", ha="center", color=colour, fontsize=8
            )
    if columns := [line.column for line in finding.ambient]:
        axes.plot(megahertz[columns], measured_db[columns], "kx", label="ambient", zorder=4)
    units = " or ".join(dict.fromkeys(unit_of(scan, name) for name in np.unique(scan.components)))
    axes.set(xlabel="frequency (MHz)", ylabel=f"level ({units})")
    axes.margins(x=0.01, y=0.1)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)
