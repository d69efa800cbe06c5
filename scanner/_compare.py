"""Before and after a fix, in dB. Changes are after minus before, so that negative is quieter."""

import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scanner._errors import InputError
from scanner._exchange import check_target
from scanner._files import PathLike, replacing
from scanner._report.estimate import Testing
from scanner._report.facts import receiver_settings
from scanner._report.levels import level_db, line_name, scale_of, unit_of
from scanner._report.overlap import Real, Sheet, Side, overlap
from scanner._report.page import write_page
from scanner._report.pairing import Pairing, is_lined, pairings
from scanner._report.write import HTML_SUFFIXES
from scanner._result import Result
from scanner._scan import Scan, amplitudes, cautions, in_volts
from scanner._spectrum import as_measured, envelopes, floor_of
from scanner._storage.hdf5 import is_result
from scanner._storage.result_file import open_result
from scanner._storage.store import open_scan

SUFFIXES = (".png", ".svg", ".pdf", *HTML_SUFFIXES)

_SIDES = ("Before", "After")
_MAPPED_DB = 36.0  # under the higher of the two peaks
_NOTABLE_DB = 1.0
_MOST_DISTANT = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Change:
    """At one frequency, over the common area. Its map is of the component and surface with the highest level."""

    frequency_hz: float
    name: str
    unit: str
    before_db: float  # the peak
    after_db: float
    peak_db: float
    rms_db: float
    distant_db: float | None  # of the highest field on the test site; for results only
    remark: str | None
    surface: str
    places_m: Real  # (places, 3)
    levels: tuple[Real, Real]  # before and after, as ratios in `unit`
    map_db: Real  # NaN where neither stands out of the noise

    def summary(self) -> dict[str, Any]:
        left_out = ("name", "surface", "places_m", "levels", "map_db")
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name not in left_out}


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What has changed. str() gives it as text."""

    names: tuple[str, str]
    changes: tuple[Change, ...]  # by ascending frequency
    distance_m: float
    warnings: tuple[str, ...]

    @property
    def verdict(self) -> list[str]:
        """How the strongest line has fared, and what has become worse."""
        first = max(self.changes, key=lambda change: change.before_db)
        bound = " or more" if first.remark else ""
        text = f"At {first.name}, the strongest before, the peak is {_moved(first.peak_db)}{bound}"
        if first.distant_db is not None:
            text += f", and the estimate at {self.distance_m:g} m is {_moved(first.distant_db)}"
        worse = [change for change in self.changes if change is not first and change.peak_db > _NOTABLE_DB]
        if not worse:
            return [f"{text}."]
        worst = max(worse, key=lambda change: change.peak_db)
        return [f"{text}.", f"Other frequencies that rose: {len(worse)}, most {worst.name}, by {worst.peak_db:.1f} dB."]

    def summary(self) -> dict[str, Any]:
        """What `nfscan compare --json` prints."""
        return {
            "before": self.names[0],
            "after": self.names[1],
            "distance_m": self.distance_m,
            "frequencies": [change.summary() for change in self.changes],
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        distant = any(change.distant_db is not None for change in self.changes)
        heading = f"{'Frequency':>14}  Before   After          Peak/dB  Rms/dB"
        lines = [*self.verdict, heading + (f"  At {self.distance_m:g} m/dB" if distant else "")]
        for one in self.changes:
            far = "" if one.distant_db is None else f"{one.distant_db:+z11.1f}"
            lines.append(
                f"{one.name:>14}{one.before_db:8.1f}{one.after_db:8.1f} {one.unit.replace('µ', 'u'):8}"
                f"{one.peak_db:+z8.1f}{one.rms_db:+z8.1f}{far}  {one.remark or ''}".rstrip()
            )
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    def save(self, out: PathLike, *, force: bool = False) -> None:
        """As a picture (.png, .svg, .pdf) or a page (.html)."""
        from scanner._pictures.compare import comparison_figure, comparison_rows

        check_target(path := Path(out), SUFFIXES, force)
        if path.suffix.lower() in HTML_SUFFIXES:
            write_page(path, "comparison.html", comparison=self, figures=comparison_rows(self))
            return
        with replacing(path) as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            comparison_figure(self).savefig(temporary, format=path.suffix[1:].lower(), dpi=110)


def compare(
    before: Scan | Result | PathLike,
    after: Scan | Result | PathLike,
    *,
    distance_m: float = 3.0,
    ground: bool | None = None,
) -> Comparison:
    """Compare two scans or results, or their files, over the area and frequencies that they share.

    Two results also give the change at `distance_m`; by default over a floor up to 1 GHz and in free space above.
    """
    testing, data = Testing(None, distance_m, ground), (_opened(before), _opened(after))
    old, new = (one.scan if isinstance(one, Result) else one for one in data)
    notes = _check(old, new)
    paired = pairings((old, new), notes)
    levels_of = amplitudes if (old.background is None) == (new.background is None) else as_measured
    first, second = (
        Side(scan, one if isinstance(one, Result) else None, columns, levels_of(scan)[:, columns])
        for scan, one, columns in zip(
            (old, new), data, np.array([one.columns for one in paired]).T.tolist(), strict=True
        )
    )
    sheets, noise = overlap(first, second, notes), np.maximum(_known_noise(first), _known_noise(second))
    changes = {
        index: change
        for index, pairing in enumerate(paired)
        if (change := _change((first, second), sheets, index, pairing, noise[index], notes))
    }
    if not changes:
        raise InputError("The two scans have no good readings at the same place and frequency. See nfscan info.")
    strongest = sorted(changes, key=lambda index: -max(changes[index].before_db, changes[index].after_db))
    for index, distant_db in _distant((first, second), strongest, testing, notes).items():
        changes[index] = replace(changes[index], distant_db=distant_db)
    return Comparison(
        names=(old.name, new.name),
        changes=tuple(changes.values()),
        distance_m=distance_m,
        warnings=tuple(dict.fromkeys(notes)),
    )


def _opened(data: Scan | Result | PathLike) -> Scan | Result:
    if isinstance(data, Scan | Result):
        return data
    return open_result(data) if is_result(Path(data)) else open_scan(data)


def _check(old: Scan, new: Scan) -> list[str]:
    kinds = [
        "calibrated" if one.calibrated else "in volts" if in_volts(one) else "in no known unit" for one in (old, new)
    ]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"Before is {kinds[0]} and after {kinds[1]}, so their levels cannot be compared. "
            "Measure or import both with the same calibration."
        )
    notes = []
    for side, scan in zip(_SIDES, (old, new), strict=True):
        if scan.flags.all():
            raise InputError(f"{side} ({scan.name}) has no good reading. See nfscan info.")
        notes += [f"{side}: {text}" for text in cautions(scan)]
    if not old.calibrated:
        notes.append("Both are uncalibrated. The changes hold only if probe, cables and gain were the same.")
    if (old.background is None) != (new.background is None):
        notes.append("Only one has a background, so both are compared as measured, with none taken out.")
    for key, name in (("bandwidth_hz", "bandwidth"), ("detector", "detector"), ("source_dbm", "source power")):
        if len({receiver_settings(scan).get(key) for scan in (old, new)} - {None}) > 1:
            notes.append(f"The receiver's {name} differs between the two, which can change levels by itself.")
    return notes


def _known_noise(side: Side) -> Real:
    """At each frequency: the floor of a spectrum, or the background, or 0."""
    envelope, background = envelopes(side.scan)
    floor = floor_of(envelope) if is_lined(side.scan) else np.zeros_like(envelope)
    return (floor if background is None else np.maximum(floor, background))[list(side.columns)]


def _change(
    sides: tuple[Side, Side],
    sheets: list[tuple[Sheet, Sheet]],
    index: int,
    pairing: Pairing,
    noise: float,
    notes: list[str],
) -> Change | None:
    def top(pair: tuple[Sheet, Sheet]) -> float:
        return max(np.nan_to_num(sheet.levels[:, index]).max() for sheet in pair)

    if not (peak := top(shown := max(sheets, key=top))):
        return None
    scan, field = sides[0].scan, shown[0].component[0]
    alike = [pair for pair in sheets if pair[0].component[0] == field]  # E and H do not add
    if len(alike) < len(sheets):
        notes.append(f"E and H do not add, so the figures are those of {field} alone.")
    old, new = (np.concatenate([pair[side].levels[:, index] for pair in alike]) for side in (0, 1))
    # A line that has gone may be anywhere under the noise, and what is left after taking out a background says nothing.
    peaks = [max(np.nanmax(one), noise if gone else 0) for one, gone in zip((old, new), pairing.in_noise, strict=True)]
    before_db, after_db = (level_db(scan, one) for one in peaks)
    old_rms_db, new_rms_db = (level_db(scan, np.sqrt(np.nanmean(one**2))) for one in (old, new))
    side = int(pairing.in_noise[0])
    frequency_hz = float(sides[side].scan.frequencies_hz[pairing.columns[side]])
    for name, one, compared in zip(_SIDES, sides, peaks, strict=True):
        whole = np.nan_to_num(one.levels[one.scan.components == shown[0].component, index]).max()
        if whole > max(compared, noise) * 10 ** (3 / 20) and not one.result:
            notes.append(f"{name} has a peak that the compared points miss by over 3 dB. Scan the same points in both.")
    levels = [sheet.levels[:, index] for sheet in shown]
    noise = noise or min(max(_roughness(shown[0].places_m, one) for one in levels), peak / 4)
    floor = max(noise, peak * 10 ** (-_MAPPED_DB / 20))
    map_db = 20 * np.log10(np.maximum(levels[1], floor) / np.maximum(levels[0], floor))
    return Change(
        frequency_hz=frequency_hz,
        name=line_name(sides[side].scan, frequency_hz),
        unit=unit_of(scan, field),
        before_db=before_db,
        after_db=after_db,
        peak_db=after_db - before_db,
        rms_db=new_rms_db - old_rms_db,
        distant_db=None,
        remark="new: no line before" if side else "gone: no line after" if pairing.in_noise[1] else None,
        surface=shown[0].title,
        places_m=shown[0].places_m,
        levels=(levels[0] * scale_of(scan), levels[1] * scale_of(scan)),
        map_db=np.where(np.maximum(*levels) > 2 * floor, map_db, np.nan),
    )


def _roughness(places_m: Real, levels: Real) -> float:
    """About three times the noise, from how points differ from the mean of their neighbours where the field is weak."""
    places_m, levels = places_m[np.isfinite(levels)], levels[np.isfinite(levels)]
    if len(levels) < 9:
        return 0.0
    steps = np.abs(levels - levels[KDTree(places_m).query(places_m, 5)[1][:, 1:]].mean(axis=1))
    return float(6 * np.median(steps[levels <= np.median(levels)]))


def _distant(sides: tuple[Side, Side], indices: list[int], testing: Testing, notes: list[str]) -> dict[int, float]:
    if not (sides[0].result and sides[1].result):
        if sides[0].result or sides[1].result:
            notes.append("Only one of the two is a result, so the distant emission is not compared.")
        return {}
    if len(indices) > _MOST_DISTANT:
        notes.append(f"The distant emission is compared at the {_MOST_DISTANT} strongest frequencies only.")
    indices, levels_db, said, models = sorted(indices[:_MOST_DISTANT]), [], [], []
    for side in sides:
        assert side.result
        at_hz = [float(side.scan.frequencies_hz[side.columns[index]]) for index in indices]
        # A factor that both lack cancels in the change.
        result = replace(side.result, scan=replace(side.scan, calibrated=True))
        try:
            emissions = testing.emissions(result, at_hz)
        except InputError as error:
            notes.append(str(error))
            return {}
        found = {line.frequency_hz: line.level_dbuv_m for one in emissions for line in one.lines}
        levels_db.append(np.array([found[result.at(hz).model.frequency_hz] for hz in at_hz]))
        said.append([text for one in emissions for text in one.warnings if text not in cautions(side.scan)])
        models.append([(result.at(hz).method, result.at(hz).model.ground_z_m) for hz in at_hz])
    if models[0] != models[1]:
        notes.append("The results differ in method or ground plane, which can change the distant emission by itself.")
    for name, own, other in zip(_SIDES, said, said[::-1], strict=True):
        notes += [text if text in other else f"{name}: {text}" for text in own]
    return dict(zip(indices, (levels_db[1] - levels_db[0]).tolist(), strict=True))


def _moved(change_db: float) -> str:
    return "unchanged" if abs(change_db) < 0.05 else f"{'down' if change_db < 0 else 'UP'} by {abs(change_db):.1f} dB"
