"""The nfscan command. Heavy modules are imported inside the commands, so that it starts quickly."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import scanner
from scanner._cli import analysis, bench, campaign, console, farfield, files, reconstruct, report
from scanner._cli.output import tell
from scanner._errors import InputError, NfscanError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    *(bench.demo, files.init, console.console, bench.check, bench.run, bench.resume, campaign.campaign, files.info),
    *(reconstruct.reconstruct, analysis.predict, farfield.farfield, analysis.plot, report.report, report.compare),
    *(files.import_, files.export, files.combine, bench.sim),
)
for _command in _COMMANDS:
    app.command(_command.__name__.rstrip("_"))(_command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"nfscan {scanner.__version__}")
        raise typer.Exit


@app.callback()
def _nfscan(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Drive a near-field scanner, and see where a board or antenna radiates from. Start with: nfscan demo"""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name need not fit a Windows console's code page
    try:
        app(prog_name="nfscan")
    except NfscanError as error:
        tell(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        tell(f"Error: {error}. Check the file's name and rights, and the free space on the disk.")
        sys.exit(2 if error.filename else 1)
    except MemoryError:
        tell("Error: The memory ran out. Close other programs, or work on fewer points or frequencies.")
        sys.exit(1)
