"""Find the tick of the clock that wrote some time stamps."""

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.options import MAX_MAGNITUDE

# A busy clock shows its tick outright: at least this many gaps, and this share of them, are one tick long, to within
# this much jitter.
_BUSY_GAPS, _BUSY_SHARE, _JITTER = 8, 0.2, 0.12
# The distinct gaps that are searched for a common step, and the share of itself to which that step must be known.
_SEARCHED, _PRECISION = 256, 0.02


def detect_tick(stamps: Floats, rounding: float = 0.0) -> float:
    """Return the step of the lattice on which sorted ``stamps`` lie, or 0 if there is none.

    ``rounding`` is the rounding error of a stamp, where it exceeds that of the floats given.

    >>> round(detect_tick(np.array([0.0, 0.06, 0.06, 0.16, 0.3, 1.0])), 9)
    0.02
    """
    gaps = np.diff(stamps)
    gaps = np.sort(gaps[gaps >= 1 / MAX_MAGNITUDE])
    if not len(gaps):
        return 0.0
    shortest = gaps[gaps < 1.5 * gaps[0]]
    busy = len(shortest) >= max(_BUSY_GAPS, _BUSY_SHARE * len(gaps))
    error = 2 * max(rounding, float(np.spacing(np.abs(stamps[[0, -1]]).max())))
    tick = _common_step(np.unique(gaps)[:_SEARCHED], error)
    if busy and tick < gaps[0] / 8 and shortest.std() < _JITTER * gaps[0]:
        return float(shortest.mean())
    return tick


def _common_step(gaps: Floats, error: float) -> float:
    """Euclid's algorithm over increasing ``gaps``, each known to ``error``."""
    tick, doubt = float(gaps[0]), error
    for gap in gaps[1:].tolist():
        if doubt * gap / tick > tick / 8:
            break
        large, large_doubt = gap, error
        while True:
            times = round(large / tick)
            rest, rest_doubt = abs(large - times * tick), large_doubt + times * doubt
            if rest <= rest_doubt:
                break
            large, large_doubt, tick, doubt = tick, doubt, rest, rest_doubt
        if doubt > tick * _PRECISION:
            return 0.0
        # Dividing a gap by its number of ticks sharpens the estimate for the longer gaps.
        for known in (float(gaps[0]), gap):
            times = round(known / tick)
            if times * doubt < tick / 4 and error / times < doubt:
                tick, doubt = known / times, error / times
    return tick if doubt <= tick * _PRECISION else 0.0
