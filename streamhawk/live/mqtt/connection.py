"""Connect to an MQTT broker, or say in one line why not."""

import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamhawk.errors import InputError, StreamhawkError
from streamhawk.live.addresses import PASSWORD_VARIABLE, Address, BrokerOptions, new_client_id
from streamhawk.live.mqtt.client import BufferedClient
from streamhawk.live.mqtt.receipts import WINDOW

ANSWER_SECONDS = 10.0
KEEPALIVE_SECONDS = 30
LONGEST_BACKOFF = 15
_SESSION_SECONDS = 30 * 86400
_UNSUPPORTED_VERSION, _BAD_CREDENTIALS = 132, (134, 135, 140)


class BrokerError(StreamhawkError):
    """A broker could not be reached, or said no."""


class _WrongVersionError(BrokerError):
    pass


@dataclass(frozen=True)
class Allowance:
    """What a broker lets its clients publish. Only MQTT 5 tells, and paho leaves it to its caller to obey."""

    qos: int = 1
    retain: bool = True
    in_flight: int = 65_535
    packet_bytes: int = 1 << 28

    @classmethod
    def of(cls, properties: Properties | None) -> "Allowance":
        return cls(
            getattr(properties, "MaximumQoS", cls.qos),
            bool(getattr(properties, "RetainAvailable", cls.retain)),
            getattr(properties, "ReceiveMaximum", cls.in_flight),
            getattr(properties, "MaximumPacketSize", cls.packet_bytes),
        )

    def fits(self, topic: str, payload: str | bytes) -> bool:
        """``payload`` is ASCII if it is text. A header takes at most 10 bytes."""
        return len(topic.encode()) + len(payload) + 10 <= self.packet_bytes


class Connector:
    """Makes connected clients for one broker. A persistent session keeps its messages while we are away."""

    def __init__(self, address: Address, options: BrokerOptions, client_id: str | None = None) -> None:
        self.address = address
        self.client_id = client_id or new_client_id()
        self.session_present, self.allowance = False, Allowance()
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
        client.on_connect = lambda _client, _data, flags, reason, more: answers.append((flags, reason, more))
        prepare(client)
        self._dial(client, persistent)
        where = f"the broker at {self.address.endpoint}"
        if not self.wait(client, lambda: bool(answers)):
            hint = "check the port" if self._tls else "check the port, and whether it needs mqtts://"
            raise _WrongVersionError(f"{where} closed the connection without an MQTT answer: {hint}")
        client.on_connect = None
        flags, reason, properties = answers[0]
        if reason.is_failure:
            hang_up(client)
            if reason.value in _BAD_CREDENTIALS:
                who = "a client with no user name" if self._user is None else f"user {self._user!r}"
                hint = f"check --username and the password ({PASSWORD_VARIABLE} or --password-file)"
                raise BrokerError(f"{where} refused {who} ({reason}): {hint}")
            failure = _WrongVersionError if reason.value == _UNSUPPORTED_VERSION else BrokerError
            raise failure(f"{where} refused the connection ({reason})")
        self.session_present, self.allowance = flags.session_present, Allowance.of(properties)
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
