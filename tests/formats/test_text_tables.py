"""A table as people save it gives the events of a clean one, and a bad row is named."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import streamhawk as sh

SITES = ["Zürich", "São Paulo", "Oslo"]


def clean(seconds):
    rows = (f"{i + 1},{t:.3f},{SITES[i * i % 3]},{i * 37 % 11}.5\n" for i, t in enumerate(seconds))
    return "id,time,site,size\n" + "".join(rows)


def by_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def insert(text, position, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:position], line + "\n", *lines[position:]])


def quote(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


SAVED = {
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 with no mark": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "windows code page": lambda s: s.encode("cp1252"),
    "one stray byte": lambda s: s.encode().replace(b".5\n", b".5\x96\n", 2),
    "crlf": lambda s: s.replace("\n", "\r\n"),
    "cr": lambda s: s.replace("\n", "\r"),
    "cr cr lf": lambda s: s.replace("\n", "\r\r\n"),
    "mixed line ends": lambda s: s.replace("\n", "\r", 9).replace("\n", "\r\n", 9),
    "no last line end": str.rstrip,
    "end-of-file mark": lambda s: s + "\x1a",
    "tabs": lambda s: s.replace(",", "\t"),
    "bars": lambda s: s.replace(",", "|"),
    "semicolons": lambda s: s.replace(",", ";"),
    "decimal commas": lambda s: s.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda s: by_line(s, quote).replace(".", ","),
    "quotes": lambda s: by_line(s, quote),
    "spaces after commas": lambda s: s.replace(",", ", "),
    "spaces before quotes": lambda s: by_line(s, quote).replace(",", ", "),
    "aligned": lambda s: by_line(s, lambda x: "".join(f"{c:>14}" for c in quote(x).split(","))),
    "markdown": lambda s: insert(by_line(s, lambda x: f"| {x.replace(',', ' | ')} |"), 1, "|---|---|---|---|"),
    "code fence": lambda s: f"```csv\n{s}```\n",
    "title": lambda s: "Arrival times, March\n\n" + s,
    "padded title": lambda s: "Arrival times,,,\n,,,\n" + s,
    "export details": lambda s: "Start time,2021-03-04 12:00\nRows,120\nsep=,\n" + s,
    "group names": lambda s: "Event,,Place,\n" + s,
    "comments": lambda s: "# one, two, three, four\n% time\n" + insert(s, 50, "# half, 3") + "# end\n",
    "commented header": lambda s: "# made by a script\n# " + s,
    "units": lambda s: insert(s, 1, ",s,,kg"),
    "blank rows": lambda s: "\n" + insert(insert(s, 1, "  "), 9, ",,,") + "\n\n,,,\n",
    "repeated header": lambda s: insert(s, 30, "\ufeffid,time,site,size"),
    "names in capitals": lambda s: s.replace("id,time,site", " ID , Event Time , SITE "),
    "number sign for id": lambda s: s.replace("id,", "#,", 1),
    "trailing commas": lambda s: s.replace("\n", ",\n"),
    "trailing commas below the header": lambda s: s.replace(".5\n", ".5,\n"),
    "row names": lambda s: s.removeprefix("id,"),
    "short rows": lambda s: s.replace(",4.5\n", "\n"),
    "lines in a cell": lambda s: s.replace(",4.5\n", ',"a\n9,9.9,b,c\n""d"""\n'),
    "stray quotes": lambda s: s.replace(",4.5\n", ',"5\n').replace(",8.5\n", ',3" disk\n'),
    "no-break space": lambda s: s.replace("São Paulo", "São\xa0Paulo", 1),
    "newest first": lambda s: s[: s.index("\n") + 1] + "".join(s.splitlines(keepends=True)[:0:-1]),
    "unsorted": lambda s: s[: s.index("\n") + 1] + "".join(sorted(s.splitlines(keepends=True)[1:])),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_to_save_a_table_gives_the_same_events(way, read, seconds):
    events = read(SAVED[way](clean(seconds)), channel="site")
    assert events.times.tolist() == seconds.tolist()
    assert events.channels.tolist() == [SITES[i * i % 3] for i in range(len(seconds))]


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("", "{t}"),
        ("", "{t:.18e}"),
        ("", "{t:,.3f}"),
        ("", "{comma}"),
        ("", '"{t}"'),
        ("time\n", "{comma}"),
        ("Zeit\n", "{german}"),
        ("time\n", "{spaced}"),
        ("Neuron 12, second day\n\n", "{t}"),
        ("# rate: 100\n# time of day: noon\n", "{t}"),
        ("Recording 4\nspike_times\n", "{t}"),
        (",0\n", "{i},{t}"),
        ("", "{i},{t}"),
        ("", "{i} {t} {label}"),
        ("", "  {t:10.3f}\t {label}"),
        ("", "{comma};{label}"),
        ("", "{comma} {label}"),
        ("", "n{label},{t}"),
        ("", "{t},a;b"),
        ("Events\n", "{t},{label},x"),
        ("Rate,1000\nunit,time\n", "n{label},{t}"),
        ("room,time\n", "#room{label},{t}"),
        ("# t unit\n", "{t} {label}"),
        ("time,1,2\n", "{t},{label},0"),
    ],
)
def test_plain_lists_and_tables_with_no_header(top, row, read, seconds):
    def line(i, t):
        german = f"{t:_.3f}".replace(".", ",").replace("_", ".")
        comma = german.replace(".", "")
        return row.format(i=i, t=t, label=i * i % 3, comma=comma, german=german, spaced=german.replace(".", " "))

    events = read(top + "".join(line(i, t) + "\n" for i, t in enumerate(seconds)))
    assert events.times.tolist() == seconds.tolist()


