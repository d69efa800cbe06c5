"""From samples and a board to the currents on its traces."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from recon._model import Reconstruction
from recon._scan import Scan, prepare
from recon._traces.advice import named, warnings_for
from recon._traces.board import Board, check_board, mistake
from recon._traces.circuit import VARIANTS, is_terminated
from recon._traces.phased import solve_with_phase
from recon._traces.phaseless import STOPPING_RULES, solve_without_phase
from recon._traces.problem import Solution
from recon._traces.radiator import hemisphere
from recon._traces.report import Finding, describe, sources_of
from recon._traces.system import System, build_system
from recon._types import Options, ReconstructionError, Samples

_STARTS = 100
_MOST_STARTS = 2000
_DISTANT_M = 3.0
_UNSEEN_NOISES = 6.0  # fitted noise has one noise power for each unknown, give or take
_OVERRULED_RESIDUAL = 2.0  # times that of Kirchhoff's laws alone
_NEGLIGIBLE_RESIDUAL = 0.02
_OVERRULED_CURRENT = 0.2


def reconstruct_traces(samples: Samples, board: Board, options: Options = Options()) -> Reconstruction:  # noqa: B008
    """Find the current and voltage along each trace, and rank the traces by their distant fields.

    After Nowak and Frei, "Reconstruction of Current Distribution on a Given Conductor Structure Using Frequency Domain
    Near-Field Data without Phase Information". Uses `variant`, `starts` and `stopping` of the options. docs/traces.md
    describes `details`.
    """
    check_board(board)
    knowledge = _knowledge(board, options.variant)
    _check_options(options, board)
    scan, has_phase = _prepare(samples, board), samples.has_phase
    system = build_system(scan, board, options.variant, has_phase)
    starts = None if has_phase else options.starts or _STARTS
    solution, residual = _solve(system, starts, options.stopping)
    details = _describe(system, solution)
    entries = details["traces"]
    warnings = []
    if knowledge and residual > _NEGLIGIBLE_RESIDUAL:
        warnings = _overruled(board, scan, entries, residual, starts, options.stopping)
    choice = " and ".join(["Used traces, with Kirchhoff's laws", *knowledge]) + "."
    still_open = []
    if not has_phase:
        still_open = ["global phase", *["conjugate"] * solution.conjugate_open]
        choice += f" This is the best of {starts} starts. Magnitudes leave a global phase open, and at low frequency a "
        choice += (
            f"conjugate, which reverses all phase differences{': here it fits as well' * solution.conjugate_open}."
        )
    return Reconstruction(
        "traces",
        choice,
        system.model(solution.best),
        sources_of(entries, has_phase),
        residual,
        {"unknowns": float(len(solution.best)), **{name: float(value) for name, value in solution.figures.items()}},
        warnings=(*warnings, *warnings_for(board, scan, details, residual, starts)),
        details={**details, "variant": options.variant or "all", "open": still_open},
    )


def _knowledge(board: Board, variant: str | None) -> list[str]:
    """What the variant uses beyond Kirchhoff's laws, in words."""
    if variant not in (None, *VARIANTS):
        raise ReconstructionError(f"The method traces has no variant {variant!r}. Choose from {', '.join(VARIANTS)}.")
    held = {
        "bounded": ("bounds", any(trace.max_volts or trace.max_amps for trace in board.traces), "max_volts"),
        "terminated": ("terminations", any(is_terminated(t) for x in board.traces for t in x.terminals), "load_ohms"),
    }
    if variant in held and not held[variant][1]:
        raise ReconstructionError(
            f"The variant {variant} needs {held[variant][0]}, and the board has none. Add {held[variant][2]} to the "
            "board file, or leave the variant out."
        )
    return [f"the board's {what}" for name, (what, known, _) in held.items() if known and variant in (None, name)]


def _check_options(options: Options, board: Board) -> None:
    if options.stopping not in (None, *STOPPING_RULES):
        raise ReconstructionError(
            f"There is no stopping rule {options.stopping!r}. Choose from {', '.join(STOPPING_RULES)}."
        )
    starts = options.starts
    if starts is not None and not (isinstance(starts, Integral) and 1 <= starts <= _MOST_STARTS):
        raise ReconstructionError(f"The number of starts is {starts}. Give a whole number from 1 to {_MOST_STARTS}.")
    if options.ground_z_m is not None and not abs(options.ground_z_m - board.ground_z_m) < 1e-6:
        raise ReconstructionError(
            f"The ground plane is set to z = {options.ground_z_m * 1e3:g} mm, but the board has it at "
            f"z = {board.ground_z_m * 1e3:g} mm. Leave the setting out, or correct the board file."
        )


