"""How GRBL reads G-code: it cuts lines, checks them, keeps modes and offsets, and says what to do. Units are mm."""

import math
import re
from dataclasses import dataclass

from sim_backends._carriage import Vector
from sim_backends._grbl_firmware import Error, Refusal

MM_PER_INCH = 25.4
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)")
COORDINATE_SYSTEMS = ("G54", "G55", "G56", "G57", "G58", "G59")

# The first of each modal group is in force after a reset.
_MODAL_GROUPS = {
    "motion": ("G0", "G1", "G80"),
    "system": COORDINATE_SYSTEMS,
    "plane": ("G17", "G18", "G19"),
    "units": ("G21", "G20"),
    "distance": ("G90", "G91"),
    "feed": ("G94",),
    "cutter": ("G40",),
    "tool": ("G49",),
    "spindle": ("M5", "M3", "M4"),
    "coolant": ("M9", "M8"),
}
_GROUP_OF = {code: group for group, codes in _MODAL_GROUPS.items() for code in codes}
_GROUP_OF |= dict.fromkeys(("G4", "G10", "G53", "G92", "G92.1"), "once")
_LARGEST_FLOAT32 = 3.4e38
_JOG_CODES = {"G20", "G21", "G90", "G91", "G53"}
_LINE_END = re.compile(rb"[\r\n]")
_IGNORED = re.compile(r"\([^)]*\)?|;.*|[\x00-\x20/]")  # comments and blanks
_LONGEST_KEPT = 4096  # bytes of an unfinished line


class LineBuffer:
    def __init__(self, joins_line_ends: bool) -> None:
        """With `joins_line_ends`, CR LF or LF CR ends one line, not two."""
        self._joins_line_ends = joins_line_ends
        self.unread = bytearray()
        self._partial = self._last_end = b""

    def clear(self) -> None:
        self.unread.clear()
        self._partial = self._last_end = b""

    def next_line(self) -> str | None:
        """In capitals, without comments or blanks."""
        while end := _LINE_END.search(bytes(self.unread)):
            line, self._partial = self._partial + self.unread[: end.start()], b""
            del self.unread[: end.end()]
            second_of_pair = self._joins_line_ends and not line and self._last_end not in (b"", end[0])
            self._last_end = b"" if second_of_pair else end[0]
            if not second_of_pair:
                return _IGNORED.sub("", line.decode()).upper()
        self._partial = (self._partial + self.unread)[:_LONGEST_KEPT]
        self.unread.clear()
        return None


@dataclass(frozen=True)
class Block:
    """What one line asks for, in this order."""

    dwell_s: float | None = None  # after motion has ended
    offsets_changed: bool = False
    target: Vector | None = None  # machine coordinates
    feed: float = math.inf  # mm/min


