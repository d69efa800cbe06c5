"""Messages to and from a VISA instrument, such that a reply always belongs to its query."""

import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Literal

from drivers._errors import LinkError
from drivers._visa_channel import Channel

_VI_ERROR_TMO = -1073807339
_QUOTED_CHARACTERS = 80
_LOGGED_CHARACTERS = 500  # a trace can come as text
_LONGEST_HEADER = 11
_SLOWEST_BYTES_S = 100e3  # a slow GPIB adapter


class RecordError(LinkError):
    """A binary record began to arrive, but was not of the expected form. The link is ready for the next message."""

    def __init__(self, message: str, fault: Literal["short", "long", "header", "end"]) -> None:
        super().__init__(message)
        self.fault = fault
        self.reason: Literal["truncated", "mismatched"] = "truncated" if fault in ("short", "end") else "mismatched"


class VisaLink:
    """A link to one instrument. It opens at first use, and threads may share it.

    An exchange that fails or is interrupted drops the connection, and the next one opens another. So a late reply
    answers nothing, but the caller must not assume that the instrument has kept its settings.

    `backend` is pyvisa's name for a VISA library, "" for its default. `timeout_s` bounds each whole exchange.
    `log` gets a line for each message: "> " sent, "< " received.
    """

    def __init__(
        self,
        resource: str,
        *,
        backend: str = "@py",
        timeout_s: float = 10.0,
        log: Callable[[str], None] | None = None,
    ) -> None:
        if not 0 < timeout_s < math.inf:
            raise LinkError(f"The timeout for {resource} must be a positive number of seconds, not {timeout_s}.")
        self.resource = resource
        self._backend = backend
        self.timeout_s = timeout_s
        self._log = log
        self._lock = threading.Lock()
        self._channel: Channel | None = None
        self._received = bytearray()
        self._terminator_due = False
        self._reply_abandoned = False
        self._closed = False
        self._command_end = self._line_end = b"\n"

    def set_terminators(self, *, command: str, reply: str) -> None:
        """Both are a line feed until this is called."""
        with self._lock:
            self._command_end, self._line_end = command.encode("ascii"), reply.encode("ascii")[-1:]
            self._drop()

    def write(self, message: str) -> None:
        """Send a message that has no reply."""
        with self._exchange(message, 0.0):
            pass

    def query(self, message: str, *, busy_s: float = 0.0, within_s: float = math.inf) -> str:
        """Return one line of reply. `within_s` caps the timeout; `busy_s` is added, for work that comes first."""
        with self._exchange(message, busy_s, within_s) as (channel, deadline):
            self._skip_due_terminator(channel, deadline)
            while self._line_end not in self._received:
                self._received += channel.receive(None, deadline)
                if channel.message_ended and not channel.is_socket:
                    break
            line, _, self._received = self._received.partition(self._line_end)
            reply = line.decode("ascii", "replace").strip()
            self._note(f"< {reply[:_LOGGED_CHARACTERS]}")
            return reply

    def query_block(self, message: str, *, size: int | None = None, busy_s: float = 0.0) -> bytes:
        """Return the payload of an IEEE 488.2 block. It must be `size` bytes if that is given; a #0 block needs it."""
        with self._exchange(message, busy_s) as (channel, deadline):
            self._skip_due_terminator(channel, deadline)
            if not channel.is_socket and not self._received:
                self._received += channel.receive(None, deadline)  # some USB instruments mishandle tiny reads
            length = self._block_length(channel, size, deadline)
            payload = self._take(channel, length, deadline)
            if not (channel.is_socket or channel.message_ended):
                self._received += channel.receive(None, deadline)
            if self._received.strip(b"\r\n"):
                raise ValueError(f"more data follows a block of {length} bytes")
            # Some instruments send no terminator on a socket, so it is skipped when it comes, not waited for.
            self._terminator_due = b"\n" not in self._received
            self._received.clear()
            self._note(f"< block of {length} bytes")
            return payload

    def query_record(
        self, message: str, *, size: int, header: bool, end: bytes, pause_s: float, within_s: float = math.inf
    ) -> memoryview:
        """Return `size` bytes that come bare or in an IEEE 488.2 block, and are followed by `end`.

        The timeout grows with the size. Silence for `pause_s` in mid-record means that it was cut.
        """
        with self._exchange(message, size / _SLOWEST_BYTES_S, within_s) as (channel, deadline):
            self._skip_due_terminator(channel, deadline)
            # Where messages have an END, a spare byte lets that end the read, and shows a record that is too long.
            room = size + len(end) + (not channel.is_socket)
            if not self._received:  # some USB instruments mishandle tiny reads
                self._received += channel.receive(1 if channel.is_socket else room + _LONGEST_HEADER, deadline)
            if header:
                try:
                    length = self._block_length(channel, size, deadline, any_size=True)
                except ValueError as error:
                    raise RecordError(str(error), "header") from None
                if length != size:
                    raise RecordError(
                        f"it sent a block of {length} bytes in place of {size}", "short" if length < size else "long"
                    )
            record = memoryview(bytearray(room))
            filled = self._fill(channel, record, deadline, pause_s)
            surplus = self._received + channel.receive_waiting()
            if surplus or filled < size or record[size:filled] != end:
                raise _misfit(record[:filled], surplus, size, header, end)
            self._note(f"< record of {size} bytes")
            return record[:size]

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._drop()

    @contextmanager
    def _exchange(self, message: str, busy_s: float, within_s: float = math.inf) -> Iterator[tuple[Channel, float]]:
        with self._lock:
            if self._closed:
                raise LinkError(f"The link to {self.resource} has been closed. Make a new one.")
            allowed_s = min(self.timeout_s, within_s) + busy_s
            channel = self._channel or self._open()
            try:
                deadline = monotonic() + allowed_s
                if self._reply_abandoned:
                    self._reply_abandoned = False
                    channel.discard_late_reply()
                self._refuse_unasked_data(channel)
                self._note(f"> {message}")
                channel.send(message.encode("ascii") + self._command_end, deadline)
                yield channel, deadline
            except BaseException as error:
                self._drop()
                self._reply_abandoned = True
                if not isinstance(error, Exception):
                    raise
                if isinstance(error, RecordError):
                    self._note(f"< {error}")
                    raise
                raise LinkError(self._explain(message, error, allowed_s)) from error

    def _open(self) -> Channel:
        try:
            self._channel = Channel(self.resource, self._backend, self.timeout_s)
            if self._line_end != b"\n":
                self._channel.end_lines_with(self._line_end)
        except Exception as error:  # pyvisa-py raises a bare Exception when it cannot connect
            raise LinkError(
                f"Cannot open {self.resource}: {str(error).strip().rstrip('.')}. Check that the instrument is on and "
                f"connected, the resource string (such as TCPIP::192.168.0.5::5025::SOCKET), and that the VISA "
                f"backend {self._backend or '(default)'} is installed."
            ) from error
        return self._channel

    def _drop(self) -> None:
        channel, self._channel = self._channel, None
        self._received.clear()
        self._terminator_due = False
        if channel is not None:
            channel.close()

    def _refuse_unasked_data(self, channel: Channel) -> None:
        self._received += channel.receive_waiting()
        if self._received.strip(b"\r\n"):
            raise ValueError(f"it sent {bytes(self._received[:_QUOTED_CHARACTERS])!r} unasked")
        if b"\n" in self._received:
            self._terminator_due = False
        self._received.clear()

    def _skip_due_terminator(self, channel: Channel, deadline: float) -> None:
        if self._terminator_due:
            self._terminator_due = False
            while (first := self._take(channel, 1, deadline)) == b"\r":
                pass
            if first != b"\n":
                self._received[:0] = first

    def _block_length(self, channel: Channel, size: int | None, deadline: float, any_size: bool = False) -> int:
        start = self._take(channel, 1, deadline)
        if start != b"#":
            raise ValueError(f"it sent {start + self._received[:_QUOTED_CHARACTERS]!r} in place of a binary block")
        width = self._take(channel, 1, deadline)
        if width == b"0":
            if size is None:
                raise ValueError("it sent a block of unstated length")
            return size
        if width == b"(":  # Rohde & Schwarz, for very long blocks
            digits = b""
            while (character := self._take(channel, 1, deadline)).isdigit():
                digits += character
            digits += character.removeprefix(b")")
        else:
            digits = self._take(channel, int(width), deadline) if width.isdigit() else width
        if not digits.isdigit():
            raise ValueError(f"its block header gives {digits!r} as the length")
        if size is not None and int(digits) != size and not any_size:
            raise ValueError(f"it sent a block of {int(digits)} bytes in place of {size}")
        return int(digits)

    def _take(self, channel: Channel, count: int, deadline: float) -> bytes:
        while len(self._received) < count:
            self._received += channel.receive(count - len(self._received), deadline)
        taken = bytes(self._received[:count])
        del self._received[:count]
        return taken

    def _fill(self, channel: Channel, record: memoryview, deadline: float, pause_s: float) -> int:
        filled = min(len(self._received), len(record))
        record[:filled] = self._received[:filled]
        del self._received[:filled]
        try:
            while filled < len(record) and (channel.is_socket or not channel.message_ended):
                if not (count := channel.receive_into(record[filled:], deadline, pause_s)):
                    break
                filled += count
        except Exception as error:
            if not _is_timeout(error):
                raise
        return filled

    def _note(self, line: str) -> None:
        if self._log is not None:
            with suppress(Exception):  # a full disk must not keep "RF off" from being sent
                self._log(line)

    def _explain(self, message: str, error: Exception, allowed_s: float) -> str:
        cause = f"no complete answer within {allowed_s:.3g} s" if _is_timeout(error) else str(error).rstrip(".")
        asked = message if len(message) <= _QUOTED_CHARACTERS else message[:_QUOTED_CHARACTERS] + "..."
        return (
            f'{self.resource} failed at "{asked}": {cause}. Check that the instrument is on, its cable, address and '
            f"port, and that no other program is using it."
        )


def _is_timeout(error: Exception) -> bool:
    return isinstance(error, TimeoutError) or getattr(error, "error_code", None) == _VI_ERROR_TMO


def _misfit(got: memoryview, surplus: bytearray, size: int, header: bool, end: bytes) -> RecordError:
    tail = bytes(got[size:]) + surplus[:_QUOTED_CHARACTERS]
    if len(got) < size:
        return RecordError(f"it sent {len(got)} bytes in place of {size}", "short")
    if not header and re.match(rb"#\d\d", got[:3]):
        return RecordError("it sent a block header where none was expected", "header")
    if len(tail) <= len(end) or not tail.strip(b"\r\n"):
        return RecordError(f"it ended the record with {bytes(tail)!r} in place of {end!r}", "end")
    return RecordError(f"it sent more than {size} bytes", "long")
