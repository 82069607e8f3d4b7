"""Batch DataFrames, and what ``identify`` refuses."""

from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import streamhawk as sh
from streamhawk.api.records import model_record
from tests import marked
from tests.spark.support import FIXED, as_dicts, assert_same_model, monitored, require_spark, simulate, with_burst

require_spark()
pytestmark = pytest.mark.spark

from pyspark.sql import functions as sql  # noqa: E402

from streamhawk.spark import identify  # noqa: E402
from streamhawk.spark._columns import event_rows  # noqa: E402


def shuffled(spark, **columns):
    table = pa.table(columns)
    return spark.createDataFrame(table.take(np.random.default_rng(0).permutation(len(table))))


def by_key(models):
    rows = as_dicts(models.collect())
    keys = [bytes(row["key"]) if isinstance(row["key"], bytearray) else row["key"] for row in rows]  # as in Spark 4.0
    assert len(set(keys)) == len(rows)
    return dict(zip(keys, rows, strict=True))


def test_every_key_has_the_model_of_a_single_process(spark):
    streams = {key: simulate(seed) for seed, key in enumerate(["a", "", None, "null", "é\n'/"])}
    bad = [None, np.nan, np.inf, -np.inf, 1e300]
    columns = {**streams, "a": [*streams["a"], *bad], "one": [1.0], "none": bad}
    keys = [key for key, times in columns.items() for _ in times]
    rows = by_key(identify(shuffled(spark, key=keys, t=[t for times in columns.values() for t in times])))

    assert rows.keys() == columns.keys()
    for key, times in streams.items():
        model = sh.fit(times)
        assert_same_model(rows[key], model)
        assert (rows[key]["n_events"], rows[key]["n_invalid"]) == (len(times), len(bad) if key == "a" else 0)
        filled = {name for name, value in rows[key].items() if value is not None or name == "key"}
        assert filled == model_record(model).keys() | {"n_fitted", "n_late", "n_invalid", "final"}
        assert rows[key].keys() - filled == {"period", "courses", "recoveries"}
        assert sh.HawkesModel.from_dict(rows[key]).kernel(0.1) == pytest.approx(model.kernel(0.1), rel=1e-4)
    for key, counts in {"one": (1, 0), "none": (0, len(bad))}.items():
        assert (rows[key]["n_events"], rows[key]["n_invalid"], rows[key]["baseline"]) == (*counts, None)
        assert "no model yet" in rows[key]["warnings"][0]


def test_integer_times_stay_exact_beside_a_null(spark):
    times = 1_700_000_000 * 10**9 + (simulate(1) * 1000).astype(np.int64)
    options = {"beta": 0.005, "order": 3}
    (row,) = by_key(identify(shuffled(spark, t=[*times.tolist(), None]), key=None, **options)).values()
    assert_same_model(row, sh.fit(times, **options))
    assert (row["key"], row["n_invalid"]) == (None, 1)


@pytest.mark.parametrize("zone", ["UTC", None])
def test_time_stamps_give_seconds_and_stamped_alarms_across_a_change_of_clocks(spark, zone):
    # New York's clocks skip from 02:00 to 03:00 on this day, which is 07:00 in UTC.
    origin = np.datetime64("2024-03-10T06:55" if zone else "2024-03-10T01:55", "us")
    times = origin + (with_burst(simulate(2), 700) * 1e6).astype("m8[us]")
    if zone:
        events = shuffled(spark, t=pa.array([*times.tolist(), None], pa.timestamp("us", zone)))
    else:
        events = spark.createDataFrame([(t,) for t in [*times.tolist(), None]], "t timestamp_ntz")
    (row,) = identify(events, key=None, alarms=True, **FIXED).toArrow().to_pylist()

    model, alarms = monitored(times, **FIXED)
    assert_same_model(row, model)
    assert "burst" in [alarm.kind for alarm in alarms]
    stamps = [alarm.time.astype("M8[us]").item().replace(tzinfo=UTC if zone else None) for alarm in alarms]
    assert [(alarm["time"], alarm["kind"]) for alarm in row["alarms"]] == [
        (stamp, alarm.kind) for stamp, alarm in zip(stamps, alarms, strict=True)
    ]
    assert row["n_invalid"] == 1
    assert row["fit"]["n_events"] > 0


def test_the_ends_of_sparks_calendar_fail_nothing(spark):
    stamps = spark.createDataFrame([(-(2**63),), (0,), (2**63 - 1,)], "micros long").coalesce(1)
    row = by_key(identify(stamps.select(sql.timestamp_micros("micros").alias("t")), key=None, **FIXED))[None]
    assert (row["n_events"], row["n_invalid"]) == (2, 1)


