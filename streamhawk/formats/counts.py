"""Counts for each interval, turned into events."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk, Labels, comparable

LARGEST_COUNT = 10**7  # of one row, whose events are held at once
MOST_EVENTS = 10**9  # of a file, whose events take 8 GB
_EVENTS_AT_ONCE = 1 << 20
NEXT = 1.5  # a row that follows within so many intervals is the next one, as after a long month or a late poll


def _steps(chunk: Chunk) -> NDArray[np.float64]:
    """Return the time from each row to the next later one with the same labels, or infinity."""
    values = comparable(chunk.times)
    labels = [part.codes for part in (chunk.keys, chunk.channels) if isinstance(part, Labels)]
    order = np.lexsort([values, *labels])
    is_same_stream = np.ones(max(len(order) - 1, 0), np.bool_)
    for codes in labels:
        is_same_stream &= np.diff(codes[order]) == 0
    ahead = np.append(np.where(is_same_stream, np.diff(values[order]), np.inf), np.inf)[: len(order)]
    # Rows with one time share the step of the last of them.
    last = np.flatnonzero(ahead)
    steps = np.empty(len(order))
    steps[order] = ahead[last[np.searchsorted(last, np.arange(len(order)))]]
    return steps


def usual_interval(rows: Chunk) -> float | None:
    """Return the length of a row's interval, in the unit of its times, or None if the rows show none.

    It is a short step and not the middle one, because rows with a count of zero are often left out.
    """
    steps = _steps(rows)
    steps = steps[np.isfinite(steps)]
    return float(np.quantile(steps, 0.1, method="lower")) if len(steps) else None


class Spreader:
    """Puts the events of each row at random within its interval, which starts at the row's time.

    That assumes nothing about where they lay. Even spacing would look like a rhythm, and one stamp for all
    like a burst. The draws are seeded, so a file always gives the same events.

    >>> events = next(Spreader(10.0).spread(Chunk(np.array([0.0, 10.0, 40.0])), np.array([2, 0, 1])))
    >>> (events.times // 10).tolist()
    [0.0, 0.0, 4.0]
    """

    def __init__(self, interval: float) -> None:
        """``interval`` is in nanoseconds for dates and durations, and otherwise in the unit of the times."""
        self._interval, self._random = interval, np.random.default_rng(0)

    def spread(self, rows: Chunk, counts: NDArray[np.int64]) -> Iterator[Chunk]:
        """Yield the events of the rows in bounded pieces. Each runs the way that the rows do."""
        rows = replace(rows, times=as_fine(rows.times))
        steps = _steps(rows)
        widths = np.where(steps <= NEXT * self._interval, steps, self._interval)
        is_falling = len(rows) > 1 and rows.times[-1] < rows.times[0]
        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _EVENTS_AT_ONCE)) + 1
        for part in np.split(np.arange(len(rows)), cuts):
            picks = np.repeat(part, counts[part])
            events, offsets = rows.take(picks), self._random.random(len(picks)) * widths[picks]
            times = events.times + (offsets if events.times.dtype.kind == "f" else offsets.astype("m8[ns]"))
            order = np.argsort(comparable(times), kind="stable")
            if len(order):
                yield replace(events, times=times).take(order[::-1] if is_falling else order)


def as_fine(times: NDArray[Any]) -> NDArray[Any]:
    """Return times in a type that can hold any moment between two of them."""
    if times.dtype.kind not in "mM":
        return times.astype(np.float64, copy=False)
    fine = times.astype(f"{times.dtype.kind}8[ns]", copy=False)
    if (fine.astype(times.dtype) != times).any():
        raise InputError("--count needs dates between the years 1679 and 2261")
    return fine
