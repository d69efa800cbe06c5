"""Serves any number of instruments on loopback sockets and pseudo-terminals, from one thread."""

import logging
import math
import os
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from sim_backends._clock import Clock
from sim_backends._errors import SimulationError

HOST = "127.0.0.1"

# A selector rounds its timeout up to about this, so the last stretch of a wait is slept in short naps.
_SELECTOR_GRAIN_S = 0.016 if sys.platform == "win32" else 0.001
_NAP_S = 0.0005
_LONGEST_WAIT_S = 60.0
_CHUNK_BYTES = 65536

_log = logging.getLogger(__name__)


class Link(Protocol):
    """One client's conversation with an instrument."""

    def exchange(self, data: bytes) -> bytes: ...  # takes what came in, maybe nothing; gives what is ready to go out


class Timed(Protocol):
    def advance(self, now_s: float) -> None: ...

    def due_s(self) -> float: ...  # when it next acts by itself; infinity for never


class Instrument(Timed, Protocol):
    one_client: bool  # as on a serial line: a new client displaces the old

    def connect(self) -> Link: ...


@dataclass(eq=False)
class _Client:
    instrument: Instrument
    link: Link
    descriptor: int
    read: Callable[[int], bytes]
    write: Callable[[bytearray], int]
    close: Callable[[], None]
    unsent: bytearray = field(default_factory=bytearray)


class Server:
    """Instruments are advanced in the order given, so list stages before the receivers that ask where they were."""

    def __init__(self, clock: Clock, instruments: Sequence[Timed]) -> None:
        self.failure: Exception | None = None
        self._clock = clock
        self._instruments = instruments
        self._clients: list[_Client] = []
        self._lock = threading.Lock()
        self._opened = self._stopping = False
        self._thread = threading.Thread(target=self._serve_or_hang_up, name="simulated bench", daemon=True)
        self._resources = ExitStack()

    def open(self) -> None:
        """Comes before `listen`, `open_pty` and `start`."""
        if self._opened:
            raise SimulationError("A simulated bench is served only once. Make a new one.")
        self._selector = self._resources.enter_context(selectors.DefaultSelector())
        self._bell, self._bell_push = (self._resources.enter_context(end) for end in socket.socketpair())
        self._bell_push.setblocking(False)
        self._selector.register(self._bell, selectors.EVENT_READ, partial(self._bell.recv, _CHUNK_BYTES))
        self._opened = True

    def listen(self, instrument: Instrument, port: int, name: str) -> int:
        """Offer an instrument on a TCP port, or on any free one for 0. Returns the port."""
        try:
            if not 0 <= port <= 65535:
                raise ValueError("ports run from 0 to 65535")
            listener = self._resources.enter_context(socket.create_server((HOST, port)))
        except (OSError, ValueError) as error:
            raise SimulationError(
                f"The simulated {name} cannot listen on {HOST}:{port}: {error}. "
                "Stop the program that holds the port, choose another, or give 0 for any free port."
            ) from error
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ, partial(self._accept, listener, instrument))
        return int(listener.getsockname()[1])

    def open_pty(self, instrument: Instrument) -> str:
        """Offer an instrument on a pseudo-terminal. Returns its path."""
        if sys.platform == "win32":
            raise SimulationError("Windows has no pseudo-terminals. Leave pty off and use the stage's socket:// URL.")
        import tty

        try:
            ours, theirs = os.openpty()
        except OSError as error:
            raise SimulationError(
                f"No pseudo-terminal is to be had: {error}. Leave pty off to use a socket."
            ) from error
        self._resources.callback(os.close, theirs)  # held open, or our end would hang up between clients
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        read, write, close = partial(os.read, ours), partial(os.write, ours), partial(os.close, ours)
        self._admit(_Client(instrument, instrument.connect(), ours, read, write, close))
        return os.ttyname(theirs)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        if self._thread.is_alive():
            self._ring()
            self._thread.join()
        self._close()

    def _close(self) -> None:
        for client in list(self._clients):
            self._drop(client)
        self._resources.close()

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Let another thread touch the instruments, brought up to the present. Yields that time."""
        with self._lock:
            yield self._advance()
        self._ring()

    def _ring(self) -> None:
        if self._opened:
            with suppress(OSError):  # already rung, or stopped
                self._bell_push.send(b"!")

    def _advance(self) -> float:
        now_s = self._clock.now_s()
        for instrument in self._instruments:
            instrument.advance(now_s)
        return now_s

    def _serve_or_hang_up(self) -> None:
        try:
            self._serve()
        except Exception as error:  # clients should not wait for a bench that is gone
            _log.exception("The simulated bench failed")
            self.failure = error
            self._close()

    def _serve(self) -> None:
        due_s = math.inf
        while not self._stopping:
            ready = self._wait(due_s)
            with self._lock:
                now_s = self._advance()
                clients = self._clients
                speakers = [client for client in clients if client.descriptor in ready]
                if now_s < due_s and len(speakers) == len(ready):  # then no other instrument has anything new to say
                    clients = [client for client in clients if any(client.instrument is s.instrument for s in speakers)]
                # Those who spoke go first, as they may end another's wait; and all before a newcomer displaces them.
                for client in sorted(clients, key=lambda client: client.descriptor not in ready):
                    self._attend(client, readable=bool(ready.get(client.descriptor, 0) & selectors.EVENT_READ))
                for descriptor in ready:
                    key = self._selector.get_map().get(descriptor)
                    if key and key.data:
                        key.data()
                due_s = min(instrument.due_s() for instrument in self._instruments)

    def _wait(self, due_s: float) -> dict[int, int]:
        while True:
            left_s = min(self._clock.real_seconds_until(due_s), _LONGEST_WAIT_S)
            events = self._selector.select(max(0.0, left_s - _SELECTOR_GRAIN_S))
            left_s = self._clock.real_seconds_until(due_s)
            if events or not left_s:
                return {key.fd: mask for key, mask in events}
            time.sleep(min(left_s, _NAP_S))

    def _accept(self, listener: socket.socket, instrument: Instrument) -> None:
        try:
            peer, _ = listener.accept()
        except OSError:  # it gave up while waiting
            return
        peer.setblocking(False)
        with suppress(OSError):  # macOS refuses once the peer has gone
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if instrument.one_client:
            for client in [client for client in self._clients if client.instrument is instrument]:
                self._drop(client)
        self._admit(_Client(instrument, instrument.connect(), peer.fileno(), peer.recv, peer.send, peer.close))

    def _admit(self, client: _Client) -> None:
        self._clients.append(client)
        self._selector.register(client.descriptor, selectors.EVENT_READ)

    def _drop(self, client: _Client) -> None:
        self._clients.remove(client)
        self._selector.unregister(client.descriptor)
        client.close()

    def _attend(self, client: _Client, readable: bool) -> None:
        try:
            data = b""
            with suppress(BlockingIOError):
                if readable and not (data := client.read(_CHUNK_BYTES)):
                    raise ConnectionResetError
            client.unsent += client.link.exchange(data)
            with suppress(BlockingIOError):
                if client.unsent:
                    del client.unsent[: client.write(client.unsent)]
        except OSError:
            self._drop(client)
        else:
            # A client that does not read is not listened to either, so its backlog stays bounded.
            self._selector.modify(client.descriptor, selectors.EVENT_WRITE if client.unsent else selectors.EVENT_READ)
