"""Several sequences in one file are kept apart."""

import io
import json

import numpy as np
import pandas as pd
import pytest

RANDOM = np.random.default_rng(6)
LISTS = [RANDOM.exponential(2, size).cumsum().round(3).tolist() for size in (40, 25, 33)]
EVEN = [times[:25] for times in LISTS]
FRAME = pd.DataFrame(dict(zip(["left", "middle", "right"], map(pd.Series, LISTS), strict=True)))


def lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def joined(lists, mark, lead=lambda number, times: []):
    return "".join(mark.join(map(str, [*lead(i, times), *times])) + "\n" for i, times in enumerate(lists))


def objects(times):
    return [{"time": t, "kind": 1} for t in times]


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


KEYS = {
    "lines": joined(LISTS, " "),
    "lines with commas": "# trials\n" + joined(LISTS, ","),
    "lines with labels": joined(LISTS, "\t", lambda i, _: [f"unit{i}:"]),
    "lines with numbers": joined(LISTS, " ", lambda i, _: [i + 1]),
    "lines with lengths": joined(LISTS, " ", lambda _, times: [len(times)]),
    "lines padded with zeros": joined([times + [0] * (40 - len(times)) for times in LISTS], ","),
    "lines under a header": "unit,spikes\n" + joined(LISTS, ",", lambda i, _: [f"u{i}"]),
    "lists in cells": "id,times\n" + "".join(f'{i},"{times}"\n' for i, times in enumerate(LISTS)),
    "records with no telling name": json.dumps([{"name": f"u{i}", "events": t} for i, t in enumerate(LISTS)]),
    "JSON lines": lines(LISTS),
    "records": lines({"seq_idx": i, "seq_len": len(t), "time_since_start": t} for i, t in enumerate(LISTS)),
    "records in an array": json.dumps([{"times": times} for times in LISTS]),
    "records in a document": json.dumps({"train": [{"times": times} for times in LISTS]}),
    "records of gaps": lines({"time_since_last_event": np.diff(t, prepend=0).tolist()} for t in LISTS),
    "lists of objects": json.dumps([objects(times) for times in LISTS]),
    "lines of objects": lines(objects(times) for times in LISTS),
    "lists of rows": json.dumps([[[t, i % 2] for i, t in enumerate(times)] for times in LISTS]),
    "objects in records": json.dumps([{"user": f"u{i}", "events": objects(t)} for i, t in enumerate(LISTS)]),
    "objects by name": json.dumps({f"door {i}": objects(times) for i, times in enumerate(LISTS)}),
}
CHANNELS = {
    "columns": FRAME.to_csv(index=False),
    "columns with an index": FRAME.to_csv(na_rep="NaN"),
    "columns in Parquet": FRAME.to_parquet(),
    "columns of a matrix": saved(FRAME.to_numpy()),
    "rows of a matrix": saved(FRAME.to_numpy().T),
    "nested lists": json.dumps(LISTS),
    "nested lists in a document": json.dumps({"end_time": 99, "timestamps": LISTS}),
    "lists by name": json.dumps({"spikes": dict(zip("abc", LISTS, strict=True))}),
}


def apart(events, labels):
    found = [(events.origin + events.times[labels == label]).round(3).tolist() for label in set(labels.tolist())]
    return sorted(found)


@pytest.mark.parametrize("layout", [*KEYS, *CHANNELS])
def test_sequences_are_kept_apart(layout, read):
    content = (KEYS | CHANNELS)[layout]
    events = read(content)
    labels, others = (events.keys, events.channels)[:: 1 if layout in KEYS else -1]
    assert (apart(events, labels), others) == (sorted(LISTS), None)
    role = "channel" if layout in KEYS else "key"
    assert f"--{role} @sequence" in " ".join(events.description.notes)
    events = read(content, **{role: "@sequence"})
    assert apart(events, getattr(events, role + "s")) == sorted(LISTS)


def test_a_last_zero_of_one_row_is_a_time(read):
    assert len(read("9 8 7 6 5 4 3 2 1 0")) == 10


