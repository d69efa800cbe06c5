"""Meshes for the method surface: from files or generated, and back out with their currents."""

from scanner._meshes.reader import read_mesh
from scanner._meshes.vtk import write_vtk

__all__ = ["read_mesh", "write_vtk"]
