"""Packed, split and shortened stamps. Wherever a message gives advice, the test follows it."""

import io
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh

START = datetime(2017, 6, 9, 9, 30)
MILLISECONDS = np.cumsum([0, *np.random.default_rng(4).integers(1, 60_000, 299)])


def table(header, row, stretch=1, unit=1):
    """Return a table, and its times. They are whole in ``unit`` milliseconds."""
    elapsed = MILLISECONDS * stretch // unit * unit
    lines = []
    for i, ms in enumerate(elapsed.tolist()):
        d = START + timedelta(milliseconds=ms)
        of_day = d.hour * 3600 + d.minute * 60 + d.second
        epoch = int((d - datetime(1970, 1, 1)).total_seconds())
        days = (d - datetime(1899, 12, 30)) / timedelta(days=1)
        fields = {"ms": d.microsecond // 1000, "hms": int(f"{d:%H%M%S}"), "x": i * 7919 % 1000}
        lines.append(row.format(d=d, i=i, of_day=of_day, epoch=epoch, days=days, datenum=days + 693960, **fields))
    return "\n".join([header] * bool(header) + lines) + "\n", elapsed / 1000


@pytest.mark.parametrize(
    ("header", "row", "stretch", "unit"),
    [
        ("Time|Volume", "{d:%H%M%S%f}000|{x}", 1, 1),
        ("time,size", "{hms}{ms:03},{x}", 1, 1),
        ("time,size", "{hms}{d:%f},{x}", 1, 1),
        ("time,size", "{hms}.{ms:03},{x}", 1, 1),
        ("", "{hms}", 1, 1000),
        ("time", "{hms}", 50, 1000),
        ("time", "{d.hour}{d:%M}", 5, 60_000),
        ("date,time", "{d:%Y%m%d},{hms}{ms:03}", 200, 1),
        ("date,time", "{d:%y%m%d},{d:%H%M%S}", 30, 1000),
        ("date,name,sec,nano", "{d:%m%d%y},A,{of_day},{ms}000000", 30, 1),
        ("sec;nano", "{of_day:,};{ms:,},000,000", 1, 1),
        ("date,seconds", "{d:%F},{of_day}.{ms:03}", 30, 1),
        ("tv_sec,tv_usec,size", "{epoch},{d.microsecond},{x}", 1, 1),
        ("time,ms", "{d:%F %T},{ms}", 1, 1),
        ("time,ms", "{d:%F %T},1{d.hour}", 1, 1000),
        ("timestamp,microseconds", "{epoch},{d.microsecond}", 1, 1),
        ("Date,Time,Millis", "{d:%F,%T},{ms}", 30, 1),
        ("date,ms_of_day,price", "{d:%Y%m%d},{of_day}{ms:03},{x}", 30, 1),
        ("", "{d:%Y%m%d},{hms},{x}.5", 30, 1000),
        ("year,month,day,dep_time", "{d:%Y,%m,%d},{d.hour}{d:%M}", 300, 60_000),
        ("month,day,time", "{d.month},{d.day},{d:%T}", 1000, 1000),
        ("year,doy,hour,minute", "{d:%Y,%j,%H,%M}", 1000, 60_000),
        ("time", "{d:%Y-%jT%T}", 1000, 1000),
        ("time,size", "{d:%y%m%d%H%M%S},{x}", 30, 1000),
        ("time,size", "{d:%y%m%d%H%M},{x}", 300, 60_000),
        ("time,size", "{d:%Y%m%d%H%M%S%f},{x}", 30, 1),
        ("", "{d:%y %m %d %H %M %S} 33.{x}", 1000, 1000),
        ("Id,Date,Time,Pid,Tid", "{i},{d:%m-%d},{d:%T}.{ms:03},1700,{x}", 30, 1),
        ("Month,Date,Time,Level", "{d:%b},{d.day},{d:%T},up", 300, 1000),
        ("Date,Day,Time", "{d:%b},{d.day},{d:%T}", 300, 1000),
        ("Date,Time,Half", "{d:%F},{d:%I:%M:%S},{d:%p}", 30, 1000),
        ("Id,Time", "{i},{d:%m.%d %T}", 30, 1000),
        ("Id,Time", "{i},{d:%d/%m %T}", 30, 1000),
        ("Id,Time", "{i},{d:%d %b %T}", 30, 1000),
        ("Id,Time", "{i},{d:%y-%m-%d %T}", 30, 1000),
        ("Id,Time", "{i},{d:%d.%m.%y %T}", 30, 1000),
        ("Id,Time", "{i},{d:%y%m%d %H%M%S}", 30, 1000),
        ("", "{d:%Y %m %d %H %M} {d.second:2}.{ms:03} {i} 33.1 2.{x}", 1000, 1),
        ("", "{d:%Y %m %d %H %M} 2.{x}", 1000, 60_000),
        ("yy,mm,dd,hh,mm,ss,mag", "{d:%y,%m,%d,%H,%M,%S},2.{x}", 1000, 1000),
        ("Time,Part", "{d:%Y%m%d}-{d.hour}:{d.minute}:{d.second}:{ms},step", 1, 1),
        ("Time,Part", "{d:%F %T}.{ms},step", 1, 1),
        ("id,timestamp", "{i},{days:.10f}", 30, 1000),
        ("id,time", "{i},{days:.11f}", 1, 1),
        ("t", "{datenum:.8f}", 30, 1000),
        ("time,size\n,-", "{d:%F %T},{x}", 1, 1000),
    ],
)
def test_the_whole_stamp_is_read(header, row, stretch, unit, read):
    content, times = table(header, row, stretch, unit)
    assert read(content).times == pytest.approx(times, abs=1e-6)


def test_a_time_of_day_is_joined_to_its_date_under_names_that_cannot_be_read(read):
    content, times = table("地震の発生日,地震の発生時刻,深さ", "{d:%Y/%m/%d},{d:%T}.{ms:03},{x} km", 1000)
    assert read(content.encode("shift_jis")).times == pytest.approx(times)


def test_a_fraction_with_no_seconds_is_a_bad_row(refusal):
    assert "line 3" in refusal("sec,nanosec\n5,100\n,200\n7,300\n")


def test_hours_packed_with_their_date_are_not_epoch_seconds(read):
    hours = [i * i // 50 + i for i in range(100)]
    events = read("time\n" + "".join(f"{START + timedelta(hours=hour):%Y%m%d%H}\n" for hour in hours))
    assert (events.times / 3600).tolist() == hours


def test_a_packed_clock_is_noticed_beyond_the_first_minute(read):
    clocks = [f"09{30 + ms // 60_000}{ms % 60_000:05}" for ms in range(0, 200_000, 10)]
    assert read("time\n" + "\n".join(clocks)).times[-1] == 199.99


@pytest.mark.parametrize("scale", [1, 10, 1000, 10**6])
@pytest.mark.parametrize("offset", [0, 93_000, 101_500_000])
def test_a_plain_count_is_not_taken_for_a_packed_clock_or_for_days(scale, offset, read):
    for values in (MILLISECONDS // 1000 * scale + offset, MILLISECONDS / scale + offset):
        events = read("time\n" + "\n".join(map(str, values.tolist())))
        assert events.times == pytest.approx(values - values[0]) or events.description.epoch


def test_a_part_that_may_belong_to_the_stamp_is_named(read, follow):
    content, times = table("time,size,ms", "{d:%F %T},{x},{ms}")
    assert read(content, **follow(read(content).description.notes[0], "time")).times == pytest.approx(times)


def test_a_date_beside_a_number_may_be_one_stamp(read, refusal, follow):
    content, times = table("date,time", "{d:%F},{of_day}", 30, 1000)
    assert read(content, **follow(refusal(content), "time")).times.tolist() == times.tolist()


@pytest.mark.parametrize(
    "row", ["{d:%y/%m/%d %T}", "{d:%y-%m-%d %I:%M:%S}.{ms:03} {d:%p}", "{d:%y%m%d %T}+00:00", "{d:%y%m%d,%H%M%S}"]
)
def test_within_one_day_both_readings_of_a_short_date_are_named(row, read, follow):
    content, _ = table("Date,Time", row) if "," in row else table("", row + " INFO up")
    events = read(content)
    assert events.origin == np.datetime64("2009-06-17T09:30") and "--day-first" in events.description.notes[0]
    assert read(content, **follow(events.description.notes[0], "time-format")).origin == np.datetime64(START)


def test_a_change_of_the_epoch_unit_within_a_file(read):
    stamps = [(1_735_688_653_000 + ms) * (1000 if i > 200 else 1) for i, ms in enumerate(MILLISECONDS.tolist())]
    events = read("time\n" + "\n".join(map(str, stamps)))
    assert events.times.tolist() == (MILLISECONDS / 1000).tolist() and "epoch us" in events.description.notes[0]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("zone", "start"), [("Europe/Paris", 1729980000), ("America/New_York", 1730602800)])
def test_an_hour_that_repeats_needs_its_zone(zone, start, order, read, refusal, follow):
    steps = range(0, 6 * 3600, 170)
    content = "time\n" + "".join(f"{datetime.fromtimestamp(start + s, ZoneInfo(zone)):%F %T}\n" for s in steps[::order])
    assert read(content, **follow(refusal(content), "timezone", 0)).times.tolist() == list(steps)
    assert read(content, **follow(refusal(content), "timezone")).times[-1] == steps[-1] - 3600


@pytest.mark.parametrize(
    ("header", "row", "time_format"),
    [
        ("time;size", "{d:%G-W%V-%u %T}.{ms:03};{x}", "%G-W%V-%u %T.%f"),
        ("", "{d:%Y%j%H%M%S}{ms:03},a", "%Y%j%H%M%S%3f"),
        ("size when", "{x} {d:%Ss%Mm%Hh@%d~%m~%Y}+{ms}", "%Ss%Mm%Hh@%d~%m~%Y+%3f"),
        ("when size", "{d:%Y %j %T}.{ms:03} {x}", "%Y %j %T.%f"),
        ("year,doy,clock", "{d:%Y,%j,%T}.{ms:03}", "%Y %j %T.%f"),
        ("stamp", "{d:%d%m%Y_%H%M%S}_{ms}", "%d%m%Y_%H%M%S_%3f"),
    ],
)
def test_any_spelling_can_be_given(header, row, time_format, read):
    content, times = table(header, row, 300)
    events = read(content, time_format=time_format)
    assert events.origin == np.datetime64(START) and events.times == pytest.approx(times, abs=1e-6)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)), min_size=2, max_size=5),
    st.sampled_from([("%Y", "%m", "%d"), ("%y", "%b", "%d"), ("%Y", "%j"), ("%G", "%V", "%u")]).flatmap(
        lambda date: st.permutations([*date, "%H", "%M", "%S", "%f"])
    ),
    st.sampled_from(["~", " ", "_", "/", "x"]),
)
def test_what_strftime_writes_is_read_back(dates, codes, mark):
    time_format = mark.join(codes)
    content = "size;time\n" + "".join(f"1;{date.strftime(time_format)}\n" for date in dates)
    events = sh.read_events(io.StringIO(content), time_format=time_format)
    assert events.origin == np.datetime64(min(dates))
    assert events.times[-1] == pytest.approx((max(dates) - min(dates)).total_seconds(), rel=1e-15)


@pytest.mark.parametrize(
    ("time_format", "cause"),
    [("%Q", "unknown code"), ("YYYY-MM-DD", "no codes"), ("%H:%H", "two codes"), ("%I:%M", "no %p"), ("%F", "line 2")],
)
def test_a_wrong_format_is_refused(time_format, cause, refusal):
    assert cause in refusal(table("time", "{d:%F %T}")[0], time_format=time_format)
