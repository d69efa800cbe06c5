"""A scripted instrument on a loopback socket."""

import socket
import threading
from contextlib import contextmanager, suppress

# Steps besides (expected bytes, reply): one side hangs up, and the next step has a new connection.
CLIENT_LEAVES, SERVER_LEAVES = "client leaves", "server leaves"
_PATIENCE_S = 20


@contextmanager
def serving(*steps):
    """Yield a port. A wrong, missing or extra byte fails. A reply is bytes, or a function of the connection."""
    failures = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(_PATIENCE_S)
        thread = threading.Thread(target=_play, args=(server, steps, failures), daemon=True)
        thread.start()
        yield server.getsockname()[1]
        thread.join()
    assert not failures


def resource(port):
    return f"TCPIP::127.0.0.1::{port}::SOCKET"


@contextmanager
def refusing_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


def _play(server, steps, failures):
    peer = None
    try:
        for step in (*steps, CLIENT_LEAVES):
            if step in (CLIENT_LEAVES, SERVER_LEAVES):
                if peer is not None:
                    with peer, suppress(ConnectionError):
                        assert step == SERVER_LEAVES or peer.recv(4096) == b""
                peer = None
                continue
            if peer is None:
                peer = server.accept()[0]
                peer.settimeout(_PATIENCE_S)
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            expected, reply = step
            got = b""
            while (
                len(got) < len(expected) and expected.startswith(got) and (more := peer.recv(len(expected) - len(got)))
            ):
                got += more
            assert got == expected, f"expected {expected!r}, got {got!r}"
            with suppress(ConnectionError):
                reply(peer) if callable(reply) else peer.sendall(reply)
    except (AssertionError, OSError) as failure:
        failures.append(failure)
        server.close()
    finally:
        if peer is not None:
            peer.close()
