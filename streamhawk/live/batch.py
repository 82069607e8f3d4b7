"""What a source hands over, and the bounded queue that carries it."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from streamhawk.formats.chunk import Chunk, concatenate, split_by_key
from streamhawk.formats.messages import Part


@dataclass
class Batch:
    """Events, with what their source needs in order to resume after them."""

    parts: list[Part] = field(default_factory=list)
    after_gap: bool = False  # events before these may have been missed
    receipts: bytes = b""  # of MQTT deliveries
    cursor: tuple[int, int] | None = None  # how much of a file has been read, and its checksum
    on_stored: list[Callable[[], object]] = field(default_factory=list)

    @property
    def weight(self) -> int:
        """Roughly its memory, in events."""
        return sum(len(part.chunk) + 64 for part in self.parts) + len(self.receipts) + 64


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
        last.receipts += batch.receipts
        last.cursor = batch.cursor or last.cursor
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
    return part.chunk.times.dtype, part.chunk.channels is None, part.numbers is None, part.trusted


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

    @property
    def is_full(self) -> bool:
        return self.weight >= self.capacity

    def wait_for_room(self, timeout: float) -> bool:
        """A source calls this before it reads more, and so pushes back on its sender."""
        with self._changed:
            return self._changed.wait_for(lambda: not self.is_full, timeout)

    def put(self, batch: Batch) -> None:
        weight = batch.weight
        with self._changed:
            self._batches.append(batch)
            self.weight += weight
            self._changed.notify_all()

    def wake(self) -> None:
        """End the wait of ``take``."""
        with self._changed:
            self._woken = True
            self._changed.notify_all()

    def take(self, timeout: float) -> list[Batch]:
        """Return all that has come, after waiting a while if that is nothing."""
        with self._changed:
            self._changed.wait_for(lambda: self._batches or self._woken, timeout)
            batches, self._batches, self.weight, self._woken = self._batches, [], 0, False
            self._changed.notify_all()
        return merge(batches)
