"""Commands that look at files and convert them."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import scanner
from scanner._cli.output import AsJson, Force, option_value, option_values, show, show_json, sources_text, warn
from scanner._errors import InputError
from scanner._units import LENGTH, hertz_list


def init(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path(), force: Force = False) -> None:
    """Copy the example benches, jobs and probe tables into a folder."""
    show("\n".join(map(str, scanner.init(folder, force=force))))
    show(f'Try: nfscan run "{folder / "jobs" / "cw-dipoles.toml"}" --out scan.h5')


def info(file: Annotated[Path, typer.Argument(metavar="SCAN.h5")], as_json: AsJson = False) -> None:
    """Say what a scan holds and whether it is complete. It also reads running scans, tables and results."""
    from scanner._info import facts_of, facts_text
    from scanner._storage.hdf5 import is_result

    result = scanner.open_result(file) if is_result(file) else None
    facts = facts_of(result.scan if result else scanner.open_scan(file))
    if as_json:
        show_json({**facts, **({"result": result.summary()} if result else {})})
    else:
        show(facts_text(facts) + (f"\n{sources_text(result.summary())}" if result else ""))


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A field table.")],
    out: Annotated[Path, typer.Option(metavar="SCAN.h5", help="The scan to write.")],
    uncalibrated: Annotated[bool, typer.Option("--uncalibrated", help="The values are not in V/m or A/m.")] = False,
    probe_length: Annotated[str | None, typer.Option(metavar="L", help="Of a dipole probe, such as 15mm.")] = None,
    background: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A scan with the device off, to subtract.")
    ] = None,
    force: Force = False,
) -> None:
    """Turn a field table into a scan."""
    from scanner._exchange import HDF5_SUFFIXES, check_target

    check_target(out, HDF5_SUFFIXES, force, (file,))
    scan = scanner.open_scan(file)
    if background:
        scan = scanner.subtract_background(scan, scanner.open_scan(background))
    length_m = scan.probe_length_m if probe_length is None else option_value("--probe-length", probe_length, LENGTH)
    if length_m < 0:
        raise InputError("--probe-length: A length cannot be negative. Write it like 15mm.")
    scanner.save(
        replace(scan, calibrated=scan.calibrated and not uncalibrated, probe_length_m=length_m), out, force=force
    )
    show(f"Scan: {out}, {scan.total} points at {hertz_list(scan.frequencies_hz)}")


def combine(
    face: Annotated[
        list[str], typer.Option(metavar="NAME=SCAN", help="top, bottom, front, back, left or right; repeated.")
    ],
    box: Annotated[str, typer.Option(metavar="X,Y,Z", help="The size of the device, such as 400mm,300mm,250mm.")],
    out: Annotated[Path, typer.Option(metavar="SCAN.h5", help="The scan to write.")],
    force: Force = False,
) -> None:
    """Join dual-probe scans of several faces of a box into one scan, for one model."""
    from scanner._exchange import HDF5_SUFFIXES, check_target
    from scanner._scan import cautions

    size_m = option_values("--box", box, 3, "400mm,300mm,250mm")
    paths = {name.strip().lower(): Path(path) for name, _, path in (entry.partition("=") for entry in face) if path}
    if len(paths) < len(face):
        raise InputError("--face: Name each face once, like --face top=top.h5 --face front=front.h5.")
    check_target(out, HDF5_SUFFIXES, force, tuple(paths.values()))
    scan = scanner.combine_faces({name: scanner.open_scan(path) for name, path in paths.items()}, size_m)
    scanner.save(scan, out, force=force)
    warn(cautions(scan))
    show(f"Scan: {out}, {len(paths)} faces")


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Its ending chooses the format: .csv or .h5.")],
    force: Force = False,
) -> None:
    """Write the good readings of a scan as a field table."""
    from scanner._files import check_output
    from scanner._scan import cautions

    check_output(out, force, (file,))
    scan = scanner.open_scan(file)
    scanner.save(scan, out, force=force)
    warn(cautions(scan))
    show(f"Written: {out}")
