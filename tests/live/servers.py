"""Web servers on loopback that play a script: one list of messages for each connection."""

import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve


def server_context(identity):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*identity)
    return context


class Scripted:
    """The last connection stays open. An item of a list may be a function to call, and a list may be a status."""

    def __init__(self, script):
        self.script, self.requests, self.done = list(script), [], threading.Event()

    def run(self, server, scheme, identity):
        self._server = server
        self.url = f"{scheme}{'s' * bool(identity)}://127.0.0.1:{server.socket.getsockname()[1]}"
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def play(self, send):
        for item in self.script.pop(0) if self.script else ():
            item() if callable(item) else send(item)
        if not self.script:
            self.done.wait()

    def refusal(self, path, headers):
        self.requests.append({"path": path, **{name.lower(): value for name, value in headers}})
        return self.script.pop(0) if self.script and isinstance(self.script[0], int) else None

    def stop(self):
        self.done.set()
        self._server.shutdown()


class WebSocketServer(Scripted):
    def __init__(self, script, identity=None, n_expected=0):
        super().__init__(script)
        self.received = []

        def check(connection, request):
            if status := self.refusal(request.path, request.headers.raw_items()):
                response = connection.respond(status, "no")
                response.headers["Location"] = f"{self.url}/elsewhere"
                return response
            return None

        def handle(connection):
            with suppress(ConnectionClosed):
                self.received += [connection.recv() for _ in range(n_expected)]
                self.play(connection.send)

        context = identity and server_context(identity)
        self.run(serve(handle, "127.0.0.1", 0, ssl=context, process_request=check).__enter__(), "ws", identity)


class HttpServer(Scripted):
    """A connection ends in the middle of its chunked body, as when the network fails, unless the length is stated."""

    def __init__(self, script, identity=None, headers=(("Content-Type", "text/event-stream"),)):
        super().__init__(script)
        scripted, is_chunked = self, "Content-Length" not in dict(headers)

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_GET(self):
                self.close_connection = True
                self.send_response(status := scripted.refusal(self.path, self.headers.items()) or 200)
                for header in [*headers, *[("Transfer-Encoding", "chunked")] * is_chunked, ("Location", "/elsewhere")]:
                    self.send_header(*header)
                self.end_headers()
                if status == 200:
                    with suppress(OSError):
                        scripted.play(self.write)

            def write(self, text):
                data = text.encode()
                self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data) if is_chunked else data)

            def log_message(self, *_):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if identity:
            server.socket = server_context(identity).wrap_socket(server.socket, server_side=True)
        self.run(server, "http", identity)

    def stop(self):
        super().stop()
        self._server.server_close()