@pytest.mark.parametrize("separator", [",", ", ", " ", "\t"])
def test_one_long_row_is_a_list_of_times(separator, read, seconds):
    assert read(separator.join(map(str, seconds))).times.tolist() == seconds.tolist()


def test_a_log_has_its_stamp_first_and_any_words_after(read):
    log = (
        "2021-03-04 12:00:00,250 INFO started 3 workers\n"
        "2021-03-04 12:00:01,500 WARN slow\n"
        "2021-03-04 12:00:03,000 INFO GET /a, then /b\n"
    )
    assert read(log).times.tolist() == [0, 1.25, 2.75]


@pytest.mark.parametrize("header", ["", "date time size\n", "time size\n"])
def test_white_space_inside_a_stamp_does_not_cut_it(header, read):
    rows = "2021-03-04 23:59:59 -3\n2021-03-05 00:00:01 4\n2021-03-05 00:00:04 -1\n"
    assert read(header + rows).times.tolist() == [0, 2, 5]


def test_other_code_pages_take_a_flag(read):
    content = "time,site\n1,Москва\n2,Тверь\n".encode("cp1251")
    assert "--encoding" in read(content, channel="site").description.notes[0]
    assert read(content, channel="site", encoding="cp1251").channels.tolist() == ["Москва", "Тверь"]


def test_a_comma_that_may_divide_a_number_or_two_columns(read, refusal):
    assert "--decimal" in refusal("1,5\n2,25\n4,75\n")
    assert read("1,5\n2,25\n4,75\n", decimal=",").times.tolist() == [0, 0.75, 3.25]
    assert read("1,5\n2,25\n4,75\n", time=1).times.tolist() == [0, 20, 70]


def test_a_mark_that_may_be_for_decimals_or_thousands(read, refusal):
    content = "time\tsite\n999\ta\n1,234\tb\n2,500\tc\n"
    assert "'1,234'" in refusal(content)
    assert read(content, decimal=".").times.tolist() == [0, 235, 1501]
    assert "--decimal" in refusal("time;size\n999;1,5\n1.234;2,5\n")


@pytest.mark.parametrize("line", [2, 3, 60, 122])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("7,soon,Oslo,1", "'soon'"),
        ("7,,Oslo,1", "missing"),
        ("7,NaN,Oslo,1", "'NaN'"),
        ("7,inf,Oslo,1", "'inf'"),
        ("7,1e999,Oslo,1", "'1e999'"),
        ("7,#DIV/0!,Oslo,1", "'#DIV/0!'"),
        ("7,12,5,Oslo,1", "5 fields"),
        ("7,12", "2 fields"),
        ("connection lost", "1 field"),
    ],
)
def test_a_bad_row_is_reported_by_line_or_counted(line, row, cause, read, refusal, seconds):
    content = insert(clean(seconds), line - 1, row)
    message = refusal(content)
    assert f"line {line}:" in message and cause in message and "--skip-bad-rows" in message
    events = read(content, skip_bad_rows=True)
    assert events.times.tolist() == seconds.tolist()
    assert events.description.skipped_rows == 1
    assert "1 bad row skipped" in events.description.summary()


@pytest.mark.parametrize(
    ("content", "line"),
    [("time\noops\n1\n2\n3\n", 2), ("NaN\n1\n2\n3\n", 1), ("1.x\n1\n2\n3\n", 1), ("1\ntime\n2\n3\n", 2)],
)
def test_a_bad_first_row_is_not_taken_for_a_title(content, line, refusal):
    assert f"line {line}:" in refusal(content)


def test_a_row_of_totals_is_not_an_event(refusal, read, seconds):
    assert "line 122: the row is a total" in refusal(clean(seconds) + f"Total,{seconds.sum()},,\n")
    assert len(read("kind,time\nTotal,1\nPartial,2\nPartial,4\nTotal,8\n")) == 4


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_far_into_a_file(ending, read, refusal):
    lines = ["# title", "time,note", *(f"{i * 0.25},{'x' * 30}" for i in range(90_000))]
    lines[500:500] = ["", '125.1,"two', 'lines"']
    lines[80_000] = "oops,x"
    assert "line 80001:" in refusal(ending.join(lines))
    assert len(read(ending.join(lines), skip_bad_rows=True)) == 90_000


