"""One open pyvisa resource as a stream of bytes, where every call has a deadline."""

import select
import socket
from contextlib import suppress
from time import monotonic
from typing import Any

_SOCKET_READ_BYTES = 4096
# Little enough to fit the buffer of any socket that select() calls writable.
_SOCKET_WRITE_BYTES = 1024
_CHUNK_BYTES = 1 << 16
# On Windows, Ctrl-C does not interrupt select().
_LONGEST_SELECT_S = 0.2


class Channel:
    """Raises whatever the backend raises, and TimeoutError."""

    def __init__(self, resource: str, backend: str, timeout_s: float) -> None:
        import pyvisa
        from pyvisa.constants import ResourceAttribute, StatusCode

        self._codes = StatusCode
        self._termchar_enabled = ResourceAttribute.termchar_enabled
        # The manager is shared by the whole process, so it is never closed.
        manager: Any = pyvisa.ResourceManager(backend)
        self._device = manager.open_resource(resource, open_timeout=_milliseconds(timeout_s))
        self.message_ended = False
        try:
            self._device.read_termination = "\n"
            self.is_socket = isinstance(self._device, pyvisa.resources.TCPIPSocket)
            self._socket = self._find_socket() if self.is_socket else None
            # Backends refuse these in many ways, and the link works without them.
            with suppress(Exception):
                self._device.set_visa_attribute(ResourceAttribute.tcpip_keepalive, True)
            with suppress(Exception):
                if self._socket is None:
                    self._device.set_visa_attribute(ResourceAttribute.tcpip_nodelay, True)
                else:
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._socket is not None:
                self._device.set_visa_attribute(self._termchar_enabled, False)
        except BaseException:
            self.close()
            raise

    def send(self, data: bytes, deadline: float) -> None:
        if self._socket is None:
            self._device.timeout = _milliseconds(_time_left(deadline))
            self._device.write_raw(data)
            return
        for start in range(0, len(data), _SOCKET_WRITE_BYTES):
            while not select.select([], [self._socket], [], min(_time_left(deadline), _LONGEST_SELECT_S))[1]:
                pass
            self._device.write_raw(data[start : start + _SOCKET_WRITE_BYTES])

    def receive(self, count: int | None, deadline: float) -> bytes:
        """Return some bytes, never waiting for more than `count` or, if that is None, beyond a line's end."""
        if self._socket is None:
            self._device.timeout = _milliseconds(_time_left(deadline))
            self._device.set_visa_attribute(self._termchar_enabled, count is None)
            return self._read(min(count or _CHUNK_BYTES, _CHUNK_BYTES))
        # pyvisa-py outstays its timeout while bytes trickle in, and spins on a closed peer.
        # So its socket is read directly.
        while not (data := self.receive_waiting(min(_time_left(deadline), _LONGEST_SELECT_S))):
            pass
        return data

    def receive_into(self, room: memoryview, deadline: float, pause_s: float) -> int:
        """Fill the start of `room`, and return how much. 0 means silence for `pause_s`, where that can be seen."""
        if self._socket is None:
            data = self.receive(len(room), deadline)
            room[: len(data)] = data
            return len(data)
        give_up = monotonic() + pause_s
        while not select.select([self._socket], [], [], min(_time_left(deadline), _LONGEST_SELECT_S, pause_s))[0]:
            if monotonic() >= give_up:
                return 0
        if not (count := self._socket.recv_into(room)):
            raise ConnectionError("the instrument closed the connection")
        return count

    def end_lines_with(self, character: bytes) -> None:
        if self._socket is None:
            self._device.read_termination = character.decode("ascii")

    def receive_waiting(self, wait_s: float = 0.0) -> bytes:
        """Return bytes that have arrived, as far as the backend lets that be seen."""
        if self._socket is None or not select.select([self._socket], [], [], wait_s)[0]:
            return b""
        if not (waiting := self._socket.recv(_SOCKET_READ_BYTES)):
            raise ConnectionError("the instrument closed the connection")
        return waiting

    def discard_late_reply(self) -> None:
        """A new socket starts empty, but on GPIB, USB, VXI-11 and HiSLIP the reply waits in the instrument."""
        if not self.is_socket:
            with suppress(NotImplementedError):
                self._device.clear()

    def close(self) -> None:
        with suppress(Exception):
            self._device.close()

    def _read(self, count: int) -> bytes:
        with self._device.ignore_warning(self._codes.success_max_count_read, self._codes.success_device_not_present):
            data, status = self._device.visalib.read(self._device.session, count)
        self.message_ended = status != self._codes.success_max_count_read
        return bytes(data)

    def _find_socket(self) -> socket.socket | None:
        with suppress(AttributeError, KeyError):
            interface = self._device.visalib.sessions[self._device.session].interface
            if isinstance(interface, socket.socket):
                return interface
        return None


def _time_left(deadline: float) -> float:
    left_s = deadline - monotonic()
    if left_s <= 0:
        raise TimeoutError
    return left_s


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))
