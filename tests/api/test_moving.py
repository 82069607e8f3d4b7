"""Every use of a model whose baseline moves agrees with the same intensity."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import streamhawk as sh
from streamhawk.api.records import model_record
from tests import truth
from tests.api.support import assert_close, assert_same_model, dated, fed, moving, network
from tests.truth import DAY


@cache
def fitted(name="cycle and drift"):
    times = moving(name)[1]
    return sh.fit(times[times < 12 * DAY], start=0, end=12 * DAY), times


def test_within_the_fit_the_intensity_is_the_baseline_plus_the_kernel():
    model, times = fitted()
    at = np.append(np.random.default_rng(0).uniform(0, 12 * DAY, 40), times[5:9])
    expected = model.baseline_at(at) + truth.intensity(at, times, 0, model.kernel)
    assert_close(model.intensity(at, times[::-1]), expected)
    assert model.intensity(at[0], times) == pytest.approx(expected[0]) and isinstance(model.baseline_at(5.0), float)
    assert_close(model.triggered(times[::-1])[::-1][5:9], 1 - model.baseline_at(at[-4:]) / expected[-4:])
    assert model.triggered(times).mean() == pytest.approx(0.4, abs=0.03)
    assert model.baseline_at(np.linspace(0, 12 * DAY, 20_000)).mean() == pytest.approx(model.baseline, rel=0.02)


@pytest.mark.parametrize("start", [3 * DAY, 11.9 * DAY, 13 * DAY], ids=["inside", "across the end", "after"])
@pytest.mark.parametrize("name", ["cycle and drift", "nights", "step"])
def test_likelihood_and_residuals_are_those_of_the_intensity_by_quadrature(name, start):
    (model, times), end = fitted(name), start + 0.45 * DAY
    scored = times[(times > start) & (times <= end)]
    steps = np.array(model.to_dict()["courses"][0]["edges"])
    edges = np.unique(np.r_[start, scored, np.arange(start // 75 + 1, end // 75 + 1) * 75, steps.clip(start, end), end])
    at, weights = truth.quadrature(edges, nodes=12)
    running = np.append(0, np.cumsum((weights * model.intensity(at, times)).reshape(-1, 12).sum(axis=1)))
    expected = np.log(model.intensity(scored, times)).sum() - running[-1]
    assert model.log_likelihood(times, start=start, end=end) == pytest.approx(expected, abs=0.02)
    first = np.searchsorted(times, start, "right")
    residuals = model.residuals(times)[first : first + len(scored) - 1]
    assert residuals == pytest.approx(np.diff(running[np.searchsorted(edges, scored)]), abs=2e-3)


def test_beyond_the_fit_the_level_follows_the_events():
    model, times = fitted("daily")
    later = moving("daily")[0]
    more = np.sort(np.concatenate([later.simulate(14 * DAY, seed) for seed in (1, 2, 3)]))
    tripled = np.r_[times[times < 12 * DAY], more[more >= 12 * DAY]]
    assert model.residuals(tripled)[-5000:].mean() == pytest.approx(1, abs=0.05)
    assert stats.kstest(model.residuals(times)[-2500:], "expon").pvalue > 0.01


def test_simulation_draws_from_the_same_baseline():
    model, _ = fitted()
    times, edges = model.simulate(12 * DAY, seed=0), np.linspace(0, 12 * DAY, 49)
    expected = model.baseline_at(np.linspace(0, 12 * DAY, 48 * 200)).reshape(48, -1).mean(axis=1) * DAY / 4
    assert np.histogram(times, edges)[0] == pytest.approx(expected / (1 - model.branching_ratio), abs=150)
    assert stats.kstest(model.residuals(times), "expon").pvalue > 0.01


@pytest.mark.parametrize("name", ["nights", "cycle and drift"])
def test_forecasts_follow_the_cycle_and_their_intervals_cover(name):
    (process, times), live, inside, errors = moving(name, count=40_000, days=20), sh.HawkesIdentifier(), [], []
    for now in np.arange(8, 19.7, 0.3) * DAY:
        live.update_many(times[live.n_events : np.searchsorted(times, now)])
        live.advance(now)
        forecast, count = live.forecast(6 * 3600), np.sum((times > now) & (times <= now + 6 * 3600))
        errors.append(forecast.mean - process.baseline(now + np.arange(21_600)).sum() / 0.6)
        low, high = forecast.quantile([0.05, 0.95])
        inside.append(low <= count <= high)
    assert np.mean(np.abs(errors)) < 0.12 * 500 and np.mean(inside) > 0.8
    assert pickle.loads(pickle.dumps(forecast)).quantile(0.05) == low and live.forecast(0).mean == 0


def test_a_pause_does_not_lower_the_level():
    live = fed(moving("step")[1])
    before = live.forecast(3600).mean
    live.pause(live.now)
    live.advance(live.now + 5 * DAY)
    assert live.forecast(3600).mean == pytest.approx(before, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"half_life": 3 * DAY, "timezone": "America/New_York"}], ids=["plain", "more"])
def test_chunks_solves_and_checkpoints_change_nothing(options):
    times, live = dated(moving(count=45_000, days=20)[1]), sh.HawkesIdentifier(**options)
    for part in np.split(times, [5, 4000, 32_767, 33_000, 40_000]):
        live.update_many(part)
        live.solve(), live.forecast(60)
        saved = pickle.dumps(live)
        assert len(saved) < 512_000
        live = pickle.loads(saved)
    whole = fed(times, **options).solve()
    assert_same_model(live.solve(), whole)
    assert_close(live.model.baseline_at(times[::100]), whole.baseline_at(times[::100]), 1e-6)


def test_a_model_and_its_record_are_stored_with_their_baseline():
    (model, times), at = fitted(), np.linspace(-DAY, 20 * DAY, 500)
    values, record = json.loads(json.dumps(model.to_dict())), json.dumps(model_record(model))
    assert values["format"] == 2 and sh.HawkesModel.from_dict(values) == model == pickle.loads(pickle.dumps(model))
    assert sh.HawkesModel.from_dict(values).log_likelihood(times) == pytest.approx(model.log_likelihood(times))
    assert sh.HawkesModel.from_dict(json.loads(record)).baseline_at(at) == pytest.approx(model.baseline_at(at), rel=0.1)
    assert len(record) < 8000 and json.loads(record)["period"] == DAY


@pytest.mark.parametrize(
    "change",
    [
        {"levels": [-1.0]},
        {"edges": [1.0]},
        {"share": 2.0},
        {"timezone": "../etc/passwd"},
        {"profiles": [{"period": 1.0, "values": [0.0, 1.0]}]},
        {"profiles": [{"period": 1.0, "values": []}]},
        {"profiles": [{"period": 1.0, "values": [1.0]}, {"period": 1e9, "values": [1.0]}]},
    ],
    ids=str,
)
def test_a_stored_baseline_that_cannot_be_is_refused(change):
    values = fitted()[0].to_dict()
    with pytest.raises(sh.CheckpointError):
        sh.HawkesModel.from_dict(values | {"courses": [values["courses"][0] | change]})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": "cyclic"}, "'auto' or 'constant'"),
        ({"period": 0}, "period"),
        ({"period": []}, "period"),
        ({"period": [1, 1e6]}, "within a factor"),
        ({"period": 24, "baseline": "constant"}, "baseline='auto'"),
        ({"period": 24, "loss": "least-squares"}, "likelihood"),
        ({"timezone": "Mars/Olympus"}, "Europe/Paris"),
        ({"timezone": 2}, "timezone"),
    ],
    ids=str,
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(sh.InputError, match=words):
        sh.HawkesIdentifier(**options)


def test_a_constant_model_answers_the_same_questions():
    times, labels = network(300)
    model, at = sh.fit(times, channels=labels), np.linspace(0, 50, 6).reshape(2, 3)
    assert model.period is None and (model.baseline_at(at) == model.baseline[:, None, None]).all()
    kernels = [lambda lags, j=j: model.kernel(lags)[1, j] for j in (0, 1)]
    expected = sum(truth.intensity(at.ravel(), times[labels == j], 0, kernels[j]) for j in (0, 1))
    assert_close(model.intensity(at, times, labels)[1].ravel(), model.baseline[1] + expected)
    assert model.triggered(times, labels)[0] == 0 and model.intensity([], [], []).shape == (2, 0)


@pytest.mark.parametrize("name", truth.moving_shapes(0))
def test_a_monitor_raises_no_instability_and_grows_quiet(name):
    _, times = moving(name, 0.35, 60_000, 28)
    alarms = sh.Monitor(sh.HawkesIdentifier(solve_every=None)).update_many(dated(times))
    assert "instability" not in [alarm.kind for alarm in alarms]
    assert len([alarm for alarm in alarms if alarm.time > dated(23 * DAY)]) <= 2 * (name == "weekly")


def test_a_learned_cycle_survives_a_restart():
    process, times = moving("nights", count=30_000, days=22)
    extra = process.simulate(22 * DAY, 5), process.simulate(22 * DAY, 6)
    times = np.sort(np.concatenate([times, *(own[own > 16.5 * DAY] for own in extra)]))
    monitor = sh.Monitor()
    monitor.update_many(dated(times[times < 16 * DAY]))
    alarms = monitor.update_many(dated(times[(times >= 16 * DAY) & (times < 19.7 * DAY)]))
    assert [alarm.kind for alarm in alarms] == ["burst", "change"]
    monitor = pickle.loads(pickle.dumps(monitor))
    since = np.sum((dated(times) > alarms[1].time) & (times < 19.7 * DAY))
    assert monitor.identifier.solve().period == DAY and monitor.identifier.model.n_events == pytest.approx(since, abs=1)
    assert monitor.update_many(dated(times[times >= 19.7 * DAY])) == []
    assert monitor.advance(dated(22.2 * DAY)[()]) == []
    assert [alarm.kind for alarm in monitor.advance(dated(22.4 * DAY)[()])] == ["silence"]