def test_many_short_sequences(read):
    lists = [LISTS[0][i % 7 : i % 7 + 2 + i % 5] for i in range(70)]
    for content in (joined(lists, " "), lines(lists)):
        events = read(content)
        assert apart(events, events.keys) == sorted(lists)


def test_thousands_of_short_sequences(read):
    lists = [LISTS[0][i % 3 : 10 + i % 4] for i in range(2500)]
    for content in (
        joined(lists, " "),
        lines({"times": t} for t in lists),
        json.dumps({"a": list(map(objects, lists))}),
    ):
        assert len(set(read(content).keys)) == 2500


def test_the_batches_of_two_senders_are_one_stream(read):
    batches = np.arange(2000.0).reshape(100, 10, 2).transpose(0, 2, 1).reshape(200, 10)
    assert read(lines({"t": batch} for batch in batches.tolist())).keys is None


def test_columns_of_dates(read):
    dates = FRAME.apply(lambda column: pd.to_datetime(column, unit="s", origin="2024-03-14"))
    for content in (dates.to_csv(index=False), dates.to_parquet()):
        assert read(content).channels.tolist().count("middle") == 25


def test_sequences_of_one_length(read, refusal, follow):
    for content in (json.dumps(EVEN), "unit 1,unit 2,unit 3\n" + joined(zip(*EVEN, strict=True), ",")):
        events = read(content)
        assert apart(events, events.channels) == sorted(EVEN)
    content = "a,b,c\n" + joined(zip(*EVEN, strict=True), ",")
    events = read(content, **follow(refusal(content), "channel"))
    assert apart(events, events.channels) == sorted(EVEN)


def test_a_sequence_takes_the_name_that_its_records_give_it(read):
    first = [[{"entity_id": f"door{i}", "last_updated": "2024-03-14T09:30:00Z"}] for i in range(3)]
    dated = [[{"last_changed": str(np.datetime64("2024-03-14T09:30:00") + int(t)) + "Z"} for t in ts] for ts in LISTS]
    history = [[head[0] | rest[0], *rest[1:]] for head, rest in zip(first, dated, strict=True)]
    events = read(json.dumps(history))
    assert (len(events), set(events.keys)) == (98, {"door0", "door1", "door2"})


def test_sequences_may_have_channels_of_their_own(read):
    records = lines({"time_since_start": t, "type_event": [i % 2 for i in range(len(t))]} for t in LISTS)
    events = read(records, channel="type_event")
    assert (apart(events, events.keys), set(events.channels)) == (sorted(LISTS), {"0", "1"})
    events = read(json.dumps([LISTS, LISTS]))
    assert (set(events.keys), set(events.channels)) == ({"0", "1"}, {"0", "1", "2"})
    events = read(lines({"unit": i, "times": t} for i, t in enumerate(LISTS)), channel="unit")
    assert (apart(events, events.channels), events.keys) == (sorted(LISTS), None)


def test_long_sequences_are_told_apart_too(read):
    lists = [(np.arange(5000) * 1.5 + k).tolist() for k in range(2)]
    for content in (joined(lists, " "), lines({"times": t} for t in lists), json.dumps(list(map(objects, lists)))):
        assert len(set(read(content).keys)) == 2


@pytest.mark.parametrize(
    "write", [lambda pages: joined(pages, " "), lines, lambda p: json.dumps(list(map(objects, p)))]
)
def test_pages_of_one_stream_are_one_stream(write, read, seconds):
    events = read(write(seconds.reshape(-1, 10).tolist()))
    assert (events.times.tolist(), events.keys, events.channels) == (seconds.tolist(), None, None)


def test_an_array_for_each_column_is_one_table(read, seconds):
    events = read(json.dumps([seconds.tolist(), RANDOM.random(120).tolist()]))
    assert (events.times.tolist(), events.channels) == (seconds.tolist(), None)


def test_times_that_start_over_in_a_table_draw_a_note(read):
    content = "trial,time\n" + "".join(f"{i},{t}\n" for i, times in enumerate(LISTS) for t in times)
    assert "--key" in read(content).description.notes[0]
    assert not read(content, key="trial").description.notes
