"""The level to expect over a horizon, by what would have served best in the recent past."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.moving import level
from streamhawk.core.design.moving.counts import Counts
from streamhawk.core.design.moving.course import Course, Follower

# The forecasts that are tried out, on a table that spans at least this many horizons.
_TRIALS, _FEWEST_HORIZONS = 256, 8
# A forecast blends the filter's level with the mean over a window. These are the windows, as shares of the table, and
# the filter's weights. Ties go to the first.
_WINDOWS, _WEIGHTS = 4.0 ** np.arange(-4, 1), np.linspace(1, 0, 5)


class Outlook(NamedTuple):
    course: Course
    variance: float  # of its level, over that squared


def outlook(follower: Follower, recent: Counts | None, time: float, horizon: float) -> Outlook:
    """A level that has stepped will stay, and one that only wavers will return. The table shows which is usual."""
    course, expected = follower.course, follower.level(time)
    variance = level.variance(follower.started(time))
    if recent is not None and 0 < _FEWEST_HORIZONS * horizon < recent.end - recent.start:
        edges, (events, observed) = recent.edges, recent.table.astype(np.float64)
        exposures = course.cycle.over(edges[1:], np.diff(edges))[1] * observed
        running = [np.append(0.0, np.cumsum(row)) for row in (events, exposures)]

        def between(starts: Floats, ends: Floats) -> list[Floats]:
            return [np.interp(ends, edges, row) - np.interp(starts, edges, row) for row in running]

        span, length = edges[-1] - edges[0], max(horizon, recent.width)
        origins = np.append(np.linspace(edges[0] + span / 4, edges[-1] - length, _TRIALS), edges[-1])
        # The mean over the filter's memory stands in for what it said at the time.
        remembered = np.interp(np.interp(origins, edges, running[0]) - course.memory, running[0], edges)
        counts, exposure = between(np.vstack([remembered, origins - span * _WINDOWS[:, None]]), origins)
        means = (counts + 0.5) / (exposure + 0.5 * running[1][-1] / (running[0][-1] + 0.5) + TINY)
        # The filter follows a step sooner than its stand-in, but it is also sooner misled, so they share the last word.
        means[0, -1] = (means[0, -1] + expected / course.gain) / 2
        blends = (_WEIGHTS[:, None, None] * means[0] + (1 - _WEIGHTS[:, None, None]) * means[1:]).reshape(
            -1, len(origins)
        )
        came, exposure = between(origins[:-1], origins[:-1] + length)
        # The best of so many is partly lucky, so the best few are averaged (Bates and Granger, 1969).
        errors = np.abs(blends[:, :-1] * exposure - came).sum(axis=1)
        best = blends[np.argsort(errors, kind="stable")[: len(_WINDOWS)]].mean(axis=0)
        # What the errors hold beyond the variance of a count under the model is the level's.
        foreseen = best[:-1] * exposure
        excess = np.sum((came - foreseen) ** 2 - foreseen / course.share**2) / (np.sum(foreseen**2) + TINY)
        expected, variance = float(best[-1]) * course.gain, max(variance, float(excess))
    return Outlook(
        replace(course, edges=np.array([time, time + horizon]), levels=np.array([expected])), max(variance, 1e-12)
    )
