"""Modulated and noise-like sources, from dual-probe captures.

The method is that of Nishina and Chen, "Estimation of Equivalent Current Distribution of Modulated EM Radiation
Source". They measure every entry of the coherence matrix; here a few of its columns are enough.
"""

from recon._coherence._estimate import Coherence, estimate_coherence
from recon._coherence._reconstruct import reconstruct_coherence
from recon._coherence._references import next_reference

__all__ = ["Coherence", "estimate_coherence", "next_reference", "reconstruct_coherence"]
