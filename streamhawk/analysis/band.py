"""A stream's counts beside their forecasts, to be drawn."""

from typing import NamedTuple

import numpy as np

from streamhawk.analysis import horizons
from streamhawk.analysis.horizons import EXPOSED, SEEN, USUAL, WATCHED
from streamhawk.analysis.sentry import Sentry
from streamhawk.core.arrays import TINY, Floats

# The bins into which a silence up to the present is cut, at most.
_SILENT_BINS = 120
# With no cycle, the level that is drawn comes from this many bins.
_STEADY = 64
# The band's half width in standard deviations, of a square root of a count. A Poisson count's is a half.
_SIGMAS, _POISSON = 3.0, 0.5
# The median of the absolute value of a normal variable, over its standard deviation.
_MEDIAN_ERROR = 0.6745


class Counted(NamedTuple):
    """Consecutive bins. Times are on the stream's own clock."""

    edges: Floats
    watched: Floats  # the time that was observed in each
    seen: Floats
    expected: Floats  # NaN where too little went before

    def band(self, span: float, most: int) -> dict[str, Floats]:
        """Rates over the last ``span``, at ``most`` so many, and the range within which the usual ones have stayed."""
        edges, size = self.edges, len(self.seen)
        shown = max(size - int(edges[:-1].searchsorted(edges[-1] - span)), 1)
        firsts = np.unique(np.maximum(np.arange(size, -size, -int(np.ceil(shown / most)))[1:], 0))
        watched, seen, expected = (np.add.reduceat(row, firsts) for row in self[1:])
        errors = np.abs(np.sqrt(seen) - np.sqrt(expected))[expected >= 1]
        reach = _SIGMAS * max(float(np.median(errors)) / _MEDIAN_ERROR if len(errors) else 0.0, _POISSON)
        low, high = (np.maximum(np.sqrt(expected) + sign * reach, 0.0) ** 2 for sign in (-1, 1))
        kept, watched = firsts >= min(size - shown, firsts[-1]), np.where(watched > 0, watched, np.nan)
        counts = {"observed": seen, "expected": expected, "low": low, "high": high}
        times = {"starts": edges[firsts], "ends": np.append(edges[firsts[1:]], edges[-1])}
        return {
            name: row[kept] for name, row in (times | {name: row / watched for name, row in counts.items()}).items()
        }


def counted(sentry: Sentry, quiet: float) -> Counted | None:
    """Return the closed bins, and then a silence if nothing has come for the time ``quiet`` since the last event."""
    if sentry.history is None or not sentry.history.open.index:
        return None
    history = sentry.history.copy()
    own, table = history.open, history.table
    incidents = [own.finding.start for own in sentry.ledger.open if own.finding.kind != "instability"]
    for start, end in sentry.ledger.spans + [(start, own.now) for start in incidents if sentry.swing is None]:
        history.forget(start, end)
    reference = own.reference if history.periods else max(own.reference, _STEADY)
    seen, usual, watched, exposed = np.diff(table[[SEEN, USUAL, WATCHED, EXPOSED], : own.index + 1])
    # In an incident the usual count is the forecast, which was frozen at its start.
    expected = np.where(np.isclose(seen, usual), horizons.replay(table, own.index, reference)[0], usual)
    edges = history.time_of(np.arange(own.index + 1))
    if (length := own.now + quiet - edges[-1]) > own.width / 4 and own.observing:
        # The open bin holds the last events, and any later one is empty.
        first = min(length, own.width)
        ends = np.linspace(first, length, int(min(np.ceil(length / own.width), _SILENT_BINS)))
        lengths = np.diff(ends, prepend=0.0)
        level = horizons.level_before(table, own.index, reference)[0] if exposed.sum() > TINY else np.nan
        cycle = history.found.cycle.over(history.origin + edges[-1] + ends, lengths)[1] / own.width
        edges, watched = np.append(edges, edges[-1] + ends), np.append(watched, lengths / own.width)
        seen = np.append(seen, np.append(own.events, np.zeros(len(ends) - 1)))
        expected = np.append(expected, level * cycle)
    expected = np.where(watched > 0, expected, 0.0)
    return Counted(history.origin + edges, watched * own.width, np.maximum(seen, 0.0), np.maximum(expected, 0.0))
