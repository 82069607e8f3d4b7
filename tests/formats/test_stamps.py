"""Dates, zones, epoch stamps and units, against the standard library."""

import io
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh

START = datetime(2021, 3, 9, 7, 5, 3)
STEPS = [0, 1, 65, 3600 * 6, 86400 * 5 + 17, 86400 * 40 + 3600 * 5, 86400 * 400]
SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S UTC",
    "%Y-%m-%d %H:%M:%S +0000 UTC",
    "%Y-%m-%d_%H-%M-%S",
    "%Y/%m/%d %H:%M:%S",
    "%Y.%m.%d %H:%M:%S",
    "%Y:%m:%d %H:%M:%S",
    "%Y%m%d %H:%M:%S",
    "%Y%m%dT%H%M%SZ",
    "%Y%m%d%H%M%S",
    "%Y年%m月%d日 %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%d-%m-%Y %H:%M:%S",
    "%d.%m.%Y, %H:%M:%S",
    "%d.%m.%y %H.%M.%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %H:%M:%S",
    "%H:%M:%S %d/%m/%Y",
    "%d %b %Y %H:%M:%S",
    "%d-%b-%y %H:%M:%S",
    "%d%b%Y:%H:%M:%S",
    "%B %d, %Y at %I:%M:%S %p",
    "%b %d, %Y @ %H:%M:%S.%f",
    "%A, %d %B %Y %H:%M:%S",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S +0000 %Y",
    "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
    "[%d/%b/%Y:%H:%M:%S +0000]",
]


def column(values, name="time"):
    return f"{name};size\n" + "".join(f"{value};1\n" for value in values)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("layout", [column, "\n".join])
def test_common_spellings_of_dates(spelling, layout, read):
    events = read(layout([(START + timedelta(seconds=step)).strftime(spelling) for step in STEPS]))
    assert events.times.tolist() == STEPS
    assert events.origin == np.datetime64(START)


@pytest.mark.parametrize(
    "text",
    [
        "3/24/2021 1:05 PM",
        "24th March 2021, 1:05 p.m.",
        "24. März 2021 13:05",
        "2021-3-24 13:05",
        "２０２１－０３－２４ １３：０５",
        "3/24/2021, 1:05:00\u202fPM",
        "2021-03-24T18:35+05:30",
        "2021-03-24 05:05 -08",
        "2021-03-24 09:05:00 EDT",
        "2021-03-24T14:05+01:00[Europe/Paris]",
        "2021-03-24 14:05 Europe/Paris",
        "2021-03-24 13:04:60",
    ],
)
def test_one_moment_in_other_spellings(text, read):
    assert read(column([text] * 2)).origin == np.datetime64("2021-03-24T13:05")


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.datetimes(datetime(1000, 1, 2), datetime(9000, 1, 1)), st.integers(-14 * 60, 14 * 60)),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d %B %Y %I:%M:%S.%f %p %z"]),
)
def test_any_date_with_any_offset(moments, spelling):
    dates = [moment.replace(tzinfo=timezone(timedelta(minutes=offset))) for moment, offset in moments]
    events = sh.read_events(io.StringIO(column(date.strftime(spelling) for date in dates)))
    assert events.origin == np.datetime64(min(dates).astimezone(UTC).replace(tzinfo=None))
    assert events.times == pytest.approx(sorted((d - min(dates)).total_seconds() for d in dates), rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "2021-02-29 10:00",
        "2021-13-01 10:00",
        "2021-03-00 10:00",
        "2021-03-04 24:01",
        "2021-03-04 10:60",
        "2021-03-04 13:00 PM",
        "2021-03-04 10:00 tomorrow",
        "0000-00-00 00:00:00",
        "0001-01-01 00:00:00",
        "9999-12-31 23:59:59",
        "10:00:00",
        "1614852000",
    ],
)
def test_what_is_no_date_is_a_bad_row(text, refusal):
    assert f"line 3: the time '{text}'" in refusal(column(["2021-03-04 09:00", text, "2021-03-04 11:00"]))


def test_day_or_month_first_is_asked_and_never_guessed(read, refusal):
    content = column(["01/02/2021 10:00", "01/03/2021 10:00"])
    assert "'01/02/2021 10:00'" in refusal(content) and "--day-first or --month-first" in refusal(content)
    assert read(content, day_first=True).times[-1] == 28 * 86400
    assert read(content, day_first=False).times[-1] == 86400
    assert "line 4" in refusal(column(["13/02/2021", "14/02/2021", "02/15/2021"]))
    assert "year first" in refusal(column(["21-03-04 10:00", "21-03-05 10:00", "21-03-06 10:00"]))


@pytest.mark.parametrize("through_pipe", [False, True])
def test_a_date_at_the_far_end_settles_the_order(through_pipe, save):
    content = column(["02/01/2021 10:00:00"] * 100_000 + ["02/13/2021 10:00:00"])
    events = sh.read_events(io.StringIO(content) if through_pipe else save(content))
    assert (len(events), events.times[-1]) == (100_001, 12 * 86400)
    assert events.description.notes == ["Dates were read with the month first."]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", [datetime(2021, 3, 27, 22, tzinfo=UTC), datetime(2021, 10, 30, 22, tzinfo=UTC)])
