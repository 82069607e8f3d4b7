"""The messages of deploy/spark_kafka_job.py. test_driver.py runs the job itself."""

import runpy
from collections import Counter

import pytest

from tests.spark.support import ROOT, require_spark

require_spark()
pytestmark = pytest.mark.spark

JOB = runpy.run_path(str(ROOT / "deploy" / "spark_kafka_job.py"))

MESSAGES = {
    b"12.5\n": [("k", "12.5", None)],
    b"2024-05-01T09:00:00.25Z": [("k", "2024-05-01T09:00:00.25Z", None)],
    b'"2024-05-01T09:00:01Z"': [("k", "2024-05-01T09:00:01Z", None)],
    b'{"t": 1700000000.1234567, "key": 7, "other": {}}': [("7", "1.7000000001234567E9", None)],
    b'{"t": [1, 2], "channel": "a"}': [("k", "1", "a"), ("k", "2", "a")],
    b'{"t": [3, 4], "channel": ["a", "b"]}': [("k", "3", "a"), ("k", "4", "b")],
    b"[5, 6]": [("k", "5", None), ("k", "6", None)],
    b'[{"t": 7, "key": "x"}, {"t": 8}]': [("x", "7", None), ("k", "8", None)],
    b'{"t": []}': [],
    b"[]": [],
    b'{"time": 9}': [("k", None, None)],
    b'{"t": 1': [("k", None, None)],
    b"[1, 2": [("k", None, None)],
    b'\x00\x00\x00{"t": 1}': [("k", '\x00\x00\x00{"t": 1}', None)],
    b'{"t": \xff}': [("k", None, None)],
    None: [("k", None, None)],
}


def test_each_form_of_message_gives_its_events(spark):
    messages = spark.createDataFrame([(b"k", value) for value in MESSAGES], "key binary, value binary")
    rows = JOB["events_in"](messages).collect()
    assert Counter(map(tuple, rows)) == Counter(row for rows in MESSAGES.values() for row in rows)


@pytest.mark.parametrize("options", ["[1]", "{half_life: 1}"])
def test_options_that_are_no_json_object_are_refused(options, capsys):
    with pytest.raises(SystemExit, match="2"):
        JOB["main"](["--brokers", "unused", "--events", "e", "--checkpoint", "c", "--options", options], None, None)
    assert "JSON" in capsys.readouterr().err
