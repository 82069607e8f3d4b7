"""Notice that a regular stream, such as a heartbeat, is overdue. It needs no model, only the channel's past gaps.

The gaps are taken to have a gamma distribution with their running mean and variance. A Poisson process has the shape
1 and clustering lowers it, so only a timer gets past ``_REGULAR``.
"""

import math
from typing import Any

import numpy as np

from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiler.jit import compiled

# The gaps before a channel can count as regular, and the most that its moments remember.
_FEWEST, _MEMORY = 24, 128
# The least shape of a regular channel: its gaps vary by under half their mean.
_REGULAR = 4.0
# One lost beat is no silence, and two are.
_LEAST_GAPS = 2.5
# Once two silences have ended soon after they were told, a gap must be this many times as long as the shorter. That
# fades by the second figure at each beat.
_BEYOND, _FADING = 1.2, 1e-4

TIMER = np.dtype(
    [
        ("last", float),  # the time of the last event, or of the start of observation
        ("before", float),  # and of the one before
        ("has_last", bool),  # whether it is an event's
        ("gaps", float),
        ("mean", float),
        ("variance", float),
        ("longest", float, (2,)),  # of the short silences, in mean gaps
        ("widest", float),  # of the gaps that were not told. It fades like ``longest``
        ("silent", bool),  # whether the present gap has been told
        ("silent_at", float),
        ("was_silent", bool),  # and the one before
    ],
    align=True,
)


@compiled
def is_regular(timer: Any) -> bool:
    return bool(timer.gaps >= _FEWEST and _REGULAR * timer.variance < timer.mean**2)


@compiled
def is_familiar(timer: Any, time: float) -> bool:
    """Whether the gap up to ``time`` is like one that the channel has had before, such as a night."""
    return bool(time - timer.last < _BEYOND * timer.widest)


@compiled
def _is_long(timer: Any, gaps: float, level: float) -> bool:
    """Chernoff's bound on a gap of so many mean ones, widened like Student's t for the error of the variance."""
    if not gaps > max(_LEAST_GAPS, _BEYOND * timer.longest[1]):
        return False
    needed = timer.gaps / 2 * math.expm1(2 * level / timer.gaps)
    return bool(timer.mean**2 * (gaps - 1 - math.log(gaps)) > needed * timer.variance)


@compiled
def late(timers: Any, time: float, level: float) -> int:
    """Return a regular channel that has been silent for too long, and note that it was told. Or return −1."""
    for i in range(len(timers)):
        timer = timers[i]
        if is_regular(timer) and not timer.silent and _is_long(timer, (time - timer.last) / timer.mean, level):
            timer.silent, timer.silent_at = True, time
            return i
    return -1


@compiled
def beat(timer: Any, time: float, level: float) -> None:
    """Take an event. A silence is kept out of the moments. If the next gap is one too, the pace has changed."""
    gap, timer.before = time - timer.last, timer.last
    if timer.silent and time < timer.silent_at:
        # An alarm from ``advance`` can be ahead of events that the clock was still holding.
        timer.last = time
        return
    if timer.silent and timer.was_silent:
        timer.gaps = 0.0
    elif timer.silent and not _is_long(timer, gap / timer.mean / 2, level):
        gaps = gap / timer.mean
        timer.longest[1], timer.longest[0] = (
            max(min(gaps, timer.longest[0]), timer.longest[1]),
            max(gaps, timer.longest[0]),
        )
    elif timer.has_last and not timer.silent:
        timer.widest = max(timer.widest * (1 - _FADING), gap)
        timer.gaps = min(timer.gaps + 1, _MEMORY)
        error, weight = gap - timer.mean, 1 / timer.gaps
        timer.mean += weight * error
        timer.variance = (1 - weight) * (timer.variance + weight * error**2)
        timer.longest[0] *= 1 - _FADING
        timer.longest[1] *= 1 - _FADING
    timer.last, timer.has_last, timer.was_silent, timer.silent = time, True, timer.silent, False


@compiled
def scan(times: Floats, codes: Codes, level: float, timers: Any) -> tuple[int, float]:
    """Take entries until a silence opens or ends. Returns how many were taken, and that time or minus infinity."""
    for r in range(len(times)):
        if late(timers, times[r], level) >= 0:
            return r, times[r]
        if codes[r] >= 0:
            was_silent = timers[codes[r]].silent
            beat(timers[codes[r]], times[r], level)
            if was_silent:
                return r + 1, times[r]
    return len(times), -np.inf
