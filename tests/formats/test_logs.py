"""A line with a stamp is an event, whatever follows it."""

import io
import random
from datetime import datetime, timedelta

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.formats.chunk import concatenate
from streamhawk.formats.read import open_events

START = datetime(2017, 6, 9, 21, 30)
ELAPSED = np.cumsum([0, *np.random.default_rng(3).integers(1, 4000, 149)]).tolist()
MESSAGES = [
    "link up",
    "job 4 done in 3 s; status ok",
    'GET "/a, then /b',
    "a|b|c\td",
    "retry at 2001-02-03 04:05:06, or 1700000000",
    "-3 EST 12.5",
    "caf\xe9 " + "word " * 90,
    "",
]
TRACEBACK = (
    'Traceback (most recent call last):\n  File "a.py", line 3\n\n12 34\nValueError: bad date 2001-02-03 04:05:06\n'
)
# Each has the level ERROR or INFO, and the program "db" or "web", if it names them.
LOGS = {
    "syslog": "{d:%b} {d.day:2} {d:%T} box {program}[{i}]: {message}",
    "RFC 5424": "<34>1 {d:%FT%T}.000Z box su - ID47 - {message}",
    "journal": "{d:%FT%T}+0000 box {program}[7]: {message}",
    "Python": "{d:%F %T},000 {level} {program} {message}",
    "Python with dashes": "{d:%F %T},000 - {program} - {level} - {message}",
    "Python with colons": "{level}:root:{d:%F %T}:{message}",
    "loguru": "{d:%F %T}.000 | {level:8} | {program}:run:7 - {message}",
    "log4j": "{d:%F %T},000 {level} [main thread] {program}: {message}",
    "thread first": "[{thread}] {d:%F %T} {level} {program}: {message}",
    "level on the right": "{level:>5} {d:%F %T} {program}: {message}",
    "Spark": "{d:%y/%m/%d %T} {level} {program}: {message}",
    "Hadoop": "{d:%y%m%d %H%M%S} {i} {level} {program}: {message}",
    "Android": "{d:%m-%d %T}.000  1702  {i:4} D {program}: {message}",
    "glog": "I{d:%m%d %T}.000000 {i} main.cc:7] {message}",
    "Apache errors": "[{d:%a %b %d %T %Y}] [notice] {message}",
    "access": '10.0.{i}.1 - - [{d:%d/%b/%Y:%T} +0000] "GET /{i} HTTP/1.1" 200 {message}',
    "Windows": "{d:%F %T}, Info                  CBS    {message}",
    "bars": "{d:%Y%m%d}-{d.hour}:{d.minute}:{d.second}:0|Step|{i}|{message}",
    "proxy": "[{d:%m.%d %T}] app.exe - host:80 {message}",
    "logfmt": 'time="{d:%FT%T}Z" level=info msg="{message}"',
    "colours": "\x1b[32m{d:%F %T}\x1b[0m {level} {message}",
    "file name first": "api.log.1.2017-05-16_13:55:31 {d:%F %T}.000 25746 {level} {program} [req-1] {message}",
    "cluster": "{i}7 node-{i} hw {epoch} 1 {message}",
    "two stamps": "- {epoch} {d:%Y.%m.%d} dn{i} {d:%b %d %T} dn/dn {message}",
    "audit": "type=SYSCALL msg=audit({epoch}.000:{i}): {message}",
    "dmesg": "[{s:12.6f}] usb 1-1: {message}",
    "seconds": "{s:.3f} {level} {message}",
    "time of day": "{d:%T}.000 [main] {level} {program} - {message}",
    "twelve hours": "{d:%m/%d/%Y %I:%M:%S %p} {level} {message}",
}


def log(style, start=START, elapsed=ELAPSED, extra=""):
    chance, lines = random.Random(0), []
    for i, s in enumerate(elapsed):
        d = start + timedelta(seconds=s)
        fields = {"level": "INFO" if i % 3 else "ERROR", "program": "web" if i % 2 else "db"}
        fields |= {"thread": chance.choice(["main", "pool 1", "a b c"]), "message": chance.choice(MESSAGES)}
        epoch = int((d - datetime(1970, 1, 1)).total_seconds())
        lines.append(LOGS[style].format(d=d, s=s, i=i, epoch=epoch, **fields) + "\n" + extra * (i % 9 == 4))
    return "".join(lines)


@pytest.mark.parametrize("style", LOGS)
def test_every_stamped_line_is_an_event(style, read):
    start = START.replace(day=19) if style == "twelve hours" else START
    events = read("starting up\n" + log(style, start, extra="  at a.b(C.java:12)\nCaused by: x, y\n"))
    assert (events.times.tolist(), events.description.format) == (ELAPSED, "log")
    assert "no events of their own: 35." in events.description.notes[-1]


@pytest.mark.parametrize("style", [style for style, line in LOGS.items() if "{program}" in line])
def test_the_level_and_the_program_can_be_named(style, read):
    has_level = "{level" in LOGS[style]
    events = read(log(style), key="program", where=["level=ERROR"] * has_level)
    assert events.keys.tolist() == ["web" if i % 2 else "db" for i in range(0, len(ELAPSED), 3 if has_level else 1)]


