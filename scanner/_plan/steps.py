"""The things that a bench does between two readings. `arm` is "probe" or "reference"."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from scanner._frames import Frame
from scanner._plan.workspace import Points
from scanner._units import millimetres, place


@dataclass(frozen=True)
class Move:
    arm: str
    to_m: Points


@dataclass(frozen=True)
class Turn:
    arm: str
    to_rad: float


@dataclass(frozen=True)
class Together:
    """Both stages move at once. Their ways keep apart everywhere, so it does not matter which is ahead."""

    probe: tuple[Move | Turn, ...]
    reference: tuple[Move | Turn, ...]


@dataclass(frozen=True)
class Adjust:
    """The operator does what a stage has no axis for."""

    arm: str
    orientation: str | None
    height_m: float | None
    frame: Frame

    @property
    def request(self) -> str:
        probe = "the probe" if self.arm == "probe" else "the reference probe"
        turn = [f"turn {probe} to sense the field along {self.orientation}"] if self.orientation else []
        lift = (
            [f"set {probe} {millimetres(self.height_m)} {self.frame.from_where}"] if self.height_m is not None else []
        )
        return f"Please {' and '.join(turn + lift)}."


@dataclass(frozen=True)
class Place:
    """The operator moves a reference probe that has no stage."""

    at_m: Points
    orientation: str

    @property
    def request(self) -> str:
        return f"Please fix the reference probe at {place(self.at_m)}, sensing the field along {self.orientation}."


@dataclass(frozen=True)
class Clear:
    """The operator makes way for moves that cannot be checked."""

    request: str


@dataclass(frozen=True)
class Switch:
    """The operator turns the device under test on or off."""

    on: bool

    @property
    def request(self) -> str:
        return f"Please switch the device {'on, and let it reach the mode to be measured' if self.on else 'off'}."


ByHand = Adjust | Place | Clear | Switch
Step = Move | Turn | Together | ByHand


def one_by_one(steps: Iterable[Step]) -> Iterator[Move | Turn | ByHand]:
    for step in steps:
        yield from (*step.probe, *step.reference) if isinstance(step, Together) else (step,)
