"""Which files of a folder or archive hold the scan, which the background, and what their names say."""

import re
from collections.abc import Sequence
from pathlib import Path

from scanner._errors import InputError
from scanner._formats import touchstone
from scanner._formats.archives import Entry
from scanner._formats.request import Request
from scanner._formats.table import Known

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".efe", ".hfe", ".fld", ".nfd")
_ABOUT = re.compile(r"readme|licen[cs]e|notes?$", re.IGNORECASE)
_BACKGROUND = re.compile(r"background|ambient|(?<![a-z])(?:bg|noise)(?![a-z])", re.IGNORECASE)
_COORDINATE = re.compile(
    r"(?:(?<![a-z])|(?<=\dmm))([xyz])[_= ]?([+-]?\d+(?:[.,p]\d+)?(?:e[+-]\d+)?)"
    r"(?:[_ ]?(mm|cm|um|mil|in|m))?(?![a-w\d])",
    re.IGNORECASE,
)
_COMPONENT = re.compile(r"(?<![a-z\d])([eh][xyz])(?![a-z\d])", re.IGNORECASE)


def sort_out(path: Path, entries: Sequence[Entry], request: Request) -> tuple[list[Entry], list[Entry]]:
    """The files of the device, and those of the background."""
    readable = [entry for entry in entries if _is_readable(entry.path)]
    chosen = (
        [
            entry
            for entry in entries
            if entry.path.suffix.lower() == ".xml" and b"Scan" in entry.read()[:4000].replace(b"\0", b"")
        ]
        or [entry for entry in readable if _coordinates(entry.path)]
        or readable
    )
    if not chosen:
        raise InputError(
            f"{path} holds no table, Touchstone file, simulator export or scan in XML. "
            "An archive inside it is not opened: unpack that first."
        )
    folders: dict[str, list[Entry]] = {}
    for entry in chosen:
        folders.setdefault(entry.path.parent.relative_to(path).as_posix(), []).append(entry)
    # What all the names share, such as ambient_test/, says nothing about any one of them.
    marks = {name: len(_BACKGROUND.findall(name)) for name in folders}
    backgrounds = [name for name in folders if marks[name] > min(marks.values())]
    devices = [name for name in folders if name not in backgrounds]
    if (wanted := request.options.folder) is not None and not request.is_background:
        devices = [name for name in folders if f"/{name}".endswith("/" + wanted.replace("\\", "/").strip("/"))]
        backgrounds = [name for name in backgrounds if name not in devices]
    if not devices or not _belong_together(devices):
        request.ask("--folder", f"Which folder holds the scan? There are: {', '.join(folders)[:400]}.")
        devices = (devices or list(folders))[:1]
    if not _belong_together(backgrounds):
        request.cautions.append(f"No background was taken out, as there are several: {', '.join(backgrounds)[:400]}.")
        backgrounds = []
    device, background = ([entry for name in names for entry in folders[name]] for names in (devices, backgrounds))
    if _coordinates(device[0].path):
        _caution_about_names(device, readable, request)
    return device, background


def known_from_name(path: Path, request: Request) -> Known:
    """The position in a name such as x10.5_y-20mm.csv, and a component in that name or its folder's."""
    if not (coordinates := _coordinates(path)):
        return Known()
    stated = {unit.lower() for _, unit in coordinates.values() if unit}
    shared = stated.pop() if len(stated) == 1 else ""
    what = f"the positions in names such as {path.name}"
    place_m = {
        axis: float(re.sub("[,pP]", ".", number)) * request.metres(unit or shared, what)
        for axis, (number, unit) in coordinates.items()
    }
    return Known(place_m, _component(path.stem) or _component(path.parent.name))


def _is_readable(path: Path) -> bool:
    known = path.suffix.lower() in _SUFFIXES or touchstone.SUFFIX.fullmatch(path.suffix)
    return bool(known) and not _ABOUT.match(path.stem)


def _coordinates(path: Path) -> dict[str, tuple[str, str]]:
    found = _COORDINATE.findall(path.stem)
    coordinates = {axis.lower(): (number, unit) for axis, number, unit in found}
    return coordinates if len(found) == len(coordinates) and {"x", "y"} <= set(coordinates) else {}


def _component(name: str) -> str:
    found = {word.capitalize() for word in _COMPONENT.findall(re.sub(r"\d[ _]Hz", "", name))}
    return found.pop() if len(found) == 1 else ""


def _belong_together(folders: Sequence[str]) -> bool:
    """Folders whose names differ only in a component make one scan."""
    return len({_COMPONENT.sub("", name) for name in folders}) <= 1


def _caution_about_names(device: Sequence[Entry], readable: Sequence[Entry], request: Request) -> None:
    folders = {entry.path.parent for entry in device}
    if left := [e.path.name for e in readable if e.path.parent in folders and not _coordinates(e.path)]:
        request.cautions.append(f"Files without a position in their name were left out: {', '.join(left)[:200]}.")
    if all(number.startswith("-") for entry in device for number, _ in _coordinates(entry.path).values()):
        request.cautions.append("Every number in the files' names follows a dash, which was read as a minus sign.")
