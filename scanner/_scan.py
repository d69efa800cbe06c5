"""A scan in memory."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import recon
from scanner._components import to_probes
from scanner._errors import InputError
from scanner._units import hertz, hertz_list

# Bits of Scan.flags. Files store them.
MISSING = 1
WEAK_REFERENCE = 2
CLIPPED = 4
BAD_CAPTURE = 8
IN_DOUBT = 16
FLAG_NAMES = {
    MISSING: "missing",
    WEAK_REFERENCE: "weak_reference",
    CLIPPED: "clipped",
    BAD_CAPTURE: "bad_capture",
    IN_DOUBT: "position_in_doubt",
}

MOST_VALUES = 50_000_000  # points times frequencies

_WHY_FLAGGED = {
    WEAK_REFERENCE: "the reference was over 20 dB under its usual level. Check that the device kept running and that "
    "the reference probe picks it up well.",
    CLIPPED: "the receiver was overloaded. Raise its range.",
    IN_DOUBT: "the tie points did not confirm where they were taken. nfscan resume takes them again.",
    BAD_CAPTURE: "their captures stayed cut short or mismatched. Check the link to the receiver.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class TieReadings:
    """The visits to tie points, from which drift is corrected."""

    points: NDArray[np.int64]  # (visits, 3), numbers of the scan's points
    times_s: NDArray[np.float64]  # (visits,)
    after_break: NDArray[np.bool_]  # (visits,): the first of a run
    ratios: NDArray[np.complex128]  # (visits, 3, 2, frequencies): probe over reference, read twice at each point


@dataclass(frozen=True, eq=False, kw_only=True)
class RawReadings:
    """What the instruments gave; NaN at points not yet measured.

    Of a dual-probe capture, `reference_v` is the root of the reference's mean square, and `probe_v` the part of the
    probe's signal that follows it, so that probe_v x reference_v is the mean of probe times conjugated reference.
    """

    reached_m: NDArray[np.float64]  # (points, 3), read back from the stage
    times_s: NDArray[np.float64]  # (points,), since 1970 in UTC
    faults: NDArray[np.uint8]  # (points,), the flags that were raised while measuring
    probe_v: NDArray[np.complex128]  # (points, frequencies), peak volts at the receiver
    reference_v: NDArray[np.complex128]
    field_per_volt: NDArray[np.float64]  # (frequencies,), from probe factor, cable loss and amplifier gain
    ties: TieReadings | None = None
    # Dual-probe scans only:
    probe_power_v2: NDArray[np.float64] | None = None  # (points, frequencies), mean square
    ref_reached_m: NDArray[np.float64] | None = None  # NaN if the reference is moved by hand
    ref_field_per_volt: NDArray[np.complex128] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class PairReadings:
    """The second probe of a dual-probe scan, and the means over time, in the field's unit squared."""

    ref_points_m: NDArray[np.float64]  # (points, 3)
    ref_components: NDArray[np.str_]  # (points,)
    cross: NDArray[np.complex128]  # (points, frequencies), probe times conjugated reference
    power: NDArray[np.float64]
    ref_power: NDArray[np.float64]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Field values at points and frequencies. A point is one place and one component.

    In a dual-probe scan a point stands once for each reference, and `field` is the part that follows that reference.
    """

    name: str
    frequencies_hz: NDArray[np.float64]  # (frequencies,), ascending
    points_m: NDArray[np.float64]  # (points, 3), as planned, in visiting order
    components: NDArray[np.str_]  # (points,)
    field: NDArray[np.complex128]  # (points, frequencies), peak V/m or A/m if calibrated, else volts
    flags: NDArray[np.uint8]  # (points, frequencies); 0 is good
    complete: bool
    calibrated: bool = True
    has_phase: bool = True
    probe_length_m: float = 0.0
    pairs: PairReadings | None = None
    background: NDArray[np.float64] | None = None  # like `field`: magnitudes whose power has been taken out of it
    raw: RawReadings | None = None  # None for an imported table
    record: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # id, bench, job, instruments

    @property
    def total(self) -> int:
        return len(self.points_m)

    @property
    def done(self) -> int:
        return int(measured(self).sum())

    def samples(self, frequency_hz: float) -> recon.Samples:
        """The good readings at one frequency, as the methods of `recon` take them."""
        if self.pairs:
            raise InputError(
                f"{self.name} holds dual-probe captures, which have no single phase. Use its pair_samples."
            )
        column, good, probes = self._good(frequency_hz)
        return recon.Samples(float(self.frequencies_hz[column]), probes, self.field[good, column], self.has_phase)

    def pair_samples(self, frequency_hz: float) -> recon.Pairs:
        """The good captures of a dual-probe scan in one band, as the method coherence takes them."""
        if not (pairs := self.pairs):
            raise InputError(f"{self.name} holds no dual-probe captures. Use its samples.")
        column, good, probes = self._good(frequency_hz)
        references = to_probes(pairs.ref_points_m[good], pairs.ref_components[good], self.probe_length_m)
        cross, power, ref_power = pairs.cross[good, column], pairs.power[good, column], pairs.ref_power[good, column]
        return recon.Pairs(float(self.frequencies_hz[column]), probes, references, cross, power, ref_power)

    def _good(self, frequency_hz: float) -> tuple[int, NDArray[np.bool_], recon.Probes]:
        column = frequency_index(self.frequencies_hz, frequency_hz)
        good = self.flags[:, column] == 0
        return column, good, to_probes(self.points_m[good], self.components[good], self.probe_length_m)


def measured(scan: Scan) -> NDArray[np.bool_]:
    return np.asarray(((scan.flags & MISSING) == 0).any(axis=1))


def amplitudes(scan: Scan) -> NDArray[np.float64]:
    """Of the whole field, (points, frequencies); NaN where there is no good reading."""
    return np.where(scan.flags == 0, np.sqrt(np.abs(scan.pairs.power)) if scan.pairs else np.abs(scan.field), np.nan)


def in_volts(scan: Scan) -> bool:
    """Uncalibrated, but known to be peak volts at the receiver: imported as such, or measured by nfscan."""
    records = [scan.record, *scan.record.get("faces", {}).values()]
    return not scan.calibrated and any(record.get("unit") == "V" or "runs" in record for record in records)


def followed_field(pairs: PairReadings) -> NDArray[np.complex128]:
    return pairs.cross / np.sqrt(np.where(pairs.ref_power > 0, pairs.ref_power, np.inf))


def at_columns(scan: Scan, columns: list[int]) -> Scan:
    """Some of the scan's frequencies, without its raw readings."""
    pairs = scan.pairs and dataclasses.replace(
        scan.pairs, **{name: getattr(scan.pairs, name)[:, columns] for name in ("cross", "power", "ref_power")}
    )
    background = None if scan.background is None else scan.background[:, columns]
    field, flags = scan.field[:, columns], scan.flags[:, columns]
    return dataclasses.replace(
        scan,
        frequencies_hz=scan.frequencies_hz[columns],
        field=field,
        flags=flags,
        pairs=pairs,
        background=background,
        raw=None,
    )


