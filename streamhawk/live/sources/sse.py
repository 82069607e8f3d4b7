"""Server-sent events, as section 9.2.6 of the HTML standard reads them.

httpx-sse would hold a line or an event of any size, and could not skip one.
"""

import codecs
from collections.abc import Iterator
from typing import NamedTuple

from streamhawk.live.sources.lines import LineSplitter

_LONGEST_ID = 4096  # bytes: it must fit a request's header. Wikimedia's have about 200


class ServerEvent(NamedTuple):
    data: bytes | None  # None if it was too long
    id: bytes | None  # None if it names none of its own


class EventStream:
    """``last_id`` is that of the latest whole event, and ``retry`` the seconds to wait before reconnecting.

    >>> list(EventStream(99).feed(b": ping\\n\\nid: 7\\ndata: [1,\\ndata:2]\\n\\ndata: 3"))
    [ServerEvent(data=b'[1,\\n2]', id=b'7')]
    """

    def __init__(self, limit: int, last_id: bytes = b"") -> None:
        self.last_id, self.retry = last_id, 0.0
        self._limit, self._lines = limit, LineSplitter(max(limit, _LONGEST_ID) + len(b"data: "))
        self._data: bytearray | None = bytearray()
        self._id: bytes | None = None

    def feed(self, data: bytes) -> Iterator[ServerEvent]:
        """Yield the events that ``data`` completes."""
        for line in self._lines.split(data):
            if line is None:
                self._data = None
            elif line:
                name, _, value = line.removeprefix(codecs.BOM_UTF8).partition(b":")
                self._take_field(name, value.removeprefix(b" "))
            else:
                event = ServerEvent(None if self._data is None else bytes(self._data[:-1]), self._id)
                self.last_id = self.last_id if self._id is None else self._id
                self._data, self._id = bytearray(), None
                if event.data != b"":
                    yield event

    def _take_field(self, name: bytes, value: bytes) -> None:
        if name == b"data" and self._data is not None:
            self._data = None if len(self._data) + len(value) > self._limit else self._data
            if self._data is not None:
                self._data += value + b"\n"
        elif name == b"id" and len(value) <= _LONGEST_ID and value.decode(errors="replace").isprintable():
            self._id = value.strip()
        elif name == b"retry" and value.isdigit() and len(value) < 10:
            self.retry = int(value) / 1000
