"""Streams that are no Hawkes process give a valid model, or say that there are not enough events."""

import json

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.api.support import STRUCTURES, assert_valid, fed, stream

RANDOM = np.random.default_rng(0)
STREAMS = {
    "poisson": np.cumsum(RANDOM.exponential(size=3000)),
    "periodic": np.arange(5000) * 0.25,
    "periodic pairs": np.sort(np.append(np.arange(800), np.arange(800) + 1e-9)),
    "explosive": truth.Process(1.0, truth.exponential(1.5, 5.0)).simulate(3.2, seed=1),
    "ever faster": -np.geomspace(1e3, 1e-9, 6000),
    "ever slower": np.geomspace(1e-9, 1e9, 6000),
    "two events": np.array([0.0, 1.0]),
    "three events": np.array([0.0, 0.7, 1.0]),
    "three at once": np.array([1.0, 1.0, 1.0, 2.0]),
    "a gap of 1e9 widths": np.append(stream(300), stream(300, 1) + 2e8),
    "a gap after the warm-up": np.append(stream(5000), stream(1500, 1) + 2e8),
    "a gap of 1e90": np.append(stream(300), 1e90),
    "a subnormal gap": np.append([0.0, 0.0, 1e-320], stream(300)),
    "two stamps": np.repeat([0.0, 1.0], 3000),
    "far inside one kernel width": stream(300) * 1e-12,
    "far apart": stream(300) * 1e12,
}
SETTINGS = STRUCTURES | {
    "order 20": {"beta": 5.0, "order": 20, "loss": "least-squares", "solver": "scs"},
    "simultaneous": {"ties": "keep"},
    "forgetting": {"half_life": 50.0},
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("options", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("times", STREAMS.values(), ids=STREAMS)
def test_a_valid_model_and_never_nan(times, options):
    live = fed(times, **options)
    assert_valid(model := live.solve())
    assert model.n_events == len(times)
    assert sh.HawkesModel.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False))) == model
    numbers = [model.log_likelihood(times), model.residuals(times), model.kernel_band([0, 1, np.inf])]
    assert all(np.isfinite(value).all() for value in [*numbers, live.intensity(), live.forecast(1.0).mean])


@pytest.mark.parametrize("options", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("times", [[], [3.0], [3.0] * 500], ids=["none", "one", "one stamp"])
def test_too_little_is_said_plainly(times, options):
    live = fed(times, solve_every=1, **options)
    for ask in (live.solve, live.intensity, lambda: live.forecast(1), lambda: sh.fit(times, **options)):
        with pytest.raises(sh.NotEnoughEventsError, match="not enough events"):
            ask()
    assert live.model is None and live.statistics.rate == 0
    live.update_many(stream(50) + 3)
    assert_valid(live.model)


@pytest.mark.parametrize("options", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("count", [300, 5000])
def test_a_stream_that_has_forgotten_everything_says_so_and_recovers(options, count):
    live = fed(stream(count), half_life=100, **options)
    live.advance(1e9)
    with pytest.raises(sh.NotEnoughEventsError, match="half-lives"):
        live.solve()
    live.update_many(stream(5000, 1) + 1e9)
    assert_valid(model := live.solve())
    assert model.branching_ratio == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize("options", STRUCTURES.values(), ids=STRUCTURES)
def test_a_bound_that_binds_is_met_and_reported(options):
    model = sh.fit(stream(2000), max_branching=0.4, **options)
    assert_valid(model, 0.4)
    assert model.branching_ratio == pytest.approx(0.4, abs=1e-3)
    assert any("stability bound" in warning for warning in model.warnings)


def test_few_events_are_a_warning():
    assert "Too few events" in sh.fit(stream(30)).warnings[0]
