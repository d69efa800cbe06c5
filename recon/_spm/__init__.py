"""Sampled pattern matching."""

from recon._spm._reconstruct import VARIANTS, reconstruct_spm

__all__ = ["VARIANTS", "reconstruct_spm"]
