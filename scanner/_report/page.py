"""From templates to one file that needs nothing else."""

import base64
import io
import warnings
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scanner import __version__
from scanner._files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 130  # about 180 on paper


def write_page(path: Path, template: str, **values: Any) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("scanner._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(png=_png, db="{:z.1f}".format, change="{:+z.1f}".format)
    made = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %z")
    text = environment.get_template(template).render(version=__version__, made=made, **values)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _png(figure: "Figure") -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(picture, format="png", dpi=_DPI)
    figure.clear()  # a campaign has many
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
