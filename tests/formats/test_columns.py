"""Which column is the time."""

import numpy as np
import pandas as pd
import pytest

RANDOM = np.random.default_rng(2)
SIZE = 200
STEPS = np.concatenate([[0], np.cumsum(RANDOM.integers(1, 9000, SIZE - 1))])
DATES = pd.Timestamp("2021-03-20 21:00:07") + pd.to_timedelta(STEPS, "s")
LATER = DATES + pd.to_timedelta(RANDOM.integers(1, 5000, SIZE), "s")
EPOCH = DATES.astype("int64") // 10**9
NOISE = RANDOM.random(SIZE).round(4) * 100
COUNT = np.arange(SIZE)
DAY, CLOCK = DATES.strftime("%Y-%m-%d"), DATES.strftime("%H:%M:%S")
CALENDAR = {"Year": DATES.year, "Month": DATES.month, "Day": DATES.day}


def table(columns, shuffle=False):
    frame = pd.DataFrame(columns if isinstance(columns, dict) else dict(enumerate(columns)))
    frame = frame.sample(frac=1, random_state=0) if shuffle else frame
    return frame.to_csv(index=False, header=isinstance(columns, dict))


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("columns", "chosen"),
    [
        ({"id": COUNT, "t": STEPS}, "t"),
        ({"": COUNT, "spike_times": STEPS, "amplitude": NOISE}, "spike_times"),
        ({"updated": LATER, "time": DATES}, "time"),
        ({"local_timestamp": EPOCH + NOISE, "timestamp": EPOCH}, "timestamp"),
        ({"trade_id": EPOCH * 1000 + COUNT, "filled": EPOCH}, "filled"),
        ({"response_time": NOISE, "seen": DATES}, "seen"),
        ({"time": NOISE, "timestamp": DATES}, "timestamp"),
        ({"birth_date": DAY[::-1], "created_at": DATES}, "created_at"),
        ({"date": DAY, "created_at": DATES}, "created_at"),
        ({"export_time": DATES[0], "onset": STEPS}, "onset"),
        ({"index": DATES, "size": NOISE}, "index"),
        ({"datetime": DATES, "timestamp": EPOCH}, "timestamp"),
        ({"date": DAY, "time": CLOCK}, "date,time"),
        ({"Uhrzeit": CLOCK, "Datum": DATES.strftime("%d.%m.%Y")}, "Datum,Uhrzeit"),
        ({"Date": DAY + " 00:00:00", "Time": DATES.strftime("%I:%M:%S %p")}, "Date,Time"),
        ({"DATE": DATES.strftime("%Y%m%d"), "TIME": DATES.strftime("%H%M%S").astype(int)}, "DATE,TIME"),
        ({"date": DAY, "time": CLOCK, "duration": CLOCK[::-1], "zone": "north"}, "date,time"),
        ({**CALENDAR, "Time": CLOCK}, "Year,Month,Day,Time"),
        ({**CALENDAR, "Time": CLOCK, "Timestamp": EPOCH - 9 * 3600}, "Timestamp"),
        ({**CALENDAR, "Hr": DATES.hour, "Min": DATES.minute, "Sec": DATES.second}, "Year,Month,Day,Hr,Min,Sec"),
        ({"date": DAY, "time": CLOCK, "tz": "+02:00"}, "date,time,tz"),
        ({"sec": EPOCH, "nanosec": 5000, "size": NOISE}, "sec,nanosec"),
        ([COUNT, STEPS + 0.5], "1"),
        ([COUNT + 1_500_000_000, EPOCH, NOISE], "1"),
        ([COUNT % 4, DAY, CLOCK], "1,2"),
        ([COUNT // 50, STEPS + 0.5], "1"),
    ],
)
def test_the_time_is_found(columns, chosen, shuffle, read):
    events = read(table(columns, shuffle))
    assert events.description.time == chosen
    assert events.times.tolist() == STEPS.tolist()
    assert read(table(columns, shuffle), time=chosen).times.tolist() == STEPS.tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"start_time": DATES, "end_time": LATER},
        {"start_time": STEPS, "end_time": STEPS + 1},
        {"created": EPOCH, "updated": EPOCH + 3600},
        {"pickup": DATES, "dropoff": LATER},
        {"time": DATES, "timestamp": LATER},
        {"t1": STEPS, "t2": STEPS * 2},
        {"a": STEPS + 0.5, "b": STEPS * 1.5},
        {"date": DAY, "start_time": CLOCK, "end_time": LATER.strftime("%H:%M:%S")},
        {"date": DAY, "time": DATES.hour * 3600.5},
        [STEPS, np.cumsum(NOISE)],
        [NOISE, NOISE[::-1]],
    ],
)
def test_equally_likely_columns_are_left_to_the_user(columns, refusal):
    assert "could each be the time: choose one with --time" in refusal(table(columns))


@pytest.mark.parametrize(
    "columns",
    [
        {"id": STEPS},
        {"index": COUNT, "price": NOISE},
        {"Unnamed: 0": COUNT, "label": "a"},
        {"event_id": EPOCH, "label": "a"},
        {"order": COUNT * 3 + COUNT % 2, "price": NOISE},
        {"intervals": NOISE},
        [COUNT, ["a"] * SIZE],
    ],
)
def test_an_index_or_a_measurement_is_never_the_time(columns, refusal):
    assert "--time" in refusal(table(columns))


def test_an_unreadable_time_does_not_give_way_to_another_column(refusal):
    assert "line 2: the time 'noon'" in refusal(table({"time": "noon", "updated": LATER}))


def test_columns_are_named_loosely_or_by_number(read, refusal):
    content = table({"Start Time (s)": STEPS, "End Time (s)": STEPS * 2, "Unit": COUNT % 2})
    for name in ("End Time (s)", "end_time", " END TIME ", 1, "1"):
        assert read(content, time=name).times[-1] == 2 * STEPS[-1]
    assert read(content, time=0, key="unit").keys[:3].tolist() == ["0", "1", "0"]
    assert "'End Time (s)'" in refusal(content, time="finish")
    assert "--channel 3 names no column" in refusal(content, time=0, channel=3)
    assert "0 or 1" in refusal("t,t\n1,2\n3,4\n", time="t")
    assert "do not make a stamp" in refusal(content, time="0,1")


def test_unnamed_parts_of_a_date_are_taken_from_the_year_down(read):
    content = table([*CALENDAR.values(), DATES.hour, DATES.minute, DATES.second + 0.5])
    assert read(content, time="0,1,2,3,4,5").times.tolist() == STEPS.tolist()


def test_an_identifier_in_one_word_is_not_the_time(refusal, seconds):
    assert "--time" in refusal("userid\n" + "".join(f"{int(t)}\n" for t in seconds))
