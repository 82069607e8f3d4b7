"""``streamhawk demo``."""

import re

import pytest


def test_the_feed_is_learned_and_only_its_incident_raises_an_alarm(run):
    status, out, _ = run("demo", "--seed", "7")
    assert status == 0 and "\x1b" not in out
    pairs = re.findall(r"([\d.]+)(?:\ss)?\s\[([\d.]+)", out)
    assert [float(true) for _, true in pairs] == [30, 210, 0.4, 10.4]
    for found, true in pairs:
        assert float(found) == pytest.approx(float(true), rel=0.15)
    calm, _, incident = out.partition("a fault starts at 03:00")
    assert "ALARM" not in calm and re.search(r"ALARM at 03:[012]\d\. A burst", incident)


def test_a_terminal_gets_each_day_on_one_line(on_terminal):
    status, out, _ = on_terminal("stdout", "demo")
    days = re.findall(r"day \d+ +[▁-█]{48} +[\d,]+ +0\.\d\d", out)
    assert status == 0 and len(days) == 13 and max(map(len, days)) <= 80


def test_a_bad_seed_is_refused(run):
    assert run("demo", "--seed", "-1") == (2, "", "error: --seed -1 must not be negative\n")
