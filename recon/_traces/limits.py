"""Bounds, tolerances and generators as conditions on magnitudes, and the nearest point that meets them.

The paper's octagon stands for a disc, which is taken exactly here.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from recon._traces.circuit import Circuit, is_terminated, termination_error
from recon._types import Complex, Mask, Real, ReconstructionError

_TINY = 1e-300


@dataclass(frozen=True)
class Limits:
    """|rows x| <= radii + |allowances x|, with equality where `exact`."""

    rows: Complex  # (L, unknowns)
    radii: Real
    allowances: Complex  # (L, unknowns): a tolerance grows with the current
    exact: Mask
    owners: list[str]  # the trace of each

    def in_basis(self, basis: Complex) -> "Limits":
        """With rows of unit length, on which `Splitting` converges best."""
        rows = self.rows @ basis
        sizes = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-100)
        return replace(
            self, rows=rows / sizes, radii=self.radii / sizes[:, 0], allowances=self.allowances @ basis / sizes
        )


def gather_limits(circuits: list[Circuit], frequency_hz: float) -> tuple[Limits, Complex]:
    """The limits on all the traces' coordinates in a row, and the equations that tie generators of known phase."""
    total = sum(circuit.unknowns for circuit in circuits)
    none = np.zeros(total, dtype=np.complex128)
    found: list[tuple[Complex, float, Complex, bool, str]] = []
    phased: list[Complex] = []
    first = 0
    for circuit in circuits:
        trace, margins = circuit.trace, ((0, 0), (first, total - first - circuit.unknowns))
        first += circuit.unknowns
        rows = (np.pad(m, margins) for m in (circuit.terminal_volts, circuit.terminal_amps, circuit.drives))
        for terminal, volts, amps, drive in zip(trace.terminals, *rows, strict=True):
            bounds = ((volts, trace.max_volts), (amps, trace.max_amps))
            found += [(row, most, none, False, trace.name) for row, most in bounds if most]
            if is_terminated(terminal) and terminal.tolerance:
                error = termination_error(terminal, frequency_hz, volts, amps, drive)
                allowance = terminal.tolerance * abs(terminal.impedance_ohms(frequency_hz) or 0) * amps
                found.append((error, terminal.tolerance * (terminal.volts or 0), allowance, False, trace.name))
            if terminal.volts and (terminal.phase_rad is None or not phased):
                found.append((drive, 1.0, none, True, trace.name))
            if terminal.volts and terminal.phase_rad is not None:
                phased.append(drive)
    limits = Limits(
        np.array([entry[0] for entry in found]).reshape(-1, total),
        np.array([entry[1] for entry in found]),
        np.array([entry[2] for entry in found]).reshape(-1, total),
        np.array([entry[3] for entry in found], dtype=bool),
        [entry[4] for entry in found],
    )
    return limits, np.array([drive - phased[0] for drive in phased[1:]]).reshape(-1, total)


class Splitting:
    """Projects many points onto the limits at once, by the alternating direction method of multipliers.

    It keeps its state, so a few steps follow targets that move slowly.
    """

    def __init__(self, limits: Limits, points: Complex) -> None:
        self._limits = limits
        rows = limits.rows
        self._inverse = np.linalg.inv(np.eye(len(points)) + rows.conj().T @ rows) if len(rows) else np.empty((0, 0))
        self._allowed = self._clip(rows @ points, points)
        self._dual = np.zeros_like(self._allowed)

    def project(self, targets: Complex, steps: int) -> Complex:
        rows, points = self._limits.rows, targets
        for _ in range(steps if len(rows) else 0):
            points = self._inverse @ (targets + rows.conj().T @ (self._allowed - self._dual))
            wanted = rows @ points + self._dual
            self._allowed = self._clip(wanted, points)
            self._dual = wanted - self._allowed
        return points

    def keep(self, columns: Mask) -> None:
        self._allowed, self._dual = self._allowed[:, columns], self._dual[:, columns]

    def _clip(self, values: Complex, points: Complex) -> Complex:
        limits = self._limits
        ratios = (limits.radii[:, None] + np.abs(limits.allowances @ points)) / np.maximum(np.abs(values), 1e-100)
        return values * np.where(limits.exact[:, None], ratios, np.minimum(ratios, 1))


def project_exactly(limits: Limits, target: Complex, guess: Complex) -> Complex:
    """The nearest point to `target`, by a cone solver. The phases that keep the problem convex are those of `guess`."""
    excess = np.abs(limits.rows @ target) - limits.radii - np.abs(limits.allowances @ target)
    if not limits.exact.any() and (excess <= 0).all():
        return target
    point = _solve_cones(limits, np.ones(len(excess), dtype=bool), target, guess)
    if point is not None:
        return point
    owners = np.array(limits.owners)
    names = list(dict.fromkeys(limits.owners))
    # Generators tied to another trace's have their magnitude fixed there.
    guilty = [name for name in names if _solve_cones(limits, (owners == name) | limits.exact, target, guess) is None]
    raise ReconstructionError(
        f"Trace {' and '.join(map(repr, guilty or names))} has contradictory constraints: no current meets its source, "
        "loads and limits at once. Raise max_volts or max_amps, add a tolerance, or correct the source."
    )


def _solve_cones(limits: Limits, used: Mask, target: Complex, guess: Complex) -> Complex | None:
    import clarabel  # type: ignore[import-untyped,unused-ignore]

    def real_part(row: Complex) -> Real:
        return np.concatenate([row.real, -row.imag])

    scale = max(float(np.linalg.norm(target)), float(np.linalg.norm(guess)), _TINY)
    rows, sides, cones = [], [], []
    for number in np.flatnonzero(used):
        row, allowance, radius = limits.rows[number], limits.allowances[number], limits.radii[number] / scale
        if limits.exact[number]:
            value = radius * np.exp(1j * np.angle(row @ guess))
            rows += [real_part(row), real_part(-1j * row)]
            sides += [value.real, value.imag]
            cones.append(clarabel.ZeroConeT(2))
        else:
            # Re(a exp(-j phi)) <= |a|, so this cone lies inside the true set, and touches it at the guess.
            turned = allowance * np.exp(-1j * np.angle(allowance @ guess))
            rows += [-real_part(turned), real_part(row), real_part(-1j * row)]
            sides += [min(radius, 1e6), 0.0, 0.0]
            cones.append(clarabel.SecondOrderConeT(3))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    square, linear = sparse.identity(2 * len(target), format="csc"), -real_part(target.conj()) / scale
    solution = clarabel.DefaultSolver(
        square, linear, sparse.csc_matrix(np.array(rows)), np.array(sides), cones, settings
    ).solve()
    status = str(solution.status)
    if "Infeasible" in status:
        return None
    real, imaginary = np.reshape(solution.x, (2, -1))
    return (real + 1j * imaginary) * scale if "Solved" in status else guess
