"""Which frequencies of two scans are compared."""

from dataclasses import dataclass

import numpy as np

from scanner._errors import InputError
from scanner._report.levels import line_name
from scanner._scan import Scan, frequency_index
from scanner._spectrum import envelopes, is_spectrum, lines_of
from scanner._units import hertz_list

_SAME_SHARE = 1e-3  # by which two spot frequencies may differ, as clocks wander
_MOST_NAMED = 6


@dataclass(frozen=True)
class Pairing:
    columns: tuple[int, int]  # before and after
    in_noise: tuple[bool, bool]  # the device has no line there


def pairings(scans: tuple[Scan, Scan], notes: list[str]) -> list[Pairing]:
    """By ascending frequency: the device's lines in either scan, or all frequencies of spot lists and sweeps."""
    lines = [lines_of(scan) for scan in scans]
    own = [
        _own_columns(scan, [one.frequency_hz for one in found if not one.ambient])
        for scan, found in zip(scans, lines, strict=True)
    ]
    ambient = [
        {frequency_index(scan.frequencies_hz, one.frequency_hz) for one in found if one.ambient}
        for scan, found in zip(scans, lines, strict=True)
    ]
    tops = [envelopes(scan)[0] for scan in scans]
    found: list[Pairing] = []
    used: tuple[set[int], set[int]] = (set(), set())
    alone, surroundings = [], []
    first = int(len(own[1]) < len(own[0]))  # so that each of the fewer frequencies gets its nearest
    for side in (first, 1 - first):
        scan, other = scans[side], scans[1 - side]
        even_hz = {line.frequency_hz for line in lines[side] if line.even}  # ambient too, if it is in the other scan
        for column in (one for one in own[side] if one not in used[side]):
            frequency_hz = float(scan.frequencies_hz[column])
            gaps_hz = np.abs(other.frequencies_hz - frequency_hz)
            reach_hz = max(_SAME_SHARE * frequency_hz, *(_reach_hz(one, frequency_hz) for one in scans))
            near = [one for one in np.flatnonzero(gaps_hz <= reach_hz).tolist() if one not in used[1 - side]]
            if not (near := [one for one in near if tops[1 - side][one] > 0]):
                alone.append(line_name(scan, frequency_hz))
                continue
            heard = set(near) & set(own[1 - side])
            if not heard and frequency_hz in even_hz and is_spectrum(other) and set(near) & ambient[1 - side]:
                surroundings.append(line_name(scan, frequency_hz))
                continue
            match = (
                min(heard, key=lambda one: gaps_hz[one]) if heard else max(near, key=lambda one: tops[1 - side][one])
            )
            used[side].add(column)
            used[1 - side].add(match)
            found.append(
                Pairing((match, column), (not heard, False)) if side else Pairing((column, match), (False, not heard))
            )
            if heard and gaps_hz[match] > 1e-6 * frequency_hz:
                notes.append("The frequencies differ a little, and the nearest are compared.")
    if not any(own):
        raise InputError("Neither scan has a line that stands out of noise and background. See them with nfscan plot.")
    if not found:
        raise InputError(
            f"Before is at {hertz_list(scans[0].frequencies_hz)}, and after at {hertz_list(scans[1].frequencies_hz)}: "
            "they share no frequency at which the device radiates. Measure both at the same frequencies."
        )
    surroundings += [
        line_name(scan, float(scan.frequencies_hz[one]))
        for scan, columns, taken in zip(scans, ambient, used, strict=True)
        for one in sorted(columns - taken)
    ]
    for names, why in ((alone, "only one of the two has them"), (surroundings, "ambient")):
        if names := list(dict.fromkeys(names)):
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            notes.append(f"Frequencies left out ({why}): {', '.join(names[:_MOST_NAMED])}{more}.")
    return sorted(found, key=lambda pairing: pairing.columns)


def is_lined(scan: Scan) -> bool:
    """A spectrum of emission, most of whose bins are noise; not the sweep of a driven device."""
    return is_spectrum(scan) and not scan.has_phase


def _own_columns(scan: Scan, lines_hz: list[float]) -> list[int]:
    if is_spectrum(scan) and scan.has_phase:
        return np.flatnonzero(envelopes(scan)[0] > 0).tolist()
    return [frequency_index(scan.frequencies_hz, frequency_hz) for frequency_hz in lines_hz]


def _reach_hz(scan: Scan, frequency_hz: float) -> float:
    """A line may fall into the next bin; a sweep has a frequency within half a step."""
    if not (is_spectrum(scan) and scan.frequencies_hz[0] <= frequency_hz <= scan.frequencies_hz[-1]):
        return 0.0
    steps_hz = np.diff(scan.frequencies_hz)
    step_hz = min(np.interp(frequency_hz, scan.frequencies_hz[1:], steps_hz), 5 * np.median(steps_hz))
    return float(step_hz * (1.01 if is_lined(scan) else 0.51))
