import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawk.formats.chunk import Chunk
from streamhawk.keyed.clock import IN_A_ROW, ClockGuard
from streamhawk.keyed.stream import Continuity

STEADY = np.cumsum(np.random.default_rng(0).exponential(1.0, 2000))


def judge(times, cuts=(), lateness=0.0):
    """Return the accepted times, the joins by position, and the counts of late and wild events."""
    times = np.asarray(times)
    guard, verdicts = ClockGuard.for_times(times, lateness), []
    for piece in np.split(times, sorted(cuts)):
        if len(piece):
            verdicts.append(guard.check(Chunk(piece)))
            guard = msgspec.msgpack.decode(msgspec.msgpack.encode(guard), type=ClockGuard)
    verdicts.append(guard.flush())
    accepted, joins = [], {}
    for join, chunk in (stretch for verdict in verdicts for stretch in verdict.stretches):
        if join is not Continuity.CONTINUOUS:
            joins[len(accepted)] = join
        accepted += chunk.times.tolist()
    return accepted, joins, sum(v.n_late for v in verdicts), sum(v.n_wild for v in verdicts)


@pytest.mark.parametrize("place", [0, 1, 5, 8, 9, 1000, 1999])
@pytest.mark.parametrize("wild", [1e4, 1.7e9, 4e18, -1e9])
def test_one_wild_stamp_costs_only_itself(place, wild):
    accepted, joins, n_late, n_wild = judge(np.insert(STEADY, place, wild))
    assert (accepted, joins, n_late + n_wild) == (STEADY.tolist(), {}, 1)


@pytest.mark.parametrize("offset", [-STEADY[1000], -1e9, 1.7e9])
def test_a_clock_that_is_set_loses_no_event(offset):
    times = STEADY + offset * (np.arange(2000) >= 1000)
    assert judge(times) == (times.tolist(), {1000: Continuity.NEW_CLOCK}, 0, 0)


def test_a_long_silence_is_not_a_new_clock():
    times = STEADY + 500 * (np.arange(2000) >= 1000)
    assert judge(times) == (times.tolist(), {}, 0, 0)


def test_the_way_back_from_a_stretch_of_old_stamps_is_not_a_silence():
    times = np.concatenate([STEADY[:1000], STEADY[500:600], STEADY[1000:]])
    assert judge(times) == (times.tolist(), {1000: Continuity.NEW_CLOCK, 1100: Continuity.NEW_CLOCK}, 0, 0)


@pytest.mark.parametrize(("place", "count"), [(0, 2), (3, 1), (9, 20), (100, 2), (100, 3), (100, 20)])
@pytest.mark.parametrize("end", [600, 700])
def test_events_that_overtook_a_backlog_are_learned_in_their_place(place, count, end):
    """A client that reconnects may send its newest messages first."""
    times = np.arange(end + count) * 1.0
    sent = np.concatenate([times[:place], times[600 : 600 + count], times[place:600], times[600 + count :]])
    assert judge(sent) == judge(sent, range(0, 700, 7)) == (times.tolist(), {}, 0, 0)


def test_an_event_keeps_its_mark_while_it_is_held():
    sent = np.concatenate([STEADY[:100], STEADY[600:602], STEADY[100:600], STEADY[602:]])
    stretches = ClockGuard.for_times(sent, 0.0).check(Chunk(sent, marks=-sent)).stretches
    np.testing.assert_array_equal(np.concatenate([chunk.marks for _, chunk in stretches]), -STEADY)


def test_three_events_confirm_a_gap_once_they_have_settled():
    guard = ClockGuard.for_times(STEADY, 0.0)
    guard.check(Chunk(STEADY))
    for count, time in enumerate(STEADY[-1] + 500 + np.arange(3), 1):
        assert not guard.check(Chunk(np.array([time]))).stretches
        assert sum(len(chunk) for _, chunk in guard.settle().stretches) == 3 * (count == 3)


def test_a_few_delayed_events_are_late():
    assert judge(np.insert(STEADY, 1000, STEADY[100:110])) == (STEADY.tolist(), {}, 10, 0)


def test_disorder_within_lateness_passes():
    shuffled = STEADY[np.argsort(STEADY + np.random.default_rng(1).uniform(0, 30, 2000))]
    assert judge(shuffled, lateness=30.0) == (shuffled.tolist(), {}, 0, 0)


def test_heavy_tails_and_ties_pass():
    times = np.floor(np.cumsum(np.random.default_rng(2).pareto(0.8, 20_000)) / 10)
    assert judge(times) == (times.tolist(), {}, 0, 0)


@pytest.mark.parametrize("dtype", ["int64", "datetime64[ns]"])
def test_nanoseconds_stay_exact(dtype):
    times = (1_700_000_000 * 10**9 + (STEADY * 1000).astype(np.int64)).view(dtype)
    assert judge(times, cuts=[3, 700])[0] == times.tolist()


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, 299), st.sampled_from([-1e7, -50, -2, 3, 40, 1e7]), st.booleans()),
        max_size=6,
    ),
    st.lists(st.integers(0, 300), max_size=20),
    st.sampled_from([0.0, 2.5]),
)
def test_verdicts_do_not_depend_on_batching_and_leave_nothing_late(faults, cuts, lateness):
    times = STEADY[:300].copy()
    for place, offset, lasting in faults:
        times[place : None if lasting else place + 1] += offset
    accepted, joins, *_ = whole = judge(times, lateness=lateness)
    assert judge(times, cuts, lateness) == whole
    assert len(times) - IN_A_ROW <= len(accepted) + sum(whole[2:]) <= len(times)
    for stretch in np.split(accepted, list(joins)):
        assert (np.maximum.accumulate(stretch) - stretch <= lateness).all()
