"""Recovery: against known processes, and against sums by brute force."""

import pickle
from functools import cache

import numpy as np
import pytest

import streamhawk as sh
from tests import marked, truth
from tests.api.support import assert_same_model, assert_valid, fed


@cache
def with_dead_time(count=20_000, seed=0):
    """By Ogata's thinning: a baseline of 10, a kernel of mass 0.5 and rate 50, and no event for 4 ms after one."""
    rng, times, now, excitation = np.random.default_rng(seed), [-1.0], 0.0, 0.0
    while len(times) <= count:
        highest = 10 + excitation
        now += (wait := rng.exponential(1 / highest))
        excitation *= np.exp(-50 * wait)
        if now - times[-1] > marked.DEAD_TIME and rng.uniform(0, highest) < 10 + excitation:
            times.append(now)
            excitation += 25
    return np.array(times[1:])


@pytest.mark.parametrize("seed", range(3))
def test_the_ratio_is_found_behind_a_dead_time(seed):
    assert_valid(model := sh.fit(with_dead_time(seed=seed)))
    low, high = model.branching_interval()
    assert model.branching_ratio == pytest.approx(0.5, abs=0.08) and low < 0.5 < high
    assert model.recovery(0.003) < 0.01 and model.recovery(0.01) > 0.9


@pytest.mark.parametrize("process", truth.PROCESSES.values(), ids=truth.PROCESSES)
@pytest.mark.parametrize("count", [500, 30_000])
def test_a_stream_with_no_dead_time_gets_no_recovery(process, count):
    assert sh.fit(process.simulate(count / process.rate, 0)).recovery(0.0) == 1


def test_the_intensity_and_the_likelihood_are_those_of_the_formula():
    model, times = sh.fit(with_dead_time(3000)), with_dead_time(3000)[:60]

    def intensity(at):
        ages = at - np.append(-np.inf, times)[times.searchsorted(at)]
        return model.recovery(ages) * truth.intensity(at, times, model.baseline, model.kernel)

    steps = (times[:, None] + model.to_dict()["recoveries"][0]["ages"]).ravel()
    at, weights = truth.quadrature(
        np.unique([*times, *steps[steps < times[-1]], *np.linspace(*times[[0, -1]], 200)]), 8
    )
    assert model.intensity(at, times) == pytest.approx(intensity(at), rel=1e-8)
    expected = np.log(intensity(times[1:])).sum() - weights @ intensity(at)
    assert model.log_likelihood(times, start=times[0], end=times[-1]) == pytest.approx(expected, rel=1e-6)


def test_chunks_and_checkpoints_change_nothing():
    live = sh.HawkesIdentifier(solve_every=None)
    for chunk in np.array_split(with_dead_time(), 7):
        live.update_many(chunk)
        live = pickle.loads(pickle.dumps(live))
    assert_same_model(live.solve(), whole := fed(with_dead_time()).solve())
    assert live.model.recovery([0.002, 0.0041]) == pytest.approx(whole.recovery([0.002, 0.0041]))


def test_recordings_share_a_recovery():
    model = sh.fit(recordings=[with_dead_time(6000, seed) for seed in range(3)])
    assert model.recovery(0.003) < 0.01 and model.branching_ratio == pytest.approx(0.5, abs=0.08)


def test_a_recovery_is_forgotten_once_it_has_gone():
    live = fed(first := marked.spikes(8000), half_life=50)
    assert live.solve().recovery(0.002) < 0.01
    live.update_many(first[-1] + np.cumsum(np.random.default_rng(0).exponential(0.01, 80_000)))
    assert live.solve().recovery(0.002) > 0.9


def test_each_channel_has_its_own():
    spikes = marked.spikes(8000)
    times = np.append(spikes, np.random.default_rng(1).uniform(0, spikes[-1], 8000))
    model = sh.fit(times, channels=np.repeat([0, 1], 8000))
    assert model.recovery(0.002) == pytest.approx([0, 1], abs=0.01) and model.adjacency.max() < 0.03


HEARTBEATS = {
    "few": marked.heartbeat(30),
    "many": marked.heartbeat(20_000),
    "exact": marked.PERIOD * np.arange(500),
    "bounded jitter": np.cumsum(np.random.default_rng(0).uniform(59.4, 60.6, 100)),
    "some missed": marked.heartbeat(20_000)[np.random.default_rng(0).random(20_000) > 0.01],
    "slowing": np.cumsum(np.diff(marked.heartbeat(20_001)) * np.linspace(0.97, 1.02, 20_000)),
}


@pytest.mark.parametrize("times", HEARTBEATS.values(), ids=HEARTBEATS)
def test_a_heartbeat_is_a_timer(times):
    live = fed(times)
    low, high = live.forecast(60 * marked.PERIOD).quantile([0.05, 0.95])
    assert live.solve().branching_ratio < 0.05 and 57 <= low <= high <= 63


def test_a_long_forecast_of_a_timer_has_no_bias():
    assert fed(marked.heartbeat()).forecast(1e4 * marked.PERIOD).mean == pytest.approx(1e4, rel=0.003)
