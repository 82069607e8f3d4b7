"""Connect to an MQTT broker, or say in one line why not."""

import secrets
import select
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamhawk.errors import InputError, StreamhawkError
from streamhawk.live.addresses import PASSWORD_VARIABLE, Address, BrokerOptions
from streamhawk.live.repeats import WINDOW

ANSWER_SECONDS = 10.0
KEEPALIVE_SECONDS = 30
LONGEST_BACKOFF = 15
_SESSION_SECONDS = 30 * 86400
_UNSUPPORTED_VERSION, _BAD_CREDENTIALS = 132, (134, 135, 140)


class BrokerError(StreamhawkError):
    """A broker could not be reached, or said no."""


class _WrongVersionError(BrokerError):
    pass


class BufferedClient(Client):
    """A client that reads and acknowledges in blocks.

    paho makes three system calls for each message and one for each acknowledgement. Every call gives up the
    interpreter lock, so while another thread computes, intake would crawl. The two overrides are of private
    methods: should paho drop them, they are never called, and only speed is lost.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.corked = self._may_fill = False
        self._incoming, self._read = b"", 0
        self._outgoing = bytearray()

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read == len(self._incoming):
            if not self._may_fill:  # one block a round, or a flood would never let the round end
                raise BlockingIOError
            self._may_fill = False
            self._incoming, self._read = super()._sock_recv(1 << 16), 0
        data = self._incoming[self._read : self._read + bufsize]
        self._read += len(data)
        return data

    def _sock_send(self, buf: Any) -> int:
        self._outgoing += buf
        if not self.corked:
            self.flush()
        return len(buf)

    @property
    def has_unsent(self) -> bool:
        return bool(self._outgoing) or self.want_write()

    def flush(self) -> None:
        """Send what the socket will take. A broken one shows itself at the next read."""
        try:
            while self._outgoing:
                del self._outgoing[: super()._sock_send(bytes(self._outgoing[: 1 << 14]))]
        except OSError:
            pass

    def pump(self, timeout: float, *, reading: bool = True, wake: socket.socket | None = None) -> bool:
        """Do one round of network work, and return whether the connection still stands."""
        if (line := self.socket()) is None:
            return False
        watched: list[Any] = [end for end in (line if reading else None, wake) if end is not None]
        readable = select.select(watched, [line] * self.has_unsent, [], timeout)[0]
        if line in readable:
            self._may_fill = True
            self.loop_read()
            while self._read < len(self._incoming) and self.socket() is not None:
                self.loop_read()
        self.loop_write()
        self.flush()
        self.loop_misc()
        return self.socket() is not None


class Connector:
    """Makes connected clients for one broker. A persistent session keeps its messages while we are away."""

    def __init__(self, address: Address, options: BrokerOptions, client_id: str | None = None) -> None:
        self.address = address
        self.client_id = client_id or f"streamhawk{secrets.token_hex(6)}"
        self.session_present = False
        self._version = options.mqtt_version
        self._user, self._password = options.credentials(address)
        self._tls = _tls_context(options) if address.scheme == "mqtts" else None
        if self._password is not None and self._user is None:
            raise InputError(f"a password needs a user: give --username, or mqtt://USER@{address.endpoint}/...")

    @property
    def is_version_5(self) -> bool:
        return self._version != "3.1.1"

    def connect(self, kind: type[Client], prepare: Callable[[Any], object], *, persistent: bool) -> Any:
        """Return a client that the broker has accepted. ``prepare`` sets its callbacks beforehand."""
        try:
            client = self._connect(kind, prepare, persistent)
        except _WrongVersionError:
            if self._version != "auto":
                raise
            self._version = "3.1.1"
            try:
                return self._connect(kind, prepare, persistent)
            except BrokerError:
                self._version = "auto"
                raise
        self._version = "5" if self.is_version_5 else "3.1.1"
        return client

    def _connect(self, kind: type[Client], prepare: Callable[[Any], object], persistent: bool) -> Client:
        client = kind(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if self.is_version_5 else not persistent,
            protocol=MQTTv5 if self.is_version_5 else MQTTv311,
            manual_ack=True,
        )
        if self._user is not None:
            client.username_pw_set(self._user, self._password)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        answers = []
        client.on_connect = lambda _client, _data, flags, reason, _more: answers.append((flags, reason))
        prepare(client)
        self._dial(client, persistent)
        where = f"the broker at {self.address.endpoint}"
        if not self.wait(client, lambda: bool(answers)):
            hint = "check the port" if self._tls else "check the port, and whether it needs mqtts://"
            raise _WrongVersionError(f"{where} closed the connection without an MQTT answer: {hint}")
        client.on_connect = None
        flags, reason = answers[0]
        if reason.is_failure:
            hang_up(client)
            if reason.value in _BAD_CREDENTIALS:
                who = "a client with no user name" if self._user is None else f"user {self._user!r}"
                hint = f"check --username and the password ({PASSWORD_VARIABLE} or --password-file)"
                raise BrokerError(f"{where} refused {who} ({reason}): {hint}")
            failure = _WrongVersionError if reason.value == _UNSUPPORTED_VERSION else BrokerError
            raise failure(f"{where} refused the connection ({reason})")
        self.session_present = flags.session_present
        return client

    def _dial(self, client: Client, persistent: bool) -> None:
        more: dict[str, Any] = {}
        if self.is_version_5:
            properties = Properties(PacketTypes.CONNECT)
            properties.ReceiveMaximum = WINDOW
            properties.SessionExpiryInterval = _SESSION_SECONDS if persistent else 0
            more = {"clean_start": not persistent, "properties": properties}
        try:
            client.connect(self.address.host, self.address.port, KEEPALIVE_SECONDS, **more)
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted ({error.verify_message}): see --ca-file"
        except ssl.SSLError as error:
            cause = f"TLS failed ({error.reason}): check that the port speaks TLS"
        except socket.gaierror as error:
            cause = f"the host name was not found ({error.strerror})"
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error)
        else:
            # Acknowledgements are small and the broker waits for them.
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
            return
        raise BrokerError(f"cannot connect to the broker at {self.address.endpoint}: {cause}")

    def wait(self, client: Client, answered: Callable[[], bool]) -> bool:
        """Work the network until an answer has come. False if the connection ends first."""
        deadline = time.monotonic() + ANSWER_SECONDS
        while not answered():
            if time.monotonic() > deadline:
                hang_up(client)
                raise BrokerError(f"{self.address.endpoint} did not answer in {ANSWER_SECONDS:g} s: is it a broker?")
            try:
                alive = client.pump(0.1) if isinstance(client, BufferedClient) else not client.loop(0.1)
            except Exception:  # paho raises many kinds of error on bytes that are not MQTT
                hang_up(client)
                alive = False
            if not alive:
                return answered()
        return True


def hang_up(client: Client) -> None:
    """Close the socket without a goodbye."""
    if (line := client.socket()) is not None:
        line.close()


def _tls_context(options: BrokerOptions) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=options.ca_file)
    except OSError as error:
        raise InputError(f"cannot use --ca-file {options.ca_file}: {error.strerror}") from None
    if options.cert_file is not None:
        try:
            context.load_cert_chain(options.cert_file, options.key_file, password="")
        except OSError as error:
            raise InputError(f"cannot use --cert-file {options.cert_file} and its key: {error.strerror}") from None
    return context
