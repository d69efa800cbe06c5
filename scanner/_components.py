"""Field components by name, as probes for the field models."""

import numpy as np
from numpy.typing import NDArray

import recon

COMPONENTS = ("Ex", "Ey", "Ez", "Hx", "Hy", "Hz", "Etheta", "Ephi", "Htheta", "Hphi")


def to_probes(points_m: NDArray[np.float64], components: NDArray[np.str_], length_m: float = 0.0) -> recon.Probes:
    """theta runs from +z and phi from +x towards +y, both about the origin."""
    x, y, z = points_m.T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    along = {
        "x": (1, 0, 0),
        "y": (0, 1, 0),
        "z": (0, 0, 1),
        "theta": (np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)),
        "phi": (-np.sin(phi), np.cos(phi), 0),
    }
    directions = np.zeros_like(points_m)
    for name in np.unique(components):
        chosen = components == name
        directions[chosen] = np.column_stack([np.broadcast_to(part, x.shape) for part in along[name[1:]]])[chosen]
    return recon.Probes(points_m, directions, np.char.startswith(components, "H"), length_m)
