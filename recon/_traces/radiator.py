"""The elements that radiate for a trace, and the places from which its distant field is judged."""

import numpy as np

from recon._kernels import gauss
from recon._traces.circuit import Circuit
from recon._types import Complex, Elements, Kind, Probes, Real


def radiator(circuit: Circuit, ground_z_m: float) -> tuple[Elements, Complex]:
    """Elements, and the (elements, unknowns) matrix of their weights in amperes.

    Each straight piece is two half sinusoids, so the current is continuous and leaves the line's own charge. A
    substrate is replaced by its polarisation current: the share 1 - 1 / permittivity of what a piece loses to its
    capacitance flows straight down to the ground plane. That is exact far from an electrically thin substrate.
    """
    pieces: list[tuple[Real, Real, Complex, Complex]] = []  # starts, ends, and the current at each

    def down(tops_m: Real, amps: Complex) -> None:
        pieces.append((tops_m, tops_m * [1, 1, 0], amps, amps))

    for profile in circuit.profiles:
        branch, amps = profile.run.branch, profile.amps
        points_m = np.column_stack([profile.points_m, np.full(len(amps), branch.height_m)])
        pieces.append((points_m[:-1], points_m[1:], amps[:-1], amps[1:]))
        if branch.permittivity > 1 and not branch.constant_current:
            down((points_m[:-1] + points_m[1:]) / 2, (1 - 1 / branch.permittivity) * (amps[:-1] - amps[1:]))
    nodes_m = circuit.wiring.nodes_m
    uppers, lowers = np.array(circuit.wiring.vias, dtype=np.intp).reshape(-1, 2).T
    pieces.append((nodes_m[uppers], nodes_m[lowers], circuit.via_amps, circuit.via_amps))
    down(nodes_m[circuit.wiring.terminals], circuit.terminal_amps)
    starts_m, ends_m, first_amps, last_amps = (np.concatenate(column) for column in zip(*pieces, strict=True))
    lengths_m = np.linalg.norm(ends_m - starts_m, axis=1)
    tangents = (ends_m - starts_m) / lengths_m[:, None]
    # A current that peaks at a piece's end is a falling one turned round.
    elements = Elements(
        np.tile((starts_m + ends_m) / 2 + [0, 0, ground_z_m], (2, 1)),
        np.vstack([tangents, -tangents]),
        np.tile(lengths_m, 2),
        np.full(2 * len(lengths_m), Kind.HALF_SINUSOID, dtype=np.uint8),
    )
    return elements, np.vstack([first_amps, -last_amps])


def joined(parts: list[Elements]) -> Elements:
    return Elements(
        np.vstack([part.centres_m for part in parts]),
        np.vstack([part.directions for part in parts]),
        np.concatenate([part.lengths_m for part in parts]),
        np.concatenate([part.kinds for part in parts]),
    )


def hemisphere(centre_m: Real, radius_m: float, electrical_radius: float) -> tuple[Probes, Real]:
    """E probes along theta and phi, and weights under which the norm of their readings is the rms over the dome.

    `electrical_radius` is k times the radius of the sources, which sets how fast the field changes with direction.
    """
    rings = int(min(3 + electrical_radius / 2, 16))
    cosines, shares = gauss(rings)
    cos, phi = (a.ravel() for a in np.meshgrid(cosines, np.arange(3 * rings) * 2 * np.pi / (3 * rings), indexing="ij"))
    sin = np.sqrt(1 - cos**2)
    points_m = centre_m + radius_m * np.column_stack([sin * np.cos(phi), sin * np.sin(phi), cos])
    along_theta = np.column_stack([cos * np.cos(phi), cos * np.sin(phi), -sin])
    along_phi = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    probes = Probes(np.tile(points_m, (2, 1)), np.vstack([along_theta, along_phi]), np.zeros(2 * len(phi), dtype=bool))
    return probes, np.tile(np.sqrt(np.repeat(shares, 3 * rings) / (3 * rings)), 2)
