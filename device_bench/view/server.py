"""Serves the page and its data to a browser on this computer, and to nobody else."""

import contextlib
import importlib.resources
import json
import socketserver
import sys
import threading
from collections.abc import Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from device_bench.view.session import Json, Session
from tinyml_smolk.errors import InputError, SmolkError

LOOPBACK = "127.0.0.1"
_STATIC = importlib.resources.files("device_bench.view") / "static"
_SCRIPT = "text/javascript; charset=utf-8"
# Every file that can be fetched. No path is ever built from a request.
_FILES = {
    "/": (_STATIC / "index.html", "text/html; charset=utf-8"),
    "/view.css": (_STATIC / "view.css", "text/css; charset=utf-8"),
    "/icon.svg": (_STATIC / "icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (_STATIC / f"{name}.js", _SCRIPT) for name in ("api", "app", "gestures", "panels", "plot")},
    "/plotly.min.js": (importlib.resources.files("plotly") / "package_data" / "plotly.min.js", _SCRIPT),
}
_HEADERS = {
    # Plotly writes its styles inline, and draws a heat map as a data URL.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LARGEST_BODY_BYTES = 4096
_MOST_BINS = 8192
_LARGEST_NUMBER = 1e12


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let another program share the port
    request_queue_size = 32
    session: Session


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        if not self._is_allowed():
            return
        url = urlsplit(self.path)
        if url.path in _FILES:
            file, kind = _FILES[url.path]
            self._send(HTTPStatus.OK, file.read_bytes(), kind)
            return
        with self._reporting_errors():
            self._answer(_question(self.server.session, url.path, dict(parse_qsl(url.query))))

    def do_POST(self) -> None:
        if not self._is_allowed():
            return
        session = self.server.session
        with self._reporting_errors():
            fields = self._body()
            if fields.get("identity") != session.identity:
                raise InputError("This page belongs to an earlier run of smolk view.", "Reload it.")
            if self.path == "/api/quit":
                self._answer({})
                session.finished.set()
            else:
                self._answer(session.state() if _edit(session, self.path, fields) else None)

    def log_message(self, *_: Any) -> None:
        """Keeps requests out of the terminal."""

    def _is_allowed(self) -> bool:
        """Refuses other sites' requests, and other host names, which a site can point at this computer."""
        host, port = self.headers.get("Host", "").lower(), self.server.server_address[1]
        is_ours = (
            host in (f"{LOOPBACK}:{port}", f"localhost:{port}")
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
            and self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        )
        if not is_ours:
            self._answer({"error": f"Open http://{LOOPBACK}:{port}/ itself."}, HTTPStatus.FORBIDDEN)
        return is_ours

    def _body(self) -> Json:
        with contextlib.suppress(ValueError, RecursionError):
            length = int(self.headers.get("Content-Length", ""))
            if 0 <= length <= _LARGEST_BODY_BYTES and isinstance(fields := json.loads(self.rfile.read(length)), dict):
                return fields
        raise InputError("The request is not a small JSON object.")

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except SmolkError as error:
            self._answer({"error": str(error)}, HTTPStatus.BAD_REQUEST)

    def _answer(self, result: Json | None, status: HTTPStatus = HTTPStatus.OK) -> None:
        if result is None:
            result, status = {"error": "There is no such address."}, HTTPStatus.NOT_FOUND
        self._send(status, json.dumps(result, allow_nan=False).encode(), "application/json")

    def _send(self, status: HTTPStatus, content: bytes, kind: str) -> None:
        with contextlib.suppress(ConnectionError):  # a closed tab
            self.send_response(status)
            for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(content))}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)


@contextlib.contextmanager
def serving(session: Session, port: int) -> Iterator[str]:
    """Serves in the background, and gives the page's address. Port 0 is any free one."""
    try:
        server = _Server((LOOPBACK, port), _Handler)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port} ({error}).", "Give another --http-port, or none.") from error
    server.session = session
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_address[1]}/"
        finally:
            server.shutdown()


def _question(session: Session, path: str, fields: Mapping[str, Any]) -> Json | None:
    match path:
        case "/api/state":
            return session.state()
        case "/api/signals":
            return session.signals(*_span(fields), _bins(fields), int(_number(fields, "channel")))
        case "/api/spans":
            return session.spans(*_span(fields), _bins(fields))
        case "/api/kernels":
            return session.kernels(*_span(fields))
        case "/api/neighbours":
            return session.neighbours(_number(fields, "time"))
    return None


def _edit(session: Session, path: str, fields: Json) -> bool:
    """Makes the edit that `path` names, and tells whether there is one."""
    match path:
        case "/api/draw":
            session.draw(*_span(fields), int(_number(fields, "code")))
        case "/api/accept":
            session.accept(*_span(fields))
        case "/api/undo":
            session.label_file().undo()
        case "/api/redo":
            session.label_file().redo()
        case "/api/stop":
            session.stop_stream.set()
        case _:
            return False
    return True


def _number(fields: Mapping[str, Any], name: str) -> float:
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        if abs(value := float(fields[name])) < _LARGEST_NUMBER:
            return value
    raise InputError(f"The request has no usable {name}.")


def _span(fields: Mapping[str, Any]) -> tuple[float, float]:
    start, end = _number(fields, "start"), _number(fields, "end")
    if start >= end:
        raise InputError("The span is empty.")
    return start, end


def _bins(fields: Mapping[str, Any]) -> int:
    return min(max(1, int(_number(fields, "bins"))), _MOST_BINS)
