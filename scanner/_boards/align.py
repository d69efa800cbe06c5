"""From KiCad's coordinates to the scan's, by two points. A point is the complex number x + jy, in metres."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scanner import _units as units
from scanner._errors import InputError

_CLOSEST_M = 2e-3
_SLACK_M = 5e-4
_SLACK_SHARE = 0.02
_FORM = 'Write KX,KY=X,Y in mm, such as "120.5,80=0,0": a point as KiCad shows it, then the same point in the scan.'


@dataclass(frozen=True)
class Alignment:
    """One point of the board, in both systems."""

    kicad_m: tuple[float, float]  # as in the file: from the page's corner, y pointing down
    scan_m: tuple[float, float]


def parse_alignment(text: str) -> Alignment:
    """Read "KX,KY=X,Y". Numbers without a unit are millimetres."""
    sides = [side.strip(" ()").split(",") for side in units.plain(text).split("=")]
    if [len(side) for side in sides] != [2, 2]:
        raise InputError(f"{text[:80]!r} is not an alignment point. {_FORM}")
    try:
        kx, ky, x, y = (
            units.parse(part if part.strip()[-1:].isalpha() else f"{part} mm", units.LENGTH)
            for side in sides
            for part in side
        )
    except ValueError:
        raise InputError(f"The alignment point {text[:80]!r} has a part that is not a length. {_FORM}") from None
    return Alignment((kx, ky), (x, y))


def placement(points: Sequence[Alignment], *, from_below: bool) -> Callable[[complex], tuple[float, float]]:
    """The turn and shift that fit both points best. The board keeps its size."""
    if len(points) != 2:
        raise InputError(
            f"A KiCad layout needs two alignment points, not {len(points)}. Give --align twice, or align in a board "
            f"file. {_FORM}"
        )

    def upright(point: complex) -> complex:
        # KiCad's y points down. Seen from below, the board is mirrored once more.
        return point if from_below else point.conjugate()

    first, second = (upright(complex(*point.kicad_m)) for point in points)
    start, end = (complex(*point.scan_m) for point in points)
    on_board_m, in_scan_m = abs(second - first), abs(end - start)
    if abs(on_board_m - in_scan_m) > max(_SLACK_M, _SLACK_SHARE * on_board_m):
        raise InputError(
            f"The two alignment points are {units.millimetres(on_board_m)} apart in KiCad, but "
            f"{units.millimetres(in_scan_m)} in the scan. Check that they name the same two places, in mm."
        )
    if on_board_m < _CLOSEST_M:
        raise InputError(
            f"The two alignment points are only {units.millimetres(on_board_m)} apart, which cannot fix the board's "
            "direction. Choose two that are far apart, such as opposite mounting holes."
        )
    turn = (end - start) / (second - first) * on_board_m / in_scan_m

    def place(point: complex) -> tuple[float, float]:
        moved = (upright(point) - (first + second) / 2) * turn + (start + end) / 2
        return round(moved.real, 9) + 0.0, round(moved.imag, 9) + 0.0

    return place
