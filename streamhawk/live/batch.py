"""What a source hands over, and the bounded queue that carries it."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from streamhawk.formats.chunk import Chunk, concatenate, split_by_key
from streamhawk.formats.messages import Part

# A source that has found no backlog for this long has caught up. One batch of the service may take as long.
_RELIEF_SECONDS = 3.0


@dataclass
class Batch:
    """Events, with what their source needs in order to resume after them."""

    parts: list[Part] = field(default_factory=list)
    pixels: list[Chunk] = field(default_factory=list)  # events whose pixels are to be checked. They are not stored
    after_gap: bool = False  # events before these may have been missed
    receipts: bytes = b""  # of MQTT deliveries
    cursor: tuple[int, int] | None = None  # how much of a file has been read, and its checksum
    last_event: tuple[int, bytes] | None = None  # the checksum of a feed's address, and the id of its last event
    on_stored: list[Callable[[], object]] = field(default_factory=list)

    @property
    def weight(self) -> int:
        """Roughly its memory, in events."""
        # A pixel's event is checked many times faster than another is learned, so more of them may wait.
        pixels = sum(len(chunk) // 4 for chunk in self.pixels)
        return sum(len(part.chunk) + 64 for part in self.parts) + pixels + len(self.receipts) + 64


def parts_of(chunk: Chunk, *, all_channels: bool = False, trusted: bool = False) -> list[Part]:
    return [Part(key, own, None, all_channels, trusted) for key, own in split_by_key(chunk) if len(own)]


def merge(batches: list[Batch]) -> list[Batch]:
    """Join batches that no gap divides: a commit or an update costs much the same for more events."""
    merged: list[Batch] = []
    for batch in batches:
        if batch.after_gap or not merged:
            merged.append(Batch(after_gap=batch.after_gap))
        last = merged[-1]
        last.parts += batch.parts
        last.pixels += batch.pixels
        last.receipts += batch.receipts
        last.cursor = batch.cursor or last.cursor
        last.last_event = batch.last_event or last.last_event
        last.on_stored += batch.on_stored
    for batch in merged:
        batch.parts = coalesce(batch.parts)
    return merged


def coalesce(parts: Iterable[Part]) -> list[Part]:
    """Bring the parts of each key together, in their order, and join those that are alike."""
    by_key: dict[str | None, list[Part]] = {}
    for part in parts:
        by_key.setdefault(part.key, []).append(part)
    return [_join(list(alike)) for same_key in by_key.values() for _, alike in groupby(same_key, _shape)]


def _shape(part: Part) -> tuple[object, ...]:
    return (
        part.chunk.times.dtype,
        part.chunk.channels is None,
        part.chunk.marks is None,
        part.numbers is None,
        part.trusted,
    )


def _join(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    numbers = [part.numbers for part in parts if part.numbers is not None]
    chunk = concatenate([part.chunk for part in parts])
    return replace(parts[0], chunk=chunk, numbers=np.concatenate(numbers) if numbers else None)


class Inbox:
    """Batches on their way from the source's thread to the service's."""

    def __init__(self, capacity: int = 1_000_000) -> None:
        self.capacity = capacity
        self.weight = 0
        self._batches: list[Batch] = []
        self._changed = threading.Condition()
        self._woken = False
        # When the first of the waiting batches came, and the first of those that the service is working on.
        self._waiting_since = self._working_since = math.inf
        self._backlog = (-math.inf, -math.inf)  # the first and the last time of the latest spell of ``note_backlog``

    @property
    def is_full(self) -> bool:
        return self.weight >= self.capacity

    def wait_for_room(self, timeout: float) -> bool:
        """A source calls this before it reads more, and so pushes back on its sender."""
        if self.is_full:
            self.note_backlog()
        with self._changed:
            return self._changed.wait_for(lambda: not self.is_full, timeout)

    def note_backlog(self) -> None:
        """A source calls this when input is waiting that it cannot take yet, or has to drop."""
        (first, last), now = self._backlog, time.monotonic()
        self._backlog = now if now - last > _RELIEF_SECONDS else first, now

    def behind_for(self, now: float) -> float:
        """For how many seconds input has been kept waiting, here or before the source."""
        first, last = self._backlog
        pressed = last - first if now - last <= _RELIEF_SECONDS else 0.0
        return max(pressed, now - min(self._waiting_since, self._working_since))

    def put(self, batch: Batch) -> None:
        weight = batch.weight
        with self._changed:
            self._batches.append(batch)
            self.weight += weight
            self._waiting_since = min(self._waiting_since, time.monotonic())
            self._changed.notify_all()

    def wake(self) -> None:
        """End the wait of ``take``."""
        with self._changed:
            self._woken = True
            self._changed.notify_all()

    def take(self, timeout: float) -> list[Batch]:
        """Return all that has come, after waiting a while if that is nothing."""
        with self._changed:
            self._working_since = math.inf
            self._changed.wait_for(lambda: self._batches or self._woken, timeout)
            batches, self._batches, self.weight, self._woken = self._batches, [], 0, False
            self._working_since, self._waiting_since = self._waiting_since, math.inf
            self._changed.notify_all()
        return merge(batches)
