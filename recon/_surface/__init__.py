"""Equivalent currents on a triangle mesh, from readings with or without phase."""

from recon._surface.mesh import MOST_TRIANGLES, Mesh, divided_along
from recon._surface.method import reconstruct_surface
from recon._surface.repair import repair
from recon._surface.shapes import box, plate, sphere

__all__ = ["MOST_TRIANGLES", "Mesh", "box", "divided_along", "plate", "reconstruct_surface", "repair", "sphere"]
