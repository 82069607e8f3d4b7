"""Stamps that a logger has nudged, jittered or polled."""

import pickle

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.api.support import assert_same_model

EPOCH = 1_700_000_000


def events(count, seed=0, baseline=0.5, lag=0.5):
    return truth.Process(baseline, truth.exponential(0.6, 1 / lag)).simulate(count * 0.4 / baseline, seed)


def nudged(stamps, by):
    """Each tie is moved on from the one before."""
    return stamps + by * (np.arange(len(stamps)) - stamps.searchsorted(stamps))


def jittered(stamps, by):
    return np.sort(stamps + np.random.default_rng(1).uniform(-by, by, len(stamps)))


def polled(times, every):
    """Each event is stamped by the next poll. The poller sleeps between them, so they drift."""
    polls = np.cumsum(np.random.default_rng(2).uniform(every, 1.05 * every, int(times[-1] / every) + 1))
    return nudged(polls[polls.searchsorted(times)], 0.02)


@pytest.mark.parametrize("resolution", ["auto", 1])
@pytest.mark.parametrize(("bend", "by"), [(nudged, 1e-3), (jittered, 1e-5)])
def test_bent_seconds_give_the_model_of_whole_ones(bend, by, resolution):
    seconds = EPOCH + np.floor(events(20_000))
    model, rounded = sh.fit(bend(seconds, by), resolution=resolution), sh.fit(seconds)
    assert model.branching_ratio == pytest.approx(0.6, abs=0.04)
    assert model.branching_ratio == pytest.approx(rounded.branching_ratio, abs=0.015)
    assert model.timescale == pytest.approx(rounded.timescale, rel=0.15)
    assert any("bunches every 1," in warning for warning in model.warnings) == (resolution == "auto")


@pytest.mark.parametrize("baseline", [0.001, 0.02])
@pytest.mark.parametrize("write", [lambda stamps: stamps, np.floor])
def test_a_polled_feed_is_taken_as_rounded_to_its_polls(baseline, write):
    live = sh.HawkesIdentifier(solve_every=None)
    live.update_many(write(polled(events(20_000, baseline=baseline, lag=600), 300)))
    assert live.resolution == pytest.approx(307.5, rel=0.01)
    assert live.solve().branching_ratio == pytest.approx(0.6, abs=0.08)


def test_chunking_solving_and_saving_change_nothing():
    stamps = nudged(np.floor(events(1500, baseline=4)), 1e-3)
    live = sh.HawkesIdentifier(solve_every=200)
    for part in np.array_split(stamps, 41):
        live.update_many(part)
        live = pickle.loads(pickle.dumps(live))
    assert live.resolution == pytest.approx(1)
    assert_same_model(live.solve(), sh.fit(stamps))


def test_a_monitor_is_quiet_on_bent_stamps():
    assert sh.Monitor().update_many(nudged(np.floor(events(10_000)), 1e-3)) == []


def lookalikes():
    rng, beats = np.random.default_rng(0), np.arange(2000) * 60.0
    yield "a timer", beats + rng.normal(0, 0.1, 2000)
    yield "a timer that bounces", np.append(beats, beats[::3] + 1e-3)
    yield "opening hours", rng.integers(0, 60, 3000) * 86400 + rng.uniform(0, 3 * 3600, 3000)
    for seed in range(20):
        yield "fast cascades", events(300, seed, baseline=1, lag=1e-6)


def test_real_bunches_are_left_alone():
    for name, times in lookalikes():
        live = sh.HawkesIdentifier(solve_every=None)
        live.update_many(np.sort(times))
        assert live.resolution == 0, name
