"""Bad input raises a clear error that is a ValueError, and leaves the state as it was."""

import pickle
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import streamhawk as sh
from tests.api.support import PAPER_ESTIMATOR, fed, stream

NAN, INF = float("nan"), float("inf")
NOT_TIMES = [NAN, INF, -INF, 1e200, 10**400, None, "1e4", b"1", True, 1j, [1e4], {}, object(), pd.NaT, pd.NA]
NOT_TIMES += [np.datetime64("NaT"), datetime(2020, 1, 1), timedelta(1), Decimal("NaN"), Decimal("sNaN"), np.True_]
NOT_CHUNKS = [None, 1e4, "12", b"12", {1e4: 1}, [[1e4, 2e4]], [[1e4], [2e4, 3e4]], np.ones((2, 2)), np.array(1e4)]
NOT_CHUNKS += [np.array([True]), np.array([1e4j]), np.zeros(2, "f8,f8"), np.ma.array([1e4, 2e4], mask=[0, 1])]
NOT_CHUNKS += [pd.DataFrame({"t": [1e4]}), pd.Series([10**4, None], dtype="Int64"), pd.Series(["a"])]


def short(value):
    return "object" if type(value) is object else repr(value)[:24]


def assert_refused(live, call, match=None):
    before = pickle.dumps(live)
    with pytest.raises(sh.StreamhawkError, match=match) as caught:
        call()
    assert isinstance(caught.value, ValueError) and len(str(caught.value)) < 500
    assert pickle.dumps(live) == before


@pytest.fixture(params=[PAPER_ESTIMATOR, {"lateness": 0.5, "solve_every": 100}], ids=["paper", "automatic"])
def live(request):
    return fed(stream(60), **request.param)


@pytest.mark.parametrize("value", NOT_TIMES, ids=short)
def test_what_is_no_time_of_this_stream(live, value):
    for method in (live.update, live.advance, live.pause):
        assert_refused(live, lambda method=method: method(value))
    if value is not True and value is not np.True_:  # NumPy reads these among floats as 1.
        chunk = [*stream(5000)[60:4500], value, 1e5]
        assert_refused(live, lambda: live.update_many(chunk))
        assert_refused(live, lambda: sh.fit(chunk))


@pytest.mark.parametrize("value", NOT_CHUNKS, ids=short)
def test_what_is_no_chunk(live, value):
    assert_refused(live, lambda: live.update_many(value), "times")
    assert_refused(live, lambda: sh.fit(value), "times")


def test_an_error_in_a_chunk_names_its_place(live):
    assert_refused(live, lambda: live.update_many([100.0, 101.0, NAN]), r"times\[2\].*nan")
    assert_refused(live, lambda: live.update_many([100.0, 101.0, 99.0, 102.0]), r"times\[2\] is late")
    assert_refused(live, lambda: live.update(1.0), "late.*lateness")
    assert_refused(live, lambda: sh.fit([3.0, NAN, 1.0]), r"times\[1\]")


def test_a_refused_first_call_does_not_fix_the_origin_or_the_kind_of_time():
    live = sh.HawkesIdentifier()
    assert_refused(live, lambda: live.update_many([5.0, 4.0]))
    assert_refused(live, lambda: live.update(5.0, "a"), "single stream")
    live.update(datetime(2020, 1, 1))
    assert_refused(live, lambda: live.update(5.0), "dates")


def test_a_refused_question_changes_nothing(live):
    for t in (1.0, NAN, "now"):
        assert_refused(live, lambda t=t: live.intensity(t))
    for horizon in (-1, NAN, INF, "1", None):
        assert_refused(live, lambda horizon=horizon: live.forecast(horizon), "horizon")


def test_pauses_must_alternate_and_go_forward(live):
    assert_refused(live, lambda: live.resume(100), "not paused")
    assert_refused(live, lambda: live.pause(1), "present")
    live.pause(100)
    assert_refused(live, lambda: live.pause(101), "already paused")
    assert_refused(live, lambda: live.update(101.0), "resume")
    assert_refused(live, lambda: live.update_many([101.0]), "resume")
    assert_refused(live, lambda: live.resume(99), "present")


