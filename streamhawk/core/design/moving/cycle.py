"""A cycle: a product of periodic profiles, on a local clock."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.jit import compiled, inlined
from streamhawk.core.options import MAX_MAGNITUDE, MAX_PERIOD_RATIO, MAX_PERIODS
from streamhawk.core.zones import clock_changes, zone_name

DAY, WEEK = 86_400.0, 604_800.0
# A minute each, in a week.
_MOST_SLOTS = 10_080


class Profile(NamedTuple):
    """A positive step function. Its equal slots fill one period, and the first starts at the local time 0."""

    period: float
    values: Floats


class _Tables(NamedTuple):
    """A cycle as the compiled loop takes it."""

    periods: Floats
    starts: Indices  # of each profile in ``values``, then the end
    values: Floats
    running: Floats  # the integral of the first profile, up to each of its slots
    changes: Floats  # when each offset of the clock ends
    offsets: Floats
    mean: float


@dataclass(frozen=True, eq=False)
class Cycle:
    """The product of profiles, shortest first. With none it is 1."""

    profiles: tuple[Profile, ...] = ()
    timezone: str | None = None

    @classmethod
    def checked(cls, profiles: list[Profile], timezone: str | None) -> "Cycle":
        """Build a cycle that was stored."""
        periods = [profile.period for profile in profiles]
        if (
            periods != sorted(periods)
            or len(periods) > 2 * MAX_PERIODS
            or max(periods, default=0) > MAX_PERIOD_RATIO * min(periods, default=0)
        ):
            raise ValueError("the periods of a cycle are out of order, too many or too far apart")
        for numbers in (np.append(*profile) for profile in profiles):
            if not (
                1 < len(numbers) <= _MOST_SLOTS + 1
                and 1 / MAX_MAGNITUDE <= numbers.min() <= numbers.max() <= MAX_MAGNITUDE
            ):
                raise ValueError(f"a profile needs a period, and 1 to {_MOST_SLOTS:,} values that are all positive")
        return cls(
            tuple(Profile(period, np.array(values, np.float64)) for period, values in profiles),
            timezone and zone_name(timezone),
        )

    @property
    def period(self) -> float | None:
        return self.profiles[-1].period if self.profiles else None

    @property
    def highest(self) -> float:
        """A bound on the cycle's values."""
        return math.prod(float(profile.values.max()) for profile in self.profiles)

    @property
    def roughness(self) -> float:
        """About the share of events that fall in slots within which the cycle is far from even."""
        rows = ((profile.values, np.roll(profile.values, 1)) for profile in self.profiles)
        return sum(float(np.sum((one - other) ** 2 / (one + other)) / one.sum()) for one, other in rows)

    def local(self, times: Floats) -> Floats:
        """The times as the local clock shows them."""
        changes, offsets = map(np.array, clock_changes(self.timezone))
        return times + offsets[changes.searchsorted(times, "right")]

    def over(self, times: Floats, gaps: Floats) -> tuple[Floats, Floats]:
        """Return the cycle at each time, and its integral over the gap that ends there."""
        return _evaluate(self._tables, times, gaps) if self.profiles else (np.ones(len(times)), gaps)

    @property
    def mean(self) -> float:
        """The mean over the longest period."""
        return self._tables.mean if self.profiles else 1.0

    @cached_property
    def _tables(self) -> _Tables:
        (period, first), longest = self.profiles[0], np.array([self.profiles[-1].period])
        changes, offsets = clock_changes(self.timezone)
        tables = _Tables(
            np.array([profile.period for profile in self.profiles]),
            np.cumsum([0, *(len(profile.values) for profile in self.profiles)]),
            np.concatenate([profile.values for profile in self.profiles]),
            np.append(0.0, np.cumsum(first)) * (period / len(first)),
            np.array(changes),
            np.array(offsets),
            1.0,
        )
        return tables._replace(mean=float(_evaluate(tables, longest, longest)[1][0] / longest[0]))


@inlined
def _slot(tables: _Tables, profile: int, local: float) -> tuple[int, float, float]:
    """The slot of a local time, how far into it that is, and the slot's length."""
    count, period = tables.starts[profile + 1] - tables.starts[profile], tables.periods[profile]
    phase, length = local % period, period / count
    slot = min(int(phase / length), count - 1)
    return slot, phase - slot * length, length


@inlined
def _piece(tables: _Tables, time: float) -> tuple[float, float, float]:
    """The local time, the product of all profiles but the first, and how long that product lasts."""
    change = 0
    for step in (512, 256, 128, 64, 32, 16, 8, 4, 2, 1):
        change += step * (change + step < len(tables.changes) and tables.changes[change + step - 1] <= time)
    local, product, lasts = time + tables.offsets[change], 1.0, tables.changes[change] - time
    for profile in range(1, len(tables.periods)):
        slot, into, length = _slot(tables, profile, local)
        product, lasts = product * tables.values[tables.starts[profile] + slot], min(lasts, length - into)
    return local, product, lasts


@compiled
def _integrate(tables: _Tables, start: float, length: float) -> float:
    """The first profile is integrated from its table, between the steps of the others."""
    period, longest = tables.periods[0], tables.periods[-1]
    # Whole periods of a long gap are taken at the mean.
    skipped = max(np.floor(length / longest) - 1, 0.0) * longest
    total, left = skipped * tables.mean, min(length - skipped, 2 * longest)
    while left > 0:
        local, product, lasts = _piece(tables, start)
        # Rounding must not stall the walk.
        step = min(max(lasts, 4e-16 * abs(start), 1e-9 * longest), left)
        total += product * np.floor((local % period + step) / period) * tables.running[-1]
        for sign, at in ((-1.0, local), (1.0, local % period + step)):
            slot, into, _ = _slot(tables, 0, at)
            total += sign * product * (tables.running[slot] + into * tables.values[slot])
        start, left = start + step, left - step
    return max(total, 0.0)


@compiled
def _evaluate(tables: _Tables, times: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    values, integrals = np.empty(len(times)), np.empty(len(times))
    # The cycle has this value from ``start`` to ``end``, which most gaps lie between.
    value, start, end = 1.0, np.inf, np.inf
    for r in range(len(times)):
        if start <= times[r] - gaps[r] and times[r] < end:
            values[r], integrals[r] = value, value * gaps[r]
            continue
        local, product, lasts = _piece(tables, times[r])
        slot, into, length = _slot(tables, 0, local)
        value, start, end = product * tables.values[slot], times[r], times[r] + min(lasts, length - into)
        values[r], integrals[r] = value, _integrate(tables, times[r] - gaps[r], gaps[r])
    return values, integrals
