"""Messages from an async iterable, such as the user's own MQTT client."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterable
from typing import Any

from streamhawk.errors import InputError
from streamhawk.live.incidents import Incidents
from streamhawk.live.sources.base import LINGER_SECONDS, MessageOptions, Source

_MAX_BYTES = 8 << 20
_OVERHEAD = 200  # bytes of memory for a message, beyond its payload


class Pushed(Source):
    """The event loop only queues the messages. They are decoded on the source's thread."""

    def __init__(self, options: MessageOptions, incidents: Incidents) -> None:
        super().__init__("the program's messages", options, incidents)
        self._messages: deque[tuple[bytes, str | None, int]] = deque()
        self._queued = self._taken = 0  # in bytes; each has one writer
        self._ended = False

    async def feed(self, messages: AsyncIterable[Any]) -> None:
        count = 0
        try:
            async for message in messages:
                payload, topic = _unwrap(message)
                if getattr(message, "retain", False):
                    self.ignore_retained(topic)
                else:
                    self._messages.append((payload, topic, time.time_ns()))
                    self._queued += len(payload) + _OVERHEAD
                if (count := count + 1) % 256 == 0:
                    await asyncio.sleep(0)  # an iterable that never waits must not starve the other tasks
                while self._queued - self._taken > _MAX_BYTES:
                    await asyncio.sleep(LINGER_SECONDS)
        finally:
            self._ended = True

    def read(self) -> None:
        ended = False
        while not (ended or self.stopping) and self.wait_for_room():
            time.sleep(LINGER_SECONDS)
            ended = self._ended
            for _ in range(len(self._messages)):
                payload, topic, arrived = self._messages.popleft()
                self._taken += len(payload) + _OVERHEAD
                if len(payload) > self.options.max_message:
                    self.refuse_oversized("from the program")
                else:
                    self.decoder.add((payload,), topic, arrived)
            self.hand_over()


def _unwrap(message: Any) -> tuple[bytes, str | None]:
    topic, payload = getattr(message, "topic", None), getattr(message, "payload", message)
    if isinstance(payload, str | int | float):
        payload = str(payload).encode(errors="replace")
    elif not isinstance(payload, bytes | bytearray | None):
        raise InputError(f"a message must be bytes or text, or have a payload, not {type(payload).__name__}")
    return bytes(payload or b""), None if topic is None else str(topic)
