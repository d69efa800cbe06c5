"""Opening a bench's instruments. Only `wired` knows whether they are real."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import drivers
from scanner._bench.gantry import Gantry, machine_axes
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._plan.steps import ByHand
from scanner._settings.bench import Bench
from scanner._settings.job import Measure

_Log = Callable[[str], None]


@dataclass(frozen=True)
class Wiring:
    """Where a bench's instruments are to be found."""

    bench: Bench
    resource: str
    backend: str
    port: str
    log: _Log | None
    sleep: Callable[[float], None] = time.sleep
    operator: Callable[[ByHand], None] | None = None  # a simulated bench brings its own

    @contextmanager
    def receiver(self) -> Iterator[drivers.Receiver]:
        settings = self.bench.receiver
        link = drivers.VisaLink(
            self.resource, backend=self.backend, timeout_s=settings.timeout_s, log=self._log_as("receiver")
        )
        receiver = drivers.KeysightPna(link, probe_port=settings.probe_port, reference_port=settings.reference_port)
        try:
            yield receiver
        except BaseException as error:
            # The first failure is the cause; that RF may still be on must be told as well.
            try:
                receiver.close()
            except drivers.DriverError as later:
                error.add_note(str(later))
            raise
        receiver.close()

    @contextmanager
    def gantry(self, cancel: threading.Event | None = None) -> Iterator[Gantry]:
        settings = self.bench.stage
        link = drivers.SerialLink(self.port, baud=settings.baud, log=self._log_as("stage"))
        with closing(drivers.Grbl(link, machine_axes(settings), cancel=cancel)) as stage:
            yield Gantry(stage, settings)

    def _log_as(self, instrument: str) -> _Log | None:
        log = self.log
        return (lambda line: log(f"{instrument} {line}")) if log else None


def sweep_of(bench: Bench, measure: Measure) -> drivers.Sweep:
    """The bench alone decides whether the source is on, so that no job can transmit from a reference probe."""
    source_dbm = measure.source_power_dbm if bench.receiver.mode == "s21" else None
    return drivers.Sweep(measure.frequencies_hz, measure.bandwidth_hz, source_dbm)


@contextmanager
def wired(bench: Bench, calibration: Calibration, height_m: float = 0.01, orientation: str = "y") -> Iterator[Wiring]:
    """A simulated bench starts here, with its probe mounted as given unless the bench file says otherwise."""
    with ExitStack() as stack:
        log = stack.enter_context(_traffic_log(bench.traffic_log)) if bench.traffic_log else None
        if bench.simulation is None:
            assert bench.receiver.resource
            assert bench.stage.port
            yield Wiring(bench, bench.receiver.resource, bench.receiver.backend, bench.stage.port, log)
        else:
            from scanner._bench.simulated import operator_of, simulating

            served = stack.enter_context(simulating(bench, calibration, height_m, orientation))
            yield Wiring(
                bench, served.receiver_resource, "@py", served.stage_url, log, served.sleep, operator_of(served)
            )


@contextmanager
def _traffic_log(path: Path) -> Iterator[_Log]:
    try:
        file = path.open("a", encoding="utf-8", buffering=1)
    except OSError as error:
        raise InputError(f"traffic_log: Cannot write {path}: {error.strerror}. Choose another file.") from None

    def log(line: str) -> None:
        with suppress(OSError):  # a log must not end a scan
            file.write(f"{datetime.now().isoformat(timespec='milliseconds')} {line}\n")

    try:
        yield log
    finally:
        with suppress(OSError):
            file.close()
