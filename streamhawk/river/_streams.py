"""The streams of one estimator, by key."""

from collections.abc import Callable, Hashable
from typing import Any

from streamhawk.keyed.table import NO_LIMIT, KeyLimits, KeyTable
from streamhawk.river._stream import Stream

#: The key, the time and the channel. A plain tuple, since two are made for every event.
Event = tuple[Hashable, Any, Any]


class Streams:
    """``respond(stream, event)`` gives the estimator's output. Past ``max_keys``, the longest idle key is forgotten."""

    def __init__(self, options: dict[str, Any], max_keys: int | None, respond: Callable[[Stream, Event], Any]) -> None:
        self._options, self._respond, self._forgets = options, respond, max_keys is not None
        self.table: KeyTable[Hashable, Stream] = KeyTable(
            KeyLimits(max_keys=NO_LIMIT, keys_in_memory=max_keys or NO_LIMIT)
        )
        # Building it checks the options. It then stands for every key that has had no event.
        self.unseen = Stream(options)

    def read(self, event: Event) -> Any:
        """Changes nothing."""
        return self._respond(self.table.in_memory.get(event[0], self.unseen), event)

    def learn(self, event: Event, mark: Any) -> None:
        """If the event is refused, nothing changes."""
        key, time, channel = event
        known = self.table.in_memory.get(key)
        stream = known or Stream(self._options)
        stream.learn(time, channel, mark)
        if known is None:
            self.table.add(key, stream)
            self.table.evict_surplus()
        elif self._forgets:
            self.table.use(key)
