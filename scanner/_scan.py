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

MOST_VALUES = 50_000_000  # points times frequencies
_WEAK_BELOW = 0.1  # of the reference's usual amplitude


@dataclass(frozen=True, eq=False, kw_only=True)
class RawReadings:
    """What the instruments gave; NaN at points not yet measured."""

    reached_m: NDArray[np.float64]  # (points, 3), read back from the stage
    times_s: NDArray[np.float64]  # (points,), since 1970 in UTC
    probe_v: NDArray[np.complex128]  # (points, frequencies), peak volts at the receiver
    reference_v: NDArray[np.complex128]
    field_per_volt: NDArray[np.float64]  # (frequencies,), from probe factor, cable loss and amplifier gain


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Field values at points and frequencies. A point is one place and one component."""

    name: str
    frequencies_hz: NDArray[np.float64]  # (frequencies,), ascending
    points_m: NDArray[np.float64]  # (points, 3), as planned, in visiting order
    components: NDArray[np.str_]  # (points,)
    field: NDArray[np.complex128]  # (points, frequencies), peak V/m or A/m if calibrated, else volts
    flags: NDArray[np.uint8]  # (points, frequencies): 0 good, 1 missing, 2 weak reference
    complete: bool
    calibrated: bool = True
    has_phase: bool = True
    probe_length_m: float = 0.0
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
        column = frequency_index(self.frequencies_hz, frequency_hz)
        good = self.flags[:, column] == 0
        probes = to_probes(self.points_m[good], self.components[good], self.probe_length_m)
        return recon.Samples(float(self.frequencies_hz[column]), probes, self.field[good, column])


def measured(scan: Scan) -> NDArray[np.bool_]:
    return np.asarray(((scan.flags & MISSING) == 0).any(axis=1))


def strongest_frequency_hz(scan: Scan, among_hz: Iterable[float] | None = None) -> float:
    peaks = np.where(scan.flags == 0, np.abs(scan.field), 0).max(axis=0)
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


def referenced_field(raw: RawReadings) -> tuple[NDArray[np.complex128], NDArray[np.uint8]]:
    """field = probe / reference x the reference's median amplitude x field_per_volt, and its flags.

    The ratio removes the source's wandering phase and amplitude. Where the reference has faded, it is mostly noise.
    """
    field = np.full(raw.probe_v.shape, np.nan, dtype=complex)
    flags = np.full(field.shape, MISSING, dtype=np.uint8)
    done = np.isfinite(raw.times_s)
    for column in range(len(raw.field_per_volt) if done.any() else 0):
        reference_v = raw.reference_v[done, column]
        amplitude_v = np.abs(reference_v)
        # A high quantile, not the median: a device may sleep through most of a scan.
        strong = amplitude_v > _WEAK_BELOW * np.quantile(amplitude_v, 0.98)
        level_v = np.median(amplitude_v[strong]) if strong.any() else np.nan
        ratio = raw.probe_v[done, column] / np.where(amplitude_v > 0, reference_v, np.inf)
        field[done, column] = ratio * level_v * raw.field_per_volt[column]
        flags[done, column] = np.where(strong, 0, WEAK_REFERENCE)
    return field, flags


def cautions(scan: Scan) -> list[str]:
    """What anyone who uses the scan should be told."""
    notes = []
    if not scan.complete:
        counts = f": {scan.done} of {scan.total} points. nfscan resume finishes it" if scan.raw else ""
        notes.append(f"The scan is incomplete{counts}.")
    if weak := np.count_nonzero(scan.flags & WEAK_REFERENCE):
        notes.append(
            f"{weak} readings are flagged and left out, because the reference was over 20 dB under its usual level. "
            "Check that the device kept running and that the reference probe picks it up well."
        )
    return notes
