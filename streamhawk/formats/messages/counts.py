"""Messages that each carry a count for an interval, turned into events as they come."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.formats.counts import NEXT, as_fine
from streamhawk.formats.messages.parts import Part

_LARGEST_COUNT = 10**6  # of one message
_STEPS = 32  # from which the interval is read
_SET_BACK = 8  # intervals by which a time must fall to mean a new clock, and not a repeat
_MOST_SERIES = 1_000_000


@dataclass(slots=True)
class _Series:
    """One key, or one channel of it. Times are numbers, or nanoseconds."""

    time: Any
    held: int  # the first count waits for the second message, which shows the interval
    end: Any = None  # of the events so far
    steps: deque[Any] = field(default_factory=lambda: deque(maxlen=_STEPS))

    @property
    def interval(self) -> Any:
        """As for a file, a short step and not the middle one."""
        return sorted(self.steps)[(len(self.steps) - 1) // 10]

    def take(self, time: Any, count: int) -> list[tuple[Any, Any, int]] | None:
        """Return the start, the end and the count of each stretch to fill, or None for a message that is no news."""
        if time <= self.time:
            if time == self.time or (self.steps and self.time - time < _SET_BACK * self.interval):
                return None
            self.time, self.end, self.held = time, None, count
            return []
        self.steps.append(step := time - self.time)
        interval, stretches = self.interval, []
        if self.end is None:
            self.end = self.time + min(step, interval)
            stretches.append((self.time, self.end, self.held))
        # Each stretch joins the last, so that jitter leaves neither holes nor events out of order.
        start = self.end if step <= NEXT * interval else max(time, self.end)
        self.time, self.end = time, max(time + interval, start)
        return [*stretches, (start, self.end, count)]


class FeedSpreader:
    """Puts the events of each message at random within its interval, which starts at the message's time."""

    def __init__(self, name: str, refuse: Callable[[str], object]) -> None:
        self._name, self._refuse, self._random = name, refuse, np.random.default_rng(0)
        self._series: dict[tuple[str | None, str | None, str], _Series] = {}

    def spread(self, part: Part) -> Iterator[Part]:
        """``part`` has a row for each message, with its count as the mark. Yields a part for each stretch."""
        rows, where = part.chunk, "" if part.key is None else f" of key {part.key[:80]!r}"
        assert rows.marks is not None
        times = as_fine(rows.times)
        stamps = (times if times.dtype.kind == "f" else times.view(np.int64)).tolist()
        names = [rows.channels.names[code] for code in rows.channels.codes] if rows.channels else [None] * len(rows)
        for stamp, name, count in zip(stamps, names, rows.marks.tolist(), strict=True):
            place = part.key, name, times.dtype.kind
            if not (0 <= count <= _LARGEST_COUNT and count.is_integer()):
                self._refuse(f"a message{where}: its {self._name!r} must be a count from 0 to {_LARGEST_COUNT:,}")
            elif place not in self._series and len(self._series) >= _MOST_SERIES:
                self._refuse(f"a message{where}: there are counts of {_MOST_SERIES:,} other streams")
            elif place not in self._series:
                self._series[place] = _Series(stamp, int(count))
            elif (stretches := self._series[place].take(stamp, int(count))) is None:
                self._refuse(f"a count{where}: its time is not after that of the one before")
            else:
                yield from (Part(part.key, self._draw(*own, times.dtype, name)) for own in stretches if own[2])

    def _draw(self, start: Any, end: Any, count: int, kind: np.dtype[Any], name: str | None) -> Chunk:
        offsets = np.sort(self._random.random(count)) * (end - start)
        times = start + offsets if kind.kind == "f" else (offsets.astype(np.int64) + start).view(kind)
        return Chunk(times, None, None if name is None else Labels(np.zeros(count, np.int32), (name,)))
