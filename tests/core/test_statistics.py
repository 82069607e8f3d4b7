"""The paper's statistics against brute-force quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import streamhawk as sh
from tests import truth
from tests.api.support import assert_close, fed, network, stream

LOSSES = pytest.mark.parametrize("loss", ["least-squares", "likelihood"])
HALF_LIVES = pytest.mark.parametrize("half_life", [None, 3.0])


def assert_matches(statistics, sums, beta, order):
    a, _ = truth.laguerre_system(beta, order)
    for name in ("rate", "mean", "cross", "gram"):
        assert_close(getattr(statistics, name), getattr(sums, name))
    assert_close(statistics.lyapunov_rhs, -(a @ sums.gram + sums.gram @ a.T))


@LOSSES
@HALF_LIVES
@pytest.mark.parametrize("order", [1, 2, 5, 8, 9, 25, 40])
def test_statistics_match_quadrature(order, half_life, loss):
    times = stream(30)
    live = fed(times, beta=5, order=order, loss=loss, half_life=half_life, start=0)
    live.advance(end := times[-1] + 0.3)
    assert_matches(live.statistics, truth.sums(times, 5, order, 0, end, half_life), 5, order)
    assert_close(live.statistics.state, truth.laguerre(end - times, 5, order).sum(axis=1))


@LOSSES
def test_statistics_are_exact_after_every_event(loss):
    times, live = stream(12), sh.HawkesIdentifier(beta=2, order=3, loss=loss, start=0)
    for count, t in enumerate(times, 1):
        live.update(t)
        if count > 1:
            assert_matches(live.statistics, truth.sums(times[:count], 2, 3, 0, t), 2, 3)
        assert_close(live.statistics.state, truth.laguerre(t - times[:count], 2, 3).sum(axis=1))


def test_lyapunov_right_hand_side_is_the_papers_theorem():
    times = stream(60)
    live = fed(times, beta=5, order=6, start=0)
    live.advance(end := times[-1] + 0.1)
    s, (_, b) = live.statistics, truth.laguerre_system(5, 6)
    boundary = (np.outer(s.mean, s.mean) - np.outer(s.state - s.mean, s.state - s.mean)) / end
    assert_close(s.lyapunov_rhs, s.rate * np.outer(b, b) + np.outer(b, s.cross) + np.outer(s.cross, b) + boundary)


@LOSSES
@HALF_LIVES
@pytest.mark.parametrize("clock", [{"ties": "keep"}, {"resolution": 0}, {"ties": "merge"}])
def test_ties(clock, half_life, loss):
    stamps = np.floor(stream(80) * 4) / 4
    events = np.unique(stamps) if clock.get("ties") == "merge" else stamps
    live = fed(stamps, beta=3, order=4, loss=loss, half_life=half_life, **clock)
    assert live.n_events == len(events)
    assert_matches(live.statistics, truth.sums(events, 3, 4, stamps[0], stamps[-1], half_life), 3, 4)


def replay(live, times, pauses):
    """Feed the events outside `pauses`, and return them."""
    seen, begin = [], -np.inf
    for stop, resume in [*pauses, (np.inf, None)]:
        seen.append(times[(begin <= times) & (times < stop)])
        live.update_many(seen[-1])
        if resume is not None:
            live.pause(stop)
            live.resume(begin := resume)
    return np.concatenate(seen)


@LOSSES
@HALF_LIVES
def test_time_in_a_pause_is_neither_silence_nor_events(half_life, loss):
    times, live = stream(70), sh.HawkesIdentifier(beta=2, order=5, loss=loss, half_life=half_life, start=0)
    pauses = [(times[20] + 1e-3, times[25] - 1e-3), (times[50] + 1e-3, times[50] + 2e-3)]
    seen = replay(live, times, pauses)
    assert_matches(live.statistics, truth.sums(seen, 2, 5, 0, times[-1], half_life, pauses), 2, 5)
    live.pause(times[-1] + 0.1)
    live.advance(end := times[-1] + 2)
    expected = truth.sums(seen, 2, 5, 0, end, half_life, [*pauses, (times[-1] + 0.1, end)])
    assert_matches(live.statistics, expected, 2, 5)


@LOSSES
@HALF_LIVES
def test_a_merged_recording_adds_its_integrals_and_the_stream_goes_on(half_life, loss):
    options = {"beta": 4, "order": 4, "loss": loss, "half_life": half_life, "start": 0}
    mine, theirs = stream(50), stream(40, seed=1)
    live = fed(mine[:30], **options).merge(fed(theirs, **options))
    guest = truth.sums(theirs, 4, 4, 0, theirs[-1], half_life)
    assert_matches(live.statistics, truth.sums(mine[:30], 4, 4, 0, mine[29], half_life) + guest, 4, 4)
    live.update_many(mine[30:])
    fade = 0.5 ** ((mine[-1] - mine[29]) / half_life) if half_life else 1
    guest = truth.Sums(*(fade * value for value in vars(guest).values()))
    assert_matches(live.statistics, truth.sums(mine, 4, 4, 0, mine[-1], half_life) + guest, 4, 4)
    assert live.n_events == 90


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    recordings=st.lists(st.lists(st.integers(0, 12), min_size=3, max_size=12), min_size=1, max_size=3),
    beta=st.floats(1.0, 8.0),
    order=st.integers(1, 10),
    half_life=st.none() | st.floats(4.0, 100.0),
    pause=st.tuples(st.integers(0, 30), st.integers(0, 10)),
    loss=st.sampled_from(["least-squares", "likelihood"]),
)
def test_any_mix_of_ties_forgetting_pauses_and_merges(recordings, beta, order, half_life, pause, loss):
    options = {"beta": beta, "order": order, "loss": loss, "half_life": half_life, "ties": "keep"}
    total, expected = sh.HawkesIdentifier(**options), []
    for steps in recordings:
        live, pauses = sh.HawkesIdentifier(start=-1.0, **options), [(pause[0] / 8 + 0.01, sum(pause) / 8 + 0.01)]
        seen = replay(live, np.append(-0.5, np.cumsum(steps) / 8), pauses)
        live.advance(end := live.now + 0.25)
        total.merge(live)
        expected.append(truth.sums(seen, beta, order, -1.0, end, half_life, pauses))
    sums = sum(expected[1:], expected[0])
    assert_matches(total.statistics, sums, beta, order)


@LOSSES
@pytest.mark.parametrize("half_life", [None, 2000.0])
def test_long_streams_pass_through_batches_and_vector_lanes_exactly(half_life, loss):
    # Bursts far apart do not see one another, so the integrals of the stream are those of one burst, added up.
    burst, period, copies = np.round(stream(9) / stream(9)[-1] * 2**20) / 2**20, 16.0, 1500
    times = (np.arange(copies)[:, None] * period + burst).ravel()
    live = fed(times, beta=5, order=5, loss=loss, half_life=half_life, start=0)
    live.advance(copies * period)
    assert_matches(live.statistics, truth.sums(burst, 5, 5, 0, period, half_life), 5, 5)


@HALF_LIVES
def test_network_statistics_with_ties_across_channels(half_life):
    times, channels = network(50)
    times = np.floor(times * 5) / 5
    live = fed(times, channels, channels=[0, 1], beta=3, order=3, ties="keep", half_life=half_life, start=0)
    end = times[-1]
    at, weights = truth.quadrature(np.unique(np.r_[np.arange(0, end, 0.1), times]))

    def fade(t):
        return 0.5 ** ((end - t) / (half_life or np.inf))

    def states(t):
        return np.vstack([truth.memory(t, times[channels == j], 3, 3) for j in (0, 1)])

    duration = weights @ fade(at)
    weights, chi = weights * fade(at) / duration, states(at)
    rates, mean = np.bincount(channels, fade(times)) / duration, chi @ weights
    cross = [states(times[channels == i]) @ fade(times[channels == i]) / duration - rates[i] * mean for i in (0, 1)]
    gram, a = (chi * weights) @ chi.T - np.outer(mean, mean), block_diag(*[truth.laguerre_system(3, 3)[0]] * 2)
    expected = {"rate": rates, "mean": mean, "cross": cross, "gram": gram, "lyapunov_rhs": -(a @ gram + gram @ a.T)}
    for name, value in expected.items():
        assert_close(getattr(live.statistics, name), value)


def test_a_lower_order_is_a_prefix_of_a_higher():
    low, high = (fed(stream(500), beta=5, order=order).statistics for order in (3, 12))
    assert_close(low.gram, high.gram[:3, :3])
    assert_close(low.cross, high.cross[:3])


@pytest.mark.parametrize("order", [1, 5, 20, 40])
def test_the_shortest_half_life_that_is_accepted_is_still_exact(order):
    def accepted(half_life):
        try:
            return sh.HawkesIdentifier(beta=5, order=order, half_life=half_life, start=0)
        except sh.InputError:
            return None

    live, times = next(filter(None, map(accepted, np.geomspace(0.1, 10, 200)))), stream(25)
    live.update_many(times)
    assert_matches(live.statistics, truth.sums(times, 5, order, 0, times[-1], live.options["half_life"]), 5, order)
