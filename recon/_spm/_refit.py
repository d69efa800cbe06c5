"""Fits the poses and complex amplitudes of radiators to the readings.

The amplitudes are linear and are solved for at every pose, so Levenberg-Marquardt moves the poses alone (variable
projection, with Kaufman's Jacobian).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon._spm._candidates import joined, weighted_fields
from recon._spm._shapes import Radiator, Room
from recon._types import Complex, Real

_RIDGE = 1e-5  # keeps two radiators in one place from cancelling with huge currents
_NUDGE = 1e-4
_MODEL_ACCURACY = 0.015  # real conductors differ from these shapes: a misfit under this is not worth a parameter
_COST_OF_PARAMETER = 0.6  # times the log of the number of real readings; 0.5 would be Schwarz's criterion


@dataclass(frozen=True)
class Refit:
    radiators: tuple[Radiator, ...]
    fields: tuple[Complex, ...]  # of each radiator, (readings, its amplitudes)
    amplitudes: tuple[Complex, ...]
    left: Complex  # the readings minus the fit
    misfit: float  # the share of the readings' energy that is left, with the ridge's
    cost: float  # misfit and number of parameters together; lower is better


def fields_of(room: Room, radiators: Sequence[Radiator]) -> list[Complex]:
    """For each radiator, the readings of each of its amplitudes."""
    parts = [radiator.expand(room.scan.ground_z_m) for radiator in radiators]
    fields = weighted_fields(room.scan, joined([elements for elements, _ in parts]))
    blocks = np.split(fields, np.cumsum([len(weights) for _, weights in parts])[:-1], axis=1)
    return [block @ weights for block, (_, weights) in zip(blocks, parts, strict=True)]


def solve(room: Room, radiators: Sequence[Radiator], fields: Sequence[Complex]) -> Refit:
    """The best amplitudes, with the poses as they are."""
    values = room.scan.values
    left, amplitudes, energy = values, [], float(np.vdot(values, values).real)
    misfit = 1.0
    if radiators:
        matrix, gram, scales = _normal_equations(fields)
        solution = np.linalg.solve(gram, matrix.conj().T @ values)
        left = values - matrix @ solution
        misfit = float(np.vdot(left, left).real + _RIDGE * np.vdot(solution, solution).real) / energy
        amplitudes = np.split(solution / scales, np.cumsum([block.shape[1] for block in fields])[:-1])
    parameters = sum(len(room.free(r)) + 2 * len(a) for r, a in zip(radiators, amplitudes, strict=True))
    count = len(values)
    penalty = _COST_OF_PARAMETER * np.log(2 * count) * parameters * 2 * count / max(2 * count - parameters, 1e-3)
    cost = count * np.log(misfit + _MODEL_ACCURACY**2) + penalty
    return Refit(tuple(radiators), tuple(fields), tuple(amplitudes), left, misfit, float(cost))


def refine(room: Room, fit: Refit, steps: int, first_moving: int = 0) -> Refit:
    """Moves the radiators from number `first_moving` on, until little is gained."""
    damping = 1e-3
    for _ in range(steps if first_moving < len(fit.radiators) else 0):
        moving = fit.radiators[first_moving:]
        slopes = pose_slopes(room, fit, first_moving)
        matrix, gram, _ = _normal_equations(fit.fields)
        slopes -= matrix @ np.linalg.solve(gram, matrix.conj().T @ slopes)
        curvature, gradient = (slopes.conj().T @ slopes).real, (slopes.conj().T @ fit.left).real
        metric = np.diag(curvature.diagonal() + 0.03 * curvature.diagonal().mean() + 1e-30)
        for _ in range(5):
            stride = np.linalg.solve(curvature + damping * metric, gradient)
            new = moved(room, moving, stride / max(1, np.abs(stride).max() / 1.5))
            trial = solve(
                room, [*fit.radiators[:first_moving], *new], [*fit.fields[:first_moving], *fields_of(room, new)]
            )
            if trial.cost < fit.cost:
                break
            damping *= 10
        else:
            break
        gain, fit, damping = fit.cost - trial.cost, trial, damping / 5
        if gain < 0.2 + len(fit.left) / 1000:
            break
    return fit


def pose_slopes(room: Room, fit: Refit, first_moving: int = 0) -> Complex:
    """(readings, free numbers of the poses): how the fitted field changes with each."""
    moves = [
        (n, _unit(room, r, which)) for n, r in enumerate(fit.radiators) for which in room.free(r) if n >= first_moving
    ]
    nudged = fields_of(room, [replace(fit.radiators[n], pose=fit.radiators[n].pose + _NUDGE * u) for n, u in moves])
    changes = [(block - fit.fields[n]) @ fit.amplitudes[n] for block, (n, _) in zip(nudged, moves, strict=True)]
    return np.column_stack(changes) / _NUDGE


def moved(room: Room, radiators: Sequence[Radiator], stride: Real) -> list[Radiator]:
    """After a step in the order and units of `pose_slopes`."""
    sizes = iter(stride)
    return [room.placed(r, r.pose + sum(next(sizes) * _unit(room, r, n) for n in room.free(r))) for r in radiators]


def _unit(room: Room, radiator: Radiator, which: int) -> Real:
    """A change of one number of the pose that moves the radiator by about the finest detail."""
    turn = min(0.5, 2 * room.detail_m / radiator.pose[5])
    return np.eye(6)[which] * (*[room.detail_m] * 3, turn, turn, max(2 * room.detail_m, radiator.pose[5] / 4))[which]


def _normal_equations(fields: Sequence[Complex]) -> tuple[Complex, Complex, Real]:
    scales = np.concatenate([np.full(block.shape[1], np.linalg.norm(block) or 1.0) for block in fields])
    matrix = np.hstack(fields) / scales
    return matrix, matrix.conj().T @ matrix + _RIDGE * np.eye(len(scales)), scales
