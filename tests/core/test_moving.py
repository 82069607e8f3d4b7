"""The parts of a baseline that moves, each against a slow, obvious version."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh
from streamhawk.core.compiler import simd
from streamhawk.core.design import layout
from streamhawk.core.design.baseline import Baseline, Column
from streamhawk.core.design.moving import level
from streamhawk.core.design.moving.counts import Counts, Limits, Stretch
from streamhawk.core.design.moving.course import Course
from streamhawk.core.design.moving.cycle import Cycle, Profile
from streamhawk.core.design.moving.seasons import Found, Wanted, find_cycle
from streamhawk.core.design.moving.smoothing import smooth_rate, with_sharp_steps
from streamhawk.core.zones import clock_changes
from tests import truth
from tests.api.support import assert_close, assert_valid
from tests.truth import DAY


def test_vector_logarithm_is_right_to_eleven_digits():
    @numba.njit
    def apply(values):
        for start in range(0, len(values), simd.WIDTH):
            simd.store(values, start, simd.logarithm(simd.load(values, start)))
        return values

    x = np.concatenate([1 + np.geomspace(1e-15, 3, 800), np.geomspace(1, 1e300, 800)])
    assert apply(x.copy()) == pytest.approx(np.log(x), rel=1e-11, abs=0)


@pytest.mark.parametrize("name", ["Europe/London", "Australia/Lord_Howe", "Asia/Kolkata", "Africa/Casablanca"])
def test_the_local_clock_is_that_of_zoneinfo(name):
    ends = np.array(clock_changes(name)[0][:-1])
    times = np.concatenate([ends - 1, ends, np.random.default_rng(0).uniform(0, 4e9, 300).round()])
    expected = [datetime.fromtimestamp(time, ZoneInfo(name)).utcoffset().total_seconds() for time in times]
    assert list(Cycle((), name).local(times) - times) == expected


@pytest.mark.parametrize("periods", [(DAY,), (DAY, 7 * DAY), (0.52 * DAY, DAY, 2.9 * DAY)])
def test_a_cycle_and_its_integral_across_a_change_of_the_clocks(periods):
    rng = np.random.default_rng(0)
    cycle = Cycle(tuple(Profile(period, rng.uniform(0.01, 2, 12)) for period in periods), "Europe/Paris")
    seconds = 1_711_800_000 + np.arange(0.5, 2 * DAY)
    local = seconds + np.where(seconds < 1_711_846_800, 3600, 7200)
    values = np.prod([own.values[(local % own.period / own.period * 12).astype(int)] for own in cycle.profiles], axis=0)
    ends = np.unique(np.append(rng.integers(1, len(seconds), 60), rng.integers(5000, 5100, 30)))
    found, integrals = cycle.over(seconds[ends] - 0.5, np.diff(ends, prepend=0).astype(float))
    assert found == pytest.approx(values[ends])
    assert integrals == pytest.approx(np.add.reduceat(values[: ends[-1]], np.append(0, ends[:-1])), abs=4.0, rel=1e-6)
    assert cycle.over(np.array([1e15]), np.array([1e15]))[1] == pytest.approx(1e15 * cycle.mean)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.floats(-300, 300), st.floats(0.5, 400), st.integers(0, 50)), min_size=1, max_size=5))
def test_a_table_keeps_every_event_and_all_the_observed_time_as_its_bins_widen(stretches):
    counts, events, observed = Counts.empty(0.0, 50.0), [], 0.0
    for start, length, count in stretches:
        times = np.sort(
            np.append([start, start + length], np.random.default_rng(count).uniform(start, start + length, count))
        )
        stretch = Stretch(times, np.diff(times, prepend=start), np.arange(1, count + 1))
        counts, observed = counts.adding(stretch, np.ones(count), Limits(8)), observed + length
        events += times[1:-1].tolist()
    assert counts.table.shape[1] <= 8 and list(counts.table[0]) == list(np.histogram(events, counts.edges)[0])
    assert counts.table[1].sum() * counts.width == pytest.approx(observed, rel=1e-5)
    assert counts.merged(counts.aligned(7.0), Limits(8)).table[0].sum() == pytest.approx(2 * len(events), abs=1e-3)


def test_a_table_at_its_widest_keeps_the_latest_bins():
    times = np.arange(100.0) + 0.5
    counts = Counts.empty(0.0, 1.0).adding(Stretch(times, np.ones(100), np.arange(100)), np.ones(100), Limits(8, 2.0))
    assert (counts.start, counts.end, list(counts.table[0])) == (84, 100, [2] * 8)


@pytest.mark.parametrize("periodic", [True, False])
def test_smoothing_removes_noise_yet_keeps_steps_and_stays_positive(periodic):
    rng, phase = np.random.default_rng(0), np.arange(192) / 192
    for rate, most in ((100 + 0 * phase, 15), (100 + 80 * np.sin(2 * np.pi * phase), 60), (200.0 * (phase > 0.4), 80)):
        exposures = rng.uniform(0.5, 2, 192) * (rng.random(192) > 0.05)
        smooth = smooth_rate(counts := rng.poisson(rate * exposures), exposures, 1.0, periodic)
        # The counts themselves would give about 180.
        assert smooth.min() > 0 and exposures @ ((smooth - rate) ** 2 / np.maximum(rate, 20)) < most
        assert smooth @ exposures == pytest.approx(counts.sum())


def test_a_step_within_a_slot_is_placed_by_the_slots_mean():
    assert with_sharp_steps(np.array([1.0, 2.0, 3.0, 2.0])).tolist() == [1, 2, 3, 2]
    fine = with_sharp_steps(np.array([0.0, 0.0, 25.0, 100.0, 100.0]))
    assert fine[8:12] == pytest.approx([2.5, 2.5, 2.5, 92.5]) and fine.mean() == pytest.approx(45)


def table(times):
    stretch = Stretch(times, np.diff(times, prepend=0.0), np.arange(len(times)))
    return Counts.empty(0.0, 450.0).adding(stretch, np.ones(len(times)), Limits(8192))


@pytest.mark.parametrize("kernel", [truth.exponential(0.9, 1 / 1500), truth.POWER_LAW.kernel, truth.gamma(0.7, 8, 500)])
def test_clustering_does_not_pass_for_a_cycle(kernel):
    for seed in range(10):
        counts = table(truth.Process(0.003, kernel).simulate((4 + 3 * seed) * DAY, seed))
        for periods in ((DAY, 7 * DAY), ()):
            assert find_cycle(counts, Wanted(periods, False, None), Found(Cycle(), 0.0)).cycle.period is None


def followed(gaps, state=None, excitation=0.0):
    observed = level.Observed(np.ones(len(gaps)), gaps, np.arange(len(gaps)), np.full(len(gaps), excitation))
    return level.follow(level.start(1.0) if state is None else state, observed, 1.0)


def test_the_filter_with_one_hypothesis_is_the_conjugate_posterior():
    gaps, state = np.random.default_rng(0).exponential(0.2, 500), level.steadied(level.start(1.0), np.inf, 1.0)
    state[level.SHAPES] = 3.0
    shapes, rates = 3.0 + np.arange(500), 3.0 + np.cumsum(gaps)
    found = followed(gaps, state)
    assert_close(found.values, shapes / rates)
    assert_close(found.integrals, shapes * np.log(rates / (rates - gaps)))


@pytest.mark.parametrize(
    ("rates", "most"),
    [(np.ones(30_000), 8), (np.repeat([1.0, 3.0, 0.1], 10_000), 70), (np.exp(np.sin(np.arange(30_000) / 2000)), 90)],
    ids=["steady", "steps", "drift"],
)
def test_the_filter_loses_little_to_the_true_rate(rates, most):
    gaps = np.random.default_rng(0).exponential(1 / rates)
    found = followed(gaps)
    assert np.sum(np.log(rates / found.values) - rates * gaps + found.integrals) < most


def test_the_filter_survives_any_gap():
    state = level.start(1.0)
    found = followed(np.tile([1e-300, 1.0, 1e100, 0.0, 1e-100, 1e50], 300), state)
    assert np.isfinite(found.integrals).all() and found.values.min() >= 0 and level.checked(state) is state


@dataclass(frozen=True)
class Ramp(Baseline):
    """The example of docs/code.md: a baseline in proportion to the time since the start."""

    name = "ramp"
    end: float = 0.0

    def meet(self, batch):
        times = batch.entries.times
        integral = batch.weights @ (batch.gaps * (times - batch.gaps / 2))
        return lambda excitation: Column(times[batch.own], integral, Ramp(times[-1]))

    def course(self, share, mean):
        edges = np.linspace(0, self.end, 101)
        return Course(edges, mean * (edges[1:] + edges[:-1]) / self.end, Cycle(), memory=1e9, share=share)


def test_a_new_kind_of_regressor_needs_only_to_be_listed(monkeypatch):
    monkeypatch.setattr(layout, "BASELINES", [layout.BASELINES[0], Ramp])
    process = truth.MovingProcess(lambda t: t / 2000, 2.0, truth.exponential(0.5, 10))
    assert_valid(model := sh.fit(process.simulate(4000, 0), start=0, end=4000))
    assert model.branching_ratio == pytest.approx(0.5, abs=0.03)
    assert model.baseline_at([1020, 3020]) == pytest.approx([0.51, 1.51], rel=0.07)
