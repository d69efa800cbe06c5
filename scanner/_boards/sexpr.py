"""The bracketed lists of KiCad's files."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from scanner._errors import InputError
from scanner._files import read_text

_LIMIT_BYTES = 100 << 20
_DEEPEST = 40
_MOST_LISTS = 3_000_000
# A list of bare words, such as a zone's corner, is one token: they are most of a large file.
_TOKEN = re.compile(r'\([^()"]*+\)|[()]|"(?:[^"\\]++|\\.)*+"|[^\s()"]++|"', re.DOTALL)


class Node:
    """(name word ... (child ...) ...). Methods raise ValueError for what is missing or not a number."""

    __slots__ = ("children", "offset", "words")

    def __init__(self, offset: int, words: list[str]) -> None:
        self.offset, self.words = offset, words
        self.children: list[Node] = []

    def word(self, index: int) -> str:
        return self.words[index] if index < len(self.words) else ""

    def all(self, name: str) -> Iterator["Node"]:
        return (child for child in self.children if child.word(0) == name)

    def first(self, name: str) -> "Node":
        """An empty node if there is none."""
        return next(self.all(name), None) or Node(self.offset, [])

    def number(self, name: str, index: int = 1, default: float | None = None) -> float:
        """A value of the child `name`."""
        word = self.first(name).word(index)
        if not word and default is not None:
            return default
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e6:
            raise BadValue(self.offset, f"this {self.word(0)} has {word[:40]!r} where its {name} needs a number")
        return value


class BadValue(ValueError):
    def __init__(self, offset: int, problem: str) -> None:
        super().__init__(problem)
        self.offset = offset


def damaged(path: Path, text: str, error: BadValue) -> InputError:
    line = text.count("\n", 0, error.offset) + 1
    return InputError(f"{path}, line {line}: {error}. Open the layout in KiCad and save it again.")


def read_layout_text(path: Path) -> str:
    text = read_text(path, _LIMIT_BYTES)
    if not re.match(r"\s*\(\s*kicad_pcb\b", text):
        raise InputError(f"{path} is not a KiCad layout: it does not start with (kicad_pcb. Name the .kicad_pcb file.")
    if text.count("(") > _MOST_LISTS:
        raise InputError(
            f"{path} has more than {_MOST_LISTS // 10**6} million entries, which is the limit. Save a copy with its "
            "zones unfilled."
        )
    return text


def parse(text: str, unwanted: frozenset[str]) -> Node:
    """The outermost list. Lists with an unwanted name are checked, but not kept."""
    stack: list[Node] = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "(":
            stack.append(Node(match.start(), []))
            if len(stack) > _DEEPEST:
                raise BadValue(match.start(), f"the brackets are nested more than {_DEEPEST} deep")
        elif token[-1] == ")":
            if token == ")":
                node = stack.pop()
            elif token.startswith("(xy "):
                continue
            else:
                node = Node(match.start(), token[1:-1].split())
            if not stack:
                if text[match.end() :].strip():
                    raise BadValue(match.start(), "the layout is closed here, before the end of the file")
                return node
            if node.word(0) not in unwanted:
                stack[-1].children.append(node)
        elif token == '"':
            raise BadValue(match.start(), "a quotation mark is never closed")
        else:
            stack[-1].words.append(re.sub(r"\\(.)", r"\1", token[1:-1]) if token[0] == '"' else token)
    raise BadValue(len(text), "the file ends before its brackets are closed")