class Interpreter:
    def __init__(self, letters: str, word_letters: str) -> None:
        self._letters, self._word_letters = letters, word_letters
        self._zero = (0.0,) * len(letters)
        self.offsets = dict.fromkeys((*COORDINATE_SYSTEMS, "G92"), self._zero)
        self.reset(self._zero)

    def reset(self, position: Vector) -> None:
        self.position = position  # where the last move ends, not rounded to steps
        self.modes = {group: codes[0] for group, codes in _MODAL_GROUPS.items()}
        self.feed = 0.0
        self.offsets["G92"] = self._zero

    def work_offset(self, system: str | None = None) -> Vector:
        pairs = zip(self.offsets[system or self.modes["system"]], self.offsets["G92"], strict=True)
        return tuple(a + b for a, b in pairs)

    def jog(self, line: str) -> tuple[Vector, float]:
        """Target and feed of a $J= line. It changes no mode, and not the position: the caller may yet refuse it."""
        codes, words = self._split(line)
        if set(codes.values()) - _JOG_CODES:
            raise Refusal(Error.BAD_JOG)
        if not words.get("F"):
            raise Refusal(Error.NO_FEED)
        modes = self.modes | codes
        feed = words.pop("F") * _mm_per_unit(modes)
        axes = self._take_axes(words, modes)
        if words:
            raise Refusal(Error.WORD_UNUSED)
        if not axes:
            raise Refusal(Error.NO_AXIS)
        return self._target(axes, modes), feed

    def execute(self, line: str) -> Block:
        """Nothing changes if the line is refused."""
        codes, words = self._split(line)
        modes, once = self.modes | codes, codes.get("once")
        feed = words.pop("F") * _mm_per_unit(modes) if "F" in words else self.feed
        axes = self._take_axes(words, modes)
        dwell_s = _take(words, "P") if once == "G4" else None
        offsets: dict[str, Vector] = {"G92": self._zero} if once == "G92.1" else {}
        target = None
        if once in ("G10", "G92"):
            if "motion" in codes:
                raise Refusal(Error.AXIS_CONFLICT)
            offsets = self._new_offset(once, axes, words, modes["system"])
        elif modes["motion"] == "G80":
            if axes or once == "G53":
                raise Refusal(Error.G53_NEEDS_MOTION if once == "G53" else Error.AXIS_UNUSED)
        elif modes["motion"] == "G1" and not feed and (axes or "motion" in codes):
            raise Refusal(Error.NO_FEED)
        elif axes:
            target = self._target(axes, modes)
        if words.keys() - {"S", "T"}:
            raise Refusal(Error.WORD_UNUSED)

        offsets_changed = bool(offsets) or modes["system"] != self.modes["system"]
        modes.pop("once", None)
        self.modes, self.feed, self.position = modes, feed, target or self.position
        self.offsets |= offsets
        return Block(dwell_s, offsets_changed, target, feed if modes["motion"] == "G1" else math.inf)

    def _split(self, line: str) -> tuple[dict[str, str], dict[str, float]]:
        """G and M codes by their group, and the other words by their letter."""
        codes: dict[str, str] = {}
        words: dict[str, float] = {}
        at = 0
        while at < len(line):
            letter = line[at]
            if not "A" <= letter <= "Z":
                raise Refusal(Error.LETTER_EXPECTED)
            if not (number := NUMBER.match(line, at + 1)):
                raise Refusal(Error.BAD_NUMBER)
            at, value = number.end(), float(number[0])
            if abs(value) > _LARGEST_FLOAT32:
                raise Refusal(Error.BAD_NUMBER)
            if group := _GROUP_OF.get(code := f"{letter}{value:g}"):
                if group in codes:
                    raise Refusal(Error.MODAL_CONFLICT)
                codes[group] = code
            elif letter not in self._letters + self._word_letters:
                raise Refusal(Error.UNSUPPORTED)
            elif letter in words:
                raise Refusal(Error.WORD_REPEATED)
            elif letter in "FNPST" and value < 0:
                raise Refusal(Error.NEGATIVE_VALUE)
            else:
                words[letter] = value
        words.pop("N", None)
        return codes, words

    def _take_axes(self, words: dict[str, float], modes: dict[str, str]) -> dict[int, float]:
        return {
            axis: words.pop(letter) * (_mm_per_unit(modes) if letter in "XYZ" else 1.0)
            for axis, letter in enumerate(self._letters)
            if letter in words
        }

    def _target(self, axes: dict[int, float], modes: dict[str, str]) -> Vector:
        if modes.get("once") == "G53":
            base = self._zero
        else:
            base = self.position if modes["distance"] == "G91" else self.work_offset(modes["system"])
        return tuple(base[axis] + axes[axis] if axis in axes else at for axis, at in enumerate(self.position))

    def _new_offset(self, code: str, axes: dict[int, float], words: dict[str, float], system: str) -> dict[str, Vector]:
        if not axes:
            raise Refusal(Error.NO_AXIS)
        name, other, names_present_point = "G92", system, True
        if code == "G10":
            kind, index = _take(words, "L"), int(_take(words, "P"))
            if index > len(COORDINATE_SYSTEMS):
                raise Refusal(Error.BAD_COORDINATE_SYSTEM)
            if kind not in (2, 20):
                raise Refusal(Error.UNSUPPORTED)
            name, other, names_present_point = COORDINATE_SYSTEMS[index - 1] if index else system, "G92", kind == 20
        offset = list(self.offsets[name])
        for axis, value in axes.items():
            offset[axis] = self.position[axis] - self.offsets[other][axis] - value if names_present_point else value
        return {name: tuple(offset)}


def _mm_per_unit(modes: dict[str, str]) -> float:
    return MM_PER_INCH if modes["units"] == "G20" else 1.0


def _take(words: dict[str, float], letter: str) -> float:
    if letter not in words:
        raise Refusal(Error.WORD_MISSING)
    return words.pop(letter)
