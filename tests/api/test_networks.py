"""What holds exactly for networks."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamhawk as sh
from tests import truth
from tests.api.support import (
    PAPER_ESTIMATOR,
    STRUCTURES,
    assert_close,
    assert_same_model,
    assert_valid,
    fed,
    network,
    stream,
)

EVERY_STRUCTURE = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)


@cache
def fitted():
    times, channels = network(6000)
    return sh.fit(times, channels=channels)


@cache
def chain():
    """Three channels, in which one event of the first has 1.5 children in the second."""
    fast, late = truth.exponential(0.3, 8), truth.gamma(1.5, 4, 0.1)
    kernels = [[fast, None, None], [late, None, None], [None, fast, fast]]
    return truth.simulate_network([0.5, 0.2, 0.4], kernels, 2500, seed=0)


@EVERY_STRUCTURE
def test_one_channel_is_a_single_stream(structure):
    times = stream(5500)
    single, model = sh.fit(times, **structure), sh.fit(times, channels=["only"] * len(times), **structure)
    assert isinstance(single, sh.HawkesModel) and isinstance(model, sh.NetworkModel)
    assert (model.baseline[0], model.adjacency[0, 0]) == (single.baseline, single.branching_ratio)
    assert_close(model.kernel([0, 0.1, 1])[0, 0], single.kernel([0, 0.1, 1]), 0)
    assert model.log_likelihood(times, ["only"] * len(times)) == single.log_likelihood(times)


@EVERY_STRUCTURE
@pytest.mark.parametrize("tick", [1e-9, 0.05])
def test_relabelling_only_permutes_the_answer(structure, tick):
    times, channels = chain()
    times, order = np.floor(times / tick) * tick, np.array([2, 0, 1])
    plain, moved = (sh.fit(times, channels=labels, **structure) for labels in (channels, order[channels]))
    assert_valid(plain)
    assert_close(moved.baseline[order], plain.baseline, 1e-4)
    assert_close(moved.adjacency[np.ix_(order, order)], plain.adjacency, 1e-4)
    assert_close(moved.kernel([0.01, 0.3])[np.ix_(order, order)], plain.kernel([0.01, 0.3]), 1e-3)


@pytest.mark.parametrize("structure", [{}, {"beta": 5.0, "order": 3, "half_life": 2000.0}], ids=["automatic", "fixed"])
def test_beyond_the_warm_up_chunks_checkpoints_and_labels_still_change_nothing(structure):
    times, channels = network(14_000)
    live = sh.HawkesIdentifier(channels=[1, 0], solve_every=None, **structure)
    for part in np.array_split(np.arange(len(times)), 7):
        live.update_many(times[part], channels[part])
        live = pickle.loads(pickle.dumps(live))
    assert live._engine.learner.sums is not None
    cut, whole = live.solve(), sh.fit(times, channels=channels, **structure)
    assert_close(cut.baseline[::-1], whole.baseline, 1e-4)
    assert_close(cut.kernel([0.01, 0.3])[::-1, ::-1], whole.kernel([0.01, 0.3]), 1e-3)


def test_rows_are_targets_and_absent_links_are_exactly_zero():
    model = fitted()
    assert_valid(model)
    assert model.channels == [0, 1]
    assert model.adjacency == pytest.approx(np.array([[0.4, 0], [0.6, 0.2]]), abs=0.1)
    assert model.adjacency[0, 1] == 0 and not model.kernel([0, 0.5])[0, 1].any()
    assert model.branching_ratio == pytest.approx(np.abs(np.linalg.eigvals(model.adjacency)).max())
    low, high = model.adjacency_interval()
    assert (low <= model.adjacency).all() and (model.adjacency <= high).all()
    assert model.kernel(0.1).shape == (2, 2) and model.kernel_band([1, 2, 3])[1].shape == (2, 2, 3)


@pytest.mark.parametrize(
    "write",
    [
        lambda codes: [("buy", "sell")[code] for code in codes],
        lambda codes: np.array(["buy", "sell"])[codes],
        lambda codes: pd.Series(pd.Categorical.from_codes(codes, ["buy", "sell", "unused"])),
        lambda codes: pd.Series(np.array(["buy", "sell"])[codes], dtype="string"),
        lambda codes: pd.Series(codes, dtype="Int64"),
        lambda codes: codes.astype(bool),
        lambda codes: codes.astype(np.uint64) * 2**63,
        lambda codes: codes * 10 - 5,
        lambda codes: codes + 0.5,
        lambda codes: [(7, "x")[code] for code in codes],
    ],
)
def test_labels_of_any_kind(write):
    times, codes = network(600)
    labels, back = write(codes), np.arange(600)[::-1]
    expected = sh.fit(times, channels=codes, **PAPER_ESTIMATOR)
    model = sh.fit(times[back], channels=write(codes[back]), **PAPER_ESTIMATOR)
    assert_same_model(model, expected)
    live = sh.HawkesIdentifier(channels=model.channels, **PAPER_ESTIMATOR)
    for t, label in zip(times, labels, strict=True):
        live.update(t, label)
    assert_same_model(pickle.loads(pickle.dumps(live)).solve(), expected)
    read = sh.NetworkModel.from_dict(json.loads(json.dumps(model.to_dict())))
    assert read.log_likelihood(times, labels) == pytest.approx(expected.log_likelihood(times, codes))
    assert set(model.simulate(50, seed=0)[1].tolist()) == set(model.channels)


def test_labels_may_come_from_an_iterator_as_times_may():
    times, codes = network(600)
    model = sh.fit(iter(times), channels=map(int, codes), **PAPER_ESTIMATOR)
    assert_same_model(model, sh.fit(times, channels=codes, **PAPER_ESTIMATOR))


def test_likelihood_residuals_and_intensity_match_brute_force():
    times, channels = network(400)
    times = np.floor(times * 16) / 16
    live = fed(times, channels, channels=[0, 1], beta=6, order=3, ties="keep")
    model, times, channels = live.solve(), times[-80:], channels[-80:]

    def total(function, target, at):
        """Add up what each source contributes to `target`."""
        return sum(
            function(at, times[channels == j], model.baseline[target] / 2, lambda x, j=j: model.kernel(x)[target, j])
            for j in (0, 1)
        )

    start, end, score, residuals = times[20], times[-1] + 1, 0.0, np.full(80, np.nan)
    for i in (0, 1):
        own = np.flatnonzero(channels == i)
        score += np.log(total(truth.intensity, i, times[own][times[own] > start])).sum()
        score -= np.diff(total(truth.compensator, i, [start, end]))[0]
        residuals[own[1:]] = np.diff(total(truth.compensator, i, times[own]))
        assert live.intensity(times[-1] + 0.1)[i] == pytest.approx(total(truth.intensity, i, [times[-1] + 0.1])[0])
    assert model.log_likelihood(times, channels, start=start, end=end) == pytest.approx(score, rel=1e-9)
    assert_close(model.residuals(times, channels), residuals[~np.isnan(residuals)])


def test_simulation_has_the_models_rates_and_passes_time_rescaling():
    model = fitted()
    times, channels = model.simulate(20_000, seed=0)
    rates = np.linalg.solve(np.eye(2) - model.adjacency, model.baseline)
    assert np.bincount(channels) / 20_000 == pytest.approx(rates, rel=0.04)
    assert stats.kstest(model.residuals(times, channels), "expon").pvalue > 1e-3


def test_json_round_trip_keeps_the_kind_of_model():
    values = json.loads(json.dumps(fitted().to_dict(), allow_nan=False))
    assert sh.NetworkModel.from_dict(values) == fitted()
    with pytest.raises(sh.CheckpointError, match=r"NetworkModel\.from_dict"):
        sh.HawkesModel.from_dict(values)


@EVERY_STRUCTURE
def test_channels_with_no_event_or_one_are_valid_and_named(structure):
    labels = ["busy"] * 5000
    labels[2500] = "once"
    assert_valid(model := fed(stream(5000), labels, channels=["never", "busy", "once"], **structure).solve())
    assert np.count_nonzero(model.adjacency) == 1
    assert model.adjacency[1, 1] == pytest.approx(0.8, abs=0.1)
    assert "'never' has no events" in " ".join(model.warnings) and "'once' has one event" in " ".join(model.warnings)


@EVERY_STRUCTURE
@pytest.mark.parametrize(("bound", "baseline"), [(0.999, "auto"), (0.5, "constant")])
def test_an_explosive_network_stays_within_the_bound(structure, bound, baseline):
    """Under the lower bound, a baseline that is free to grow explains the stream better than any kernel."""
    kernels = [[truth.exponential(0.5, 5), truth.exponential(3.0, 5)], [truth.exponential(0.2, 5), None]]
    times, channels = truth.simulate_network([1.0, 1.0], kernels, 12, seed=0)
    assert len(times) > 1000
    assert_valid(model := sh.fit(times, channels=channels, max_branching=bound, baseline=baseline, **structure), bound)
    assert model.branching_ratio > bound - 0.1


@EVERY_STRUCTURE
def test_a_channel_that_copies_another(structure):
    times = np.repeat(stream(1000), 2)
    for ties in ("spread", "keep"):
        assert_valid(sh.fit(times, channels=[0, 1] * 1000, ties=ties, **structure))


def test_the_most_channels_work_and_one_more_is_refused():
    times = stream(1300)
    assert_valid(sh.fit(times, channels=np.arange(1300) % 64, beta=5, order=1))
    with pytest.raises(sh.InputError, match="at most 64"):
        sh.fit(times, channels=np.arange(1300) % 65)
    with pytest.raises(sh.InputError, match="at most 800"):
        sh.HawkesIdentifier(channels=range(64), order=13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda live: live.update(9.0, "c"), "unknown channel 'c'"),
        (lambda live: live.update(9.0, ["a"]), "unknown channel"),
        (lambda live: live.update(9.0), "needs one of the channels"),
        (lambda live: live.update_many([8, 9]), "needs one of the channels"),
        (lambda live: live.update_many([8, 9], ["a", "c"]), "unknown channel 'c'"),
        (lambda live: live.update_many([8, 9], ["a", pd.NA]), "unknown channel"),
        (lambda live: live.update_many([8, 9], np.array([0, 1])), "unknown channel 0"),
        (lambda live: live.update_many([8, 9], ["a"]), "2 times but 1"),
        (lambda live: live.update_many([8, 9], "ab"), "one label per event"),
        (lambda live: live.update_many([8, 9], [["a"], "b"]), "label"),
        (lambda live: live.merge(sh.HawkesIdentifier(channels=["b", "c"])), "channels"),
    ],
)
def test_a_bad_label_changes_nothing(call, message):
    live = fed([1, 2, 3], ["a", "b", "a"], channels=["a", "b"])
    before = pickle.dumps(live)
    with pytest.raises(sh.InputError, match=message):
        call(live)
    assert pickle.dumps(live) == before
