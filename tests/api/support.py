"""Streams and assertions that the engine's tests share."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose

import streamhawk as sh
from tests import truth

PAPER_ESTIMATOR = {"beta": 5.0, "order": 5, "loss": "least-squares"}
STRUCTURES = {
    "paper": PAPER_ESTIMATOR,
    "fixed": {"beta": 5.0, "order": 4},
    "automatic": {},
    "automatic least squares": {"loss": "least-squares"},
}
PAIR = [[truth.exponential(0.4, 5), None], [truth.gamma(0.6, 3, 0.1), truth.exponential(0.2, 10)]]


@cache
def stream(count, seed=0):
    """The first `count` events of the paper's process."""
    times = truth.PAPER.simulate(count / 2 + 100, seed)[:count]
    assert len(times) == count
    times.flags.writeable = False
    return times


@cache
def network(count, seed=0):
    """The first `count` events of a network in which channel 0 excites channel 1."""
    times, channels = truth.simulate_network([1.0, 0.5], PAIR, count / 2 + 100, seed)
    assert len(times) >= count
    times.flags.writeable = channels.flags.writeable = False
    return times[:count], channels[:count]


MONDAY = np.datetime64("2024-01-01", "us")


def dated(seconds, start=MONDAY):
    return start + np.round(np.asarray(seconds) * 1e6).astype("m8[us]")


@cache
def moving(name="daily", ratio=0.4, count=20_000, days=14, seed=0, lag=20.0):
    """A process whose baseline has one of the shapes of `truth.moving_shapes`, and its times in seconds."""
    shape = truth.moving_shapes(seed, days * truth.DAY)[name]
    process = truth.moving_process(shape, truth.exponential(ratio, 1 / lag), count, days * truth.DAY)
    times = process.simulate(days * truth.DAY, seed)
    times.flags.writeable = False
    return process, times


def fed(times, labels=None, **options):
    """An identifier that has taken these events in one chunk."""
    live = sh.HawkesIdentifier(**{"solve_every": None} | options)
    live.update_many(times, labels)
    return live


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest entry."""
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.max(np.abs(expected), initial=0), equal_nan=False)


def assert_same_statistics(actual, expected, tolerance=1e-9):
    for name in ("rate", "mean", "cross", "state", "gram", "lyapunov_rhs"):
        if getattr(expected, name) is not None:
            assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def assert_same_model(actual, expected, tolerance=1e-4, unit=1.0):
    """`actual` saw the times of `expected`, multiplied by `unit`."""
    lags = np.geomspace(1e-3, 30, 60)
    assert actual.n_events == expected.n_events
    assert_close(actual.baseline * unit, expected.baseline, tolerance)
    assert abs(actual.branching_ratio - expected.branching_ratio) <= tolerance
    assert_close(actual.kernel(lags * unit) * unit, expected.kernel(lags), 10 * tolerance)


def assert_valid(model, bound=0.999):
    """The guarantees, checked from the public weights and certificates alone."""
    labels = getattr(model, "channels", [None])
    masses = np.zeros((len(labels),) * 2)
    for part in model.components:
        order, size = len(part.weights), np.abs(part.weights).max()
        lags = np.linspace(0, np.sqrt(3 * order + 20), 300) ** 2 / part.beta
        values = part.weights @ truth.laguerre(lags, part.beta, order)
        assert values.min() >= -1e-11 * size * np.sqrt(part.beta)
        assert_close(truth.certified_kernel(lags, part.beta, *part.certificate), values)
        for matrix in part.certificate:
            assert np.linalg.eigvalsh(matrix).min(initial=0) >= -1e-12 * np.trace(matrix)
        masses[labels.index(part.target), labels.index(part.source)] += part.weights.sum() * np.sqrt(2 / part.beta)
    assert np.isfinite(model.baseline).all() and np.all(model.baseline > 0)
    assert_allclose(getattr(model, "adjacency", model.branching_ratio), masses, atol=1e-9)
    assert np.abs(np.linalg.eigvals(masses)).max() <= bound + 1e-7
    assert 0 <= model.branching_ratio <= bound + 1e-9
    if model.n_events:
        low, high = model.branching_interval()
        assert 0 <= low <= model.branching_ratio <= high <= 1
