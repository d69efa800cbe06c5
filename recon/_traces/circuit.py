"""The states of one trace that Kirchhoff's laws and its known terminations allow.

Nowak and Frei, "Reconstruction of Current Distribution on a Given Conductor Structure Using Frequency Domain
Near-Field Data without Phase Information", sections II and IV. A run carries a forward and a backward wave, written as

    V(s) = V(0) cosh(gamma s) - Z0 I(0) sinh(gamma s),    I(s) = I(0) cosh(gamma s) - V(0) / Z0 sinh(gamma s)

because the waves' own amplitudes cannot be told apart at low frequency. Verticals and vias are short sections, with one
current and an inductance. The equations are linear, so their null space holds every allowed state, and the inverse
problem needs no equality constraint. Each quantity here is a row that multiplies coordinates in that space.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from recon._kernels import wavenumber
from recon._traces.board import Terminal, Trace, mistake
from recon._traces.lines import line_constants, vertical_reactance_ohms
from recon._traces.wiring import Run, Wiring
from recon._types import Complex, Real

VARIANTS = ("kirchhoff", "bounded", "terminated")

_STEPS_PER_WAVELENGTH = 36
_STEPS_PER_TRACE = 24
_MOST_STEPS = 4000  # of one trace
_MOST_NEPERS = 12.0


@dataclass(frozen=True)
class Profile:
    """Current, in the direction of the path, and voltage at points along a run."""

    run: Run
    points_m: Real  # (n, 2)
    along_m: Real  # (n,)
    amps: Complex  # (n, unknowns)
    volts: Complex

    @property
    def spans_m(self) -> Real:
        """The length that each point stands for."""
        return np.convolve(np.diff(self.along_m), [0.5, 0.5])


@dataclass(frozen=True)
class Circuit:
    """Coordinates are in amperes: their norm is the rms along the trace of the current and of voltage over Z0."""

    trace: Trace
    wiring: Wiring
    profiles: list[Profile]
    via_amps: Complex  # (vias, unknowns), downwards
    terminal_amps: Complex  # (terminals, unknowns), downwards
    terminal_volts: Complex  # across each terminal's circuit

    @property
    def unknowns(self) -> int:
        return self.terminal_amps.shape[1]

    def in_basis(self, basis: Complex) -> "Circuit":
        profiles = [replace(p, amps=p.amps @ basis, volts=p.volts @ basis) for p in self.profiles]
        rows = (self.via_amps, self.terminal_amps, self.terminal_volts)
        return Circuit(self.trace, self.wiring, profiles, *(matrix @ basis for matrix in rows))


def knowing(trace: Trace, variant: str | None) -> Trace:
    """The trace with only the knowledge that the variant uses. None uses all."""
    if variant in ("kirchhoff", "terminated"):
        trace = replace(trace, max_volts=None, max_amps=None)
    if variant in ("kirchhoff", "bounded"):
        trace = replace(trace, terminals=tuple(Terminal(t.name, t.at_m) for t in trace.terminals))
    return trace


def is_terminated(terminal: Terminal) -> bool:
    return terminal.volts is not None and terminal.impedance_ohms(1.0) is not None


def generator_volts(terminal: Terminal, frequency_hz: float, volts: Complex, amps: Complex) -> Complex:
    """V - Z I, which is zero at a passive load."""
    return volts - (terminal.impedance_ohms(frequency_hz) or 0) * amps


def build_circuit(trace: Trace, wiring: Wiring, frequency_hz: float, clearance_m: float) -> Circuit:
    """`clearance_m` is the gap between the trace and the probe, at which the model has to look smooth."""
    k, runs, heights_m = wavenumber(frequency_hz), wiring.runs, wiring.nodes_m[:, 2]
    constants = [line_constants(run.branch, k) for run in runs]
    _check_length(trace, runs, [gamma for _, gamma in constants])
    z_ohms = float(np.median([z0 for z0, _ in constants]))
    counts = (len(heights_m), len(runs), len(wiring.vias), len(trace.terminals))
    unknowns = np.eye(sum(counts), dtype=np.complex128)
    node_volts, run_amps, via_amps, terminal_amps = np.split(unknowns, np.cumsum(counts)[:-1])
    node_volts = node_volts * z_ohms

    def waves(number: int, along_m: Real, start_volts: Complex, start_amps: Complex) -> tuple[Complex, Complex]:
        z0, gamma = constants[number]
        angle = gamma * along_m[:, None]
        if runs[number].branch.constant_current:
            return start_amps + 0 * angle, start_volts - z0 * angle * start_amps
        cosh, sinh = np.cosh(angle), np.sinh(angle)
        return cosh * start_amps - sinh * start_volts / z0, cosh * start_volts - z0 * sinh * start_amps

    leaving, laws = np.zeros_like(node_volts), []
    for number, run in enumerate(runs):
        amps, volts = waves(number, np.array([run.length_m]), node_volts[run.start], run_amps[number])
        leaving[run.start] += run_amps[number]
        leaving[run.end] -= amps[0]
        laws.append(volts[0] - node_volts[run.end])
    for (upper, lower), amps in zip(wiring.vias, via_amps, strict=True):
        reactance = vertical_reactance_ohms(wiring.branch_at(upper), heights_m[upper] - heights_m[lower], k)
        leaving[upper] += amps
        leaving[lower] -= amps
        laws.append(node_volts[upper] - node_volts[lower] - 1j * reactance * amps)
    leaving[wiring.terminals] += terminal_amps
    reactances = np.array([[vertical_reactance_ohms(wiring.branch_at(n), heights_m[n], k)] for n in wiring.terminals])
    terminal_volts = node_volts[wiring.terminals] - 1j * reactances * terminal_amps
    for terminal, volts, amps in zip(trace.terminals, terminal_volts, terminal_amps, strict=True):
        if is_terminated(terminal) and not (terminal.tolerance or terminal.volts):  # the others are limits
            laws.append(generator_volts(terminal, frequency_hz, volts, amps))
    equations = np.vstack([leaving, *laws])
    basis = null_space(equations / np.maximum(np.linalg.norm(equations, axis=1, keepdims=True), 1e-300), rcond=1e-12)
    _check_driven(trace, basis.shape[1])

    profiles, length_m = [], sum(run.length_m for run in runs)
    for number, run in enumerate(runs):
        step_m = min(2 * np.pi / constants[number][1].imag / _STEPS_PER_WAVELENGTH, length_m / _STEPS_PER_TRACE)
        if run.branch.permittivity > 1:  # the substrate's currents stand at points
            step_m = min(step_m, max(0.7 * clearance_m, length_m / _MOST_STEPS))
        points_m, along_m = _subdivide(run.path_m, step_m)
        start = (node_volts[run.start] @ basis, run_amps[number] @ basis)
        profiles.append(Profile(run, points_m, along_m, *waves(number, along_m, *start)))
    rows = (matrix @ basis for matrix in (via_amps, terminal_amps, terminal_volts))
    circuit = Circuit(trace, wiring, profiles, *rows)
    sizes = [np.sqrt(p.spans_m / length_m)[:, None] * row for p in profiles for row in (p.amps, p.volts / z_ohms)]
    # A little of the raw unknowns keeps those in scale that the runs do not show, such as the current in a via.
    triangle = np.linalg.qr(np.vstack([*sizes, 0.05 * np.eye(circuit.unknowns)]), mode="r")
    return circuit.in_basis(np.linalg.inv(triangle).astype(np.complex128))


def _check_length(trace: Trace, runs: list[Run], gammas: list[complex]) -> None:
    total = sum(gamma * run.length_m for gamma, run in zip(gammas, runs, strict=True))
    wavelengths, most = total.imag / (2 * np.pi), _MOST_STEPS // _STEPS_PER_WAVELENGTH
    if wavelengths > most:
        raise mistake(trace, f"is {wavelengths:.0f} wavelengths long, and the limit is {most}. Check its units.")
    if total.real > _MOST_NEPERS:
        raise mistake(trace, f"loses {total.real * 8.686:.0f} dB from end to end. Check its loss.")


def _check_driven(trace: Trace, unknowns: int) -> None:
    if not unknowns or all(is_terminated(t) and not t.volts for t in trace.terminals):
        raise mistake(
            trace,
            "has contradictory constraints: every terminal is a passive load, so nothing drives a current. "
            "Make one of them a source, or leave its impedance out.",
        )


def _subdivide(path_m: Real, step_m: float) -> tuple[Real, Real]:
    corners_m = np.append(0, np.cumsum(np.hypot(*np.diff(path_m, axis=0).T)))
    pieces = [
        start + np.arange(count := math.ceil(length / step_m * (1 - 1e-9))) * length / max(count, 1)
        for start, length in zip(corners_m, np.diff(corners_m), strict=False)
    ]
    along_m = np.concatenate([*pieces, corners_m[-1:]])
    return np.column_stack([np.interp(along_m, corners_m, axis) for axis in path_m.T]), along_m
