"""The example settings, and the demonstration that runs one of them."""

import itertools
import shutil
from pathlib import Path

from scanner._errors import InputError
from scanner._files import PathLike, check_output, replacing

_PACKAGE = Path(__file__).resolve().parent
# The wheel carries the examples inside the package; a clone has them at its top.
EXAMPLES = _PACKAGE / "_config" if (_PACKAGE / "_config").is_dir() else _PACKAGE.parent / "config"
DEMO_JOB = EXAMPLES / "jobs" / "cw-dipoles.toml"
DEMO_BENCH = EXAMPLES / "benches" / "sim-dipoles.toml"


def init(folder: PathLike = ".", *, force: bool = False) -> list[Path]:
    """Copy the example benches, jobs and probe tables into a folder. If one is in the way, none is copied."""
    sources = [path for path in sorted(EXAMPLES.rglob("*")) if path.suffix in (".toml", ".csv")]
    targets = [Path(folder) / source.relative_to(EXAMPLES) for source in sources]
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder.")
    for target in targets:
        check_output(target, force)
    for source, target in zip(sources, targets, strict=True):
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
    return targets


def unused_demo_folder() -> Path:
    names = (f"nfscan-demo-{number}" if number > 1 else "nfscan-demo" for number in itertools.count(1))
    return next(Path(name) for name in names if not Path(name).exists())
