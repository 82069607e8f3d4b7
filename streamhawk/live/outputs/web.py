"""``--http``: health, metrics, the current models and the live page. It only ever reads."""

import logging
import math
import socket
import socketserver
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs

import msgspec
from prometheus_client import generate_latest

from streamhawk.live.addresses import Address, parse_endpoint
from streamhawk.live.outputs.board import Board
from streamhawk.live.outputs.metrics import registry_of
from streamhawk.live.service.keys import WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.sockets import bind
from streamhawk.views.dashboard import page
from streamhawk.views.page import POLICY
from streamhawk.views.text import one_line

log = logging.getLogger("streamhawk")

_MAX_CLIENTS = 64
_STUCK_SECONDS = 120.0
_JSON, _TEXT = "application/json", "text/plain; charset=utf-8"

_encode = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode


class Web(Output):
    def __init__(self, endpoint: str, board: Board) -> None:
        text = f":{endpoint}" if endpoint.isdigit() else endpoint.removeprefix("http://").rstrip("/")
        self._address = Address("http", *parse_endpoint(text, f"--http {endpoint}"))
        self.board = board
        self._registry = registry_of(board)

    def open(self, keys: WatchedKeys) -> None:
        listener, address = bind(self._address, socket.SOCK_STREAM)
        self._server = _Server(listener, self)
        threading.Thread(target=self._server.serve_forever, args=(0.1,), name="streamhawk-http", daemon=True).start()
        log.info("serving %s/", address)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def answer(self, target: str) -> tuple[int, str, bytes]:
        """Return the status, the type and the body."""
        path, _, query = target.partition("?")
        board, asked = self.board, parse_qs(query, keep_blank_values=True)
        key, span = asked.get("key", [None])[0], math.inf
        with suppress(KeyError, ValueError):
            span = max(0.0, float(asked["span"][0]))
        if path == "/":
            return 200, "text/html; charset=utf-8", page().encode()
        if path == "/healthz":
            problem = board.source.incidents.problem
            if time.monotonic() - board.ticked > _STUCK_SECONDS:
                problem = "the service is stuck: is anything reading its standard output?"
            return 503 if problem else 200, _TEXT, f"{one_line(problem or 'ok')}\n".encode()
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4; charset=utf-8", generate_latest(self._registry)
        if path == "/models":
            keys = [known for known in board.sorted_keys() if key in (None, known)]
            records = filter(None, (board.summaries[known].record for known in keys))
            return 200, _JSON, f"[{', '.join(records)}]\n".encode()
        if path == "/alarms":
            return 200, _JSON, _encode(board.alarms(None if key is None else board.summaries.keys() & {key}))
        if path == "/pixels" and board.pixels:
            return 200, _JSON, _encode(board.pixels.records())
        if path == "/pixels.png" and board.pixels and (picture := board.pixels.picture()):
            return 200, "image/png", picture
        if path == "/api/overview":
            return 200, _JSON, _encode(board.overview())
        if path == "/api/stream" and key in board.summaries:
            return 200, _JSON, _encode(board.stream(key, span))
        return 404, _TEXT, b"not found: try /, /healthz, /metrics, /models or /alarms\n"


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10

    def do_GET(self) -> None:
        status, kind, body = self.server.web.answer(self.path)
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", POLICY)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "streamhawk"

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes come every few seconds, for months."""


class _Server(socketserver.ThreadingTCPServer):
    """Clients that stall cannot lock others out: past the limit, the oldest connection is cut."""

    daemon_threads = True

    def __init__(self, listener: socket.socket, web: Web) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.web = listener, web
        self._open: dict[socket.socket, None] = {}

    def process_request(self, request: Any, client_address: Any) -> None:
        self._open[request] = None
        for oldest in list(self._open)[:-_MAX_CLIENTS]:
            self._open.pop(oldest, None)
            with suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def close_request(self, request: Any) -> None:
        self._open.pop(request, None)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):
            self.web.board.source.incidents.add("http", f"could not answer an HTTP request: {error!r}")
