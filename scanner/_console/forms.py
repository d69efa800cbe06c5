"""The page's forms, and the ordinary settings files that they become. Forms count in mm."""

import base64
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BaseModel, ConfigDict, Field

from scanner import _units as units
from scanner._console.folder import Folder, example_jobs, file_stem
from scanner._errors import InputError
from scanner._files import read_text
from scanner._frames import PLANE
from scanner._plan.grid import grid_shape
from scanner._settings.bench import Bench
from scanner._settings.job import Job
from scanner._settings.reader import Document
from scanner._settings.stage import KeepOut

PHOTO_BYTES = 8 << 20
_JPEG_URL, _JPEG_START = "data:image/jpeg;base64,", b"\xff\xd8\xff"
_Words = Annotated[str, Field(max_length=200)]
_Span = tuple[float, float]


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Box(_Form):
    name: _Words
    x: _Span
    y: _Span
    top: float | None = None


class JobForm(_Form):
    name: _Words
    frequencies: Annotated[str, Field(max_length=4000)]  # "1 GHz, 2 GHz", or "1 GHz to 2 GHz in 11"
    components: list[_Words]
    bandwidth: _Words
    settle: _Words
    x: _Span
    y: _Span
    step: float
    heights: list[float]
    keep_outs: Annotated[list[Box], Field(max_length=50)] = []
    method: _Words = "auto"  # empty for no reconstruction
    source_z: float = 0.0
    ground: bool = False
    background: bool = False


class Photo(_Form):
    url: str
    points: Annotated[list[tuple[float, float, float, float]], Field(min_length=2, max_length=20)]  # px, px, mm, mm


class AxisForm(_Form):
    origin: float
    low: float
    high: float
    reversed: bool = False


class BenchForm(_Form):
    name: _Words
    receiver: _Words
    resource: _Words
    mode: Literal["reference", "s21"]
    stage: _Words
    port: _Words
    home: bool
    speed: float
    x: AxisForm
    y: AxisForm
    z: AxisForm | None
    field: Literal["E", "H"]
    orientation: Literal["x", "y", "z"]
    factor: _Words = ""


def job_document(form: JobForm, bench: Bench, bench_path: Path, folder: Folder) -> Document:
    path = folder.path(f"jobs/{file_stem(form.name)}.toml")
    measure = {"frequencies": _frequencies(form.frequencies), "components": form.components, "settle": form.settle}
    grid = {"x": _span(form.x), "y": _span(form.y), "step": _mm(form.step), "heights": [*map(_mm, form.heights)]}
    table: dict[str, Any] = {
        "name": form.name,
        "bench": Path(os.path.relpath(bench_path, path.parent)).as_posix(),
        "measure": measure,
        "grid": grid | {"skip_keep_outs": True},
    }
    dual_probe = bench.reference and bench.receiver.captures
    (table.setdefault("coherence", {}) if dual_probe else measure)["bandwidth"] = form.bandwidth
    if not bench.receiver.has_phase:
        table["measure"] |= {"whole_spectrum": isinstance(measure["frequencies"], dict), "background": form.background}
    for box in form.keep_outs:
        top = {} if box.top is None else {"top": _mm(box.top)}
        table.setdefault("keep_out", []).append({"name": box.name, "x": _span(box.x), "y": _span(box.y), **top})
    if form.method:
        ground = {"ground_z": "0 mm"} if form.ground else {}
        table["reconstruct"] = {"method": form.method, "source_z": _mm(form.source_z), **ground}
    return Document(path, tomli_w.dumps(table))


def job_form(job: Job, stem: str) -> JobForm | None:
    """As much of a planar job as the form can hold."""
    if not (grid := job.grid):
        return None
    measure, settings, all_hz = job.measure, job.reconstruct, job.measure.frequencies_hz
    as_range = measure.whole_spectrum or len(all_hz) > 12
    return JobForm(
        name=(job.name or stem)[:200],
        frequencies=(
            f"{_hz(all_hz[0])} to {_hz(all_hz[-1])} in {len(all_hz)}" if as_range else ", ".join(map(_hz, all_hz))
        ),
        components=list(measure.components),
        bandwidth=_hz(job.coherence.bandwidth_hz if job.coherence else measure.bandwidth_hz),
        settle=f"{measure.settle_s * 1e3:g} ms",
        x=_span_mm(grid.x_m),
        y=_span_mm(grid.y_m),
        step=_in_mm(grid.step_m[0]),
        heights=[_in_mm(height_m) for height_m in grid.heights_m],
        keep_outs=[box_of(keep_out) for keep_out in job.keep_out[:50]],
        method=settings.method if settings else "",
        source_z=_in_mm(job.source_z_m),
        ground=bool(settings and settings.ground_z_m == 0),
        background=measure.background,
    )


def box_of(keep_out: KeepOut) -> Box:
    top = _in_mm(keep_out.top_m) if math.isfinite(keep_out.top_m) else None
    return Box(name=keep_out.name[:200], x=_span_mm(keep_out.x_m), y=_span_mm(keep_out.y_m), top=top)


def suggested_form(bench: Bench, bench_path: Path) -> dict[str, Any] | None:
    """An example bench starts from the settings of the smallest example job that was written for it."""
    forms = []
    for path, job in example_jobs(bench_path.name) if bench.simulation else ():
        if form := job_form(job, path.stem):
            # Without its board, such a job would sample too coarsely.
            needs_board = bool(job.reconstruct and job.reconstruct.board)
            forms.append((needs_board, math.prod(grid_shape(job)), form))
    if not forms:
        return None
    form = min(forms, key=lambda entry: entry[:2])[2]
    rounded = {"x": [*map(round, form.x)], "y": [*map(round, form.y)], "step": round(form.step, 1)}
    heights = [round(height, 1) for height in form.heights]
    return form.model_dump() | rounded | {"heights": heights, "method": form.method or "auto"}


