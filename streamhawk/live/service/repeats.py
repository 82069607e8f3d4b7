"""Recognise a message that has come before or been lost, by the sender's ``seq``."""

import bisect
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import Part

_MAX_RANGES = 64
_MAX_MISSED = 10**6  # a larger step is a new way of counting, not a loss
# A skip is a gap in observation only after this many numbers in a row. A sender that shares one count between
# its keys skips all the time, and mostly in each key's longest silences.
_UNBROKEN = 100


class Sifted(NamedTuple):
    """The new events, cut wherever messages were lost."""

    stretches: list[Chunk]
    n_repeated: int = 0  # events
    n_missed: int = 0  # messages


@dataclass
class SequenceLog:
    """The numbers that one key has used, as sorted ranges of (first, last, earliest time, latest time).

    A number inside a range is a repeat only if its time fits too. Otherwise the sender has begun counting
    again, and the log starts over: a rebooted sensor is never taken for an echo of its former self.
    """

    ranges: list[tuple[int, int, float, float]] = field(default_factory=list)
    unbroken: int = 0  # how many messages have come since the last skip

    def sift(self, part: Part) -> Sifted:
        """Drop the repeats of a part, and find what it has skipped."""
        if part.numbers is None:
            return Sifted([part.chunk])
        numbers, sizes = part.numbers.T
        times = part.chunk.times
        stamps = times.astype(np.float64) if times.dtype.kind in "if" else times.view(np.int64) * 1.0
        if self.ranges and numbers[0] == self.ranges[-1][1] + 1 and (np.diff(numbers) == 1).all():
            self.ranges.append((int(numbers[0]), int(numbers[-1]), float(stamps.min()), float(stamps.max())))
            self._thin()
            self.unbroken += len(numbers)
            return Sifted([part.chunk])
        fresh, cuts, n_kept, n_missed = [], [0], 0, 0
        firsts = stamps[np.cumsum(sizes) - sizes].tolist()
        for number, size, stamp in zip(numbers.tolist(), sizes.tolist(), firsts, strict=True):
            if self.ranges and not part.filtered and 0 < (step := number - self.ranges[-1][1] - 1) < _MAX_MISSED:
                cuts += [n_kept] * (self.unbroken >= _UNBROKEN)
                n_missed, self.unbroken = n_missed + step, 0
            fresh.append(self._note(number, stamp))
            n_kept, self.unbroken = n_kept + size * fresh[-1], self.unbroken + fresh[-1]
        kept = part.chunk.take(np.repeat(fresh, sizes))
        return Sifted([kept.take(slice(*ends)) for ends in pairwise([*cuts, n_kept])], len(times) - n_kept, n_missed)

    def _note(self, number: int, stamp: float) -> bool:
        place = bisect.bisect_right(self.ranges, number, key=lambda known: known[0])
        if place and number <= self.ranges[place - 1][1]:
            if self.ranges[place - 1][2] <= stamp <= self.ranges[place - 1][3]:
                return False
            self.ranges, place = [], 0
        self.ranges.insert(place, (number, number, stamp, stamp))
        self._thin()
        return True

    def _thin(self) -> None:
        """Halve the detail of the older half. The first range stays sharp, to notice a reboot at once."""
        if len(self.ranges) > _MAX_RANGES:
            old = self.ranges[1 : 1 + _MAX_RANGES // 2]
            self.ranges[1 : 1 + len(old)] = [
                (one[0], two[1], min(one[2], two[2]), max(one[3], two[3]))
                for one, two in zip(old[::2], old[1::2], strict=True)
            ]
