"""A session that is resumed may hold subscriptions of earlier runs, and MQTT has no way to list them."""

import re
import zlib
from functools import lru_cache
from itertools import product

from paho.mqtt.client import topic_matches_sub

_SHARED = re.compile(r"\$share/[^/]+/|\$queue/")  # the second is EMQX's form
_LARGEST_IDENTIFIER = 2**28 - 1
_MOST_LEVELS = 6  # of a topic whose filters are all tried: there are three times 2 to this power
_MOST_TRIED = 1000  # filters, on one connection

_matches = lru_cache(maxsize=1 << 14)(topic_matches_sub)


def is_shared(topic_filter: str) -> bool:
    """Whether the broker deals this filter's messages out among its subscribers."""
    return _SHARED.match(topic_filter) is not None


def identifier_of(topic_filter: str) -> int:
    """The number with which an MQTT 5 broker marks what it sends for this filter."""
    return zlib.crc32(topic_filter.encode()) % _LARGEST_IDENTIFIER + 1


def covering_filters(topic: str) -> list[str]:
    """List the filters that match all that this topic or filter does.

    >>> covering_filters("a/#"), len(covering_filters("a/b"))
    (['#', 'a/#', '+/#'], 11)
    """
    choices = [dict.fromkeys((level, "+")) for level in topic.split("/") if level != "#"]
    depths = range(min(len(choices), _MOST_LEVELS) + 1)
    filters = ["/".join((*levels, "#")) for depth in depths for levels in product(*choices[:depth])]
    if not topic.endswith("#"):
        filters += map("/".join, product(*choices)) if len(choices) <= _MOST_LEVELS else [topic]
    return filters


class OldSubscriptions:
    """Tells their messages from those of the present filter, on one connection. ``suspects`` are filters to end."""

    def __init__(self, topic_filter: str) -> None:
        self._own, self._pattern = (identifier_of(topic_filter),), _SHARED.sub("", topic_filter, count=1)
        self._tried = {topic_filter}
        self._topics: set[str] = set()  # that have been foreign
        self.suspects: list[str] = []
        self._last: tuple[str, bytes] | None = None
        self._senders: list[tuple[int, ...]] = []  # the subscriptions that have delivered that last message

    def suspect(self, filters: list[str]) -> None:
        if len(self._tried) < _MOST_TRIED:
            self.suspects += [candidate for candidate in filters if candidate not in self._tried]
            self._tried.update(filters)

    def note_subscribed(self) -> None:
        """The present subscription begins here, so it brings no copy of what came before."""
        self._last = None

    def is_foreign(self, topic: str, payload: bytes, identifiers: tuple[int, ...]) -> bool:
        """Whether a message is on another topic, or is the last one again, sent for another subscription."""
        if (topic, payload) == self._last and identifiers not in self._senders:
            self._senders.append(identifiers)
        elif identifiers == self._own or _matches(self._pattern, topic):
            self._last, self._senders = (topic, payload), [identifiers]
            return False
        if topic not in self._topics and len(self._topics) < _MOST_TRIED:
            self._topics.add(topic)
            self.suspect(covering_filters(topic))
        return True
