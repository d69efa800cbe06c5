"""The command that serves the operator's console."""

import threading
import time
from pathlib import Path
from typing import Annotated

import typer

from scanner._cli.output import show, tell, warn


def console(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The only folder that it reads and writes.")] = Path(),
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where it listens.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="TCP port; 0 picks a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in the web browser.")] = True,
) -> None:
    """Open a web page from which to connect, jog, scan and reconstruct. Ctrl-C stops the stage and ends it."""
    import webbrowser

    from scanner._cli.watch import stop_signals
    from scanner._console.server import serve_console

    stops: list[bool] = []

    def stop() -> None:
        if stops:
            raise KeyboardInterrupt
        stops.append(True)

    with stop_signals(stop), serve_console(folder, host=host, port=port) as served:
        show(f"Console: {served.url}")
        if not served.loopback:
            warn(["Other computers can reach it, unencrypted. Whoever learns this address can move the stage."])
        tell(f"It works in {folder.resolve()}. Closing the browser does not disturb a scan; Ctrl-C here stops it.")
        if browser:
            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(served.url,), daemon=True).start()
        while not stops:
            time.sleep(0.1)
        tell("Stopping the stage and saving. Ctrl-C again does not wait for that.")