def bench_facts(bench: Bench, bench_path: Path) -> dict[str, Any]:
    """What the page needs to draw a bench and to offer what it can do."""
    side, probe, frame = bench.sides["probe"], bench.probe, bench.stage.frame
    normal = probe.orientation not in (None, *frame.orientations)
    return {
        "name": bench.name or bench_path.stem,
        "simulated": bool(bench.simulation),
        "planar": frame is PLANE,
        "limits": [_span_mm(span) if math.isfinite(span[0]) else None for span in side.spans],
        "lifts": bench.stage.lifts,
        "turns": bool(bench.stage.turn) and not normal,
        "homes": any(side.stage.home for side in bench.sides.values()),
        "height": probe.height_m and _in_mm(probe.height_m),
        "keep_outs": [box_of(keep_out).model_dump() for keep_out in bench.keep_out],
        "components": [probe.field + axis for axis in (["z"] if normal else frame.orientations)],
        "mounted": probe.field + (probe.orientation or frame.orientations[1]),
        "receiver": "digitizer" if bench.receiver.captures else "network" if bench.receiver.has_phase else "spectrum",
        "transmits": bench.receiver.mode == "s21",
        "suggested": suggested_form(bench, bench_path),
    }


def bench_document(form: BenchForm, folder: Folder) -> Document:
    axes = {name: axis for name in "xyz" if (axis := getattr(form, name))}
    mode = {} if form.receiver in ("spectrum-analyzer", "keysight-infiniivision") else {"mode": form.mode}
    mounts = {n: {"axis": n.upper(), "origin": _mm(a.origin), "reversed": a.reversed} for n, a in axes.items()}
    stage = {"driver": form.stage, "port": form.port, "home": form.home, "speed": f"{form.speed:g} mm/s"}
    factor = {"factor": form.factor} if form.factor.strip() else {}
    table = {
        "name": form.name,
        "receiver": {"driver": form.receiver, "resource": form.resource, **mode},
        "stage": stage | mounts,
        "limits": {name: _span((axis.low, axis.high)) for name, axis in axes.items()},
        "probe": {"field": form.field, "orientation": form.orientation, **factor},
    }
    return Document(folder.path(f"benches/{file_stem(form.name)}.toml"), tomli_w.dumps(table))


def photo_files(job_path: Path, photo: Photo | None) -> dict[Path, bytes | None]:
    picture, alignment = _photo_paths(job_path)
    if photo is None:
        return {picture: None, alignment: None}
    data = b""
    with suppress(ValueError):
        data = base64.b64decode(photo.url.removeprefix(_JPEG_URL), validate=True)
    if not data.startswith(_JPEG_START) or len(data) > PHOTO_BYTES:
        raise InputError(f"The photo must be a JPEG picture of at most {PHOTO_BYTES >> 20} MB. Choose another.")
    return {picture: data, alignment: json.dumps({"points": photo.points}).encode()}


def read_photo(job_path: str | Path, folder: Folder) -> dict[str, Any] | None:
    with suppress(InputError, OSError, ValueError, KeyError, TypeError, RecursionError):
        picture, alignment = map(folder.path, _photo_paths(folder.path(job_path)))
        if picture.stat().st_size <= PHOTO_BYTES:
            url = _JPEG_URL + base64.b64encode(picture.read_bytes()).decode()
            return Photo(url=url, points=json.loads(read_text(alignment, 1 << 20))["points"]).model_dump()
    return None


def frequency_hz(text: str) -> float:
    try:
        return units.parse(text, units.FREQUENCY)
    except ValueError as error:
        raise InputError(str(error)) from None


def _photo_paths(job_path: Path) -> tuple[Path, Path]:
    return job_path.with_suffix(".photo.jpg"), job_path.with_suffix(".photo.json")


def _frequencies(text: str) -> list[str] | dict[str, Any]:
    start, is_range, rest = text.partition(" to ")
    if not is_range:
        # A comma between digits is a decimal mark.
        parts = "".join(
            ";" if letter == "," and not before.isdigit() else letter
            for before, letter in zip(" " + text, text, strict=False)
        )
        return [part.strip() for part in parts.split(";") if part.strip()]
    stop, _, points = rest.partition(" in ")
    if not (points.strip().isdecimal() and len(points) < 10):
        raise InputError("A range of frequencies needs its number of points. Write it like 1 GHz to 2 GHz in 11.")
    return {"start": start.strip(), "stop": stop.strip(), "points": int(points)}


def _hz(value_hz: float) -> str:
    scale, unit = next(pair for pair in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (0, "Hz")) if value_hz >= pair[0])
    return f"{value_hz / (scale or 1):.12g} {unit}"


def _mm(value_mm: float) -> str:
    return f"{value_mm:z.10g} mm"


def _span(span_mm: _Span) -> list[str]:
    return [_mm(value_mm) for value_mm in sorted(span_mm)]


def _in_mm(length_m: float) -> float:
    return round(length_m * 1e3, 6)


def _span_mm(span_m: _Span) -> _Span:
    return _in_mm(span_m[0]), _in_mm(span_m[1])
