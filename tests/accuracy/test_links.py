"""With no settings, known networks are recovered."""

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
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
