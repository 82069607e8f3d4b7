"""A file or standard input: lines of messages, or whatever the readers of ``fit`` take."""

import io
import json
import logging
import os
import re
import select
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import MessageDecoder
from streamhawk.live.batch import Batch, parts_of
from streamhawk.live.journal import Journal
from streamhawk.live.sources.base import POLL_SECONDS, LineSplitter, MessageOptions, Source, StoppedError
from streamhawk.live.tally import Tally

log = logging.getLogger("streamhawk")

_READ_BYTES = 1 << 18
_FEW_LINES, _HEAD_LINES = 5, 100
_EVENTS_AT_ONCE = 1 << 17
_JSON_DOCUMENT = re.compile(rb'\s*\[\s*[\[{]?\s*["\d]')
# A JSON document that is spread over lines, one of which may look like a message.
_INDENTED_JSON = re.compile(rb"\s*[\[{][ \t\r]*\n(?:.*\n){0,3}.*,\r?\n")
# By chance, a line of compressed or binary data could pass for a time.
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03|PAR1|\x93NUMPY")

_Piece = TypeVar("_Piece", bytes, Chunk)


class _Reader(Source):
    """What files and pipes share."""

    def _open_table(self, source: Any) -> Any:
        from streamhawk.formats.read import open_events

        return open_events(source, self.options.read)

    def _describe(self, table: Any, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Pass the chunks on, and say how they were read."""
        description, told, n_notes = table.description, False, 0
        for chunk in chunks:
            if not told:
                log.info("%s: %s", self.name, description.summary())
                told, self.is_camera = True, description.sensor is not None
                self.area = self.area or description.sensor
            n_notes = self._log_notes(description.notes, n_notes)
            times = chunk.times
            if times.dtype.kind == "M" and (times.astype("M8[ns]").astype(times.dtype) != times).any():
                raise InputError(f"{self.name} has dates outside the years 1678 to 2261: use 'streamhawk fit'")
            for first in range(0, len(chunk), _EVENTS_AT_ONCE):
                yield chunk.take(slice(first, first + _EVENTS_AT_ONCE))
        self._log_notes(description.notes, n_notes)
        if description.skipped_rows:
            self.tally.add("malformed", f"skipped {description.skipped_examples[0]}", description.skipped_rows)

    def _log_notes(self, notes: list[str], n_logged: int) -> int:
        for note in notes[n_logged:]:
            log.info("%s: %s", self.name, note)
        return len(notes)


class EventFile(_Reader):
    """With a state folder, a file that begins as the last one did is read on from where that ended."""

    is_live = False

    def __init__(self, path: Path, options: MessageOptions, tally: Tally) -> None:
        super().__init__(str(path), options, tally)
        self._path = path

    def open(self, journal: Journal) -> None:
        self._cursor = journal.cursor
        try:
            with self._path.open("rb") as file:
                head = file.read(_READ_BYTES)
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from None
        field = str(self.options.read.time or "t")
        lines = [] if _INDENTED_JSON.match(head) else head.splitlines()[:_HEAD_LINES]
        self._has_messages = self.options.arrival_time or any(_is_object_with(field, line) for line in lines)

    def read(self) -> None:
        if self._has_messages:
            self._read_messages()
            return
        for chunk, cursor in self._unread(self._chunks, _fingerprint, _cut):
            if self.stopping or not self.wait_for_room():
                return
            self.hand_over(Batch(parts_of(chunk, all_channels=True, trusted=True), cursor=cursor))

    def _read_messages(self) -> None:
        lines = LineSplitter(self, f"in {self.name}")
        for block, cursor in self._unread(self._blocks, bytes, lambda block, part: block[part]):
            if self.stopping or not self.wait_for_room():
                return
            lines.feed(block)
            if cursor[0] >= self._path.stat().st_size:
                lines.feed(b"")
            self.hand_over(Batch(cursor=cursor))

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines, so that a cursor never points into one, unless it is too long to be a message."""
        with self._path.open("rb") as file:
            while block := file.read(_READ_BYTES):
                yield block + file.readline(self.options.max_message + 1)

    def _chunks(self) -> Iterator[Chunk]:
        table = self._open_table(self._path)
        return self._describe(table, table.sorted_chunks(self._check_stop))

    def _check_stop(self, _share: float | None) -> None:
        if self.stopping:
            raise StoppedError

    def _unread(
        self,
        pieces: Callable[[], Iterator[_Piece]],
        fingerprint: Callable[[_Piece], bytes],
        cut: Callable[[_Piece, slice], _Piece],
    ) -> Iterator[tuple[_Piece, tuple[int, int]]]:
        """Yield what follows the stored cursor, each piece with the cursor after it."""
        skip, expected = self._cursor or (0, 0)
        count = checksum = 0
        for piece in pieces():
            if count < skip:
                seen, piece = cut(piece, slice(skip - count)), cut(piece, slice(skip - count, None))
                count, checksum = count + len(seen), zlib.crc32(fingerprint(seen), checksum)
                if count == skip and checksum != expected:
                    break
                if count == skip:
                    log.info("%s: going on from where the last run stopped", self.name)
                    self.after_gap = False
            if len(piece):
                count, checksum = count + len(piece), zlib.crc32(fingerprint(piece), checksum)
                yield piece, (count, checksum)
        else:
            if count >= skip:
                return
        self._cursor = None  # this is another file
        yield from self._unread(pieces, fingerprint, cut)


def _fingerprint(chunk: Chunk) -> bytes:
    return chunk.times.tobytes()


def _cut(chunk: Chunk, part: slice) -> Chunk:
    return chunk.take(part)


def _is_object_with(field: str, line: bytes) -> bool:
    try:
        value = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return False
    return isinstance(value, dict) and field in value


class Pipe(_Reader):
    """Standard input, or a named pipe. It is read as it comes, so it must be in time order."""

    def __init__(self, path: Path | None, options: MessageOptions, tally: Tally) -> None:
        super().__init__("standard input" if path is None else str(path), options, tally)
        self._path, self._descriptor = path, 0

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
                    self.tally.advise(f"{self.name} is not in time order: name the file as SOURCE, and it is sorted")
                self.hand_over(Batch(parts_of(chunk)))
            return
        lines, data = LineSplitter(self, f"on {self.name}"), head
        while True:
            lines.feed(data)
            self.hand_over()
            if not data:
                return
            data = b"" if ended else self._receive()

    def _is_enough(self, head: bytes) -> bool:
        """Whether this much without a message settles what the input is."""
        n_lines = head.count(b"\n")
        if n_lines >= _HEAD_LINES or len(head) > self.options.max_message:
            return True
        return n_lines >= _FEW_LINES and not select.select([self._descriptor], [], [], POLL_SECONDS)[0]

    def _is_table(self, head: bytes) -> bool:
        is_binary = self.options.read.uses_pixels or _PACKED.match(head)
        if not is_binary and max(map(len, head.split(b"\n"))) > self.options.max_message:
            return _JSON_DOCUMENT.match(head) is not None  # anything else is an endless line
        return bool(head.strip()) and not self._has_a_message(head + b"\n")

    def _has_a_message(self, head: bytes) -> bool:
        if self.options.read.uses_pixels or _PACKED.match(head) or _INDENTED_JSON.match(head):
            return False
        lines = head.splitlines()[: min(_HEAD_LINES, head.count(b"\n"))]
        decoder = MessageDecoder(self.options.read, len, seq=self.options.seq, arrival_time=self.options.arrival_time)
        decoder.add(lines)
        return bool(decoder.take()) or (bool(lines) and lines[0].startswith(b'{"'))

    def _receive(self) -> bytes:
        while self.wait_for_room():
            stopping = self.stopping
            if select.select([self._descriptor], [], [], POLL_SECONDS)[0]:
                return os.read(self._descriptor, _READ_BYTES)
            if stopping:
                break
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


def open_path(text: str, options: MessageOptions, tally: Tally) -> Source:
    """Make the source for ``-`` or a path."""
    if text == "-":
        return Pipe(None, options, tally)
    path = Path(text)
    if path.is_fifo():
        return Pipe(path, options, tally)
    return EventFile(path, options, tally)
