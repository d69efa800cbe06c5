"""From raw readings to a scan's field values and flags."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner._drift import drift_at
from scanner._plan.grid import Plan
from scanner._scan import MISSING, WEAK_REFERENCE, PairReadings, RawReadings, Scan, followed_field
from scanner._spectrum import without

WEAK_BELOW = 0.1  # of the reference's usual amplitude
_FEWEST_LOOKS, _MOST_LOOKS = 5, 16
# Noise scatters by 0.52 of its mean amplitude. It passes either test about once in 10,000 times.
_PLAINLY_STEADY, _STEADY, _COHERENT = 0.05, 0.2, 0.6


@dataclass(frozen=True)
class Entry:
    """What is read at one point, shaped (frequencies,). See RawReadings."""

    probe_v: NDArray[np.complex128]
    reference_v: NDArray[np.complex128]
    probe_power_v2: NDArray[np.float64] | None = None
    faults: int = 0


@dataclass(frozen=True)
class Header:
    """What is fixed when a scan starts."""

    name: str
    calibrated: bool
    has_phase: bool
    probe_length_m: float
    frequencies_hz: NDArray[np.float64]
    field_per_volt: NDArray[np.float64]
    ref_field_per_volt: NDArray[np.complex128] | None  # of a dual-probe scan

    @classmethod
    def of(cls, scan: Scan) -> "Header":
        assert scan.raw
        factors = scan.raw.field_per_volt, scan.raw.ref_field_per_volt
        return cls(scan.name, scan.calibrated, scan.has_phase, scan.probe_length_m, scan.frequencies_hz, *factors)

    def blank_readings(self, points: int) -> RawReadings:
        shape, dual = (points, len(self.frequencies_hz)), self.ref_field_per_volt is not None
        return RawReadings(
            reached_m=np.full((points, 3), np.nan),
            times_s=np.full(points, np.nan),
            faults=np.zeros(points, dtype=np.uint8),
            probe_v=np.full(shape, np.nan, dtype=complex),
            reference_v=np.full(shape, np.nan, dtype=complex),
            field_per_volt=self.field_per_volt,
            probe_power_v2=np.full(shape, np.nan) if dual else None,
            ref_reached_m=np.full((points, 3), np.nan) if dual else None,
            ref_field_per_volt=self.ref_field_per_volt,
        )


def reference_is_heard(read: Callable[[], Entry], averages: int = 1) -> NDArray[np.bool_] | None:
    """At each frequency, whether readings at one place show more than noise; None if one of them is flagged.

    A carrier has a steady amplitude. A modulated source has not, but the probe follows it.
    """
    entries: list[Entry] = []
    while len(entries) < _MOST_LOOKS:
        entries.append(read())
        if entries[-1].faults:
            return None
        if len(entries) in (_FEWEST_LOOKS, _MOST_LOOKS):
            probe_v, reference_v = np.array([(entry.probe_v, entry.reference_v) for entry in entries]).swapaxes(0, 1)
            mean_v, scatter_v = np.abs(reference_v).mean(axis=0), np.abs(reference_v).std(axis=0) * np.sqrt(averages)
            if (heard := scatter_v < _PLAINLY_STEADY * mean_v).all():
                return heard
    cross = np.abs((probe_v * reference_v.conj()).sum(axis=0))
    powers = np.linalg.norm(probe_v, axis=0) * np.linalg.norm(reference_v, axis=0)
    return (scatter_v < _STEADY * mean_v) | (cross**2 > _COHERENT * powers**2)


def plan_of(scan: Scan) -> Plan:
    references = (scan.pairs.ref_points_m, scan.pairs.ref_components) if scan.pairs else (None, None)
    return Plan(scan.points_m, scan.components, *references)


def assemble(header: Header, plan: Plan, raw: RawReadings, record: Mapping[str, Any]) -> Scan:
    """The scan is never complete: only the run that ends it may say so."""
    flags = np.empty(raw.probe_v.shape, dtype=np.uint8)
    flags[:] = np.where(np.isfinite(raw.times_s), raw.faults, MISSING)[:, None]
    steady = _without_drift(raw)
    pairs = _pairs(plan, steady)
    # A reference has its usual level for as long as it stays in one place.
    moves = np.flatnonzero(plan.reference_moves())[1:]
    for rows in np.split(np.arange(len(flags)), moves):
        if len(rows := rows[flags[rows, 0] == 0]):
            amplitude_v = np.abs(raw.reference_v[rows])
            # A high quantile, not the median: a device may sleep through most of a scan.
            flags[rows] = np.where(amplitude_v > WEAK_BELOW * np.quantile(amplitude_v, 0.98, axis=0), 0, WEAK_REFERENCE)
    scan = Scan(
        name=header.name,
        frequencies_hz=header.frequencies_hz,
        points_m=plan.points_m,
        components=plan.components,
        field=followed_field(pairs) if pairs else _referenced_field(steady, flags),
        flags=flags,
        complete=False,
        calibrated=header.calibrated,
        has_phase=header.has_phase,
        probe_length_m=header.probe_length_m,
        pairs=pairs,
        raw=raw,
        record=record,
    )
    if background_v := record.get("background_v"):
        return without(scan, np.broadcast_to(background_v * raw.field_per_volt, flags.shape))
    return scan


def _without_drift(raw: RawReadings) -> RawReadings:
    if raw.ties is None:
        return raw
    drift = drift_at(raw.ties, raw.times_s)
    power_v2 = None if raw.probe_power_v2 is None else raw.probe_power_v2 / np.abs(drift) ** 2
    return replace(raw, probe_v=raw.probe_v / drift, probe_power_v2=power_v2)


def _referenced_field(raw: RawReadings, flags: NDArray[np.uint8]) -> NDArray[np.complex128]:
    """probe / reference x the reference's median amplitude x field_per_volt. The ratio removes the source's drift."""
    field = np.full(raw.probe_v.shape, np.nan, dtype=complex)
    for column, field_per_volt in enumerate(raw.field_per_volt):
        reference_v, good = raw.reference_v[:, column], flags[:, column] == 0
        if good.any():
            known = np.abs(reference_v) > 0
            level_v = np.median(np.abs(reference_v[good]))
            field[known, column] = raw.probe_v[known, column] / reference_v[known] * level_v * field_per_volt
    return field


def _pairs(plan: Plan, raw: RawReadings) -> PairReadings | None:
    if raw.ref_field_per_volt is None or raw.probe_power_v2 is None:
        return None
    assert plan.ref_points_m is not None
    assert plan.ref_components is not None
    reference = raw.reference_v * raw.ref_field_per_volt
    return PairReadings(
        ref_points_m=plan.ref_points_m,
        ref_components=plan.ref_components,
        cross=raw.probe_v * raw.field_per_volt * reference.conj(),
        power=raw.probe_power_v2 * raw.field_per_volt**2,
        ref_power=np.abs(reference) ** 2,
    )
