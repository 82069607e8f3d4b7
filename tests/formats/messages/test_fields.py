"""Nested fields, filters, and the search for the time."""

import json
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from streamhawk.formats.messages import MessageDecoder, Reports
from streamhawk.formats.options import ReadOptions

NOON = 1_714_564_800  # of 1 May 2024, in epoch seconds


class Decoded:
    def __init__(self, messages, topic=None, arrival_time=False, seq=None, **options):
        self.told = defaultdict(list)
        hear = {name: lambda text, *_, name=name: self.told[name].append(text) for name in Reports.__annotations__}
        decoder = MessageDecoder(ReadOptions(**options), Reports(**hear), seq=seq, arrival_time=arrival_time)
        decoder.add([json.dumps(message).encode() for message in messages], topic, NOON * 10**9)
        self.parts, self.n_filtered = decoder.take(), decoder.n_filtered
        self.events = sorted((part.key or "", t) for part in self.parts for t in seconds(part.chunk.times))


def seconds(times):
    """Dates count from noon."""
    return ((times.view(np.int64) - NOON * 10**9) / 1e9 if times.dtype.kind == "M" else times).tolist()


def trade(i, symbol="A"):
    return {
        "E": NOON * 1000 + 500 * i + 3,
        "s": symbol,
        "t": 3_600_000_000 + i,
        "T": NOON * 1000 + 500 * i,
        "m": i % 2 == 0,
    }


def test_nested_fields_with_a_filter():
    messages = [{"result": None}, *({"data": trade(i, "AAB"[i % 3])} for i in range(8))]
    found = Decoded(messages, time="data.T", key="data.s", where=["data.m=true", "data.t>3600000000"])
    assert (found.events, found.n_filtered) == ([("A", 2.0), ("A", 3.0), ("B", 1.0)], 6)
    assert found.told == {"note": ["the time is the field 'data.T', in epoch ms"]}


@pytest.mark.parametrize(
    ("message", "time", "expected"),
    [
        ({"a.b": 2}, "a.b", [2]),
        ({"a": {"b.c": [2, 3]}}, "a.b.c", [2, 3]),
        ({"a": [{"b": 2}, {"b": 3}]}, "a.1.b", [3]),
        ({"a": [{"b": 3}, {"b": 2}], "seq": 1}, "a.b", [2, 3]),
        ({"a": []}, "a.b", []),
        ([17, "te", [9, NOON * 1000 + 250]], "2.1", [0.25]),
        ({'a"': {"b": 2}}, 'a".b', [2]),
        ({"a": {"time_ms": 2500}}, "a.time_ms", [2.5]),
        ({"a": {"b": f"{NOON}250000"}}, "a.b", [0.25]),
        ({"a": {"b": NOON + 0.125}}, "a.b", [0.125]),
        ({"a": {"b": NOON * 10**9 + 1}}, "a.b", [1e-9]),
        ({"a": "Wed, 01 May 2024 12:00:02 GMT"}, "a", [2]),
        ({"T": NOON * 1000}, "T", [NOON * 1000]),
    ],
)
def test_the_time_is_read_wherever_and_however_it_stands(message, time, expected):
    found = Decoded([message] * 3, time=time)
    assert [t for part in found.parts for t in seconds(part.chunk.times)] == expected * 3
    assert not found.told["refuse"]
    assert all(part.numbers is None for part in found.parts)


def test_the_flags_for_the_dates_of_a_file_apply():
    spelled = Decoded([{"t": "010520241200"}, {"t": "noon"}], time_format="%d%m%Y%H%M")
    assert spelled.events == [("", 0)]
    assert "--time-format" in spelled.told["refuse"][-1]
    assert Decoded([{"t": "01/05/2024 14:00"}], day_first=True, timezone="Europe/Paris").events == [("", 0)]


def test_a_stamp_in_another_unit_and_a_doubtful_date_are_refused():
    found = Decoded([{"a": {"b": value}} for value in (NOON, NOON * 1000, 0, "01/02/2024 10:00", NOON + 1)], time="a.b")
    assert found.events == [("", 0), ("", 1)]
    for reason, cause in zip(found.told["refuse"], ("in epoch s", "in epoch s", "--day-first"), strict=True):
        assert cause in reason


@pytest.mark.parametrize("flag", ["key", "channel", "seq"])
def test_a_named_field_that_is_absent_is_reported(flag):
    found = Decoded([{"t": i, "data": {"id": 1}} for i in range(3)], "door", **{flag: "body.id"})
    assert len(found.events) == len(found.told["miss"]) == 3
    assert f"no 'body.id', the field of --{flag}: its fields are 'data.id', 't'" in found.told["miss"][0]