def strongest_frequency_hz(scan: Scan, among_hz: Iterable[float] | None = None) -> float:
    peaks = np.nan_to_num(amplitudes(scan)).max(axis=0)
    candidates_hz = scan.frequencies_hz if among_hz is None else among_hz
    return float(max(candidates_hz, key=lambda frequency_hz: peaks[frequency_index(scan.frequencies_hz, frequency_hz)]))


def frequency_index(frequencies_hz: NDArray[np.float64], wanted_hz: float) -> int:
    """Frequencies match to a part in a million, since tables round them."""
    index = int(np.abs(frequencies_hz - wanted_hz).argmin())
    if not abs(frequencies_hz[index] - wanted_hz) <= 1e-6 * frequencies_hz[index]:
        raise InputError(
            f"There is nothing at {hertz(wanted_hz)}, only at {hertz_list(frequencies_hz)}. "
            f"Choose one of those; the nearest is {hertz(frequencies_hz[index])}."
        )
    return index


def cautions(scan: Scan) -> list[str]:
    """What anyone who uses the scan should be told."""
    notes = []
    if not scan.complete:
        counts = f": {scan.done} of {scan.total} points. nfscan resume finishes it" if scan.raw else ""
        notes.append(f"The scan is incomplete{counts}.")
    for flag, cause in _WHY_FLAGGED.items():
        if count := np.count_nonzero(scan.flags & flag):
            notes.append(f"{count} readings are flagged and left out, because {cause}")
    if (verdict := scan.record.get("adaptive")) and verdict["reason"] not in ("accurate", "exhausted"):
        reached = "an unknown error" if verdict["error"] is None else f"an error of about {verdict['error']:.1%}"
        remedy = "Lower the noise." if verdict["reason"] == "noise" else "Allow more points, or scan the whole grid."
        notes.append(
            f"The adaptive scan ended with {reached}, short of the {verdict['accuracy']:.1%} asked for. {remedy}"
        )
    return notes + list(scan.record.get("cautions", []))
