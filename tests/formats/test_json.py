"""JSON documents and JSON Lines."""

import json

import pandas as pd
import pytest

from streamhawk.formats.tabular.json import values as json_values


def lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def records(times, sides):
    return [{"id": i, "time": t, "side": side} for i, (t, side) in enumerate(zip(times, sides, strict=True))]


def rows(times, sides):
    return [list(row) for row in zip(times, sides, strict=True)]


def features(times, sides):
    return [{"type": "Feature", "properties": r, "geometry": {"at": [1, 2]}} for r in records(times, sides)]


SHAPES = {
    "objects": lambda t, s: json.dumps(records(t, s)),
    "indented": lambda t, s: json.dumps(records(t, s), indent=2),
    "utf-16": lambda t, s: json.dumps(records(t, s)).encode("utf-16"),
    "lines": lambda t, s: lines(records(t, s)),
    "lines with gaps": lambda t, s: "\ufeff" + lines(records(t, s)).replace("\n", "\r\n\r\n"),
    "lines with NaN": lambda t, s: lines(r | {"size": float("nan")} for r in records(t, s)),
    "objects with NaN": lambda t, s: json.dumps([r | {"size": float("nan")} for r in records(t, s)]),
    "end to end": lambda t, s: "\n".join(json.dumps(r, indent=1) for r in records(t, s)),
    "numbers as text": lambda t, s: json.dumps(records(map(str, t), s)),
    "nested": lambda t, s: lines({"event": r, "tags": [{"a": 1}]} for r in records(t, s)),
    "with arrays of their own": lambda t, s: lines(r | {"at": [1, 2], "tags": [{"a": 1}]} for r in records(t, s)),
    "rows under a header": lambda t, s: json.dumps([["time", "side"], *rows(t, s)]),
    "lines under a header": lambda t, s: lines([["time", "side"], *rows(t, s)]),
    "columns": lambda t, s: json.dumps({"time": t, "side": s, "name": "a"}),
    "wrapped": lambda t, s: json.dumps({"time": 5, "result": {"data": records(t, s)}}, indent=1),
    "pages": lambda t, s: lines({"data": records(t, s)[i : i + 50]} for i in (0, 50, 100)),
    "geojson": lambda t, s: json.dumps({"metadata": {"generated": 16e11}, "features": features(t, s)}),
    **{
        f"pandas {way}": lambda t, s, way=way: pd.DataFrame(records(t, s)).to_json(orient=way)
        for way in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_events(shape, read, seconds):
    sides = ["sell" if i % 3 else "buy" for i in range(len(seconds))]
    events = read(SHAPES[shape](seconds.tolist(), sides), channel="side")
    assert events.times.tolist() == seconds.tolist()
    assert events.channels.tolist() == sides


@pytest.mark.parametrize(
    "content",
    [
        "[1, 2.5, 4]",
        "[\n 1,\n 2.5,\n 4\n]\n",
        '["2021-03-04T10:00:00Z", "2021-03-04T10:00:01.5Z", "2021-03-04T10:00:03Z"]',
        '{"times": [1, 2.5, 4]}',
        '{"neuron": [1, 2.5, 4]}',
        '[[1614852000000, "7", null], [1614852001500, "8", null], [1614852003000, "9", null]]',
        '[1, "a"]\n[2.5, "b"]\n[4, "a"]\n',
        '{"t": [1, 2.5]}\n{"t": []}\n{"t": 4}\n',
        '{"t": 1}\n2.5\n[4]\n',
        '1\n{"t": [2.5, 4]}\n',
        "[1, 2.5]\n[4]\n",
        '[{"t": 1}, {"t": 2.5}]\n{"t": 4}\n',
        "// exported\n[1, 2.5, 4,]",
    ],
)
def test_lists_batches_and_messages(content, read):
    assert read(content).times.tolist() == [0, 1.5, 3]


def test_messages_keep_their_keys_and_channels(read):
    messages = [
        {"t": [1, 2], "key": "a", "channel": ["x", "y"], "seq": 0},
        {"t": [3, 4], "key": 7, "channel": "x", "seq": 1},
        {"t": 5},
    ]
    events = read(lines(messages), channel="channel")
    assert events.keys.tolist() == ["a", "a", "7", "7", ""]
    assert events.channels.tolist() == ["x", "y", "x", "x", ""]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ('{"t": 3', "not valid JSON"),
        ('{"x": 3}', "missing"),
        ('{"t": true}', "'true'"),
        ('{"t": {"a": 1}}', "'{...}'"),
        ('{"t": ["x"]}', "'x'"),
        ('{"t": 1' + "0" * 5000 + "}", "too long"),
        ('{"t": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
@pytest.mark.parametrize("line", [1, 3])
def test_a_bad_line_is_reported_or_counted(bad, cause, line, read, refusal):
    good = ['{"t": 1}', '{"t": 2}', '{"t": 4}']
    content = "\n".join([*good[: line - 1], bad, *good[line - 1 :]])
    assert f"line {line}" in refusal(content) and cause in refusal(content)
    events = read(content, skip_bad_rows=True)
    assert (events.times.tolist(), events.description.skipped_rows) == ([0, 1, 3], 1)


def test_a_batch_must_have_a_channel_for_each_time(refusal):
    content = lines([{"t": [1, 2], "channel": ["a", "b"]}, {"t": [3, 4], "channel": ["a"]}])
    assert "line 2, item 1: the batch has 2 times" in refusal(content, channel="channel")


def test_a_long_array_is_cut_only_between_its_items(read, refusal):
    items = [{"time": i * 0.5, "note": '"},{"time": 1},', "tags": [{"a": 1}] * (i % 7)} for i in range(30_000)]
    assert read(json.dumps(items)).times.tolist() == [item["time"] for item in items]
    items[25_000]["time"] = "soon"
    content = "[\n" + ",\n".join(map(json.dumps, items)) + "\n]"
    assert "line 25002, record 25001: the time 'soon'" in refusal(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"t": 1},\n {"t": 2}', "line 2 is not valid JSON (it ends inside"),
        ('[{"t": 1},\n {"t": ', "line 2 is not valid JSON (it ends inside"),
        ('[{"t": 1}\n {"t": 2}]', "line 2 is not valid JSON (a comma"),
        ("[" * 100_000, "nested too deeply"),
        ("[]", "no events"),
        ("{}", "no events"),
        ('{"t": []}', "no events"),
        ('{"a": [1.5, 2.5, 4], "b": [2.5, 3, 7]}', "--time"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_document_is_refused(content, cause, refusal):
    assert cause in refusal(content)


@pytest.mark.parametrize("dates", ["epoch", "iso"])
@pytest.mark.parametrize("way", ["columns", "index", "split", "series"])
def test_a_pandas_index_of_times(way, dates, read, seconds):
    frame = pd.DataFrame({"size": seconds**2}, pd.to_datetime((seconds * 1000).round() + 16e11, unit="ms"))
    saved, orient = (frame["size"], "index") if way == "series" else (frame, way)
    assert read(saved.to_json(orient=orient, date_format=dates)).times.tolist() == seconds.tolist()


def test_arrays_of_different_lengths_are_not_one_table(read, refusal, seconds):
    assert "'left', 'right' differ in length" in refusal(json.dumps({"left": [1, 2, 4], "right": [3, 1]}))
    content = json.dumps({"left": seconds.tolist(), "right": seconds[:20].tolist()})
    assert read(content).channels.tolist().count("right") == 20
    assert read(content, time="right").times.tolist() == seconds[:20].tolist()


def test_a_large_value_is_measured_before_it_is_decoded(read, refusal, monkeypatch):
    monkeypatch.setattr(json_values, "_LARGE_RECORD", 1 << 16)
    content = json.dumps({"data": [{"time": i / 2, "note": "]}" * (i % 3)} for i in range(50_000)]})
    assert len(read(content)) == len(read(content.replace("]}", "[{", 9))) == 50_000
    monkeypatch.setattr(json_values, "LARGEST_RECORD", 1 << 20)
    assert "larger than the limit" in refusal(content)


def test_messages_keep_their_keys_in_an_array(read):
    assert read('[{"t": 1, "key": "a"}, {"t": 2, "key": "b"}]').keys.tolist() == ["a", "b"]
