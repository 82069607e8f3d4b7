"""``--where`` and dotted paths."""

import json

import pandas as pd
import pytest

import streamhawk as sh
from streamhawk.formats.where import Condition


@pytest.mark.parametrize(
    ("text", "matching", "others"),
    [
        ("a=3", [3, 3.0, "3", "3.0", " 3 "], [4, "x", None, True, "03", [3]]),
        ("a == 007", ["007"], ["7", "7.0"]),
        ("a=1", [1], [True]),
        ("a=true", [True, "True", "true"], [False, 1, None]),
        ("a=ON", ["ON"], ["on", "OFF", None]),
        ("a!=ON", ["OFF", None, 3], ["ON"]),
        ("a=null", [None, "", "null"], [0, False]),
        ("a='x = y'", ["x = y"], ["x"]),
        ("a=9007199254740993", [2**53 + 1, "9007199254740993"], [2**53]),
        ("a>=2.5", [2.5, 3, "10"], [2, "x", None, True, float("nan")]),
        ("a<-1", [-2], [-1]),
        ("a>2024-03-14", ["2024-03-14 00:00:01", "2024-03-13T23:30-01:00"], ["2024-03-14T00:30+01:00", 5, "x"]),
    ],
)
def test_what_a_condition_matches(text, matching, others):
    condition = Condition.parse(text)
    assert condition.field == "a"
    assert [value for value in matching + others if condition.holds(value)] == matching


@pytest.mark.parametrize("where", ["a", "=3", "!=3", "a=>3", "level>WARN", 5, {"a": 1}])
def test_what_is_no_condition_is_refused(where, refusal):
    assert "--where" in refusal("t\n1\n", where=where)


ROWS = pd.DataFrame({"time": [1.0, 2, 4, 8, 16], "side": list("abaab"), "size": [0.5, 3, 2.5, 10, 7]})
SAVED = {
    "csv": lambda rows: rows.to_csv(index=False),
    "decimal commas": lambda rows: rows.to_csv(index=False, sep=";", decimal=","),
    "json": lambda rows: rows.to_json(orient="records", lines=True),
    "parquet": lambda rows: rows.to_parquet(),
}


@pytest.mark.parametrize("way", SAVED)
def test_all_conditions_must_hold(way, read):
    events = read(SAVED[way](ROWS), where=["side=a", "size>=2.5", "time<100"], key="side")
    assert (events.origin, events.times.tolist(), events.keys.tolist()) == (4, [0, 4], ["a", "a"])
    assert "left out 3 rows" in events.description.notes[-1]


def test_a_row_that_is_left_out_needs_no_time(read):
    assert (
        len(read('{"type": "hello"}\n{"type": "trade", "t": 1}\n{"type": "trade", "t": 2}\n', where="type=trade")) == 2
    )


def test_a_condition_that_nothing_meets_is_named(refusal):
    assert "none of its 5 rows matches --where 'side=c'" in refusal(SAVED["csv"](ROWS), where="side=c")
    assert "--where 'colour' names no column" in refusal(SAVED["csv"](ROWS), where="colour=red")


def test_a_dotted_path_goes_to_any_depth_and_into_arrays(read):
    records = ({"a": {"b.c": {"d": {"e": {"f": t}}}}, "at": [t % 2, "xy"[t > 2]]} for t in (1, 2, 3, 5))
    events = read("\n".join(map(json.dumps, records)), time="a.b.c.d.e.f", key="at.1", where="at.0=1")
    assert (events.times.tolist(), events.keys.tolist()) == ([0, 2, 4], ["x", "y", "y"])
    with pytest.raises(sh.InputError, match="names no column"):
        read('{"t": 1, "a": {"b": 2}}\n{"t": 2}\n', key="a.c")
