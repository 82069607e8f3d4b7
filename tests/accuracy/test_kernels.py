"""With no settings, known kernels are recovered."""

import numpy as np
import pytest
from scipy import stats

import streamhawk as sh
from tests import truth
from tests.api.support import assert_valid

OTHER_SHAPES = {
    "box": truth.Kernel(0.6, ((1.0, stats.uniform(0.5, 1.5)),)),
    "log-normal": truth.Kernel(0.7, ((1.0, stats.lognorm(1.5, scale=0.3)),)),
    "two peaks": truth.Kernel(0.6, ((0.5, stats.gamma(6, scale=0.002)), (0.5, stats.gamma(9, scale=0.5)))),
    "far apart": truth.Kernel(0.8, ((0.5, stats.expon(scale=1e-5)), (0.5, stats.expon(scale=5)))),
    "Weibull": truth.Kernel(0.5, ((1.0, stats.weibull_min(0.6, scale=0.2)),)),
}


def fits(process, duration, seeds, **options):
    return [sh.fit(process.simulate(duration, seed), start=0, end=duration, **options) for seed in range(seeds)]


@pytest.mark.parametrize(("name", "limit"), [("paper", 1e-3), ("delayed", 3e-3), ("echo", 4e-3), ("power law", 2e-3)])
def test_kernel_error_on_a_long_stream(name, limit):
    process = truth.PROCESSES[name]
    models = fits(process, 8000, 10)
    assert_valid(models[0])
    assert np.median([truth.kernel_error(model.kernel, process.kernel) for model in models]) <= limit


def test_a_very_long_stream_gains_from_its_length_down_to_the_shortest_lags():
    for model in fits(truth.ECHO, 200_000, 2):
        assert truth.kernel_error(model.kernel, truth.ECHO.kernel) < 1e-3
        assert model.kernel(1e-4) == pytest.approx(truth.ECHO.kernel(1e-4), rel=0.2)


def test_kernel_error_on_a_short_stream():
    errors = [truth.squared_error(model.kernel, truth.PAPER.kernel) for model in fits(truth.PAPER, 800, 40)]
    assert np.median(errors) <= 0.007


@pytest.mark.parametrize("loss", ["likelihood", "least-squares"])
@pytest.mark.parametrize("name", OTHER_SHAPES)
def test_other_shapes_have_the_right_mass_at_every_lag(name, loss):
    kernel = OTHER_SHAPES[name]
    (model,) = fits(truth.Process(1.0, kernel), 20_000, 1, loss=loss)
    assert_valid(model)
    lags = np.geomspace(1e-6, 1e3, 200)
    miss = np.abs(truth.kernel_integral(model.kernel, lags) - kernel.integral(lags)).max()
    assert miss < (0.04 if loss == "likelihood" else 0.08)


@pytest.mark.parametrize("loss", ["likelihood", "least-squares"])
@pytest.mark.parametrize("given", [{"beta": 8.0}, {"order": 8}, {"timescales": (0.05, 5)}, {"beta": 8.0, "order": 8}])
def test_a_structure_that_is_partly_given_is_kept(given, loss):
    (model,) = fits(truth.DELAYED, 8000, 1, loss=loss, **given)
    assert truth.kernel_error(model.kernel, truth.DELAYED.kernel) < 0.02
    for part in model.components:
        assert (part.beta, len(part.weights)) == (given.get("beta", part.beta), given.get("order", len(part.weights)))


def test_one_exponential_gets_its_decay():
    (model,) = fits(truth.Process(1.0, truth.exponential(0.6, 37.0)), 8000, 1, order=1)
    (part,) = model.components
    assert part.beta == pytest.approx(37, rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_a_poisson_stream_has_no_kernel(seed):
    assert sh.fit(np.random.default_rng(seed).uniform(0, 1e4, 100_000)).branching_ratio < 0.05
