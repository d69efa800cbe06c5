"""The commands for reports and comparisons."""

from pathlib import Path
from typing import Annotated

import typer

from scanner._cli.output import AsJson, Force, option_value, show, show_json, text_option
from scanner._units import LENGTH

Distance = Annotated[str, typer.Option(metavar="D", help="Of the antenna, for the distant emission.")]
Ground = Annotated[
    bool | None,
    typer.Option("--ground/--free-space", help="The test site. [default: ground up to 1 GHz]", show_default=False),
]


def report(
    file: Annotated[Path, typer.Argument(metavar="FILE|DIR", help="A scan, table or result, or a campaign's folder.")],
    out: Annotated[Path | None, text_option("REPORT.html", "[default: FILE with .html, or DIR/report.html]")] = None,
    limit: Annotated[
        str, typer.Option(metavar="L", help="cispr32-a, cispr32-b, fcc15-a, fcc15-b, a table, or none.")
    ] = "cispr32-b",
    distance: Distance = "3m",
    ground: Ground = None,
    no_reconstruct: Annotated[bool, typer.Option("--no-reconstruct", help="Use a stored result, or none.")] = False,
    force: Force = False,
) -> None:
    """Write one HTML file: the finding, then maps, spectrum, set-up, calibration, flags and drift."""
    from scanner import _report

    out = out or (file / "report.html" if file.is_dir() else file.with_suffix(".html"))
    _report.report(
        file,
        out,
        limit=None if limit.lower() == "none" else limit,
        distance_m=option_value("--distance", distance, LENGTH),
        ground=ground,
        reconstruct=not no_reconstruct,
        force=force,
    )
    show(f"Report: {out}")


def compare(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="A scan, table or result.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The same after the fix.")],
    out: Annotated[Path | None, text_option("FILE.png", "A picture (.png, .svg, .pdf) or a page (.html).")] = None,
    distance: Distance = "3m",
    ground: Ground = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Show what a fix has changed, in dB: near the device, and for results at a distance."""
    from scanner import _compare
    from scanner._exchange import check_target

    if out:
        check_target(out, _compare.SUFFIXES, force, (before, after))
    found = _compare.compare(before, after, distance_m=option_value("--distance", distance, LENGTH), ground=ground)
    if out:
        found.save(out, force=force)
    if as_json:
        show_json(found.summary())
        return
    show(str(found))
    if out:
        show(f"Comparison: {out}")
