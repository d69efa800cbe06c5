"""The forward and backward iteration of Li and Jiang, "An iterative source reconstruction method exploiting phaseless
electric field data"."""

from itertools import islice

import numpy as np

from recon._surface.phased import Solution, conjugate_gradients
from recon._surface.singular import SingularBasis
from recon._types import Indices, Real

_INNER_ITERATIONS = 15  # the paper finds 10 to 20 enough
_MOST_ROUNDS = 300
_PATIENCE, _PROGRESS = 20, 0.999
_MOST_SURFACES = 8


def scan_surfaces(points_m: Real, centre_m: Real) -> list[Indices]:
    """The rows of each plane, sphere or cylinder of the scan, nearest to `centre_m` first. One group if none."""
    levels = [*points_m.T[::-1]]
    for offsets_m in (points_m, points_m - points_m.mean(axis=0), points_m - centre_m):
        levels += [np.linalg.norm(offsets_m * axes, axis=1) for axes in (1, *(1 - np.eye(3)))]
        levels.append(np.abs(offsets_m).max(axis=1))
    tolerance_m, choices = 2e-3 * np.ptp(points_m, axis=0).max(), []
    for level in levels:
        order = np.argsort(level, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(level[order]) > tolerance_m) + 1)
        if len(groups) <= _MOST_SURFACES and all(np.ptp(level[rows]) <= 2 * tolerance_m for rows in groups):
            choices.append(groups)
    best = min(choices, key=len, default=[np.arange(len(points_m))])
    return sorted(best, key=lambda rows: np.linalg.norm(points_m[rows] - centre_m, axis=1).mean())


def solve_as_published(basis: SingularBasis, magnitudes: Real, surfaces: list[Indices]) -> Solution:
    """Fits one surface, starting with zero phase; carries the field to the next; restores its magnitudes; and so on."""
    matrices = [basis.patterns[rows] * basis.gains.astype(np.float32) for rows in surfaces]
    normals = [(matrix.conj().T @ matrix).astype(np.complex128) for matrix in matrices]
    amounts = np.zeros(len(basis.gains), dtype=np.complex128)
    field, errors = np.ones(len(surfaces[0]), dtype=np.complex64), []
    for step in range(_MOST_ROUNDS * len(surfaces)):
        here, there = step % len(surfaces), (step + 1) % len(surfaces)
        wanted = magnitudes[surfaces[here]] * np.exp(1j * np.angle(field))
        right = (wanted.conj().astype(np.complex64) @ matrices[here]).conj().astype(np.complex128)
        iterates = islice(conjugate_gradients(normals[here].dot, right, amounts), _INNER_ITERATIONS)
        amounts = [amounts, *iterates][-1]
        field, measured = matrices[there] @ amounts.astype(np.complex64), magnitudes[surfaces[there]]
        errors.append(np.linalg.norm(np.abs(field) - measured) / np.linalg.norm(measured))
        back = _PATIENCE * len(surfaces)
        if step >= back and errors[-1] > _PROGRESS * errors[-1 - back]:
            break
    return Solution(amounts, np.array(errors))
