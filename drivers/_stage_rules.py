"""What all stage drivers ask of their arguments, and promise when a move fails."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from drivers._errors import DriverError, InstrumentError, PositionLostError, StoppedError
from drivers._protocols import Axis, Position

USUAL_TIMEOUT_S = 3.0
CANCEL_CHECK_S = 0.05

_TIMEOUT_FACTOR, _TIMEOUT_SLACK_S = 3.0, 5.0


def check_arguments(name: str, axes: Sequence[Axis], offered: str, timeout_s: float) -> None:
    letters = [axis.letter for axis in axes]
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= set(offered):
        raise InstrumentError(f"{name} needs different axis letters among {offered}, not {letters}.")
    for axis in axes:
        if not (0 < axis.speed_si_s < math.inf and 0 < axis.units_per_si < math.inf):
            raise InstrumentError(f"{name} needs a positive speed and scale for each axis, not {axis}.")
    if not 0 < timeout_s < math.inf:
        raise InstrumentError(f"{name} needs a timeout of more than zero seconds, not {timeout_s}.")


def goal_in_units(
    name: str,
    target: Position,
    axes: Mapping[str, Axis],
    travel: Mapping[str, tuple[float, float]],
    decimals: int,
    remedy: str,
) -> dict[str, float]:
    goal = {}
    for letter, value_si in target.items():
        if letter not in axes or not math.isfinite(value_si):
            raise InstrumentError(
                f"{name} cannot move to {letter}={value_si}. Give finite values for {', '.join(axes)}."
            )
        goal[letter] = round(value_si * axes[letter].units_per_si, decimals) + 0.0  # no minus zero
        low, high = travel.get(letter, (-math.inf, math.inf))
        if not low <= goal[letter] <= high:
            raise InstrumentError(
                f"{name} cannot move to {letter}={goal[letter]:g}: that axis runs from {low:g} to {high:g} "
                f"in machine coordinates. Move the scan, or {remedy}."
            )
    return goal


def allowed_s(duration_s: float, timeout_s: float) -> float:
    """For motion that should take `duration_s`."""
    return _TIMEOUT_FACTOR * duration_s + _TIMEOUT_SLACK_S * timeout_s / USUAL_TIMEOUT_S


def check_not_cancelled(name: str, cancel: threading.Event | None) -> None:
    if cancel is not None and cancel.is_set():
        raise StoppedError(f"{name} was stopped on request.")


def check_position_kept(name: str, lost: str | None) -> None:
    if lost is not None:
        raise PositionLostError(f"{name} {lost}, so its position is unknown. Clear any obstruction and home it.")


@contextmanager
def halting_on_failure(name: str, halt: Callable[[], object], is_lost: Callable[[], object]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        try:
            halt()
        except DriverError as failure:
            warning = f"{name} did not confirm the stop and may still be moving: switch it off if so."
            if not isinstance(error, DriverError):
                error.add_note(warning)
            else:  # never a StoppedError, which promises rest
                kind = PositionLostError if is_lost() else type(failure)
                raise kind(f"{error} {warning}") from failure
        raise
