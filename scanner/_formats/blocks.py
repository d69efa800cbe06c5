"""Readings as every reader gives them, and how they become one scan, placed by coordinate and not by order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanner import _units as units
from scanner._components import COMPONENTS
from scanner._errors import InputError
from scanner._formats.levels import Quantity
from scanner._formats.request import Request
from scanner._scan import MISSING, MOST_VALUES, PairReadings, Scan, followed_field, frequency_index

_NAMES = np.array(COMPONENTS)
_ALPHABETICAL = np.argsort(np.argsort(_NAMES)).astype(np.uint8)


@dataclass(frozen=True)
class References:
    """The second probe of a pair table."""

    points_m: NDArray[np.float64]
    components: NDArray[np.uint8]
    power: NDArray[np.float64]  # (n, 1)
    ref_power: NDArray[np.float64]


@dataclass(frozen=True)
class Block:
    """n points with k readings each."""

    path: Path
    lines: NDArray[np.int64]  # broadcasts to (n, k)
    points_m: NDArray[np.float64]  # (n, 3)
    components: NDArray[np.uint8]  # (n,), indexes of COMPONENTS
    frequencies_hz: NDArray[np.float64]  # broadcasts to (n, k)
    values: NDArray[Any]  # (n, k), peak; real for magnitudes
    quantity: Quantity | None  # None: V/m or A/m, as the component says
    references: References | None = None

    def line(self, at: int) -> int:
        return int(np.broadcast_to(self.lines, self.values.shape).flat[at])

    def refuse(self, wrong: NDArray[np.bool_], problem: str) -> None:
        if wrong.any():
            at = int(np.broadcast_to(wrong, self.values.shape).argmax())
            raise InputError(f"{self.path}, line {self.line(at)}: {problem}")


def assemble(path: Path, blocks: Sequence[Block], request: Request) -> Scan:
    request.settle(path)
    blocks = _overridden(blocks, request)
    for block in blocks:
        _check(block, blocks[0])
    frequencies_hz = np.unique(np.concatenate([np.unique(block.frequencies_hz) for block in blocks]))
    points_m = _joined([block.points_m for block in blocks])
    components = _joined([block.components for block in blocks])
    columns = [np.searchsorted(frequencies_hz, block.frequencies_hz) for block in blocks]
    point = _ranks(points_m, components)
    if references := [block.references for block in blocks if block.references]:
        ref_points_m = _joined([part.points_m for part in references])
        ref_components = _joined([part.components for part in references])
        point = _combined(_ranks(ref_points_m, ref_components), point)
        column = _joined([np.broadcast_to(at, b.values.shape).ravel() for at, b in zip(columns, blocks, strict=True)])
        point = _combined(point, _repeats(point * len(frequencies_hz) + column))  # a pair may recur
    first = np.unique(point, return_index=True)[1]
    shape = (len(first), len(frequencies_hz))
    if shape[0] * shape[1] > MOST_VALUES:
        raise InputError(
            f"{path} has {shape[0]} points at {shape[1]} different frequencies, over the limit of {MOST_VALUES} "
            "values. Give readings of one frequency the very same number, or split the table."
        )
    rows = np.split(point, np.cumsum([len(block.points_m) for block in blocks])[:-1])

    def spread(parts: Sequence[Any], blank: Any) -> NDArray[Any]:
        grid = np.full(shape, blank)
        for row, column, part in zip(rows, columns, parts, strict=True):
            grid[row[:, None], column] = part
        return grid

    flags = spread([0] * len(blocks), np.uint8(MISSING))
    if np.count_nonzero(flags == 0) < sum(block.values.size for block in blocks):
        raise _duplicate(blocks, [row[:, None] * shape[1] + column for row, column in zip(rows, columns, strict=True)])
    field, pairs = spread([block.values for block in blocks], complex(np.nan)), None
    if request.options.conjugate:
        field = field.conj()
    if references:
        pairs = PairReadings(
            ref_points_m=ref_points_m[first],
            ref_components=_NAMES[ref_components[first]],
            cross=field,
            power=spread([part.power for part in references], np.nan),
            ref_power=spread([part.ref_power for part in references], np.nan),
        )
    return Scan(
        name=path.stem,
        frequencies_hz=frequencies_hz,
        points_m=points_m[first],
        components=_NAMES[components[first]].astype(f"U{max(len(COMPONENTS[code]) for code in np.unique(components))}"),
        field=followed_field(pairs) if pairs else field,
        flags=flags,
        complete=True,
        calibrated=_scale_of(blocks[0]) == "V/m or A/m",
        has_phase=np.iscomplexobj(blocks[0].values),
        pairs=pairs,
        record={"unit": "V"} if blocks[0].quantity == "V" else {},
    )


def _overridden(blocks: Sequence[Block], request: Request) -> list[Block]:
    """A frequency or component replaces the files' own where they have one, and picks among several."""
    options, blocks = (
        request.options,
        [replace(block, frequencies_hz=block.frequencies_hz.round(3)) for block in blocks],
    )
    if request.component:
        code = COMPONENTS.index(request.component)
        present = np.unique(_joined([block.components for block in blocks]))
        if len(present) == 1:
            blocks = [replace(block, components=np.full_like(block.components, code)) for block in blocks]
        elif code in present:
            blocks = [_rows(block, kept) for block in blocks if (kept := block.components == code).any()]
        else:
            raise InputError(f"--component: There is no {request.component}. Choose from {' '.join(_NAMES[present])}.")
    if options.frequency_hz is not None:
        present_hz = np.unique(_joined([block.frequencies_hz.ravel() for block in blocks]))
        if len(present_hz) == 1:
            blocks = [replace(block, frequencies_hz=np.array([[float(options.frequency_hz)]])) for block in blocks]
        else:
            wanted_hz = present_hz[frequency_index(present_hz, options.frequency_hz)]
            blocks = [_at(block, wanted_hz) for block in blocks if wanted_hz in block.frequencies_hz]
    if options.height_m is not None:
        heights_m = _joined([block.points_m[:, 2] for block in blocks])
        if np.ptp(heights_m) > 1e-9:
            raise InputError(
                f"--height: The readings lie at several heights, from {units.millimetres(heights_m.min())} to "
                f"{units.millimetres(heights_m.max())}. Move them with --height-offset and --height-scale."
            )
        return [_raised(block, 1.0, options.height_m, heights_m[0]) for block in blocks]
    if options.height_offset_m or options.height_scale != 1:
        return [_raised(block, options.height_scale, options.height_offset_m) for block in blocks]
    return blocks


