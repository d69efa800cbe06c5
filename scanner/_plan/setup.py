"""A job and a bench, read and checked against each other."""

from dataclasses import dataclass
from pathlib import Path

from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.grid import Plan, planar
from scanner._plan.steps import Itinerary
from scanner._plan.workspace import Workspace
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import Job, parse_job
from scanner._settings.reader import Document
from scanner._units import millimetres, place


@dataclass(frozen=True)
class Setup:
    job_document: Document
    bench_document: Document
    job: Job
    bench: Bench
    calibration: Calibration
    itinerary: Itinerary

    @property
    def name(self) -> str:
        return self.job.name or self.job_document.path.stem


def read_setup(job_path: PathLike, bench_path: PathLike | None) -> Setup:
    job_document = Document.read(Path(job_path))
    if bench_path is None:
        bench_path = parse_job(job_document).bench
        if bench_path is None:
            raise job_document.mistake(
                "bench", 'No bench is named. Add bench = "FILE.toml" at the top, or use --bench.'
            )
        if not bench_path.is_file():
            raise job_document.mistake("bench", f"There is no file {bench_path}. Name it relative to the job file.")
    return make_setup(job_document, Document.read(Path(bench_path)))


def make_setup(job_document: Document, bench_document: Document, plan: Plan | None = None) -> Setup:
    """Without a plan, the job's grid is laid out. Every point and every way between points is checked."""
    job, bench = parse_job(job_document), parse_bench(bench_document)
    _require_components(job_document, job, bench)
    calibration = Calibration(bench.probe, bench_document)
    calibration.require(job.measure.frequencies_hz)
    workspace = Workspace.of(bench, job.keep_out, min(job.grid.heights_m))
    try:
        if plan is None:
            plan = planar(job)
            if job.grid.skip_keep_outs:
                plan = plan.part(~workspace.blocked(plan.points_m, plan.points_m))
        _require_reachable(plan, workspace, bench_document.path)
        itinerary = Itinerary(plan, bench, workspace)
        list(itinerary.unusual_legs())
    except InputError as error:
        raise InputError(f"{job_document.path}: {error}") from None
    return Setup(job_document, bench_document, job, bench, calibration, itinerary)


def _require_components(document: Document, job: Job, bench: Bench) -> None:
    probe = bench.probe
    offered = [probe.field + axis for axis in ("z" if probe.orientation == "z" else "xy")]
    for component in job.measure.components:
        if component not in offered:
            other_axis = 'orientation = "z"' if component[1] == "z" else "another orientation"
            needed = other_axis if component[0] == probe.field else f'field = "{component[0]}"'
            raise document.mistake(
                "measure.components",
                f"The bench's probe senses {' or '.join(offered)}, not {component}. "
                f"Measure those, or use a bench whose [probe] has {needed}.",
            )


def _require_reachable(plan: Plan, workspace: Workspace, bench_path: Path) -> None:
    points_m = plan.points_m
    if not len(points_m):
        raise InputError("grid: Every point lies in a keep-out. Move the grid, or raise it.")
    outside = workspace.outside(points_m)
    for axis, key in enumerate(("x", "y", "heights")):
        if outside[:, axis].any():
            raise InputError(
                f"grid.{key}: The point {place(points_m[outside[:, axis].argmax()])} is outside the limits of "
                f"{bench_path.name}, which allow {'xyz'[axis]} from {millimetres(workspace.low_m[axis])} to "
                f"{millimetres(workspace.high_m[axis])}. Keep the grid inside them."
            )
    if (inside := workspace.blocked(points_m, points_m)).any():
        first_m = points_m[inside.argmax()]
        raise InputError(
            f"grid: {inside.sum()} points lie in keep-outs or their clearance, the first at {place(first_m)} in "
            f"{workspace.obstacles(first_m, first_m)}. Move or raise the grid, or add skip_keep_outs = true to [grid]."
        )
