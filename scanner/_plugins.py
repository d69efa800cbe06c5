"""Drivers by name: ours, and those that other packages offer through entry points. See docs/adding-a-driver.md."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any

from scanner._errors import InputError


@dataclass(frozen=True)
class DriverKind:
    group: str  # of entry points
    built_in: tuple[str, ...]


RECEIVERS = DriverKind(
    "nfscan.receivers",
    (
        *("keysight-pna", "rohde-schwarz-vna", "keysight-ena", "copper-mountain"),
        *("cross-domain", "keysight-infiniivision", "spectrum-analyzer"),
    ),
)
STAGES = DriverKind("nfscan.stages", ("grbl", "marlin", "optosigma-shot"))


def known_driver(kind: DriverKind) -> Callable[[str], str]:
    def validate(name: str) -> str:
        if name not in kind.built_in and name not in (others := entry_points(group=kind.group).names):
            raise ValueError(f"{name!r} is not a driver. Choose from {', '.join([*kind.built_in, *sorted(others)])}.")
        return name

    return validate


def load_driver(kind: DriverKind, name: str) -> Callable[..., Any]:
    entry = entry_points(group=kind.group)[name]
    try:
        return entry.load()
    except Exception as error:  # another package's code
        raise InputError(f"The driver {name} ({entry.value}) does not load: {error!r}. Install it again.") from error
