"""Simulated feeds with known faults, for the tests of alarms and for benchmarks/detection.py. Times are in seconds."""

from typing import NamedTuple

import numpy as np

from tests import truth
from tests.truth import DAY

HOUR = 3600.0
MONDAY = 1_704_067_200.0  # 2024-01-01
HALF = truth.Process(1.0, truth.exponential(0.5, 5))


def heartbeat(beats, seed, period=60.0, jitter=0.5):
    return MONDAY + period * np.arange(beats) + np.random.default_rng(seed).normal(0, jitter, beats)


def day_sensor(days, seed, hours=(8, 18), rate=12):
    """A Poisson process with this many events an hour between two hours of each day, and none at night."""
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(0, days * DAY, random.poisson(rate * 24 * days)))
    return MONDAY + times[(times % DAY >= hours[0] * HOUR) & (times % DAY < hours[1] * HOUR)]


def switched(process, seed, before=2000.0, after=200.0, first=HALF):
    """The `first` process, and from the time `before` another."""
    return np.r_[first.simulate(before, seed), before + process.simulate(after, seed + 1000)]


class Incident(NamedTuple):
    start: float
    end: float
    factor: float


def rough_feed(seed, weeks=8, per_hour=300.0, incidents=6, daily_sd=0.15, tail=1.5):
    """Return the times and the incidents of a feed that no Hawkes model describes.

    It has a daily cycle, quieter weekends, a level that varies from day to day, and bursts of a few minutes whose sizes
    have a Pareto tail. After two weeks come surges, dips and outages of one to six hours, each starting by day.
    """
    random, days = np.random.default_rng(seed), 7 * weeks
    minutes = np.arange(days * 1440) * 60.0
    levels = np.exp(random.normal(0, daily_sd, days + 1))
    rate = (1 - 0.7 * np.cos(2 * np.pi * (minutes / DAY - 0.1))) * np.interp(minutes / DAY, np.arange(days + 1), levels)
    rate *= np.where(minutes % (7 * DAY) < 5 * DAY, 1.0, 0.75) * per_hour / 60
    bursts = np.repeat(minutes, random.poisson(rate * 0.5 / per_hour))  # about twelve a day
    sizes = np.minimum(per_hour / 60 * (1 + random.pareto(tail, len(bursts))), per_hour).astype(int)
    times = np.r_[
        np.repeat(minutes, counts := random.poisson(rate)) + random.uniform(0, 60, counts.sum()),
        np.repeat(bursts, sizes) + random.exponential(120, sizes.sum()),
    ]
    found = []
    for k, day in enumerate(np.linspace(14, days - 1, incidents).astype(int)):
        start, factor = day * DAY + random.uniform(8, 16) * HOUR, (3.0, 0.25, 0.0)[(k + seed) % 3]
        end = start + random.uniform(1, 6) * HOUR
        inside = (minutes >= start) & (minutes < end)
        extra = np.repeat(minutes[inside], random.poisson(rate[inside] * max(factor - 1, 0)))
        kept = (times < start) | (times >= end) | (random.random(len(times)) < factor)
        times = np.r_[times[kept], extra + random.uniform(0, 60, len(extra))]
        found.append(Incident(MONDAY + start, MONDAY + end, factor))
    return MONDAY + np.sort(times[times < days * DAY]), found


def watch(monitor, times, step, end=None):
    """Feed a monitor as a service would, with a look at the clock every `step`. Returns its alarms."""
    ticks = np.arange(times[0] + step, (times[-1] if end is None else end) + step, step)
    alarms = []
    for tick, chunk in zip(ticks, np.split(times, np.searchsorted(times, ticks)), strict=False):
        alarms += monitor.update_many(chunk) + monitor.advance(tick)
    return alarms


def judge(alarms, incidents, slack=HOUR):
    """Return which incidents had an alarm, and the alarms outside all of them."""
    inside = np.array([[own.start <= alarm.time <= own.end + slack for own in incidents] for alarm in alarms], bool)
    inside = inside.reshape(len(alarms), len(incidents))
    return inside.any(axis=0), [alarm for alarm, row in zip(alarms, inside, strict=True) if not row.any()]
