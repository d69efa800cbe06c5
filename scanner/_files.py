"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scanner._errors import InputError, RunError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Outside comments: a run of high bytes, or UTF-8 beside a stray byte.
_NOT_WESTERN = re.compile(rb"^[^#\n]*?(?:[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x81-\x90][\x40-\xff])", re.MULTILINE)


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the folder.")


def read_text(path: Path, limit_bytes: int, *, names_matter: bool = False) -> str:
    return decode_text(read_bytes(path, limit_bytes), path, names_matter=names_matter)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    require_file(path)
    too_large = InputError(f"{path} is over the limit of {limit_bytes >> 20} MB for this kind of file. Split it.")
    try:
        if path.stat().st_size > limit_bytes:
            raise too_large
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights.") from None
    if len(data) > limit_bytes:
        raise too_large
    return data


def decode_text(data: bytes, path: Path, *, encoding: str | None = None, names_matter: bool = False) -> str:
    """The text with \\n line ends, from UTF-8, UTF-16, UTF-32, a Windows code page or the encoding given.

    Keys and numbers are ASCII in every code page. Where names matter too, only a Western page is recognised.
    """
    try:
        text = data.decode(encoding) if encoding else _decode(data)
    except (LookupError, ValueError):
        raise InputError(f"{path} is not in the encoding {encoding!r}. Name another, such as cp1251.") from None
    if text is None:
        if names_matter and (foreign := _NOT_WESTERN.search(data)):
            line = data.count(b"\n", 0, foreign.end()) + 1
            raise InputError(
                f"{path}, line {line}: The file is not Unicode, and its code page is unknown. Save it as UTF-8."
            )
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{path} is not a text file. Unpack an archive first; from a spreadsheet, save as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) // 4:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return None


def check_output(path: Path, force: bool, inputs: tuple[Path, ...] = ()) -> None:
    """Refuse, before any work is done, a file that cannot or should not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also the input. Choose another name for the output.")
    if path.exists() and not force:
        raise InputError(f"{path} exists already. Choose another name, or add --force to replace it.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you may write to. Choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name. If the block ends well, that file is synced to disk and takes the place of `path`."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}. "
            "Check the free space and the folder's rights, and close the file in other programs."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of killed writers of `path`. The caller must be its only writer."""
    for other in path.parent.iterdir():
        if other.name.startswith(f".{path.name}.") and other.suffix in (".tmp", ".tmp-journal"):
            with suppress(OSError):
                other.unlink()


def _sync_folder(folder: Path) -> None:
    # Windows and some network shares cannot open a folder; their renames need no such help.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