def test_words_can_be_named_by_their_numbers(read):
    assert read(log("Python"), time=0, key=1).keys[:2].tolist() == ["ERROR", "INFO"]
    assert set(read(log("syslog"), key="host").keys) == {"box"}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_traceback_belongs_to_the_event_before_it(ending, read):
    events = read(log("Python", extra=TRACEBACK * 20).replace("\n", ending).encode("cp1252"))
    assert events.times.tolist() == ELAPSED
    assert "such as line 10, a time stands in the text" in events.description.notes[-1]


def test_no_part_of_a_longer_stamp_far_down_is_lost(read, refusal):
    lines = [f"2024-03-14 09:30:00 INFO line {i}\n" for i in range(40_000)]
    assert read("".join(lines) + "2024-03-14 09:30:00.123456789 INFO x").times[-1] == 0.123456789
    assert "line 40001" in refusal("".join(lines) + "2024-03-14 09:30:00 +0100 INFO x")
    assert "line 40001: the time '2024-03-34" in refusal("".join(lines) + "2024-03-34 09:30:00 INFO x")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", [datetime(2022, 12, 30), datetime(2024, 2, 27)])
def test_syslog_runs_across_new_year_and_a_leap_day(start, order, read):
    events = read("".join(log("syslog", start).splitlines(keepends=True)[::order]))
    assert events.times.tolist() == ELAPSED
    assert "--year" in events.description.notes[0]


def test_a_year_can_be_given_and_pauses_may_be_long(read, refusal):
    days = [0, 1, 150, 400, 401]
    events = read(log("syslog", datetime(2019, 11, 5), [day * 86400 for day in days]), year=2019)
    assert (events.origin, (events.times / 86400).tolist()) == (np.datetime64("2019-11-05"), days)
    assert "29 February, which 2023 did not have" in refusal(log("syslog", datetime(2024, 2, 27)), year=2023)


def test_a_late_line_at_new_year_stays_in_its_year(read):
    elapsed = [*range(15), 22, 19, *range(23, 40)]
    assert read(log("syslog", datetime(2022, 12, 31, 23, 59, 40), elapsed)).times.tolist() == sorted(elapsed)


def test_any_spelling_can_be_given(read):
    text = "".join(f"{START + timedelta(seconds=s):day %j of %Y, %Hh%Mm%S} up {s}\n" for s in ELAPSED)
    events = read(text, time_format="day %j of %Y, %Hh%Mm%S")
    assert (events.origin, events.times.tolist()) == (np.datetime64(START), ELAPSED)


def test_a_log_is_read_live_line_by_line():
    class Pipe:
        lines = iter(log("syslog", datetime(2022, 12, 30), extra=TRACEBACK).encode().splitlines(keepends=True))

        def read(self, size):
            return next(self.lines, b"")

    chunks = list(open_events(Pipe()).chunks())
    times = concatenate(chunks).times
    assert (len(chunks), ((times - times[0]) / np.timedelta64(1, "s")).tolist()) == (len(ELAPSED), ELAPSED)


@pytest.mark.parametrize(
    "content",
    [
        "Started 2024-03-14 09:30:00 by Bob\nStopped 2024-03-14 10:30:00\ntime\n" + "{t}\n",
        "Started 2024-03-14 09:30:00 by Bob\nStopped 2024-03-14 10:30:00\n" + "{t}\n",
        "a,{t},fine\n",
        "{t} left\n",
    ],
)
def test_a_table_with_a_dated_title_or_a_label_is_no_log(content, seconds):
    *top, row = content.splitlines(keepends=True)
    events = sh.read_events(io.StringIO("".join(top) + "".join(row.format(t=t) for t in seconds)))
    assert events.times.tolist() == seconds.tolist() and events.description.format != "log"


def test_a_date_in_another_spelling_is_a_part_of_a_message(read):
    assert read(log("access", extra=TRACEBACK)).times.tolist() == ELAPSED


def test_unusual_spaces_hide_no_stamp(read):
    assert read(log("syslog").replace(" ", "\xa0", 3)).times.tolist() == ELAPSED


def test_a_second_stamp_can_be_named(read):
    rows = (f"{START:%F %T} {START + timedelta(seconds=s):%F %T} done\n" for s in ELAPSED)
    assert read("".join(rows), time=1).times.tolist() == ELAPSED


def test_a_table_at_the_end_of_a_log_does_not_replace_it(read):
    assert read(log("Python") + "time,value\n" + "1.5,2\n" * 90).times.tolist() == ELAPSED


def test_a_header_may_name_the_words(read):
    events = read("Date Time Severity Source Message\n" + log("Python"), key="severity")
    assert (events.times.tolist(), events.keys[:2].tolist()) == (ELAPSED, ["ERROR", "INFO"])


def test_a_banner_with_a_date_is_no_event(read):
    events = read("Saved on 2024-01-01 10:00:00 by Bob\n" + log("Python"))
    assert events.times.tolist() == ELAPSED and "such as line 1," in events.description.notes[0]


def test_a_cell_after_a_stamp_is_not_its_fraction(read):
    rows = (f"INFO,{START + timedelta(seconds=s):%F %T},{s % 7},up\n" for s in ELAPSED)
    assert read("".join(rows)).times.tolist() == ELAPSED
