"""From any file, folder or archive to a scan."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from scanner._errors import InputError
from scanner._files import PathLike, decode_text
from scanner._formats import folders, simulators, touchstone
from scanner._formats.archives import Entry, contents
from scanner._formats.blocks import Block, assemble
from scanner._formats.request import Options, Request
from scanner._formats.table import Known, read_table_text
from scanner._scan import MOST_VALUES, Scan
from scanner._spectrum import subtract_background
from scanner._storage.hdf5 import is_hdf5
from scanner._storage.journal import journal_path
from scanner._tables.fields import with_notes


def import_scan(
    files: PathLike | Iterable[PathLike],
    *,
    background: PathLike | None = None,
    calibrated: bool | None = None,
    probe_length_m: float | None = None,
    name: str | None = None,
    **options: Any,
) -> Scan:
    """Read one scan from tables, simulator exports, IEC XML, or a folder or archive with a file for each point.

    `options` supply or override what the files lack: frequency_hz, component, height_m, height_offset_m, height_scale,
    length_unit, frequency_unit, phase_unit, unit, columns, parts, parameter, folder, conjugate, decimal and encoding.
    All that is still missing is named in one InputError. See docs/import-export.md.
    """
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
    if not paths:
        raise InputError("There is nothing to import. Name a file, a folder or an archive.")
    if probe_length_m is not None and not 0 <= probe_length_m < math.inf:
        raise InputError("--probe-length: A length cannot be negative. Write it like 15mm.")
    given = Options(**options)
    if _is_ours(paths[0]) and (len(paths) > 1 or given != Options()):
        raise InputError(f"{paths[0]} is a scan already. To join or change it, export it as .csv and import that.")
    scan = _read(paths, Request(given), find_background=background is None)
    if background is not None:
        ambient = _read([Path(background)], Request(given, is_background=True), find_background=False)
        if scan.record.get("unit") != ambient.record.get("unit") and not (scan.raw or ambient.raw):
            raise InputError(f"{background} is in another unit than the scan. Give --unit for both.")
        scan = subtract_background(scan, ambient)
    record = {key: value for key, value in scan.record.items() if not (calibrated and key == "unit")}
    return replace(
        scan,
        name=name or scan.name,
        calibrated=scan.calibrated if calibrated is None else calibrated,
        probe_length_m=scan.probe_length_m if probe_length_m is None else probe_length_m,
        record=record | ({"device": name} if name else {}),
    )


def _is_ours(path: Path) -> bool:
    return not path.is_dir() and (is_hdf5(path) or journal_path(path).exists())


def _read(paths: Sequence[Path], request: Request, find_background: bool) -> Scan:
    if _is_ours(paths[0]):
        from scanner._storage.store import open_scan

        return open_scan(paths[0])
    device, background, packed = list[Entry](), list[Entry](), dict[Path, Entry]()
    for path in paths:
        try:
            entries = contents(path)
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights."
            ) from None
        own, ambient = ([Entry(path)], []) if entries is None else folders.sort_out(path, entries, request)
        packed |= {entry.path: entry for entry in entries or ()}
        device, background = device + own, background + ambient
    scan = with_notes(_assembled(paths[0], device, packed, request), request.notes)
    origin: dict[str, Any] = {"files": list(map(str, paths))}
    origin |= {key: value for key, value in asdict(request.options).items() if value != getattr(Options, key)}
    if background and find_background and scan.has_phase:
        request.cautions.append("The background folder was left out, since the readings have phase.")
    elif background and find_background:
        scan = subtract_background(scan, _assembled(paths[0], background, packed, request))
        origin["background"] = background[0].path.parent.name
    record = {**scan.record, "imported": origin}
    if request.name:
        record["device"] = request.name
    if request.cautions:
        record["cautions"] = list(dict.fromkeys(request.cautions))
    own_name = device[0].path.parent.name if packed and len(device) > 1 else ""
    return replace(scan, name=record.get("device") or own_name or scan.name, record=record)


def _assembled(path: Path, entries: Sequence[Entry], packed: Mapping[Path, Entry], request: Request) -> Scan:
    blocks, count = [], 0
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused by its line
        for entry in entries:
            known = folders.known_from_name(entry.path, request) if packed or len(entries) > 1 else Known()
            found = _blocks(entry, packed, request, known)
            request.settle(path)
            if not found:
                raise InputError(f"{entry.path} holds no readings. Export it again.")
            blocks += found
            if (count := count + sum(block.values.size for block in found)) > MOST_VALUES:
                raise InputError(f"{path} is over the limit of {MOST_VALUES} values. Import a part of it.")
        return assemble(path, blocks, request)


def _blocks(entry: Entry, packed: Mapping[Path, Entry], request: Request, known: Known) -> list[Block]:
    path, suffix = entry.path, entry.path.suffix.lower()
    text = _text(entry, request)
    if not text or text.isspace():
        raise InputError(f"{path} is empty. Export it again.")
    start = text[:2000].lstrip().lower()
    if suffix == ".xml" or start.startswith(("<?xml", "<emissionscan")):
        from scanner._formats.iec import read_iec

        def beside(name: str) -> tuple[Path, str]:
            data = _data_file(entry, name, packed)
            return data.path, _text(data, request)

        return read_iec(path, text, request, beside)
    if touchstone.SUFFIX.fullmatch(suffix):
        return touchstone.read_touchstone(path, text, request, known)
    if suffix in (".efe", ".hfe") or start.startswith("##file type"):
        return simulators.read_feko(path, text, request)
    if not request.options.columns and (suffix == ".fld" or start.startswith("grid output min")):
        return simulators.read_fld(path, text, request)
    if suffix == ".nfd":
        return simulators.read_nfd(path, text, request)
    return read_table_text(path, text, request, known)


def _text(entry: Entry, request: Request) -> str:
    data = entry.read()
    declared = re.match(rb"""<\?xml[^>]{0,40}encoding=["'](?!utf)([\w-]{1,30})["']""", data, re.IGNORECASE)
    encoding = request.options.encoding or (declared[1].decode() if declared else None)
    return decode_text(data, entry.path, encoding=encoding, names_matter=entry.path.suffix.lower() == ".xml")


def _data_file(xml: Entry, name: str, packed: Mapping[Path, Entry]) -> Entry:
    parts = name.replace("\\", "/").split("/")
    if not parts[0] or ".." in parts or ":" in name or not name.isprintable() or len(name) > 200:
        raise InputError(f"{xml.path} names {name[:80]!r}, which is not one data file in its folder. Put it there.")
    path = xml.path.parent.joinpath(*parts)
    if path in packed or (xml.content is None and path.is_file()):
        return packed.get(path, Entry(path))
    raise InputError(f"{xml.path} needs its data file {name!r}, which is not beside it. Copy the two together.")
