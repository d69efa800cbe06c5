"""Numbers in table cells, with either decimal mark and with or without grouped thousands."""

import math
import re

from scanner._units import plain

_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def possible_marks(cell: str) -> set[str]:
    """The decimal marks with which the cell is a number."""
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_bare(cell))}


def to_number(cell: str, mark: str) -> float:
    """Raises ValueError unless the cell is a finite number written with this decimal mark."""
    if mark == "." and "_" not in cell:
        try:
            if math.isfinite(value := float(cell)):
                return value
        except ValueError:
            pass
    text = _bare(cell)
    if not _NUMBER[mark].fullmatch(text):
        raise ValueError(cell)
    value = float(re.sub(f"[{_OTHER_MARK[mark]} '\u2019]", "", text).replace(mark, "."))
    if not math.isfinite(value):
        raise ValueError(cell)
    return value


def _bare(cell: str) -> str:
    # A spreadsheet puts an apostrophe before a number that it keeps as text.
    return plain(cell).removeprefix("'")
