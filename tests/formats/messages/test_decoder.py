import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawk import InputError
from streamhawk.formats.messages import MessageDecoder, Reports
from streamhawk.formats.options import ReadOptions


def decode(*payloads, topic=None, arrival_time=False, **options):
    refused = []
    decoder = MessageDecoder(ReadOptions(**options), Reports(refused.append), arrival_time=arrival_time)
    decoder.add(payloads, topic, 1_700_000_000 * 10**9)
    return decoder.take(), refused


@pytest.mark.parametrize(
    "payloads",
    [
        [b"0.5", b"2"],
        [b" .5\r", b"", b"+2."],
        [b'\xef\xbb\xbf{"t": 0.5}', b'{"t": "2", "other": {"x": [1]}}'],
        [b'{\n "t": [0.5, 2]\n}', b'{"t": []}'],
        [b"[0.5, 2]"],
        [b'{"t": 0.5, "value": NaN}', b'{"t": 2, "value": -Infinity}'],
        [b'[{"t": 0.5}, {"t": 2}]'],
        [b'0.5\n{"t": 2}\n'],
    ],
)
def test_every_form_of_message_gives_the_same_events(payloads):
    (part,), refused = decode(*payloads)
    assert (part.key, part.chunk.times.tolist(), refused) == (None, [0.5, 2.0], [])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b'{"t": 1', "truncated"),
        (b"\xff\xfe1", "not UTF-8"),
        (b'{"t": 1, "key": "\xff"}', "not UTF-8"),
        (b'{"t": 1, "key": "\\ud800"}', ""),
        (b'{"t": 1, "x": ' + b"[" * 100_000, "nested too deeply"),
        (b"NaN", "neither a number"),
        (b'{"t": NaN}', "has no 't'"),
        (b'{"t": 1, "key": "\\ud800", "value": NaN}', "not UTF-8"),
        (b"1e999", "out of range"),
        (b"9" * 5000, "neither a number"),
        (b"9" * 39, "out of range"),
        (b"true", "neither a number"),
        (b'{"t": true}', "got `bool`"),
        (b'{"ts": 1}', "--time"),
        (b'{"t": [1, null]}', "got `null`"),
        (b'{"t": [1, "2024-01-01T00:00Z"]}', "mixes dates and numbers"),
        (b'[{"t": 1}, {"t": "x"}]', "neither a number"),
        (b'[{"t": 1}, 2]', "mixes objects"),
        (b'[2, {"t": 1}]', "got `object`"),
        (b'"0001-01-01T00:00+23:00"', "out of range"),
        (b'{"t": [1, 2], "channel": ["a"]}', "2 times but 1 channels"),
        (b'{"t": 1, "seq": -1}', "seq"),
        (b'{"t": 1, "seq": 1.5}', "--seq"),
        (b'{"t": 1, "key": "' + b"k" * 300 + b'"}', "longer than 256"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_bad_message_is_refused_whole_and_its_neighbours_are_kept(payload, cause):
    (part,), (reason,) = decode(b"1.5", payload, b"2.5")
    assert part.chunk.times.tolist() == [1.5, 2.5]
    assert cause in reason
    assert len(reason) < 500


def test_a_bad_message_of_several_lines_yields_no_stray_times():
    parts, refused = decode(b'{"t": [\n1,\n2\n')
    assert (parts, len(refused)) == ([], 1)


def test_keys_channels_and_numbers():
    parts, _ = decode(
        b'{"at": [1, 2], "id": 7, "side": ["a", "b"], "seq": 4}',
        b'{"at": 5}',
        b'{"at": 3, "id": "7", "side": "a", "seq": 5}',
        topic="floor",
        time="at",
        key="id",
        channel="side",
    )
    assert [part.key for part in parts] == ["7", "floor"]
    assert parts[0].numbers.tolist() == [[4, 2], [5, 1]]
    assert [parts[0].chunk.channels.names[code] for code in parts[0].chunk.channels.codes] == ["a", "b", "a"]


def test_a_whole_number_is_the_same_however_it_is_written():
    (part,), _ = decode(*(b'{"t": 1, "key": %s, "seq": %s}' % (text, text) for text in (b'"7"', b"7", b"7.0", b'"7"')))
    assert (part.key, part.numbers.tolist()) == ("7", [[7, 1]] * 4)


def test_a_field_has_one_role():
    (part,), _ = decode(b'{"t": 1, "channel": "a"}', key="channel")
    assert (part.key, part.chunk.channels) == ("a", None)
    with pytest.raises(InputError, match="different fields"):
        decode(key="x", channel="x")


def test_large_integers_and_dates_stay_exact():
    stamp = 1_714_554_000_123_456_789
    assert decode(b"%d" % stamp)[0][0].chunk.times.tolist() == [stamp]
    assert decode(b"%d" % stamp, unit="ns")[0][0].chunk.times[0] == np.timedelta64(stamp, "ns")
    dates = [b"2024-05-01T09:00:00.123456789Z", b'{"t": "2024-05-01 11:00:00.123456789"}']
    (part,), _ = decode(*dates, timezone="Europe/Paris")
    assert part.chunk.times.view(np.int64).tolist() == [stamp, stamp]


def test_arrival_time_takes_any_payload_as_one_event():
    parts, refused = decode(b"ON", b"21.5", b"\xff", b"", b'{"t": [1, 2]}', topic="door", arrival_time=True)
    assert parts[0].chunk.times.tolist() == [1_700_000_000 * 10**9] * 5
    assert not refused


_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["t", "key", "channel", "seq"]), inner),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(st.binary(max_size=20) | _VALUES.map(lambda value: json.dumps(value).encode()), max_size=4),
    st.sampled_from([None, "ns", "us", "ms", "y"]),
    st.booleans(),
)
def test_no_payload_raises_or_gives_a_bad_time(payloads, unit, arrival_time):
    for part in decode(*payloads, unit=unit, arrival_time=arrival_time)[0]:
        assert len(part.chunk)
        assert np.isfinite(part.chunk.times).all()
        assert part.chunk.channels is None or len(part.chunk.channels.codes) == len(part.chunk)
        assert part.numbers is None or part.numbers[:, 1].sum() == len(part.chunk)


_EVENTS = st.fixed_dictionaries(
    {"t": st.integers() | st.floats(allow_nan=False) | st.lists(st.integers(0, 9), max_size=2)},
    optional={"key": st.sampled_from(["a", "1", 1, True]), "channel": st.just("x"), "seq": st.sampled_from([3, "4"])},
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(_EVENTS | st.floats(0, 9), max_size=8), st.sampled_from([None, "us", "ms"]))
def test_a_message_means_the_same_alone_as_among_others(messages, unit):
    def events(parts):
        rows = [(p.key, p.chunk.channels is None, p.numbers is None, t) for p in parts for t in p.chunk.times.tolist()]
        return sorted(rows, key=lambda row: row[0])

    payloads = [json.dumps(message).encode() for message in messages]
    alone = [part for payload in payloads for part in decode(payload, topic="a", unit=unit)[0]]
    assert events(decode(*payloads, topic="a", unit=unit)[0]) == events(alone)
