"""The parts of a bench file that describe a positioner, and where it may go."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from scanner import _units as units
from scanner._frames import CYLINDER, PLANE, SPHERE, Frame
from scanner._plugins import STAGES, known_driver
from scanner._settings.values import Angle, AngleSpan, Gap, Length, Section, Span, Text, Time, quantity, spelled

_Letter = Annotated[Literal["X", "Y", "Z", "A", "B", "C"], spelled(str.upper)]


class LinearAxis(Section):
    axis: _Letter = Field(examples=['"X"'])
    origin_m: Length = Field(examples=['"-100 mm", the machine coordinate at which the probe is at 0'])
    reversed: bool = False
    units_per_mm: Annotated[float, Field(gt=0)] = 1.0

    @property
    def origin_si(self) -> float:
        return self.origin_m

    @property
    def units_per_si(self) -> float:
        return 1000 * self.units_per_mm


class TurnAxis(Section):
    axis: _Letter = Field(examples=['"A"'])
    origin_rad: Angle = 0.0
    reversed: bool = False
    speed_rad_s: Annotated[float, quantity(units.TURN_RATE), Field(gt=0)] = math.pi / 4
    units_per_turn: Annotated[float, Field(gt=0)] = 360.0

    @property
    def origin_si(self) -> float:
        return self.origin_rad

    @property
    def units_per_si(self) -> float:
        return self.units_per_turn / math.tau


Mount = LinearAxis | TurnAxis


class Stage(Section):
    driver: Annotated[str, spelled(str.lower), AfterValidator(known_driver(STAGES))] = Field(examples=['"grbl"'])
    port: Text | None = None
    baud: Annotated[int, Field(gt=0, le=10_000_000)] | None = None
    rtscts: bool | None = None
    timeout_s: Annotated[Time, Field(gt=0, le=3600)] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    home: bool = True
    safe_to_home: bool = False
    speed_m_s: Annotated[float, quantity(units.SPEED), Field(ge=1e-5)] = 0.02
    acceleration_m_s2: Annotated[float, quantity(units.ACCELERATION), Field(ge=1e-5)] = 0.1
    backlash_m: Gap = 0.0
    x: LinearAxis | None = None
    y: LinearAxis | None = None
    z: LinearAxis | None = None
    phi: TurnAxis | None = None
    theta: TurnAxis | None = None
    radius: LinearAxis | None = None
    turn: TurnAxis | None = None

    @property
    def frame(self) -> Frame:
        return SPHERE if self.theta else CYLINDER if self.phi else PLANE

    @property
    def mounts(self) -> dict[str, Mount]:
        """The driven coordinates in the frame's order, and then "turn"."""
        return {name: mount for name in (*self.frame.coordinates, "turn") if (mount := getattr(self, name))}

    @property
    def lifts(self) -> bool:
        """Whether it can take the probe away from the device."""
        return self.frame.coordinates[2] in self.mounts

    def speed_si_s(self, mount: Mount) -> float:
        return mount.speed_rad_s if isinstance(mount, TurnAxis) else self.speed_m_s

    @model_validator(mode="after")
    def _axes_make_sense(self) -> Self:
        given = {name for name, value in self if isinstance(value, Mount)}
        if given != set(self.mounts) or not given >= set(self.frame.coordinates[:2]):
            raise ValueError(
                f"The axes are {', '.join(sorted(given)) or 'missing'}. A stage needs x and y for planes, "
                "phi and theta "
                'for spheres, or phi and z for cylinders, each like x = { axis = "X", origin = "-100 mm" }.'
            )
        letters = [mount.axis for mount in self.mounts.values()]
        if len(set(letters)) < len(letters):
            raise ValueError(f"The axes are {', '.join(letters)}: one is used twice. Give each its own letter.")
        if not self.home and self.driver in ("marlin", "optosigma-shot"):
            raise ValueError("This controller's position means nothing until it is homed. Remove home = false.")
        if self.backlash_m and self.frame is not PLANE:
            raise ValueError("backlash is for planar stages. Remove it.")
        for name, mount in self.mounts.items():
            scale = "units_per_turn" if isinstance(mount, TurnAxis) else "units_per_mm"
            if self.driver == "optosigma-shot" and scale not in mount.model_fields_set:
                raise ValueError(f"This controller counts pulses. Add {scale} to {name}, from the stage's data sheet.")
        return self


class Limits(Section):
    x_m: Span | None = None
    y_m: Span | None = None
    z_m: Span | None = None
    phi_rad: AngleSpan | None = None
    theta_rad: AngleSpan | None = None
    radius_m: Span | None = None
    safe_z_m: Length | None = None
    safe_radius_m: Length | None = None
    clearance_m: Gap = 0.001

    def span(self, coordinate: str) -> tuple[float, float] | None:
        return getattr(self, f"{coordinate}_{'rad' if coordinate in ('phi', 'theta') else 'm'}")

    @model_validator(mode="after")
    def _safe_level_in_reach(self) -> Self:
        for name, safe_m in (("z", self.safe_z_m), ("radius", self.safe_radius_m)):
            if safe_m is not None and (span_m := self.span(name)) and not span_m[0] <= safe_m <= span_m[1]:
                raise ValueError(f"safe_{name} lies outside {name}. Choose one that the probe may reach.")
        return self


class KeepOut(Section):
    name: Text = "unnamed"
    x_m: Span = Field(examples=['["10 mm", "30 mm"]'])
    y_m: Span = Field(examples=['["10 mm", "30 mm"]'])
    top_m: Length = math.inf


@dataclass(frozen=True)
class Side:
    """One positioner of a bench."""

    key: str  # of its section
    stage: Stage
    limits: Limits

    @property
    def spans(self) -> list[tuple[float, float]]:
        return [self.limits.span(name) or (-math.inf, math.inf) for name in self.stage.frame.coordinates]

    @property
    def safe_level_m(self) -> float | None:
        """None if the stage cannot lift the probe."""
        given_m = self.limits.safe_z_m if self.stage.frame is PLANE else self.limits.safe_radius_m
        return None if not self.stage.lifts else self.spans[2][1] if given_m is None else given_m

    def require_limits(self) -> None:
        for axis, name in enumerate(self.stage.frame.coordinates):
            if name in self.stage.mounts and self.limits.span(name) is None:
                example = '["0 deg", "180 deg"]' if self.stage.frame.is_angle(axis) else '["2 mm", "50 mm"]'
                raise ValueError(
                    f"{self.key.replace('stage', 'limits')}.{name}: The stage has a {name} axis, which needs limits. "
                    f"Add {name} = {example}."
                )
