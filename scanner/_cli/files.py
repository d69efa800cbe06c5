"""Commands that look at files and convert them."""

from pathlib import Path
from typing import Annotated, Any

import typer

import scanner
from scanner._cli.output import AsJson, Force, option_value, option_values, show, show_json, sources_text, warn
from scanner._errors import InputError
from scanner._units import FREQUENCY, LENGTH, Dimension, hertz_list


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


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _quantity(flag: str, text: str | None, dimension: Dimension = LENGTH) -> float | None:
    return None if text is None else option_value(flag, text, dimension)


def import_(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files, folders or archives of one scan.")],
    out: Annotated[Path, _option("SCAN.h5", "The scan to write.")],
    frequency: Annotated[str | None, _option("F", "Such as 2.45GHz. Of several, it picks one.")] = None,
    component: Annotated[
        str | None, _option("C", "What the probe sensed, such as Hx. Of several, it picks one.")
    ] = None,
    height: Annotated[str | None, _option("L", "Of the probe above the device, such as 5mm.")] = None,
    height_offset: Annotated[str | None, _option("L", "Added to the file's z.")] = None,
    height_scale: Annotated[float, _option("N", "Multiplies the file's z, before the offset.")] = 1.0,
    length_unit: Annotated[str | None, _option("U", "Of positions: mm, in, ..., or a step such as 5mm.")] = None,
    frequency_unit: Annotated[str | None, _option("U", "Hz, kHz, MHz or GHz.")] = None,
    phase_unit: Annotated[str | None, _option("U", "deg or rad.")] = None,
    unit: Annotated[str | None, _option("U", "Of values: dBuV, dBm, dBuV/m, dBuA/m, V/m, A/m, V, dB, linear.")] = None,
    columns: Annotated[str | None, _option("LIST", "All in order, as x_mm,y_mm,-,real,imag; or as x=Pos A.")] = None,
    parts: Annotated[str | None, _option("A,B", "Two columns a frequency: real,imag or magnitude,phase.")] = None,
    parameter: Annotated[str | None, _option("S", "Of Touchstone files, such as S21.")] = None,
    folder: Annotated[str | None, _option("NAME", "The scan's folder, where there are several.")] = None,
    conjugate: Annotated[bool, typer.Option("--conjugate", help="Turn the phase's sign, from exp(-jwt).")] = False,
    decimal: Annotated[str | None, _option("MARK", "point or comma.")] = None,
    encoding: Annotated[str | None, _option("NAME", "Such as cp1251.")] = None,
    calibrated: Annotated[
        bool | None, typer.Option("--calibrated/--uncalibrated", help="Whether the values are V/m or A/m.")
    ] = None,
    probe_length: Annotated[str | None, _option("L", "Of a dipole probe, such as 15mm.")] = None,
    background: Annotated[Path | None, _option("FILE", "A scan with the device off, to subtract.")] = None,
    name: Annotated[str | None, _option("TEXT", "Of the device.")] = None,
    force: Force = False,
) -> None:
    """Make a scan from tables, a file for each point, Feko, CST or HFSS exports, or IEC 61967-1-1 XML.

    Try it without options first: it names all that the files do not say.
    """
    from scanner._exchange import HDF5_SUFFIXES, check_target
    from scanner._formats.load import import_scan
    from scanner._info import facts_of, facts_text

    check_target(out, HDF5_SUFFIXES, force, (*files, *([background] if background else [])))
    scan = import_scan(
        files,
        frequency_hz=_quantity("--frequency", frequency, FREQUENCY),
        component=component,
        height_m=_quantity("--height", height),
        height_offset_m=_quantity("--height-offset", height_offset) or 0.0,
        height_scale=height_scale,
        length_unit=length_unit,
        frequency_unit=frequency_unit,
        phase_unit=phase_unit,
        unit=unit,
        columns=columns,
        parts=parts,
        parameter=parameter,
        folder=folder,
        conjugate=conjugate,
        decimal=decimal,
        encoding=encoding,
        calibrated=calibrated,
        probe_length_m=_quantity("--probe-length", probe_length),
        background=background,
        name=name,
    )
    scanner.save(scan, out, force=force)
    show(f"Scan: {out}, {scan.total} points at {hertz_list(scan.frequencies_hz)}")
    facts = facts_of(scan)
    show(facts_text({**facts, "warnings": []}))
    if scan.background is not None:
        show(
            f"{'Background:':13}{background or scan.record.get('imported', {}).get('background', 'its own')}, taken out"
        )
    warn(facts["warnings"])
    if facts["z_m"][0] == 0 and not scan.points_m[:, 2].any():
        warn(["The points lie at z = 0, where the device is taken to be. Give their height with --height."])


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
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan or a result.")],
    out: Annotated[Path, _option("FILE.csv", "The ending chooses: .csv .mat .npz .xml .nfs .h5, .nfd (HFSS), .vtu.")],
    huygens: Annotated[bool, typer.Option("--huygens", help="E and H on a box, in place of dipoles.")] = False,
    margin: Annotated[str | None, _option("L", "From the sources to the box. The default is the probe's.")] = None,
    step: Annotated[str | None, _option("L", "Between the points of the box.")] = None,
    force: Force = False,
) -> None:
    """Write a scan for other programs, or a result's sources as a list of dipoles or a Huygens box."""
    from scanner._exchange import export_cautions
    from scanner._files import check_output
    from scanner._storage.hdf5 import is_result

    check_output(out, force, (file,))
    margin_m, step_m = _quantity("--margin", margin), _quantity("--step", step)
    data = scanner.open_result(file) if is_result(file) else scanner.open_scan(file)
    written = scanner.save(data, out, huygens=huygens, margin_m=margin_m, step_m=step_m, force=force)
    warn(export_cautions(data, out))
    show(f"Written: {', '.join(map(str, written))}")
