"""A subscription that acknowledges a message only once it is stored."""

import logging
import queue
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamhawk.live.addresses import Address, ConnectOptions, check_topic
from streamhawk.live.backoff import Backoff
from streamhawk.live.batch import Batch
from streamhawk.live.incidents import Incidents
from streamhawk.live.mqtt.client import BufferedClient, Delivery
from streamhawk.live.mqtt.connection import BrokerError, Connector
from streamhawk.live.mqtt.outbox import Outbox
from streamhawk.live.mqtt.receipts import WINDOW, Receipts, Redeliveries, pack_receipts, receipt
from streamhawk.live.mqtt.session import OldSubscriptions, covering_filters, identifier_of, is_shared
from streamhawk.live.sockets import Waker
from streamhawk.live.sources.base import LINGER_SECONDS, POLL_SECONDS, MessageOptions, Source
from streamhawk.live.storage.journal import Journal

log = logging.getLogger("streamhawk")

_HINT_SECONDS = 10.0
_BACKLOG_BYTES = 1 << 16
_FILTERS_AT_ONCE = 8  # in one request to unsubscribe: the most that AWS IoT takes


class Subscription(Source):
    """If it is given an ``outbox`` before it opens, it sends those messages too."""

    def __init__(
        self,
        address: Address,
        options: MessageOptions,
        incidents: Incidents,
        broker: ConnectOptions,
        *,
        persistent: bool,
    ) -> None:
        super().__init__(str(address), options, incidents)
        check_topic(address, wildcards=True)
        self._address, self._broker = address, broker
        self._own_topics: tuple[str, ...] = ()
        self._persistent = persistent or broker.client_id is not None
        self.connector = Connector(address, broker, broker.client_id, persistent=self._persistent)
        self.outbox: Outbox | None = None
        self._client: BufferedClient | None = None
        self._receipts = Receipts()
        self._new_receipts: list[int] = []
        self._unacknowledged: list[int] = []  # packet ids that have not been handed over
        self._n_owed = 0  # acknowledgements, on this connection
        self._n_bytes = 0  # of all payloads
        self._stored: queue.SimpleQueue[tuple[BufferedClient | None, list[int]]] = queue.SimpleQueue()
        self._heard = self._heard_unsafe = self._was_connected = False
        self._closing, self._closed = threading.Event(), threading.Event()

    @property
    def has_left(self) -> bool:
        """Whether it has read from the broker, and has now let go of the connection."""
        return self._closed.is_set()

    def ignore(self, *prefixes: str) -> None:
        """Do not listen to the topics under which this service publishes."""
        self._own_topics = tuple(f"{prefix}/" for prefix in prefixes)

    def open(self, journal: Journal) -> None:
        header, topic = journal.header, self._address.path
        self._receipts.add(journal.receipts.pack())
        self.connector.client_id = self._broker.client_id or header.client_id
        self._connect(covering_filters(topic) if header.subscription is None else [header.subscription])
        if header.subscription != topic:
            header.subscription = topic
            journal.save_header()
        self._waker = Waker()
        if self.outbox is not None:
            self.outbox.wake = self._waker.wake
        if is_shared(topic):
            self.incidents.doubt(
                "shared",
                "The subscription is shared. If it has another subscriber, each gets only part of the events, and the "
                "baseline and the branching ratio come out too low. Give each watcher whole topics instead.",
            )

    def read(self) -> None:
        try:
            hint_at = time.monotonic() + _HINT_SECONDS
            while not self.stopping:
                if self._client is None:
                    self.reconnect(self._connect, Backoff())
                    continue
                # Under 3.1.1 a broker sends only a few messages ahead, so waiting would throttle it.
                linger = LINGER_SECONDS if self.connector.is_version_5 else 0.0
                self._pump(self.lingering(linger) or POLL_SECONDS, reading := self._may_read())
                if not reading or (self._client is not None and self._client.has_backlog):
                    self.inbox.note_backlog()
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
        self._waker.wake()
        self._closed.wait(BufferedClient.GOODBYE_SECONDS + 1)
        self._waker.close()

    def _may_read(self) -> bool:
        """With no room, QoS 1 waits at the broker. QoS 0 is read and dropped, so that it is counted."""
        return self._n_owed < WINDOW and (not self.inbox.is_full or (self._heard_unsafe and not self._unacknowledged))

    def _drain(self) -> None:
        """Take what is already on its way, if the broker would not send it again."""
        safe = self._persistent and not self._heard_unsafe
        while not safe and self._client is not None:
            in_time, n_bytes = self.wait_for_room(), self._n_bytes
            self._pump(POLL_SECONDS, reading=True, wake=False)
            self._hand_over()
            if self._n_bytes == n_bytes:
                break
            if not in_time:
                self.leave_unread("the broker")
                break
        self._hand_over()

    def _connect(self, old_filters: Sequence[str] = ()) -> None:
        """``old_filters`` are those that a resumed session may hold, and that are to be ended."""

        def prepare(client: BufferedClient) -> None:
            client.on_delivery = self._on_delivery
            client.on_subscribe = self._on_subscribed
            client.on_disconnect = self._on_disconnect

        self._answers: list[Any] = []
        self._redeliveries = Redeliveries(self._receipts, stamped=not self.options.arrival_time)
        self._heard_unsafe, self._n_owed, backlog = False, 0, self._n_bytes + _BACKLOG_BYTES
        topic, connector, client = self._address.path, self.connector, None
        self._old: OldSubscriptions | None = OldSubscriptions(topic)
        try:
            client = connector.connect(prepare)
            if not connector.session_present:
                self._redeliveries, self.after_gap = Redeliveries(Receipts(), stamped=True), True
                self._old = None
            elif not (self._heard_unsafe or self._was_connected):
                self.after_gap = False
            self._subscribe(client)
            if self._old is not None:
                self._old.suspect(list(old_filters))
                self._unsubscribe(client)
            # A session's messages come before the answer, and may be more than memory holds.
            if not connector.wait(client, lambda: bool(self._answers) or self._n_bytes > backlog):
                raise BrokerError(f"the broker closed the connection when asked for {topic!r}: check its ACL")
            self._check_subscription()
        except BrokerError:
            if client is not None:
                client.hang_up()
            self._hand_over()
            raise
        self._client, self._was_connected = client, True
        if self.outbox is not None:
            self.outbox.attach(client, connector.allowance)

    def _subscribe(self, client: BufferedClient) -> None:
        topic, qos = self._address.path, self._broker.qos
        if not self.connector.is_version_5:
            client.subscribe(topic, qos)
            return
        properties = Properties(PacketTypes.SUBSCRIBE)
        if self._persistent and self.connector.allowance.subscription_identifiers:
            properties.SubscriptionIdentifier = identifier_of(topic)
        options = SubscribeOptions(qos, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
        client.subscribe(topic, options=options, properties=properties)

    def _unsubscribe(self, client: BufferedClient) -> None:
        while self._old is not None and self._old.suspects:
            client.unsubscribe(self._old.suspects[-_FILTERS_AT_ONCE:])
            del self._old.suspects[-_FILTERS_AT_ONCE:]

    def _check_subscription(self) -> None:
        while self._answers:
            answer, topic = self._answers.pop(), self._address.path
            if answer.is_failure:
                raise BrokerError(f"the broker refused the topic {topic!r} ({answer}): check its ACL")
            if answer.value < self._broker.qos:
                log.warning("the broker grants only QoS 0 on %r, so events can be lost", topic)

    def _on_subscribed(self, _client: Any, _data: Any, _id: int, reasons: Any, _more: Any) -> None:
        self._answers.extend(reasons)
        if self._old is not None:
            self._old.note_subscribed()

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: Any, _more: Any) -> None:
        self._cause = f" ({reason})" if flags.is_disconnect_packet_from_server else ""

    def _pump(self, timeout: float, reading: bool, wake: bool = True) -> None:
        client, self._cause = self._client, ""
        assert client is not None
        alive = client.pump(timeout, reading=reading, waker=self._waker if wake else None)
        try:
            self._check_subscription()
        except BrokerError as error:
            alive, self._cause = False, f" ({error})"
        if alive:
            self._acknowledge()
            self._unsubscribe(client)
            if self.outbox is not None:
                self.outbox.send()
        else:
            client.hang_up()
            self._client = None
            self._hand_over()
            if self.outbox is not None:
                self.outbox.detach()
            self.note_away(f"lost the connection to the broker at {self._address.endpoint}{self._cause}")

    def _on_delivery(self, delivery: Delivery) -> None:
        payload, self._heard = delivery.payload, True
        self._n_bytes += len(payload) + 1
        if delivery.packet_id and not self._is_new(delivery):
            self.incidents.add("redelivered", "the broker sent stored messages again, and they were dropped")
            return
        try:
            topic = delivery.topic.decode()
        except UnicodeError:
            self.refuse("a message whose topic is not UTF-8")
            return
        if self._old is not None and self._old.is_foreign(topic, payload, delivery.subscriptions):
            self.incidents.add("foreign", f"ending an old subscription of this client id, which brought {topic[:80]!r}")
        elif self._own_topics and f"{topic}/".startswith(self._own_topics):
            return
        elif delivery.is_retained:
            self.ignore_retained(topic)
        elif len(payload) > self.options.max_message:
            self.refuse_oversized(f"on {topic[:80]!r}")
        elif delivery.packet_id or self._has_room():
            self.decoder.add((payload,), topic, time.time_ns() if self.options.arrival_time else 0)

    def _is_new(self, delivery: Delivery) -> bool:
        self._unacknowledged.append(delivery.packet_id)
        self._n_owed += 1
        mark = receipt(delivery.packet_id, delivery.topic, delivery.payload)
        if self._redeliveries.has(mark, delivery.is_duplicate):
            return False
        self._new_receipts.append(mark)
        return True

    def _has_room(self) -> bool:
        if not self._heard_unsafe:
            self._heard_unsafe = self.after_gap = True  # QoS 0 was not kept while we were away
        if self.inbox.is_full:
            self.incidents.add("overflow", "dropped a QoS 0 message: the service is behind")
            self.inbox.note_backlog()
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
        self._waker.wake()

    def _acknowledge(self) -> None:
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
        client.say_goodbye(lambda: self.outbox is not None and self.outbox.in_flight)
        if self.outbox is not None:
            self.outbox.detach(was_lost=False)