def test_quoted_lines_survive_the_cuts_between_blocks(read):
    content = "time,note\n" + "".join(f'{i}.5,"{"a" * 20}\n7,{"b" * 20}\nc"\n' for i in range(50_000))
    assert read(content).times.tolist() == list(range(50_000))


def test_whole_numbers_may_be_followed_by_fractions(read):
    events = read("time\n" + "".join(f"{2 * i}\n" for i in range(300_000)) + "600000.5\n")
    assert (len(events), events.times[-1]) == (300_001, 600_000.5)


def test_what_pandas_and_numpy_write(tmp_path, seconds):
    stamps = pd.to_datetime((seconds * 1000).round(), unit="ms", origin="2021-03-28").tz_localize("UTC")
    pd.Series(1.5, stamps.tz_convert("Europe/Paris")).to_csv(tmp_path / "index.csv")
    pd.DataFrame({"lag": stamps - stamps[0]}).rename(columns={"lag": "t"}).to_csv(tmp_path / "elapsed.csv")
    (tmp_path / "printed.txt").write_text(pd.DataFrame({"time": seconds, "size": 2.5}).to_string())
    np.savetxt(tmp_path / "matrix.txt", np.c_[np.arange(120), seconds], header="id time")
    for path in tmp_path.iterdir():
        assert sh.read_events(path).times == pytest.approx(seconds, abs=1e-9), path.name


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "no events"), ("\n# nothing\n", "no events"), ("a,time\n", "no events"), ("a,b\nc,d\n", "line 2")],
)
def test_a_table_with_no_times_says_so(content, cause, refusal):
    assert cause in refusal(content)


def test_an_endless_line_is_refused(refusal):
    assert "line 3 is longer" in refusal(b"time\n1\n" + b"2" * (18 << 20))


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    notes=st.lists(st.text('ab ,;"\n\t|é', max_size=8), min_size=3, max_size=20),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    ending=st.sampled_from(["\n", "\r\n"]),
    time_first=st.booleans(),
)
def test_whatever_the_csv_module_writes_is_read_back(notes, delimiter, quoting, ending, time_first):
    text = io.StringIO()
    rows = [("time", "note"), *((i * 1.5, note) for i, note in enumerate(notes))]
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows(row if time_first else row[::-1] for row in rows)
    events = sh.read_events(io.StringIO(text.getvalue()), key="note")
    assert events.times.tolist() == [i * 1.5 for i in range(len(notes))]
    assert events.keys.tolist() == [note.strip() for note in notes]


WORDS = ["GET /a", "user bob logged in from 10.0.0.1", "error: a, b; c", "ok 3", "disk 93% full"]
EXPORTS = {
    "access log": ("", '10.0.0.{i} - - [{d:%d/%b/%Y:%T} +0100] "GET /{i} HTTP/1.1" 200 {i}', ""),
    "log with the level first": ("", "INFO {d:%F %T},000 {words}", ""),
    "log with epoch stamps": ("", "{epoch}.000 {words}", ""),
    "chat": ("", "[{d:%d/%m/%Y, %T}] Bob: {words}", ""),
    "kdb+": ("time,sym\n", "{d:%Y.%m.%d}D{d:%T}.000000000,X", ""),
    "Oracle": ("ID,CREATED\n", "{i},{d:%d-%b-%y %I.%M.%S}.000000000 {d:%p}", ""),
    "SAS": ("id,dt\n", "{i},{d:%d%b%y:%T}", ""),
    "psql": (" id | created_at\n----+-----\n", " {i:2} | {d:%F %T}+00", "(60 rows)\n"),
    "MySQL": ("+----+\n| ts |\n+----+\n", "| {d:%F %T} |", "+----+\n60 rows in set (0.00 sec)\n"),
    "R": ('"","when","x"\n', '"{i}",{d:%F %T},NA', ""),
    "pandas after a filter": (",x\n", "{gappy},{s}.5", ""),
    "Fortran": ("", "  {fortran}", ""),
    "posts": ("created_at,text\n", '{d:%a %b %d %T} +0000 {d:%Y},"hi\n\nthere, you\n#x"', ""),
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_what_other_tools_export(tool, read):
    top, row, end = EXPORTS[tool]
    elapsed = [i * (i + 500) for i in range(60)]

    def line(i, s):
        date, fortran = pd.Timestamp("2023-11-23 08:00") + pd.Timedelta(s, "s"), f"{s:.9E}".replace("E", "D")
        words, gappy = WORDS[i * i % 7 % 5], 7 * i + i % 3
        return row.format(i=i, s=s, d=date, epoch=date.value // 10**9, words=words, gappy=gappy, fortran=fortran)

    assert read(top + "".join(line(i, s) + "\n" for i, s in enumerate(elapsed)) + end).times.tolist() == elapsed


def test_the_hour_of_a_date_with_no_year_is_not_its_year(read):
    log = "Nov 13 08:00:00 host a\nNov 13 08:00:07 host b\nNov 13 09:00:00 host c\n"
    assert read(log).times.tolist() == [0, 7, 3600]
