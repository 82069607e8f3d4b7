"""The vectorised decoders against slow, word-by-word readings of the formats' specifications."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawk.formats.camera.events import Counter, join
from streamhawk.formats.camera.records import Dat, Evt2, Evt3, Evt21, Nmnist

quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)


def decode(decoder, words, dtype, cuts=()):
    parts = np.split(np.array(words, dtype), sorted(cuts))
    events = join([decoder(part.tobytes()) for part in parts])
    columns = events.t.view(np.int64), events.x, events.y, events.on
    return list(zip(*(column.tolist() for column in columns), strict=True))


def slow_unwrap(last, reading, bits, fall):
    if last is None:
        return reading
    period = 1 << bits
    step = reading - last % period
    return last + step + period * ((step < -fall) - (step > period - period // 256))


def slow_evt2(words, masks):
    high, events = None, []
    for word, mask in zip(words, masks, strict=True):
        if word >> 28 == 8:
            high = slow_unwrap(high, word & 0xFFFFFFF, 28, 2**27 - 1)
        elif word >> 28 < 2 and high is not None:
            t, x, y = high * 64 + (word >> 22 & 63), word >> 11 & 2047, word & 2047
            events += [(t, x + bit, y, bool(word >> 28)) for bit in range(32) if mask >> bit & 1]
    return events


def slow_evt3(words):
    high = y = start = None
    low, on, events = 0, False, []
    for word in words:
        kind, value = divmod(word, 4096)
        found = []
        if kind < 2:
            y = value % 2048 if kind == 0 else None
        elif kind == 2:
            found = [(value % 2048, value >= 2048)]
        elif kind == 3:
            start, on = value % 2048, value >= 2048
        elif kind in (4, 5) and start is not None:
            width = 12 if kind == 4 else 8
            found = [(start + bit, on) for bit in range(width) if value >> bit & 1]
            start += width
        elif kind == 6:
            low = value
        elif kind == 8 and (new := slow_unwrap(high, value, 12, 2047)) != high:
            high, low = new, 0
        if high is not None and y is not None:
            events += [(high * 4096 + low, x, y, polarity) for x, polarity in found]
    return events


def words_of(kinds, bits):
    value = st.integers(0, 2**bits - 1) | st.sampled_from([0, 1, 2**bits - 1])
    return st.lists(st.builds(lambda kind, rest: kind << bits | rest, st.sampled_from(kinds), value), min_size=8)


cuts = st.lists(st.integers(0, 30), max_size=5)


@quick
@given(words_of([0, 1, 0, 1, 8, 8, 10, 14, 15], 28), cuts)
def test_evt2_follows_the_specification_in_any_blocks(words, cuts):
    assert decode(Evt2(), words, "<u4", cuts) == slow_evt2(words, [1] * len(words))


@quick
@given(words_of([0, 1, 8, 10], 28), st.randoms(), st.booleans(), cuts)
def test_evt21_follows_the_specification_in_any_blocks(words, random, legacy, cuts):
    masks = [random.choice([0, 1, 2**31, random.getrandbits(32)]) for _ in words]
    pairs = zip(masks, words, strict=True) if legacy else zip(words, masks, strict=True)
    records = [upper << 32 | lower for upper, lower in pairs]
    assert decode(Evt21(legacy), records, "<u8", cuts) == slow_evt2(words, masks)


@pytest.mark.parametrize("seed", range(20))
def test_evt3_follows_the_specification_in_any_blocks(seed):
    random = np.random.default_rng(seed)
    kinds = random.choice([0, 0, 0, 1, 2, 2, 3, 4, 4, 5, 6, 6, 7, 8, 8, 10, 14, 15], 500)
    values = np.where(random.random(500) < 0.5, random.integers(0, 4096, 500), random.choice([0, 1, 4095], 500))
    words = (kinds << 12 | values).tolist()
    expected = slow_evt3(words)
    assert len(expected) > 100
    assert decode(Evt3(), words, "<u2", random.integers(0, 500, 10 * seed)) == expected


def test_events_before_the_first_time_word_are_dropped_not_put_at_zero():
    assert decode(Evt2(), [0x10000001, 0x80D9D8D0, 0x10000002], "<u4") == [(0xD9D8D0 << 6, 0, 2, True)]
    assert decode(Evt3(), [0x6005, 1, 0x2001, 0x8B2D, 0x6001, 0x2002], "<u2") == [(0xB2D001, 2, 1, False)]


def test_a_small_step_back_of_the_evt2_clock_is_no_wrap():
    assert [event[0] for event in decode(Evt2(), [0x80000005, 1, 0x80000004, 1], "<u4")] == [320, 256]


@pytest.mark.parametrize(("fall", "wraps"), [(17, 0), (2047, 0), (2048, 1)])
def test_the_evt3_clock_wraps_only_when_it_falls_by_half_its_range(fall, wraps):
    events = decode(Evt3(), [0x8000 + 3000, 1, 0x2001, 0x8000 + 3000 - fall, 0x2002], "<u2")
    assert events[1][0] - events[0][0] == (4096 * wraps - fall) * 4096


def test_the_evt3_clock_runs_on_when_the_words_around_its_wrap_are_missing():
    events = decode(Evt3(), [0x8FFD, 0x6005, 1, 0x2001, 0x8001, 0x6001, 0x2002], "<u2")
    assert [event[0] for event in events] == [0xFFD005, 0x1001001]


def test_evt3_vectors_that_run_on_never_wrap_back_onto_the_sensor():
    events = decode(Evt3(), [0x8000, 0, 0x3000, *[0x4000] * 5462, 0x4001], "<u2")
    assert events[0][1] >= 2**16


def test_the_dat_clock_wraps_after_71_minutes():
    records = [2**32 - 1 | 5 << 32 | 7 << 46 | 1 << 60, 3 | 16383 << 32]
    assert decode(Dat(2), records, "<u8", [1]) == [(2**32 - 1, 5, 7, True), (2**32 + 3, 16383, 0, False)]


def test_nmnist_overflow_records_add_time_and_are_no_events():
    records = [[7, 15, 0x80, 2, 0x8E], [0, 240, 0, 0, 0], [33, 0, 0x7F, 0xFF, 0xFF]]
    assert decode(Nmnist(), records, "u1", [2]) == [(654, 7, 15, True), (2**23 - 1 + 2**13, 33, 0, False)]


@quick
@given(st.lists(st.integers(-(2**20), 2**30), min_size=1), cuts)
def test_a_counter_recovers_any_walk_with_short_steps(steps, cuts):
    walk = 2**20 + np.cumsum(steps)
    counter = Counter(32)
    parts = [counter.unwrap(part) for part in np.split(walk % 2**32, sorted(cuts))]
    assert np.concatenate(parts).tolist() == walk.tolist()
