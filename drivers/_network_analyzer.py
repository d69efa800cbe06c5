"""What all network analyzers do as a Receiver, whatever their dialect."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from drivers._captures import peak_volts
from drivers._errors import BadCaptureError, DriverError, InstrumentError, LinkError
from drivers._protocols import Description, Reading, Sampled, Sweep
from drivers._scpi_dialogue import ScpiDialogue, same
from drivers._visa import VisaLink

Complex = NDArray[np.complex128]

TEST_RECEIVERS = {1: "A", 2: "B", 3: "C", 4: "D"}
PEAK_VOLTS_PER_ROOT_MILLIWATT = peak_volts(0)

_FREQUENCY_TOLERANCE_HZ = 1.0
_POWER_TOLERANCE_DB = 0.1
_PRESET_S = 20.0


@dataclass(frozen=True)
class Script:
    """One sweep in one dialect."""

    preset: str  # which turns RF on, so the same message turns it off
    messages: list[list[str]]  # of commands
    parameters: list[str]  # one with the source on; else two, of which the second is the reference
    modes: dict[str, str]  # query -> reply
    bandwidth_query: str
    trigger: str
    at_rest: dict[str, str]  # query -> reply, which show after reading that no other sweep has begun
    kept: tuple[str, ...] = ()  # more queries whose replies must not change
    cw_query: str | None = None  # stands in for the frequency axis, and is kept too
    time_query: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Setup:
    """A sweep as the analyzer has confirmed it."""

    sweep: Sweep
    script: Script
    state: dict[str, str]  # query -> reply, which must be the same after every sweep
    busy_s: float
    description: Description


class NetworkAnalyzer(ABC):
    """The moving probe is on `probe_port`. `reference_port` drives the device, or takes the fixed reference probe.

    Connecting changes nothing; configure() presets the analyzer. A level above `range_dbm` at a test port is a
    BadCaptureError. After any other failure RF is off, and the analyzer must be configured again.
    """

    IDENTITY: ClassVar[re.Pattern[str]]
    _KIND: ClassVar[str]

    def __init__(self, link: VisaLink, *, probe_port: int = 2, reference_port: int = 1, range_dbm: float = 10.0):
        self._link = link
        self._dialogue = ScpiDialogue(link)
        self._name = self._dialogue.name
        self._probe_port, self._reference_port, self._range_dbm = probe_port, reference_port, range_dbm
        self._setup: _Setup | None = None
        self._closed = False
        try:
            if probe_port == reference_port or not {probe_port, reference_port} <= TEST_RECEIVERS.keys():
                raise InstrumentError(
                    f"{self._name} needs two different ports from 1 to 4 for probe and reference, "
                    f"not {probe_port} and {reference_port}."
                )
            if not abs(range_dbm) < 200:
                raise InstrumentError(f"{self._name} needs a range within 200 dB of 1 mW, not {range_dbm} dBm.")
            self._identity = link.query("*IDN?")
            if not self.IDENTITY.match(self._identity):
                raise InstrumentError(
                    f"The instrument at {link.resource} calls itself {self._identity!r}, which is no {self._KIND}. "
                    f"Check the address, and that a socket's port is 5025."
                )
        except BaseException:
            link.close()
            raise

    def describe(self) -> Description:
        return self._setup.description if self._setup else Description(self._identity)

    def configure(self, sweep: Sweep) -> None:
        with self._rf_off_on_failure():
            self._setup = None
            self._dialogue.check_request(sweep)
            script = self._script(sweep)
            self._dialogue.command(script.preset, busy_s=_PRESET_S)
            for commands in script.messages:
                self._dialogue.command(*commands)
            self._setup = self._confirm(sweep, script)

    def acquire(self, sampled: Sampled = None) -> Reading:
        with self._rf_off_on_failure():
            setup = self._setup
            if setup is None:
                raise InstrumentError(f"{self._name} is not set up, or has failed since. Configure it first.")
            driven = setup.sweep.source_dbm is not None
            # Someone may have turned RF on since the last point.
            trigger = ("" if driven else "OUTP OFF;:") + setup.script.trigger
            self._dialogue.expect({trigger: "1", **setup.state}, busy_s=setup.busy_s)
            if sampled:
                sampled()
            count = len(setup.sweep.frequencies_hz)
            if driven:
                reference_v = np.full(count, peak_volts(float(setup.state["SOUR1:POW?"])), dtype=np.complex128)
                probe_v = self._trace(0, count) * reference_v
            else:
                probe_v, reference_v = self._both_probes_v(count)
            # Still at rest and without errors: the traces are the ones selected, and of the one sweep.
            self._dialogue.expect(setup.script.at_rest)
            if not reference_v.all():
                raise InstrumentError(f"{self._name} has no data for its reference receiver. Take the point again.")
        if (highest_v := np.abs(probe_v if driven else [probe_v, reference_v]).max()) > peak_volts(self._range_dbm):
            raise BadCaptureError(
                f"{self._name} receives {20 * math.log10(highest_v / peak_volts(0)):.1f} dBm, above the "
                f"{self._range_dbm:g} dBm up to which it is trusted. Add attenuation, or lower the source's power.",
                "clipped",
            )
        return Reading(probe_v, reference_v)

    def close(self) -> None:
        if self._closed:
            return
        self._setup = None
        try:
            if not self._turn_rf_off(attempts=2):
                raise LinkError(self._rf_warning())
        finally:
            self._closed = True
            self._link.close()

    @abstractmethod
    def _script(self, sweep: Sweep) -> Script: ...

    @abstractmethod
    def _axis_hz(self, count: int) -> NDArray[np.float64]: ...

    @abstractmethod
    def _trace(self, parameter: int, count: int) -> Complex: ...

    @abstractmethod
    def _both_probes_v(self, count: int) -> tuple[Complex, Complex]: ...

    def _confirm(self, sweep: Sweep, script: Script) -> _Setup:
        """Compare what the analyzer has made of the request, and only then turn RF on."""
        dialogue = self._dialogue
        state = {"OUTP?": "0", **script.modes}
        dialogue.expect(state)
        queries = [script.bandwidth_query, "SOUR1:POW?", *script.kept, *filter(None, [script.cw_query])]
        replies = dialogue.ask([*queries, *filter(None, [script.time_query])])
        state.update(zip(queries, replies, strict=False))
        bandwidth_hz, power_dbm = map(dialogue.number, replies[:2])

        count = len(sweep.frequencies_hz)
        axis_hz = [dialogue.number(state[script.cw_query])] if script.cw_query else self._axis_hz(count).tolist()
        for asked_hz, got_hz in zip(sweep.frequencies_hz, axis_hz, strict=True):
            if abs(got_hz - asked_hz) > _FREQUENCY_TOLERANCE_HZ:
                raise dialogue.not_as_asked("frequency", asked_hz, got_hz, "Hz")
        if not 0.5 <= bandwidth_hz / sweep.bandwidth_hz <= 2:
            raise dialogue.not_as_asked("IF bandwidth", sweep.bandwidth_hz, bandwidth_hz, "Hz")
        sweep_time_s = dialogue.number(replies[-1]) if script.time_query else count / bandwidth_hz
        if sweep.source_dbm is not None:
            if abs(power_dbm - sweep.source_dbm) > _POWER_TOLERANCE_DB:
                raise dialogue.not_as_asked("power", sweep.source_dbm, power_dbm, "dBm")
            state["OUTP?"] = "1"
            dialogue.expect({"OUTP ON;:OUTP?": "1"})

        settings = {
            "parameters": script.parameters,
            "probe_port": self._probe_port,
            "reference_port": self._reference_port,
            "frequencies_hz": axis_hz,
            "bandwidth_hz": bandwidth_hz,
            "source_dbm": None if sweep.source_dbm is None else power_dbm,
            "sweep_time_s": sweep_time_s,
            "range_dbm": self._range_dbm,
            "overload": "level",
        }
        warnings = list(script.warnings)
        if not math.isclose(bandwidth_hz, sweep.bandwidth_hz, rel_tol=1e-6):
            warnings.append(f"The IF bandwidth was rounded from {sweep.bandwidth_hz:g} Hz to {bandwidth_hz:g} Hz.")
        # The stated sweep time leaves out band changes and retrace.
        busy_s = 2 * max(sweep_time_s, count / bandwidth_hz)
        return _Setup(sweep, script, state, busy_s, Description(self._identity, settings, tuple(warnings)))

    @contextmanager
    def _rf_off_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._setup = None
            if self._closed or self._turn_rf_off(attempts=1 if isinstance(error, LinkError) else 2):
                raise
            if isinstance(error, DriverError):
                raise type(error)(f"{error} {self._rf_warning()}") from error
            error.add_note(self._rf_warning())
            raise

    def _turn_rf_off(self, attempts: int) -> bool:
        """The first attempt may only find that the connection is dead; the next has a new one."""
        for _ in range(attempts):
            with suppress(LinkError):
                if same(self._link.query("OUTP OFF;:OUTP?"), "0"):
                    return True
        return False

    def _rf_warning(self) -> str:
        return f"{self._name} did not confirm RF off, so RF may still be on: turn it off at the front panel."
