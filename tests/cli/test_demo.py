"""``streamhawk demo``."""

import re


def test_the_estimate_closes_in_on_the_truth(run):
    status, out, _ = run("demo", "--seed", "7")
    rows = [line.split() for line in out.splitlines() if line.endswith("%")]
    errors = [float(row[-1].rstrip("%")) for row in rows]
    assert status == 0 and "\x1b" not in out and len(rows) > 5
    # One estimate from 250 events can be close by luck, so three are compared with three.
    assert errors[-1] < 4 and sum(errors[-3:]) < sum(errors[:3]) / 3
    assert abs(float(rows[-1][1]) - 1) < 0.05 and abs(float(rows[-1][2]) - 0.8) < 0.01


def test_a_terminal_also_gets_a_picture(on_terminal):
    status, out, _ = on_terminal("stdout", "demo")
    assert status == 0 and len(re.findall("[\u2801-\u28ff]", out)) > 500


def test_a_bad_seed_is_refused(run):
    assert run("demo", "--seed", "-1") == (2, "", "error: --seed -1 must not be negative\n")
