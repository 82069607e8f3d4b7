"""Marks, recovery and certificates, through the commands."""

import json
import re

import numpy as np
import pytest

import streamhawk as sh
from tests import marked, truth
from tests.views.support import write_table


@pytest.fixture
def catalogue(tmp_path):
    """Every 50th magnitude is missing."""
    times, marks = marked.catalogue()
    rows = [f"{t},{mark if index % 50 else ''}" for index, (t, mark) in enumerate(zip(times, marks, strict=True))]
    (path := tmp_path / "quakes.csv").write_text("\n".join(["t,mag", *rows]))
    return path, len(times[::50])


def test_fit_tells_what_marks_do_and_how_many_are_missing(run, catalogue):
    out = run("fit", catalogue[0], "--mark", "mag").out
    for mark, factor in re.findall(r"with (?:the mark )?([\d.]+) triggers ([\d.]+) times", out):
        assert float(factor) == pytest.approx(marked.productivity(float(mark)), rel=0.25)
    assert "Marks matter" in out and re.search(rf"warning +{catalogue[1]} of the [\d,]+ events had no mark", out)


def test_fit_says_when_marks_do_not_matter(run, tmp_path):
    times, marks = marked.catalogue()
    path = write_table(tmp_path / "a.csv", times, np.random.default_rng(0).permutation(marks))
    assert "The marks were not found to change" in run("fit", path, "--mark", "name").out


def test_marks_go_from_fit_through_simulate_to_watch(run, catalogue, tmp_path):
    (model := tmp_path / "model.json").write_text(run("fit", catalogue[0], "--mark", "mag", "--json").out)
    marked.assert_learned_marks(sh.HawkesModel.from_dict(json.loads(model.read_text())))
    (feed := tmp_path / "feed.jsonl").write_text(run("simulate", model, "--duration", 6000, "--seed", 0).out)
    records = [json.loads(line) for line in run("watch", feed, "--mark", "mark").out.splitlines()]
    marked.assert_learned_marks(sh.HawkesModel.from_dict(records[-1]))


def test_recovery_goes_from_fit_through_simulate_to_watch(run, tmp_path):
    path = write_table(tmp_path / "a.csv", marked.spikes())
    out = run("fit", path, "--unit", "s").out
    assert float(re.search(r"a dead time of ([\d.]+) ms", out)[1]) == pytest.approx(4, rel=0.1)
    assert "recoveries" not in run("fit", path, "--json", "--recovery", "off").out
    (model := tmp_path / "model.json").write_text(run("fit", path, "--json").out)
    (feed := tmp_path / "feed.txt").write_text(run("simulate", model, "--duration", 100, "--seed", 0).out)
    marked.assert_learned_dead_time(sh.HawkesModel.from_dict(json.loads(run("watch", feed).out.splitlines()[-1])))


def test_a_timer_is_told_by_its_period_and_jitter(run, tmp_path):
    out = run("fit", write_table(tmp_path / "a.csv", marked.heartbeat()), "--unit", "s").out
    period, jitter = re.search(r"a timer: an event comes every ([\d.]+) s, with a jitter of (\d+) ms", out).groups()
    assert float(period) == pytest.approx(marked.PERIOD, abs=0.15)
    assert float(jitter) == pytest.approx(1000 * marked.JITTER, rel=0.2)


@pytest.mark.parametrize("command", ["fit", "watch"])
def test_least_squares_refuses_marks(run, catalogue, command):
    status, out, err = run(command, catalogue[0], "--mark", "mag", "--loss", "least-squares")
    assert (status, out) == (2, "") and "marks need loss" in err


@pytest.mark.parametrize("command", ["fit", "watch"])
def test_records_carry_their_proof_on_request(run, tmp_path, command):
    path, lags = write_table(tmp_path / "a.csv", truth.DELAYED.simulate(1000, 0)), np.linspace(0, 4, 30)
    assert "certificate" not in run(command, path, "--json").out
    record = json.loads(run(command, path, "--json", "--certificates").out.splitlines()[-1])
    proved = 0
    for part in record["components"]:
        pair = [np.reshape(rows, (len(rows),) * 2) for rows in part["certificate"]]
        assert all(np.linalg.eigvalsh(matrix).min(initial=0) > -1e-12 for matrix in pair)
        proved += truth.certified_kernel(lags, part["beta"], *pair)
    parts = (
        part["weights"] @ truth.laguerre(lags, part["beta"], len(part["weights"])) for part in record["components"]
    )
    assert proved == pytest.approx(sum(parts), abs=1e-9) and proved.max() > 0.5
