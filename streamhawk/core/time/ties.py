"""Spread events with equal stamps within the tick of their clock."""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiler.jit import compiled, inlined

# A stuck clock must not hold events back for ever, so longer runs of equal stamps are cut here.
MAX_TIES = 2**18
# The golden ratio's fractional part, in 64 bits.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _uniform(counter: int) -> float:
    """A number in (0, 1) that depends on ``counter`` alone, by the SplitMix64 of Steele, Lea and Flood (2014)."""
    z = np.uint64(counter + 1) * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52)


class Lattice(NamedTuple):
    """Stamps up to ``slack`` after the first of a bunch count as equal to it, and a tick may be that much longer."""

    tick: float
    slack: float


@compiled
def spread(
    stamps: Floats, codes: Codes, marks: Floats, lattice: Lattice, settled: float, first: int, floor: float
) -> tuple[int, float]:
    """Move events, in place, to independent uniform times within their tick. Return how many, and the last stamp.

    Those that an event at or after ``settled`` could still join are left. Equal stamps come out sorted and in shuffled
    order. They stop short of the next stamp, and nothing ends up before ``floor``. The draws depend only on each
    event's index ``first + r``. ``marks`` may be empty.
    """
    begin, last, count = 0, -np.inf, int(np.searchsorted(stamps, settled, "right"))
    while begin < count:
        stamp, end = stamps[begin], begin + 1
        while end < min(count, begin + MAX_TIES) and stamps[end] <= stamp + lattice.slack:
            end += 1
        width, longest = lattice.tick, lattice.tick + lattice.slack
        if end == count and stamp + longest > settled:
            break
        if end < len(stamps) and lattice.slack < stamps[end] - stamp < longest:
            width = stamps[end] - stamp
        last = stamp
        if end == begin + 1:
            stamps[begin], whole = _uniform(3 * (first + begin)), 1.0
        else:
            # Running sums of exponentials, over their total, are sorted uniform draws.
            whole = 0.0
            for r in range(begin, end):
                whole -= np.log(_uniform(3 * (first + r)))
                stamps[r] = whole
                other = begin + int(_uniform(3 * (first + r) + 1) * (r - begin + 1))
                codes[r], codes[other] = codes[other], codes[r]
                if len(marks):
                    marks[r], marks[other] = marks[other], marks[r]
            whole -= np.log(_uniform(3 * (first + begin) + 2))
        for r in range(begin, end):
            floor = max(floor, stamp + width * stamps[r] / whole)
            stamps[r] = floor
        begin = end
    return begin, last
