"""Putting chunks in time order, without holding a long source in memory."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import StreamhawkError
from streamhawk.formats.chunk import Chunk, Labels, Pixels, common_type, comparable, concatenate

_IN_MEMORY = 1 << 23
# Each call to an identifier has a fixed cost, so a chunk is made to hold many events of each key.
_EVENTS_OF_A_KEY, _MOST_EVENTS = 1 << 15, 1 << 20


class Order:
    """Whether the times seen so far never fall, or never rise."""

    def __init__(self) -> None:
        self.rising = self.falling = True
        self._last: NDArray[Any] | None = None

    def see(self, times: NDArray[Any]) -> None:
        """Take the next times, at least one."""
        runs = [times]
        if self._last is not None:
            runs.append(concatenate([Chunk(self._last), Chunk(times[:1])]).times)
        self._last = times[-1:].copy()
        for run in map(comparable, runs):
            self.rising = self.rising and not (run[1:] < run[:-1]).any()
            self.falling = self.falling and not (run[1:] > run[:-1]).any()

    def sort(self, whole: Chunk) -> Chunk:
        """Put all the events that were seen in time order."""
        if self.rising:
            return whole
        if self.falling:
            return _reverse(whole)
        if whole.keys is None and whole.channels is None and whole.marks is None and whole.pixels is None:
            return Chunk(np.sort(comparable(whole.times)).view(whole.times.dtype))
        return whole.take(np.argsort(comparable(whole.times), kind="stable"))


def _reverse(chunk: Chunk) -> Chunk:
    """Turn newest first into oldest first. Ties turn too, so that they come as they happened."""
    return chunk.take(np.arange(len(chunk))[::-1])


def _gather(chunks: Iterator[Chunk], size: int) -> Iterator[Chunk]:
    """Join chunks until each has at least ``size`` events."""
    waiting, count = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        count += len(chunk)
        if count >= size:
            yield concatenate(waiting)
            waiting, count = [], 0
    if waiting:
        yield concatenate(waiting)


class Spool:
    """Parsed events, kept in a temporary file until it is known which way they run."""

    def __init__(self) -> None:
        self.n_events = 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="streamhawk-")  # noqa: SIM115
        self._order = Order()
        self._types: set[np.dtype[Any]] = set()
        self._has_marks = False
        self._pixels: Pixels | None = None
        self._offsets: list[int] = []
        self._names: dict[str, dict[str, int]] = {}

    def add(self, chunk: Chunk) -> None:
        """Keep the next chunk of the source."""
        if not len(chunk):
            return
        self.n_events += len(chunk)
        self._order.see(chunk.times)
        self._types.add(chunk.times.dtype)
        self._offsets.append(self._file.tell())
        self._write(chunk.times)
        for role, labels in (("keys", chunk.keys), ("channels", chunk.channels)):
            if labels is not None:
                index = self._names.setdefault(role, {})
                codes = [index.setdefault(name, len(index)) for name in labels.names]
                self._write(np.array(codes, np.min_scalar_type(len(index)))[labels.codes])
        if chunk.marks is not None:
            self._has_marks = True
            self._write(chunk.marks)
        if chunk.pixels is not None:
            self._pixels = chunk.pixels
            self._write(chunk.pixels.codes)

    def in_order(self) -> Iterator[Chunk]:
        """Yield all events, oldest first."""
        names = {role: tuple(index) for role, index in self._names.items()}
        dtype = common_type(self._types) if self._types else None

        def read(offset: int) -> Chunk:
            self._file.seek(offset)
            times = np.load(self._file).astype(dtype, copy=False)
            labels = {role: Labels(np.load(self._file), names[role]) for role in names}
            marks = np.load(self._file) if self._has_marks else None
            pixels = self._pixels and replace(self._pixels, codes=np.load(self._file))
            return Chunk(times, labels.get("keys"), labels.get("channels"), marks, pixels)

        size = min(_EVENTS_OF_A_KEY * len(names.get("keys", [None])), _MOST_EVENTS)
        if self._order.rising:
            yield from _gather(map(read, self._offsets), size)
        elif self._order.falling:
            yield from _gather((_reverse(read(offset)) for offset in reversed(self._offsets)), size)
        else:
            whole = self._order.sort(concatenate([read(offset) for offset in self._offsets]))
            for start in range(0, len(whole), size):
                yield whole.take(slice(start, start + size))

    def close(self) -> None:
        """Delete the temporary file."""
        self._file.close()

    def _write(self, values: NDArray[Any]) -> None:
        try:
            np.save(self._file, values)
        except OSError as error:
            raise no_room(error) from None


def no_room(error: OSError) -> StreamhawkError:
    """The error for a temporary file that cannot be written."""
    return StreamhawkError(
        f"cannot keep the parsed events in {tempfile.gettempdir()} ({error.strerror or error}): "
        "free some space there, or set TMPDIR to another folder"
    )
