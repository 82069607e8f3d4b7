"""Messages on their way to a broker, over one connection after another.

A broker may answer a message that is too large by hanging up, and MQTT 3.1.1 cannot state the limit. So a message
that is larger than any that this connection has carried travels alone. If the connection ends twice under it, it is
given up, and no other has had to be sent twice.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from streamhawk.live.mqtt.client import BufferedClient
from streamhawk.live.mqtt.connection import Allowance

log = logging.getLogger("streamhawk")

_WINDOW = 200  # messages that await their acknowledgement: enough to fill a link with 100 ms of delay
_HEADER_BYTES = 10  # at most
_TRIES = 2  # one lost connection may be chance
_LIMIT_SECONDS = 600.0  # a limit that was found by trial is then tried again, since it may have been raised
_LIMITS = "see its max_packet_size and message_size_limit"


class Message(NamedTuple):
    """Of the retained messages of one topic, only the latest needs sending."""

    topic: str
    payload: bytes
    retain: bool = False

    @property
    def size(self) -> int:
        return len(self.topic.encode()) + len(self.payload) + _HEADER_BYTES


class Outbox:
    """Any thread may ``put``. The thread that works the connection calls ``attach``, ``send`` and ``detach``.

    ``give_up(reason)`` hears of each message that will not arrive. ``wake`` is set by that thread, to hear of a new
    one. ``on_reconnect`` is called when the broker is back, and may have lost its retained messages.
    """

    def __init__(self, give_up: Callable[[str], object], qos: int = 1) -> None:
        self._give_up, self._qos = give_up, qos
        self.wake: Callable[[], object] = lambda: None
        self.on_reconnect: Callable[[], object] = lambda: None
        self.queued: deque[Message] = deque()
        self.in_flight: dict[int, Message] = {}  # by packet id
        self._retained: dict[str, Message] = {}
        self._client: BufferedClient | None = None
        self._lock = threading.RLock()
        self._was_away = self._has_warned = False
        self._carried = self._largest = 0  # the largest size that this connection has carried, and that any has
        self._suspect, self._tries = "", 0  # the topic under which the connection last ended, and how often
        self._limit, self._limit_until = 0, -math.inf

    def __len__(self) -> int:
        with self._lock:
            return len(self.queued) + len(self._retained) + len(self.in_flight)

    def put(self, message: Message) -> None:
        with self._lock:
            if message.retain:
                self._retained[message.topic] = message
            else:
                self.queued.append(message)
        self.wake()

    def attach(self, client: BufferedClient, allowance: Allowance) -> None:
        self._client, self._allowance, self._carried = client, allowance, 0
        client.on_publish = self._on_answer
        if self._was_away:
            self._was_away = False
            self.on_reconnect()

    def send(self) -> None:
        """Hand the client as many messages as it may have."""
        with self._lock:
            while self._client is not None and not self._client.has_unsent and (message := self._take_next()):
                qos, allowance = min(self._qos, self._allowance.qos), self._allowance
                limit = self._limit if time.monotonic() < self._limit_until else allowance.packet_bytes
                if message.size > limit:
                    self._give_up(f"a message of {len(message.payload):,} bytes is too large for the broker: {_LIMITS}")
                    continue
                if message.retain and not allowance.retain and not self._has_warned:
                    self._has_warned = True
                    log.warning("the broker keeps no retained messages, so a subscriber gets only new ones")
                sent = self._client.publish(message.topic, message.payload, qos, message.retain and allowance.retain)
                if qos:
                    self.in_flight[sent.mid] = message

    def detach(self, *, was_lost: bool = True) -> None:
        """The connection has ended. What it left unacknowledged will be sent again."""
        with self._lock:
            unanswered, self.in_flight, self._client = list(self.in_flight.values()), {}, None
            if was_lost and unanswered and unanswered[0].size > self._carried:
                if self._blame(unanswered[0]):
                    return
            else:
                self._was_away = was_lost
            self.queued.extendleft(message for message in reversed(unanswered) if not message.retain)
            self._retained = {message.topic: message for message in unanswered if message.retain} | self._retained

    def _take_next(self) -> Message | None:
        message = self.queued[0] if self.queued else next(iter(self._retained.values()), None)
        if message is None or len(self.in_flight) >= min(_WINDOW, self._allowance.in_flight):
            return None
        if self.in_flight and max(message.size, next(iter(self.in_flight.values())).size) > self._carried:
            return None
        return self._retained.pop(message.topic) if message.retain else self.queued.popleft()

    def _blame(self, message: Message) -> bool:
        """Count a connection that ended under a lone message, and return whether that is now given up."""
        self._suspect, self._tries = message.topic, self._tries + 1 if message.topic == self._suspect else 1
        if self._tries < _TRIES:
            return False
        self._tries = 0
        if message.size > self._largest:
            self._limit, self._limit_until = message.size - 1, time.monotonic() + _LIMIT_SECONDS
        what = f"a message of {len(message.payload):,} bytes on {message.topic[:80]!r}"
        self._give_up(f"the broker hangs up on {what}, which may be too large for the broker: {_LIMITS}")
        return True

    def _on_answer(self, _client: Any, _data: Any, packet_id: int, reason: Any, _more: Any) -> None:
        with self._lock:
            if (message := self.in_flight.pop(packet_id, None)) is None:
                return
            if message.topic == self._suspect:
                self._tries = 0
            if reason.is_failure:
                what = f"a message of {len(message.payload):,} bytes on {message.topic[:80]!r}"
                self._give_up(f"the broker refused {what} ({reason}): check its ACL, and its message_size_limit")
            else:
                self._carried = max(self._carried, message.size)
                self._largest = max(self._largest, message.size)
