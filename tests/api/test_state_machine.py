"""Any sequence of calls leaves an identifier that counts right, solves, and loads what it saves."""

import pickle

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import streamhawk as sh
from streamhawk.api import checkpoint
from tests import truth
from tests.api.support import STRUCTURES, assert_same_model, assert_valid, fed, network

PROCESS = truth.Process(1.0, truth.exponential(0.6, 5))
OPTIONS = [*STRUCTURES.values(), {"half_life": 2000.0}, {"channels": [0, 1], "beta": 5.0, "order": 2}]
# Around the sizes at which a warm-up and a batch end.
COUNTS = st.sampled_from([1, 40, 700, 1500, 2600, 4200])


class Calls(RuleBasedStateMachine):
    @initialize(options=st.sampled_from(OPTIONS))
    def start(self, options):
        self.options = options | {"solve_every": None}
        self.live, self.now, self.count, self.shelf = sh.HawkesIdentifier(**self.options), 0.0, 0, None

    def events(self, count, start):
        times, labels = network(count, seed=count % 3)
        return start + times, labels if "channels" in self.options else None

    @precondition(lambda self: not self.live.paused)
    @rule(count=COUNTS)
    def update(self, count):
        times, labels = self.events(count, self.now)
        self.live.update_many(times, labels)
        self.now, self.count = float(times[-1]), self.count + count

    @rule(length=st.sampled_from([0.0, 0.5, 300.0]))
    def advance(self, length):
        self.now += length
        self.live.advance(self.now)

    @rule(length=st.sampled_from([0.0, 50.0]))
    def pause_or_resume(self, length):
        self.now += length
        (self.live.resume if self.live.paused else self.live.pause)(self.now)

    @rule(count=COUNTS, copies=st.integers(1, 3), start=st.sampled_from([-1e4, 0.0, 1e6]))
    def merge(self, count, copies, start):
        for _ in range(copies):
            self.live.merge(fed(*self.events(count, start), **self.options))
        self.count += copies * count

    @rule()
    def copy(self):
        self.live, self.shelf = self.live.copy(), (self.live, self.count)

    @precondition(lambda self: self.shelf and self.count < 20_000)
    @rule()
    def merge_an_earlier_copy(self):
        self.live.merge(self.shelf[0])
        self.count += self.shelf[1]

    @rule()
    def go_on_from_a_pickle(self):
        self.live = pickle.loads(pickle.dumps(self.live))

    @rule()
    def solve(self):
        loaded = checkpoint.loads(checkpoint.dumps(self.live))
        try:
            model = self.live.solve()
        except sh.NotEnoughEventsError:
            assert self.count < 40
        else:
            assert_valid(model)
            assert model.n_events == self.count and loaded.solve() == model
            assert np.all(self.live.intensity() > 0)

    @invariant()
    def whatever_saves_loads(self):
        saved = checkpoint.dumps(self.live)
        assert self.live.n_events == self.count and checkpoint.dumps(checkpoint.loads(saved)) == saved


TestCalls = Calls.TestCase
TestCalls.settings = settings(max_examples=40, stateful_step_count=12, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("options", STRUCTURES.values(), ids=STRUCTURES)
def test_many_short_recordings_merge_save_and_solve_at_every_step(options, tmp_path):
    total, trials = sh.HawkesIdentifier(**options), [PROCESS.simulate(100, seed) for seed in range(60)]
    for index, times in enumerate(trials):
        live = fed(times, start=0, **options)
        live.advance(100)
        total.merge(live).save(tmp_path / "state")
        total = sh.HawkesIdentifier.load(tmp_path / "state")
        if 14 < index < 24:
            assert_valid(total.solve())
    model = total.solve()
    assert (model.branching_ratio, model.baseline) == pytest.approx((0.6, 1.0), abs=0.07)
    assert model.duration == pytest.approx(6000)
    assert_same_model(sh.fit(recordings=trials, start=0, end=100, **options), model)


def test_recordings_may_each_have_their_own_window_and_labels():
    (first, labels), (second, _) = network(3000), network(500, seed=1)
    names = [np.array(["a", "b"])[labels], ["c"] * 500]
    model = sh.fit(recordings=[first, second + 7, []], channels=[*names, []], start=[0, 7, 0], end=[first[-1], 507, 10])
    assert model.channels == ["a", "b", "c"] and model.n_events == 3500
    assert model.duration == pytest.approx(first[-1] + 510)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": [[1.0, 2.0], [3.0]]}, r"recordings=.*channels="),
        ({"times": [np.arange(3.0), np.arange(3.0)]}, r"recordings=.*channels="),
        ({"times": np.array([np.arange(3.0), np.arange(2.0)], object)}, r"recordings=.*channels="),
        ({}, "either"),
        ({"times": [1.0], "recordings": [[1.0]]}, "either"),
        ({"recordings": [1.0, 2.0]}, r"recordings\[0\]"),
        ({"recordings": [[1.0, 2.0], [1.0, 9.0]], "end": 5}, r"recordings\[1\].*end"),
        ({"recordings": [[1.0, 2.0]], "end": [5, 6]}, "as many"),
        ({"recordings": []}, "not enough events"),
    ],
)
def test_several_sequences_in_the_wrong_place_are_pointed_to_the_right_one(arguments, words):
    with pytest.raises(sh.InputError, match=words):
        sh.fit(**arguments)
