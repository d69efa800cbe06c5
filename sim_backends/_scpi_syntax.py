"""The syntax of IEEE 488.2 and SCPI: messages, headers, parameters and replies. It knows no instrument."""

import math
import re
from dataclasses import dataclass
from functools import cache

_ERROR_TEXTS = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -111: "Header separator error",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -131: "Invalid suffix",
    -161: "Invalid block data",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -350: "Queue overflow",
}

# Powers of ten, by suffix.
HERTZ = {"HZ": 0, "KHZ": 3, "MHZ": 6, "GHZ": 9}
DBM = {"DBM": 0}

_TOKEN = re.compile(
    rb"""(?P<quoted>'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")|(?P<block>#[1-9])|(?P<mark>[;,\n])|[^;,\n'"#]+|."""
)
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))\s*(?:E([-+]?\d{1,5}))?\s*([A-Z]*)")


class ScpiError(Exception):
    """An entry for the error queue. Standard codes need no text."""

    def __init__(self, code: int, text: str = "") -> None:
        self.code, self.text = code, text or _ERROR_TEXTS[code]


class Quoted(str):
    """A string parameter, without its quotes."""


Parameter = str | bytes  # a bare word, a Quoted string, or the payload of a block
Unit = list[list[Parameter]]  # the tokens of one command, grouped by its commas


def take_message(buffer: bytearray) -> list[Unit] | None:
    """Remove the first message from the buffer, if it is all there. A line feed inside a block does not end it."""
    if b"\n" not in buffer:
        return None
    data, at = bytes(buffer), 0
    units: list[Unit] = [[[]]]
    while token := _TOKEN.match(data, at):
        at, text, tokens = token.end(), token[0].decode("latin-1"), units[-1][-1]
        if text == "\n":
            del buffer[:at]
            return [unit for unit in units if unit != [[]]]
        if text == ";":
            units.append([[]])
        elif text == ",":
            units[-1].append([])
        elif token["quoted"]:
            tokens.append(Quoted(text[1:-1].replace(text[0] * 2, text[0])))
        elif token["block"] and (digits := data[at : at + int(text[1])]).isdigit():
            start = at + int(text[1])
            at = start + int(digits)
            tokens.append(data[start:at])
        elif text.strip():
            tokens.append(text)
    return None


def split_unit(unit: Unit) -> tuple[str, list[Parameter]]:
    """The header, in capitals, and the parameters."""
    first = unit[0][0] if unit[0] else None
    if not isinstance(first, str) or isinstance(first, Quoted):
        raise ScpiError(-102)
    header, *rest = first.split(None, 1)
    groups: Unit = [[*rest, *unit[0][1:]], *unit[1:]]
    if groups == [[]]:
        return header.upper(), []
    if first.endswith(header) and not rest:
        raise ScpiError(-111)
    if any(len(group) != 1 for group in groups):
        raise ScpiError(-102)
    return header.upper(), [token.strip() if type(token) is str else token for (token,) in groups]


@cache
def short_form(mnemonic: str) -> str:
    return re.sub("[a-z]", "", mnemonic)


@cache
def header_pattern(spelling: str) -> re.Pattern[str]:
    """Match headers, given from the root with a leading colon, against a manual's spelling.

    In `SENSe#:BANDwidth|BWIDth[:RESolution]?`, # is a numeric suffix, | parts synonyms, and [] is optional.
    """
    if spelling.startswith("*"):
        return re.compile(re.escape(spelling))
    pattern = ""
    for optional, names, suffix in re.findall(r"(\[?):?([A-Za-z|]+)(#?)\]?", spelling):
        forms = "|".join(f"{name.upper()}|{short_form(name)}" for name in names.split("|"))
        digits = r"(\d{1,9})?" if suffix else ""
        pattern += f"(?::(?:{forms}){digits}){'?' if optional else ''}"
    return re.compile(pattern + (r"\?" if spelling.endswith("?") else ""))


@dataclass(frozen=True)
class Call:
    """One command's suffixes (1 where left out) and parameters. Each reader refuses what does not fit."""

    suffixes: tuple[int, ...]
    parameters: list[Parameter]

    def string(self, index: int = 0) -> str:
        if not isinstance(parameter := self._at(index), Quoted):
            raise ScpiError(-104)
        return str(parameter)

    def text(self, index: int = 0) -> str:
        """With or without quotes."""
        return str(parameter) if isinstance(parameter := self._at(index), Quoted) else self._word(index)

    def block(self, index: int = 0) -> bytes:
        if not isinstance(parameter := self._at(index), bytes):
            raise ScpiError(-104)
        return parameter

    def choice(self, *mnemonics: str, index: int = 0) -> str:
        """The short form of the mnemonic that was sent."""
        word = self._word(index)
        for mnemonic in mnemonics:
            if word in (mnemonic.upper(), short_form(mnemonic)):
                return short_form(mnemonic)
        raise ScpiError(-224)

    def boolean(self, index: int = 0) -> bool:
        if _NUMBER.fullmatch(self._word(index)):
            return abs(self.number(-math.inf, math.inf, index=index)) >= 0.5
        return self.choice("ON", "OFF", index=index) == "ON"

    def number(self, low: float, high: float, units: dict[str, int] | None = None, index: int = 0) -> float:
        if not (match := _NUMBER.fullmatch(self._word(index))):
            return low if self.choice("MINimum", "MAXimum", index=index) == "MIN" else high
        mantissa, exponent, suffix = match.groups()
        powers = {"": 0} | (units or {})
        if suffix not in powers:
            raise ScpiError(-131)
        value = float(f"{mantissa}e{int(exponent or 0) + powers[suffix]}")  # scaled in decimal, so 2.45 GHz is exact
        if not low <= value <= high:
            raise ScpiError(-222)
        return value

    def integer(self, low: int, high: int, index: int = 0) -> int:
        return round(self.number(low, high, index=index))

    def _word(self, index: int) -> str:
        if isinstance(parameter := self._at(index), bytes | Quoted):
            raise ScpiError(-104)
        return parameter.upper()

    def _at(self, index: int) -> Parameter:
        if index >= len(self.parameters):
            raise ScpiError(-109)
        return self.parameters[index]


def definite_block(payload: bytes) -> bytes:
    size = str(len(payload))
    return f"#{len(size)}{size}".encode() + payload


def quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
