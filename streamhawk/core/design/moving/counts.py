"""Events and observed time in equal bins, of which there are never more than a fixed number."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawk.core.arrays import Floats, Indices, require
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.options import MAX_MAGNITUDE

# A table starts again if the stream goes on this many of its spans away, as after a clock was set.
_FAR = 16.0
# Moving the bins blurs them, so a period that has only been refined by this share does not move them again.
_ALIGNED = 1e-2


class Stretch(NamedTuple):
    """Entries of a stream on its own clock, and one channel's events among them."""

    times: Floats
    gaps: Floats  # the time observed just before each
    own: Indices


class Limits(NamedTuple):
    """A full table doubles the width of its bins up to ``widest``. After that it drops the oldest."""

    bins: int
    widest: float = math.inf


@dataclass(frozen=True, eq=False)
class Counts:
    start: float
    width: float
    table: NDArray[np.float32]  # a row of events, and a row of the shares of the bins that were observed

    @classmethod
    def empty(cls, start: float, width: float) -> "Counts":
        return cls(start - start % width, width, np.zeros((2, 1), np.float32))

    @classmethod
    def checked(cls, bins: Floats, table: np.ndarray) -> "Counts":
        """Build a table that was stored."""
        start, width = bins.tolist()
        require(table, (2, max(table.size // 2, 1)), np.float32)
        if not (table.min() >= 0 and abs(start) < 2**52 * width and MAX_MAGNITUDE**-2 < width < MAX_MAGNITUDE**2):
            raise ValueError("a table of counts is not consistent")
        return cls(start, width, table)

    @property
    def edges(self) -> Floats:
        return self.start + self.width * np.arange(self.table.shape[1] + 1)

    @property
    def end(self) -> float:
        return self.start + self.width * self.table.shape[1]

    def adding(self, stretch: Stretch, amounts: Floats, limits: Limits) -> "Counts":
        """Add a stretch whose events count for these amounts."""
        low, high = extent(stretch)
        if low > high:
            return self
        counts = self._covering(low, high, limits)
        _add(counts.table, counts.start, counts.width, stretch, amounts)
        return counts

    def merged(self, other: "Counts", limits: Limits) -> "Counts":
        return self._covering(other.start, other.end, limits)._taking(other)

    def aligned(self, length: float) -> "Counts":
        """Return the table in bins that are ``length`` times a power of two, if its own are not nearly that."""
        width = length * 2.0 ** round(math.log2(self.width / length))
        if abs(width / self.width - 1) < _ALIGNED:
            return self
        start = self.start - self.start % width
        return Counts(start, width, np.zeros((2, math.ceil((self.end - start) / width)), np.float32))._taking(self)

    def _taking(self, other: "Counts") -> "Counts":
        """Add another table in place. Its bins are shared out evenly."""
        running = np.append(np.zeros((2, 1)), np.cumsum(other.table, axis=1, dtype=np.float64), axis=1)
        for row, sums, scale in zip(self.table, running, (1.0, other.width / self.width), strict=True):
            row += np.diff(np.interp(self.edges, other.edges, sums)) * scale
        return self

    def _covering(self, low: float, high: float, limits: Limits) -> "Counts":
        """Return a copy with bins from ``low`` to ``high``, as far as the limits allow."""
        start, width, table = self.start, self.width, self.table
        if max(low - self.end, start - high) > _FAR * max(self.end - start, high - low):
            start, table = low - low % width, np.zeros((2, 1), np.float32)
        first, last = min(low, start), max(high, start + width * (table.shape[1] - 1))
        while (last - first) / width + 2 > limits.bins and 2 * width <= limits.widest:
            # Bins stay on multiples of their width, so that those of a named period stay on its hours.
            odd = round(start / width) % 2
            table = np.pad(table, ((0, 0), (odd, (table.shape[1] + odd) % 2)))
            table = (table[:, ::2] + table[:, 1::2]) * np.array([[1], [0.5]], np.float32)
            start, width = start - odd * width, 2 * width
        begin, end = math.floor((first - start) / width), math.floor((last - start) / width) + 1
        begin = max(begin, min(end, math.floor((high - start) / width) + 1) - limits.bins)
        grown = np.zeros((2, min(end - begin, limits.bins)), np.float32)
        kept = table[:, max(begin, 0) : max(begin + grown.shape[1], 0)]
        grown[:, max(-begin, 0) : max(-begin, 0) + kept.shape[1]] = kept
        return Counts(start + begin * width, width, grown)


@compiled
def extent(stretch: Stretch) -> tuple[float, float]:
    """The first and the last time that was observed or had an event. The first is the larger if there is none."""
    times, gaps, own = stretch
    low, high = np.inf, -np.inf
    for r in range(len(times)):
        if gaps[r] > 0:
            low, high = min(low, times[r] - gaps[r]), max(high, times[r])
    for r in own:
        low, high = min(low, times[r]), max(high, times[r])
    return low, high


@compiled
def _add(table: NDArray[np.float32], start: float, width: float, stretch: Stretch, amounts: Floats) -> None:
    (times, gaps, own), size = stretch, table.shape[1]
    sums, scale = np.zeros(table.shape), 1 / width
    for i in range(len(own)):
        place = (times[own[i]] - start) * scale
        if 0 <= place < size + 1:
            sums[0, min(int(place), size - 1)] += amounts[i]
    for r in range(len(times)):
        end = min((times[r] - start) * scale, size)
        begin = max((times[r] - start - gaps[r]) * scale, 0.0)
        while begin < end:
            sums[1, int(begin)] += min(end, int(begin) + 1) - begin
            begin = int(begin) + 1.0
    for row in range(2):
        for place in range(size):
            table[row, place] += sums[row, place]
