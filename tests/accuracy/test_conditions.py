"""The answer survives coarse clocks, other units, odd starts and change."""

import numpy as np
import pytest

import streamhawk as sh
from tests import truth


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tick", [0.02, 0.2, 1.0])
def test_stamps_floored_to_a_tick(tick, seed):
    times = np.floor(truth.PAPER.simulate(8000, seed) / tick) * tick
    assert sh.fit(times).branching_ratio == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("tick", [None, 0.02])
def test_units_and_origins_agree(tick):
    times = truth.PAPER.simulate(4000, 0)
    times = np.floor(times / tick) * tick if tick else times
    nanoseconds = 1_700_000_000 * 10**9 + np.round(times * 1e9).astype(np.int64)
    ratios = [sh.fit(t).branching_ratio for t in (times, times * 1e3, times / 86400, times + 1.7e9, nanoseconds)]
    assert np.ptp(ratios) < 0.01


@pytest.mark.parametrize("loss", ["likelihood", "least-squares"])
@pytest.mark.parametrize("seed", range(4))
def test_forgetting_follows_a_change(seed, loss):
    before = truth.Process(3.0, truth.PAPER.kernel.with_mass(0.3)).simulate(10_000, seed)
    live = sh.HawkesIdentifier(half_life=1000, loss=loss, solve_every=None)
    live.update_many(before)
    assert live.solve().branching_ratio == pytest.approx(0.3, abs=0.1)
    live.update_many(10_000 + truth.PAPER.simulate(5000, seed + 100))
    assert live.solve().branching_ratio == pytest.approx(0.8, abs=0.05)


def test_forgetting_recovers_from_a_quiet_start_that_outlasts_the_warm_up():
    quiet = np.sort(np.random.default_rng(0).uniform(-5000 * 30, 0, 5000))
    assert_near(sh.fit(np.r_[quiet, truth.DELAYED.simulate(40_000, 0)], half_life=2000), truth.DELAYED, 0.02)


def read_both_ways(times, process):
    """The first 1,000 events are a burst with no children. A constant baseline must count them as triggered."""
    constant, moving = sh.fit(times, baseline="constant"), sh.fit(times)
    assert constant.branching_ratio == pytest.approx(process.branching_ratio, abs=0.06)
    assert moving.branching_ratio == pytest.approx(process.branching_ratio - 1000 / len(times), abs=0.06)
    return constant, moving


def assert_near(model, process, error):
    assert model.branching_ratio == pytest.approx(process.branching_ratio, abs=0.05)
    assert truth.kernel_error(model.kernel, process.kernel) < error


@pytest.mark.parametrize("process", [truth.PAPER, truth.DELAYED], ids=["paper", "delayed"])
@pytest.mark.parametrize("width", [1e-4, 1e-2, 20])
def test_a_start_inside_a_burst(process, width):
    """No kernel explains the burst and the rest at once, but past the burst's own lags the rest must prevail."""
    burst = np.sort(np.random.default_rng(0).uniform(-width, 0, 1000))
    times, lags = np.r_[burst, process.simulate(8000, 0)], np.linspace(0.02, 10, 500)
    for model in read_both_ways(times, process):
        assert np.sum((model.kernel(lags) - process.kernel(lags)) ** 2) < 0.05 * np.sum(process.kernel(lags) ** 2)


@pytest.mark.parametrize("process", [truth.PAPER, truth.DELAYED], ids=["paper", "delayed"])
def test_a_first_burst_as_long_as_the_kernel_bends_it_only_as_the_likelihood_asks(process):
    clean = process.simulate(8000, 0)
    times = np.r_[np.sort(np.random.default_rng(0).uniform(-1, 0, 1000)), clean]
    constant, moving = read_both_ways(times, process)
    assert moving.log_likelihood(times) > constant.log_likelihood(times) > sh.fit(clean).log_likelihood(times)


@pytest.mark.parametrize("process", [truth.PAPER, truth.DELAYED], ids=["paper", "delayed"])
@pytest.mark.parametrize("count", [1000, 5000])
def test_forgetting_leaves_a_first_burst_behind(process, count):
    burst = np.sort(np.random.default_rng(0).uniform(-1e-3, 0, count))
    assert_near(sh.fit(np.r_[burst, process.simulate(120_000, 0)], half_life=4000), process, 0.02)


@pytest.mark.parametrize("process", [truth.PAPER, truth.DELAYED], ids=["paper", "delayed"])
@pytest.mark.parametrize("gap", [30, 1e5])
def test_a_quiet_start(process, gap):
    quiet = np.sort(np.random.default_rng(0).uniform(-1000 * gap, 0, 1000))
    times = process.simulate(30_000, 0)
    model = sh.fit(np.r_[quiet, times])
    # One baseline must serve both stretches, so slow rates make up the rest. The kernel's head is what counts.
    assert truth.kernel_error(model.kernel, process.kernel, longest=2) < 0.03


@pytest.mark.parametrize("kernel", [truth.exponential(0.6, 100), truth.gamma(0.6, 6, 0.01 / 6)], ids=["decay", "peak"])
def test_a_camera_whose_kernel_lies_far_beyond_its_first_events(kernel):
    process = truth.Process(4e5, kernel)
    model = sh.fit(process.simulate(1.5, 0))
    assert model.branching_ratio == pytest.approx(0.6, abs=0.15)
    assert model.timescale == pytest.approx(kernel.parts[0][1].median(), rel=0.5)
