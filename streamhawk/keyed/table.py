"""From keys to their streams, with a limit on their number and a rule for the idle ones."""

import math
import sys
import time
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Generic, Protocol, TypeVar

from streamhawk.errors import InputError

K = TypeVar("K", bound=Hashable)
S = TypeVar("S")

MAX_KEYS = 100_000  # unless the user asks for more: beyond this, a key is usually an id taken by mistake
NO_LIMIT = sys.maxsize
# So many keys may stay in memory whatever they weigh. Beyond them, they leave in lots that share one write.
_ALWAYS_KEPT, _LOT = 1500, 32


class TooManyKeysError(InputError):
    """A new key was refused."""


@dataclass(frozen=True, kw_only=True)
class KeyLimits:
    """Each field but ``memory`` is the flag of ``watch`` of the same name.

    ``idle`` is in seconds of the wall clock. ``memory`` is the bytes that the streams in memory may weigh together.
    """

    max_keys: int = MAX_KEYS
    keys_in_memory: int = NO_LIMIT
    idle: float = math.inf
    memory: float = math.inf


class Archive(Protocol[K, S]):
    """Where streams go when they leave memory."""

    def archive(self, streams: Mapping[K, S]) -> None:
        """If this raises, the streams stay in memory."""

    def restore(self, key: K) -> S: ...


class KeyTable(Generic[K, S]):
    """The streams of all keys. One that is evicted from memory goes to ``archive``, or is forgotten if there is none.

    >>> table = KeyTable(KeyLimits(keys_in_memory=2))
    >>> for key in "abac":
    ...     _ = table.use(key) if key in table else table.add(key, key.upper())
    ...     table.evict_surplus()
    >>> dict(table.in_memory)
    {'a': 'A', 'c': 'C'}
    """

    def __init__(self, limits: KeyLimits, archive: Archive[K, S] | None = None) -> None:
        self.limits, self._archive = limits, archive
        self.in_memory: OrderedDict[K, S] = OrderedDict()  # least recently used first
        self.archived: set[K] = set()
        self._used: dict[K, float] = {}
        self._weights: dict[K, int] = {}
        self._weight = 0

    def __len__(self) -> int:
        return len(self.in_memory) + len(self.archived)

    def __contains__(self, key: K) -> bool:
        return key in self.in_memory or key in self.archived

    def add(self, key: K, stream: S) -> S:
        """Take the stream of a new key."""
        if len(self) >= self.limits.max_keys:
            raise TooManyKeysError(f"there are more keys than the limit of {self.limits.max_keys:,}")
        self.in_memory[key] = stream
        return self.use(key)

    def use(self, key: K) -> S:
        """Return the stream of a known key, which is now the most recently used."""
        if self._archive is not None and key in self.archived:
            self.in_memory[key] = self._archive.restore(key)
            self.archived.remove(key)
        self.in_memory.move_to_end(key)
        self._used[key] = time.monotonic()
        return self.in_memory[key]

    def weigh(self, key: K, size: int) -> None:
        """Note the bytes that a stream in memory takes now."""
        self._weight += size - self._weights.get(key, 0)
        self._weights[key] = size

    def evict_surplus(self) -> None:
        """Evict the least recently used streams, until those that are left are within the limits."""
        if (surplus := len(self.in_memory) - self.limits.keys_in_memory) > 0:
            self._evict(list(islice(self.in_memory, surplus)))
        while self._weight > self.limits.memory and len(self.in_memory) > _ALWAYS_KEPT:
            self._evict(list(islice(self.in_memory, min(_LOT, len(self.in_memory) - _ALWAYS_KEPT))))

    def evict_idle(self, most: int) -> None:
        """Evict up to ``most`` of the streams that have not been used for ``idle`` seconds."""
        cutoff = time.monotonic() - self.limits.idle
        self._evict([key for key in islice(self.in_memory, most) if self._used[key] < cutoff])

    def _evict(self, keys: list[K]) -> None:
        if self._archive is not None:
            self._archive.archive({key: self.in_memory[key] for key in keys})
            self.archived.update(keys)
        for key in keys:
            del self.in_memory[key], self._used[key]
            self._weight -= self._weights.pop(key, 0)