def test_local_times_across_a_change_of_clocks(start, order, read):
    steps = range(0, 6 * 3600, 700)
    local = [(start + timedelta(seconds=step)).astimezone(ZoneInfo("Europe/Paris")) for step in steps]
    events = read(column(date.strftime("%F %T") for date in local[::order]), timezone="Europe/Paris")
    assert events.times.tolist() == list(steps)
    assert events.origin == np.datetime64(start.replace(tzinfo=None))
    assert read(column(date.strftime("%F %T %Z") for date in local[::order])).times.tolist() == list(steps)


def test_doubts_about_zones(read, refusal):
    assert "Europe/Paris" in refusal(column(["2021-03-28 01:30", "2021-03-28 02:30"]), timezone="Europe/Paris")
    mixed = column(["2021-03-04T10:00Z", "2021-03-04T12:00", "2021-03-04T13:00Z"])
    assert "line 3" in refusal(mixed) and "--timezone" in refusal(mixed)
    assert read(mixed, timezone="Europe/Paris").times.tolist() == [0, 3600, 10800]
    assert "--timezone" in refusal(column(["2021-03-04 10:00 IST"] * 2))
    india = read(column(["2021-03-04 10:00 IST"] * 2), timezone="Asia/Kolkata")
    assert india.origin == np.datetime64("2021-03-04T04:30")


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_epoch_units_are_told_by_size_and_stay_exact(unit, scale, read):
    events = read(column(1_614_852_000 * scale + step for step in (0, 1, 7)))
    assert events.times.tolist() == [0, 1 / scale, 7 / scale]
    assert events.origin == np.datetime64("2021-03-04T10:00")
    assert f"unit {unit} (epoch)" in events.description.summary()


def test_fractions_of_epoch_seconds_keep_their_tick(read):
    assert read(column(["1614852000.001", "1614852000.002", "1614852000.1"])).times.tolist() == [0, 0.001, 0.099]
    assert read(column(["1614852000.000000001", "1614852000.000000004"])).times.tolist() == [0, 3e-9]


def test_a_counter_that_passes_a_billion_is_no_date(read):
    events = read(column(range(0, 4 * 10**9, 10**7 + 1)))
    assert (events.description.unit, events.times[1]) == (None, 10**7 + 1)


@pytest.mark.parametrize("stray", [0, 1614852005, 1614852005000000])
def test_a_stray_value_among_epoch_stamps_is_a_bad_row(stray, refusal):
    assert "line 4" in refusal(column([1614852000000, 1614852001000, stray, 1614852009000]))


def test_epoch_stamps_that_a_spreadsheet_rounded(refusal):
    assert "spreadsheet" in refusal(column(["1.61485E+12", "1.61485E+12", "1.61486E+12"]))


@pytest.mark.parametrize(
    ("name", "options", "last"),
    [
        ("time", {}, 1500),
        ("time", {"unit": "milliseconds"}, 1.5),
        ("time", {"unit": "d"}, 1500 * 86400),
        ("time_ms", {}, 1.5),
        ("Time (µs)", {}, 0.0015),
        ("t [min]", {}, 90_000),
        ("timeMs", {"unit": "s"}, 1500),
        ("time_min", {}, 1500),
    ],
)
def test_units_by_flag_or_by_name(name, options, last, read):
    assert read(column([500, 700, 2000], name), **options).times[-1] == last


def test_a_name_that_contradicts_the_stamps(refusal):
    assert "--unit" in refusal(column([1614852000000, 1614852001000], "time_s"))


def test_a_spreadsheet_s_day_numbers(read):
    assert read(column([44259.25, 44259.5, 44261], "Date")).times.tolist() == [0, 21600, 151200]
    assert read("Date,Time\n44259,23:59:00\n44260,00:01:00\n").times.tolist() == [0, 120]


@pytest.mark.parametrize(
    "values",
    [["09:30:00", "09:30:01.5", "10:00"], ["0:00.0", "0:01.5", "30:00.0"], ["23:59:00", "23:59:01,5", "24:29:00"]],
)
def test_clock_times_with_no_date(values, read):
    assert read(column(values)).times.tolist() == [0, 1.5, 1800]
    assert read(column(values[::-1])).times.tolist() == [0, 1.5, 1800]


def test_clock_times_that_pass_midnight_need_their_date(read, refusal):
    content = column(["23:58:00", "23:59:00", "00:01:00", "00:02:00"])
    assert "no date" in refusal(content)
    assert read(content, unit="s").times[1] == 60


def test_dates_beyond_the_range_of_nanoseconds_late_in_a_file(read):
    events = read(column(["2000-01-01 00:00:00"] * 60_000 + ["1600-01-01 00:00:00"]))
    assert events.origin == np.datetime64("1600-01-01")
    assert events.times[-1] == 146097 * 86400


@pytest.mark.parametrize("form", ["2021_03_04_12_00_{}", "2021-03-04 12h00m{}s", '="2021-03-04 12:00:{}"'])
def test_stamps_from_file_names_and_spreadsheet_formulas(form, read):
    events = read(f"id,time\n1,{form.format('07')}\n2,{form.format('19')}\n")
    assert (events.origin, events.times.tolist()) == (np.datetime64("2021-03-04T12:00:07"), [0, 12])


def test_a_refusal_tells_a_change_of_unit_from_an_unknown_spelling(refusal):
    assert "looks like epoch ms" in refusal("time\n1700000000\n1700000001\n1700000002\n1700000003000\n")
    assert "known spelling" in refusal("size,time\n1.5,2023-W01-4\n2.5,2023-W01-5\n")
