"""With no settings, triggering is told from cycles, drift and steps. benchmarks/baselines.py has many more seeds."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.api.support import assert_valid, dated, fed, moving
from tests.truth import DAY

PERIODS = {"daily": DAY, "weekly": 7 * DAY, "nights": DAY, "cycle and drift": DAY, "step": None}


@pytest.mark.parametrize(("ratio", "lag", "is_dated"), [(0.0, 1, True), (0.35, 120, False), (0.7, 10, True)])
@pytest.mark.parametrize("name", truth.moving_shapes(0))
def test_the_ratio_and_the_baseline_are_right(name, ratio, lag, is_dated):
    process, times = moving(name, ratio, 70_000, 28, seed=1, lag=lag)
    assert_valid(model := sh.fit(dated(times) if is_dated else times))
    assert model.branching_ratio == pytest.approx(ratio, abs=0.05) and not model.warnings
    assert model.baseline == pytest.approx(model.rate * (1 - ratio), rel=0.1)
    assert name not in PERIODS or model.period == PERIODS[name]
    at = np.linspace(0, 28 * DAY, 5000)
    assert (
        np.abs(model.baseline_at(dated(at) if is_dated else at) - process.baseline(at)).mean() < 0.15 * model.baseline
    )


@pytest.mark.parametrize(
    ("kernel", "baseline"),
    [(truth.POWER_LAW.kernel, 0.01), (truth.exponential(0.9, 1 / 1500), 0.004), (truth.exponential(0.0, 1), 0.03)],
    ids=["power law", "slow", "Poisson"],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_stationary_stream_keeps_its_long_memory_and_a_constant_baseline(kernel, baseline, seed):
    model = sh.fit(dated(truth.Process(baseline, kernel).simulate(28 * DAY, seed, burn_in=DAY)))
    assert model.branching_ratio == pytest.approx(kernel.mass, abs=0.06)
    assert model.period is None and model.to_dict()["format"] == 1


@pytest.mark.parametrize("unit", [1e-8, 1 / 3600, 37.0])
def test_a_strong_period_is_found_unaided_in_any_unit_and_can_be_named(unit):
    times = moving(count=40_000, days=20)[1] * unit
    for model in (sh.fit(times), sh.fit(times, period=DAY * unit)):
        assert model.period == pytest.approx(DAY * unit, rel=2e-3)
        assert model.branching_ratio == pytest.approx(0.4, abs=0.04)


def test_periods_that_are_no_multiples_of_one_another():
    def shape(t):
        return (1 + 0.6 * np.sin(2 * np.pi * t / 12.42)) * (1 + 0.5 * np.cos(2 * np.pi * t / 24))

    process = truth.moving_process(shape, truth.exponential(0.3, 200), 60_000, 1000)
    model, later = sh.fit(process.simulate(1000, 0), period=[24, 12.42]), np.linspace(1000, 1200, 999)
    assert model.baseline_at(later) == pytest.approx(process.baseline(later), rel=0.25)
    assert model.period == 24 and model.branching_ratio == pytest.approx(0.3, abs=0.03)


def test_a_cycle_follows_the_local_clock_through_summer_time():
    zone, start = ZoneInfo("Europe/Paris"), datetime(2024, 3, 17, tzinfo=UTC).timestamp()
    seconds = np.sort(start + np.random.default_rng(0).uniform(0, 28 * DAY, 60_000))
    times = seconds[[8 <= datetime.fromtimestamp(second, zone).hour < 18 for second in seconds]]
    model = sh.fit((times * 1e6).astype("M8[us]"), timezone="Europe/Paris")
    for month in (1, 7):
        rates = model.baseline_at([datetime(2025, month, 8, hour, 30, tzinfo=zone) for hour in range(7, 19)])
        assert rates[[0, -1]].max() < 0.05 * rates[1:-1].min()
        assert rates[1:-1].mean() == pytest.approx(60_000 / 28 / DAY, rel=0.1)
    assert model.branching_ratio < 0.02
    assert sh.fit(times, timezone=zone).period == DAY


def test_a_shared_cycle_makes_no_links():
    parts = [
        moving("nights", ratio, 25_000, 14, seed=0)[0].simulate(14 * DAY, seed)
        for seed, ratio in enumerate((0, 0.4, 0))
    ]
    model = sh.fit(dated(np.concatenate(parts)), channels=np.repeat(range(3), list(map(len, parts))))
    assert not (model.adjacency - np.diag(model.adjacency.diagonal())).any()
    assert model.adjacency.diagonal() == pytest.approx([0, 0.4, 0], abs=0.05)
    assert model.baseline_at(dated([2 * 3600, 12 * 3600])).shape == (3, 2) and model.period == DAY


def test_forgetting_pauses_and_merged_days_all_keep_the_cycle():
    _, times = moving(count=40_000, days=20)
    paused = sh.HawkesIdentifier(solve_every=None)
    for day in range(0, 20, 4):
        paused.update_many(dated(times[(times >= day * DAY) & (times < (day + 3.3) * DAY)]))
        paused.pause(dated((day + 3.3) * DAY)[()])
        paused.resume(dated((day + 4) * DAY)[()])
    days = [dated(times[times // DAY == day]) for day in range(20)]
    halves = fed(dated(times[times < 10 * DAY])).merge(fed(dated(times[times >= 10 * DAY])))
    for model in (sh.fit(dated(times), half_life=4 * DAY), paused.solve(), sh.fit(recordings=days), halves.solve()):
        assert model.period == DAY and model.branching_ratio == pytest.approx(0.4, abs=0.04)


def test_a_constant_baseline_is_still_to_be_had_and_says_what_it_lacks():
    _, times = moving(ratio=0.0, count=70_000, days=28)
    for options in ({"baseline": "constant"}, {"loss": "least-squares"}):
        monitor = sh.Monitor(sh.HawkesIdentifier(solve_every=None, **options), on_change="continue")
        monitor.update_many(times)
        model = monitor.identifier.solve()
        assert model.period is None and model.branching_ratio > 0.9
        assert monitor.goodness_of_fit.p_value < 1e-3 and "a cycle or a drift" in monitor.goodness_of_fit.verdict


def test_where_drift_and_slow_excitation_look_alike_the_interval_spans_both():
    """Over only thirty lifetimes of its cascades, a slow kernel is much like a drift."""
    process = truth.Process(1.0, truth.exponential(0.75, 1 / 40))
    models = [sh.fit(process.simulate(5000, seed, burn_in=2000)) for seed in range(8)]
    unsure = [model for model in models if any("cannot tell" in warning for warning in model.warnings)]
    assert unsure
    for model in unsure:
        low, high = model.branching_interval()
        assert (
            low < 0.3 and high > 0.5 and sh.HawkesModel.from_dict(model.to_dict()).branching_interval() == (low, high)
        )
