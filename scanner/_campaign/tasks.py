"""From a campaign file to its scans, each checked before anything moves."""

import itertools
import math
import re
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scanner._acquire.record import require_same_settings
from scanner._acquire.session import has_begun
from scanner._bench.wiring import read_profile
from scanner._errors import InputError
from scanner._plan.preview import legs_and_paths, preview_of
from scanner._plan.setup import Setup, read_setup
from scanner._plan.steps import ByHand
from scanner._settings.campaign import Campaign, Entry
from scanner._settings.reader import Document
from scanner._storage.store import open_scan

_MOST_TASKS = 1000
_TYPICAL_REFERENCES = 3
_NAMES_OF_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)

Command = tuple[str, ...]


@dataclass(frozen=True)
class Task:
    name: str
    scan: Path
    setup: Setup
    before: tuple[Command, ...]
    after: tuple[Command, ...]
    stops_campaign: bool  # if it fails
    duration_s: float
    left: float = 1.0  # the share that is still to be measured


def read_campaign(path: Path, folder: Path) -> tuple[Campaign, list[Task]]:
    """Raises with every mistake of every job."""
    document = Document.read(path)
    if "measure" in document.table():
        raise document.mistake(
            "measure", "This is a job file. A campaign lists jobs, as [[job]] sections with file = ..."
        )
    campaign = document.validate(Campaign, None)
    if sum(math.prod(map(len, entry.sweep.values())) for entry in campaign.job) > _MOST_TASKS:
        raise document.mistake("job", f"The sweeps make over {_MOST_TASKS} scans. Split the campaign.")
    tasks, problems, stems = [], [], set()
    for number, entry in enumerate(campaign.job, 1):
        for name, values in _combinations(entry):
            try:
                if (stem := _file_stem(name)).lower() in stems:
                    raise InputError(f"Two scans would be named {stem}. Give each job its own name.")
                stems.add(stem.lower())
                tasks.append(_task(campaign, entry, name, folder / f"{stem}.h5", values, path.parent))
            except InputError as error:
                problems.append(f"{path}: job[{number}]: {error}")
    if campaign.notify.command:
        try:
            _found(campaign.notify.command, path.parent)
        except InputError as error:
            problems.append(f"{path}: notify.command: {error}")
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    return campaign, tasks


def filled(command: Command, values: Mapping[str, Any]) -> Command:
    """Replace each {name}. A value stays within its one argument, and other braces stay as they are."""
    return tuple(re.sub(r"\{([\w.]+)\}", lambda match: _text(values.get(match[1], match[0])), word) for word in command)


def program_path(program: str, folder: Path) -> str | None:
    """A program with a folder in its name is relative to the campaign file."""
    return shutil.which(str(folder.absolute() / program) if re.search(r"[/\\]", program) else program)


def _found(command: Command, folder: Path) -> Command:
    if program_path(command[0], folder) is None:
        raise InputError(f"The program {command[0]!r} is not found, or may not be run. Give its whole path.")
    return command


def _combinations(entry: Entry) -> Iterator[tuple[str, dict[str, Any]]]:
    for values in itertools.product(*entry.sweep.values()):
        name = "-".join([entry.name or entry.file.stem, *(_text(value).replace(" ", "") for value in values)])
        yield name, {**entry.set, **dict(zip(entry.sweep, values, strict=True))}


def _text(value: Any) -> str:
    return (
        ",".join(map(_text, value.values() if isinstance(value, dict) else value))
        if isinstance(value, list | dict)
        else str(value)
    )


def _file_stem(name: str) -> str:
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._-")[:80] or "scan"
    # Those endings are taken by the files that go with a scan.
    return f"_{stem}_" if _NAMES_OF_WINDOWS.match(stem) or stem.endswith(("-result", "-live")) else stem


def _task(campaign: Campaign, entry: Entry, name: str, scan: Path, values: dict[str, Any], folder: Path) -> Task:
    # A key without a dot sets nothing: it is for the commands, such as a mode of the device.
    for key in (key for key in values if "." not in key):
        if not any(f"{{{key}}}" in word for command in (*entry.before, *entry.after) for word in command):
            raise InputError(
                f"No command uses {{{key}}}. Use it in before or after, or name a setting, like grid.heights."
            )
    setup = read_setup(
        entry.file, entry.bench or campaign.bench, {key: value for key, value in values.items() if "." in key}
    )
    _require_no_operator(setup)
    if setup.bench.receiver.driver == "cross-domain":
        read_profile(setup.bench.receiver.profile)
    words = {**values, "name": name, "scan": scan.absolute()}
    before, after = (
        tuple(_found(filled(one, words), folder) for one in commands) for commands in (entry.before, entry.after)
    )
    duration_s = preview_of(setup).duration_s * (_TYPICAL_REFERENCES if setup.job.strategy == "adaptive" else 1)
    task = Task(name, scan, setup, before, after, (entry.on_failure or campaign.on_failure) == "stop", duration_s)
    if not has_begun(scan):
        return task
    earlier = open_scan(scan)
    if earlier.raw is None:
        raise InputError(f"{scan} is in the way. Move it, or choose another folder.")
    require_same_settings(earlier, setup.job_document, setup.bench_document)
    return replace(task, left=0.0 if earlier.complete else max(1 - earlier.done / earlier.total, 0.01))


def _require_no_operator(setup: Setup) -> None:
    bench, steps = setup.bench, itertools.chain(*legs_and_paths(setup.itinerary)[0].values())
    if by_hand := next((step for step in steps if isinstance(step, ByHand)), None):
        need = f'"{by_hand.request}" Give the stage an axis for that, or match the job to how the probe is mounted.'
    elif setup.job.measure.background:
        need = (
            "measure.background asks to switch the device. Measure the background as a job of its own, with commands."
        )
    elif len(bench.sides) > 1 and any(side.stage.home and not side.stage.safe_to_home for side in bench.sides.values()):
        need = "Two stages home only after a look. Set safe_to_home = true for both, if they cannot meet while homing."
    else:
        return
    raise InputError(f"{setup.job_document.path.name} would wait for an operator, and a campaign never does: {need}")
