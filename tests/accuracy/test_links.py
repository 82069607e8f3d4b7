"""With no settings, known networks are recovered."""

from functools import partial

import numpy as np
import pytest

import streamhawk as sh
from tests import neurons, truth
from tests.api.support import assert_valid
from tests.truth import exponential, gamma


def simulate(baselines, kernels, count, seed):
    rate = np.linalg.solve(np.eye(len(baselines)) - truth.adjacency(kernels), baselines).sum()
    return truth.simulate_network(baselines, kernels, count / rate, seed)


@pytest.mark.parametrize("seed", range(2))
def test_five_channels_with_mixed_kernels_and_an_entry_above_one(seed):
    kernels = [
        [exponential(0.3, 5), None, None, None, exponential(0.15, 3)],
        [gamma(1.2, 6, 0.1), None, None, None, None],
        [None, exponential(0.4, 20), gamma(0.3, 8, 0.125), None, None],
        [None, None, exponential(0.5, 1), None, None],
        [None, None, None, gamma(0.5, 4, 0.5), exponential(0.2, 50)],
    ]
    times, channels = simulate([0.5, 0.2, 0.3, 0.3, 0.4], kernels, 150_000, seed)
    model = sh.fit(times, channels=channels)
    assert_valid(model)
    assert np.abs(model.adjacency - truth.adjacency(kernels)).max() <= 0.05


def test_the_links_of_a_sparse_network_are_found():
    rng, kernels = np.random.default_rng(0), [[None] * 20 for _ in range(20)]
    for row in kernels:
        for source in rng.choice(20, rng.integers(1, 4), replace=False):
            mass, lag, shape = rng.uniform(0.08, 0.3), 10 ** rng.uniform(-1.3, 0), rng.choice([1, 1, 3, 8])
            row[source] = gamma(mass, shape, lag / shape)
    times, channels = simulate(rng.uniform(0.3, 1, 20), kernels, 500_000, 0)
    found, present = sh.fit(times, channels=channels).adjacency > 0, truth.adjacency(kernels) > 0
    assert 2 * (found & present).sum() / (found.sum() + present.sum()) >= 0.95


@pytest.mark.parametrize(
    "simulate", [partial(neurons.rate_neurons, duration=300), partial(neurons.integrate_and_fire, duration=600)]
)
def test_a_shared_drive_bursts_and_refractoriness_make_no_links(simulate):
    times, channels, links = simulate(7)
    assert_valid(model := sh.fit(times, channels=channels))
    assert neurons.matthews(model.adjacency > 0, links) >= 0.8
    assert any("input that they share" in warning for warning in model.warnings)


def test_random_labels_on_one_stream_leave_its_ratio():
    times = truth.Process(1.0, exponential(0.6, 5)).simulate(8000, 0)
    assert_valid(model := sh.fit(times, channels=np.random.default_rng(0).integers(10, size=len(times))))
    low, high = model.branching_interval()
    assert low < 0.6 < high < low + 0.07 and np.abs(model.adjacency - 0.06).mean() < 0.005
    assert sh.NetworkModel.from_dict(model.to_dict()) == model and "excite every other" in model.warnings[-1]


def test_the_empty_history_at_the_start_leaves_each_channel_its_baseline():
    links = {0: exponential(0.4, 5), 1: truth.gamma(0.3, 2, 0.15)}
    kernels = [[links.get((target - source) % 8) for source in range(8)] for target in range(8)]
    times, channels = truth.simulate_network([1.0] * 8, kernels, 4125, 1)
    model = sh.fit(times[:40_000], channels=channels[:40_000])
    assert model.baseline == pytest.approx(1, abs=0.3)
    assert model.adjacency == pytest.approx(truth.adjacency(kernels), abs=0.08)
