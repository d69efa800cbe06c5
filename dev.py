"""Set up a virtual environment beside this file, then run something in it. Needs only Python 3.11+.

python dev.py demo [ARGS]      scan two simulated dipoles and draw them
python dev.py test [ARGS]      run the tests; ARGS go to pytest
python dev.py lint             run ruff, mypy and the import rules
python dev.py nfscan [ARGS]    run any nfscan command
python dev.py python [ARGS]    run Python with nfscan installed, for example a benchmark
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

_ROOT = Path(__file__).resolve().parent
_VENV = _ROOT / ".venv"
_BIN = _VENV / ("Scripts" if os.name == "nt" else "bin")
_PYTHON = str(_BIN / "python")


def _set_up(extra: str) -> None:
    """Install the project with one optional group, unless that was done for this pyproject.toml and folder."""
    stamp = _VENV / f"installed-{extra or 'base'}"
    wanted = hashlib.sha256((_ROOT / "pyproject.toml").read_bytes() + bytes(_ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing nfscan and its dependencies into {_VENV} ...", file=sys.stderr, flush=True)
    try:
        if not any(_BIN.glob("pip*")):
            venv.create(_VENV, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Could not make {_VENV}: {error}\nOn Debian or Ubuntu, install the package python3-venv.")
    target = f".[{extra}]" if extra else "."
    pip = [_PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.call(pip, cwd=_ROOT, stdout=sys.stderr):
        sys.exit("pip failed; see above. Check the network connection, or delete .venv and try again.")
    stamp.write_text(wanted)


def _run(*command: str, cwd: "Path | None" = None) -> int:
    with subprocess.Popen(command, cwd=cwd) as child:
        # Ctrl-C reaches the child too, which needs time to stop a stage.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        status = child.wait()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return status


def _lint() -> int:
    checks = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"])
    return max(abs(_run(str(_BIN / tool), *args, cwd=_ROOT)) for tool, *args in checks)


def _main(task: str = "", *args: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this file is what an older Python meets first
        sys.exit("nfscan needs Python 3.11 or later. Run this script with a newer Python.")
    if task not in ("demo", "test", "lint", "nfscan", "python"):
        print(__doc__)
        return 0 if task in ("-h", "--help") else 2
    _set_up(task if task in ("test", "lint") else "")
    if task == "lint":
        return _lint()
    if task == "test":
        return _run(_PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses", "4", *args, cwd=_ROOT)
    prefix = {"demo": ["-m", "scanner", "demo"], "nfscan": ["-m", "scanner"], "python": []}[task]
    return _run(_PYTHON, *prefix, *args)


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
