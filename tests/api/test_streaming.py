"""How a stream is cut, stored, looked at or written down must not change what is learned."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh
from tests.api.support import (
    PAPER_ESTIMATOR,
    STRUCTURES,
    assert_same_model,
    assert_same_statistics,
    assert_valid,
    fed,
    network,
    stream,
)

EVERY_STRUCTURE = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
# Long enough to leave the warm-up, and to refresh the guide after it.
COUNT = 8000


def assert_same(actual, expected):
    assert_same_statistics(actual.statistics, expected.statistics)
    assert_same_model(actual.solve(), expected.solve())


def through_a_file(live, folder):
    live.save(folder / "state")
    return sh.HawkesIdentifier.load(folder / "state")


@EVERY_STRUCTURE
@pytest.mark.parametrize("half_life", [None, 300.0])
def test_chunks_single_events_and_extra_solves_change_nothing(structure, half_life):
    times, live = stream(COUNT), sh.HawkesIdentifier(half_life=half_life, **structure)
    for index, part in enumerate(np.split(times, [3, 3, 700, 4095, 4096, 4097, 5000, 7000])):
        if index % 2:
            live.update_many(part)
        else:
            for t in part.tolist():
                live.update(t)
        if index % 3 == 0:
            live.solve(), live.intensity(), live.forecast(1.0), live.statistics, live.resolution
    assert_same(live, fed(times, half_life=half_life, **structure))


@EVERY_STRUCTURE
def test_fit_is_the_streaming_code_and_takes_any_order(structure):
    shuffled = np.random.default_rng(0).permutation(stream(COUNT))
    given_ = shuffled.copy()
    assert_same_model(sh.fit(shuffled, **structure), fed(stream(COUNT), **structure).solve())
    assert (shuffled == given_).all()


@EVERY_STRUCTURE
def test_saving_pickling_and_copying_in_mid_stream_change_nothing(structure, tmp_path):
    stamps = np.floor(stream(COUNT) * 50) / 50
    options = structure | {"half_life": 500, "lateness": 1.0, "solve_every": 3000}
    twins = [lambda live: through_a_file(live, tmp_path), lambda live: pickle.loads(pickle.dumps(live))]
    twins += [copy.deepcopy, copy.copy]
    live = sh.HawkesIdentifier(**options)
    for index, part in enumerate(np.split(stamps, [0, 1, 90, 2000, 4200, 5000, 5001, 7000])):
        live.update_many(part)
        old, live = live, twins[index % 4](live)
        assert (live.n_events, live.now, live.options) == (old.n_events, old.now, old.options)
        assert live.model == old.model
        old.update_many(stamps[-200:] + 1e3)
    whole = fed(stamps, **options)
    assert_same_model(live.model, whole.model)
    assert_same(live, whole)


@pytest.mark.parametrize("structure", [PAPER_ESTIMATOR, {}], ids=["paper", "automatic"])
@pytest.mark.parametrize("kind", [np.int64, np.uint64, int])
def test_epoch_nanoseconds_equal_the_same_stream_started_at_zero(structure, kind):
    from_zero = np.round(stream(1000) * 1e9).astype(np.int64)
    options = structure | ({"beta": 5e-9} if structure else {})
    live = sh.HawkesIdentifier(**options)
    epoch = (from_zero + 1_700_000_000_123_456_789).astype(object if kind is int else kind)
    live.update_many(epoch[:500])
    for t in epoch[500:]:
        live.update(t)
    expected = fed(from_zero, **options)
    assert live.now == epoch[-1]
    assert_same_statistics(live.statistics, expected.statistics, 1e-12)
    assert live.solve().branching_ratio == pytest.approx(expected.solve().branching_ratio, abs=1e-6)


@EVERY_STRUCTURE
@pytest.mark.parametrize("unit", [2.0**-100, 1 / 86400, 1e9, 2.0**100])
def test_the_time_unit_only_rescales_the_model(structure, unit):
    scaled = structure | ({"beta": 5 / unit} if "beta" in structure else {})
    assert_same_model(sh.fit(stream(1500) * unit, **scaled), sh.fit(stream(1500), **structure), 1e-3, unit)


@pytest.mark.parametrize("solve_every", ["auto", 1, 70])
def test_periodic_solves_fall_on_the_same_events_however_they_arrive(solve_every):
    live = sh.HawkesIdentifier(solve_every=solve_every, **PAPER_ESTIMATOR)
    assert live.model is None
    for count, t in enumerate(stream(150), 1):
        live.update(t)
        if solve_every != "auto" and count > 1:
            assert (live.model.n_events if live.model else 0) == count - count % solve_every
    assert_same_model(live.model, fed(stream(150), solve_every=solve_every, **PAPER_ESTIMATOR).model)


def test_without_periodic_solves_there_is_no_model_until_one_is_asked_for():
    live = fed(stream(500), solve_every=None)
    assert live.model is None
    assert live.solve() is live.model


def test_advance_is_the_end_of_a_fit_and_never_goes_back():
    times, live = stream(400), fed(stream(400), start=-10, **PAPER_ESTIMATOR)
    live.advance(times[-1] + 50)
    live.advance(times[-1])
    model = live.solve()
    assert model.duration == pytest.approx(times[-1] + 60) and model.rate == pytest.approx(400 / model.duration)
    assert_same_model(model, sh.fit(times, start=-10, end=times[-1] + 50, **PAPER_ESTIMATOR))


@pytest.mark.parametrize("counts", [(300, 500), (300, 5000), (5000, 300), (5000, 6000)])
@EVERY_STRUCTURE
def test_merging_counts_both_recordings_and_leaves_the_other_alone(structure, counts):
    mine, theirs = (fed(stream(count, seed), **structure) for seed, count in enumerate(counts))
    before, durations = pickle.dumps(theirs), [np.ptp(stream(count, seed)) for seed, count in enumerate(counts)]
    assert_valid(model := mine.merge(theirs).solve())
    assert pickle.dumps(theirs) == before
    assert model.n_events == sum(counts)
    assert model.duration == pytest.approx(sum(durations))
    assert model.rate == pytest.approx(sum(counts) / sum(durations))
    assert model.branching_ratio == pytest.approx(0.8, abs=0.12)


@EVERY_STRUCTURE
def test_the_state_does_not_grow_with_the_stream(structure):
    live, sizes = fed([], **structure), []
    # The size rises and falls with each batch, so compare the largest of an early stretch and a late one.
    for part in np.split(stream(100_000), 400):
        live.update_many(part)
        sizes.append(len(pickle.dumps(live)))
    assert max(sizes[300:]) < max(sizes[140:200]) * 1.05 + 100 < 512_000


def test_identifiers_in_different_threads_do_not_disturb_one_another():
    def fit(seed):
        return sh.fit(stream(300, seed), beta=5, order=12, loss="least-squares")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, range(8))) == list(map(fit, range(8)))


@st.composite
def any_options(draw):
    choices = {
        "order": [None, 1, 4],
        "loss": ["likelihood", "least-squares"],
        "half_life": [None, 40.0],
        "max_branching": [0.999, 0.3],
        "start": [None, -2.0],
        "resolution": ["auto", 0, 0.05],
        "ties": ["spread", "merge", "keep"],
        "lateness": [0, 0.4],
        "solve_every": ["auto", None, 150],
        "solver": ["clarabel", "scs"],
        "channels": [None, [0, 1], [1, "silent", 0]],
    }
    scale = draw(st.sampled_from([{}, {"beta": 5.0}, {"timescales": (0.05, 3.0)}]))
    return scale | {name: draw(st.sampled_from(values)) for name, values in choices.items()} | {"on_late": "drop"}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(options=any_options(), count=st.sampled_from([40, 400, 400, 5500]), seed=st.integers(0, 1000))
def test_every_option_works_with_the_others(options, count, seed):
    rng, (times, labels) = np.random.default_rng(seed), network(count)
    arrival = np.argsort(times + rng.uniform(0, 0.5, count))
    times, labels = np.floor(times[arrival] * 20) / 20, labels[arrival]

    def run(pieces):
        live = sh.HawkesIdentifier(**options)
        for half, shift in zip(np.array_split(np.arange(count), 2), (0, 8), strict=True):
            for part in np.split(half, np.sort(rng.integers(len(half), size=pieces - 1))):
                live.update_many(times[part] + shift, labels[part] if options["channels"] else None)
                live = pickle.loads(pickle.dumps(live)) if pieces > 1 else live
            if not shift:
                live.pause(live.now + 1)
                live.resume(live.now + 5)
        return live

    whole, cut = run(1), run(3)
    assert cut.n_late == whole.n_late
    assert options["ties"] == "merge" or whole.n_events + whole.n_late == count
    assert_same(cut, whole)
    assert_valid(whole.model, options["max_branching"])
    least = whole.model.baseline * whole.model.recovery(0.0)
    assert np.all(whole.intensity() >= least) and np.all(whole.forecast(2.0).mean >= 1.999 * least)


def test_a_warm_up_that_an_uneven_start_prolongs_is_the_same_however_it_is_cut():
    times, live = np.r_[np.linspace(-1, 0, 1000), stream(40_000)], sh.HawkesIdentifier(solve_every=None)
    for part in np.split(times, [4000, 4094, 4095, 4096, 4097, 20_000, 32_767]):
        live.update_many(part)
        saved = pickle.dumps(live)
        assert len(saved) < 512_000
        live = pickle.loads(saved)
    assert_same_model(live.solve(), fed(times).solve())
