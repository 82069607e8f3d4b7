"""Forecasts, against a closed form for one exponential and against what then happens."""

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.analysis.support import FIXED, PAIR, ordinary, with_burst


def learned(times, labels=None, **options):
    live = sh.HawkesIdentifier(**options)
    live.update_many(times, labels)
    live.solve()
    return live


@pytest.mark.parametrize("horizon", [0, 0.01, 1, 30, 1e9])
def test_the_mean_is_that_of_the_closed_form(horizon):
    """With one exponential, the mean intensity relaxes to the stationary rate at the speed β(1 − Γ)."""
    times = with_burst(ordinary(1000), 1000, 20, 0.2)
    live = learned(times, beta=5.0, order=1)
    model = live.model
    rate, speed = model.baseline / (1 - model.branching_ratio), 5 * (1 - model.branching_ratio)
    excess = model.baseline + model.kernel(times[-1] - times).sum() - rate
    assert live.forecast(horizon).mean == pytest.approx(rate * horizon - excess * np.expm1(-speed * horizon) / speed)


@pytest.mark.parametrize("horizon", [1, 20])
def test_the_simulated_counts_have_that_mean(horizon):
    forecast = learned(with_burst(truth.DELAYED.simulate(1500, 0), 1500, 20, 0.2)).forecast(horizon)
    assert forecast.quantile((np.arange(2000) + 0.5) / 2000).mean() == pytest.approx(forecast.mean, rel=0.03)


def test_a_long_horizon_has_the_asymptotic_variance():
    live = learned(ordinary(1000), **FIXED)
    variance = 1e6 * live.model.baseline / (1 - live.model.branching_ratio) ** 3
    low, high = live.forecast(1e6).quantile([0.1587, 0.8413])
    assert (high - low) / 2 == pytest.approx(np.sqrt(variance), rel=0.15)


def test_ninety_percent_intervals_cover_what_happens():
    times, hits = truth.PAPER.simulate(5000, 0), []
    live = learned(times[times < 2000], beta=5.0, order=5)
    for now in range(2000, 5000, 12):
        live.update_many(times[live.n_events : np.searchsorted(times, now)])
        live.advance(now)
        low, high = live.forecast(8).quantile([0.05, 0.95])
        hits.append(low <= np.searchsorted(times, now + 8) - live.n_events <= high)
    assert 0.85 <= np.mean(hits) <= 0.95


def test_a_network_forecasts_each_channel():
    times, codes = truth.simulate_network([1.0, 0.5], PAIR, 3000, 0)
    live = learned(times, codes, channels=[0, 1], **FIXED)
    live.advance(3001)
    far = live.forecast(1e4)
    np.testing.assert_allclose(far.mean / 1e4, np.linalg.solve(np.eye(2) - truth.adjacency(PAIR), [1, 0.5]), rtol=0.06)
    low, high = far.quantile([0.05, 0.95])
    assert np.all((low < far.mean) & (far.mean < high))
    before = live.forecast(1).mean
    live.update_many(np.linspace(3001, 3001.01, 10), [1] * 10)
    assert live.forecast(1).mean - before == pytest.approx([0, 10 * 0.2 / 0.8], abs=0.6)


@pytest.mark.parametrize("q", [-0.1, 95, np.nan, "median"])
def test_a_bad_quantile_is_refused(q):
    with pytest.raises(sh.InputError, match="probability"):
        learned(ordinary(100), **FIXED).forecast(1).quantile(q)
