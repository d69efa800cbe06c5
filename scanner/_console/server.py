"""The web server, and the guards that stand between a browser and the machinery."""

import ipaddress
import json
import logging
import secrets
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from scanner._console.api import ACTIONS, Api
from scanner._console.folder import Folder, WouldReplaceError
from scanner._console.forms import PHOTO_BYTES
from scanner._console.station import BusyError, Station
from scanner._errors import InputError, NfscanError
from scanner._files import PathLike

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_REQUEST_BYTES = 1 << 16
_UPLOAD_BYTES = PHOTO_BYTES * 4 // 3 + _REQUEST_BYTES
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class ServedConsole:
    """Where the page is. Whoever has `url` can move the stage."""

    url: str
    port: int
    token: str
    loopback: bool


@contextmanager
def serve_console(folder: PathLike = ".", *, host: str = "127.0.0.1", port: int = 0) -> Iterator[ServedConsole]:
    """Serve the console while the block runs. Leaving it stops the stage and saves the scan. Port 0 is a free one."""
    files = Folder(Path(folder))
    with ExitStack() as stack:
        try:
            server = stack.enter_context(_Server(host, port, files))
        except (OSError, UnicodeError) as error:
            raise InputError(f"Cannot listen on {host}, port {port}: {error}. Choose another host or port.") from None
        station = Station()
        server.api = Api(files, station)
        threading.Thread(target=server.serve_forever, args=(0.05,), name="nfscan-console", daemon=True).start()
        stack.callback(server.shutdown)
        stack.callback(station.close)
        address, port = ipaddress.ip_address(str(server.server_address[0])), server.server_address[1]
        name = socket.gethostname() if address.is_unspecified else f"[{host}]" if ":" in host else host
        # Browsers never send what follows the #, so the token stays out of every log.
        yield ServedConsole(f"http://{name}:{port}/#{server.token}", port, server.token, address.is_loopback)


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    # On Windows, this option would let another program take the port over.
    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")
    request_queue_size = 64
    api: Api

    def __init__(self, host: str, port: int, folder: Folder) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.folder, self.token = folder, secrets.token_urlsafe(24)
        self._loopback = ipaddress.ip_address(str(self.server_address[0])).is_loopback
        self._names = {"localhost", host.lower(), *([] if self._loopback else [socket.gethostname().lower()])}

    def is_own(self, authority: str) -> bool:
        """Any other name may be a web site's that was pointed at this computer."""
        name, _, port = authority.lower().rpartition(":")
        if self.server_address[1] == 80 and not port.isdecimal():
            name = authority.lower()
        elif port != str(self.server_address[1]):
            return False
        with suppress(ValueError):
            return ipaddress.ip_address(name.strip("[]")).is_loopback or not self._loopback
        return name in self._names

    def handle_error(self, request: Any, client_address: Any) -> None:
        logging.getLogger("nfscan").debug("A browser went away", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30
    server_version, sys_version = "nfscan", ""

    def do_GET(self) -> None:
        if self._is_from_the_page():
            name = self.path.partition("?")[0].removeprefix("/") or "index.html"
            if file := next((one for one in _STATIC.iterdir() if one.name == name and one.suffix in _TYPES), None):
                self._send(200, _TYPES[file.suffix], file.read_bytes())
            else:
                self._refuse(404, "There is no such page.")

    def do_POST(self) -> None:
        if not self._is_from_the_page():
            return
        action, length = self.path.removeprefix("/api/"), self.headers.get("Content-Length", "")
        limit = _UPLOAD_BYTES if action == "save_job" else _REQUEST_BYTES
        if not secrets.compare_digest(self.headers.get("X-Token", "").encode(), self.server.token.encode()):
            self._refuse(401, "This page lacks the console's key. Open the whole address that nfscan console printed.")
        elif action not in ACTIONS:
            self._refuse(404, "There is no such action.")
        elif not (length.isdecimal() and len(length) < 12 and int(length) <= limit):
            self._refuse(413, f"A request must state its length, and may have {limit >> 10} kB. Send less.")
        else:
            self._answer(action, self.rfile.read(int(length)))

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks several times a second."""

    def _is_from_the_page(self) -> bool:
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        if not (allowed := self.server.is_own(host) and origin in (None, f"http://{host}")):
            self._refuse(403, "The console answers only its own page. Open the address that nfscan console printed.")
        return allowed

    def _answer(self, action: str, body: bytes) -> None:
        arguments = None
        with suppress(ValueError, RecursionError):
            arguments = json.loads(body)
        if not isinstance(arguments, dict):
            self._refuse(400, "The request is not a JSON object.")
            return
        try:
            answer = json.dumps(self.server.api.call(action, arguments), allow_nan=False)
        except (NfscanError, OSError) as error:
            kind = "replace" if isinstance(error, WouldReplaceError) else "busy" if isinstance(error, BusyError) else ""
            self._refuse(409 if kind else 400, self.server.folder.shortened(str(error)), kind)
        except Exception as error:
            logging.getLogger("nfscan").exception("The console failed at %s", action)
            self._refuse(500, f"nfscan failed unexpectedly ({type(error).__name__}). The terminal has the details.")
        else:
            self._send(200, "application/json", answer.encode())

    def _refuse(self, status: int, message: str, kind: str = "") -> None:
        self._send(status, "application/json", json.dumps({"error": message, "kind": kind}).encode())

    def _send(self, status: int, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
