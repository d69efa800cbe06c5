"""Writing a pattern or an emission estimate as a picture or a table."""

import csv
import warnings
from pathlib import Path

from scanner._exchange import check_target
from scanner._farfield.emissions import Emission
from scanner._farfield.patterns import FarField
from scanner._files import PathLike, replacing

SUFFIXES = (".png", ".svg", ".pdf", ".csv")


def write(data: FarField | Emission, out: PathLike, *, force: bool = False) -> None:
    """The ending of `out` chooses the format."""
    path = Path(out)
    check_target(path, SUFFIXES, force)
    if path.suffix.lower() == ".csv":
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(data.rows())
        return
    from scanner._pictures.farfield import emission_figure, pattern_figure

    figure = pattern_figure(data) if isinstance(data, FarField) else emission_figure(data)
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)
