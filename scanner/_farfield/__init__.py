"""Far-field patterns, emission against limits, and muting. See docs/far-field.md."""

from scanner._farfield.emissions import Emission, EmissionLine, emission
from scanner._farfield.muting import mute
from scanner._farfield.patterns import FarField, far_field

__all__ = ["Emission", "EmissionLine", "FarField", "emission", "far_field", "mute"]
