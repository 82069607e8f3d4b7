"""Streaming DataFrames, read from a folder of files."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamhawk as sh
from tests.spark.support import (
    FIXED,
    as_dicts,
    assert_same_model,
    monitored,
    require_spark,
    simulate,
    with_burst,
)
from tests.support import wait_until

require_spark()
pytestmark = pytest.mark.spark

from pyspark.errors import StreamingQueryException  # noqa: E402

from streamhawk.spark import identify  # noqa: E402

EMPTY_BATCHES = "spark.sql.streaming.noDataMicroBatches.enabled"


class Feed:
    """Each ``add`` becomes one micro-batch, with its rows shuffled. ``rows`` gathers what comes out."""

    def __init__(self, spark, folder):
        self.spark, self.folder, self.rows, self.count = spark, folder, [], 0
        (folder / "in").mkdir()

    def add(self, streams):
        keys = pa.array([key for key, times in streams.items() for _ in times], pa.string())
        table = pa.table({"key": keys, "t": pa.array([t for times in streams.values() for t in times], pa.float64())})
        self.count += 1
        draft = self.folder / "draft"
        pq.write_table(table.take(np.random.default_rng(self.count).permutation(len(table))), draft)
        # Spark takes files in the order of their modification times.
        os.utime(draft, (self.count, self.count))
        draft.rename(self.folder / "in" / f"{self.count}.parquet")

    def writer(self, **options):
        reader = self.spark.readStream.schema("key string, t double").option("maxFilesPerTrigger", 1)
        models = identify(reader.parquet(str(self.folder / "in")), **options)
        writer = models.writeStream.foreachBatch(lambda batch, _: self.rows.extend(as_dicts(batch.collect())))
        writer = writer.outputMode(options.get("output_mode", "append"))
        return writer.option("checkpointLocation", str(self.folder / "checkpoint"))

    def run(self, **options):
        query = self.writer(**options).trigger(availableNow=True).start()
        try:
            assert query.awaitTermination(300)
        finally:
            query.stop()

    def of(self, key):
        return [row for row in self.rows if row["key"] == key]


@pytest.fixture
def feed(spark, tmp_path):
    return Feed(spark, tmp_path)


def test_models_and_alarms_equal_those_of_a_single_process(feed):
    streams = {"calm": simulate(0, 1500), "bursting": with_burst(simulate(1, 1500), 1200), None: simulate(2).round(2)}
    thirds = {key: np.array_split(times, 3) for key, times in streams.items()}
    feed.add({key: parts[0] for key, parts in thirds.items()})
    feed.add({key: parts[1] for key, parts in thirds.items()} | {"broken": [None, np.nan]})
    feed.add({key: [*parts[2], 1.0, 2.0, None] for key, parts in thirds.items()})
    feed.run(alarms=True)

    for key, times in streams.items():
        rows, (model, alarms) = feed.of(key), monitored(times)
        assert [row["n_events"] for row in rows] == np.cumsum([len(part) for part in thirds[key]]).tolist()
        assert [(row["n_late"], row["n_invalid"]) for row in rows] == [(0, 0), (0, 0), (2, 1)]
        assert_same_model(rows[-1], model)
        raised = [alarm for row in rows for alarm in row["alarms"]]
        assert [alarm["kind"] for alarm in raised] == [alarm.kind for alarm in alarms]
        assert [alarm["time"] for alarm in raised] == pytest.approx([alarm.time for alarm in alarms], rel=1e-9)
    assert "burst" in [alarm["kind"] for alarm in feed.of("bursting")[-1]["alarms"]]
    assert [(row["n_invalid"], row["baseline"]) for row in feed.of("broken")] == [(2, None)]


def test_lateness_puts_the_rows_of_a_later_batch_in_their_place(feed):
    times = simulate(3)
    arrivals = times + np.random.default_rng(0).uniform(0, 30, len(times))
    feed.add({"a": times[arrivals < 400]})
    feed.add({"a": times[arrivals >= 400]})
    feed.run(key=None, lateness=30, output_mode="update", **FIXED)

    assert times[arrivals < 400].max() > times[arrivals >= 400].min()
    assert feed.rows[-1]["n_late"] == 0
    assert_same_model(feed.rows[-1], sh.fit(times, **FIXED))


def test_an_idle_key_gives_a_last_row_and_then_starts_afresh(feed):
    first, second = simulate(4), simulate(5)
    feed.add({"a": first})
    query = feed.writer(idle_timeout=0.2, **FIXED).start()
    try:
        wait_until(lambda: len(feed.rows) >= 2 or not query.isActive, lambda: "the key to time out")
        # These times would all be late, had the key been kept.
        feed.add({"a": second})
        wait_until(lambda: len(feed.rows) >= 4 or not query.isActive, lambda: "the key to time out again")
        assert query.exception() is None
    finally:
        query.stop()

    assert [row["final"] for row in feed.rows] == [False, True, False, True]
    for row, times in zip(feed.rows, [first, first, second, second], strict=True):
        assert_same_model(row, sh.fit(times, **FIXED))

    # The manual's way to make availableNow end, which with a timeout it otherwise never does.
    feed.add({"b": [1.0]})
    feed.spark.conf.set(EMPTY_BATCHES, "false")
    try:
        feed.run(idle_timeout=0.2, **FIXED)
    finally:
        feed.spark.conf.unset(EMPTY_BATCHES)
    assert [row["final"] for row in feed.of("b")] == [False]

    # The manual says that Spark will not let the timeout be switched off.
    feed.add({"a": [1.0]})
    with pytest.raises(StreamingQueryException, match="SCHEMA_NOT_COMPATIBLE"):
        feed.run(**FIXED)
