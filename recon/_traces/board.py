"""A board's conductors and what is known of their circuits. SI units, peak phasors."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from recon._types import ReconstructionError

XY = tuple[float, float]

SHORTEST_M = 3e-5
_LARGEST_M = 100.0
_MOST_TRACES = 200
_MOST_BRANCHES = 300  # of one trace; also its terminals
_MOST_POINTS = 20_000


@dataclass(frozen=True)
class Branch:
    """A uniform line over the ground plane: a round wire of `radius_m`, or a strip of `width_m`."""

    path_m: tuple[XY, ...]
    height_m: float  # over the ground plane
    radius_m: float | None = None
    width_m: float | None = None
    thickness_m: float = 0.0  # of a strip
    permittivity: float = 1.0  # relative, of the layer between the line and the ground plane
    loss_tangent: float = 0.0
    # These three replace what the geometry gives.
    z0_ohms: float | None = None
    effective_permittivity: float | None = None
    loss_db_per_m: float | None = None
    constant_current: bool = False  # a short section: one current, no charge


@dataclass(frozen=True)
class Terminal:
    """A vertical from a trace to the ground plane, with a circuit in it.

    That circuit is `henries` in series with `ohms` and `farads` side by side, and with a generator of `volts`.
    With none of the three it is unknown.
    """

    name: str
    at_m: XY
    ohms: float | None = None
    farads: float | None = None
    henries: float | None = None
    volts: float | None = 0.0  # 0 is a passive load, None a generator of unknown strength
    phase_rad: float | None = None  # against the board's other generators that have one; None is unknown
    tolerance: float = 0.0  # of the impedance and the generator, as a share of each

    def impedance_ohms(self, frequency_hz: float) -> complex | None:
        if self.ohms is None and self.farads is None and self.henries is None:
            return None
        jw = 2j * math.pi * frequency_hz
        if self.ohms is None:
            shunt = 1 / (jw * self.farads) if self.farads else 0
        else:
            shunt = self.ohms / (1 + jw * self.ohms * (self.farads or 0))
        return shunt + jw * (self.henries or 0)


@dataclass(frozen=True)
class Trace:
    """One net. Branches are joined where an end of one lies on another, by a via if their heights differ.

    An end with neither a terminal nor another branch is open.
    """

    name: str
    branches: tuple[Branch, ...]
    terminals: tuple[Terminal, ...]
    max_volts: float | None = None  # at every terminal
    max_amps: float | None = None


@dataclass(frozen=True)
class Board:
    """Traces over a perfectly conducting plane without edges, in the coordinates of the scan."""

    traces: tuple[Trace, ...]
    ground_z_m: float = 0.0
    notes: tuple[str, ...] = ()  # what its reader had to assume or leave out; results repeat them as warnings


def mistake(trace: Trace, problem: str) -> ReconstructionError:
    return ReconstructionError(f"Trace {trace.name!r} {problem}")


def check_board(board: Board) -> None:
    """Raises ReconstructionError for what is wrong whatever the scan."""
    if not 0 < len(board.traces) <= _MOST_TRACES:
        raise ReconstructionError(f"The board has {len(board.traces)} traces. Give from 1 to {_MOST_TRACES}.")
    if not abs(board.ground_z_m) < _LARGEST_M:
        raise ReconstructionError(f"The board's ground plane is at z = {board.ground_z_m:g} m. Give its true height.")
    name, count = Counter(trace.name for trace in board.traces).most_common(1)[0]
    if count > 1:
        raise ReconstructionError(f"There are {count} traces named {name!r}. Give each a name of its own.")
    points = sum(len(branch.path_m) for trace in board.traces for branch in trace.branches)
    if points > _MOST_POINTS:
        raise ReconstructionError(f"The paths have {points} points, and the limit is {_MOST_POINTS}. Use fewer traces.")
    for trace in board.traces:
        for what, parts in (("branches", trace.branches), ("terminals", trace.terminals)):
            if not 0 < len(parts) <= _MOST_BRANCHES:
                raise mistake(trace, f"has {len(parts)} {what}. Give it from 1 to {_MOST_BRANCHES}.")
        _check_range(trace, trace, ("max_volts", "max_amps"), 0, inclusive=False)
        for branch in trace.branches:
            _check_branch(trace, branch)
        for terminal in trace.terminals:
            _check_terminal(trace, terminal)


def _check_range(trace: Trace, part: object, keys: tuple[str, ...], least: float, *, inclusive: bool = True) -> None:
    for key in keys:
        value = getattr(part, key)
        if value is not None and not (least < value < 1e15 or (inclusive and value == least)):
            wanted = f"of {least:g} or more" if inclusive else f"above {least:g}"
            raise mistake(trace, f"has {key} = {value:g}. Give a finite value {wanted}.")


def _check_branch(trace: Trace, branch: Branch) -> None:
    if len(branch.path_m) < 2 or any(len(point) != 2 for point in branch.path_m):
        raise mistake(trace, "has no usable path. Give two or more points, each with x and y.")
    path = np.asarray(branch.path_m, dtype=np.float64)
    if not (np.abs(path) < _LARGEST_M).all():
        raise mistake(trace, f"has a point that is not within {_LARGEST_M:g} m of the origin. Check the units.")
    if np.ptp(path, axis=0).max() < SHORTEST_M / 2 or np.hypot(*np.diff(path, axis=0).T).sum() < SHORTEST_M:
        where = "({:g}, {:g}) mm".format(*(path[0] * 1e3).round(3))
        raise mistake(trace, f"has a path of zero length, at {where}. Move its points apart, or remove it.")
    _check_range(trace, branch, ("height_m", "radius_m", "width_m", "z0_ohms"), 1e-9, inclusive=False)
    _check_range(trace, branch, ("thickness_m", "loss_tangent", "loss_db_per_m"), 0)
    _check_range(trace, branch, ("permittivity", "effective_permittivity"), 1)
    if branch.radius_m is not None and branch.width_m is not None:
        raise mistake(trace, "has both a radius and a width. Keep radius_m for a wire, or width_m for a strip.")
    if branch.radius_m is None and branch.width_m is None and branch.z0_ohms is None:
        raise mistake(trace, "has no cross-section. Give radius_m for a wire, width_m for a strip, or z0_ohms.")
    if branch.radius_m is not None and branch.radius_m >= branch.height_m:
        raise mistake(
            trace,
            f"touches the ground plane: its radius is {branch.radius_m * 1e3:g} mm and its height "
            f"{branch.height_m * 1e3:g} mm. Raise it, or make it thinner.",
        )


def _check_terminal(trace: Trace, terminal: Terminal) -> None:
    _check_range(trace, terminal, ("ohms", "henries", "volts", "tolerance"), 0)
    _check_range(trace, terminal, ("farads",), 0, inclusive=False)
    if len(terminal.at_m) != 2 or not np.isfinite([*terminal.at_m, terminal.phase_rad or 0]).all():
        raise mistake(trace, f"has no usable place or phase at {terminal.name}. Give finite numbers.")
    if terminal.tolerance >= 1:
        raise mistake(trace, f"has a tolerance of {terminal.tolerance:.0%}. Give one under 100%, such as 0.1 for 10%.")
    if terminal.volts and terminal.impedance_ohms(1.0) is None:
        raise mistake(
            trace, f"has a source voltage at {terminal.name}, but no impedance. Add it; 0 is an ideal source."
        )
