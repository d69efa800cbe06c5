"""A simulated bench that is already running, dressed as a real one so that scans use it and start no other."""

import re
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from scanner._bench.serve import _as_real
from scanner._bench.wiring import Wiring
from scanner._errors import RunError
from scanner._plan.steps import Adjust, ByHand, Place, Switch
from scanner._settings.job import parse_job
from scanner._settings.reader import Document

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


class StandIn:
    def __init__(self, document: Document, wiring: Wiring, stack: ExitStack) -> None:
        assert wiring.operator
        self._bench, self._operate = wiring.bench, wiring.operator
        self.path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nfscan-"))) / document.path.name
        changes = {"name": self._bench.name or document.path.stem}
        if "simulat" not in changes["name"].lower():
            changes["name"] += " (simulated)"
        if log := self._bench.traffic_log:
            changes["traffic_log"] = log.as_posix()
        named = Document(document.path, document.text, changes)
        self.path.write_text(_as_real(named, self._bench, wiring.resource, dict(wiring.ports)), encoding="utf-8")

    def mount_for(self, job_document: Document) -> None:
        """Put the probes as the scan expects to find them."""
        job, probe = parse_job(job_document), self._bench.probe
        self._operate(Switch(on=True))
        for arm, side in self._bench.sides.items():
            orientation = None if side.stage.turn else probe.orientation or job.measure.components[0][1:]
            height_m = None if side.stage.lifts else probe.height_m or job.lattice.levels_m[0]
            self._operate(Adjust(arm, orientation, height_m, side.stage.frame))

    def answering(self, prompt: Callable[[str], None] | None) -> Callable[[str], None]:
        """A prompt after which the simulated operator does as asked."""

        def answer(request: str) -> None:
            if prompt:
                prompt(request)
            if step := self._step(request):
                self._operate(step)

        return answer

    def _step(self, request: str) -> ByHand | None:
        """A prompt carries only words. The step that they stand for must give the same words again."""
        lengths_m = [float(number) / 1000 for number in re.findall(_NUMBER, request.replace("z = 0", ""))]
        orientation = found[1] if (found := re.search(r"along (\w+)", request)) else None
        height_m = lengths_m[0] if lengths_m else None
        steps: list[ByHand] = [Switch(on=True), Switch(on=False)]
        steps += [Adjust(arm, orientation, height_m, side.stage.frame) for arm, side in self._bench.sides.items()]
        if orientation and len(lengths_m) == 3:
            steps.append(Place(np.array(lengths_m), orientation))
        step = next((step for step in steps if step.request == request), None)
        if step is None and (orientation or lengths_m):
            raise RunError(f"The simulated operator cannot do this: {request} Run the job with nfscan run.")
        return step
