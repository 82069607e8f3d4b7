"""The monitor as an object: chunks, clocks, checkpoints and bad input."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh
from streamhawk.api import checkpoint
from tests import truth
from tests.analysis.support import FIXED, HALF, eventful, kinds, monitor, ordinary

OPTIONS = [{}, FIXED | {"half_life": 500.0}, FIXED | {"loss": "least-squares"}, FIXED | {"lateness": 1.0}]


def assert_same_alarms(actual, expected):
    assert kinds(actual) == kinds(expected)
    for one, other in zip(actual, expected, strict=True):
        figures = [(alarm.time, alarm.start, alarm.observed, alarm.expected) for alarm in (one, other)]
        assert figures[0] == pytest.approx(figures[1], abs=1e-6)


@pytest.mark.parametrize("tick", [0, 0.05])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_chunks_solves_and_checkpoints_change_no_alarm(options, tick):
    times = np.floor(eventful() / tick) * tick if tick else eventful()
    whole, live, alarms = monitor(**options), monitor(**options), []
    expected = whole.update_many(times)
    assert kinds(expected) == ["burst", "silence", "burst", "change"]
    cuts = np.searchsorted(times, [30, 700.1, 701, 1400, 2005, 2020, 2040, 2060])
    for index, chunk in enumerate(np.split(times, cuts)):
        alarms += [alarm for t in chunk for alarm in live.update(t)] if len(chunk) < 200 else live.update_many(chunk)
        live = pickle.loads(pickle.dumps(live)) if index % 2 else checkpoint.loads(checkpoint.dumps(live))
        if index == 3:
            live.identifier.solve()
    assert_same_alarms(alarms, expected)
    assert live.goodness_of_fit.p_value == pytest.approx(whole.goodness_of_fit.p_value)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("fixtures/checkpoint-*/monitor.state")))
def test_a_stored_monitor_goes_on_judging(path):
    """It has seen 500 events of the paper's process."""
    live = checkpoint.loads(path.read_bytes())
    assert live.goodness_of_fit.n_events == 500 - 128
    start = live.identifier.now
    assert live.update_many(start + truth.PAPER.simulate(100, 1)) == []
    assert kinds(live.advance(start + 200)) == ["silence"]


def test_a_copy_is_independent():
    live = monitor(**FIXED)
    live.update_many(ordinary(500))
    for twin in (copy.copy(live), copy.deepcopy(live), live):
        assert kinds(twin.advance(600)) == ["silence"]


def test_alarm_times_are_of_the_streams_kind():
    start, seconds = np.datetime64("2024-05-01", "us"), eventful()
    alarms = monitor(**FIXED).update_many(start + (seconds * 1e6).astype("m8[us]"))
    found = [(alarm.time - start) / np.timedelta64(1, "s") for alarm in alarms]
    assert found == pytest.approx([alarm.time for alarm in monitor(**FIXED).update_many(seconds)], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_time_unit_does_not_matter(unit):
    alarms, expected = monitor().update_many(eventful() * unit), monitor().update_many(eventful())
    assert [alarm.time / unit for alarm in alarms] == pytest.approx([alarm.time for alarm in expected])


def test_an_identifier_that_has_learned_is_monitored_at_once():
    identifier = sh.HawkesIdentifier(**FIXED)
    identifier.update_many(ordinary(1000))
    assert kinds(sh.Monitor(identifier).advance(1050)) == ["silence"]


def test_intensity_is_near_the_true_one():
    live, times = monitor(), ordinary(5000)
    assert live.intensity() is None
    live.update_many(times)
    at = times[-1] + np.array([0.01, 0.2, 5])
    expected = truth.intensity(at, times, HALF.baseline, HALF.kernel)
    assert [live.intensity(t) for t in at] == pytest.approx(expected, rel=0.1)


def test_asking_about_a_silence_changes_nothing():
    live = monitor(**FIXED)
    live.update_many(ordinary(500))
    stored = pickle.dumps(live)
    guessed = live._overdue(600.0)
    assert live._overdue(501.0) == [] and pickle.dumps(live) == stored
    assert kinds(guessed) == ["silence"] and guessed == live.advance(600.0)


def test_a_new_clock_keeps_the_model():
    live = monitor(**FIXED)
    live.update_many(1e6 + ordinary(1000))
    live._restart_clock()
    assert live.update_many(ordinary(20, 1)) == []
    assert kinds(live.advance(80)) == ["silence"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"false_alarm": 0}, "false_alarm"),
        ({"false_alarm": "low"}, "false_alarm"),
        ({"on_change": "stop"}, "on_change"),
        ({"identifier": 1e-6}, "identifier"),
        ({"identifier": sh.Monitor().identifier}, "already"),
    ],
)
def test_bad_settings_are_refused(arguments, words):
    with pytest.raises(sh.InputError, match=words):
        sh.Monitor(**arguments)


@pytest.mark.parametrize("times", [[600.0, np.nan], [600.0, 599.0], [1.0], ["noon"]])
def test_a_refused_chunk_changes_nothing(times):
    live = monitor(**FIXED)
    live.update_many(ordinary(500))
    stored = pickle.dumps(live)
    with pytest.raises(sh.InputError):
        live.update_many(times)
    assert pickle.dumps(live) == stored


STEPS = st.tuples(
    st.sampled_from(["events", "events", "events", "ties", "advance", "pause", "store", "new clock", "merge"]),
    st.integers(0, 700),
    st.sampled_from([1e-9, 1e-3, 0.1, 1.0, 1.0, 1e4]),
)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(OPTIONS), st.sampled_from([None, [0, 1]]), st.lists(STEPS, min_size=4, max_size=10))
def test_any_sequence_of_calls_leaves_a_sound_monitor(options, channels, steps):
    live, now, random = monitor(1e-3, channels=channels, **options), 0.0, np.random.default_rng(0)
    for action, count, gap in steps:
        alarms, labels = [], channels and random.integers(2, size=count)
        if action in ("events", "ties"):
            times = now + np.cumsum(random.exponential(gap, count) * (action == "events"))
            alarms, now = live.update_many(times, labels), times.max(initial=now)
        elif action == "advance":
            alarms = live.advance(now := now + gap * count)
        elif action == "pause":
            live.pause(now)
            live.resume(now := now + gap * count)
        elif action == "store":
            live = pickle.loads(pickle.dumps(live))
        elif action == "merge":
            other = sh.HawkesIdentifier(channels=channels, solve_every=None, **options)
            other.update_many(np.cumsum(random.exponential(gap, count)), labels)
            live.identifier.merge(other)
        else:
            live._restart_clock()
            now = 0.0
        assert set(kinds(alarms)) <= {"burst", "silence", "change", "instability"}
        assert all(np.isfinite(alarm.time) and "nan" not in alarm.message for alarm in alarms)
        assert 0 <= live.goodness_of_fit.p_value <= 1
        assert live.intensity() is None or np.all(live.intensity() > 0)
