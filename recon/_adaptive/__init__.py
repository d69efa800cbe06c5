"""Chooses where to measure next, and judges when to stop."""

from recon._adaptive.planner import Advice, first_points, next_points

__all__ = ["Advice", "first_points", "next_points"]
