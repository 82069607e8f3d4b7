"""Connect to an MQTT broker, or say in one line why not."""

import os
import socket
import string
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from paho.mqtt.client import MQTTv5, MQTTv311, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamhawk.errors import InputError, StreamhawkError
from streamhawk.live.addresses import PASSWORD_VARIABLE, Address, ConnectOptions, new_client_id
from streamhawk.live.mqtt.client import BufferedClient
from streamhawk.live.mqtt.receipts import WINDOW
from streamhawk.live.tls import ASK_FOR_CERTIFICATE, cause_of, refuses_certificate, tls_context

ANSWER_SECONDS = 10.0
KEEPALIVE_SECONDS = 30
_SESSION_SECONDS = 30 * 86400
_UNSUPPORTED_VERSION, _BAD_CREDENTIALS = 132, (134, 135, 140)


class BrokerError(StreamhawkError):
    """A broker could not be reached, or said no."""


class _WrongVersionError(BrokerError):
    pass


@dataclass(frozen=True)
class Allowance:
    """What a broker lets its clients do. Only MQTT 5 tells, and paho leaves it to its caller to obey."""

    qos: int = 1
    retain: bool = True
    in_flight: int = 65_535
    packet_bytes: int = 1 << 28
    subscription_identifiers: bool = True

    @classmethod
    def of(cls, properties: Properties | None) -> "Allowance":
        return cls(
            getattr(properties, "MaximumQoS", cls.qos),
            bool(getattr(properties, "RetainAvailable", cls.retain)),
            getattr(properties, "ReceiveMaximum", cls.in_flight),
            getattr(properties, "MaximumPacketSize", cls.packet_bytes),
            bool(getattr(properties, "SubscriptionIdentifierAvailable", cls.subscription_identifiers)),
        )


class Connector:
    """Makes connected clients for one broker. A persistent session keeps its messages while we are away."""

    def __init__(
        self, address: Address, options: ConnectOptions, client_id: str | None = None, *, persistent: bool = False
    ) -> None:
        self.address, self._options, self._persistent = address, options, persistent
        self.client_id = client_id or new_client_id()
        self.session_present, self.allowance = False, Allowance()
        self._version = options.mqtt_version
        self._user, self._password = options.credentials(address)
        self._tls = tls_context(options) if address.is_secure else None
        if self._password is not None and self._user is None:
            raise InputError(f"a password needs a user: give --username, or mqtt://USER@{address.endpoint}/...")

    @property
    def is_version_5(self) -> bool:
        return self._version != "3.1.1"

    def has_login_of(self, other: "Connector") -> bool:
        """Whether both reach one broker under one name. It may then make that name their client id, and allow one."""
        if self._user != other._user or (self._user is None and self._options.cert_file is None):
            return False
        return self.address.port == other.address.port and bool(_hosts(self.address) & _hosts(other.address))

    def connect(self, prepare: Callable[[BufferedClient], object] = lambda client: None) -> BufferedClient:
        """Return a client that the broker has accepted. ``prepare`` sets its callbacks beforehand."""
        try:
            client = self._connect(prepare)
        except _WrongVersionError:
            if self._version != "auto":
                raise
            self._version = "3.1.1"
            try:
                return self._connect(prepare)
            except BrokerError:
                self._version = "auto"
                raise
        self._version = "5" if self.is_version_5 else "3.1.1"
        return client

    def _connect(self, prepare: Callable[[BufferedClient], object]) -> BufferedClient:
        client = BufferedClient(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if self.is_version_5 else not self._persistent,
            protocol=MQTTv5 if self.is_version_5 else MQTTv311,
            transport="websockets" if "+ws" in self.address.scheme else "tcp",
            manual_ack=True,
        )
        client.ws_set_options(f"/{quote(self._options.ws_path.removeprefix('/'), safe=string.punctuation)}")
        client.max_inflight_messages_set(0)  # the outbox keeps count
        if self._user is not None:
            client.username_pw_set(self._user, self._password)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        answers = []
        client.on_connect = lambda _client, _data, flags, reason, more: answers.append((flags, reason, more))
        prepare(client)
        self._dial(client)
        where = f"the broker at {self.address.endpoint}"
        if not self.wait(client, lambda: bool(answers)):
            if client.failure is not None and refuses_certificate(client.failure):
                raise BrokerError(f"cannot connect to {where}: {cause_of(client.failure)}")
            # An alert about our certificate is often lost to the reset that follows it.
            hint = (
                f"check the port, or {ASK_FOR_CERTIFICATE}"
                if self._tls
                else "check the port, and whether it needs mqtts://"
            )
            raise _WrongVersionError(f"{where} closed the connection without an MQTT answer: {hint}")
        client.on_connect = None
        flags, reason, properties = answers[0]
        if reason.is_failure:
            client.hang_up()
            if reason.value in _BAD_CREDENTIALS:
                who = "a client with no user name" if self._user is None else f"user {self._user!r}"
                hint = f"check --username and the password ({PASSWORD_VARIABLE} or --password-file)"
                raise BrokerError(f"{where} refused {who} ({reason}): {hint}")
            failure = _WrongVersionError if reason.value == _UNSUPPORTED_VERSION else BrokerError
            raise failure(f"{where} refused the connection ({reason})")
        self.session_present, self.allowance = flags.session_present, Allowance.of(properties)
        return client

    def _dial(self, client: BufferedClient) -> None:
        more: dict[str, Any] = {}
        if self.is_version_5:
            properties = Properties(PacketTypes.CONNECT)
            properties.ReceiveMaximum = WINDOW
            properties.SessionExpiryInterval = _SESSION_SECONDS if self._persistent else 0
            more = {"clean_start": not self._persistent, "properties": properties}
        try:
            client.connect(self.address.host, self.address.port, KEEPALIVE_SECONDS, **more)
        except WebsocketConnectionError:
            cause = "it did not accept a WebSocket: check the port and --ws-path"
        except (OSError, ValueError) as error:
            cause = cause_of(error)
        else:
            # Acknowledgements are small and the broker waits for them. paho's WebSocket shows only its descriptor.
            if (line := client.socket()) is not None:
                with socket.socket(fileno=os.dup(line.fileno())) as same:
                    same.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return
        raise BrokerError(f"cannot connect to the broker at {self.address.endpoint}: {cause}")

    def wait(self, client: BufferedClient, answered: Callable[[], bool]) -> bool:
        """Work the network until an answer has come. False if the connection ends first."""
        deadline = time.monotonic() + ANSWER_SECONDS
        while not answered():
            if time.monotonic() > deadline:
                client.hang_up()
                raise BrokerError(f"{self.address.endpoint} did not answer in {ANSWER_SECONDS:g} s: is it a broker?")
            if not client.pump(0.1):
                return answered()
        return True


def _hosts(address: Address) -> set[object]:
    """The name of the host, and the addresses that it stands for."""
    with suppress(OSError):
        return {address.host, *(place[0] for *_, place in socket.getaddrinfo(address.host, address.port))}
    return {address.host}
