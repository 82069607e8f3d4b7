"""A stream's own past, as a table of counts: its cycle, and how far it has strayed from its forecasts.

Real feeds stray further than any fitted model allows, so a bar from theory floods. Here each bar is extrapolated from
the largest residuals of the past. The table is *reviewed* as it grows: the cycle is fitted again, and the whole past is
replayed with it, so that a night which was a surprise at the time does not raise the bars for ever.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from streamhawk.analysis import horizons
from streamhawk.analysis.cusum import FAR_OFF
from streamhawk.analysis.horizons import BIN, CYCLE, DOWN, EXPOSED, HORIZONS, NEVER, SEEN, UP, USUAL, WATCHED, WEIGHT
from streamhawk.analysis.working import natural_period
from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.moving.counts import Counts
from streamhawk.core.design.moving.cycle import DAY, WEEK, Cycle
from streamhawk.core.design.moving.regressor import Moving
from streamhawk.core.design.moving.seasons import Found, Wanted, find_cycle
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import Entries

#: A full table doubles the width of its bins, up to this share of a period. After that it drops the oldest. So it comes
#: to hold six weeks in half hours.
MOST_BINS, _SLOTS = 2048, 48
# The events in a bin of a new table, and the bins before its first review. It then grows by a quarter between reviews.
_EVENTS_IN_A_BIN, _FIRST_REVIEW, _GROWTH = 8, 16, 0.25
# A horizon is tested once the past holds this many of its windows.
_FEWEST_WINDOWS = 12
# A bar is drawn from this many peaks of the past, or from one for every so many windows if that is fewer.
_PEAKS, _WINDOWS_TO_A_PEAK = 20, 4
# Each bar is to be passed once in this many times the length of the table, and so any of them about once.
_RETURN = 2 * len(HORIZONS)
# The periods that a full table spans. A shorter one aims for the geometric mean of that and its own length, since its
# few peaks cannot be extrapolated all the way.
_FULL = MOST_BINS / _SLOTS
# Two days show what nights are like, and three weeks what weekends are like. Until then, a count must also be off by
# these factors.
_YOUNG = {2: 3.0, 21: FAR_OFF}
# Incidents that fill more than this share of the past are the stream's way, and count in full.
_RARE = 0.2
# The model's counts are too tame once so many windows have had this evidence, beyond the log of their number.
_STRAYS, _UNRULY = 3, 4.0
# The variance of the counts may be this many times what the past shows.
_WIDER = 2.0
# A change of level is taken to be by this factor at most, which keeps the sums precise.
_WIDEST_STEP = 1e4
_RECORD = np.dtype((np.record, BIN))


def evidence(observed: Any, expected: Any, ratio: float) -> Any:
    """Minus the log of the chance of a count this far off, for a Hawkes process with this branching ratio.

    It is the rate function of Bordenave and Torrisi, *Large Deviations of Poisson Cluster Processes* (2007).
    """
    caused = (1 - ratio) * expected + ratio * observed + TINY
    return observed * np.log((observed + TINY) / caused) - observed + caused


def finest_width(time: float, origin: float) -> float:
    """Of bins whose edges floats can tell apart."""
    return 1024 * float(np.spacing(abs(time) + abs(origin)))


def _peaks(values: Floats, horizon: int, count: int) -> Floats:
    """The highest values of windows, ascending and padded with zeros. Windows that overlap, or nearly, count as one."""
    peaks = values[(values > 0) & (values == maximum_filter1d(values, 2 * horizon + 5))]
    return np.sort(np.append(peaks, np.zeros(count)))[-count:]


def _bar(residuals: Floats, horizon: int, windows: float, times: float) -> float:
    """The height that the residuals will pass once in ``times`` their own length, if their tail is exponential.

    This is the method of peaks over a threshold (Davison and Smith, 1990).
    """
    count = int(np.clip(windows // _WINDOWS_TO_A_PEAK, 2, _PEAKS))
    highest = _peaks(residuals, horizon, count + 1)
    return float(highest[0] + np.mean(highest[1:] - highest[0]) * math.log(count * times))


@dataclass(slots=True)
class History:
    """Times are offsets from ``origin``, which is on the stream's clock."""

    state: Any  # one ``horizons.BIN``
    origin: float
    table: Floats = field(default_factory=lambda: np.zeros((CYCLE + 1, 1)))
    bars: Floats = field(default_factory=lambda: np.full((2, len(HORIZONS)), NEVER))
    found: Found = field(default_factory=lambda: Found(Cycle(), 0.0))
    calm: float = NEVER  # the longest time over which the counts have kept to what the model allows

    @classmethod
    def starting(cls, time: float, gap: float, clock: Clock) -> "History":
        """Begin a table at ``time``, for events that come about ``gap`` apart."""
        width, start = max(_EVENTS_IN_A_BIN * gap, finest_width(time, clock.origin)), time
        if (period := natural_period(clock)) and width < period:
            width = period / _SLOTS * 2.0 ** round(math.log2(width * _SLOTS / period))
            start -= (time + clock.origin) % width
        history = cls(np.zeros(1, BIN), clock.origin)
        for name, value in {"start": start, "width": width, "now": time, "trip": NEVER, "observing": True}.items():
            history.state[name] = value
        return history

    @property
    def open(self) -> Any:
        """The bin that is being filled."""
        return self.state.view(_RECORD)[0]

    @property
    def periods(self) -> list[float]:
        return [profile.period for profile in self.found.cycle.profiles]

    def time_of(self, edge: Any) -> Any:
        return self.state["start"][0] + edge * self.state["width"][0]

    def copy(self) -> "History":
        return replace(self, state=self.state.copy(), table=self.table.copy(), bars=self.bars.copy())

    def count(self, entries: Entries) -> tuple[int, int]:
        """As ``horizons.count``."""
        return horizons.count(entries.times, entries.codes, self.table, self.bars, self.state)

    def arm(self) -> None:
        horizons.arm(self.table, self.bars, self.state[0])

    def totals(self, time: float) -> Floats:
        """Each row of the table, summed up to a time. Within a bin the rate is taken to be even."""
        own = self.open
        place, closed = max((time - own.start) / own.width, 0.0), self.table[:, own.index]
        if place < own.index:
            low, high = self.table[:, int(place) : int(place) + 2].T
            return np.asarray(low + (high - low) * (place % 1))
        part = min((place - own.index) / max((own.now - own.start) / own.width - own.index, TINY), 1.0)
        share = own.watched / own.width
        cycle = np.diff(self.table[CYCLE, own.index : own.index + 2]).sum()
        return np.asarray(closed + part * np.array([own.events, own.events, share, share, share * cycle, 0.0]))

    def leave_out(self, first: int, level: float) -> None:
        """Make the bins from ``first`` on an incident: count them as if they had come at this level."""
        rows = self.table[:, first : self.open.index + 1]
        rows[USUAL] = rows[USUAL, 0] + level * (rows[EXPOSED] - rows[EXPOSED, 0])

    def forget(self, start: float, end: float) -> bool:
        """Make the closed bins between two times an incident, at the level before. Returns whether all were closed."""
        own = self.open
        first, last = (int(np.clip((time - own.start) / own.width, -1, own.index)) for time in (start, end))
        level, known = horizons.level_before(self.table, max(first, 0), own.reference)
        if known > 0:
            usual, exposed = (np.diff(self.table[row, : own.index + 1]) for row in (USUAL, EXPOSED))
            usual[first : last + 1] = level * exposed[first : last + 1]
            self.table[USUAL, 1 : own.index + 1] = np.cumsum(usual)
        return bool(last < own.index)

    def settle(self) -> None:
        """Go back to testing, after an incident."""
        self.open.following = False
        self.arm()

    def accept(self, start: float) -> None:
        """Take the counts since a time as the new normal."""
        own = self.open
        first, table = int(np.clip((start - own.start) / own.width, 0, own.index)), self.table[:, : own.index + 1]
        since, amounts = self.totals(own.now) - self.totals(start), np.diff(table[:CYCLE])
        level, known = horizons.level_before(table, first, max(own.index - first, own.reference))
        amounts[USUAL, first:] = amounts[SEEN, first:]
        if known and since[EXPOSED] > 0:
            amounts[WEIGHT:, :first] *= np.clip(
                level * since[EXPOSED] / (since[SEEN] + 0.5), 1 / _WIDEST_STEP, _WIDEST_STEP
            )
        table[:CYCLE, 1:] = np.cumsum(amounts, axis=1)
        self.settle()

    def skip_to(self, time: float, origin: float) -> None:
        """Go on at a time that may be far off, or on another clock. The time between was not observed."""
        own, period = self.open, max(self.periods, default=0.0)
        gap = ((time - own.now) + (origin - self.origin)) % period if period else 0.0
        own.start, own.now, self.origin = own.start + (time - gap - own.now), time - gap, origin

    def review(self, clock: Clock, ratio: float, doubted: float) -> None:
        """Make room for more bins, and set the bars.

        ``ratio`` is the model's branching ratio. Its own tests are still weighing what came after the time ``doubted``.
        """
        own, amounts = self.open, np.maximum(np.diff(self.table[:CYCLE]), 0.0)
        period = natural_period(clock) or min(self.periods, default=math.inf)
        is_sparse = amounts[SEEN].sum() < own.index
        if own.index >= MOST_BINS and (1.5 * own.width < period / _SLOTS or is_sparse):
            amounts = amounts.reshape(CYCLE, -1, 2).sum(axis=2)
            amounts[WATCHED:] /= 2
            own.width *= 2
        elif own.index >= MOST_BINS:
            dropped = int(min(max(period / own.width, _FIRST_REVIEW), _GROWTH * MOST_BINS))
            amounts, own.start = amounts[:, dropped:], self.time_of(dropped)
        own.index = size = amounts.shape[1]
        if Moving.applies(clock.options) and size:
            self._fit_cycle(amounts, clock)
        step = max(min(_GROWTH * size, period / own.width if size > _SLOTS else math.inf), _FIRST_REVIEW)
        edges = self.origin + self.time_of(np.arange(1, min(size + int(step), MOST_BINS) + 1))
        cycle = self.found.cycle.over(edges, np.full(len(edges), own.width))[1] / own.width
        amounts[EXPOSED] = amounts[WEIGHT] * cycle[:size]
        self.table = np.zeros((CYCLE + 1, len(edges) + 1))
        self.table[:CYCLE, 1 : size + 1], self.table[CYCLE, 1:] = np.cumsum(amounts, axis=1), np.cumsum(cycle)
        own.reference = max(round(min(self.periods, default=0.0) / own.width), _FIRST_REVIEW)
        self._calibrate(ratio, natural_period(clock), doubted)
        self.arm()

    def _fit_cycle(self, amounts: Floats, clock: Clock) -> None:
        """Incidents stay in, or a weekend that was told would never be learned. The fit is robust to a few."""
        own, options = self.open, clock.options
        periods = options.periods or ((DAY, WEEK) if natural_period(clock) else ())
        counts = Counts(self.origin + own.start, own.width, amounts[[SEEN, WEIGHT]].astype(np.float32))
        if counts.table.any(axis=1).all():
            # Holidays can hide a week from its test, just when it is needed. So periods that were all found stay.
            are_known = bool(options.periods) or (bool(periods) and set(periods) <= set(self.periods))
            self.found = find_cycle(counts, Wanted(periods, are_known, options.timezone), self.found)

    def _calibrate(self, ratio: float, period: float | None, doubted: float) -> None:
        own, table = self.open, self.table[:, : self.open.index + 1]
        expected = horizons.replay(table, own.index, own.reference)
        firsts = np.maximum(np.arange(1, own.index + 1) - HORIZONS[:, None], 0)
        seen, usual = (np.maximum(table[row, 1:] - table[row, firsts], 0.0) for row in (SEEN, USUAL))
        left_out = ~np.isclose(seen[0], usual[0], rtol=1e-6, atol=1e-4)
        usual = seen if left_out.sum() > _RARE * own.index else usual
        windows = np.maximum(np.count_nonzero(expected > 0, axis=1) / HORIZONS, 2.0)
        expected, usual = (np.where(expected > 0, counts, 0.0) for counts in (expected, usual))
        turns = own.index * own.width / period if period else math.inf
        times = _RETURN * math.sqrt(max(_FULL / max(turns, TINY), 1.0))
        self.bars[:], own.least = NEVER, max((factor for age, factor in _YOUNG.items() if turns < age), default=1.0)
        # An error that is a share of the level has grown with it, if the stream has changed since.
        growth = np.sqrt(np.maximum(np.diff(table[WATCHED]) / (np.diff(table[WEIGHT]) + 1e-9), 1.0))
        for row, sign in ((UP, 1), (DOWN, -1)):
            residuals = sign * (np.sqrt(usual) - np.sqrt(expected)) * growth
            for k in np.flatnonzero(windows >= _FEWEST_WINDOWS):
                self.bars[row, k] = _bar(residuals[k], HORIZONS[k], windows[k], times) * self._optimism(period)
        # The counts of a Hawkes process have the variance of a Poisson one, over (1 − ratio)².
        spreads = 4 * np.sum((np.sqrt(usual) - np.sqrt(expected)) ** 2, axis=1) / (windows * HORIZONS)
        own.ratio = 1 - 1 / math.sqrt(max(_WIDER * spreads[windows >= _FEWEST_WINDOWS].max(initial=0.0), 1.0))
        is_past = self.time_of(np.arange(own.index)) < doubted
        strays = zip(evidence(usual, expected, ratio) * is_past, HORIZONS.tolist(), strict=True)
        unruly = np.array([_peaks(*own, _STRAYS)[0] for own in strays]) > np.log(windows) + _UNRULY
        self.calm = float(HORIZONS[unruly.argmax()] // 2 * own.width) if unruly.any() else NEVER

    def _optimism(self, period: float | None) -> float:
        """How much larger errors will be than those replayed, since the cycle was fitted to these very turns.

        A stream that should have a period, and has not made two turns, may not have shown its worst either.
        """
        own = self.open
        if (period := max(self.periods, default=period)) is None:
            return 1.0
        turns = own.index * own.width / period
        return math.sqrt((turns + 1) / (turns - 1)) if turns > 2 else 2.0
