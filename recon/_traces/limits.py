"""Bounds, tolerances and generators as discs in the complex plane, and the nearest point that lies in all of them.

The paper's octagon stands for a disc, which is taken exactly here.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from recon._traces.circuit import Circuit, generator_volts, is_terminated
from recon._types import Complex, Indices, Mask, Real, ReconstructionError

_TINY = 1e-100
_PHASE_REFINEMENTS = 2


@dataclass(frozen=True)
class Limits:
    """|rows x - centres exp(j theta)| <= radii + |allowances x|.

    A centre is a generator's voltage. Its phase against the scan is unknown, so each group has a free theta.
    """

    rows: Complex  # (L, unknowns)
    centres: Complex
    groups: Indices
    radii: Real
    allowances: Complex  # (L, unknowns): a tolerance grows with the current
    owners: list[str]  # the trace of each

    def in_basis(self, basis: Complex) -> "Limits":
        """With rows of unit length, on which `Splitting` converges best."""
        rows = self.rows @ basis
        sizes = np.maximum(np.linalg.norm(rows, axis=1), _TINY)
        return replace(
            self,
            rows=rows / sizes[:, None],
            centres=self.centres / sizes,
            radii=self.radii / sizes,
            allowances=self.allowances @ basis / sizes[:, None],
        )

    def discs(self, values: Complex, points: Complex) -> tuple[Complex, Real]:
        """The centres that suit the values best, and the radii at the points: a column for each."""
        radii = self.radii[:, None] + np.abs(self.allowances @ points)
        if not self.centres.any():
            return np.zeros_like(values), radii
        together, wanted = (self.groups[:, None] == self.groups) * self.centres.conj(), values
        for _ in range(1 + _PHASE_REFINEMENTS):
            centres = self.centres[:, None] * np.exp(1j * np.angle(together @ wanted))
            wanted = values - _clipped(values - centres, radii)  # only what lies outside a disc pulls on theta
        return centres, radii


def _clipped(values: Complex, radii: Real) -> Complex:
    return values * np.minimum(radii / np.maximum(np.abs(values), _TINY), 1)


def gather_limits(circuits: list[Circuit], parts: list[slice], frequency_hz: float) -> Limits:
    """On all the traces' coordinates in a row. The generators of known phase are group 0."""
    total = parts[-1].stop
    none = np.zeros(total, dtype=np.complex128)
    found: list[tuple[Complex, complex, int, float, Complex, str]] = []
    for circuit, part in zip(circuits, parts, strict=True):
        trace, margins = circuit.trace, ((0, 0), (part.start, total - part.stop))
        padded = (np.pad(matrix, margins) for matrix in (circuit.terminal_volts, circuit.terminal_amps))
        for terminal, volts, amps in zip(trace.terminals, *padded, strict=True):
            bounds = ((volts, trace.max_volts), (amps, trace.max_amps))
            found += [(row, 0, 0, most, none, trace.name) for row, most in bounds if most]
            if is_terminated(terminal) and (terminal.tolerance or terminal.volts):
                row, share = generator_volts(terminal, frequency_hz, volts, amps), terminal.tolerance
                centre = (terminal.volts or 0) * np.exp(1j * (terminal.phase_rad or 0))
                group = len(found) + 1 if terminal.phase_rad is None else 0
                found.append((row, centre, group, share * abs(centre), share * (volts - row), trace.name))
    rows, centres, groups, radii, allowances, owners = zip(*found, strict=True) if found else ((),) * 6
    return Limits(
        np.reshape(rows, (-1, total)),
        np.array(centres, dtype=np.complex128),
        np.array(groups, dtype=np.intp),
        np.array(radii),
        np.reshape(allowances, (-1, total)),
        list(owners),
    )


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
        centres, radii = self._limits.discs(values, points)
        return centres + _clipped(values - centres, radii)


def project_exactly(limits: Limits, target: Complex, guess: Complex) -> Complex:
    """The nearest point to `target`, by a cone solver. The phases that keep the problem convex are those of `guess`."""
    values = limits.rows @ target[:, None]
    centres, radii = limits.discs(values, target[:, None])
    if (np.abs(values - centres) <= radii).all():
        return target
    point = _solve_cones(limits, np.ones(len(values), dtype=bool), target, guess)
    if point is not None:
        return point
    owners, names = np.array(limits.owners), list(dict.fromkeys(limits.owners))
    guilty = [name for name in names if _solve_cones(limits, owners == name, target, guess) is None]
    raise ReconstructionError(
        f"Trace {' and '.join(map(repr, guilty or names))} has contradictory constraints: no current meets its source, "
        "loads and limits at once. Raise max_volts or max_amps, add a tolerance, or correct the source."
    )


def _solve_cones(limits: Limits, used: Mask, target: Complex, guess: Complex) -> Complex | None:
    import clarabel  # type: ignore[import-untyped,unused-ignore]

    def real_part(row: Complex) -> Real:
        return np.concatenate([row.real, -row.imag])

    # The unknown is the step from the target, scaled to about 1, so that the solver's tolerance applies to that.
    scale = max(float(np.linalg.norm(guess - target)), 1e-4 * float(np.linalg.norm(target)), _TINY)
    centres = limits.discs(limits.rows @ guess[:, None], guess[:, None])[0][:, 0] / scale
    rows, sides, cones = [], [], []
    for number in np.flatnonzero(used):
        row, allowance, radius = limits.rows[number], limits.allowances[number], limits.radii[number] / scale
        if is_disc := bool(radius or allowance.any()):
            # Re(a exp(-j phi)) <= |a|, so this cone lies inside the true set, and touches it at the guess.
            rows.append(-real_part(allowance * np.exp(-1j * np.angle(allowance @ guess))))
            sides.append(min(radius, 1e8))
        rows += [real_part(row), real_part(-1j * row)]
        sides += [centres[number].real, centres[number].imag]
        cones.append(clarabel.SecondOrderConeT(3) if is_disc else clarabel.ZeroConeT(2))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix, square = np.array(rows), sparse.identity(2 * len(target), format="csc")
    room = np.array(sides) - matrix @ real_part(target.conj()) / scale
    solution = clarabel.DefaultSolver(
        square, np.zeros(2 * len(target)), sparse.csc_matrix(matrix), room, cones, settings
    ).solve()
    status = str(solution.status)
    if "Infeasible" in status:
        return None
    real, imaginary = np.reshape(solution.x, (2, -1))
    return target + (real + 1j * imaginary) * scale if "Solved" in status else guess
