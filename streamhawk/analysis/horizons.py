"""Count events in bins, and test the latest 1, 2, 4, … bins against what was forecast before them.

The forecast for a window is the cycle over it, times the level of a stretch just before it. A count ``n`` that was
forecast as ``e`` has the *residual* ``√n − √e``, whose spread depends little on ``e`` (Anscombe, 1948). A window
stands out if its residual passes a *bar*, which ``history`` sets from the stream's own past.
"""

import math
from typing import Any

import numpy as np

from streamhawk.core.arrays import TINY, Codes, Floats
from streamhawk.core.compiler.jit import compiled

#: The rows of a table, each summed from the first bin to each edge. SEEN has the events. USUAL has them too, but in an
#: incident it has the forecast. WATCHED has the share of each bin that was observed, and WEIGHT that share times the
#: bin's level over today's, if there has been a lasting change since. EXPOSED has the weight times the cycle.
#: The last row, CYCLE, is known ahead of time.
SEEN, USUAL, WATCHED, WEIGHT, EXPOSED, CYCLE = range(6)
#: The windows, in bins.
HORIZONS = 2 ** np.arange(7)
#: The rows of the bars: for more events than were forecast, and for fewer.
UP, DOWN = 0, 1
#: The level comes from a stretch this many times as long as the window, so its error adds an eighth to the variance.
REFERENCE = 8
#: A bar that nothing passes. Its square is still a float.
NEVER = 1e100
#: Why ``count`` stopped.
DONE, FULL, CLOSED, PASSED = range(4)

#: The bin that is being filled.
BIN = np.dtype(
    [
        ("index", np.int64),
        ("start", float),  # of the table's first bin
        ("width", float),
        ("reference", np.int64),  # the fewest bins that a level comes from
        ("least", float),  # the factor by which a count must be off
        ("ratio", float),  # the highest branching ratio that the spread of the counts allows
        ("now", float),
        ("events", float),
        ("watched", float),
        ("trip", float),  # the events past which a window that ends with this bin may stand out
        ("observing", bool),
        ("following", bool),  # whether an incident is open, so that every bin is wanted
    ],
    align=True,
)


@compiled
def level_before(table: Floats, edge: int, length: int) -> tuple[float, float]:
    """The usual events for each unit of exposure in the bins before an edge, and the exposure that this rests on."""
    first = max(edge - length, 0)
    exposure = table[EXPOSED, edge] - table[EXPOSED, first]
    return (table[USUAL, edge] - table[USUAL, first] + 0.5) / (exposure + TINY), exposure


@compiled
def forecast(table: Floats, first: int, exposure: float, horizon: int, reference: int) -> float:
    """The events to expect of a window that starts with the bin ``first``, or NaN if too little went before it."""
    if first <= 0:
        return np.nan
    level, known = level_before(table, first, max(REFERENCE * horizon, reference))
    return level * exposure if known > 2 * exposure > 0 else np.nan


@compiled
def windows(table: Floats, own: Any, is_open: bool) -> Floats:
    """Each horizon's usual events, forecast and level, up to the last closed bin or to the end of the open one."""
    out, edge = np.full((3, len(HORIZONS)), np.nan), own.index
    for k in range(len(HORIZONS)):
        first = edge + int(is_open) - HORIZONS[k]
        if first > 0:
            exposure = table[EXPOSED, edge] - table[EXPOSED, first]
            exposure += table[CYCLE, edge + 1] - table[CYCLE, edge] if is_open else 0.0
            out[0, k] = max(table[USUAL, edge] - table[USUAL, first], 0.0) + own.events * is_open
            out[1, k] = forecast(table, first, exposure, HORIZONS[k], own.reference)
            out[2, k] = out[1, k] / exposure
    return out


@compiled
def replay(table: Floats, edge: int, reference: int) -> Floats:
    """For each horizon and each closed bin, the forecast of the window that ends with it."""
    out = np.full((len(HORIZONS), edge), np.nan)
    for k in range(len(HORIZONS)):
        horizon = HORIZONS[k]
        for first in range(1, edge - horizon + 1):
            exposure = table[EXPOSED, first + horizon] - table[EXPOSED, first]
            out[k, first + horizon - 1] = forecast(table, first, exposure, horizon, reference)
    return out


@compiled
def arm(table: Floats, bars: Floats, own: Any) -> None:
    """Work out how many events the open bin may take."""
    own.trip = NEVER
    if own.index + 1 < table.shape[1] and not own.following:
        counts = windows(table, own, True)
        for k in range(len(HORIZONS)):
            room = (math.sqrt(counts[1, k]) + bars[UP, k]) ** 2 - counts[0, k] + own.events
            own.trip = room if room < own.trip else own.trip


@compiled
def _close(table: Floats, bars: Floats, own: Any) -> bool:
    """Close the open bin, and return whether a window that ends with it has too few events."""
    edge, share = own.index, min(own.watched / own.width, 1.0)
    cycle = table[CYCLE, edge + 1] - table[CYCLE, edge]
    for row, amount in enumerate((own.events, own.events, share, share, share * cycle)):
        table[row, edge + 1] = table[row, edge] + amount
    own.index, own.events, own.watched = edge + 1, 0.0, 0.0
    arm(table, bars, own)
    counts, low = windows(table, own, False), False
    for k in range(len(HORIZONS)):
        low |= math.sqrt(counts[1, k]) - math.sqrt(counts[0, k]) > bars[DOWN, k]
    return low


@compiled
def count(times: Floats, codes: Codes, table: Floats, bars: Floats, state: Any) -> tuple[int, int]:
    """Take entries until something needs a look. Returns how many were taken, and what that is.

    FULL: the table has no room for the next bin. CLOSED: a bin has closed that is low, or in an incident. PASSED: the
    last event that was taken has passed the open bin's ``trip``.
    """
    own = state[0]
    for r in range(len(times)):
        while True:
            if own.index + 1 >= table.shape[1]:
                return r, FULL
            end = own.start + (own.index + 1) * own.width
            until = max(min(times[r], end), own.now)
            own.watched += (until - own.now) * own.observing
            own.now = until
            if times[r] < end:
                break
            if _close(table, bars, own) or own.following:
                return r, CLOSED
        if codes[r] >= 0:
            own.events += 1
            if own.events > own.trip:
                return r + 1, PASSED
    return len(times), DONE
