"""Far-field patterns and emission on a test site, for every source model."""

from recon._farfield.emission import Reading, Site, SiteEmission, site_emission
from recon._farfield.pattern import Cut, Pattern, model_pattern
from recon._farfield.plane_waves import ProbeShape, plane_wave_pattern

__all__ = [
    "Cut",
    "Pattern",
    "ProbeShape",
    "Reading",
    "Site",
    "SiteEmission",
    "model_pattern",
    "plane_wave_pattern",
    "site_emission",
]