def _raised(block: Block, scale: float, offset_m: float, zero_m: float = 0.0) -> Block:
    def moved(points_m: NDArray[np.float64]) -> NDArray[np.float64]:
        return (points_m - [0, 0, zero_m]) * [1, 1, scale] + [0, 0, offset_m]

    references = block.references and replace(block.references, points_m=moved(block.references.points_m))
    return replace(block, points_m=moved(block.points_m), references=references)


def _rows(block: Block, kept: NDArray[Any]) -> Block:
    def taken(array: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(array, (len(block.points_m), *array.shape[1:]))[kept]

    pair = block.references
    references = pair and References(**{name: taken(array) for name, array in vars(pair).items()})
    names = ("lines", "points_m", "components", "frequencies_hz", "values")
    arrays: dict[str, Any] = {name: taken(getattr(block, name)) for name in names}
    return replace(block, **arrays, references=references)


def _at(block: Block, frequency_hz: float) -> Block:
    row, column = np.nonzero(np.broadcast_to(block.frequencies_hz == frequency_hz, block.values.shape))
    lines = np.broadcast_to(block.lines, block.values.shape)[row, column, None]
    emptied = replace(block, lines=np.zeros((1, 1), np.int64), frequencies_hz=np.array([[frequency_hz]]))
    kept = _rows(replace(emptied, values=block.values[:, :1]), row)
    return replace(kept, lines=lines, values=block.values[row, column, None])


def _scale_of(block: Block) -> str:
    return {"V": "volts", "relative": "relative units"}.get(block.quantity or "", "V/m or A/m")


def _kind(block: Block) -> str:
    form = "pairs" if block.references else "values with phase" if np.iscomplexobj(block.values) else "magnitudes"
    return f"{form} in {_scale_of(block)}"


def _check(block: Block, first: Block) -> None:
    if _kind(block) != _kind(first):
        raise InputError(f"{first.path} has {_kind(first)}, and {block.path} has {_kind(block)}. Import them apart.")
    frequencies_hz = block.frequencies_hz
    block.refuse(
        ~((frequencies_hz > 0) & (frequencies_hz <= 1e15)),
        "the frequency must be above 0 and below 1e15 Hz. Correct it.",
    )
    for points_m in (block.points_m, *([block.references.points_m] if block.references else [])):
        block.refuse(~(np.abs(points_m) <= 1e9).all(axis=1)[:, None], "the position is over 1e9 m away. Correct it.")
    block.refuse(~(np.abs(block.values) < 1e100), "the value is too large to be meant. Check it and its unit.")
    if block.quantity in ("V/m", "A/m"):
        other = np.char.startswith(_NAMES, "H" if block.quantity == "V/m" else "E")[block.components]
        block.refuse(other[:, None], f"{block.quantity} is no unit of this component. Give --unit or --component.")


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _ranks(points_m: NDArray[np.float64], components: NDArray[np.uint8]) -> NDArray[np.intp]:
    """Sorted by component, z, y and x, to a nanometre, so that the order of the rows cannot matter."""
    ranks = _ALPHABETICAL[components].astype(np.intp)
    for along_m in points_m.T[::-1]:
        ranks = _combined(ranks, np.unique(along_m.round(9), return_inverse=True)[1])
    return ranks


def _combined(major: NDArray[np.intp], minor: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.unique(major * (minor.max() + 1) + minor, return_inverse=True)[1]


def _repeats(cells: NDArray[np.intp]) -> NDArray[np.intp]:
    """How many earlier readings fall into each reading's cell."""
    order = np.argsort(cells, kind="stable")
    repeats = np.empty_like(cells)
    repeats[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return repeats


def _duplicate(blocks: Sequence[Block], cells_of_each: Sequence[NDArray[np.intp]]) -> InputError:
    cells = np.concatenate([part.ravel() for part in cells_of_each])
    starts = np.cumsum([0, *(block.values.size for block in blocks)])

    def locate(reading: int) -> tuple[Block, int]:
        index = int(np.searchsorted(starts, reading, side="right")) - 1
        return blocks[index], int(reading - starts[index])

    repeats = np.flatnonzero(_repeats(cells))
    (block, at), (other, other_at) = locate(repeats[0]), locate(int((cells == cells[repeats[0]]).argmax()))
    row, frequency_hz = at // block.values.shape[1], np.broadcast_to(block.frequencies_hz, block.values.shape).flat[at]
    return InputError(
        f"{block.path}, line {block.line(at)}: duplicate of {'' if other.path == block.path else f'{other.path}, '}"
        f"line {other.line(other_at)}: both are {_NAMES[block.components[row]]} at {units.place(block.points_m[row])} "
        f"and {units.hertz(frequency_hz)}. Keep one, or their mean. Duplicates in all: {len(repeats)}."
    )
