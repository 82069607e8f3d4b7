"""Lines from any number of clients of a TCP or Unix socket."""

import errno
import selectors
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streamhawk.live.addresses import Address
from streamhawk.live.incidents import Incidents
from streamhawk.live.sockets import bind
from streamhawk.live.sources.base import DRAIN_SECONDS, POLL_SECONDS, MessageOptions, Source
from streamhawk.live.sources.lines import LineReader
from streamhawk.live.storage.journal import Journal
from streamhawk.views.text import counted

MAX_CLIENTS = 4096
STALL_SECONDS = 60.0
_MAX_UNFINISHED = 16  # times --max-message, over all clients
_READ_BYTES = 1 << 18
# More than the kernel buffers for one connection: a sender that reconnects is read in the order it wrote.
_TURN_BYTES = 16 << 20
_LAST_BYTES = 4 * _TURN_BYTES  # over all clients, what is still taken in when the time for a stop has run out


@dataclass
class _Client:
    socket: socket.socket
    name: str
    lines: LineReader
    connected: int
    heard: float


class Listener(Source):
    """When the service falls behind, reading stops, and the senders' writes block."""

    def __init__(self, address: Address, options: MessageOptions, incidents: Incidents) -> None:
        super().__init__(str(address), options, incidents)
        self._address = address
        self._clients: dict[socket.socket, _Client] = {}
        self._unfinished = 0

    def open(self, journal: Journal) -> None:
        self._server, self._address = bind(self._address, socket.SOCK_STREAM)
        self._server.setblocking(False)
        self.name = str(self._address)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._server, selectors.EVENT_READ)

    def read(self) -> None:
        swept = time.monotonic()
        while self.wait_for_room():
            stopping, now = self.stopping, time.monotonic()
            ready = self._ready(self.lingering() or POLL_SECONDS)
            for client in ready or ():
                self._serve(client)
            if not self.lingering():
                self.hand_over()
            if now - swept > 1:
                swept = now
                for client in list(self._clients.values()):
                    if client.lines.rest and now - client.heard > STALL_SECONDS:
                        self._cut_off(client, "stalled in the middle of a line")
            if stopping and ready is None:
                break
        self._take_the_rest()

    def close(self) -> None:
        self._selector.close()
        for end in (*self._clients, self._server):
            end.close()
        if self._address.scheme == "unix":
            Path(self._address.path).unlink(missing_ok=True)

    def _ready(self, timeout: float) -> list[_Client] | None:
        """Accept new clients, and return the old ones that have sent something. None if all is quiet."""
        ready = [key.data for key, _ in self._selector.select(timeout)]
        if None in ready:
            self._accept()
        return sorted(filter(None, ready), key=lambda client: client.connected) if ready else None

    def _take_the_rest(self) -> None:
        """Empty the kernel's buffers, whether or not the inbox has room. What is past the limit is counted."""
        deadline, room = time.monotonic() + DRAIN_SECONDS, min(_LAST_BYTES, _TURN_BYTES * max(len(self._clients), 1))
        while room > 0 and time.monotonic() < deadline and (ready := self._ready(0)) is not None:
            for client in ready:
                while room > 0 and (size := self._receive(client)):
                    room -= size
        self.hand_over()
        self._accept()
        unread = [count for client in self._clients.values() if (count := _count_unread(client))]
        if unread:
            self.leave_unread(counted(len(unread), "client"), sum(unread))

    def _accept(self) -> None:
        for _ in range(256):
            try:
                connection, peer = self._server.accept()
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._make_room()
                return
            if len(self._clients) >= MAX_CLIENTS:
                self._make_room()
            connection.setblocking(False)
            with suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            name = f"{peer[0]}:{peer[1]}" if isinstance(peer, tuple) else "a client"
            lines = LineReader(self, f"from {name}")
            client = _Client(connection, name, lines, time.perf_counter_ns(), time.monotonic())
            self._clients[connection] = client
            self._selector.register(connection, selectors.EVENT_READ, client)

    def _make_room(self) -> None:
        if not self._clients:
            time.sleep(POLL_SECONDS)
            return
        quietest = min(self._clients.values(), key=lambda client: client.heard)
        self._serve(quietest)
        if quietest.socket in self._clients:
            self._cut_off(quietest, "was the quietest of too many clients")

    def _serve(self, client: _Client) -> None:
        taken = 0
        while taken < _TURN_BYTES and self.wait_for_room() and (size := self._receive(client)):
            taken += size
            if size == _READ_BYTES:
                self.inbox.note_backlog()

    def _receive(self, client: _Client) -> int:
        """Read once, and return the number of bytes."""
        if client.socket not in self._clients:
            return 0
        try:
            data = client.socket.recv(_READ_BYTES)
        except BlockingIOError:
            return 0
        except OSError:
            self.incidents.add("stalled", f"{client.name} broke off in a line", int(bool(client.lines.rest)))
            self._drop(client)
            return 0
        client.heard = time.monotonic()
        self._unfinished -= len(client.lines.rest)
        client.lines.feed(data)
        self._unfinished += len(client.lines.rest)
        if not data:
            self._drop(client)
        if self._unfinished > _MAX_UNFINISHED * max(self.options.max_message, 1 << 20):
            longest = max(self._clients.values(), key=lambda other: len(other.lines.rest))
            self._cut_off(longest, "held the longest of too many unfinished lines")
        if not self.lingering():
            self.hand_over()
        return len(data)

    def _cut_off(self, client: _Client, reason: str) -> None:
        self.incidents.add("stalled", f"closed the connection of {client.name}, which {reason}")
        self._drop(client)

    def _drop(self, client: _Client) -> None:
        self._unfinished -= len(client.lines.rest)
        self._selector.unregister(client.socket)
        del self._clients[client.socket]
        client.socket.close()


def _count_unread(client: _Client) -> int:
    """Count the lines that wait in a connection, with one that was begun."""
    count, size, last = 0, 0, bytes(client.lines.rest[-1:])
    with suppress(OSError):
        while size < _TURN_BYTES and (data := client.socket.recv(_READ_BYTES)):
            count, size, last = count + data.count(b"\n"), size + len(data), data[-1:]
    return count + (last not in (b"", b"\n"))
