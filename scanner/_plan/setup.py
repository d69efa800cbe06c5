"""A job and a bench, read and checked against each other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import recon
import scanner
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._plan.adaptive import AdaptivePoints
from scanner._plan.arm import MOTOR_STEP_M, Arm
from scanner._plan.grid import Plan, serpentine
from scanner._plan.itinerary import Itinerary
from scanner._plan.references import References
from scanner._plan.workspace import Workspace
from scanner._reconstruction import Recipe
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.job import Job, Reconstruct, parse_job
from scanner._settings.reader import Document
from scanner._units import SPEED_OF_LIGHT_M_S, place

SKIP_KEEP_OUTS = "Move or raise the grid, or add skip_keep_outs = true to [grid]."


@dataclass(frozen=True)
class Setup:
    job_document: Document
    bench_document: Document
    job: Job
    bench: Bench
    calibration: Calibration
    itinerary: Itinerary
    references: References | None  # if the scan places the reference probe
    adaptive: AdaptivePoints | None

    @property
    def name(self) -> str:
        return self.job.name or self.job_document.path.stem


def read_setup(job_path: PathLike, bench_path: PathLike | None, changes: Mapping[str, Any] | None = None) -> Setup:
    """`changes` sets dotted keys of the job, or of the bench if they start with "bench."."""
    of_bench = {key.removeprefix("bench."): value for key, value in (changes or {}).items() if key.startswith("bench.")}
    of_job = {key: value for key, value in (changes or {}).items() if not key.startswith("bench.")}
    job_document = replace(Document.read(Path(job_path)), changes=of_job)
    if bench_path is None:
        bench_path = parse_job(job_document).bench
        if bench_path is None:
            raise job_document.mistake(
                "bench", 'No bench is named. Add bench = "FILE.toml" at the top, or use --bench.'
            )
        if not bench_path.is_file():
            raise job_document.mistake("bench", f"There is no file {bench_path}. Name it relative to the job file.")
    return make_setup(job_document, replace(Document.read(Path(bench_path)), changes=of_bench))


def make_setup(job_document: Document, bench_document: Document, plan: Plan | None = None) -> Setup:
    """Without a plan, the job's is laid out. Every point and every way between points is checked."""
    job, bench = parse_job(job_document), parse_bench(bench_document)
    calibration = Calibration(bench.probe, bench_document)
    calibration.require(job.frequencies_hz)
    try:
        _require_equipment(job, bench)
        _require_method(job, bench)
        arms = _arms(job, bench)
        workspace, grid = arms["probe"].workspace, serpentine(job)
        if job.grid and job.grid.skip_keep_outs:
            grid = grid.part(~workspace.blocked(grid.points_m, grid.points_m))
        _require_reachable(grid, arms["probe"], bench_document.path)
        references = References(job, grid, arms) if bench.reference else None
        adaptive = AdaptivePoints(job, grid, bench.probe.length_m) if job.adaptive else None
        planner = adaptive or references
        plan = plan or (planner.first_plan() if planner else grid)
        if references and plan.ref_points_m is None:
            plan = plan.against(job.reference[0].at_m, job.reference[0].component)
        _require_reachable(plan, arms["probe"], bench_document.path)
        if "reference" in arms and plan.ref_points_m is not None and plan.ref_components is not None:
            _require_reachable(Plan(plan.ref_points_m, plan.ref_components), arms["reference"], bench_document.path)
        itinerary = Itinerary(plan, arms).checked()
    except InputError as error:
        raise InputError(f"{job_document.path}: {error}") from None
    return Setup(job_document, bench_document, job, bench, calibration, itinerary, references, adaptive)


def _arms(job: Job, bench: Bench) -> dict[str, Arm]:
    heights_m = {*job.lattice.levels_m, *(placement.at_m[2] for placement in job.reference)}
    components = {*job.measure.components, *(placement.component for placement in job.reference)}
    apart_m = bench.reference.min_distance_m + MOTOR_STEP_M if bench.reference else 0.0
    keep_outs = (*bench.keep_out, *job.keep_out)
    return {
        name: Arm(
            name,
            side,
            Workspace.of(side, keep_outs, min(heights_m)),
            apart_m,
            bench.probe,
            turns=len(components) > 1,
            lifts=max(heights_m) - min(heights_m) > MOTOR_STEP_M,
        )
        for name, side in bench.sides.items()
    }


