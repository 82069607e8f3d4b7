"""``streamhawk fit``."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.keyed.table import MAX_KEYS
from tests import truth
from tests.views import support
from tests.views.support import HOSTILE, QUICK, write_table

OPTIONS = {"beta": 4, "order": 2, "loss": "least-squares"}


@pytest.fixture
def file(tmp_path):
    return write_table(tmp_path / "events.csv", support.stream())


def records(result):
    assert result.status == 0, result.err
    return [json.loads(line) for line in result.out.splitlines()]


def figures(text, name):
    line = re.search(rf"^{name}  +(.*)", text, re.MULTILINE)[1].replace("95%", "")
    return [float(figure) for figure in re.findall(r"\d+\.?\d*", line)]


def test_the_summary_has_the_truth_its_intervals_and_a_verdict(run, tmp_path):
    times = support.stream(8000)
    status, out, _ = run("fit", write_table(tmp_path / "a.csv", times[::-1]), "--unit", "s")
    assert status == 0 and f"{len(times):,} events over 2.22 h" in out
    assert "time column 't', unit s" in out and "\x1b" not in out
    for name, true in (("baseline", 1.0), ("branching ratio", 0.5)):
        value, low, high = figures(out, name)
        assert low < value < high and abs(value - true) < high - low < 0.15
    assert figures(out, "time scale")[0] == pytest.approx(1000 * np.log(2) / 4, rel=0.15)
    assert re.search(r"^fit +The model (fits|is close)", out, re.MULTILINE)


def test_a_regular_stream_is_said_not_to_fit(run, tmp_path):
    times = np.random.default_rng(0).gamma(6, size=1000).cumsum()
    assert "does not fit: events are more regular" in run("fit", write_table(tmp_path / "a.csv", times)).out


def test_a_step_in_the_rate_comes_with_a_caution(run, tmp_path):
    times = np.append(support.stream(), 1500 + support.stream(seed=1, baseline=5))
    out = run("fit", write_table(tmp_path / "a.csv", times), *QUICK).out
    assert re.search(r"^alarms .*change.*the first at 15\d\d\.\d{1,3}$", out, re.MULTILINE)
    assert "The stream changed on the way" in out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (QUICK, OPTIONS),
        ([*QUICK, "--half-life", "5m", "--start", "-20"], OPTIONS | {"half_life": 300, "start": -20}),
        ([*QUICK, "--max-branching", "0.3", "--solver", "scs"], OPTIONS | {"max_branching": 0.3, "solver": "scs"}),
        ([*QUICK, "--resolution", "100ms", "--ties", "merge"], OPTIONS | {"resolution": 0.1, "ties": "merge"}),
        (["--timescales", "50ms,2"], {"timescales": (0.05, 2)}),
    ],
)
def test_the_record_is_the_model_of_the_python_function(run, file, flags, options):
    (record,), model = records(run("fit", file, "--json", *flags)), sh.fit(support.stream(), **options)
    assert (record["type"], record["key"], record["n_events"]) == ("model", None, model.n_events)
    assert record["branching_interval"] == pytest.approx(model.branching_interval(), rel=1e-4)
    assert sh.HawkesModel.from_dict(record).kernel([0, 0.5]) == pytest.approx(model.kernel([0, 0.5]), rel=1e-4)
    assert record["baseline"] == pytest.approx(model.baseline, rel=1e-4) and record["fit"]["verdict"]


def test_each_key_gets_the_model_of_its_own_events(run, tmp_path):
    times, names = support.keyed(["k10", "k2", "007"])
    path = write_table(tmp_path / "a.csv", np.append(times, 3.0), np.append(names, "lone"))
    result = run("fit", path, "--key", "name", "--json", *QUICK)
    assert [record["key"] for record in records(result)] == ["007", "k2", "k10"]
    assert "no model for key 'lone'" in result.err
    for record in records(result):
        model = sh.fit(times[names == record["key"]], **OPTIONS)
        assert (record["n_events"], record["baseline"]) == (model.n_events, pytest.approx(model.baseline, rel=1e-6))
    assert re.search(r"^warning +lone: No model", run("fit", path, "--key", "name", *QUICK).out, re.MULTILINE)


def test_a_network_shows_its_adjacency_with_targets_in_rows(run, tmp_path):
    out = run("fit", write_table(tmp_path / "a.csv", *support.network()), "--channel", "name", *QUICK[:2]).out
    header, *rows = (line.split() for line in out[out.index("to \\ from") :].splitlines()[:4])
    assert header[3:] == [row[0] for row in rows] == ["a", "b", "c"]
    shown = [[0 if cell == "." else float(cell) for cell in row[1:]] for row in rows]
    assert np.array(shown) == pytest.approx(truth.adjacency(support.LINKS), abs=0.1)
    value, low, high = figures(out, "a -> b")
    assert low < value < high and value == shown[1][0]


def test_each_key_may_be_a_network_of_its_own_channels(run, tmp_path):
    rows = [
        f"{time},{key},{name}"
        for key, names in (("east", "abc"), ("west", "xyz"))
        for time, name in zip(*support.network(list(names), 300), strict=True)
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["t,site,name", *rows]))
    flags = [path, "--key", "site", "--channel", "name", *QUICK]
    assert [record["channels"] for record in records(run("fit", *flags, "--json"))] == [list("abc"), list("xyz")]
    assert re.search(r"east.*a -> b.*west.*x -> y", run("fit", *flags).out, re.DOTALL)


def test_a_tile_that_dies_is_named_and_each_tile_fits_one_line_of_a_terminal(run, tmp_path):
    out = run("fit", *support.write_camera(tmp_path / "camera.npy")).out
    assert "in 5 streams" in out and "1 stream raised alarms: tile-x0-y1 (silence)." in out
    assert [len(line) <= 80 for line in out.splitlines() if line.startswith("tile-")] == [True] * 5


@pytest.mark.parametrize("flag", ["--key", "--channel"])
def test_hostile_labels_show_as_text(run, tmp_path, flag):
    names = [*HOSTILE[2:], "<script>", "a\x1b[2Jb", "a\nb"]
    path = write_table(tmp_path / "[red]\x1b.csv", *support.keyed(names))
    out = run("fit", path, flag, "name", *QUICK).out
    assert "\x1b" not in out and r"[red]\x1b.csv" in out
    assert all(f"\n{name}  " in out for name in [*names[:-2], r"a\x1b[2Jb", r"a\nb"])


def test_a_terminal_gets_a_progress_bar_and_a_pipe_does_not(on_terminal, run, file):
    status, out, err = on_terminal("stderr", "fit", file, "--json", *QUICK)
    assert status == 0 and json.loads(out)["type"] == "model"
    assert "solving" in err and "100%" in err
    assert "100%" not in run("fit", file, *QUICK).err


def test_standard_input_is_read_and_any_locale_can_print_the_result():
    table = "t,name\n" + "".join(f"{time},é\n" for time in support.stream())
    command = [sys.executable, "-m", "streamhawk", "fit", "-", "--key", "name", *QUICK]
    done = subprocess.run(
        command, input=table.encode(), capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0 and rb"\xe9" in done.stdout


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("t\n", [], "no events"),
        ("t\n1\n", [], "not enough events"),
        ("t,k\n1,a\n2,b\n", ["--key", "k"], "no key has a model"),
        ("t\n1\n2\nx\n4\n", [], "line 4"),
        ("t\n1\n2\n3\n", ["--key", "nope"], "nope"),
        ("t\n1\n2\n3\n", ["--start", "2"], "--on-late drop"),
        ("t\n1\n2\n3\n", ["--order", "99"], "order"),
        ("t\n1\n2\n3\n", ["--beta", "nan"], "beta"),
        ("t\n1\n2\n3\n", ["--half-life", "soon"], "--half-life"),
        ("t,c\n1,a\n2,b\n3,z\n", ["--channel", "c", "--channels", "a,b"], "'z'"),
        ("t,c\n1,a\n2,b\n3,a\n", ["--channels", "a,b"], "--channel"),
        ("t,c\n" + "".join(f"{i},c{i}\n" for i in range(999)), ["--channel", "c"], "more channels than the limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_one_line_with_its_cause(run, tmp_path, text, flags, cause):
    (path := tmp_path / "a.csv").write_text(text)
    status, out, err = run("fit", path, *flags, "--report", tmp_path / "a.html")
    assert (status, out) == (2, "") and list(tmp_path.iterdir()) == [path]
    assert err.splitlines()[-1].startswith("error: ") and cause in err


def test_too_many_keys_are_refused(run, tmp_path):
    numbers = np.arange(MAX_KEYS + 1)
    status, _, err = run("fit", write_table(tmp_path / "a.csv", numbers / 3, numbers), "--key", "name")
    assert status == 2 and "more keys than the limit" in err


@pytest.mark.parametrize(
    ("name", "cause"), [("events.csv", "overwrite"), (".", "regular file"), ("no/a.html", "folder")]
)
def test_a_bad_place_for_the_report_is_refused_first(run, file, name, cause):
    before = file.read_bytes()
    status, out, err = run("fit", file, "--report", file.parent / name)
    assert (status, out) == (2, "") and cause in err and file.read_bytes() == before


def test_what_was_left_out_is_counted(run, file):
    file.write_text(file.read_text() + "oops\n")
    out = run("fit", file, "--skip-bad-rows", "--start", "100", "--on-late", "drop", *QUICK).out
    assert "1 bad row skipped" in out and f"were dropped: {np.sum(support.stream() < 100)}." in out
