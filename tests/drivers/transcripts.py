"""The recordings of real firmware under tests/data/transcripts."""

from itertools import takewhile
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "data" / "transcripts"


def received(path):
    return [_bare(line) for line in path.read_text().splitlines() if line.startswith("< ")]


def answer(firmware, command):
    """The lines that first answered a command in the firmware's basic recording."""
    lines = (FOLDER / f"{firmware}-basics.txt").read_text().splitlines()
    after = lines[lines.index(rf"> {command}\n") + 1 :]
    return [_bare(line) for line in takewhile(lambda line: line.startswith("< "), after)]


def _bare(line):
    return line[2:].removesuffix(r"\n").removesuffix(r"\r").strip()
