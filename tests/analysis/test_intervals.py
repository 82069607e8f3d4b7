"""Intervals, against the spread of many fits. benchmarks/calibration.py measures their coverage more finely."""

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.analysis.support import FIXED, PAIR, ordinary


def covers(interval, value):
    return (interval[0] <= value) & (value <= interval[1])


@pytest.mark.parametrize("options", [{}, {"beta": 5.0, "order": 5, "loss": "least-squares"}], ids=str)
def test_intervals_cover_the_papers_process(options):
    models = [sh.fit(truth.PAPER.simulate(800, seed), start=0, end=800, **options) for seed in range(120)]
    lags = np.geomspace(0.02, 1, 8)
    assert 0.9 <= np.mean([covers(model.branching_interval(), 0.8) for model in models]) <= 0.985
    assert np.mean([covers(model.baseline_interval(), 1.0) for model in models]) >= 0.88
    assert np.mean([covers(model.kernel_band(lags), truth.PAPER.kernel(lags)) for model in models]) >= 0.85


def test_the_errors_of_a_network_match_the_spread_of_its_estimates():
    networks = (truth.simulate_network([1.0, 0.5], PAIR, 1000, seed) for seed in range(40))
    models, present = [sh.fit(times, channels=codes, **FIXED) for times, codes in networks], truth.adjacency(PAIR) > 0
    for name, interval, where in (
        ("adjacency", "adjacency_interval", present),
        ("baseline", "baseline_interval", ...),
        ("branching_ratio", "branching_interval", ...),
    ):
        spread = np.std([getattr(model, name) for model in models], axis=0)
        error = np.mean([np.diff(getattr(model, interval)(0.6827), axis=0)[0] / 2 for model in models], axis=0)
        # The errors leave out that kernels are non-negative, which narrows the spread where it binds.
        assert np.all(error[where] > 0.75 * spread[where]) and np.all(error[where] < 1.6 * spread[where])


def test_intervals_narrow_with_more_events_and_a_lower_level():
    short, long = (sh.fit(ordinary(duration), **FIXED) for duration in (1000, 16_000))
    assert np.ptp(short.branching_interval()) / np.ptp(long.branching_interval()) == pytest.approx(4, rel=0.2)
    assert np.ptp(long.branching_interval(0.5)) / np.ptp(long.branching_interval()) == pytest.approx(0.344, abs=0.005)


def test_a_stream_with_no_excitation_still_has_an_interval():
    low, high = sh.fit(np.cumsum(np.random.default_rng(0).exponential(size=5000))).branching_interval()
    assert low == 0 < high < 0.15


def test_no_link_has_an_interval_beyond_what_stability_allows():
    """A rate that drifts, in cells that fire regularly, leaves the slow part of each kernel undetermined."""
    random = np.random.default_rng(0)
    cells = [np.cumsum(random.gamma(6, size=1200) * np.linspace(1, slower, 1200)) for slower in (3, 2, 0.4)]
    model = sh.fit(np.concatenate(cells), channels=np.repeat([0, 1, 2], 1200))
    low, high = model.adjacency_interval()
    assert model.adjacency.any() and np.all((low <= model.adjacency) & (model.adjacency <= high))
    assert high.diagonal().max() <= 1 and high.max() < 3


@pytest.mark.parametrize("level", [0, 1, 95, "high"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(sh.InputError, match="level"):
        sh.fit(ordinary(100), **FIXED).branching_interval(level)
