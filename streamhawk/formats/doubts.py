"""Valid events that are likely not what was meant. They are kept as they are, and a note says so."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.formats.chunk import Chunk

_END = 1000  # strays are looked for among so many events at each end, and among a tenth of all at most
_FAR = 10  # a stray lies this many times further from the other events than they span
_MOST_LABELS = 10_000


class Doubts:
    """Looks over a source's events, in time order and in bounded memory."""

    def __init__(self) -> None:
        self._n_events = 0
        self._first: NDArray[Any] | None = None
        self._last: NDArray[Any] | None = None
        self._labels: dict[str, tuple[str, ...]] = {}

    def see(self, chunk: Chunk) -> None:
        """Take the next events. Their labels must list those of all earlier chunks too."""
        self._n_events += len(chunk)
        self._first = _join(self._first, chunk.times[:_END])[:_END]
        self._last = _join(self._last, chunk.times[-_END:])[-_END:]
        for role, labels in (("key", chunk.keys), ("channel", chunk.channels)):
            if labels is not None:
                self._labels[role] = labels.names[:_MOST_LABELS]

    def notes(self) -> Iterator[str]:
        """Yield a sentence for each doubt."""
        if self._first is not None and self._last is not None and self._n_events >= 20:
            size = self._n_events // 10 + 1
            first, last = self._first[:size], self._last[::-1][:size]
            yield from _strays(first, last[0], "first")
            yield from _strays(last, first[0], "last")
        for role, names in self._labels.items():
            if "" in names:
                yield f"Some rows have no {role}. They were put together under the empty one."
            if pair := _look_alikes(names):
                yield f"The {role}s {pair[0]!r:.60} and {pair[1]!r:.60} look alike, but were kept apart."


def _join(before: NDArray[Any] | None, times: NDArray[Any]) -> NDArray[Any]:
    return times.copy() if before is None else np.concatenate([before, times])


def _strays(end: NDArray[Any], other_end: Any, which: str) -> Iterator[str]:
    """``end`` runs inward from the first or the last event."""
    halves = end.astype(np.float64) / 2  # their differences cannot overflow
    gaps, rest = np.abs(np.diff(halves)), np.abs(halves[1:] - np.asarray(other_end).astype(np.float64) / 2)
    count = int(gaps.argmax()) + 1
    if gaps[count - 1] / _FAR > rest[count - 1] > 0:
        stray = end[count - 1]
        if end.dtype.kind in "mM":
            stray = stray.astype("M8[s]") if end.dtype.kind == "M" else f"{stray / np.timedelta64(1, 's'):g} s"
        subject = f"time ({stray}) lies" if count == 1 else f"{count} times (such as {stray}) lie"
        yield f"The {which} {subject} far from all the others. If that stands for an unknown time, leave it out."


def _look_alikes(names: Iterable[str]) -> tuple[str, str] | None:
    """Find two labels that differ only in letter case, the width of letters, spacing or a last point."""
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(re.sub(r"\s+|\.$", "", unicodedata.normalize("NFKC", name).casefold()), name)
        if first != name:
            return first, name
    return None
