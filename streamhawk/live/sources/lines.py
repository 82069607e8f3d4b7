"""From a stream of bytes to messages, one on each line."""

import time
from typing import cast

from streamhawk.live.sources.base import Source


class LineSplitter:
    """Cut a byte stream into lines, without ever holding all of one that is longer than ``limit``."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._skipping = self._after_return = False
        self.rest = bytearray()

    def split(self, data: bytes) -> list[bytes | None]:
        """Return the lines that ``data`` completes, with None for a long one. No data means the end of the last."""
        start = int(self._after_return and data.startswith(b"\n"))
        self._after_return = data.endswith(b"\r")
        *whole, tail = data[start:].splitlines() + [b""] * data.endswith((b"\n", b"\r")) if data else (b"", b"")
        may_be_long = len(self.rest) + len(data) > self._limit
        if whole:
            whole[:1] = [] if self._skipping else [bytes(self.rest + whole[0])]
            self._skipping = False
            self.rest.clear()
        lines = cast(list[bytes | None], whole)
        if may_be_long:
            lines = [line if len(line) <= self._limit else None for line in whole]
        if not self._skipping:
            self.rest += tail
            if len(self.rest) > self._limit:
                self._skipping, self.rest = True, bytearray()
                lines.append(None)
        return lines


class LineReader(LineSplitter):
    """Gives each line to a source as one message. ``origin`` says where they come from, for the log."""

    def __init__(self, source: Source, origin: str) -> None:
        super().__init__(source.options.max_message)
        self._source, self._origin = source, origin

    def feed(self, data: bytes) -> None:
        lines = self.split(data)
        if not all(lines):
            for _ in range(lines.count(None)):
                self._source.refuse_oversized(self._origin)
            lines = list(filter(None, lines))
        self._source.receive(cast(list[bytes], lines), time.time_ns())
