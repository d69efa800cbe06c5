"""The command for campaigns."""

from pathlib import Path
from typing import Annotated

import typer

import scanner
from scanner._cli.output import AsEvents, AsJson, show, show_json
from scanner._errors import InputError


def campaign(
    file: Annotated[Path, typer.Argument(metavar="CAMPAIGN.toml")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the scans, the log and the summary.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check every job and estimate the duration.")] = False,
    events: AsEvents = False,
    as_json: AsJson = False,
) -> None:
    """Run many jobs unattended. Run again, it goes on where it stopped."""
    from scanner._campaign.summary import summary_text
    from scanner._cli.watch import Terminal

    if out is None and not dry_run:
        raise InputError("The campaign needs a folder. Add --out DIR, or --dry-run to check it only.")
    with Terminal(events, quiet=True).attached() as hooks:
        summary = scanner.run_campaign(
            file, out or f"{file.stem}-unused", dry_run=dry_run, on_event=hooks["on_event"], cancel=hooks["cancel"]
        )
    if as_json:
        show_json(summary)
    elif not events:
        show("Every job is valid, and needs no operator." if dry_run else summary_text(summary))
    raise typer.Exit(0 if dry_run or summary["complete"] else 1)