def _prepare(samples: Samples, board: Board) -> Scan:
    values = samples.values if samples.has_phase else np.abs(samples.values).astype(np.complex128)
    # The source plane is out of the way, so that the error can name the trace.
    scan = prepare(replace(samples, values=values, has_phase=True), Options(source_z_m=-1e3))
    probes = scan.probes
    reach_m = np.where(probes.magnetic, 0, np.abs(probes.directions[:, 2]) * probes.length_m / 2)
    lowest_m = float((probes.points_m[:, 2] - reach_m).min())
    for trace in board.traces:
        top_m = board.ground_z_m + max(branch.height_m + (branch.radius_m or 0) for branch in trace.branches)
        if top_m > lowest_m - 1e-6:
            raise mistake(
                trace,
                f"reaches up to z = {top_m * 1e3:g} mm, at or above the probe, which comes down to "
                f"z = {lowest_m * 1e3:g} mm. Check its height and the height of the ground plane.",
            )
    return scan


def _solve(system: System, starts: int | None, stopping: str | None) -> tuple[Solution, float]:
    """With phase if `starts` is None. Also returns the residual."""
    values, probes = system.scan.values, system.scan.probes
    if starts is None:
        solution = _without_unseen(system, solve_with_phase(system.matrix, system.limits, values, probes))
        misfit = system.matrix @ solution.best - values
    else:
        solution = solve_without_phase(
            system.matrix, system.limits, np.abs(values), probes, system.parts, starts, stopping or "both"
        )
        solution = _without_unseen(system, solution)
        # The phase is open: let the strongest reading have none.
        turn = np.exp(-1j * np.angle(system.matrix[np.abs(values).argmax()] @ solution.best))
        solution = replace(solution, best=solution.best * turn)
        misfit = np.abs(system.matrix @ solution.best) - np.abs(values)
    return solution, float(np.linalg.norm(misfit) / np.linalg.norm(values))


def _without_unseen(system: System, solution: Solution) -> Solution:
    """A trace whose whole field in the scan is no more than fitted noise gets no current, lest the model radiate it."""
    best = solution.best.copy()
    for circuit, part in zip(system.circuits, system.parts, strict=True):
        power = (np.linalg.norm(system.matrix[:, part] @ best[part]) / solution.noise) ** 2
        if power < _UNSEEN_NOISES + 2 * circuit.unknowns and not any(
            terminal.volts for terminal in circuit.trace.terminals
        ):
            best[part] = 0
    return replace(solution, best=best)


def _describe(system: System, solution: Solution) -> dict[str, Any]:
    centres_m = np.vstack([elements.centres_m for elements, _ in system.radiators])
    centre_m = np.append((centres_m.min(axis=0) + centres_m.max(axis=0))[:2] / 2, system.ground_z_m)
    size_m = float(np.linalg.norm(centres_m - centre_m, axis=1).max())
    distant_m = max(_DISTANT_M, float(np.ceil(3 * size_m)))
    probes, weights = hemisphere(centre_m, distant_m, system.scan.k * size_m)
    findings = [
        Finding.of(circuit, weights[:, None] * field, part, solution)
        for circuit, field, part in zip(system.circuits, system.fields(probes), system.parts, strict=True)
    ]
    return {**describe(findings, system.ground_z_m, system.scan.frequency_hz), "distant_m": distant_m}


def _overruled(
    board: Board, scan: Scan, entries: list[dict[str, Any]], residual: float, starts: int | None, stopping: str | None
) -> list[str]:
    """Where the board's knowledge contradicts the scan, marks the traces that it forces as undetermined, and warns."""
    try:
        system = build_system(scan, board, "kirchhoff", starts is None)
    except ReconstructionError:  # too few readings to do without the knowledge
        return []
    solution, free_residual = _solve(system, starts, stopping)
    if residual < _OVERRULED_RESIDUAL * free_residual:
        return []
    free = {entry["name"]: entry["mean_current_a"] for entry in _describe(system, solution)["traces"]}
    gaps = {entry["name"]: abs(entry["mean_current_a"] - free[entry["name"]]) for entry in entries}
    for entry in entries:
        entry["spread_a"] = max(entry["spread_a"], gaps[entry["name"]])
        if gaps[entry["name"]] > _OVERRULED_CURRENT * entry["mean_current_a"]:
            entry["determined"] = entry["distant_determined"] = entry["voltage_determined"] = False
    suspects = [name for name, gap in gaps.items() if gap >= max(gaps.values()) / 2]
    return [
        f"The board's bounds or terminations contradict the scan, most on {named(suspects)}: the residual is "
        f"{residual:.1%} with them and {free_residual:.1%} without. Correct them, or add a tolerance."
    ]
