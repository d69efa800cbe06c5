"""What every SCPI instrument shares: a command table, the error queue, status registers and waiting for a sweep."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from sim_backends._scpi_syntax import Call, ScpiError, Unit, header_pattern, quote, split_unit, take_message

Reply = str | bytes | None

_QUEUE_LENGTH = 100
_LONGEST_MESSAGE = 16 << 20
_OPERATION_COMPLETE, _DEVICE_ERROR = 1, 8
_EVENT_BITS = {1: 32, 2: 16, 4: 4}  # by the hundreds of a negative code: command, execution and query errors


@dataclass(frozen=True)
class Command:
    spelling: str  # as header_pattern reads it
    run: Callable[[Call], Reply]
    parameters: int = 0  # at most
    waits: bool = False  # until overlapped work has ended


class ScpiInstrument(ABC):
    one_client = False
    _SIGN = "+"  # before a whole number that is not negative

    def __init__(self, identity: str, commands: list[Command]) -> None:
        self._errors: deque[ScpiError] = deque()
        self._events = self._event_mask = self._request_mask = 0
        self._flag_completion = False
        self._commands = [
            *commands,
            Command("*IDN?", lambda call: identity),
            Command("*RST", self._reset),
            Command("*CLS", self._clear_status),
            Command("*OPC", self._watch_for_completion),
            Command("*OPC?", lambda call: f"{self._SIGN}1", waits=True),
            Command("*WAI", lambda call: None, waits=True),
            Command("*TST?", lambda call: "+0"),
            Command("*ESR?", self._take_events),
            Command("*ESE", self._enable_events, 1),
            Command("*ESE?", lambda call: f"{self._event_mask:+d}"),
            Command("*SRE", self._enable_requests, 1),
            Command("*SRE?", lambda call: f"{self._request_mask:+d}"),
            Command("*STB?", self._status_byte),
            Command("SYSTem:ERRor?", self._take_error),
        ]
        self.look_up = lru_cache(maxsize=1024)(self._look_up)

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Overlapped work is under way."""

    @abstractmethod
    def reset(self) -> None: ...

    def power_cycle(self) -> None:
        self._errors.clear()
        self._events = self._event_mask = self._request_mask = 0
        self._flag_completion = False
        self.reset()

    def connect(self) -> "ScpiLink":
        return ScpiLink(self)

    def run(self, command: Command, call: Call) -> Reply:
        if self._flag_completion and not self.busy:
            self._events |= _OPERATION_COMPLETE
            self._flag_completion = False
        return command.run(call)

    def report(self, error: ScpiError) -> None:
        self._events |= _EVENT_BITS.get(-error.code // 100, _DEVICE_ERROR)
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(error)
        else:
            self._errors[-1] = ScpiError(-350)

    def _look_up(self, header: str) -> tuple[Command, tuple[int, ...]]:
        for command in self._commands:
            if match := header_pattern(command.spelling).fullmatch(header):
                return command, tuple(int(suffix or 1) for suffix in match.groups())
        raise ScpiError(-113)

    def _reset(self, call: Call) -> None:
        self._flag_completion = False
        self.reset()

    def _clear_status(self, call: Call) -> None:
        self._errors.clear()
        self._events, self._flag_completion = 0, False

    def _watch_for_completion(self, call: Call) -> None:
        self._flag_completion = True

    def _take_events(self, call: Call) -> str:
        events, self._events = self._events, 0
        return f"{events:+d}"

    def _enable_events(self, call: Call) -> None:
        self._event_mask = call.integer(0, 255)

    def _enable_requests(self, call: Call) -> None:
        self._request_mask = call.integer(0, 255)

    def _status_byte(self, call: Call) -> str:
        status = 4 * bool(self._errors) | 32 * bool(self._events & self._event_mask)
        return f"{status | 64 * bool(status & self._request_mask):+d}"

    def _take_error(self, call: Call) -> str:
        error = self._errors.popleft() if self._errors else ScpiError(0, "No error")
        return f"{error.code:{self._SIGN}d},{quote(error.text)}"


class ScpiLink:
    """One connection. Its half-sent messages and unanswered queries die with it."""

    def __init__(self, instrument: ScpiInstrument) -> None:
        self._instrument = instrument
        self._incoming = bytearray()
        self._outgoing = bytearray()
        self._work = self._serve()

    def exchange(self, data: bytes) -> bytes:
        self._incoming += data
        next(self._work)
        if len(self._incoming) > _LONGEST_MESSAGE:
            self._incoming.clear()
            self._instrument.report(ScpiError(-223))
        outgoing = bytes(self._outgoing)
        self._outgoing.clear()
        return outgoing

    def _serve(self) -> Iterator[None]:
        """Yields whenever it has to wait, for input or for the instrument."""
        while True:
            if (units := take_message(self._incoming)) is None:
                yield
            else:
                yield from self._execute(units)

    def _execute(self, units: list[Unit]) -> Iterator[None]:
        instrument, path, replies = self._instrument, "", []
        for unit in units:
            try:
                header, parameters = split_unit(unit)
                if not header.startswith("*"):
                    header = header if header.startswith(":") else f"{path}:{header}"
                    path = header.rpartition(":")[0]
                command, suffixes = instrument.look_up(header)
                if len(parameters) > command.parameters:
                    raise ScpiError(-108)
                while command.waits and instrument.busy:
                    yield
                if (reply := instrument.run(command, Call(suffixes, parameters))) is not None:
                    replies.append(reply.encode("latin-1", "replace") if isinstance(reply, str) else reply)
            except ScpiError as error:
                instrument.report(error)
                if -200 < error.code <= -100:  # the parser has lost its place, and skips to the next message
                    break
        if replies:
            self._outgoing += b";".join(replies) + b"\n"
