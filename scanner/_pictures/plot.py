"""Writing a figure to a file."""

import warnings
from pathlib import Path

from scanner._exchange import check_target
from scanner._files import PathLike, replacing
from scanner._pictures.figures import path_figure, result_figure, scan_figure
from scanner._plan.preview import Preview
from scanner._result import Result
from scanner._scan import Scan, strongest_frequency_hz


def plot(
    data: Scan | Result | Preview, out: PathLike, *, frequency_hz: float | None = None, force: bool = False
) -> None:
    """Draw a scan, a result or a planned path as .png, .svg or .pdf; by default at the strongest frequency."""
    path = Path(out)
    check_target(path, (".png", ".svg", ".pdf"), force)
    if isinstance(data, Preview):
        figure = path_figure(data)
    elif isinstance(data, Result):
        figure = result_figure(data, frequency_hz or strongest_frequency_hz(data.scan))
    else:
        figure = scan_figure(data, frequency_hz or strongest_frequency_hz(data))
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)
