"""Marks: against a known productivity, and against sums by brute force."""

import pickle

import numpy as np
import pytest

import streamhawk as sh
from tests import marked, truth
from tests.api.support import assert_same_model, assert_valid, stream

TIMES, MARKS = marked.catalogue(8000)


@pytest.mark.parametrize(
    "unit", [lambda marks: 10 ** (1.5 * marks), lambda marks: marks - 50], ids=["energy", "shifted"]
)
def test_the_unit_of_the_marks_does_not_matter(unit):
    assert_valid(model := sh.fit(TIMES, unit(MARKS)))
    assert model.branching_ratio == pytest.approx(0.5, abs=0.04)
    sizes = np.array([2.1, 3, 4])
    assert model.productivity(unit(sizes)) == pytest.approx(marked.productivity(sizes), rel=0.25)


def test_the_intensity_and_the_likelihood_are_those_of_the_formula():
    model, times, marks = sh.fit(TIMES, MARKS), TIMES[:80], MARKS[:80]
    amounts = model.productivity(marks)
    lags = times[:, None] - times
    intensities = model.baseline + (model.kernel(lags) * (lags > 0)) @ amounts
    spent = model.baseline * times[-1] + truth.kernel_integral(model.kernel, lags[-1]) @ amounts
    assert model.intensity(times, times, marks) == pytest.approx(intensities, rel=1e-8)
    assert model.log_likelihood(times, 0, times[-1], marks) == pytest.approx(np.log(intensities).sum() - spent)
    assert model.productivity(MARKS).mean() == pytest.approx(1, abs=0.03)


def test_wild_and_missing_marks_do_no_harm():
    marks = MARKS.copy()
    marks[[5, 3000, 9000]], marks[10::20] = [1e30, -1e30, 999], np.nan
    marked.assert_learned_marks(model := sh.fit(TIMES, marks))
    assert model.productivity(np.nan) == pytest.approx(1) and model.productivity(1e30) < 100
    assert any("had no mark" in warning for warning in model.warnings)


def test_marks_that_say_nothing_cost_nothing():
    times, marks = stream(20_000), np.random.default_rng(0).lognormal(0, 3, 20_000)
    start = times[13_999]
    plain, model = sh.fit(times[:14_000]), sh.fit(times[:14_000], marks[:14_000])
    assert plain.log_likelihood(times, start) - model.log_likelihood(times, start, marks=marks) < 0.002 * 6000


def test_chunks_and_checkpoints_change_nothing():
    live = sh.HawkesIdentifier(solve_every=None)
    for times, marks in zip(np.array_split(TIMES, 7), np.array_split(MARKS, 7), strict=True):
        live.update_many(times, marks=marks)
        live = pickle.loads(pickle.dumps(live))
    assert_same_model(live.solve(), whole := sh.fit(TIMES, MARKS))
    assert live.model.productivity([2.1, 4]) == pytest.approx(whole.productivity([2.1, 4]))


@pytest.mark.parametrize("duration", [500, 4000])
def test_merged_recordings_share_a_productivity(duration):
    parts = [sh.HawkesIdentifier(solve_every=None) for _ in range(12_000 // duration)]
    for seed, part in enumerate(parts):
        times, marks = marked.catalogue(duration, seed)
        part.update_many(times, marks=marks)
        if seed:
            parts[0].merge(part)
    marked.assert_learned_marks(parts[0].solve())


def test_forgetting_follows_marks_that_change_their_meaning():
    times, marks = marked.catalogue(30_000, 1)
    model = sh.fit(times, np.where(times < 10_000, 6 - marks, marks), half_life=2500)
    marked.assert_learned_marks(model)


def test_each_channel_has_its_own_productivity():
    other = truth.Process(1.0, truth.exponential(0.4, 5)).simulate(8000, 3)
    marks = np.append(MARKS, np.random.default_rng(0).normal(3, 0.5, len(other)))
    model = sh.fit(np.append(TIMES, other), marks, channels=np.repeat([0, 1], [len(TIMES), len(other)]))
    assert model.adjacency == pytest.approx(np.diag([0.5, 0.4]), abs=0.04)
    assert model.productivity(4.0) == pytest.approx([marked.productivity(4.0), 1], rel=0.25)
