"""Reconstruction on a dipole grid from magnitudes alone."""

from recon._phaseless._reconstruct import reconstruct_phaseless

__all__ = ["reconstruct_phaseless"]
