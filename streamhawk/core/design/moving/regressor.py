"""The regressor of a baseline that moves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from streamhawk.core.arrays import TINY, Floats, require
from streamhawk.core.compiler.simd import WIDTH
from streamhawk.core.design.baseline import Baseline, Batch, Column, Errors, Excitation
from streamhawk.core.design.moving import level
from streamhawk.core.design.moving.counts import Counts, Limits, Stretch, extent
from streamhawk.core.design.moving.course import Course, Follower
from streamhawk.core.design.moving.cycle import DAY, WEEK, Cycle, Profile
from streamhawk.core.design.moving.seasons import SLOTS, Found, Wanted, find_cycle
from streamhawk.core.design.moving.smoothing import smooth_rate
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.core.time.clock import Clock

# The bins of the table of recent counts, which holds six weeks at 7.5 minutes, and of the level's whole history.
_RECENT_BINS, _HISTORY = 8192, Limits(1024)
# The recent table is to span this many of the longest period, and to have this many events in each slot of the
# shortest. It widens its bins for that, but not past the hours of a day.
_TURNS, _EVENTS_IN_A_SLOT, _FEWEST_SLOTS = 6, 100, 24
# The log odds for a constant baseline, which are about what a slow rate costs, since a level can pass for one. And the
# most that a cycle's own evidence may set against them.
_PENALTY, _STRONGEST_CYCLE = 8.0, 30.0
# No filter suits every drift. For each independent value of a random walk, this one loses about this much to the best.
_HANDICAP = 0.15
# The level's memory is at least this many times the kernel's time scales. Any nearer, each can pass for the other.
_SEPARATION = 4.0
# The baseline is taken to cause at least this share of the events, whatever the pilot estimate says.
_LEAST_SHARE = 0.02
# The history keeps as many levels as this many for each memory of the filter, within these bounds.
_LEVELS_IN_A_MEMORY, _FEWEST_LEVELS = 8, 16


@dataclass(frozen=True, eq=False)
class Moving(Baseline):
    """The column is the filtered level times the cycle, scaled like the channel's whole rate."""

    name = "moving"

    state: Floats | None = None  # of the level's filter
    recent: Counts | None = None  # the events, for finding cycles
    history: Counts | None = None  # the events that the baseline caused, over its share
    found: Found = field(default_factory=lambda: Found(Cycle(), 0.0))
    found_at: float = -math.inf
    usage: Floats = field(default_factory=lambda: np.zeros(WIDTH))  # of each hypothesis, weighted by forgetting

    @classmethod
    def applies(cls, options: Options) -> bool:
        return options.loss == "likelihood" and options.baseline == "auto"

    @cached_property
    def freedom(self) -> float:
        return level.freedom(self.usage)

    @property
    def memory(self) -> float:
        """The events for each independent value of the level."""
        return (float(self.usage.sum()) + level.SHORTEST_MEMORY) / (self.freedom + 1)

    @property
    def counts(self) -> Counts | None:
        return self.recent

    @property
    def penalty(self) -> float:
        return _PENALTY - _HANDICAP * self.freedom - min(self.found.evidence, _STRONGEST_CYCLE)

    @property
    def longest_lag(self) -> float:
        return self.memory / _SEPARATION

    @property
    def errors(self) -> Errors:
        """Each independent value of the level adds to the slope, and each sharp edge of the cycle to the mass."""
        return Errors(self.freedom, self.found.cycle.roughness)

    def meet(self, batch: Batch) -> Callable[[Excitation], Column]:
        stretch = Stretch(batch.entries.on_clock(batch.clock.origin), batch.gaps, batch.own)
        now = self._counting(stretch, batch.clock, batch.refit)
        if now.state is None or now.history is None:
            return lambda _: Column(0.0, 0.0, now)
        state, history = now.state, now.history
        factors, exposures = now.found.cycle.over(stretch.times, stretch.gaps)
        weight = float(batch.weights[batch.own].mean()) if len(batch.own) else 0.0

        def column(excitation: Excitation) -> Column:
            share, after = max(1 - excitation.share, _LEAST_SHARE), state.copy()
            followed = level.follow(after, level.Observed(factors, exposures, batch.own, excitation.values), share)
            regressor = replace(
                now,
                state=after,
                history=history.adding(stretch, followed.routine / share, _HISTORY),
                usage=now.usage * batch.fade + weight * followed.usage,
            )
            return Column(
                followed.values[batch.own], float(batch.weights @ followed.integrals), regressor, followed.integrals
            )

        return column

    def restarted(self, batch: Batch) -> Self:
        """The counts and the cycle stay, and the level is learned anew."""
        stretch = Stretch(batch.entries.on_clock(batch.clock.origin), batch.gaps, batch.own)
        return replace(self._counting(stretch, batch.clock, False), state=None, history=None, usage=np.zeros(WIDTH))

    def _counting(self, stretch: Stretch, clock: Clock, refit: bool) -> Self:
        """Add a stretch to the recent counts, fit the cycle again if that is due, and start the filter if need be.

        While there is a cycle, or a level that moves so fast that it may be one, the usual schedule is too slow.
        """
        (low, high), wanted = extent(stretch), _wanted(clock)
        if low > high:
            return self
        # A bin for each event, as far as floats can tell such bins apart.
        width = max(
            (high - low) / min(len(stretch.own) + 1, _RECENT_BINS / 2), 64 * np.spacing(max(-low, high, TINY**0.25))
        )
        recent = self.recent or Counts.empty(low, _first_width(width, wanted.periods))
        recent = recent.adding(stretch, np.ones(len(stretch.own)), self._limits(recent, wanted, len(stretch.own)))
        now, before = replace(self, recent=recent), self.found.cycle
        is_stale = abs(high - self.found_at) > (recent.end - recent.start) / _TURNS
        if refit or (is_stale and (before.profiles or self.memory < self.usage.sum() / _TURNS**2)):
            found = find_cycle(recent, wanted, self.found)
            if found.cycle.profiles and not wanted.periods:
                recent = recent.aligned(found.cycle.profiles[0].period / SLOTS)
            now = replace(now, recent=recent, found=found, found_at=high)
        if self.state is None:
            state = level.start(level.median_level(now.found.cycle.over(stretch.times, stretch.gaps)[1], stretch.own))
        else:
            state = _rebased(self.state, low, before, now.found.cycle)
        return replace(now, state=state, history=self.history or Counts.empty(low, width))

    def _limits(self, recent: Counts, wanted: Wanted, added: int) -> Limits:
        """With no period in sight the bins widen for ever, so that every length of cycle has its turn to be found."""
        found = [profile.period for profile in self.found.cycle.profiles]
        periods = [*wanted.periods, *found, *(7 * period for period in found[:1] if not wanted.periods)]
        if not periods:
            return Limits(_RECENT_BINS)
        slots = np.clip((float(recent.table[0].sum()) + added) / _EVENTS_IN_A_SLOT, _FEWEST_SLOTS, SLOTS)
        return Limits(_RECENT_BINS, max(1.999 * _TURNS * max(periods) / _RECENT_BINS, 1.001 * min(periods) / slots))

    def course(self, share: float, mean: float) -> Course | None:
        if self.history is None or not self.history.table[1].any():
            return None
        history, cycle, share = self.history, self.found.cycle, min(max(share, TINY**0.25), 1.0)
        edges, (events, observed) = history.edges, history.table.astype(np.float64)
        # The last bin has been observed from its start, and the first up to its end.
        edges[-1] -= history.width * (1 - min(max(observed[-1], 1e-3), 1))
        lengths = np.diff(edges)
        lengths[0] = min(lengths[0], history.width * max(observed[0], 1e-3))
        exposures = cycle.over(edges[1:], lengths)[1] * observed * history.width / lengths
        # An event is the baseline's only with some probability, so it says that much less about the level.
        levels = smooth_rate(events, exposures, max(share, _LEAST_SHARE) ** -2, periodic=False) * share
        most = max(round(_LEVELS_IN_A_MEMORY * events.sum() / self.memory), _FEWEST_LEVELS)
        return Course(edges, levels, cycle, level.usual_memory(self.usage), max(share, _LEAST_SHARE)).coarser(most)

    def follower(self, course: Course, time: float) -> Follower:
        """A cycle that has been fitted since the course was takes the place of its own."""
        if self.found_at > course.edges[-1]:
            course = replace(course, cycle=self.found.cycle)
        state = None if self.state is None else _rebased(self.state, time, self.found.cycle, course.cycle).copy()
        return Follower(course, state)

    def merged(self, other: Self) -> Self:
        if self.recent is None or self.history is None or other.recent is None or other.history is None:
            return other if other.history else self
        return replace(
            self,
            recent=self.recent.merged(other.recent, Limits(_RECENT_BINS, max(self.recent.width, other.recent.width))),
            history=self.history.merged(other.history, _HISTORY),
            usage=self.usage + other.usage,
        )

    def stored(self) -> dict[str, Floats]:
        arrays: dict[str, np.ndarray] = {"usage": self.usage}
        if self.state is not None:
            arrays["state"] = self.state
        if self.found_at > -math.inf:
            arrays["found"] = np.array([self.found_at, self.found.evidence])
        for name, counts in (("recent", self.recent), ("history", self.history)):
            arrays |= {name: counts.table, f"{name} bins": np.array([counts.start, counts.width])} if counts else {}
        return arrays | {f"profile {k}": np.append(*profile) for k, profile in enumerate(self.found.cycle.profiles)}

    @classmethod
    def restored(cls, arrays: Mapping[str, Floats], options: Options) -> Self:
        rows = [arrays[name] for name in sorted(arrays) if name.startswith("profile")]
        cycle = Cycle.checked([Profile(float(row[0]), row[1:]) for row in rows], options.timezone)
        usage, (found_at, evidence) = arrays["usage"], arrays.get("found", (-math.inf, 0.0))
        require(usage, (WIDTH,))
        if usage.min() < 0:
            raise ValueError("a count is negative")
        recent, history = (
            Counts.checked(arrays[f"{name} bins"], arrays[name]) if name in arrays else None
            for name in ("recent", "history")
        )
        state = level.checked(arrays["state"]) if "state" in arrays else None
        return cls(state, recent, history, Found(cycle, float(evidence)), float(found_at), usage)


def _wanted(clock: Clock) -> Wanted:
    """A time zone says that bare numbers are seconds since 1970."""
    options = clock.options
    in_seconds = options.timezone is not None or clock.in_seconds
    return Wanted(options.periods or (DAY, WEEK) * in_seconds, bool(options.periods), options.timezone)


def _first_width(width: float, periods: tuple[float, ...]) -> float:
    """Make a slot of the shortest period a whole number of bins, or a bin a whole number of slots."""
    if not periods:
        return width
    slot = periods[0] / SLOTS
    return slot * 2.0 ** min(math.ceil(math.log2(width / slot)), int(math.log2(SLOTS / _FEWEST_SLOTS)))


def _rebased(state: Floats, time: float, old: Cycle, new: Cycle) -> Floats:
    """Return a filter's state for another cycle, so that it expects as many events of the time that it remembers."""
    if old is new or not (old.profiles or new.profiles):
        return state
    at, window = np.array([time]), np.array([1 / max(level.variance(state) * level.mean(state), 1 / MAX_MAGNITUDE)])
    return level.scaled(state, float((old.over(at, window)[1][0] + TINY) / (new.over(at, window)[1][0] + TINY)))
