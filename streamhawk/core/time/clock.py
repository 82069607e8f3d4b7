"""Put events in order and resolve their ties.

What comes out depends only on the events and their order of arrival, never on how they were cut into chunks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamhawk.core.arrays import Floats
from streamhawk.core.options import MAX_CHANNELS, Options
from streamhawk.core.time.entries import Entries
from streamhawk.core.time.tick import detect_bunching, detect_tick
from streamhawk.core.time.ties import MAX_TIES, Lattice, spread
from streamhawk.core.time.timeline import NUMBERS, Timeline

# Stamps examined for a tick: this many, doubled until they show _DISTINCT different values.
_WINDOW, _DISTINCT = 128, 32
# Events to let pass, after ties that lie on no lattice, before looking again.
_RETRY = 4096
# The counts at which to look for bent stamps. Each comes just before a power of two, since a monitor fits its first
# model at one, and the warm-up ends at another.
_LOOKS = tuple(60 * 2**doubling for doubling in range(7))


@dataclass(slots=True)
class Clock:
    """Holds back the events whose place or spread is not settled yet.

    With an automatic resolution, times pass unchanged until two are equal. The tick is then read from the
    stamps that follow, and from there on every event is spread within its tick. Stamps that a logger has bent
    have no ties, so they are looked for at fixed counts, among the events that the warm-up keeps.
    """

    options: Options
    timeline: Timeline | None = None  # None until a time has been given
    now: float = -math.inf  # the latest time given
    barrier: float = -math.inf  # nothing before this is accepted, whatever the lateness
    last_stamp: float = -math.inf  # of the last event released, as given
    front: float = -math.inf  # of the last event released, as spread
    released: int = 0
    merged: int = 0  # ties that were merged away
    tick: float = 0.0
    spreading: bool = False
    bent: bool = False  # whether the tick was read from bunches of unequal stamps
    look_from: int = 0  # the event from which to look for ties again
    held: Entries = field(default_factory=Entries.empty)

    @property
    def earliest(self) -> float:
        """The earliest time that is not late."""
        return max(self.barrier, self.now - self.options.lateness)

    @property
    def origin(self) -> float:
        """The time that offsets count from, in the unit of the results. For dates it is seconds since 1970."""
        return self.timeline.start if self.timeline else 0.0

    @property
    def in_seconds(self) -> bool:
        """Whether the times were dates or time differences."""
        return self.timeline is not None and self.timeline.kind != NUMBERS

    def late(self, times: Floats) -> NDArray[np.bool_] | None:
        """Flag the events that would be late, or return None if none is."""
        if times[0] >= self.earliest and not (times[1:] < times[:-1]).any():
            return None
        late = times < np.maximum(np.maximum.accumulate(times) - self.options.lateness, self.earliest)
        return late if late.any() else None

    def push(self, events: Entries) -> Iterator[Entries]:
        """Take events that are not late, and yield those that are settled. The arrays may be overwritten.

        While a run of events is being yielded, ``tick`` is the one that holds for all of them.
        """
        lateness = self.options.lateness
        if len(events):
            self.now = max(self.now, float(events.times.max() if lateness else events.times[-1]))
        if len(self.held):
            events = Entries.join(self.held, events)
        if lateness:
            events = events[np.argsort(events.times, kind="stable")]
        while True:
            yield (settled := self._release(events, self.earliest))
            if self.spreading or not len(settled) or len(self.held) < _WINDOW:
                return
            events = self.held

    def flush(self) -> Entries:
        """Release everything, as if no more events could come."""
        return self._release(self.held.copy(), math.inf)

    def _release(self, events: Entries, settled: float) -> Entries:
        """Release what no event at or after ``settled`` can change."""
        options, ready = self.options, int(np.searchsorted(events.times, settled, "right"))
        if options.ties == "merge":
            kept = _distinct(events)
            self.merged += len(events) - len(kept)
            events = events[kept]
            done = int(np.searchsorted(events.times, settled, "left"))
        elif options.ties == "keep" or options.resolution == 0:
            done = ready
        else:
            if not isinstance(options.resolution, str):
                self.tick, self.spreading = options.resolution, True
            done = self._spread(events, ready, settled)
        self.held, times = events[done:].copy(), events.times
        if done:
            if times[0] < self.front:
                np.maximum(times[:done], self.front, out=times[:done])
            self.front = float(times[done - 1])
            self.released += done
        return events[:done]

    def _spread(self, events: Entries, ready: int, settled: float) -> int:
        """Spread in place what can be, and return how many events are done."""
        begin, times = 0, events.times
        while not self.spreading:
            begin = self._first_tie(times[:ready], max(begin, self.look_from - self.released))
            window = _window(times[begin:ready])
            waiting = begin == ready or (window is None and settled < math.inf)
            stamps = times[begin:ready] if window is None else window
            tick = self.tick if waiting else detect_tick(stamps, self.timeline.rounding if self.timeline else 0.0)
            # The events before a new tick go out first, as they would have done in a smaller chunk.
            if waiting or (tick != self.tick and begin and settled < math.inf):
                self.last_stamp = float(times[begin - 1]) if begin else self.last_stamp
                return begin
            self.tick = tick
            if window is None:
                break  # A guess from a few stamps serves these events only.
            self.spreading, self.look_from = self.tick > 0, self.released + begin + _RETRY
        floor = max(self.front, float(times[begin - 1])) if begin else self.front
        done, last = self._move(events[begin:], settled, self.released + begin, floor)
        self.last_stamp = last if done else self.last_stamp
        return begin + done

    def _move(self, events: Entries, settled: float, first: int, floor: float) -> tuple[int, float]:
        # A tick that was read from ties fits the stamps exactly. One that was given may not.
        is_loose = self.bent or not isinstance(self.options.resolution, str)
        lattice, marks = Lattice(self.tick, is_loose * self.tick / 2), events.marks
        return spread(
            events.times, events.codes, np.empty(0) if marks is None else marks, lattice, settled, first, floor
        )

    @property
    def until_look(self) -> float:
        """The events to take before the next look for bent stamps."""
        taken = self.released + len(self.held)
        return next((count - taken for count in _LOOKS if count > taken), math.inf) if self._may_bend else math.inf

    @property
    def _may_bend(self) -> bool:
        options = self.options
        return options.resolution == "auto" and options.ties == "spread" and not self.bent

    def straighten(self, events: Entries) -> None:
        """If the events last released bunch on a lattice, spread them in place, and all later ones as they come."""
        tick = detect_bunching(times := events.times) if self._may_bend else 0.0
        if tick > 2 * self.tick:
            self.tick, self.spreading, self.bent, end = tick, True, True, float(times[-1])
            # The last bunch cannot go beyond the present, so it shares the tick of the one before.
            last = int(times.searchsorted(end - tick / 2))
            times[last:] = times[last - 1]
            self._move(events, math.inf, 0, -math.inf)
            np.minimum(times, end, out=times)

    def _first_tie(self, times: Floats, begin: int) -> int:
        """The first position from ``begin`` whose stamp equals the one before, or the length."""
        if begin <= 0 and len(times) and times[0] == self.last_stamp:
            return 0
        begin = max(begin, 1)
        tied = times[begin:] == times[begin - 1 : -1]
        return begin + int(tied.argmax()) if tied.any() else len(times)


def _window(times: Floats) -> Floats | None:
    """The stamps to read a tick from, or None while there are too few."""
    size = _WINDOW
    while size <= len(times):
        if size >= MAX_TIES or np.count_nonzero(np.diff(times[:size])) >= _DISTINCT:
            return times[:size]
        size *= 2
    return None


def _distinct(events: Entries) -> NDArray[np.intp]:
    """The positions of the first event of each channel at each stamp."""
    group = np.cumsum(np.diff(events.times, prepend=events.times[:1]) > 0)
    return np.sort(np.unique(group * MAX_CHANNELS + events.codes, return_index=True)[1])
