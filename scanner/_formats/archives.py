"""The files in a folder or archive. An archive is read in memory, and nothing is ever unpacked to disk."""

import gzip
import io
import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from scanner._errors import InputError
from scanner._files import read_bytes
from scanner._tables.sheet import LIMIT_BYTES

MOST_FILES = 200_000
DEEPEST = 16
MOST_EXPANSION = 200
_ALWAYS_ALLOWED_BYTES = 64 << 20
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, OSError, EOFError, ValueError, RuntimeError, OverflowError)


@dataclass(frozen=True)
class Entry:
    path: Path  # inside an archive, it goes on from the archive's own
    content: bytes | None = None  # None for a file on disk

    def read(self) -> bytes:
        return read_bytes(self.path, LIMIT_BYTES) if self.content is None else self.content


def contents(path: Path) -> list[Entry] | None:
    """Sorted, and without hidden files and links. None if `path` is neither a folder nor an archive."""
    if path.is_dir():
        return _listed(path, _walk(path))
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(262)
    unpack = _zip if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) else _tar
    if unpack is _tar and not (start.startswith(b"\x1f\x8b") or _is_tar(start)):
        return None
    allowed = min(max(MOST_EXPANSION * path.stat().st_size, _ALWAYS_ALLOWED_BYTES), LIMIT_BYTES)
    try:
        return _listed(path, unpack(path, allowed))
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {path}: the archive is damaged or has a password ({str(error)[:100]}). "
            "Copy it again, or unpack it and import the folder."
        ) from None


def _listed(path: Path, entries: Iterable[Entry]) -> list[Entry]:
    listed = []
    for count, entry in enumerate(entries, 1):
        inner = entry.path.relative_to(path).parts
        _require_few(path, count, len(inner))
        if inner and not any(part.startswith(".") or part == "__MACOSX" for part in inner):
            listed.append(entry)
    return sorted(listed, key=lambda entry: entry.path)


def _require_few(path: Path, count: int, depth: int = 0) -> None:
    if count > MOST_FILES or depth > DEEPEST:
        raise InputError(
            f"{path} is past the limit of {MOST_FILES} files in {DEEPEST} levels of folders. Name the scan's folder."
        )


def _require_small(path: Path, size: int, allowed: int) -> None:
    if size > allowed:
        raise InputError(
            f"{path} unpacks to over {allowed >> 20} MB, the limit for an archive of its size. "
            "If you trust it, unpack it and import the folder."
        )


def _inside(path: Path, name: str) -> Path:
    parts = name.replace("\\", "/").replace(":", "_").split("/")
    return path.joinpath(*(part for part in parts if part not in ("", ".", "..")))


def _walk(path: Path) -> Iterator[Entry]:
    for count, (folder, folders, names) in enumerate(os.walk(path), 1):
        _require_few(path, count, len(Path(folder).relative_to(path).parts))
        folders[:] = [name for name in folders if not name.startswith(".")]
        yield from (Entry(file) for name in names if (file := Path(folder, name)).is_file())


def _zip(path: Path, allowed: int) -> Iterator[Entry]:
    _require_small(path, path.stat().st_size, LIMIT_BYTES)
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(f"{path} is a spreadsheet or a document, not a text file. Save the table as CSV.")
        _require_few(path, len(members))
        _require_small(path, sum(member.file_size for member in members), allowed)
        for member in members:
            # The other methods cannot be stopped at the size that the archive declares.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is packed in an unusual way. Unpack it, and import the folder.")
            with archive.open(member) as file:
                yield Entry(_inside(path, member.filename), file.read(member.file_size + 1))


def _is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar" and b"\0" in start[:257]


def _tar(path: Path, allowed: int) -> Iterator[Entry]:
    buffer = io.BytesIO()
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        while chunk := stream.read(1 << 20):
            _require_small(path, buffer.tell() + len(chunk), allowed)
            buffer.write(chunk)
    buffer.seek(0)
    if not _is_tar(buffer.read(262)):
        yield Entry(path / path.stem, buffer.getvalue())
        return
    buffer.seek(0)
    with tarfile.open(fileobj=buffer, mode="r:") as archive:
        total = 0
        for count, member in enumerate(archive, 1):
            total += abs(member.size)  # a sparse file is larger than its share of the archive
            _require_few(path, count)
            _require_small(path, total, allowed)
            if member.isfile() and (content := archive.extractfile(member)):
                yield Entry(_inside(path, member.name), content.read())
