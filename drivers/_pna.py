"""Keysight and Agilent PNA network analyzers as a Receiver."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from drivers._errors import DriverError, InstrumentError, LinkError
from drivers._protocols import Description, Reading, Sweep
from drivers._visa import VisaLink

_IDENTITY = re.compile(r"(Keysight|Agilent)[^,]*,\s*(N52\d\d|E83[56]\d|N338\d)", re.IGNORECASE)
_TEST_RECEIVERS = {1: "A", 2: "B", 3: "C", 4: "D"}
_PROBE, _REFERENCE = "nfscan_probe", "nfscan_reference"

_PEAK_VOLTS_PER_ROOT_MILLIWATT = math.sqrt(2 * 50 * 1e-3)
_SCPI_NOT_A_NUMBER = 9.9e37
_FREQUENCY_TOLERANCE_HZ = 1.0
_POWER_TOLERANCE_DB = 0.1
_PRESET_S = 20.0
_MOST_ERRORS = 10


@dataclass(frozen=True)
class _Setup:
    """A sweep as the analyzer has confirmed it."""

    sweep: Sweep
    state: dict[str, str]  # query -> reply, which must be the same after every sweep
    busy_s: float
    description: Description


class KeysightPna:
    """The moving probe is on `probe_port`. `reference_port` drives the device, or takes the fixed reference probe.

    Connecting changes nothing; configure() presets the analyzer. After any failure RF is off, and the analyzer must
    be configured again.
    """

    def __init__(self, link: VisaLink, *, probe_port: int = 2, reference_port: int = 1) -> None:
        self._link = link
        self._name = f"The analyzer at {link.resource}"
        self._probe_port = probe_port
        self._reference_port = reference_port
        self._setup: _Setup | None = None
        self._closed = False
        try:
            if probe_port == reference_port or not {probe_port, reference_port} <= _TEST_RECEIVERS.keys():
                raise InstrumentError(
                    f"{self._name} needs two different ports from 1 to 4 for probe and reference, "
                    f"not {probe_port} and {reference_port}."
                )
            self._identity = link.query("*IDN?")
            if not _IDENTITY.match(self._identity):
                raise InstrumentError(
                    f"The instrument at {link.resource} calls itself {self._identity!r}, which is no Keysight PNA. "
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
            self._check_request(sweep)
            # A preset turns RF on, so the same message turns it off, before any measurement exists to sweep.
            self._command("*CLS;:SYST:FPR;:OUTP OFF", busy_s=_PRESET_S)
            for commands in (self._measurement_commands(sweep), _sweep_commands(sweep)):
                self._command(";:".join(commands))
            self._command("FORM REAL,64;:FORM:BORD SWAP")
            self._setup = self._confirm(sweep)

    def acquire(self) -> Reading:
        with self._rf_off_on_failure():
            setup = self._setup
            if setup is None:
                raise InstrumentError(f"{self._name} is not set up, or has failed since. Configure it first.")
            driven = setup.sweep.source_dbm is not None
            # Someone may have turned RF on since the last point.
            trigger = ("" if driven else "OUTP OFF;:") + "SENS1:SWE:MODE SING;*OPC?"
            self._expect({trigger: "1", **setup.state}, busy_s=setup.busy_s)
            count = len(setup.sweep.frequencies_hz)
            ratio = self._trace(_PROBE, count)
            if driven:
                root_milliwatts = np.full(count, 10 ** (float(setup.state["SOUR1:POW?"]) / 20), dtype=np.complex128)
            else:
                root_milliwatts = self._trace(_REFERENCE, count)
            # Still on hold and without errors: the traces are the ones selected, and of the one sweep.
            self._expect({"SENS1:SWE:MODE?": "HOLD"})
            if not root_milliwatts.all():
                raise InstrumentError(f"{self._name} has no data for its reference receiver. Take the point again.")
            reference_v = root_milliwatts * _PEAK_VOLTS_PER_ROOT_MILLIWATT
            return Reading(probe_v=ratio * reference_v, reference_v=reference_v)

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

    def _check_request(self, sweep: Sweep) -> None:
        frequencies_hz = sweep.frequencies_hz
        if not (
            len(frequencies_hz) > 0
            and all(low < high for low, high in pairwise((0, *frequencies_hz, math.inf)))
            and 0 < sweep.bandwidth_hz < math.inf
            and math.isfinite(sweep.source_dbm or 0)
        ):
            raise InstrumentError(
                f"{self._name} needs positive frequencies in ascending order, a positive bandwidth and a finite "
                f"power, not {sweep}."
            )

    def _parameters(self, sweep: Sweep) -> dict[str, str]:
        if sweep.source_dbm is not None:
            return {_PROBE: f"S{self._probe_port}{self._reference_port}"}
        probe, reference = _TEST_RECEIVERS[self._probe_port], _TEST_RECEIVERS[self._reference_port]
        # Measurements that name the same source port are taken in the same sweep.
        return {
            _PROBE: f"{probe}/{reference},{self._reference_port}",
            _REFERENCE: f"{reference},{self._reference_port}",
        }

    def _measurement_commands(self, sweep: Sweep) -> list[str]:
        commands = [f"CALC1:PAR:DEF:EXT '{name}','{what}'" for name, what in self._parameters(sweep).items()]
        commands += [f"CALC1:PAR:SEL '{_PROBE}'", "SENS1:SWE:MODE HOLD", "TRIG:SOUR IMM"]
        if sweep.source_dbm is not None:
            return [*commands, f"SOUR1:POW {sweep.source_dbm:.6g}"]
        # With the ports off as well, not even the RF key can feed a probe.
        return [*commands, *(f"SOUR1:POW{port}:MODE OFF" for port in (self._reference_port, self._probe_port))]

    def _confirm(self, sweep: Sweep) -> _Setup:
        """Compare what the analyzer has made of the request, and only then turn RF on."""
        is_cw = len(sweep.frequencies_hz) == 1
        state = {
            "OUTP?": "0",
            "TRIG:SOUR?": "IMM",
            "SENS1:SWE:MODE?": "HOLD",
            "SENS1:SWE:TYPE?": "CW" if is_cw else "SEGM",
        }
        self._expect(state)
        queries = ["SENS1:BWID?", "SOUR1:POW?", "SENS1:SWE:POIN?", *(["SENS1:FREQ:CW?"] if is_cw else [])]
        *replies, sweep_time = self._ask([*queries, "SENS1:SWE:TIME?"])
        state.update(zip(queries, replies, strict=True))
        sweep_time_s = self._number(sweep_time)
        bandwidth_hz, power_dbm = self._number(state["SENS1:BWID?"]), self._number(state["SOUR1:POW?"])

        if is_cw:  # a CW sweep's own axis is time
            axis_hz = [self._number(state["SENS1:FREQ:CW?"])]
        else:
            axis_hz = self._floats("CALC1:X?", len(sweep.frequencies_hz)).tolist()
        for asked_hz, got_hz in zip(sweep.frequencies_hz, axis_hz, strict=True):
            if abs(got_hz - asked_hz) > _FREQUENCY_TOLERANCE_HZ:
                raise self._not_as_asked("frequency", asked_hz, got_hz, "Hz")
        if not 0.5 <= bandwidth_hz / sweep.bandwidth_hz <= 2:
            raise self._not_as_asked("IF bandwidth", sweep.bandwidth_hz, bandwidth_hz, "Hz")
        if sweep.source_dbm is not None:
            if abs(power_dbm - sweep.source_dbm) > _POWER_TOLERANCE_DB:
                raise self._not_as_asked("power", sweep.source_dbm, power_dbm, "dBm")
            state["OUTP?"] = "1"
            self._expect({"OUTP ON;:OUTP?": "1"})

        settings = {
            "parameters": list(self._parameters(sweep).values()),
            "probe_port": self._probe_port,
            "reference_port": self._reference_port,
            "frequencies_hz": axis_hz,
            "bandwidth_hz": bandwidth_hz,
            "source_dbm": None if sweep.source_dbm is None else power_dbm,
            "sweep_time_s": sweep_time_s,
        }
        warnings = []
        if not math.isclose(bandwidth_hz, sweep.bandwidth_hz, rel_tol=1e-6):
            warnings.append(f"The IF bandwidth was rounded from {sweep.bandwidth_hz:g} Hz to {bandwidth_hz:g} Hz.")
        # The stated sweep time leaves out band changes and retrace.
        busy_s = 2 * max(sweep_time_s, len(axis_hz) / bandwidth_hz)
        return _Setup(sweep, state, busy_s, Description(self._identity, settings, tuple(warnings)))

    def _not_as_asked(self, what: str, asked: float, got: float, unit: str) -> InstrumentError:
        return InstrumentError(
            f"{self._name} set its {what} to {got:.12g} {unit} when asked for {asked:.12g} {unit}. "
            f"Choose a value within its range."
        )

    def _command(self, message: str, busy_s: float = 0.0) -> None:
        # The error queue is read in a message of its own, as a bad command can discard the rest of its message.
        self._link.write(message)
        self._raise_queued_errors(self._link.query("SYST:ERR?", busy_s=busy_s), f'refused "{message[:120]}"')

    def _ask(self, queries: list[str], busy_s: float = 0.0) -> list[str]:
        """One round trip for all the queries and the error queue."""
        message = ";:".join([*queries, "SYST:ERR?"])
        reply = self._link.query(message, busy_s=busy_s)
        *replies, error = [part.strip() for part in reply.split(";", len(queries))]
        if len(replies) != len(queries):
            raise LinkError(f'{self._name} answered "{message}" with {reply!r}. Was it preset or restarted?')
        self._raise_queued_errors(error, "reports an error")
        return replies

    def _expect(self, expected: dict[str, str], busy_s: float = 0.0) -> None:
        replies = self._ask(list(expected), busy_s)
        changes = [
            f"{query} gives {reply}, not {wanted}"
            for (query, wanted), reply in zip(expected.items(), replies, strict=True)
            if not _same(reply, wanted)
        ]
        if changes:
            raise InstrumentError(
                f"{self._name} is not as it was set up: {'; '.join(changes)}. It may have been preset, restarted or "
                f"operated by someone else. Configure it again."
            )

    def _raise_queued_errors(self, reply: str, what: str) -> None:
        errors: list[str] = []
        while self._number(reply.partition(",")[0]) != 0 and len(errors) < _MOST_ERRORS:
            errors.append(reply)
            reply = self._link.query("SYST:ERR?")
        if errors:
            raise InstrumentError(
                f"{self._name} {what}: {'; '.join(errors)}. Check the sweep and the ports against its ranges, and "
                f"that it was not preset or restarted."
            )

    def _trace(self, name: str, count: int) -> NDArray[np.complex128]:
        return self._floats(f"CALC1:PAR:SEL '{name}';:CALC1:DATA? SDATA", 2 * count).view(np.complex128)

    def _floats(self, message: str, count: int) -> NDArray[np.float64]:
        values = np.frombuffer(self._link.query_block(message, size=8 * count), "<f8").astype(np.float64)
        if not (np.abs(values) < _SCPI_NOT_A_NUMBER).all():
            what = f'answered "{message}" with invalid numbers'
            self._raise_queued_errors(self._link.query("SYST:ERR?"), what)
            raise InstrumentError(f"{self._name} {what}, and reports no error. Look at its display.")
        return values

    def _number(self, reply: str) -> float:
        with suppress(ValueError):
            if abs(value := float(reply)) < _SCPI_NOT_A_NUMBER:
                return value
        raise LinkError(f"{self._name} sent {reply!r} in place of a number. Check that nothing else is using it.")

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
                if _same(self._link.query("OUTP OFF;:OUTP?"), "0"):
                    return True
        return False

    def _rf_warning(self) -> str:
        return f"{self._name} did not confirm RF off, so RF may still be on: turn it off at the front panel."


def _sweep_commands(sweep: Sweep) -> list[str]:
    frequencies = [f"{frequency_hz:.15g}" for frequency_hz in sweep.frequencies_hz]
    bandwidth = f"SENS1:BWID {sweep.bandwidth_hz:.12g}"
    if len(frequencies) == 1:
        return [bandwidth, "SENS1:SWE:TYPE CW", f"SENS1:FREQ:CW {frequencies[0]}", "SENS1:SWE:POIN 1"]
    segments = ",".join(f"1,1,{frequency},{frequency}" for frequency in frequencies)  # on, one point, start, stop
    return [bandwidth, "FORM ASC,0", f"SENS1:SEGM:LIST SSTOP,{len(frequencies)},{segments}", "SENS1:SWE:TYPE SEGM"]


def _same(reply: str, wanted: str) -> bool:
    try:
        return float(reply) == float(wanted)
    except ValueError:
        return reply.upper().startswith(wanted) and wanted.isalpha()
