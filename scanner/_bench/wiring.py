"""Opening a bench's instruments. Only `wired` knows whether they are real."""

import inspect
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import drivers
from scanner._bench.gantry import Gantry, machine_axes
from scanner._bench.lock import addresses_of, holding
from scanner._calibration import Calibration
from scanner._errors import InputError
from scanner._examples import EXAMPLES
from scanner._plan.steps import ByHand
from scanner._plugins import RECEIVERS, STAGES, load_driver
from scanner._settings.bench import Bench
from scanner._settings.job import Coherence, Measure
from scanner._settings.reader import Document

_Log = Callable[[str], None]
_CLASSES = {
    "keysight-pna": "KeysightPna",
    "rohde-schwarz-vna": "RohdeSchwarzVna",
    "keysight-ena": "NumberedTraceVna",
    "copper-mountain": "NumberedTraceVna",
    "grbl": "Grbl",
    "marlin": "Marlin",
    "optosigma-shot": "Shot",
}
_SERIAL = {"optosigma-shot": (9600, True)}  # baud and RTS/CTS, where not 115200 without
_R = TypeVar("_R", bound=drivers.Receiver | drivers.Digitizer)


@dataclass(frozen=True)
class Wiring:
    """Where a bench's instruments are to be found."""

    bench: Bench
    resource: str
    backend: str
    ports: Mapping[str, str]  # by the probe that each stage carries
    log: _Log | None
    sleep: Callable[[float], None] = time.sleep
    operator: Callable[[ByHand], None] | None = None  # a simulated bench brings its own
    mount: Callable[[float, str], None] | None = None  # and has its probes at the first point's height and orientation

    def receiver(self, measure: Measure, range_dbm: float) -> AbstractContextManager[drivers.Receiver]:
        settings = self.bench.receiver
        if settings.captures:
            return _closing(drivers.ToneReceiver(self._open_digitizer(), range_dbm=range_dbm))
        if not settings.has_phase:
            how: dict[str, Any] = {"whole_spectrum": measure.whole_spectrum, "hold_s": measure.hold_s}
            return _closing(
                drivers.SpectrumAnalyzer(self._link(), dialect=settings.dialect, range_dbm=range_dbm, **how)
            )
        driver = (
            getattr(drivers, _CLASSES[settings.driver])
            if settings.driver in _CLASSES
            else load_driver(RECEIVERS, settings.driver)
        )
        ports = {"probe_port": settings.probe_port, "reference_port": settings.reference_port}
        return _closing(_built(driver, "receiver", self._link(), **ports, **settings.options))

    def digitizer(self) -> AbstractContextManager[drivers.Digitizer]:
        return _closing(self._open_digitizer())

    @contextmanager
    def gantry(self, arm: str, cancel: threading.Event | None = None) -> Iterator[Gantry]:
        side = self.bench.sides[arm]
        settings = side.stage
        driver = (
            getattr(drivers, _CLASSES[settings.driver])
            if settings.driver in _CLASSES
            else load_driver(STAGES, settings.driver)
        )
        baud, rtscts = _SERIAL.get(settings.driver, (115200, False))
        rtscts = rtscts if settings.rtscts is None else settings.rtscts
        link = drivers.SerialLink(
            self.ports[arm], baud=settings.baud or baud, rtscts=rtscts, log=self._log_as(side.key)
        )
        options = {**({"timeout_s": settings.timeout_s} if settings.timeout_s else {}), **settings.options}
        with closing(_built(driver, side.key, link, machine_axes(settings), cancel=cancel, **options)) as stage:
            yield Gantry(stage, side)

    def _open_digitizer(self) -> drivers.Digitizer:
        settings = self.bench.receiver
        channels = {"probe_channel": settings.probe_port, "reference_channel": settings.reference_port}
        if settings.driver == "cross-domain":
            return drivers.CrossDomainAnalyzer(self._link(), read_profile(settings.profile), **channels)
        return drivers.InfiniiVision(self._link(), **channels)

    def _link(self) -> drivers.VisaLink:
        timeout_s = self.bench.receiver.timeout_s
        return drivers.VisaLink(self.resource, backend=self.backend, timeout_s=timeout_s, log=self._log_as("receiver"))

    def _log_as(self, instrument: str) -> _Log | None:
        log = self.log
        return (lambda line: log(f"{instrument} {line}")) if log else None


def _built(driver: Callable[..., Any], key: str, link: Any, *arguments: Any, **options: Any) -> Any:
    try:
        inspect.signature(driver).bind(link, *arguments, **options)
    except TypeError as error:
        link.close()
        raise InputError(f"{key}.options: The driver {error}. See its documentation.") from None
    return driver(link, *arguments, **options)


@contextmanager
def _closing(receiver: _R) -> Iterator[_R]:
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


def read_profile(path: Path | None) -> drivers.Profile:
    document = Document.read(path or EXAMPLES / "profiles" / "u3872.toml")
    try:
        return drivers.Profile.from_table(document.table())
    except drivers.ProfileError as error:
        raise InputError("\n".join(f"{document.path}: {line}" for line in str(error).splitlines())) from None


def sweep_of(bench: Bench, measure: Measure) -> drivers.Sweep:
    return drivers.Sweep(measure.frequencies_hz, measure.bandwidth_hz, _source_dbm(bench, measure))


def window_of(bench: Bench, measure: Measure, coherence: Coherence, range_dbm: float) -> drivers.Window:
    record = coherence.bandwidth_hz, coherence.samples, coherence.sample_rate_hz
    return drivers.Window(measure.frequencies_hz[0], *record, range_dbm, _source_dbm(bench, measure))


def _source_dbm(bench: Bench, measure: Measure) -> float | None:
    """The bench alone decides whether the source is on, so that no job can transmit from a reference probe."""
    return measure.source_power_dbm if bench.receiver.mode == "s21" else None


@contextmanager
def wired(bench: Bench, calibration: Calibration, frequencies_hz: tuple[float, ...] = ()) -> Iterator[Wiring]:
    """A simulated bench starts here. Unless its file says otherwise, its device sends at those frequencies."""
    with holding(addresses_of(bench)), ExitStack() as stack:
        log = stack.enter_context(_traffic_log(bench.traffic_log)) if bench.traffic_log else None
        if bench.simulation is None:
            ports = {name: str(side.stage.port) for name, side in bench.sides.items()}
            yield Wiring(bench, str(bench.receiver.resource), bench.receiver.backend, ports, log)
        else:
            from scanner._bench.simulated import mounter_of, operator_of, ports_of, simulating

            served = stack.enter_context(simulating(bench, calibration, frequencies_hz))
            ports = ports_of(bench, served)
            yield Wiring(
                bench,
                served.receiver_resource,
                "@py",
                ports,
                log,
                served.sleep,
                operator_of(bench, served),
                mounter_of(bench, served),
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
