"""Times and lengths of every kind that a user holds give the same model."""

import pickle
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamhawk as sh
from tests.api.support import PAPER_ESTIMATOR, assert_same_model, assert_same_statistics, fed, stream

MICROSECONDS = np.round(stream(200) * 1e6).astype(np.int64)
SECONDS = MICROSECONDS / 1e6
# Ten seconds before the clocks of Berlin go forward.
ORIGIN, BERLIN = datetime(2021, 3, 28, 0, 59, 50), ZoneInfo("Europe/Berlin")
STAMPS = np.datetime64(ORIGIN, "us") + MICROSECONDS
ZONED = pd.DatetimeIndex(STAMPS, tz="UTC").tz_convert(BERLIN)
KINDS = {
    "list": SECONDS.tolist(),
    "tuple": tuple(SECONDS),
    "strided": np.repeat(SECONDS, 2)[::2],
    "big-endian": SECONDS.astype(">f8"),
    "long double": SECONDS.astype(np.longdouble),
    "decimal": [Decimal(int(t)) / 10**6 for t in MICROSECONDS],
    "fraction": [Fraction(int(t), 10**6) for t in MICROSECONDS],
    "series": pd.Series(SECONDS, index=np.arange(200)[::-1]),
    "nullable series": pd.Series(SECONDS, dtype="Float64"),
    "datetime64[us]": STAMPS,
    "datetime64[ns]": STAMPS.astype("M8[ns]"),
    "big-endian datetime64": STAMPS.astype(">M8[us]"),
    "datetime": STAMPS.tolist(),
    "datetime in a zone": [t.replace(tzinfo=UTC).astimezone(BERLIN) for t in STAMPS.tolist()],
    "datetime in 1500": (np.datetime64("1500-01-01", "us") + MICROSECONDS).tolist(),
    "pandas series": pd.Series(STAMPS),
    "pandas index in a zone": ZONED,
    "pandas series in a zone": pd.Series(ZONED),
    "pandas stamps in a zone": list(ZONED),
    "pandas on arrow": pd.Series(ZONED).astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin"))),
    "timedelta64": MICROSECONDS.astype("m8[us]"),
    "timedelta": MICROSECONDS.astype("m8[us]").tolist(),
    "pandas timedelta": pd.to_timedelta(MICROSECONDS, "us"),
}


@cache
def reference():
    return fed(SECONDS, **PAPER_ESTIMATOR)


@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_every_kind_of_time(times):
    one_by_one, expected = sh.HawkesIdentifier(**PAPER_ESTIMATOR), reference().solve()
    for t in times:
        one_by_one.update(t)
    for live in (
        pickle.loads(pickle.dumps(one_by_one)),
        fed(times, **PAPER_ESTIMATOR),
        fed(iter(times), beta=5, order=5),
    ):
        assert_same_statistics(live.statistics, reference().statistics)
    assert one_by_one.intensity(one_by_one.now) == one_by_one.intensity()
    assert_same_model(sh.fit(times[::-1], **PAPER_ESTIMATOR), expected)
    start, end = list(times)[50], list(times)[150]
    score = expected.log_likelihood(SECONDS, SECONDS[50], SECONDS[150])
    assert expected.log_likelihood(times, start, end) == pytest.approx(score)


def test_kinds_of_date_mix_and_name_the_same_instants():
    live = sh.HawkesIdentifier(start=ORIGIN, **PAPER_ESTIMATOR)
    live.update_many(STAMPS[:50].astype("M8[ns]"))
    live.update_many(ZONED[50:100])
    live.update_many(STAMPS[100:].tolist())
    assert live.now == STAMPS[-1]
    assert_same_statistics(live.statistics, fed(SECONDS, start=0, **PAPER_ESTIMATOR).statistics)


def test_a_window_that_ends_on_an_event_includes_it_whatever_the_unit_of_either():
    model = reference().solve()
    for first in range(0, 100, 3):
        expected = model.log_likelihood(SECONDS, SECONDS[first], SECONDS[first + 99])
        assert model.log_likelihood(STAMPS, ZONED[first], ZONED[first + 99]) == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_stamp_equal_to_the_last_is_a_tie_however_it_arrives(unit):
    stamps = (np.datetime64("2021-01-01", unit) + np.arange(1, 40) * 123_456_789_012_347 // 10**9).astype(f"M8[{unit}]")
    stamps = np.append(
        stamps, np.datetime64("2023-05-05T01:02:03.123456789").astype(f"M8[{unit}]") + np.arange(40) * 77
    )
    live = sh.HawkesIdentifier(start=pd.Timestamp("2020-12-31 23:59:59.123456789"), ties="merge", solve_every=None)
    for stamp in stamps:
        live.update(stamp)
        live.update_many([stamp])
        live.update_many(np.array([stamp], "M8[ns]"))
        live.update(pd.Timestamp(stamp))
    assert live.n_late == 0 and live.n_events <= len(stamps)


@pytest.mark.parametrize("kind", [np.int16, np.uint8, np.int64, np.float32, int])
def test_whole_numbers_of_any_width(kind):
    times = np.unique(np.floor(stream(400) * 2))
    narrow = [kind(t) for t in times]
    assert_same_model(sh.fit(narrow, **PAPER_ESTIMATOR), sh.fit(times, **PAPER_ESTIMATOR))


def test_days_come_out_in_seconds():
    days = [date(2020, 1, 1) + timedelta(day) for day in (0, 1, 3, 10)]
    for times in (days, np.array(days, "M8[D]")):
        assert sh.fit(times).duration == 10 * 86400


@pytest.mark.parametrize("minute", [timedelta(minutes=1), np.timedelta64(1, "m"), pd.Timedelta("1min")])
def test_lengths_may_be_time_differences(minute):
    live = fed(STAMPS, half_life=minute, lateness=minute, timescales=(0.01, minute), resolution=0)
    assert (live.options["half_life"], live.options["lateness"], live.options["timescales"]) == (60, 60, (0.01, 60))
    assert live.forecast(minute).mean == live.forecast(60).mean
    assert live.model.kernel([minute]) == live.model.kernel([60])


def test_nanoseconds_of_a_pandas_length_are_kept():
    assert sh.HawkesIdentifier(lateness=pd.Timedelta(1500, "ns")).options["lateness"] == pytest.approx(1.5e-6)


def test_options_rebuild_an_equal_identifier():
    live = sh.HawkesIdentifier(start=ORIGIN, order=np.int64(3), beta=np.float32(2), channels=np.array(["a", "b"]))
    assert sh.HawkesIdentifier(**live.options).options == live.options
    assert "order=3" in repr(live)
