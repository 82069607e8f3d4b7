"""Streams that the tests of alarms share."""

from functools import cache

import numpy as np

import streamhawk as sh
from tests import truth

HALF = truth.Process(1.0, truth.exponential(0.5, 5))
FIXED = {"beta": 5.0, "order": 3}
PAIR = [[truth.exponential(0.4, 5), None], [truth.exponential(0.6, 5), truth.exponential(0.2, 10)]]


@cache
def ordinary(duration, seed=0, baseline=1.0):
    times = truth.Process(baseline, HALF.kernel).simulate(duration, seed)
    times.flags.writeable = False
    return times


def stepped(seed=0, baseline=4.0, before=2000, after=800):
    """The baseline steps from 1 at the time `before`."""
    return np.r_[ordinary(before, seed), before + ordinary(after, seed + 1000, baseline)]


def with_burst(times, start, count=150, length=2.0):
    return np.sort(np.r_[times, start + np.random.default_rng(0).uniform(0, length, count)])


def without(times, start, end):
    return times[(times < start) | (times > end)]


def eventful():
    """A burst at 700, a silence from 1400 and a step at 2000."""
    return without(with_burst(stepped(after=300), 700), 1400, 1460)


def monitor(false_alarm=1e-6, on_change="restart", **options):
    return sh.Monitor(sh.HawkesIdentifier(**{"solve_every": None} | options), false_alarm, on_change)


def kinds(alarms):
    return [alarm.kind for alarm in alarms]
