"""The far-field pattern of a result or of a planar scan."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import recon
from recon._farfield import Cut, Pattern, ProbeShape, model_pattern, plane_wave_pattern
from scanner import _units as units
from scanner._errors import InputError
from scanner._farfield.cautions import model_cautions, scan_cautions, scanned_m
from scanner._result import Result
from scanner._scan import Scan, strongest_frequency_hz

_PROBE_SIZES = {"dipole": 1, "loop": 1, "waveguide": 2}
_MIRROR_DB = 10 * math.log10(2)
_MOST_CUTS = 8
_CUT_FIGURES = ("name", "beamwidth_deg", "beamwidth_supported", "side_lobe_db", "side_lobe_deg", "side_lobe_supported")


@dataclass(frozen=True, eq=False, kw_only=True)
class FarField:
    """A pattern at one frequency. `pattern` holds the arrays, and str() gives the figures as text."""

    name: str
    method: str  # of the reconstruction, or "plane-wave spectrum"
    pattern: Pattern
    calibrated: bool
    both_polarisations: bool  # were scanned; if not, the cross-polar level says little
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """What `nfscan farfield --json` prints."""
        pattern = self.pattern
        return {
            "frequency_hz": pattern.frequency_hz,
            "method": self.method,
            "space": "upper half" if pattern.upper_half else "whole",
            "directivity_dbi": pattern.directivity_dbi,
            "directivity_if_mirrored_dbi": pattern.directivity_dbi - _MIRROR_DB if pattern.upper_half else None,
            "radiated_power_w": pattern.power_w if self.calibrated else None,
            "supported_power_share": pattern.supported_share,
            "supported_theta_deg": self._supported_cone_deg(),
            "peak_theta_deg": pattern.peak_theta_deg,
            "peak_phi_deg": pattern.peak_phi_deg,
            "peak_supported": pattern.peak_supported,
            "reference_deg": pattern.reference_deg,
            "cross_polar_db": self._cross_polar_db(),
            "cuts": [{key: getattr(cut, key) for key in _CUT_FIGURES} for cut in pattern.cuts],
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        pattern, cone_deg, cross_db = self.pattern, self._supported_cone_deg(), self._cross_polar_db()
        power = f"{pattern.power_w:.3g} W ({10 * math.log10(pattern.power_w) + 30:.1f} dBm)"
        lines = [
            f"{units.hertz(pattern.frequency_hz)}: far field ({self.method})",
            f"  Directivity {pattern.directivity_dbi:.2f} dBi at theta {pattern.peak_theta_deg:.1f}, "
            f"phi {pattern.peak_phi_deg:.1f} deg{_mark(pattern.peak_supported)}",
            f"  Radiated power {power if self.calibrated else 'unknown: the scan is uncalibrated'}",
        ]
        if pattern.upper_half:
            lines += [
                "  Both count the upper half space only: the scan does not show what goes down.",
                f"  If as much goes down, as from a bare wire: {pattern.directivity_dbi - _MIRROR_DB:.2f} dBi, "
                "and twice the power.",
            ]
        cross = "" if cross_db is None else f"; highest supported cross-polar level in front {cross_db:.1f} dB"
        about = (
            "from x (Ludwig 3)" if pattern.boresight[2] == 1 else "from x tilted to the beam (Ludwig 3 about the beam)"
        )
        lines.append(f"  Co-polar at {pattern.reference_deg:z.1f} deg {about}{cross}")
        lines += [f"  {_cut_text(cut)}" for cut in pattern.cuts]
        cone = f", and all of theta up to {cone_deg:g} deg" if cone_deg else ""
        lines.append(f"  The scan supports the directions of {pattern.supported_share:.0%} of this power{cone}.")
        if not pattern.supported.any():
            lines[-1] = "  The scan does not reach beyond the sources, so every direction rests on the model alone."
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """The 3-D pattern as a table, headings first."""
        pattern = self.pattern
        yield "frequency_hz", "theta_deg", "phi_deg", "total_dbi", "co_dbi", "cross_dbi", "supported"
        total_dbi = 10 * np.log10(10 ** (pattern.co_dbi / 10) + 10 ** (pattern.cross_dbi / 10))
        for (i, j), supported in np.ndenumerate(pattern.supported):
            levels = (f"{level[i, j]:.3f}" for level in (total_dbi, pattern.co_dbi, pattern.cross_dbi))
            yield pattern.frequency_hz, pattern.theta_deg[i], pattern.phi_deg[j], *levels, int(supported)

    def _supported_cone_deg(self) -> float | None:
        rings = int(np.logical_and.accumulate(self.pattern.supported.all(axis=1)).sum())
        return float(self.pattern.theta_deg[rings - 1]) if rings else None

    def _cross_polar_db(self) -> float | None:
        levels_dbi = self.pattern.cross_dbi[self.pattern.supported & self.pattern.forward]
        known = self.both_polarisations and len(levels_dbi)
        return float(levels_dbi.max() - self.pattern.directivity_dbi) if known else None


def _mark(supported: bool) -> str:
    return "" if supported else " (outside what the scan supports)"


def _cut_text(cut: Cut) -> str:
    beam, lobe = "no 3 dB beamwidth", "no side lobe"
    if cut.beamwidth_deg is not None:
        beam = f"beamwidth {cut.beamwidth_deg:.1f} deg{_mark(cut.beamwidth_supported)}"
    if cut.side_lobe_db is not None:
        lobe = f"side lobe {cut.side_lobe_db:z.1f} dB at {cut.side_lobe_deg:.1f} deg{_mark(cut.side_lobe_supported)}"
    return f"{cut.name}: {beam}, {lobe}"


def far_field(
    data: Result | Scan,
    frequency_hz: float | None = None,
    *,
    reference_deg: float | None = None,
    cuts_deg: Iterable[float] = (),
    probe: str | None = None,
    source_z_m: float | None = None,
) -> FarField:
    """The pattern of a result's sources, or of a planar scan by its plane-wave spectrum.

    By default it is at the strongest frequency, co-polar with the field at the peak, and cut in the E- and H-plane;
    `cuts_deg` cuts at those phi instead. For a scan only: `probe` is "dipole:15mm", "loop:5mm" (the diameter) or
    "waveguide:22.86mm,10.16mm", and `source_z_m` is the antenna's height, by default 0.
    """
    scan = data.scan if isinstance(data, Result) else data
    reference_rad = None if reference_deg is None else math.radians(reference_deg)
    cuts_rad = [math.radians(cut_deg) for cut_deg in cuts_deg]
    if len(cuts_rad) > _MOST_CUTS or not np.isfinite([reference_rad or 0, *cuts_rad, source_z_m or 0]).all():
        raise InputError(f"Angles and heights must be finite numbers, with {_MOST_CUTS} cuts at most. Correct them.")
    frequency_hz = strongest_frequency_hz(scan) if frequency_hz is None else frequency_hz
    try:
        if isinstance(data, Result):
            if probe is not None or source_z_m is not None:
                raise InputError("A probe and a source height apply to a scan. Give the scan, or leave them out.")
            found = data.at(frequency_hz)
            pattern = model_pattern(found.model, scanned_m(scan, frequency_hz), reference_rad, cuts_rad)
            method, warnings = found.method, model_cautions(scan, found)
        elif scan.pairs:
            raise InputError(f"{scan.name} holds dual-probe captures. Run nfscan reconstruct, and give its result.")
        else:
            shape = None if probe is None else _probe_shape(probe)
            samples, method = scan.samples(frequency_hz), "plane-wave spectrum"
            pattern, warnings = plane_wave_pattern(samples, shape, source_z_m or 0.0, reference_rad, cuts_rad)
    except recon.ReconstructionError as error:
        raise InputError(f"No far field of {scan.name} at {units.hertz(frequency_hz)}: {error}") from None
    return FarField(
        name=scan.name,
        method=method,
        pattern=pattern,
        calibrated=scan.calibrated,
        both_polarisations=len(set(scan.components.tolist())) > 1,
        warnings=(*scan_cautions(scan), *warnings),
    )


def _probe_shape(text: str) -> ProbeShape:
    kind, _, sizes = text.partition(":")
    kind, parts = kind.strip().lower(), sizes.split(",")
    if not sizes or _PROBE_SIZES.get(kind) != len(parts):
        raise InputError(f"{text!r} is not a probe. Write it like dipole:15mm, loop:5mm or waveguide:22.86mm,10.16mm.")
    try:
        sizes_m = tuple(units.parse(part, units.LENGTH, bare_si=True) for part in parts)
    except ValueError as error:
        raise InputError(f"The probe {text!r}: {error}") from None
    return ProbeShape(kind, sizes_m)  # type: ignore[arg-type]
