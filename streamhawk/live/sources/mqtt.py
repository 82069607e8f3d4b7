"""A subscription that acknowledges a message only once it is stored."""

import logging
import queue
import random
import socket
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamhawk.live.addresses import Address, BrokerOptions, check_topic
from streamhawk.live.batch import Batch
from streamhawk.live.incidents import Incidents
from streamhawk.live.mqtt.client import BufferedClient
from streamhawk.live.mqtt.connection import LONGEST_BACKOFF, BrokerError, Connector, hang_up
from streamhawk.live.mqtt.receipts import WINDOW, Receipts, Redeliveries, pack_receipts, receipt
from streamhawk.live.sources.base import LINGER_SECONDS, POLL_SECONDS, MessageOptions, Source
from streamhawk.live.storage.journal import Journal

log = logging.getLogger("streamhawk")

_HINT_SECONDS = 10.0
_BACKLOG_BYTES = 1 << 16


class Subscription(Source):
    """``own_topics`` are the prefixes under which this service publishes, and so must not listen."""

    def __init__(
        self,
        address: Address,
        options: MessageOptions,
        incidents: Incidents,
        broker: BrokerOptions,
        *,
        persistent: bool,
        own_topics: tuple[str, ...] = (),
    ) -> None:
        super().__init__(str(address), options, incidents)
        check_topic(address, wildcards=True)
        self._address, self._broker = address, broker
        self._own_topics = tuple(f"{topic}/" for topic in own_topics)
        self._persistent = persistent or broker.client_id is not None
        self._client: BufferedClient | None = None
        self._receipts = Receipts()
        self._new_receipts: list[int] = []
        self._unacknowledged: list[int] = []  # packet ids that have not been handed over
        self._n_owed = 0  # acknowledgements, on this connection
        self._n_bytes = 0  # of all payloads
        self._stored: queue.SimpleQueue[tuple[BufferedClient | None, list[int]]] = queue.SimpleQueue()
        self._heard = self._heard_unsafe = self._was_connected = False
        self._closing, self._closed = threading.Event(), threading.Event()

    def open(self, journal: Journal) -> None:
        header = journal.header
        self._receipts.add(journal.receipts.pack())
        self._connector = Connector(self._address, self._broker, self._broker.client_id or header.client_id)
        self._connect(forget=header.subscription)
        if header.subscription != self._address.path:
            header.subscription = self._address.path
            journal.save_header()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_reader.setblocking(False)
        self._wake_writer.setblocking(False)

    def read(self) -> None:
        try:
            hint_at = time.monotonic() + _HINT_SECONDS
            while not self.stopping:
                if self._client is None:
                    self._reconnect()
                    continue
                # Under 3.1.1 a broker sends only a few messages ahead, so waiting would throttle it.
                linger = LINGER_SECONDS if self._connector.is_version_5 else 0.0
                self._pump(self.lingering(linger) or POLL_SECONDS, self._may_read())
                if not self.lingering(linger):
                    self._hand_over()
                if not self._heard and time.monotonic() > hint_at:
                    self._heard = True
                    log.info("no message yet on %r: check the topic, and the broker's ACL", self._address.path)
            self._drain()
            self.finished.set()
            self.inbox.wake()
            while not self._closing.is_set() and self._client is not None:
                self._pump(POLL_SECONDS, reading=False)
            self._say_goodbye()
        finally:
            self._closed.set()

    def close(self) -> None:
        self._closing.set()
        self._wake()
        self._closed.wait(3)
        self._wake_reader.close()
        self._wake_writer.close()

    def _may_read(self) -> bool:
        """With no room, QoS 1 waits at the broker. QoS 0 is read and dropped, so that it is counted."""
        return self._n_owed < WINDOW and (not self.inbox.is_full or (self._heard_unsafe and not self._unacknowledged))

    def _drain(self) -> None:
        """Take what is already on its way, if the broker would not send it again."""
        safe = self._persistent and not self._heard_unsafe
        while not safe and self._client is not None and self.wait_for_room():
            self._heard = False
            self._pump(POLL_SECONDS, reading=True, wake=False)
            self._hand_over()
            if not self._heard:
                break
        self._hand_over()

    def _connect(self, forget: str | None = None) -> None:
        def prepare(client: BufferedClient) -> None:
            client.on_message = self._on_message
            client.on_subscribe = lambda _client, _data, _mid, reasons, _more: self._answers.extend(reasons)
            client.on_disconnect = self._on_disconnect

        self._answers: list[Any] = []
        self._redeliveries = Redeliveries(self._receipts, stamped=not self.options.arrival_time)
        self._heard_unsafe, self._n_owed, backlog = False, 0, self._n_bytes + _BACKLOG_BYTES
        topic, qos, connector = self._address.path, self._broker.qos, self._connector
        client = None
        try:
            client = connector.connect(BufferedClient, prepare, persistent=self._persistent)
            if not connector.session_present:
                self._redeliveries, self.after_gap = Redeliveries(Receipts(), stamped=True), True
            elif not (self._heard_unsafe or self._was_connected):
                self.after_gap = False
            if forget not in (None, topic):
                client.unsubscribe(forget)
            if connector.is_version_5:
                no_retained = SubscribeOptions.RETAIN_DO_NOT_SEND
                client.subscribe(topic, options=SubscribeOptions(qos, retainHandling=no_retained))
            else:
                client.subscribe(topic, qos)
            # A session's messages come before the answer, and may be more than memory holds.
            if not connector.wait(client, lambda: bool(self._answers) or self._n_bytes > backlog):
                raise BrokerError(f"the broker closed the connection when asked for {topic!r}: check its ACL")
            self._check_subscription()
        except BrokerError:
            if client is not None:
                hang_up(client)
            self._hand_over()
            raise
        self._client, self._was_connected = client, True

    def _check_subscription(self) -> None:
        while self._answers:
            answer, topic = self._answers.pop(), self._address.path
            if answer.is_failure:
                raise BrokerError(f"the broker refused the topic {topic!r} ({answer}): check its ACL")
            if answer.value < self._broker.qos:
                log.warning("the broker grants only QoS 0 on %r, so events can be lost", topic)

    def _reconnect(self) -> None:
        delay = 0.25
        while not self.stopping:
            retry_at = time.monotonic() + delay * random.uniform(0.5, 1)
            while time.monotonic() < retry_at or self.inbox.is_full:
                if self.stopping:
                    return
                time.sleep(0.05)
            try:
                self._connect()
            except BrokerError as error:
                self.incidents.set_problem("source", str(error))
                self.incidents.add("disconnected", f"{error}: trying again")
                delay = min(2 * delay, LONGEST_BACKOFF)
            else:
                self.incidents.set_problem("source", None)
                log.info("connected again to %s", self._address.endpoint)
                return

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: Any, _more: Any) -> None:
        self._cause = f" ({reason})" if flags.is_disconnect_packet_from_server else ""

    def _pump(self, timeout: float, reading: bool, wake: bool = True) -> None:
        client, self._cause = self._client, ""
        assert client is not None
        try:
            alive = client.pump(timeout, reading=reading, wake=self._wake_reader if wake else None)
            self._acknowledge()
            self._check_subscription()
        except Exception as error:  # paho raises many kinds of error on a packet that it cannot read
            alive, self._cause = False, f" ({error})"
        if not alive:
            hang_up(client)
            self._client = None
            self._hand_over()
            problem = f"lost the connection to the broker at {self._address.endpoint}{self._cause}"
            self.incidents.set_problem("source", problem)
            self.incidents.add("disconnected", f"{problem}: trying again")

    def _on_message(self, _client: Any, _data: Any, message: MQTTMessage) -> None:
        payload, self._heard = bytes(message.payload), True
        self._n_bytes += len(payload) + 1
        if message.qos and not self._is_new(message):
            self.incidents.add("redelivered", "the broker sent stored messages again, and they were dropped")
            return
        try:
            topic = message.topic
        except UnicodeError:
            self.refuse("a message whose topic is not UTF-8")
            return
        if self._own_topics and f"{topic}/".startswith(self._own_topics):
            return
        if message.retain:
            self.incidents.add("retained", f"ignored the retained message of {topic[:80]!r}, which is not news")
        elif len(payload) > self.options.max_message:
            self.refuse_oversized(f"on {topic[:80]!r}")
        elif message.qos or self._has_room():
            self.decoder.add((payload,), topic, time.time_ns() if self.options.arrival_time else 0)

    def _is_new(self, message: MQTTMessage) -> bool:
        self._unacknowledged.append(message.mid)
        self._n_owed += 1
        mark = receipt(message.mid, message._topic, bytes(message.payload))
        if self._redeliveries.has(mark, message.dup):
            return False
        self._new_receipts.append(mark)
        return True

    def _has_room(self) -> bool:
        if not self._heard_unsafe:
            self._heard_unsafe = self.after_gap = True  # QoS 0 was not kept while we were away
        if self.inbox.is_full:
            self.incidents.add("overflow", "dropped a QoS 0 message: the service is behind")
            self.after_gap = True
        return not self.inbox.is_full

    def _hand_over(self) -> None:
        if self.inbox.is_full and self._client is not None and not self.stopping:
            return
        batch = Batch(receipts=pack_receipts(self._new_receipts))
        if self._unacknowledged:
            batch.on_stored.append(partial(self._on_stored, self._client, self._unacknowledged))
        self._receipts.add(batch.receipts)
        self._new_receipts, self._unacknowledged = [], []
        self.hand_over(batch)

    def _on_stored(self, client: BufferedClient | None, packet_ids: list[int]) -> None:
        self._stored.put((client, packet_ids))
        self._wake()

    def _wake(self) -> None:
        with suppress(OSError):
            self._wake_writer.send(b".")

    def _acknowledge(self) -> None:
        with suppress(BlockingIOError):
            self._wake_reader.recv(4096)
        while not self._stored.empty():
            client, packet_ids = self._stored.get()
            # An id means nothing on another connection. The broker resends those messages, and asks anew.
            if client is not None and client is self._client:
                client.acknowledge(packet_ids)
                self._n_owed -= len(packet_ids)

    def _say_goodbye(self) -> None:
        if (client := self._client) is None:
            return
        self._acknowledge()
        deadline = time.monotonic() + 2
        while client.has_unsent and time.monotonic() < deadline and client.pump(0.05, reading=False):
            pass
        client.disconnect()
        hang_up(client)