def test_marks_are_numbers_or_text_and_may_be_missing():
    sizes = [2, "0.5", None, "big", 4]
    found = Decoded(
        [*({"t": t, "a": {"q": q}} for t, q in enumerate(sizes)), {"t": [5, 6], "a": {"q": [7, None]}}], mark="a.q"
    )
    np.testing.assert_array_equal(found.parts[0].chunk.marks, [2, 0.5, np.nan, 4, 7, np.nan])
    assert (len(found.told["miss"]), "'big', is not a number" in found.told["refuse"][0]) == (1, True)
    assert Decoded([{"t": 1, "mark": 2}]).parts[0].chunk.marks is None


def test_a_filter_that_nothing_meets_is_reported():
    messages = [{"t": i, "type": "new"} for i in range(100)]
    assert "no message so far has 'kind'" in Decoded(messages, where="kind=new").told["miss"][0]
    assert Decoded(messages, where="type=New").told["miss"] == [
        "none of the first 100 messages has met --where type=New"
    ]
    assert not Decoded([*messages, *[{"t": 1}] * 9], where="type=new").told


def test_a_filter_applies_to_arrival_times_and_tells_true_from_1():
    messages = [{"occupancy": value} for value in (True, False, 1, True, None)] + ["ON", {"battery": 9}]
    assert Decoded(messages, "hall", arrival_time=True, where="occupancy=true").events == [("hall", 0)] * 2


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda i: {"stream": "a@trade", "data": trade(2 * i)}, "data.T"),
        (lambda i: {"id": 7, "timestamp": NOON + i, "meta": {"dt": f"2024-05-01T12:00:{i:02}Z"}}, "timestamp"),
        (lambda i: {"battery": 90, "last_seen": f"2024-05-01T14:00:{i:02}+02:00"}, "last_seen"),
        (lambda i: {"properties": {"mag": 2.5, "time": (NOON + i) * 1000, "updated": NOON * 1001}}, "properties.time"),
        (lambda i: {"data": [{"price": 1.5, "timestamp": f"2024-05-01T12:00:{i:02}Z"}]}, "data.timestamp"),
        (lambda i: {"Time": f"2024-05-01T12:00:{i:02}", "RfReceived": {"Sync": 12220, "Low": 420}}, "Time"),
        (lambda i: {"ts": float(i), "value": 21.5}, "ts"),
    ],
)
def test_the_time_is_found_and_named(make, name):
    found = Decoded([{"hello": "world"}, *map(make, range(40))])
    assert [t for _, t in found.events] == list(range(40))
    assert (len(found.told["refuse"]), len(found.told["note"])) == (1, 1)
    assert f"the field {name!r}" in found.told["note"][0]


def test_a_topic_keeps_to_its_time_field_but_not_to_that_of_a_greeting():
    greeting, other = {"server_time": NOON}, {"status": "up", "when": NOON + 99}
    found = Decoded([greeting, *({"ts": NOON + i} for i in range(1, 20)), other])
    assert ([t for _, t in found.events], len(found.told["refuse"])) == (list(range(20)), 1)
    assert Decoded([{"t": 1}, other]).events == [("", 1)]


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (
            lambda i: {"temperature": 20 + i / 7},
            "its fields are 'temperature'): name a field with --time, or use --arr",
        ),
        (
            lambda i: {"a": {"start_time": NOON + i, "end_time": NOON + 3 * i + 1}},
            "--time a.start_time or --time a.end",
        ),
    ],
)
def test_where_no_field_is_clearly_the_time_none_is_guessed(make, advice):
    found = Decoded(map(make, range(40)))
    assert (found.events, len(found.told["refuse"])) == ([], 40)
    assert advice in found.told["refuse"][-1]


@pytest.mark.parametrize("identifier", [12_345, 1_400_000_000, 3_600_000_000])
def test_an_identifier_called_t_draws_a_warning(identifier):
    message = trade(0) | {"t": identifier}
    assert "Try --time T" in Decoded([message]).told["doubt"][0]
    assert not Decoded([message], time="t").told
    assert not Decoded([message | {"t": NOON}]).told


def has_inner(message):
    return type(message) is dict and type(message.get("a")) is dict


_VALUES = st.sampled_from([None, True, 1, 1.5, "x", "2", NOON, [2, 3], [], {}])
_INNER = st.dictionaries(st.sampled_from("tkw"), _VALUES)
_MESSAGES = st.dictionaries(
    st.sampled_from(["a", "a.k", "a.w", "key"]), _INNER | st.lists(_INNER, max_size=2) | _VALUES
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(_MESSAGES | _VALUES, max_size=5), st.sampled_from([(), "a.w=1", "a.w!=x"]), st.sampled_from([None, "a.k"])
)
def test_a_nested_message_means_the_same_alone_as_among_others(messages, where, key):
    # A message that has one path both as a key and as steps may be read either way.
    assume(not any(f"a.{name}" in m and name in m["a"] for m in filter(has_inner, messages) for name in "kw"))
    messages = [{"a": {"t": 1, "k": 1, "w": 1}}, *messages]
    options = {"time": "a.t", "key": key, "where": where, "unit": "s"}
    assert Decoded(messages, **options).events == sorted(
        e for one in messages for e in Decoded([one], **options).events
    )
