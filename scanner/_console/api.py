"""What the page can ask for. Each method named in ACTIONS takes a request's JSON object as its arguments."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace as changed
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, ValidationError, validate_call

import recon
import scanner
from scanner._bench.manual import Connection
from scanner._console import forms
from scanner._console.folder import Folder, WouldReplaceError, file_stem
from scanner._console.forms import BenchForm, Box, JobForm, Photo
from scanner._console.station import BusyError, Station
from scanner._console.views import Views, listed
from scanner._errors import InputError
from scanner._plugins import RECEIVERS, STAGES
from scanner._settings.bench import Bench
from scanner._settings.job import parse_job
from scanner._settings.reader import Document
from scanner._storage.store import Companions

ACTIONS = (
    *("state", "files", "bench", "describe_bench", "connect", "disconnect"),
    *("homing_cautions", "home", "jog", "move", "turn", "spectrum"),
    *("open_job", "preview", "save_job", "start", "resume", "pause", "answer", "stop"),
    *("picture", "photo", "point", "reconstruct", "save_result", "far_field"),
)
_MOST_WAYPOINTS = 20_000
_Json = dict[str, Any]
_Triple = tuple[float, float, float]


class Api:
    def __init__(self, folder: Folder, station: Station) -> None:
        self._folder, self._station, self._views = folder, station, Views(folder)
        self._computing = threading.Lock()
        checked = validate_call(config=ConfigDict(allow_inf_nan=False))
        self._actions: dict[str, Callable[..., _Json | None]] = {name: checked(getattr(self, name)) for name in ACTIONS}

    def call(self, action: str, arguments: _Json) -> _Json:
        try:
            return self._actions[action](**arguments) or {}
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(str(part) for part in first["loc"] if part != "form")
            raise InputError(f"{key}: {first['msg']}. Correct it.") from None

    def state(self) -> _Json:
        station, bench, scan = self._station, self._station.bench, self._station.scan
        return {
            "bench": bench and self._folder.name(bench[0]),
            "activity": station.activity,
            "findings": station.findings,
            "position": station.position_mm,
            "pausing": station.pause.is_set(),
            "scan": scan and {**scan, "error": self._folder.shortened(scan["error"])},
            "messages": list(station.messages.copy()),
        }

    def files(self, settings: bool = True) -> _Json:
        offers = {"receivers": RECEIVERS.built_in, "stages": STAGES.built_in, "methods": list(recon.METHODS)}
        more = {**offers, **self._folder.settings()} if settings else {}
        return {"folder": str(self._folder.root), "scans": self._folder.scans(), **more}

    def bench(self) -> _Json:
        path, bench = self._bench()
        return forms.bench_facts(bench, path)

    def describe_bench(self, form: BenchForm, replace: bool = False) -> _Json:
        document = forms.bench_document(form, self._folder)
        self._folder.bench(document)
        self._folder.write({document.path: document.text.encode()}, replace)
        return {"file": self._folder.name(document.path)}

    def connect(self, file: str = "", example: str = "") -> None:
        path = self._folder.adopt_example(example) if example else self._folder.path(file)
        self._station.connect(path, self._folder.bench(Document.read(path)))

    def disconnect(self) -> None:
        self._station.disconnect()

    def homing_cautions(self, keep_outs: list[Box]) -> _Json:
        return {"cautions": self._steer("checking", keep_outs, Connection.homing_cautions)}

    def home(self, keep_outs: list[Box]) -> None:
        self._steer("homing", keep_outs, Connection.home)

    def jog(self, by: _Triple, keep_outs: list[Box]) -> None:
        self._steer("moving", keep_outs, lambda connection: connection.jog(np.array(by) / 1e3))

    def move(self, to: _Triple, keep_outs: list[Box]) -> None:
        self._steer("moving", keep_outs, lambda connection: connection.move_to(np.array(to) / 1e3))

    def turn(self, orientation: str, keep_outs: list[Box]) -> None:
        self._steer("moving", keep_outs, lambda connection: connection.turn(orientation))

    def spectrum(self, start: str, stop: str) -> _Json:
        span_hz = forms.frequency_hz(start), forms.frequency_hz(stop)
        found = self._station.listen(lambda connection: connection.spectrum(*span_hz))
        levels = listed(found.levels_dbm)
        return {"frequencies_hz": found.frequencies_hz.tolist(), "levels": levels, "peaks_hz": found.peaks_hz}

    def open_job(self, file: str) -> _Json:
        """A job that says more than the form can is run as it is written."""
        path, (bench_path, bench) = self._folder.path(file), self._bench()
        job = self._folder.job(Document.read(path))
        form, editable = forms.job_form(job, path.stem), False
        with suppress(InputError):
            again, apart = (
                form and parse_job(forms.job_document(form, bench, bench_path, self._folder)),
                {"name", "bench"},
            )
            editable = again is not None and again.model_dump(exclude=apart) == job.model_dump(exclude=apart)
        return {"form": form and form.model_dump(), "editable": editable, "photo": forms.read_photo(path, self._folder)}

    def preview(self, form: JobForm | None = None, file: str = "") -> _Json:
        bench_path, bench = self._checked_bench()
        if form is None:
            self._folder.job(Document.read(path := self._folder.path(file)))
            found = scanner.preview(path, bench=bench_path)
        else:
            found = self._preview_of(forms.job_document(form, bench, bench_path, self._folder), bench_path)
        return {
            "total": len(found.points_m),
            "duration_s": found.duration_s,
            "advice": found.advice,
            "text": found.text,
            "path": listed(found.path_m[:_MOST_WAYPOINTS, :2] * 1e3),
            "points": listed(found.points_m[:_MOST_WAYPOINTS, :2] * 1e3),
        }

    def save_job(self, form: JobForm, photo: Photo | None = None, replace: bool = False) -> _Json:
        bench_path, bench = self._checked_bench()
        document = forms.job_document(form, bench, bench_path, self._folder)
        self._preview_of(document, bench_path)
        self._folder.write({document.path: document.text.encode(), **forms.photo_files(document.path, photo)}, replace)
        return {"file": self._folder.name(document.path)}

    def start(self, job: str) -> _Json:
        self._checked_bench()
        self._folder.job(Document.read(path := self._folder.path(job)))
        out = self._folder.new_scan(file_stem(path.stem))
        self._station.measure(self._folder.name(out), lambda connection, **hooks: connection.run(path, out, **hooks))
        return {"file": self._folder.name(out)}

    def resume(self, file: str) -> None:
        self._checked_bench()
        path = self._folder.scan(file)
        if stored := self._stored_job(path):
            # A resumption reads the job's file again, if that still exists.
            if self._folder.path(stored.path).exists():
                self._folder.job(changed(Document.read(stored.path), changes=stored.changes))
            self._folder.job(stored)
            runs = self._views.scan(path).record.get("runs")
            if runs and (changes := runs[-1]["bench"].get("changes")):
                self._folder.bench(changed(Document.read(self._bench()[0]), changes=changes))
        self._station.measure(self._folder.name(path), lambda connection, **hooks: connection.resume(path, **hooks))

    def pause(self, on: bool) -> None:
        (self._station.pause.set if on else self._station.pause.clear)()

    def answer(self, number: int) -> None:
        self._station.answer(number)

    def stop(self) -> None:
        self._station.stop()

    def picture(self, file: str, frequency_hz: float | None = None, layer: int | None = None) -> _Json:
        return self._views.picture(self._folder.scan(file), frequency_hz, layer)

    def photo(self, file: str) -> _Json:
        stored = self._stored_job(self._folder.scan(file))
        return {"photo": stored and forms.read_photo(stored.path, self._folder)}

    def point(self, file: str, row: int) -> _Json:
        return self._views.point(self._folder.scan(file), row)

    def reconstruct(self, file: str, frequency_hz: float, method: str, source_z: float, ground: bool) -> None:
        path = self._folder.scan(file)
        options = recon.Options(source_z_m=source_z / 1e3, ground_z_m=0.0 if ground else None)
        if not self._computing.acquire(blocking=False):
            raise BusyError("A reconstruction is being computed. Wait for it.")
        try:
            result = scanner.reconstruct(self._views.scan(path), method, options, frequencies_hz=[frequency_hz])
        finally:
            self._computing.release()
        self._views.unsaved = path, result

    def save_result(self, file: str, replace: bool = False) -> _Json:
        path, unsaved = self._folder.scan(file), self._views.unsaved
        if not unsaved or unsaved[0] != path:
            raise InputError("There is no new result of this scan. Reconstruct first.")
        if (target := Companions(path).result).exists() and not replace:
            raise WouldReplaceError(f"{self._folder.name(target)} exists already. Replace it with this one frequency?")
        scanner.save(unsaved[1], target, force=replace)
        self._views.unsaved = None
        return {"file": self._folder.name(target)}

    def far_field(self, file: str, frequency_hz: float) -> _Json:
        return self._views.far_field(self._folder.scan(file), frequency_hz)

    def _bench(self) -> tuple[Path, Bench]:
        if not (bench := self._station.bench):
            raise InputError("No bench is connected. Choose one under Connect.")
        return bench

    def _checked_bench(self) -> tuple[Path, Bench]:
        """Scans read the bench's file again, so it must still be the one that was checked and connected."""
        path, bench = self._bench()
        if self._folder.bench(Document.read(self._folder.path(path))) != bench:
            raise InputError(f"{path} has changed. Connect to it again.")
        return path, bench

    def _stored_job(self, scan: Path) -> Document | None:
        job = self._views.scan(scan).record.get("job")
        return Document(Path(job["path"]), job["text"], job["changes"]) if job else None

    def _steer(self, activity: str, keep_outs: list[Box], action: Callable[[Connection], Any]) -> Any:
        def steer(connection: Connection) -> Any:
            connection.avoid(
                (box.name, [x / 1e3 for x in box.x], [y / 1e3 for y in box.y], box.top and box.top / 1e3)
                for box in keep_outs
            )
            return action(connection)

        return self._station.act(activity, steer)

    def _preview_of(self, document: Document, bench_path: Path) -> scanner.Preview:
        with tempfile.TemporaryDirectory(prefix="nfscan-") as scratch:
            (path := Path(scratch, document.path.name)).write_text(document.text, encoding="utf-8")
            try:
                return scanner.preview(path, bench=bench_path)
            except InputError as error:
                raise InputError(str(error).replace(f"{path}: ", "")) from None
