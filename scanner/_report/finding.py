"""What a scan says: which frequencies, from where, and with what margin."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._errors import InputError
from scanner._farfield.emissions import Emission, EmissionLine
from scanner._farfield.muting import Part
from scanner._report.combs import Comb, combs_of
from scanner._report.estimate import Testing
from scanner._report.levels import level_db, line_name, unit_of
from scanner._report.sources import Subject, reconstructed
from scanner._scan import Scan, amplitudes, cautions, frequency_index
from scanner._spectrum import Line, background_columns, envelopes, is_spectrum, lines_of
from scanner._units import hertz, place

_RECONSTRUCTED_FOR_A_MARGIN, _RECONSTRUCTED_FOR_PLACES = 5, 3
_NEAR_BINS = 2


@dataclass(frozen=True)
class Row:
    """One frequency."""

    frequency_hz: float
    name: str
    level_db: float
    unit: str
    point: int
    place: str
    harmonics: list[tuple[Comb, int]]
    found: recon.Reconstruction | None
    emission: EmissionLine | None
    doubtful: bool  # may be ambient

    @property
    def blamed(self) -> Part | None:
        """Sources can cancel, so that removing none of them helps."""
        line = self.emission
        without_dbuv_m = line.found.without_blamed_dbuv_m if line else None
        return (
            line.blamed if line and without_dbuv_m is not None and without_dbuv_m < line.level_dbuv_m - 0.05 else None
        )

    @property
    def origin(self) -> str | None:
        """The part most to blame at a distance, or else the strongest."""
        if blamed := self.blamed:
            return f"{blamed.name} at {_near(blamed.centre_m)}"
        if self.found and (traces := self.found.details.get("traces")):
            return f"trace {traces[0]['name']} at {_near(traces[0]['centre_m'])}"
        if self.found and self.found.sources:
            first = self.found.sources[0]
            return f"source 1 at {_near((first.x_m, first.y_m, first.z_m))}"
        return None


@dataclass(frozen=True)
class Ambient:
    column: int
    name: str
    level_db: float  # as measured, with the device on
    background_db: float


class Finding:
    def __init__(self, subject: Subject, testing: Testing, reconstruct: bool, most_estimates: int) -> None:
        self.scan, self.testing = (scan := subject.scan), testing
        lines, levels = lines_of(scan), np.nan_to_num(amplitudes(scan))
        self._ambient = [line for line in lines if line.ambient]
        self.lines = own = [line for line in lines if not line.ambient]
        self.combs = [] if scan.has_phase and not scan.pairs else combs_of(scan, own)
        self._doubtful = self._even_without_background(own)
        own = sorted(own, key=lambda line: line.frequency_hz in self._doubtful)
        if is_spectrum(scan) and scan.has_phase and not scan.pairs:  # a driven sweep: no bin is mere noise
            peaks = {self._column(line.frequency_hz) for line in own}
            rest = [one for one in np.argsort(-levels.max(axis=0)).tolist() if one not in peaks]
            own += [_line_at(levels, scan, column) for column in rest if levels[:, column].any()]
        if subject.result is None and own and reconstruct:
            count = _RECONSTRUCTED_FOR_A_MARGIN if scan.calibrated else _RECONSTRUCTED_FOR_PLACES
            subject = reconstructed(subject, [line.frequency_hz for line in own[:count]])
        self.result, self.notes = subject.result, subject.notes
        found = (
            {self._column(one.model.frequency_hz): one for one in self.result.reconstructions} if self.result else {}
        )
        listed = {self._column(line.frequency_hz) for line in (*own, *self._ambient)}
        others = [
            _line_at(levels, scan, column) for column in found if column not in listed and levels[:, column].any()
        ]
        own = sorted(own + others, key=lambda line: (line.frequency_hz in self._doubtful, -line.level))
        modelled_hz = [line.frequency_hz for line in own if self._column(line.frequency_hz) in found]
        self.emissions, self._no_estimate = self._estimate(modelled_hz[:most_estimates])
        estimates = {self._column(line.frequency_hz): line for one in self.emissions for line in one.lines}
        self.rows = [
            Row(
                line.frequency_hz,
                line_name(scan, line.frequency_hz),
                level_db(scan, line.level),
                unit_of(scan, scan.components[line.point]),
                line.point,
                _near(scan.points_m[line.point]),
                [
                    (comb, comb.harmonics[line.frequency_hz])
                    for comb in self.combs
                    if line.frequency_hz in comb.harmonics
                ],
                found.get(self._column(line.frequency_hz)),
                estimates.get(self._column(line.frequency_hz)),
                line.frequency_hz in self._doubtful,
            )
            for line in own
        ]

    @cached_property
    def worst(self) -> Row | None:
        """The row with the least margin."""
        margins = [(row.emission.margin_db, row) for row in self.rows if row.emission]
        judged = [(margin_db, row) for margin_db, row in margins if margin_db is not None]
        return min(judged, key=lambda entry: entry[0])[1] if judged else None

    @property
    def featured(self) -> list[Row]:
        """Those worth a picture: the least margin, then the strongest."""
        return sorted(self.rows, key=lambda row: row is not self.worst)

    @property
    def why_no_margin(self) -> str:
        if self._no_estimate:
            return self._no_estimate
        if self.emissions and (limit := self.emissions[0].limit):
            return f"{limit.name} sets no limit at these frequencies. Choose another with --limit."
        return "No limit was chosen. Name one with --limit."

    @cached_property
    def ambient(self) -> list[Ambient]:
        envelope, background = envelopes(self.scan)
        if background is None:
            return []
        columns = [self._column(line.frequency_hz) for line in self._ambient]
        known = np.array(columns + [self._column(row.frequency_hz) for row in self.rows])
        columns += [
            one
            for one in background_columns(self.scan)
            if envelope[one] < 2 * background[one] and not (abs(known - one) <= _NEAR_BINS).any()
        ]
        return [
            Ambient(
                column,
                line_name(self.scan, float(self.scan.frequencies_hz[column])),
                level_db(self.scan, envelope[column]),
                level_db(self.scan, background[column]),
            )
            for column in sorted(columns)
        ]

    @cached_property
    def cautions(self) -> list[str]:
        scan, notes = self.scan, cautions(self.scan)
        runs = scan.record.get("runs", [])
        notes += [
            text for run in runs for part in run.values() if isinstance(part, dict) for text in part.get("warnings", ())
        ]
        if scan.record.get("simulated"):
            notes.append("The bench was simulated. No real device was measured.")
        if is_spectrum(scan) and not scan.has_phase:
            notes += self._spectrum_cautions()
        if self.emissions and (without := sum(not row.emission for row in self.rows)):
            notes.append(
                f"{without} of the {len(self.rows)} frequencies went unjudged, and may have less margin: "
                "what is weaker near the device can be stronger far away. Use nfscan reconstruct and nfscan farfield."
            )
        notes += [warning for one in self.emissions for warning in one.warnings]
        where: dict[str, list[str]] = {}
        for row in self.rows:
            for warning in row.found.warnings if row.found and not row.emission else ():
                where.setdefault(warning, []).append(row.name)
        notes += [f"At {', '.join(names)}: {text}" if len(self.rows) > 1 else text for text, names in where.items()]
        for row in (row for row in self.rows if row.found):
            notes = [text.replace(f" {hertz(row.frequency_hz)}", f" {row.name}") for text in notes]
        return list(dict.fromkeys(notes))

    def _spectrum_cautions(self) -> list[str]:
        scan, notes = self.scan, []
        if scan.background is None:
            notes.append(
                "No background was measured, so any line may come from the surroundings. "
                "Measure one with the device off."
            )
        levels = np.nan_to_num(amplitudes(scan))
        highest = _line_at(levels, scan, int(levels.max(axis=0).argmax()))
        if highest.level > max((line.level for line in (*self.lines, *self._ambient)), default=0):
            notes.append(
                f"The highest level, {level_db(scan, highest.level):.1f} "
                f"{unit_of(scan, scan.components[highest.point])} at {line_name(scan, highest.frequency_hz)}, is no "
                "narrow line. It is broadband emission or the receiver's noise, and is not judged. See the spectrum."
            )
        return notes

    def _even_without_background(self, lines: list[Line]) -> set[float]:
        """Evenness tells only where other lines do have hot spots, and a clock's harmonic is the device's anyway."""
        if self.scan.background is not None or self.scan.has_phase or all(line.even for line in lines):
            return set()
        return {line.frequency_hz for line in lines if line.even}.difference(*(comb.harmonics for comb in self.combs))

    def _estimate(self, frequencies_hz: list[float]) -> tuple[list[Emission], str | None]:
        if not self.scan.calibrated:
            return [], (
                "The scan is uncalibrated: without the probe's factor its readings give no field strength. "
                "Frequencies and places do not need one."
            )
        if not (self.result and frequencies_hz):
            return [], "That needs the device's sources, and there is no reconstruction of them."
        try:
            return self.testing.emissions(self.result, frequencies_hz), None
        except InputError as error:
            return [], str(error)

    def _column(self, frequency_hz: float) -> int:
        return frequency_index(self.scan.frequencies_hz, frequency_hz)


def _line_at(levels: NDArray[np.float64], scan: Scan, column: int) -> Line:
    point = int(levels[:, column].argmax())
    return Line(float(scan.frequencies_hz[column]), float(levels[point, column]), point, False)


def _near(point_m: Iterable[float]) -> str:
    return place(round(value, 4) for value in point_m)
