from contextlib import ExitStack

import pytest

from scanner._bench.serve import _as_real
from scanner._bench.simulated import ports_of, simulating
from scanner._calibration import Calibration
from scanner._settings.bench import parse_bench
from scanner._settings.reader import Document
from scanner._storage.journal import Journal
from tests.scanner.support import write_settings


@pytest.fixture
def outside_bench(tmp_path):
    """Serve a simulated bench that outlives the scans on it, and that they take for real. Gives the job and it."""
    with ExitStack() as stack:

        def serve(job=None, bench=None):
            path = write_settings(tmp_path, job, bench)
            document = Document.read(tmp_path / "bench.toml")
            settings = parse_bench(document)
            served = stack.enter_context(simulating(settings, Calibration(settings.probe, document)))
            document.path.write_text(_as_real(document, settings, served.receiver_resource, ports_of(settings, served)))
            return path, served

        yield serve


@pytest.fixture
def after_commit(monkeypatch):
    """Do something right after the journal has taken a given point."""

    def arrange(point, action):
        commit = Journal.commit

        def commit_then_act(self, index, *reading):
            commit(self, index, *reading)
            if index == point:
                action()

        monkeypatch.setattr(Journal, "commit", commit_then_act)

    return arrange
