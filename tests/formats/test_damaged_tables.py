"""A damaged table gives sorted, finite times or an InputError: no other exception and no warning."""

import contextlib
import io
import random
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest

import streamhawk as sh

pytestmark = pytest.mark.filterwarnings("error")

TABLES = {
    "numbers": "id;Zeit [s];site\n1;0,5;a\n2;1.204,25;b\n3;1.300;a\n",
    "epoch": "ts,site\n1700000000.123456789,a\n1700000003.5,b\n1700000009,a\n",
    "dates": "time,site\n2021-03-04T12:00:00.25+01:00,a\n2021-03-04T12:00:07Z,b\n5 Mar 2021 1:02 PM CET,a\n",
    "two columns": "date,time\n20211030,0000\n20211031,0346\n20211101,0733\n",
    "json": '{"data": [{"t": [1.5, 2], "key": "a"}, {"t": 4, "key": "b"}]}',
}
PIECES = [*'",;\t\n\r #-.:[]{}\0٣１', "e999", "9" * 25, "nan", "null", "\\ud800", "+99:99", str(-(2**63))]


@pytest.mark.parametrize("table", TABLES)
def test_random_damage_is_read_or_refused(table):
    chance, n_read = random.Random(0), 0
    for trial in range(150):
        text = TABLES[table]
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(PIECES) + text[at + chance.randrange(4) :]
        with contextlib.suppress(sh.InputError):
            times = sh.read_events(io.StringIO(text), skip_bad_rows=trial % 2 == 0).times
            assert np.isfinite(times).all() and (np.diff(times) >= 0).all(), text
            n_read += 1
    assert 0 < n_read < 150


def test_a_wide_digit_in_a_packed_time_of_day(read):
    assert len(read(TABLES["two columns"] + "20211101,0９33\n")) == 4


def test_a_zone_in_an_arrow_file_that_is_not_text(refusal):
    file = io.BytesIO()
    pa.feather.write_feather(pa.table({"t": pa.array([1, 2], pa.timestamp("s", "UTC"))}), file)
    assert "damaged" in refusal(file.getvalue().replace(b"UTC", b"UT\xcb"))


def test_a_piped_archive_whose_offsets_point_before_its_start():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("events.csv", "t\n1\n2\n")
    with pytest.raises(sh.InputError, match="cannot be opened"):
        sh.read_events(io.BytesIO(file.getvalue()[:-6] + b"\xff\0\0\0\0\0"))


# Each of these once took minutes or for ever, by backtracking or by comparing every pair of columns.
@pytest.mark.parametrize(
    "top",
    ["# a comment \r\n" * 200 + "time", "time" + "(" * 300_000, "# " + "1" * 300_000 + "x\ntime"],
    ids=["comments", "brackets", "digits"],
)
def test_a_long_top_is_passed(top, read):
    assert read(top + "\r\n1\r\n2.5\r\n").times.tolist() == [0, 1.5]


def test_a_very_wide_table_is_searched_by_its_names_alone(read, refusal):
    rows = "".join(",".join(map(str, row)) + "\n" for row in np.random.default_rng(0).integers(0, 999, (3, 3000)))
    assert "--time" in refusal(rows)
    assert read("size," * 2999 + "time\n" + rows).description.time == "time"


def test_a_table_of_many_dates_and_clocks_is_refused(refusal):
    assert "--time DATE,TIME" in refusal("".join(f"2021-03-0{day},12:00:0{day}," * 50 + "\n" for day in (1, 2, 3)))
