"""Serves the page and its frames over HTTP. Nothing that a request says can change anything."""

import errno
import ipaddress
import json
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import fields
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import orjson

from subbeam.core.errors import InputError
from subbeam.viewer.frame import Choice

DEFAULT_PORT = 8599
MOST_CONNECTIONS = 64
_PORTS_TRIED = 20
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _choice(query: str) -> Choice:
    given = dict(parse_qsl(query, max_num_fields=16))
    numbers = {declared.name: int(given[declared.name]) for declared in fields(Choice) if declared.name in given}
    if any(abs(number) > 2**63 for number in numbers.values()) or numbers.get("span_dwells", 0) < 0:
        raise ValueError
    return Choice(**numbers)


def _as_json(frame: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(frame, default=list, option=orjson.OPT_SERIALIZE_NUMPY)  # a named tuple as a list
    except TypeError:  # a feed's text that is not Unicode, or a number beyond 64 bits
        return json.dumps(frame, allow_nan=False).encode()


class _Handler(BaseHTTPRequestHandler):
    server: "PageServer"
    protocol_version = "HTTP/1.1"
    timeout = 10
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        try:
            url, host = urlsplit(self.path), urlsplit("//" + self.headers.get("Host", "")).hostname or ""
            choice = _choice(url.query) if url.path == "/frame" else None
        except ValueError:
            return self._send(b"The request makes no sense.\n", status=HTTPStatus.BAD_REQUEST)
        # Another site can point a name of its own at this host, and would then be allowed to read the answers.
        if not _address(host) and host not in self.server.names:
            refusal = b"Unknown host name. Use the address, or start subbeam view with --allow-host NAME.\n"
            return self._send(refusal, status=HTTPStatus.FORBIDDEN)
        if choice:
            began_s = time.thread_time()
            frame = _as_json(self.server.frame(choice))
            # The page asks less often for frames that are dear.
            cost = {"Server-Timing": f"frame;dur={1e3 * (time.thread_time() - began_s):.2f}"}
            return self._send(frame, "application/json", headers=cost)
        if url.path == "/health":
            return self._send(b"ok\n")
        if url.path in self.server.static:
            return self._send(*self.server.static[url.path])
        return self._send(b"Not found.\n", status=HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def _send(
        self, body: bytes, kind: str = "text/plain", status: HTTPStatus = HTTPStatus.OK, headers: Any = None
    ) -> None:
        self.send_response(status)
        content = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body)}
        for name, value in (_HEADERS | content | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "subbeam"

    def log_message(self, format: str, *args: Any) -> None:
        """A page asks ten times a second, which is not worth a line each."""


class PageServer(socketserver.ThreadingTCPServer):
    """Listens from the moment that it is made.

    Args:
        frame: Gives what a page asks for. It is called from many threads.
        port: None takes the default port, or the next free one. 0 takes any.
        names: Host names, beside localhost, by which browsers may reach us.
    """

    daemon_threads = True
    request_queue_size = MOST_CONNECTIONS
    # On Windows this option would let us take a port that is in use.
    allow_reuse_address = sys.platform != "win32"

    def __init__(
        self, frame: Callable[[Choice], dict[str, Any]], host: str, port: int | None, names: Iterable[str] = ()
    ) -> None:
        self.frame = frame
        self.names = {name.lower() for name in ("localhost", host, *names)}
        self.static = {
            "/" + file.name.removesuffix("index.html"): (file.read_bytes(), _TYPES[extension])
            for file in files("subbeam.viewer").joinpath("static").iterdir()
            if (extension := file.name.rpartition(".")[2]) in _TYPES
        }
        self._room = threading.BoundedSemaphore(MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        for candidate in [*range(DEFAULT_PORT, DEFAULT_PORT + _PORTS_TRIED), 0] if port is None else [port]:
            try:
                super().__init__((host, candidate), _Handler)
                break
            except (OSError, UnicodeError, TypeError) as error:
                in_use = getattr(error, "errno", None) == errno.EADDRINUSE
                if in_use and port is None:
                    continue
                cure = "Choose another with --port." if in_use else "Check --host and --port."
                reason = getattr(error, "strerror", None) or "not a host name"
                raise InputError(f"Cannot serve the page on {host!r}, port {candidate}: {reason}. {cure}") from None
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self.server_address[1]}/"

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._room.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that goes away in the middle of an answer is no fault."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)
