"""Server sockets, for the sources and the HTTP server, and a socket that ends a wait."""

import errno
import socket
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from streamhawk.errors import StreamhawkError
from streamhawk.live.addresses import Address


class Waker:
    """Lets any thread end the ``select`` of another, which lists this among its sockets."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)

    def fileno(self) -> int:
        return self._reader.fileno()

    def wake(self) -> None:
        with suppress(OSError):  # it is full, and so awake, or closed
            self._writer.send(b".")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(1 << 16)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()


def bind(address: Address, kind: socket.SocketKind) -> tuple[socket.socket, Address]:
    """Open a server socket, and return it with its address, in which port 0 has become the real one."""
    server = None
    try:
        if address.scheme == "unix":
            _remove_if_abandoned(Path(address.path))
            server = socket.socket(socket.AF_UNIX, kind)
            server.bind(address.path)
        else:
            # For "localhost", most senders try IPv4.
            family, *_, place = min(socket.getaddrinfo(address.host, address.port, type=kind))
            server = socket.socket(family, kind)
            if kind == socket.SOCK_STREAM:
                server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            server.bind(place)
            address = replace(address, port=server.getsockname()[1])
        if kind == socket.SOCK_STREAM:
            server.listen(socket.SOMAXCONN)
    except OSError as error:
        if server is not None:
            server.close()
        raise StreamhawkError(f"cannot listen on {address}: {error.strerror or error}") from None
    return server, address


def _remove_if_abandoned(path: Path) -> None:
    """A killed process leaves its socket's file behind. Any other file, or a live socket, is left alone."""
    if path.exists() and stat.S_ISSOCK(path.lstat().st_mode):
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink()
