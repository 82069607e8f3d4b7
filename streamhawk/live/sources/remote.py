"""What the sources that connect to a web server share: credentials, reconnection, and messages that come again."""

import base64
import logging
import re
import socket
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable
from contextlib import ExitStack

from streamhawk import __version__
from streamhawk.errors import InputError, StreamhawkError
from streamhawk.live.addresses import Address, ConnectOptions
from streamhawk.live.backoff import Backoff
from streamhawk.live.incidents import Incidents
from streamhawk.live.sources.base import MessageOptions, Source
from streamhawk.live.storage.journal import Journal
from streamhawk.live.tls import cause_of, tls_context

log = logging.getLogger("streamhawk")

ANSWER_SECONDS = 10.0
_STEADY_SECONDS = 30.0  # a connection that lasts this long has worked, even if it brought no event
_LONGEST_RETRY = 600.0  # seconds that a server may ask us to stay away
_REMEMBERED = 100_000  # messages, by which a server's replay is recognised
_NEW_IN_A_ROW = 100  # messages after which the replay is over: more than any greeting
# Probe after 30 quiet seconds, and give up after three more waits of 10.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}
_HEADER = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+):[ \t]*([ -~]*)")
_SECRET = re.compile(r"[\w.~+/%-]{8,}")  # a shorter word is too weak to be one, and too common to be masked
_NAME = re.compile(r"[A-Za-z_.-]{1,20}")
_HINTS = {
    **dict.fromkeys((401, 403), "check the credentials in --header-file"),
    **dict.fromkeys((301, 302, 303, 307, 308), "give the address that it redirects to"),
    200: "for server-sent events or JSON lines, use http:// or https://",
    404: "check the path",
    426: "for a WebSocket, use ws:// or wss://",
}


class ServerError(StreamhawkError):
    """A web server could not be reached, or said no."""


class Remote(Source):
    """A first connection that fails is an error. After that it reconnects for ever, and the time away is a gap."""

    def __init__(
        self, address: Address, options: MessageOptions, incidents: Incidents, connection: ConnectOptions
    ) -> None:
        super().__init__(str(address), options, incidents)
        self.address, self.connection = address, connection
        self.tls = tls_context(connection) if address.is_secure else None
        self.retry_seconds = 0.0  # for which the server has asked us to stay away
        self._resources = ExitStack()
        self._secrets: list[str] = []
        self._recent: deque[int] = deque(maxlen=_REMEMBERED)
        self._replayed: set[int] = set()
        self._n_new = 0

    @abstractmethod
    def connect(self, headers: dict[str, str], resources: ExitStack) -> None:
        """Open a connection, and leave in ``resources`` whatever must be closed with it."""

    @abstractmethod
    def follow(self) -> bool:
        """Hand over messages until the connection ends, or a stop. Return whether the feed has ended for good."""

    def open(self, journal: Journal) -> None:
        self._connect()

    def read(self) -> None:
        backoff = Backoff()
        while True:
            began, n_handed = time.monotonic(), self.n_handed
            try:
                with self._resources:
                    has_ended, cause = self.follow(), "the server closed it"
            except ServerError as error:
                has_ended, cause = False, str(error)
            self.hand_over()
            if has_ended or self.stopping:
                return
            if self.n_handed > n_handed or time.monotonic() - began > _STEADY_SECONDS:
                backoff.reset()
            self.after_gap = True
            self.note_away(self._hide(f"lost the connection to {self.name} ({cause})"))
            if not self.reconnect(self._connect, backoff, lambda: min(self.retry_seconds, _LONGEST_RETRY)):
                return

    def refuse(self, reason: str) -> None:
        super().refuse(self._hide(reason))

    def receive(self, payloads: Iterable[bytes], arrived: int) -> None:
        super().receive([payload for payload in payloads if self.is_new(payload)], arrived)

    def is_new(self, message: Hashable) -> bool:
        """Many servers begin each connection with their latest messages. Without stamps, those cannot be told."""
        if self.options.arrival_time:
            return True
        if (mark := hash(message)) in self._replayed:
            self._n_new = 0
            self.incidents.add("redelivered", "the server sent earlier messages again, and they were dropped")
            return False
        self._recent.append(mark)
        self._n_new += 1
        if self._n_new == _NEW_IN_A_ROW:
            self._replayed = set()
        return True

    def refusal(self, status: int, retry_after: str | None) -> ServerError:
        """The error for an answer that is not the feed."""
        self.retry_seconds = int(retry_after) if re.fullmatch("[0-9]{1,9}", retry_after or "") and retry_after else 0
        return ServerError(f"it answered with status {status}{f': {_HINTS[status]}' if status in _HINTS else ''}")

    def _connect(self) -> None:
        headers = self._headers()
        # Most words of a subscription are names, which the log must be free to show.
        tokens = [word for word in _SECRET.findall(" ".join(self.connection.send)) if not _NAME.fullmatch(word)]
        credentials = " ".join([*headers.values(), self.address.query, self.address.password or ""])
        self._secrets = tokens + _SECRET.findall(credentials)
        self._replayed, self._n_new = set(self._recent), 0
        with ExitStack() as resources:
            try:
                self.connect({"user-agent": f"streamhawk/{__version__}"} | headers, resources)
            except (ServerError, OSError) as error:
                cause = error if isinstance(error, ServerError) else cause_of(error)
                raise ServerError(f"cannot connect to {self.name}: {self._hide(str(cause))}") from None
            self._resources = resources.pop_all()

    def _headers(self) -> dict[str, str]:
        """The file is read for each connection, so that a token can be renewed."""
        address, path, headers = self.address, self.connection.header_file, {}
        if address.user is not None:
            login = f"{address.user}:{address.password or ''}"
            headers["authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        try:
            lines = [] if path is None else path.read_text("utf-8-sig", errors="replace").splitlines()
        except OSError as error:
            raise InputError(f"cannot read --header-file {path}: {error.strerror}") from None
        for number, line in enumerate(map(str.strip, lines), 1):
            if line and not line.startswith("#"):
                if not (header := _HEADER.fullmatch(line)):
                    raise InputError(f"line {number} of --header-file {path} is not 'Name: value' in plain ASCII")
                headers[header[1].lower()] = header[2]
        return headers

    def _hide(self, text: str) -> str:
        """A server may repeat what it was sent, and a message for the log may have cut that short."""
        for secret in self._secrets:
            text = re.sub(f"{re.escape(secret[:8])}[\\w.~+/%-]*", "***", text)
        return text


def keep_alive(line: socket.socket) -> None:
    """Have the kernel notice a peer that has gone without a word. A quiet feed looks the same to us."""
    line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
