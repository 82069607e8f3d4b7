"""From a stream of bytes to messages, one on each line."""

import time

from streamhawk.live.sources.base import Source


class LineSplitter:
    """Cut a byte stream into lines, and skip any that is too long without ever holding all of it."""

    def __init__(self, source: Source, origin: str) -> None:
        self._source, self._origin = source, origin
        self._skipping = False
        self.rest = bytearray()

    def feed(self, data: bytes) -> None:
        """Decode the lines that ``data`` completes. No data means the end, which completes the last line."""
        limit = self._source.options.max_message
        *lines, tail = data.splitlines() + [b""] * data.endswith((b"\n", b"\r")) if data else (b"", b"")
        if lines:
            lines[0] = b"" if self._skipping else bytes(self.rest + lines[0])
            self._skipping = False
            self.rest.clear()
            if max(map(len, lines)) > limit:
                for _ in range(sum(len(line) > limit for line in lines)):
                    self._source.refuse_oversized(self._origin)
                lines = [line for line in lines if len(line) <= limit]
            self._source.decoder.add(lines, None, time.time_ns())
        if not self._skipping:
            self.rest += tail
            if len(self.rest) > limit:
                self._source.refuse_oversized(self._origin)
                self._skipping = True
                self.rest = bytearray()
