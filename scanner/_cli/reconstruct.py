"""The command that finds sources."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import scanner
from scanner._cli.output import (
    AsJson,
    Force,
    option_value,
    option_values,
    optional_value,
    show,
    show_json,
    sources_text,
    tell,
    text_option,
    warn,
)
from scanner._errors import InputError
from scanner._units import DECIBELS, FREQUENCY, LENGTH

if TYPE_CHECKING:
    from scanner._reconstruction import Order, Recipe, Workers

_METHODS = "auto (default), fourier, least-squares, tikhonov, eigenmode, spm, phaseless, coherence, traces or surface."
_BOX = "X0,X1,Y0,Y1,Z0,Z1"


def reconstruct(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An nfscan HDF5 file, a table, or a campaign's folder.")],
    out: Annotated[Path, text_option("RESULT.h5", "The result to write; for a campaign, a folder.")],
    method: Annotated[str, text_option("M", _METHODS)] = "auto",
    frequency: Annotated[list[str] | None, text_option("F", "Only this one, such as 2GHz; may be repeated.")] = None,
    background: Annotated[Path | None, text_option("SCAN", "A scan with the device off, to subtract.")] = None,
    source_z: Annotated[str, text_option("Z", "Height of the sources, such as -1.6mm. [default: 0]")] = "0",
    ground_z: Annotated[str | None, text_option("Z", "Height of a ground plane. [default: none]")] = None,
    source_step: Annotated[str | None, text_option("STEP", "Spacing of the source grid.")] = None,
    source_box: Annotated[str | None, text_option(_BOX, "spm, coherence: sources in a box, not a plane.")] = None,
    currents: Annotated[str | None, text_option("KIND", "electric or magnetic; for surface also both.")] = None,
    regularisation: Annotated[float | None, text_option("R", "Relative to the largest singular value.")] = None,
    variant: Annotated[str | None, text_option("V", "A form of the method; see its page in docs/.")] = None,
    threshold: Annotated[str | None, text_option("DB", "eigenmode: the thinning threshold, such as -15.")] = None,
    modes: Annotated[int | None, text_option("L", "eigenmode: the number of eigenmode currents.")] = None,
    rank: Annotated[int | None, text_option("N", "coherence: the number of independent modes.")] = None,
    selections: Annotated[int | None, text_option("N", "spm: candidates picked at each phase.")] = None,
    starts: Annotated[int | None, text_option("N", "Without phase: the number of random starts.")] = None,
    stopping: Annotated[str | None, text_option("RULE", "traces without phase: the stopping rule.")] = None,
    board: Annotated[Path | None, text_option("FILE", "traces: a board file or a .kicad_pcb.")] = None,
    net: Annotated[list[str] | None, text_option("NAME", "A net of the KiCad layout; may be repeated.")] = None,
    align: Annotated[list[str] | None, text_option("KX,KY=X,Y", "A place in KiCad and in the scan; twice.")] = None,
    mesh: Annotated[str | None, text_option("FILE", "surface: STL, OBJ or Gmsh; or sphere:RADIUS.")] = None,
    mesh_unit: Annotated[str | None, text_option("UNIT", "Of the mesh file. [default: m]")] = None,
    plate: Annotated[str | None, text_option("X,Y[@X,Y,Z]", "surface: a plate of this size [and centre].")] = None,
    box: Annotated[str | None, text_option("X,Y,Z[@X,Y,Z]", "surface: a box of this size [and centre].")] = None,
    magnetic_box: Annotated[str | None, text_option(_BOX, "surface: magnetic currents only in here.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", min=1, help="Processes. [default: all cores]")] = None,
    scheduler: Annotated[str | None, text_option("ADDRESS", "Use this Dask cluster's workers.")] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the sources. What is not given is chosen from the data. A length without a unit is in metres."""
    import recon
    from scanner._boards import parse_alignment
    from scanner._reconstruction import Recipe, cluster_workers, local_workers

    if currents not in (None, "electric", "magnetic", "both"):
        raise InputError(f"--currents: {currents!r} is not a kind of current. Choose electric, magnetic or both.")
    if (net or align) and board is None:
        raise InputError("--net and --align describe a KiCad layout. Name it with --board FILE.kicad_pcb.")
    options = recon.Options(
        source_z_m=option_value("--source-z", source_z, LENGTH),
        ground_z_m=optional_value("--ground-z", ground_z, LENGTH),
        source_step_m=optional_value("--source-step", source_step, LENGTH),
        source_box_m=_box("--source-box", source_box),
        currents=currents,  # type: ignore[arg-type]
        regularisation=regularisation,
        variant=variant and variant.lower(),
        threshold_db=optional_value("--threshold", threshold, DECIBELS),
        modes=modes,
        rank=rank,
        selections=selections,
        starts=starts,
        stopping=stopping and stopping.lower(),
    )
    recipe = Recipe(
        method.lower(),
        options,
        [option_value("--frequency", text, FREQUENCY) for text in frequency] if frequency else None,
        scanner.read_board(board, nets=net or (), align=[*map(parse_alignment, align or ())]) if board else None,
        _mesh(
            [mesh, plate and f"plate:{plate}", box and f"box:{box}"], mesh_unit, _box("--magnetic-box", magnetic_box)
        ),
    )
    targets = _targets(scan, out, force)
    orders = _orders(targets, recipe, background)
    first = next(orders)
    # The scans of a campaign are opened one by one, so the first stands for all in the count.
    tasks = len(first[1].scan.frequencies_hz) * len(targets)
    with cluster_workers(scheduler) if scheduler else local_workers(tasks, workers) as pool:
        summaries = _write(pool, chain([first], orders), tasks)
    if not as_json:
        show("\n".join(f"{sources_text(summary)}\nResult: {path}" for path, summary in summaries.items()))
    else:
        show_json(summaries.get(out) or {"results": [{"result": str(path), **one} for path, one in summaries.items()]})