def _require_equipment(job: Job, bench: Bench) -> None:
    probe, frame = bench.probe, bench.stage.frame
    if job.lattice.frame is not frame:
        raise InputError(
            f"{job.lattice.frame.section}: The bench's stage moves in {', '.join(frame.coordinates)}. Give the job a "
            f"[{frame.section}], or use a bench with the axes {' and '.join(job.lattice.frame.coordinates[:2])}."
        )
    normal = probe.orientation not in (None, *frame.orientations)
    offered = [probe.field + axis for axis in (["z"] if normal else frame.orientations)]
    wanted = [("measure.components", name) for name in job.measure.components]
    for key, component in wanted + [("reference.component", placement.component) for placement in job.reference]:
        if component not in offered:
            other_axis = 'orientation = "z"' if component[1] == "z" else "another orientation"
            needed = other_axis if component[0] == probe.field else f'field = "{component[0]}"'
            raise InputError(
                f"{key}: The bench's probe senses {' or '.join(offered)}, not {component}. "
                f"Measure those, or use a bench whose [probe] has {needed}."
            )
    for key, given in (
        ("whole_spectrum", job.measure.whole_spectrum),
        ("hold", job.measure.hold_s),
        ("background", job.measure.background),
    ):
        if given and bench.receiver.has_phase:
            raise InputError(f"measure.{key}: This is for spectrum analyzers, and the bench has none. Remove the key.")
    if job.adaptive and (bench.reference or not bench.receiver.has_phase):
        raise InputError(
            "adaptive: This needs phase from a fixed reference or from S21. Remove it, or use such a bench."
        )
    if job.coherence and not bench.receiver.captures:
        raise InputError(
            f"coherence: The bench's {bench.receiver.driver} cannot record over time. "
            'Use a bench whose receiver is "cross-domain" or "keysight-infiniivision".'
        )
    if (job.coherence or job.reference) and not bench.reference:
        raise InputError(
            f"{'coherence' if job.coherence else 'reference'}: The job places the reference probe, and the bench has "
            'none that can be placed. Add a [reference] section with min_distance = "30 mm" to the bench.'
        )
    if bench.reference and not (job.coherence or job.reference):
        raise InputError(
            "reference: The bench's reference probe can move, so the job must say where it stands. "
            'Add a [reference] section with at = ["0 mm", "0 mm", "10 mm"] and component.'
        )


def recipe_of(settings: Reconstruct) -> Recipe:
    def mesh(wavelength_m: float) -> "recon.Mesh":
        where: dict[str, Any] = {"unit": settings.mesh_unit, "magnetic_box_m": settings.magnetic_box_m}
        return scanner.read_mesh(str(settings.mesh), wavelength_m=wavelength_m, **where)

    board = scanner.read_board(settings.board) if settings.board else None
    return Recipe(settings.method, settings.options(), settings.frequencies_hz, board, mesh if settings.mesh else None)


def _require_method(job: Job, bench: Bench) -> None:
    """A reconstruction that cannot work is refused before the scan, not after it."""
    if settings := job.reconstruct:
        data: Any = "pairs" if job.coherence else "phase" if bench.receiver.has_phase else "magnitudes"
        try:
            geometry = {"has_board": bool(settings.board), "has_mesh": bool(settings.mesh)}
            recon.check_method(settings.method, data, settings.options(), **geometry)
            if mesh := recipe_of(settings).mesh:
                mesh(SPEED_OF_LIGHT_M_S / job.frequencies_hz[-1])
        except (recon.ReconstructionError, InputError) as error:
            raise InputError(f"reconstruct: {error}") from None


def _require_reachable(plan: Plan, arm: Arm, bench_path: Path) -> None:
    points_m, workspace, frame = plan.points_m, arm.workspace, arm.side.stage.frame
    if not len(points_m):
        raise InputError("grid: Every point lies in a keep-out. Move the grid, or raise it.")
    outside = workspace.outside(points_m)
    for axis, key in enumerate((*frame.coordinates[:2], frame.levels)):
        if outside[:, axis].any():
            raise InputError(
                f"{frame.section}.{key}: The point {frame.place_text(points_m[outside[:, axis].argmax()])} is "
                "outside the limits of "
                f"{bench_path.name}, which allow {frame.coordinates[axis]} from "
                f"{frame.value_text(axis, workspace.low_m[axis])} to "
                f"{frame.value_text(axis, workspace.high_m[axis])}. Keep the grid inside them."
            )
    if (inside := workspace.blocked(points_m, points_m)).any():
        first_m = points_m[inside.argmax()]
        raise InputError(
            f"grid: {inside.sum()} points lie in keep-outs or their clearance, the first at {place(first_m)} in "
            f"{workspace.obstacles(first_m, first_m)}. {SKIP_KEEP_OUTS}"
        )
