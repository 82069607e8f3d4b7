"""Put events in order and resolve their ties.

What comes out depends only on the events and their order of arrival, never on how they were cut into chunks.
"""

import math
from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamhawk.core.arrays import Codes, Floats, join
from streamhawk.core.compiled import MAX_TIES, spread
from streamhawk.core.options import Options
from streamhawk.core.tick import detect_tick

# Stamps examined for a tick: this many, doubled until they show _DISTINCT different values.
_WINDOW, _DISTINCT = 128, 32
# Events to let pass, after ties that lie on no lattice, before looking again.
_RETRY = 4096


class Clock(msgspec.Struct):
    """Holds back the events whose place or spread is not settled yet.

    With an automatic resolution, times pass unchanged until two are equal. The tick is then read from the
    stamps that follow, and from there on every event is spread within its tick.
    """

    now: float = -math.inf  # the latest time given
    barrier: float = -math.inf  # nothing before this is accepted, whatever the lateness
    last_stamp: float = -math.inf  # of the last event released, as given
    front: float = -math.inf  # of the last event released, as spread
    released: int = 0
    merged: int = 0
    tick: float = 0.0
    spreading: bool = False
    look_from: int = 0
    times: Floats = msgspec.field(default_factory=lambda: np.empty(0))
    codes: Codes = msgspec.field(default_factory=lambda: np.empty(0, np.int8))

    def earliest(self, options: Options) -> float:
        """The earliest time that is not late."""
        return max(self.barrier, self.now - options.lateness)

    def late(self, times: Floats, options: Options) -> NDArray[np.bool_] | None:
        """Mark the events that would be late, or return None if none is."""
        if times[0] >= self.earliest(options) and not (times[1:] < times[:-1]).any():
            return None
        late = times < np.maximum(np.maximum.accumulate(times) - options.lateness, self.earliest(options))
        return late if late.any() else None

    def push(self, times: Floats, codes: Codes, options: Options, noise: float) -> Iterator[tuple[Floats, Codes]]:
        """Take events that are not late, and yield those that are settled. The arrays may be overwritten.

        While a run of events is being yielded, ``tick`` is the one that holds for all of them.
        """
        if len(times):
            self.now = max(self.now, float(times.max() if options.lateness else times[-1]))
        if len(self.times):
            times, codes = join((self.times, self.codes), (times, codes))
        if options.lateness:
            order = np.argsort(times, kind="stable")
            times, codes = times[order], codes[order]
        while True:
            times, codes = self._release(times, codes, options, noise, self.earliest(options))
            yield times, codes
            if self.spreading or not len(times) or len(self.times) < _WINDOW:
                return
            times, codes = self.times, self.codes

    def flush(self, options: Options, noise: float) -> tuple[Floats, Codes]:
        """Release everything, as if no more events could come."""
        return self._release(self.times.copy(), self.codes.copy(), options, noise, math.inf)

    def _release(
        self, times: Floats, codes: Codes, options: Options, noise: float, settled: float
    ) -> tuple[Floats, Codes]:
        """Release what no event at or after ``settled`` can change."""
        ready = int(np.searchsorted(times, settled, "right"))
        if options.ties == "merge":
            kept = _distinct(times, codes)
            self.merged += len(times) - len(kept)
            times, codes = times[kept], codes[kept]
            done = int(np.searchsorted(times, settled, "left"))
        elif options.ties == "keep" or options.resolution == 0:
            done = ready
        else:
            if not isinstance(options.resolution, str):
                self.tick, self.spreading = options.resolution, True
            done = self._spread(times, codes, ready, noise, settled)
        self.times, self.codes = times[done:].copy(), codes[done:].copy()
        if done:
            if times[0] < self.front:
                np.maximum(times[:done], self.front, out=times[:done])
            self.front = float(times[done - 1])
            self.released += done
        return times[:done], codes[:done]

    def _spread(self, times: Floats, codes: Codes, ready: int, noise: float, settled: float) -> int:
        """Spread in place what can be, and return how many events are done."""
        begin = 0
        while not self.spreading:
            begin = self._first_tie(times[:ready], max(begin, self.look_from - self.released))
            window = _window(times[begin:ready])
            waiting = begin == ready or (window is None and settled < math.inf)
            tick = self.tick if waiting else detect_tick(times[begin:ready] if window is None else window, noise)
            # The events before a new tick go out first, as they would have done in a smaller chunk.
            if waiting or (tick != self.tick and begin and settled < math.inf):
                self.last_stamp = float(times[begin - 1]) if begin else self.last_stamp
                return begin
            self.tick = tick
            if window is None:
                break  # A guess from a few stamps serves these events only.
            self.spreading, self.look_from = self.tick > 0, self.released + begin + _RETRY
        done = ready
        if ready > begin and times[ready - 1] + self.tick > settled:
            done = max(begin, int(np.searchsorted(times, times[ready - 1], "left")))
            done += (ready - done - 1) // MAX_TIES * MAX_TIES
        if done > begin:
            self.last_stamp = float(times[done - 1])
            floor = max(self.front, float(times[begin - 1])) if begin else self.front
            spread(times[begin:], codes[begin:], done - begin, self.tick, self.released + begin, floor)
        return done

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


def _distinct(times: Floats, codes: Codes) -> NDArray[np.intp]:
    """The positions of the first event of each channel at each stamp."""
    group = np.cumsum(np.diff(times, prepend=times[:1]) > 0)
    return np.sort(np.unique(group * 128 + codes, return_index=True)[1])