def test_text_and_dates_are_times(spark):
    times = 1_700_000_000 + simulate(3).round(6)
    texts = [datetime.fromtimestamp(t, UTC).isoformat() if i % 2 else repr(t) for i, t in enumerate(times.tolist())]
    bad = ["soon", "", "NaN", "12:30:00", "2024-13-45", "1700000100d", "1700000100F", "0x1p31", None]
    row = by_key(identify(shuffled(spark, t=texts + bad), key=None, **FIXED))[None]
    assert_same_model(row, sh.fit(times, **FIXED))
    assert row["n_invalid"] == len(bad)

    days = np.datetime64("1990-01-01") + (simulate(3) * 10).astype("m8[D]")
    options = {"beta": 0.5 / 86400, "order": 2}
    assert_same_model(by_key(identify(shuffled(spark, t=days), key=None, **options))[None], sh.fit(days, **options))


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("long", [2**62 + 1, 2**62, None]),
        ("binary", [b"\xff", b"\xfe", b""]),
        ("date", [date(2024, 2, 29), date(1969, 1, 1)]),
        ("decimal(5, 2)", [Decimal("1.25"), Decimal("-3.00")]),
    ],
)
def test_keys_keep_their_type(spark, kind, keys):
    rows = [((key,), float(t)) for count, key in enumerate(keys, 1) for t in range(count)]
    events = spark.createDataFrame(rows, f"device struct<id: {kind}>, `the.time` double").coalesce(1)
    found = by_key(identify(events, "device.id", "the.time", **FIXED))
    assert {key: row["n_events"] for key, row in found.items()} == {key: n for n, key in enumerate(keys, 1)}


def test_rows_hold_productivity_recovery_and_certificates(spark):
    (times, marks), spikes = marked.catalogue(), marked.spikes()
    keys = ["quakes"] * len(times) + ["cell"] * len(spikes)
    events = shuffled(spark, key=keys, t=[*times, *spikes], mag=[*marks, *[None] * len(spikes)])
    rows = by_key(identify(events, mark="mag", certificates=True))
    marked.assert_learned_marks(sh.HawkesModel.from_dict(rows["quakes"]))
    marked.assert_learned_dead_time(sh.HawkesModel.from_dict(rows["cell"]))
    traces = [np.trace(matrix) for part in rows["quakes"]["components"] for matrix in part["certificate"] if matrix]
    assert sum(traces) == pytest.approx(rows["quakes"]["branching_ratio"])
    with pytest.raises(sh.InputError, match="marks need loss"):
        identify(events, mark="mag", loss="least-squares")


def test_a_mark_that_is_no_number_is_missing(spark):
    events = spark.createDataFrame([(1.0, size) for size in ("2.5", None, "5d", "Infinity")], "t double, size string")
    rows = event_rows(events, None, "t", None, None, "size")[0].collect()
    np.testing.assert_array_equal([row["mark"] for row in rows], [2.5, np.nan, np.nan, np.nan])


def test_a_key_that_is_not_utf8_fails_nothing(spark):
    events = spark.range(3).select(sql.unhex(sql.lit("61FF")).cast("string").alias("key"), sql.col("id").alias("t"))
    assert by_key(identify(events, **FIXED))["a\ufffd"]["n_events"] == 3


def test_a_network_equals_that_of_a_single_process(spark):
    leader = simulate(4)
    follower = leader[::2] + np.random.default_rng(1).exponential(0.2, len(leader[::2]))
    times, labels = np.concatenate([leader, follower]), [1] * len(leader) + [2] * len(follower)
    events = shuffled(spark, t=[*times, 5.0, 6.0], c=[*map(float, labels), 3.0, None])
    row = by_key(identify(events, key=None, channel="c", channels=[1, 2], **FIXED))[None]

    model = sh.fit(times, channels=[str(label) for label in labels], **FIXED)
    assert_same_model(row, model)
    assert row["adjacency"][1][0] > 0.3
    assert (row["channels"], row["n_invalid"]) == (["1", "2"], 2)
    assert model_record(model).keys() <= {name for name, value in row.items() if value is not None} | {"key"}


def test_no_rows_give_no_models(spark):
    assert identify(spark.createDataFrame([], "key string, t double")).collect() == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": "sensor"}, "key='sensor' names no single column.*key=None"),
        ({"time": 3}, "must be the name of a column"),
        ({"time": "list"}, "give numbers or time stamps"),
        ({"key": "list"}, "turn it into a string"),
        ({"channel": "list", "channels": ["a"]}, "turn it into a string"),
        ({"channel": "key"}, "needs both"),
        ({"channels": ["a"]}, "needs both"),
        ({"halflife": 1}, "did you mean 'half_life'"),
        ({"order": 0}, "order must be"),
        ({"false_alarm": 2}, "false_alarm must be"),
        ({"solve_every": None}, "never give a model"),
        ({"idle_timeout": -1}, "idle_timeout must be"),
        ({"idle_timeout": 1, "start": 0}, "not both"),
        ({"start": np.datetime64("2024-01-01")}, "times are dates"),
        ({"output_mode": "complete"}, "output_mode must be"),
    ],
)
def test_a_bad_request_is_refused_before_any_job_runs(spark, arguments, message):
    events = spark.sql("select 'a' as key, 1d as t, array(1) as list")
    with pytest.raises(sh.InputError, match=message):
        identify(events, **arguments)


def test_another_kind_of_table_is_refused():
    with pytest.raises(sh.InputError, match=r"must be a Spark DataFrame, not a pandas\."):
        identify(pa.table({"t": [1.0]}).to_pandas())
