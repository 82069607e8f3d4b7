"""Ticks, ties and lateness."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh
from tests.api.support import PAPER_ESTIMATOR, assert_same_model, assert_same_statistics, fed, stream

POLICIES = ["spread", "merge", "keep"]


@pytest.mark.parametrize("tick", [0.001, 0.02, 0.2, 1.0])
@pytest.mark.parametrize("origin", [0.0, 1_700_000_000.0])
def test_the_tick_is_detected(tick, origin):
    stamps = origin + np.floor(stream(3000) / tick) * tick
    assert fed(stamps, **PAPER_ESTIMATOR).resolution == pytest.approx(tick, rel=1e-3)


def test_milliseconds_written_as_microseconds_are_seen_for_what_they_are():
    stamps = 1_700_000_000_000_000 + 1000 * np.floor(stream(2000) * 100).astype(np.int64)
    assert fed(stamps).resolution == pytest.approx(1000)


def test_one_duplicate_among_exact_times_is_no_tick():
    times = np.sort(np.append(stream(2000), stream(2000)[100]))
    live = fed(times, **PAPER_ESTIMATOR)
    assert live.resolution == 0
    assert_same_statistics(live.statistics, fed(times, resolution=0, **PAPER_ESTIMATOR).statistics)


@pytest.mark.parametrize("ties", POLICIES)
def test_without_ties_the_policies_agree(ties):
    expected = fed(stream(500), resolution=0, **PAPER_ESTIMATOR)
    assert_same_statistics(fed(stream(500), ties=ties, **PAPER_ESTIMATOR).statistics, expected.statistics)


def test_spreading_is_repeatable_and_keeps_every_event_within_its_tick():
    stamps = np.floor(stream(1000))
    first, second = (sh.fit(stamps, resolution=1, start=0, **PAPER_ESTIMATOR) for _ in range(2))
    assert first == second and first.n_events == 1000
    assert stamps[-1] < first.duration < stamps[-1] + 1


def test_merging_ties_is_fitting_the_distinct_stamps():
    stamps = np.floor(stream(1000) * 20) / 20
    assert_same_model(sh.fit(stamps, ties="merge"), sh.fit(np.unique(stamps), resolution=0))


def test_ties_across_channels_are_not_merged():
    live = fed([0, 0, 0, 1, 1, 2], list("abaaab"), channels=["a", "b"], ties="merge")
    assert live.n_events == 4
    assert live.solve().rate.tolist() == [1, 1]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    ties=st.sampled_from(POLICIES),
    resolution=st.sampled_from(["auto", 0, 0.25]),
    lateness=st.sampled_from([0, 0.25, 1.0, 1e6]),
    per_unit=st.sampled_from([4, 2**20]),
)
def test_arrival_order_and_chunking_only_decide_which_events_are_late(seed, ties, resolution, lateness, per_unit):
    rng, options = np.random.default_rng(seed), {"ties": ties, "resolution": resolution, "start": 0} | PAPER_ESTIMATOR
    stamps = np.floor(stream(400, seed % 5) * per_unit) / per_unit
    arrived = stamps[np.argsort(stamps + rng.exponential(0.3, 400))]
    kept = [t for index, t in enumerate(arrived) if t >= arrived[: index + 1].max() - lateness]
    live = sh.HawkesIdentifier(lateness=lateness, on_late="drop", solve_every=None, **options)
    for part in np.split(arrived, np.sort(rng.integers(400, size=30))):
        live.update_many(part) if rng.random() < 0.5 else [live.update(t) for t in part]
    expected = fed(np.sort(kept), **options)
    assert (live.n_late, live.n_events) == (400 - len(kept), expected.n_events)
    assert_same_statistics(live.statistics, expected.statistics)


def test_events_that_are_held_back_count():
    times = stream(300)
    live, plain = fed(times[::-1], lateness=1e6, **PAPER_ESTIMATOR), fed(times, **PAPER_ESTIMATOR)
    assert live.n_events == 300
    assert_same_model(live.solve(), plain.solve())
    assert live.intensity() == pytest.approx(plain.intensity())


def test_lateness_is_measured_from_the_latest_time_given_and_includes_its_end():
    live = fed([10.0, 12.0, 11.0], lateness=1)
    live.advance(20)
    live.update(19.0)
    with pytest.raises(sh.LateEventError, match=r"18\.5 is 1\.5 before 20"):
        live.update(18.5)
    assert (live.n_events, live.n_late, live.now) == (4, 0, 20)


def test_no_lateness_reaches_back_into_a_pause_or_before_the_start():
    live = sh.HawkesIdentifier(start=0, lateness=100, on_late="drop")
    live.update_many([1, -1, 2])
    live.pause(3)
    live.resume(5)
    live.update_many([4, 5, 6])
    live.update(4.5)
    assert (live.n_events, live.n_late) == (4, 3)


@pytest.mark.parametrize("solve_every", ["auto", None])
def test_a_chunk_that_is_dropped_whole_is_only_counted(solve_every):
    live = fed(stream(100), on_late="drop", solve_every=solve_every)
    live.update_many([0.0, 0.1])
    assert (live.n_events, live.n_late) == (100, 2)


def test_a_stuck_clock_does_not_hold_events_without_bound():
    live = fed(np.floor(stream(1000)), **PAPER_ESTIMATOR)
    for _ in range(8):
        live.update_many(np.full(100_000, 1e4))
    assert live.n_events == 801_000
    assert len(live.__getstate__()) < 9 * 2**18 + 10_000


@pytest.mark.parametrize("loss", ["likelihood", "least-squares"])
def test_a_tick_that_shows_late_counts_from_there_however_the_stream_is_cut(loss):
    times = stream(9000)
    stamps = np.append(times[:5000], np.ceil(times[5000:] * 2) / 2)
    whole, cut = fed(stamps, loss=loss), sh.HawkesIdentifier(loss=loss, solve_every=None)
    for part in np.array_split(stamps, 20):
        cut.update_many(part)
    assert whole.resolution == cut.resolution == 0.5
    assert_same_model(cut.solve(), whole.solve(), 1e-7)