def _box(flag: str, text: str | None) -> Any:
    if text is None:
        return None
    ends_m = option_values(flag, text, 6, "-50mm,50mm,-50mm,50mm,-20mm,0")
    return tuple(zip(ends_m[::2], ends_m[1::2], strict=True))


def _mesh(choices: list[str | None], unit: str | None, magnetic_box_m: Any) -> Callable[[float], Any] | None:
    specs = list(filter(None, choices))
    if len(specs) > 1 or (not specs and (unit or magnetic_box_m)):
        raise InputError("The method surface takes one of --mesh, --plate and --box. Give exactly one.")
    if not specs:
        return None
    return lambda wavelength_m: scanner.read_mesh(
        specs[0], wavelength_m=wavelength_m, unit=unit, magnetic_box_m=magnetic_box_m
    )


def _targets(scan: Path, out: Path, force: bool) -> dict[Path, Path]:
    """The result of each scan."""
    from scanner._campaign.summary import complete_scans
    from scanner._exchange import HDF5_SUFFIXES, check_target

    targets = {scan: out}
    if (scan / "summary.json").is_file():
        targets = {path: out / f"{path.stem}-result.h5" for path in complete_scans(scan)}
    for target in targets.values():
        check_target(target, HDF5_SUFFIXES, force, tuple(targets))
    return targets


def _orders(targets: dict[Path, Path], recipe: "Recipe", background: Path | None) -> "Iterator[tuple[Path, Order]]":
    from scanner._scan import cautions

    for path, target in targets.items():
        data = scanner.open_scan(path)
        if background:
            data = scanner.subtract_background(data, scanner.open_scan(background))
        warn(cautions(data))
        order = recipe.for_scan(data)
        if recipe.frequencies_hz is None and len(order.scan.frequencies_hz) < len(data.frequencies_hz):
            tell("Taking the strongest lines of the spectrum. --frequency chooses others.")
        del data  # its raw readings are not needed while the order is worked on
        yield target, order


def _write(pool: "Workers", orders: "Iterator[tuple[Path, Order]]", tasks: int) -> dict[Path, dict[str, Any]]:
    """Each reconstruction goes to its file at once, and only its summary stays in memory."""
    from scanner._result import frequency_summary, summary_of
    from scanner._storage.result_file import result_writer

    summaries = {}
    with _progress(tasks) as advance:
        for target, group in groupby(pool.solve(orders), key=lambda solved: solved[0]):
            first, found = next(group), []
            with result_writer(target, first[1].scan, first[1].options) as write:
                for _, _, reconstruction in chain([first], group):
                    write(reconstruction)
                    found.append(frequency_summary(reconstruction))
                    advance()
            summaries[target] = summary_of(first[1].scan, found)
    return summaries


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=total < 2 or not console.is_interactive) as bar:
        yield partial(bar.advance, bar.add_task("Reconstructing", total=total))
