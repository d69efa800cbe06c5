"""The working folder: the only place that the console reads or writes."""

import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from scanner._errors import InputError
from scanner._examples import EXAMPLES
from scanner._files import read_text, replacing
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import Job, parse_job
from scanner._settings.reader import Document
from scanner._storage.journal import journal_path
from scanner._storage.store import Companions

_DEEPEST, _MOST_FOLDERS, _MOST_LISTED = 3, 500, 300
_SUMMARY_BYTES = 4 << 20
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


class WouldReplaceError(InputError):
    """The page asks the operator, and may send the request again with `replace`."""


def file_stem(name: str) -> str:
    stem = re.sub(r"[\W_]+", "-", name.lower())[:50].strip("-") or "unnamed"
    return f"{stem}-1" if _WINDOWS_DEVICES.fullmatch(stem) or stem.endswith(("-result", "-live")) else stem


def named_files(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel):
        for _, inner in value:
            yield from named_files(inner)
    elif isinstance(value, tuple):
        for inner in value:
            yield from named_files(inner)


class Folder:
    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Make it, or name another.")
        self.root = root.resolve()

    def path(self, name: str | Path) -> Path:
        """With links and .. followed. Everything that the page or a file names goes through here."""
        with suppress(OSError, ValueError, RuntimeError):
            # Looking at a network path would already connect to its host.
            is_remote = (self.root / name).drive != self.root.drive
            if not is_remote and (path := (self.root / name).resolve()).is_relative_to(self.root):
                return path
        raise InputError(f"{name} is outside the console's folder. Copy it there, or start the console further up.")

    def name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def shortened(self, message: str) -> str:
        return message.replace(f"{self.root}{os.sep}", "")

    def scan(self, name: str | Path) -> Path:
        path = self.path(name)
        if path.suffix.lower() not in (".h5", ".hdf5"):
            raise InputError(f"{name} is not a scan, whose name ends in .h5. Convert a table with nfscan import.")
        beside = Companions(path)
        for other in (journal_path(path), _lock_path(path), beside.result, beside.live, beside.iq):
            self.path(other)
        return path

    def new_scan(self, stem: str) -> Path:
        paths = (self.scan(f"scans/{stem}{f'-{number}' if number > 1 else ''}.h5") for number in count(1))
        return next(p for p in paths if not any(q.exists() for q in (p, journal_path(p), Companions(p).result)))

    def bench(self, document: Document) -> Bench:
        bench = parse_bench(document)
        for path in named_files(bench):
            self.path(path)
        # These two can name a library to load and a file to write.
        if not re.fullmatch(r"@\w+", bench.receiver.backend):
            raise document.mistake("receiver.backend", 'The console loads no library by name. Use "@py" or "@ivi".')
        for side in bench.sides.values():
            if "://" in (port := side.stage.port or "") and not port.startswith(("socket://", "rfc2217://")):
                raise document.mistake(f"{side.key}.port", "Use a serial port, socket:// or rfc2217:// here.")
        return bench

    def job(self, document: Document) -> Job:
        job = parse_job(document)
        for path in named_files(job):
            self.path(path)
        if settings := job.reconstruct:
            if isinstance(settings.mesh, str):
                self.path(document.path.parent / _as_written(settings.mesh))
            if settings.board and settings.board.suffix.lower() != ".kicad_pcb":
                for section in Document.read(settings.board).table().values():
                    if isinstance(section, dict) and isinstance(layout := section.get("file"), str):
                        self.path(settings.board.parent / _as_written(layout))
        return job

    def write(self, files: dict[Path, bytes | None], replace: bool) -> None:
        """None deletes. Unless `replace`, nothing is touched if a file would lose what it holds."""
        changed = {p: data for p, data in files.items() if (self.path(p).read_bytes() if p.exists() else None) != data}
        if not replace and (taken := [self.name(path) for path in changed if path.exists()]):
            raise WouldReplaceError(f"{taken[0]} exists already, with other contents. Replace it?")
        for path, data in changed.items():
            if data is None:
                path.unlink()
            else:
                with replacing(path) as temporary:
                    temporary.write_bytes(data)

    def adopt_example(self, name: str) -> Path:
        """Copy a simulated bench here, so that saved jobs can name it, with its tables and jobs. What is here stays."""
        source = next((path for path in example_benches() if path.name == name), None)
        if source is None:
            raise InputError(f"There is no simulated bench {name}. Choose one from the list.")
        of_jobs = [path for file, job in example_jobs(name) for path in (file, *named_files(job))]
        for path in (*of_jobs, *named_files(parse_bench(Document.read(source))), source):
            if not (target := self.path(path.relative_to(EXAMPLES))).exists():
                with replacing(target) as temporary:
                    shutil.copyfile(path, temporary)
        return target

    def settings(self) -> dict[str, list[dict[str, Any]]]:
        found: dict[str, list[dict[str, Any]]] = {"benches": [], "jobs": []}
        for path in islice(self._files(".toml"), _MOST_LISTED):
            with suppress(InputError):
                table = Document.read(path).table()
                if kind := "benches" if "stage" in table else "jobs" if "measure" in table else None:
                    title = str(table.get("name") or path.stem)
                    found[kind].append({"file": self.name(path), "name": title, "simulated": "simulation" in table})
        here = {bench["file"] for bench in found["benches"]}
        for path in example_benches():
            if f"benches/{path.name}" not in here:
                title = Document.read(path).table().get("name", path.stem)
                found["benches"].append({"example": path.name, "name": title, "simulated": True})
        return found

    def scans(self) -> list[dict[str, Any]]:
        """Newest first."""
        found = []
        for path in self._files(".h5"):
            if not path.stem.endswith(("-result", "-live")):
                with suppress(OSError):
                    found.append(self.scan_state(path))
        return sorted(found, key=lambda scan: scan["age_s"])[:_MOST_LISTED]

    def scan_state(self, path: Path) -> dict[str, Any]:
        # Trying the lock would make a scan that starts this very moment fail, so its file has to do.
        state = "running" if _lock_path(path).exists() else "unfinished" if journal_path(path).exists() else "complete"
        changed_s = max(stamp for stamp, _ in stamps(path)) / 1e9
        return {"file": self.name(path), "state": state, "age_s": time.time() - changed_s}

    def campaign(self, scan: Path) -> list[dict[str, str]]:
        """The jobs of the campaign that a scan belongs to, if it does."""
        with suppress(InputError, ValueError, KeyError, TypeError, RecursionError):
            summary = json.loads(read_text(path := self.path(scan.parent / "summary.json"), _SUMMARY_BYTES))
            rows = []
            for job in summary["jobs"][:_MOST_LISTED]:
                # The summary says what would hold if the campaign ended now.
                status = "waiting" if job["status"] == "skipped" and _lock_path(path).exists() else str(job["status"])
                running = _lock_path(self.path(scan.parent / job["scan"])).exists()
                rows.append({"name": str(job["name"]), "status": "running" if running else status})
            return rows
        return []

    def _files(self, suffix: str) -> Iterator[Path]:
        for folder, inner, names in islice(os.walk(self.root), _MOST_FOLDERS):
            too_deep = len(Path(folder).relative_to(self.root).parts) >= _DEEPEST
            inner[:] = [] if too_deep else sorted(name for name in inner if not name.startswith((".", "__")))
            for name in sorted(names):
                if name.lower().endswith(suffix) and not name.startswith("."):
                    with suppress(InputError):
                        if self.path(path := Path(folder, name)).is_file():
                            yield path


def example_benches() -> list[Path]:
    paths = sorted((EXAMPLES / "benches").glob("*.toml"))
    return [path for path in paths if "simulation" in Document.read(path).table()]


def example_jobs(bench_name: str) -> Iterator[tuple[Path, Job]]:
    for path in sorted((EXAMPLES / "jobs").glob("*.toml")):
        job = parse_job(Document.read(path))
        if job.bench and job.bench.name == bench_name:
            yield path, job


def stamps(path: Path) -> tuple[tuple[int, int], ...]:
    """Changes whenever the file or its journal does."""
    found = []
    for one in (path, journal_path(path), Path(f"{journal_path(path)}-wal")):
        try:
            found.append(((status := one.stat()).st_mtime_ns, status.st_size))
        except OSError:
            found.append((0, 0))
    return tuple(found)


def _lock_path(scan: Path) -> Path:
    return scan.with_name(f".{scan.name}.lock")


def _as_written(name: str) -> str:
    return os.path.expanduser(name.strip().replace("\\", "/"))
