"""Standard input or a named pipe: lines of messages, or the rows of a table."""

import io
import os
import re
import select
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamhawk.formats.messages import MessageDecoder, Reports
from streamhawk.live.incidents import Incidents
from streamhawk.live.sources.base import POLL_SECONDS, MessageOptions, StoppedError
from streamhawk.live.sources.lines import LineReader
from streamhawk.live.sources.tables import HEAD_LINES, INDENTED_JSON, READ_BYTES, TableReader
from streamhawk.live.storage.journal import Journal

_FEW_LINES = 5
_LAST_READS = (1 << 20) // READ_BYTES + 1  # empty the largest pipe that Linux grants, and see its end
_JSON_DOCUMENT = re.compile(rb'\s*\[\s*[\[{]?\s*["\d]')
# By chance, a line of compressed or binary data could pass for a time.
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03|PAR1|\x93NUMPY")


class Pipe(TableReader):
    """Standard input, or a named pipe. It is read as it comes, so it must be in time order."""

    def __init__(self, path: Path | None, options: MessageOptions, incidents: Incidents) -> None:
        super().__init__("standard input" if path is None else str(path), options, incidents)
        self._path, self._descriptor = path, 0
        self._last_reads = _LAST_READS

    def open(self, journal: Journal) -> None:
        if self._path is not None:
            self._descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)

    def close(self) -> None:
        if self._path is not None:
            os.close(self._descriptor)

    def read(self) -> None:
        head, ended = b"", False
        while not (ended or self._has_a_message(head) or self._is_enough(head)):
            head, ended = head + (data := self._receive()), not data
        if self._is_table(head):
            table = self._open_table(io.BufferedReader(_Replay(head, self._receive)))
            for chunk in self._describe(table, table.chunks()):
                if (chunk.times[1:] < chunk.times[:-1]).sum() > max(len(chunk) / 2, 10):
                    self.incidents.advise(
                        f"{self.name} is not in time order: name the file as SOURCE, and it is sorted"
                    )
                self.hand_over(self.batch_of(chunk))
            return
        lines, data = LineReader(self, f"on {self.name}"), head
        while True:
            lines.feed(data)
            self.hand_over()
            if not data:
                return
            data = b"" if ended else self._receive()

    def _is_enough(self, head: bytes) -> bool:
        """Whether this much without a message settles what the input is."""
        n_lines = head.count(b"\n")
        if n_lines >= HEAD_LINES or len(head) > self.options.max_message:
            return True
        return n_lines >= _FEW_LINES and not select.select([self._descriptor], [], [], POLL_SECONDS)[0]

    def _is_table(self, head: bytes) -> bool:
        is_binary = self.options.read.uses_pixels or _PACKED.match(head)
        if not is_binary and max(map(len, head.split(b"\n"))) > self.options.max_message:
            return _JSON_DOCUMENT.match(head) is not None  # anything else is an endless line
        return bool(head.strip()) and not self._has_a_message(head + b"\n")

    def _has_a_message(self, head: bytes) -> bool:
        if (
            self.options.read.uses_pixels
            or self.options.needs_table
            or _PACKED.match(head)
            or INDENTED_JSON.match(head)
        ):
            return False
        lines = head.splitlines()[: min(HEAD_LINES, head.count(b"\n"))]
        decoder = MessageDecoder(
            self.options.read, Reports(), seq=self.options.seq, arrival_time=self.options.arrival_time
        )
        decoder.add(lines)
        return bool(decoder.take()) or (bool(lines) and lines[0].startswith(b'{"'))

    def _receive(self) -> bytes:
        """When the time for a stop has run out, what a pipe can hold is still read, with or without room."""
        while self._last_reads:
            in_time, stopping = self.wait_for_room(), self.stopping
            if select.select([self._descriptor], [], [], POLL_SECONDS)[0]:
                self._last_reads -= not in_time
                return os.read(self._descriptor, READ_BYTES)
            if stopping:
                raise StoppedError
        self.leave_unread(self.name)
        raise StoppedError


class _Replay(io.RawIOBase):
    """A pipe, with the bytes that were taken from it put back."""

    def __init__(self, head: bytes, receive: Callable[[], bytes]) -> None:
        self._held, self._receive = head, receive

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or self._receive()
        size = min(len(buffer), len(held))
        buffer[:size], self._held = held[:size], held[size:]
        return size
