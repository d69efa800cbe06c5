"""Surface currents as the common source model: point dipoles at quadrature nodes, as many as the scan needs."""

import numpy as np

from recon._kernels import ETA_OHMS, wavenumber
from recon._model import SourceModel
from recon._surface.basis import Basis
from recon._surface.fill import fill
from recon._surface.mesh import Mesh, area_vectors, side_lengths
from recon._surface.placement import distances
from recon._surface.quadrature import DEGREE_2, DEGREE_5, Rule, quartered
from recon._types import Complex, Elements, Kind, Probes

_TOLERANCE = 2e-3  # at the scan points
SAFE_ERROR = 0.01
_MOST_DIPOLES = 250_000
_TEST_POINTS = 64
_TEST_EDGES = 2.0 ** np.arange(-3, 6.5, 0.5)


def dipole_model(
    basis: Basis, unknowns: Complex, frequency_hz: float, ground_z_m: float | None, probes: Probes, exact: Complex
) -> tuple[SourceModel, float]:
    """The smallest model that gives the `exact` E and eta H at the probes, and its relative error there."""
    rule = DEGREE_2
    while True:
        model = SourceModel(frequency_hz, *_dipoles(basis, unknowns, rule), ground_z_m)
        error = _error(model, probes, exact)
        if error <= _TOLERANCE or 4 * len(model.weights) > _MOST_DIPOLES:
            return model, error
        rule = DEGREE_5 if rule is DEGREE_2 else quartered(rule)


def safe_distance_m(model: SourceModel, mesh: Mesh, basis: Basis, unknowns: Complex) -> float:
    """From how far off the mesh the dipoles give the currents' field within SAFE_ERROR, found by trying."""
    rng, k = np.random.default_rng(0), wavenumber(model.frequency_hz)
    rows = rng.choice(len(basis.areas_m2), _TEST_POINTS, p=basis.areas_m2 / basis.areas_m2.sum())
    feet_m = np.einsum("pi,pij->pj", rng.dirichlet(np.ones(3), _TEST_POINTS), basis.corners_m[rows])
    normals = area_vectors(basis.corners_m[rows]) / basis.areas_m2[rows, None]
    directions = rng.normal(size=(2 * _TEST_POINTS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    magnetic = np.arange(2 * _TEST_POINTS) % 2 == 1
    for gap_m in _TEST_EDGES * np.median(side_lengths(basis.corners_m[rows]).max(axis=1)):
        points_m = np.vstack([feet_m + gap_m * normals, feet_m - gap_m * normals])
        clear = distances(mesh, points_m) > 0.9 * gap_m
        if model.ground_z_m is not None:
            clear &= points_m[:, 2] > model.ground_z_m
        if clear.any():
            probes = Probes(points_m, directions, magnetic).take(clear)
            if _error(model, probes, fill(basis, probes, k, model.ground_z_m) @ unknowns) <= 0.7 * SAFE_ERROR:
                break
    return float(gap_m)


def _error(model: SourceModel, probes: Probes, exact: Complex) -> float:
    readings = model.field(probes) * np.where(probes.magnetic, ETA_OHMS, 1.0)
    return float(np.linalg.norm(readings - exact) / np.linalg.norm(exact))


def _dipoles(basis: Basis, unknowns: Complex, rule: Rule) -> tuple[Elements, Complex]:
    nodes, weights = rule
    first = basis.corners_m[:, 1] - basis.corners_m[:, 0]
    tangents = np.stack([first, np.cross(area_vectors(basis.corners_m), first)], axis=1)
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    moments = np.einsum("ktqj,tdj,t,q->ktqd", basis.densities(unknowns, nodes), tangents, basis.areas_m2, weights)
    moments[0] /= ETA_OHMS
    kind, triangle, node, tangent = used = np.nonzero(moments)
    kinds = np.array([Kind.ELECTRIC, Kind.MAGNETIC], dtype=np.uint8)[kind]
    centres_m = (nodes @ basis.corners_m)[triangle, node]
    return Elements(centres_m, tangents[triangle, tangent], np.zeros(len(kinds)), kinds), moments[used]
