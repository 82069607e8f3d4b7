"""Gaps and counts are not the times of events, and no row is lost above the others."""

import json

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.formats.chunk import concatenate, split_by_key
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events

GAPS = np.random.default_rng(5).exponential(2, 200).round(3)
COUNTS = np.random.default_rng(5).poisson(2, 100)


def listed(values):
    return "".join(f"{value}\n" for value in values)


@pytest.mark.parametrize("name", ["time_since_last_event", "ISI", "inter-arrival time", "gap"])
def test_gaps_are_added_up_if_their_name_says_so(name, read):
    events = read(f"id,{name}\n" + listed(f"{i},{gap}" for i, gap in enumerate(GAPS)))
    assert events.origin + events.times == pytest.approx(np.cumsum(GAPS))
    assert "added up" in events.description.notes[0]


@pytest.mark.parametrize("top", ["", "delta\n", "x\n"])
def test_other_gaps_take_a_flag(top, read, refusal):
    assert "--gaps" in refusal(top + listed(GAPS))
    assert read(top + listed(GAPS), gaps=True).times[-1] == pytest.approx(GAPS[1:].sum())


def test_numbers_in_no_order_may_still_be_times(read, refusal, follow):
    assert read(listed(GAPS), **follow(refusal(listed(GAPS)), "time")).times[-1] == np.ptp(GAPS)
    assert "line 2: the gap '-1' is negative" in refusal("1\n-1\n2\n", gaps=True)


def test_each_key_adds_up_its_own_gaps_over_many_blocks(read):
    events = read("unit,isi_ms\n" + "a,100\nb,250\n" * 100_000, key="unit")
    assert [events.origin + events.times[events.keys == key][-1] for key in "ab"] == [10_000, 25_000]


def test_the_first_event_of_a_stream_needs_no_gap(read, refusal):
    assert read("unit,gap\na,\nb,NaN\na,2\nb,3\n", key="unit").times.tolist() == [0, 0, 2, 3]
    assert "line 3" in refusal("unit,isi\na,1\na,\na,2\n")


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]])
def test_marks_stay_with_their_events(order, save):
    rows = ["1;2,5;a", "2;;b", "4;NA;a", "8;-1;b"]
    path = save("time;mag;site\n" + listed(rows[i] for i in order))
    np.testing.assert_equal(sh.read_events(path, mark="mag").marks, [2.5, np.nan, np.nan, -1])
    whole = concatenate(list(open_events(path, ReadOptions(mark="mag", key="site")).sorted_chunks()))
    np.testing.assert_equal(dict(split_by_key(whole))["b"].marks, [np.nan, -1])


def test_a_mark_may_be_nested_and_must_be_a_number(read, refusal):
    content = listed(json.dumps({"t": t, "quake": {"mag": m}}) for t, m in enumerate([1.5, None, 3]))
    np.testing.assert_equal(read(content, mark="quake.mag").marks, [1.5, np.nan, 3])
    assert read(content).marks is None
    assert "line 3: the mark 'big' is not a finite number" in refusal("t,m\n1,2\n2,big\n", mark="m")


def test_times_go_before_gaps(read):
    rows = [{"time_since_last_event": gap, "time_since_start": t} for gap, t in zip(GAPS, GAPS.cumsum(), strict=True)]
    assert read(json.dumps(rows)).description.time == "time_since_start"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("has_zeros", [True, False])
