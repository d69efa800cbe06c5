"""What follows from Marlin's `M115`, `M503`, `M211` and `M119`: travel, steps and durations. No traffic."""

import math
import re
from collections.abc import Mapping, Sequence

from drivers._marlin_replies import Report
from drivers._protocols import Axis

Coordinates = Mapping[str, float]  # in mm, by axis letter

LEAST_STEPS = 6  # Marlin holds back a move with fewer on every motor

# For firmware that does not say: coarse and slow, so that no good move is called bad.
_ASSUMED_STEPS_PER_MM = 80.0
_ASSUMED_ACCELERATION = 20.0
_LAST_DIGIT_MM = 0.01


class Machine:
    def __init__(self, axes: Sequence[Axis], lines: Sequence[str]) -> None:
        self.axes = {axis.letter: axis for axis in axes}
        text = "\n".join(lines)
        name = re.search(r"FIRMWARE_NAME:(.*?)(?: SOURCE_CODE_URL|$)", text, re.MULTILINE)
        self.identity = name[1] if name else "Marlin"
        self.steps_per_mm = _by_axis("M92", text)
        self.top_speeds = _by_axis("M203", text)
        self.accelerations = _by_axis("M201", text)
        lows, highs = _by_axis("Min:", text), _by_axis("Max:", text)
        self.limits = {letter: (lows[letter], highs[letter]) for letter in self.axes if letter in lows.keys() & highs}
        self.has_upper_z_switch = "z_max:" in text
        self._offsets = dict.fromkeys(self.axes, 0.0)

    def step_mm(self, letter: str) -> float:
        return 1 / (self.steps_per_mm.get(letter) or _ASSUMED_STEPS_PER_MM)

    def align(self, report: Report) -> None:
        """Home offsets shift the millimetres but not the counts. A small difference is only a move held back."""
        self._offsets = dict.fromkeys(self.axes, 0.0)
        for letter, at in self.decode(report).items():
            if abs(offset := report.millimetres[letter] - at) > LEAST_STEPS * self.step_mm(letter) + _LAST_DIGIT_MM:
                self._offsets[letter] = offset

    def decode(self, report: Report) -> dict[str, float]:
        """From the motors' counts where an axis has a motor of its own, as the millimetres are only what was asked."""
        return {
            letter: report.counts[letter] * self.step_mm(letter) + self._offsets[letter]
            if letter in report.counts and self.steps_per_mm.get(letter)
            else report.millimetres[letter]
            for letter in self.axes
        }

    def agree(self, one: Coordinates, other: Coordinates) -> bool:
        return all(abs(one[k] - other[k]) <= self.step_mm(k) / 2 + _LAST_DIGIT_MM for k in self.axes)

    def steps(self, start: Coordinates, goal: Coordinates) -> dict[str, int]:
        return {k: abs(round(goal[k] / self.step_mm(k)) - round(start[k] / self.step_mm(k))) for k in goal}

    def speed_mm_s(self, start: Coordinates, goal: Coordinates) -> float:
        moving = [letter for letter, steps in self.steps(start, goal).items() if steps] or list(goal)
        return min(
            min(self.axes[k].speed_si_s * self.axes[k].units_per_si, self.top_speeds.get(k) or math.inf) for k in moving
        )

    def move_duration_s(self, start: Coordinates, goal: Coordinates) -> float:
        """An upper bound: the whole way at full speed, and one ramp."""
        distance, speed = math.hypot(*(goal[k] - start[k] for k in goal)), self.speed_mm_s(start, goal)
        acceleration = min(self.accelerations.get(letter) or _ASSUMED_ACCELERATION for letter in goal)
        return distance / speed + min(speed / acceleration, 2 * math.sqrt(distance / acceleration))


def _by_axis(label: str, text: str) -> dict[str, float]:
    words = re.search(rf"{label}((?: +[XYZ]:?-?\d+\.?\d*)+)", text)
    return {letter: float(value) for letter, value in re.findall(r"([XYZ]):?(\S+)", words[1])} if words else {}
