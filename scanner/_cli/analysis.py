"""Commands that go from a scan to sources, fields and pictures."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import scanner
from scanner._cli.output import AsJson, Force, option_value, option_values, show, show_json, sources_text, tell, warn
from scanner._errors import InputError
from scanner._units import DECIBELS, FREQUENCY, LENGTH, Dimension


def _text_option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, show_default=False)


def _optional(flag: str, text: str | None, dimension: Dimension) -> float | None:
    return None if text is None else option_value(flag, text, dimension)


def _box(text: str | None) -> Any:
    if text is None:
        return None
    ends_m = option_values("--source-box", text, 6, "-50mm,50mm,-50mm,50mm,-20mm,0")
    return tuple(zip(ends_m[::2], ends_m[1::2], strict=True))


def reconstruct(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An nfscan HDF5 file or a field table.")],
    out: Annotated[Path, _text_option("RESULT.h5", "The result to write.")],
    method: Annotated[
        str,
        _text_option(
            "M", "auto (default), fourier, least-squares, tikhonov, eigenmode, spm, phaseless, coherence or traces."
        ),
    ] = "auto",
    frequency: Annotated[list[str] | None, _text_option("F", "Only this one, such as 2GHz; may be repeated.")] = None,
    source_z: Annotated[str, _text_option("Z", "Height of the sources, such as -1.6mm. [default: 0]")] = "0",
    ground_z: Annotated[str | None, _text_option("Z", "Height of a ground plane. [default: none]")] = None,
    source_step: Annotated[str | None, _text_option("STEP", "Spacing of the source grid.")] = None,
    currents: Annotated[str | None, _text_option("KIND", "electric or magnetic.")] = None,
    regularisation: Annotated[float | None, _text_option("R", "Relative to the largest singular value.")] = None,
    threshold: Annotated[str | None, _text_option("DB", "eigenmode: the thinning threshold, such as -15.")] = None,
    modes: Annotated[int | None, _text_option("L", "eigenmode: the number of eigenmode currents.")] = None,
    rank: Annotated[int | None, _text_option("N", "coherence: the number of independent modes.")] = None,
    variant: Annotated[str | None, _text_option("V", "A form of the method; see its page in docs/.")] = None,
    source_box: Annotated[str | None, _text_option("X0,X1,Y0,Y1,Z0,Z1", "Sources in a box, not a plane.")] = None,
    selections: Annotated[int | None, _text_option("N", "spm: candidates picked at each phase.")] = None,
    starts: Annotated[int | None, _text_option("N", "Without phase: the number of random starts.")] = None,
    stopping: Annotated[str | None, _text_option("RULE", "traces without phase: the stopping rule.")] = None,
    board: Annotated[Path | None, _text_option("FILE", "traces: a board file or a .kicad_pcb.")] = None,
    net: Annotated[list[str] | None, _text_option("NAME", "A net of the KiCad layout; may be repeated.")] = None,
    align: Annotated[list[str] | None, _text_option("KX,KY=X,Y", "A place in KiCad and in the scan; twice.")] = None,
    background: Annotated[Path | None, _text_option("SCAN", "A scan with the device off, to subtract.")] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the sources. What is not given is chosen from the data. A length without a unit is in metres."""
    import recon
    from scanner._boards import parse_alignment
    from scanner._exchange import HDF5_SUFFIXES, check_target
    from scanner._scan import cautions

    if currents not in (None, "electric", "magnetic"):
        raise InputError(f"--currents: {currents!r} is not a kind of current. Choose electric or magnetic.")
    options = recon.Options(
        source_z_m=option_value("--source-z", source_z, LENGTH),
        ground_z_m=_optional("--ground-z", ground_z, LENGTH),
        source_step_m=_optional("--source-step", source_step, LENGTH),
        currents=currents,  # type: ignore[arg-type]
        regularisation=regularisation,
        threshold_db=_optional("--threshold", threshold, DECIBELS),
        modes=modes,
        rank=rank,
        selections=selections,
        starts=starts,
        stopping=stopping and stopping.lower(),
        variant=variant and variant.lower(),
        source_box_m=_box(source_box),
    )
    frequencies_hz = [option_value("--frequency", text, FREQUENCY) for text in frequency] if frequency else None
    check_target(out, HDF5_SUFFIXES, force, (scan,))
    if (net or align) and board is None:
        raise InputError("--net and --align describe a KiCad layout. Name it with --board FILE.kicad_pcb.")
    conductors = (
        scanner.read_board(board, nets=net or (), align=[*map(parse_alignment, align or ())]) if board else None
    )
    data = scanner.open_scan(scan)
    if background:
        data = scanner.subtract_background(data, scanner.open_scan(background))
    warn(cautions(data))
    result = scanner.reconstruct(
        data, method.lower(), options, frequencies_hz=frequencies_hz, board=conductors, progress=_count
    )
    scanner.save(result, out, force=force)
    if frequencies_hz is None and len(result.reconstructions) < len(data.frequencies_hz):
        tell("These are the strongest lines of the spectrum. --frequency chooses others.")
    if as_json:
        show_json(result.summary())
    else:
        show(f"{sources_text(result.summary())}\nResult: {out}")


def _count(done: int, total: int) -> None:
    if total > 1 and sys.stderr.isatty():
        print(f"Frequency {done} of {total}", end="\r" if done < total else "\n", file=sys.stderr, flush=True)


def predict(
    result: Annotated[Path, typer.Argument(metavar="RESULT.h5")],
    at: Annotated[Path, _text_option("TABLE.csv", "A field table; it needs no values.")],
    out: Annotated[Path, _text_option("TABLE.csv", "The same rows, with the model's values.")],
    force: Force = False,
) -> None:
    """Compute the field of the reconstructed sources at other places."""
    from scanner._scan import cautions

    found = scanner.open_result(result)
    warn(cautions(found.scan) + scanner.predict(found, at, out, force=force))
    show(f"Prediction: {out}")


def plot(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan, a field table or a result.")],
    out: Annotated[Path | None, _text_option("FILE.png", "Also .svg or .pdf. [default: FILE with .png]")] = None,
    frequency: Annotated[str | None, _text_option("F", "Such as 2GHz. [default: the strongest]")] = None,
    force: Force = False,
) -> None:
    """Draw amplitude and phase, and for a result the currents and sources."""
    from scanner._storage.hdf5 import is_result

    frequency_hz = _optional("--frequency", frequency, FREQUENCY)
    data = scanner.open_result(file) if is_result(file) else scanner.open_scan(file)
    out = out or file.with_suffix(".png")
    scanner.plot(data, out, frequency_hz=frequency_hz, force=force)
    available_hz = (data.scan if isinstance(data, scanner.Result) else data).frequencies_hz
    if frequency_hz is None and len(available_hz) > 1:
        tell(f"This is the strongest of {len(available_hz)} frequencies. --frequency draws another.")
    show(f"Picture: {out}")