def test_counts_are_spread_over_their_intervals(has_zeros, order, read, refusal, follow):
    rows = [f"{np.datetime64('2024-03-14T00:00:00') + 10 * i},{n}" for i, n in enumerate(COUNTS) if n or has_zeros]
    content = "time,count\n" + listed(rows[::order])
    events = read(content, **follow(refusal(content), "count"))
    since = events.times + (events.origin - np.datetime64("2024-03-14")) / np.timedelta64(1, "s")
    assert np.bincount((since // 10).astype(int), minlength=100).tolist() == COUNTS.tolist()
    assert np.mean(since % 10) == pytest.approx(5, abs=0.7) and len(set(since)) == len(since)
    assert len(read(content, **follow(refusal(content), "time"))) == len(rows)


@pytest.mark.parametrize("top", ["", "count\n"])
def test_counts_with_no_times_are_one_unit_apart(top, read, refusal, follow):
    events = read(top + listed(COUNTS), **follow(refusal(top + listed(COUNTS)), "count"))
    assert np.bincount((events.origin + events.times).astype(int), minlength=101)[1:].tolist() == COUNTS.tolist()


def test_gaps_in_one_row(read, refusal):
    assert "--gaps" in refusal(" ".join(map(str, GAPS)))
    assert read(" ".join(map(str, GAPS)), gaps=True).times[-1] == pytest.approx(GAPS[1:].sum())


@pytest.mark.parametrize("time", [str, lambda t: str(np.datetime64("2024-03-14T00:00:00") + int(t))])
def test_events_in_another_form_above_a_table_are_no_title(time, read, refusal, seconds):
    rows = [f"u{i},{time(t)}" for i, t in enumerate(seconds)]
    content = listed([*rows[:20], "user,time", *rows[20:]])
    assert "the 20 lines above line 21 look like events" in refusal(content)
    assert "left out" in read(content, skip_bad_rows=True).description.notes[0]
    settings = [f"Setting {name},{value}" for name, value in zip("abcdefgh", GAPS, strict=False)]
    assert len(read(listed([*settings, "user,time", *rows]))) == len(rows)


def test_each_key_has_its_own_intervals(read):
    content = "t,site,value\n" + listed(f"{60 * i + k},{k},{n}" for i, n in enumerate(COUNTS) for k in (0, 1))
    events = read(content, key="site", count="value")
    assert np.mean((events.origin + events.times)[events.keys == "0"] % 60) == pytest.approx(30, abs=4)


def test_a_column_that_may_hold_counts_draws_a_note(read):
    assert (
        "--count 'value'"
        in read("t,value\n" + listed(f"{5 * i},{n}" for i, n in enumerate(COUNTS))).description.notes[0]
    )
    assert not read(
        "t,count\n" + listed(f"{t},{n}" for t, n in zip(GAPS.cumsum(), COUNTS, strict=False))
    ).description.notes


@pytest.mark.parametrize("count", ["-1", "2.5", "", "many", "1e12"])
def test_what_is_no_count_is_a_bad_row(count, refusal):
    assert f"line 3: the count '{count}'" in refusal(f"t,n\n0,1\n5,{count}\n10,2\n", count="n")


def test_counts_past_the_limit_are_refused_before_they_are_spread(refusal):
    assert "over 1,000,000,000 events" in refusal("t,n\n" + listed(f"{i},9000000" for i in range(200)), count="n")
    assert "two rows" in refusal("t,n\n0,5\n", count="n")


@pytest.mark.parametrize("n_rows", [50, 5000])
def test_a_first_row_with_the_number_of_rows(n_rows, read, refusal):
    rows = listed(f"{i * i / 1e7:.7f} {i * i * 7919 % 1000}" for i in range(n_rows))
    events = read(f"{n_rows} 2.81\n{rows}")
    assert len(events) == n_rows and "row 1" in events.description.notes[0]
    assert "line 1: row 1 starts with 77" in refusal(f"77 2.81\n{rows}")
    assert len(read(f"77 2.81\n{rows}", skip_bad_rows=True)) == n_rows


def test_rows_of_another_shape_above_the_others_are_no_title(read, refusal, seconds):
    rows = [f"door,{t}" + ",a,b" * (i >= 30) for i, t in enumerate(seconds)]
    assert len(read(listed(rows), time=1)) == len(seconds)
    rows = [f"door,{t}" for t in seconds]
    assert "line 6" in refusal(listed([*rows[:5], "place,time", *rows[5:]]))
