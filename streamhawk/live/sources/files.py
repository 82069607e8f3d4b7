"""A file: lines of messages, or whatever the readers of ``fit`` take."""

import json
import logging
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk
from streamhawk.live.batch import Batch
from streamhawk.live.incidents import Incidents
from streamhawk.live.sources.base import MessageOptions, StoppedError
from streamhawk.live.sources.lines import LineReader
from streamhawk.live.sources.tables import HEAD_LINES, INDENTED_JSON, READ_BYTES, TableReader
from streamhawk.live.storage.journal import Journal

log = logging.getLogger("streamhawk")

_Piece = TypeVar("_Piece", bytes, Chunk)


class EventFile(TableReader):
    """With a state folder, a file that begins as the last one did is read on from where that ended."""

    is_live = False

    def __init__(self, path: Path, options: MessageOptions, incidents: Incidents) -> None:
        super().__init__(str(path), options, incidents)
        self._path = path

    def open(self, journal: Journal) -> None:
        self._cursor = journal.cursor
        try:
            with self._path.open("rb") as file:
                head = file.read(READ_BYTES)
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from None
        field = str(self.options.read.time or "t")
        is_table = self.options.needs_table or self.options.read.uses_pixels or INDENTED_JSON.match(head)
        lines = [] if is_table else head.splitlines()[:HEAD_LINES]
        self._has_messages = self.options.arrival_time or any(_is_object_with(field, line) for line in lines)

    def read(self) -> None:
        if self._has_messages:
            self._read_messages()
            return
        for chunk, cursor in self._unread(self._chunks, _fingerprint, _cut):
            self.wait_for_room()
            self._check_stop()
            self.hand_over(replace(self.batch_of(chunk, all_channels=True, trusted=True), cursor=cursor))

    def _read_messages(self) -> None:
        lines = LineReader(self, f"in {self.name}")
        for block, cursor in self._unread(self._blocks, bytes, lambda block, part: block[part]):
            self.wait_for_room()
            self._check_stop()
            lines.feed(block)
            if cursor[0] >= self._path.stat().st_size:
                lines.feed(b"")
            self.hand_over(Batch(cursor=cursor))

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines, so that a cursor never points into one, unless it is too long to be a message."""
        with self._path.open("rb") as file:
            while block := file.read(READ_BYTES):
                yield block + file.readline(self.options.max_message + 1)

    def _chunks(self) -> Iterator[Chunk]:
        table = self._open_table(self._path)
        return self._describe(table, table.sorted_chunks(self._check_stop))

    def _check_stop(self, _share: float | None = None) -> None:
        if self.stopping:
            log.warning("stopped before the end of %s", self.name)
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
