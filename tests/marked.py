"""Streams with marks, a dead time or a timer, drawn with none of the product's code, and checks of their models."""

import numpy as np
import pytest

DEAD_TIME, PERIOD, JITTER = 0.004, 60.0, 0.6


def productivity(marks):
    """Of magnitudes that are 2 plus an exponential with the rate 2.3. Its mean is 1."""
    return np.exp(np.subtract(marks, 2)) * 1.3 / 2.3


def catalogue(duration=3000, seed=0):
    """Times and magnitudes, with the baseline 1, the branching ratio 0.5 and a mean lag of 0.2."""
    rng, found = np.random.default_rng(seed), []
    times = rng.uniform(0, duration, rng.poisson(duration))
    while len(times):
        marks = (2 + rng.exponential(1 / 2.3, len(times))).round(2)
        found.append([times, marks])
        times = np.repeat(times, rng.poisson(0.5 * productivity(marks)))
        times = (times := times + rng.exponential(0.2, len(times)))[times < duration]
    both = np.concatenate(found, axis=1)
    return both[:, np.argsort(both[0])]


def spikes(count=4000, seed=0):
    """A dead time, and then a rate of 100."""
    return np.cumsum(DEAD_TIME + np.random.default_rng(seed).exponential(0.01, count))


def heartbeat(count=2000, seed=0):
    return np.cumsum(np.random.default_rng(seed).normal(PERIOD, JITTER, count))


def assert_learned_marks(model):
    assert model.branching_ratio == pytest.approx(0.5, abs=0.06)
    assert model.productivity([2.1, 3, 4]) == pytest.approx(productivity([2.1, 3, 4]), rel=0.25)


def assert_learned_dead_time(model):
    assert model.recovery(0.7 * DEAD_TIME) < 0.02 and model.recovery(1.5 * DEAD_TIME) > 0.9
    assert model.baseline == pytest.approx(100, rel=0.15) and model.branching_ratio < 0.1
