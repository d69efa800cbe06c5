"""Surface currents as a file for ParaView."""

from pathlib import Path

import numpy as np

import recon
from scanner._errors import InputError
from scanner._files import PathLike, replacing


def write_vtk(path: PathLike, reconstruction: recon.Reconstruction) -> None:
    """Write the mesh, in metres, with each triangle's currents: peak magnitude, real and imaginary vector."""
    import meshio

    path, curves = Path(path), reconstruction.curves
    if path.suffix.lower() not in (".vtu", ".vtk"):
        raise InputError(f"{path} is not a name for a VTK file. End it with .vtu or .vtk.")
    if "triangles" not in curves:
        raise InputError(
            f"A result of the method {reconstruction.method} has no mesh to write as VTK. Reconstruct with the method "
            "surface, or export a table."
        )
    currents = {name: [values] for name, values in curves.items() if name.startswith(("electric_", "magnetic_"))}
    mesh = meshio.Mesh(curves["vertices_m"], [("triangle", curves["triangles"].astype(np.int32))], cell_data=currents)
    with replacing(path) as temporary:
        # Version 4.2 of the older format opens in every release of ParaView.
        meshio.write(temporary, mesh, "vtu" if path.suffix.lower() == ".vtu" else "vtk42")
