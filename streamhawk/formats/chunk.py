"""The one type that files, sockets and brokers all yield."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Labels:
    """One label per event, as an index into distinct names. A name need not occur in the chunk."""

    codes: NDArray[np.integer[Any]]
    names: tuple[str, ...]

    @classmethod
    def of(cls, names: Iterable[str]) -> "Labels":
        """Index one name for each event."""
        index: dict[str, int] = {}
        return cls(np.array([index.setdefault(name, len(index)) for name in names], np.int32), tuple(index))


@dataclass(frozen=True, slots=True)
class Pixels:
    """The pixel and polarity of each event, as ``2 * (y * width + x) + on``, counted from the corner ``origin``.

    ``masked`` has the shape (height, width), and marks the pixels whose events were left out.
    """

    codes: NDArray[np.uint32]
    origin: tuple[int, int]
    masked: NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Chunk:
    """Events in the order of their source.

    ``times`` is float64 or int64 (models come in the same unit), or ``datetime64`` or ``timedelta64``
    (models come in seconds, and integer stamps stay exact). ``keys`` splits the events into independent
    streams, and ``channels`` names the channels of one network. ``marks`` has a number for each event, such as
    a magnitude, or NaN where that is missing. ``pixels`` are there only if they are to be checked.
    """

    times: NDArray[Any]
    keys: Labels | None = None
    channels: Labels | None = None
    marks: NDArray[np.float64] | None = None
    pixels: Pixels | None = None

    def __len__(self) -> int:
        return len(self.times)

    def take(self, selection: slice | NDArray[Any]) -> "Chunk":
        """Return the events that a slice, a mask or an array of positions picks."""
        keys, channels = (
            None if labels is None else Labels(labels.codes[selection], labels.names)
            for labels in (self.keys, self.channels)
        )
        marks = None if self.marks is None else self.marks[selection]
        pixels = self.pixels and replace(self.pixels, codes=self.pixels.codes[selection])
        return Chunk(self.times[selection], keys, channels, marks, pixels)


def comparable(times: NDArray[Any]) -> NDArray[Any]:
    """View dates as integers, which NumPy compares and sorts several times faster."""
    return times.view(np.int64) if times.dtype.kind in "mM" else times


def split_by_key(chunk: Chunk) -> Iterator[tuple[str | None, Chunk]]:
    """Yield each key that has events, with those events in their order."""
    if chunk.keys is None:
        yield None, chunk
        return
    names = chunk.keys.names
    # NumPy sorts codes of up to 16 bits by radix, in linear time.
    codes = chunk.keys.codes.astype(np.min_scalar_type(len(names)), copy=False)
    order = np.argsort(codes, kind="stable")
    grouped = Chunk(chunk.times, None, chunk.channels, chunk.marks).take(order)
    counts = np.bincount(codes, minlength=len(names))
    ends = np.cumsum(counts)
    for code in np.flatnonzero(counts):
        yield names[code], grouped.take(slice(ends[code] - counts[code], ends[code]))


def concatenate(chunks: Sequence[Chunk]) -> Chunk:
    """Join one or more chunks of the same source."""
    if len(chunks) == 1:
        return chunks[0]
    dtype = common_type(chunk.times.dtype for chunk in chunks)
    pixels = [chunk.pixels for chunk in chunks if chunk.pixels is not None]
    return Chunk(
        np.concatenate([chunk.times for chunk in chunks], dtype=dtype),
        _join_labels([chunk.keys for chunk in chunks if chunk.keys is not None]),
        _join_labels([chunk.channels for chunk in chunks if chunk.channels is not None]),
        _join_marks(chunks),
        replace(pixels[0], codes=np.concatenate([own.codes for own in pixels])) if pixels else None,
    )


def common_type(types: Iterable[np.dtype[Any]]) -> np.dtype[Any]:
    """Return the type that holds the times of several chunks."""
    distinct = set(types)
    # Readers give dates in microseconds only where nanoseconds, which NumPy would choose, overflow.
    if distinct == {np.dtype("M8[us]"), np.dtype("M8[ns]")}:
        return np.dtype("M8[us]")
    return np.result_type(*distinct)


def _join_marks(chunks: Sequence[Chunk]) -> NDArray[np.float64] | None:
    if all(chunk.marks is None for chunk in chunks):
        return None
    return np.concatenate([np.full(len(chunk), np.nan) if chunk.marks is None else chunk.marks for chunk in chunks])


def _join_labels(parts: list[Labels]) -> Labels | None:
    if not parts:
        return None
    if all(part.names is parts[0].names for part in parts):
        return Labels(np.concatenate([part.codes for part in parts]), parts[0].names)
    index: dict[str, int] = {}
    codes = [
        np.array([index.setdefault(name, len(index)) for name in part.names], np.int32)[part.codes] for part in parts
    ]
    return Labels(np.concatenate(codes), tuple(index))
