"""What the user has said about the files, and what must still be asked."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanner import _units as units
from scanner._components import COMPONENTS
from scanner._errors import InputError
from scanner._formats.levels import UNITS, USUAL, Unit, unit_name
from scanner._tables.fields import component_name

_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_PARTS = ({"real", "imag"}, {"magnitude", "phase"})
_ONLY_HERTZ = 1e9  # in any other unit, such a number would be over a terahertz
_EXAMPLES = {
    "--length-unit": "mm",
    "--frequency-unit": "MHz",
    "--phase-unit": "deg",
    "--frequency": "2.45GHz",
    "--height": "5mm",
    "--component": "Hx",
    "--unit": "dBuV",
    "--parts": "real,imag",
    "--parameter": "S21",
    "--columns": "x_mm,y_mm,-,magnitude_dBuV",
    "--folder": "NAME",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each supplies what a file lacks, or overrides what it says. See docs/import-export.md."""

    frequency_hz: float | None = None
    component: str | None = None
    height_m: float | None = None
    height_offset_m: float = 0.0
    height_scale: float = 1.0
    length_unit: str | None = None
    frequency_unit: str | None = None
    phase_unit: str | None = None
    unit: str | None = None
    columns: str | None = None
    parts: str | None = None
    parameter: str | None = None
    folder: str | None = None
    conjugate: bool = False
    decimal: str | None = None
    encoding: str | None = None


@dataclass
class Request:
    """Where a fact is missing, a reader notes the question and goes on with a stand-in, to find the others too."""

    options: Options
    is_background: bool = False  # which may be one spectrum, taken anywhere
    questions: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # comments that nfscan wrote into the files
    name: str | None = None  # of the device

    def __post_init__(self) -> None:
        options = self.options
        for flag, given, good, choices in (
            ("--unit", options.unit, unit_name(options.unit or "") in UNITS, USUAL),
            ("--component", options.component, self.component in COMPONENTS, " ".join(COMPONENTS)),
            ("--decimal", options.decimal, self.mark, "point or comma"),
            (
                "--parts",
                options.parts,
                set(self.parts) in _PARTS and len(self.parts) == 2,
                "real,imag or magnitude,phase",
            ),
        ):
            if given is not None and not good:
                raise InputError(f"{flag}: {given!r} is not known. Use {choices}.")
        lengths = (options.height_m or 0.0, options.height_offset_m, options.height_scale)
        if not all(map(math.isfinite, lengths)) or not options.height_scale:
            raise InputError("--height, --height-offset and --height-scale must be finite, and the scale not 0.")
        if options.height_m is not None and (options.height_offset_m or options.height_scale != 1):
            raise InputError("--height replaces the file's z. Give it, or --height-offset and --height-scale.")

    @property
    def component(self) -> str:
        return component_name(self.options.component or "")

    @property
    def mark(self) -> str | None:
        return _MARKS.get((self.options.decimal or "").lower())

    @property
    def parts(self) -> list[str]:
        return (self.options.parts or "").lower().replace(",", " ").split()

    def ask(self, flag: str, cause: str) -> None:
        self.questions.setdefault(flag, cause)

    def settle(self, path: Path) -> None:
        if self.questions:
            lines = (f"  {f'{flag} {_EXAMPLES[flag]}':24}  {cause}" for flag, cause in self.questions.items())
            raise InputError(
                f"{path} does not say all that a scan needs. Give nfscan import these options, with your own values:\n"
                + "\n".join(lines)
            )

    def metres(self, unit: str, what: str) -> float:
        return self._scale("--length-unit", self.options.length_unit, unit, units.LENGTH, what)

    def radians(self, unit: str, what: str) -> float:
        return self._scale("--phase-unit", self.options.phase_unit, unit, units.ANGLE, what)

    def hertz(self, unit: str, what: str, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        unit = unit or ("hz" if numbers.max() >= _ONLY_HERTZ else "")
        return numbers * self._scale("--frequency-unit", self.options.frequency_unit, unit, units.FREQUENCY, what)

    def value_unit(self, unit: str, what: str) -> Unit | None:
        name = unit_name(self.options.unit or unit)
        if name not in UNITS:
            self.ask("--unit", f"{_unit_problem(what, unit)} Choose from {USUAL}.")
        elif name == "db" and not self.options.unit:
            self.cautions.append(
                "The levels are in dB of no stated reference, so they count as relative. "
                "If you know the reference, import them with --unit, such as --unit dBuV."
            )
        return UNITS.get(name)

    def frequency(self, stated_hz: float | None = None) -> NDArray[np.float64]:
        """For readings that do not each have their own."""
        frequency_hz = self.options.frequency_hz if stated_hz is None else stated_hz
        if frequency_hz is None:
            self.ask("--frequency", "No frequency is stated.")
        return np.array([[1.0 if frequency_hz is None else frequency_hz]])

    def height(self) -> float:
        if self.options.height_m is None and not self.is_background:
            self.ask("--height", "The probe's height above the device (z) is not stated.")
        return self.options.height_m or 0.0

    def component_code(self, stated: str) -> int:
        if not (stated or self.component):
            self.ask("--component", f"What the probe sensed is not stated. Choose from {' '.join(COMPONENTS)}.")
        return COMPONENTS.index(stated or self.component or COMPONENTS[0])

    def _scale(self, flag: str, given: str | None, unit: str, dimension: units.Dimension, what: str) -> float:
        if given is None:
            if (name := units.normal_unit(unit)) not in dimension.units:
                self.ask(flag, _unit_problem(what, unit))
            return dimension.units.get(name, 1.0)
        try:
            # A step such as 5mm serves where positions are counted.
            if scale := units.parse(given if given[:1].isdigit() else f"1 {given}", dimension):
                return scale
        except ValueError:
            pass
        raise InputError(f"{flag}: {given!r} is not known. Use one of {', '.join(dimension.units)}.")


def _unit_problem(what: str, unit: str) -> str:
    return f"The unit {unit[:40]!r} of {what} is not known." if unit else f"No unit is stated for {what}."
