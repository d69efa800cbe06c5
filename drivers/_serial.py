"""Lines from, and bytes to, a serial port or anything else that pyserial opens."""

import select
import socket
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from drivers._errors import LinkError

# The port's timeout never changes: on Windows each change sets up the whole port again.
_READ_SLICE_S = 0.02
_WRITE_TIMEOUT_S = 2.0
_LONGEST_LINE_BYTES = 4096


class SerialLink:
    """An open port: a device name such as COM3, or a URL such as socket://host:23. For one thread at a time.

    Opening restarts many boards, so a link never reopens by itself. `rtscts` turns on hardware flow control.
    `log` gets a line for each message: "> " sent, "< " received.
    """

    def __init__(
        self, port: str, *, baud: int = 115200, rtscts: bool = False, log: Callable[[str], None] | None = None
    ) -> None:
        import serial

        self.port = port
        self._log = log
        self._received = bytearray()
        is_socket = port.lower().startswith("socket://")
        try:
            self._serial = serial.serial_for_url(
                port,
                baudrate=baud,
                rtscts=rtscts,
                timeout=0 if is_socket else _READ_SLICE_S,
                write_timeout=None if port.lower().startswith("rfc2217://") else _WRITE_TIMEOUT_S,  # it has none
                exclusive=True,
            )
        except Exception as error:
            raise LinkError(
                f"Cannot open {port}: {str(error).rstrip('.')}. Check that the controller is on and plugged in, the "
                f"port's name, your permission to use it, and that no other program has it open."
            ) from error
        self._socket: socket.socket | None = getattr(self._serial, "_socket", None) if is_socket else None
        if self._socket is not None:
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        """Send exactly these bytes."""
        self._note(">", data)
        try:
            self._serial.write(data)
        except Exception as error:  # termios.error is no OSError, and cannot be imported on Windows
            raise self._gone(error) from error

    def read_line(self, timeout_s: float) -> str | None:
        """Return the next whole line, stripped, or None if there is none in time. Half a line is kept for later."""
        deadline = monotonic() + timeout_s
        while b"\n" not in self._received:
            del self._received[:-_LONGEST_LINE_BYTES]  # a wrong baud rate gives endless noise
            try:
                self._received += self._read(max(0.0, deadline - monotonic()))
            except Exception as error:
                raise self._gone(error) from error
            if b"\n" not in self._received and monotonic() >= deadline:
                return None
        line, _, self._received = self._received.partition(b"\n")
        self._note("<", bytes(line) + b"\n")
        return line.decode("ascii", "replace").strip()

    def close(self) -> None:
        with suppress(Exception):
            if self._socket is not None:
                self._serial.is_open = False  # pyserial's own close() sleeps for 0.3 s
                self._socket.close()
            self._serial.close()

    def _read(self, wait_s: float) -> bytes:
        if self._socket is not None:  # here in_waiting is only ever 0 or 1
            readable = select.select([self._socket], [], [], min(wait_s, _READ_SLICE_S))[0]
            return self._serial.read(_LONGEST_LINE_BYTES) if readable else b""
        waiting = self._serial.in_waiting
        return self._serial.read(waiting or 1) if waiting or wait_s else b""

    def _note(self, direction: str, data: bytes) -> None:
        if self._log is not None:
            with suppress(Exception):  # a full disk must not keep a stop from being sent
                self._log(f"{direction} {data.decode('latin-1').encode('unicode_escape').decode('ascii')}")

    def _gone(self, error: Exception) -> LinkError:
        return LinkError(
            f"Lost the link to {self.port}: {str(error).rstrip('.')}. Check the cable and the controller's power; a "
            f"USB port can come back under another name. Then connect and home again."
        )
