"""Boards for the method traces: the board file, KiCad layouts, and the ranking as text."""

from scanner._boards.align import Alignment, parse_alignment
from scanner._boards.reader import read_board
from scanner._boards.text import traces_text

__all__ = ["Alignment", "parse_alignment", "read_board", "traces_text"]
