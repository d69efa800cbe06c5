"""What a solution says of each trace, as JSON would hold it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recon._traces.circuit import Circuit
from recon._traces.problem import Solution
from recon._types import Complex, Real, Source

_DETERMINED = 0.2  # the largest spread, as a share of the value, of what counts as known: within 2 dB
_CONFIDENCE = 0.98
_RANGE_DB = 200.0
_MATTERS_DB = 30.0


@dataclass(frozen=True)
class Finding:
    """One trace. The columns of `states` are the best solution, its rivals, and the draws."""

    circuit: Circuit
    distant: Complex  # from its coordinates to weighted readings on the dome, in V/m
    states: Complex
    rivals: int

    @classmethod
    def of(cls, circuit: Circuit, distant: Complex, part: slice, solution: Solution) -> "Finding":
        states = np.column_stack([solution.best, solution.rivals, solution.draws])[part]
        return cls(circuit, distant, states, solution.rivals.shape[1])

    def spread(self, deviations: Real) -> float:
        """Every rival counts, and all draws but the wildest."""
        rivals, draws = np.split(deviations, [1 + self.rivals])
        return float(max(rivals.max(), np.quantile(draws, _CONFIDENCE)))

    def mean(self, rows: Complex, shares: Real) -> tuple[Real, float]:
        """The mean magnitude in each state, and the spread. Errors of opposite sign at two places do not cancel."""
        sizes = np.abs(rows @ self.states)
        return shares @ sizes, self.spread(shares @ np.abs(sizes - sizes[:, :1]))


def describe(findings: list[Finding], ground_z_m: float, frequency_hz: float) -> dict[str, Any]:
    """An entry for each trace, the strongest at a distance first, and the distant field of all together."""
    fields = [finding.distant @ finding.states[:, 0] for finding in findings]
    total = np.sum(fields, axis=0)
    totals_v_m = np.linalg.norm(np.sum([finding.distant @ finding.states for finding in findings], axis=0), axis=0)
    total_v_m, total_spread = float(totals_v_m[0]), findings[0].spread(np.abs(totals_v_m - totals_v_m[0]))
    entries = []
    for finding, field in zip(findings, fields, strict=True):
        levels = np.linalg.norm(finding.distant @ finding.states, axis=0)
        spread = finding.spread(np.abs(levels - levels[0]))
        entries.append(
            {
                "name": finding.circuit.trace.name,
                "centre_m": _centre_m(finding.circuit, ground_z_m),
                **_currents(finding),
                "distant_v_m": float(levels[0]),
                "distant_spread_v_m": spread,
                "distant_determined": bool(spread < _DETERMINED * levels[0]),
                "distant_share_db": _decibels(levels[0], total_v_m),
                "if_silenced_db": _decibels(float(np.linalg.norm(total - field)), total_v_m),
                "terminations": _terminations(finding, frequency_hz),
                "sections": _sections(finding, ground_z_m),
            }
        )
    return {
        "traces": sorted(entries, key=lambda entry: -entry["distant_v_m"]),
        "distant_v_m": total_v_m,
        "distant_spread_v_m": total_spread,
        "distant_determined": bool(total_spread < _DETERMINED * total_v_m),
    }


def sources_of(entries: list[dict[str, Any]], has_phase: bool) -> tuple[Source, ...]:
    """The determined traces within 30 dB of the strongest, at their centres, with their distant levels."""
    known = [entry for entry in entries if entry["determined"]]
    sources = []
    for entry in known:
        level_db = _decibels(entry["distant_v_m"], known[0]["distant_v_m"])
        if level_db >= -_MATTERS_DB:
            x_m, y_m, z_m = entry["centre_m"]
            sources.append(Source(x_m, y_m, z_m, level_db, entry["phase_deg"] if has_phase else None))
    return tuple(sources)


def _decibels(value: float, reference: float) -> float:
    ratio = max(value, 1e-150) / max(reference, 1e-150)
    return float(np.clip(20 * np.log10(ratio), -_RANGE_DB, _RANGE_DB))


def _centre_m(circuit: Circuit, ground_z_m: float) -> list[float]:
    profiles = circuit.profiles
    points_m = [np.insert(p.points_m, 2, ground_z_m + p.run.branch.height_m, axis=1) for p in profiles]
    return np.average(np.vstack(points_m), axis=0, weights=np.concatenate([p.spans_m for p in profiles])).tolist()


def _currents(finding: Finding) -> dict[str, Any]:
    profiles = finding.circuit.profiles
    shares = np.concatenate([profile.spans_m for profile in profiles])
    shares /= shares.sum()
    rows = np.vstack([profile.amps for profile in profiles])
    amps, spread_a = finding.mean(rows, shares)
    volts, spread_v = finding.mean(np.vstack([profile.volts for profile in profiles]), shares)
    among_starts = amps[: 1 + finding.rivals]
    net = shares @ rows @ finding.states[:, 0]
    return {
        "mean_current_a": float(amps[0]),
        "spread_a": spread_a,
        "range_among_starts_a": [float(among_starts.min()), float(among_starts.max())],
        "determined": bool(spread_a < _DETERMINED * amps[0]),
        "phase_deg": float(np.angle(net, deg=True)) if abs(net) > 0.5 * amps[0] else None,  # else it alternates
        "mean_voltage_v": float(volts[0]),
        "spread_v": spread_v,
        "voltage_determined": bool(spread_v < _DETERMINED * volts[0]),
    }


def _terminations(finding: Finding, frequency_hz: float) -> list[dict[str, Any]]:
    """Where power enters the trace, V / I says nothing of the source's own impedance: there it is the trace's input."""
    circuit, entries = finding.circuit, []
    all_volts, all_amps = circuit.terminal_volts @ finding.states, circuit.terminal_amps @ finding.states
    for terminal, volts, amps in zip(circuit.trace.terminals, all_volts, all_amps, strict=True):
        ohms = volts * amps.conj() / np.maximum(np.abs(amps) ** 2, 1e-200)
        drives = bool(ohms[0].real < -1e-6 * abs(ohms[0]))
        spread_ohms, given = finding.spread(np.abs(ohms - ohms[0])), terminal.impedance_ohms(frequency_hz)
        seen = -ohms[0] if drives else ohms[0]
        entry = {
            "name": terminal.name,
            "at_m": [float(value) for value in terminal.at_m],
            "role": "source" if drives else "load",
            "current_a": float(abs(amps[0])),
            "voltage_v": float(abs(volts[0])),
            "ohms": [float(seen.real), float(seen.imag)],
            "spread_ohms": spread_ohms,
            "determined": bool(amps[0] and spread_ohms < max(_DETERMINED * abs(seen), 1e-6)),
            "given": given is not None and terminal.volts == 0,
        }
        if given is not None and terminal.volts != 0:
            entry["source_volts"] = float(abs(volts[0] - given * amps[0]))
        entries.append(entry)
    return entries


def _sections(finding: Finding, ground_z_m: float) -> list[dict[str, Any]]:
    distances_m, sections = finding.circuit.wiring.distances_m(), []
    for profile in finding.circuit.profiles:
        run, along_m = profile.run, profile.along_m
        amps, volts = profile.amps @ finding.states[:, 0], profile.volts @ finding.states[:, 0]
        from_first_m = np.minimum(distances_m[run.start] + along_m, distances_m[run.end] + along_m[-1] - along_m)
        sections.append(
            {
                "path_m": profile.points_m.round(7).tolist(),
                "z_m": ground_z_m + run.branch.height_m,
                "distance_m": from_first_m.round(7).tolist(),
                "current_a": np.abs(amps).tolist(),
                "current_deg": np.angle(amps, deg=True).round(2).tolist(),
                "voltage_v": np.abs(volts).tolist(),
                "voltage_deg": np.angle(volts, deg=True).round(2).tolist(),
            }
        )
    return sections
