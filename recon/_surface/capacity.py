"""Refuses a problem that this machine cannot hold."""

import os
from contextlib import suppress
from pathlib import Path

from recon._types import ReconstructionError

UNIT_HINT = "Check its unit: a mesh file is read in metres unless you name another."
_USABLE = 0.85  # of the free memory
_OVERHEAD_BYTES = 300e6
MOST_UNKNOWNS = 50_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_bytes() -> int:
    import psutil

    limits = [psutil.virtual_memory().available]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text(encoding="ascii")))
    return min(limits)


def needed_bytes(readings: int, unknowns: int) -> float:
    """The matrix, both factors of its singular basis at full rank, and the eigenproblem between them."""
    rank = min(readings, unknowns)
    return 8.0 * readings * unknowns + 16.0 * rank * (readings + unknowns) + 32.0 * rank**2 + _OVERHEAD_BYTES


def check_capacity(readings: int, unknowns: int, mesh_text: str, *, refined: bool, both: bool) -> None:
    needed, free = needed_bytes(readings, unknowns), _USABLE * free_bytes()
    if needed > free:
        cause = f"need up to {needed / 1e9:.3g} GB, and this machine can give {free / 1e9:.3g} GB"
    elif unknowns > MOST_UNKNOWNS:
        cause = f"are over the limit of {MOST_UNKNOWNS} unknowns"
    else:
        return
    remedies = [
        "mesh only the part that radiates" if refined else "coarsen the mesh to edges of a quarter wavelength",
        *(["use electric currents only"] if both else []),
        *(["keep fewer scan points (for the far field, half a wavelength apart)"] if needed > free else []),
    ]
    raise ReconstructionError(
        f"The problem is too large: {readings} readings and {unknowns} unknowns on {mesh_text} {cause}. "
        f"To go on, {', or '.join(remedies)}." + (f" The mesh had to be refined. {UNIT_HINT}" if refined else "")
    )
