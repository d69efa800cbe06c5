"""The shipped profiles, with changes."""

import tomllib
from pathlib import Path

from drivers import Profile

FOLDER = Path(__file__).parents[2] / "config" / "profiles"


def table(name="u3872", changes=None):
    content = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    for key, value in (changes or {}).items():
        section, entry = key.split(".")
        content[section][entry] = {"value": value, "confirmed": False}
    return content


def profile(name="u3872", changes=None):
    return Profile.from_table(table(name, changes))