def test_only_like_identifiers_merge(live):
    assert_refused(live, lambda: live.merge(live), "itself")
    assert_refused(live, lambda: live.merge(stream(5000).tolist()), "HawkesIdentifier")
    for name, value in {"beta": 1.0, "order": 2, "half_life": 9.0, "channels": ["a"]}.items():
        other = sh.HawkesIdentifier(**live.options | {name: value})
        assert_refused(live, lambda other=other: live.merge(other), name)


BAD_OPTIONS = {
    "beta": [0, -1, NAN, INF, "5", True, [5], 10**400],
    "order": [0, 41, 2.5, "5", True, NAN],
    "loss": ["mle", None, 1, ["likelihood"]],
    "timescales": [1, (1,), (2, 1), (0, 1), (1, INF), (1, 2, 3), "ab", np.array(1.0)],
    "half_life": [0, -1, NAN, "10m", timedelta(0), np.timedelta64(1, "M"), np.timedelta64("NaT")],
    "max_branching": [0, 1, 1.5, NAN, None, "0.5", 10**400],
    "start": [NAN, "0", [0]],
    "resolution": [-1, NAN, "fine", None],
    "ties": ["drop", None],
    "lateness": [-1, NAN, None],
    "on_late": ["ignore", None],
    "solve_every": [0, -1, 1.5, "never", True],
    "solver": ["mosek", None],
    "channels": [[], 3, "ab", ["a", "a"], [None], [NAN], [INF], [2**64], [[1]], range(65), np.ones((2, 2))],
}


@pytest.mark.parametrize(("name", "value"), [(n, v) for n, values in BAD_OPTIONS.items() for v in values], ids=short)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(sh.InputError, match=name.rstrip("s")):
        sh.HawkesIdentifier(**{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halflife": 1}, "did you mean 'half_life'"),
        ({"beta": 1, "timescales": (1, 2)}, "either"),
        ({"beta": 0.001, "half_life": 1}, "at least"),
        ({"start": 5}, "before start"),
        ({"end": 2}, "end"),
        ({"end": NAN}, "finite"),
        ({"channels": ["a", "b"]}, "3 times but 2"),
        ({"channels": ["a", None, "b"]}, "label"),
        ({"channels": [0.0, NAN, 1.0]}, "label"),
        ({"channels": 3}, "one label per event"),
    ],
)
def test_options_that_cannot_go_together(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit([1.0, 2.0, 3.0], **options)


MODEL_CALLS = [
    lambda model: model.kernel("a"),
    lambda model: model.kernel([NAN]),
    lambda model: model.kernel([[1], [1, 2]]),
    lambda model: model.kernel(None),
    lambda model: model.kernel_band([1], level=1),
    lambda model: model.branching_interval(95),
    lambda model: model.simulate(-1),
    lambda model: model.simulate(INF),
    lambda model: model.simulate(1e15),
    lambda model: model.simulate(1, seed=-1),
    lambda model: model.simulate(1, seed="a"),
    lambda model: model.log_likelihood([]),
    lambda model: model.log_likelihood([1.0, NAN]),
    lambda model: model.log_likelihood([1.0, 2.0], start=3, end=1),
    lambda model: model.log_likelihood([1.0, 2.0], end=datetime(2020, 1, 1)),
    lambda model: model.residuals([[1.0]]),
    lambda model: model.exponential(0, [0.5], [1]),
    lambda model: model.exponential(1, [1.0], [1]),
    lambda model: model.exponential(1, [0.5], [1, 2]),
    lambda model: model.exponential(1, [[0.1], [0.1, 0.2]], [1, 2]),
]


@pytest.mark.parametrize("call", MODEL_CALLS, ids=range(len(MODEL_CALLS)))
def test_bad_questions_to_a_model(call):
    with pytest.raises(sh.InputError):
        call(sh.HawkesModel.exponential(1.0, [0.5], [2.0]))
