"""What a model computes, against brute force."""

import copy
import json
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import streamhawk as sh
from tests import truth
from tests.api.support import STRUCTURES, assert_close, assert_valid, fed, stream


@cache
def echo():
    return truth.ECHO.simulate(2500, seed=0)


@cache
def fitted(name):
    return sh.fit(echo(), **STRUCTURES[name])


@pytest.fixture(params=["paper", "automatic"])
def model(request):
    return fitted(request.param)


def kernel_of(model):
    """The kernel, from the published weights and the paper's formula."""
    return lambda lags: sum(c.weights @ truth.laguerre(lags, c.beta, len(c.weights)) for c in model.components)


def test_the_kernel_is_its_weights_and_its_certificates(model):
    lags = np.append(0, np.geomspace(1e-4, 100, 200))
    assert_valid(model)
    assert_close(model.kernel(lags), kernel_of(model)(lags))
    assert truth.kernel_integral(model.kernel, [1e5])[0] == pytest.approx(model.branching_ratio)
    assert truth.kernel_integral(model.kernel, [model.timescale])[0] == pytest.approx(model.branching_ratio / 2, 1e-3)


def test_the_kernel_takes_any_shape_of_lags(model):
    assert isinstance(model.kernel(1), float) and model.kernel(1) == pytest.approx(model.kernel([1.0])[0])
    assert model.kernel(np.ones((2, 3), int)).shape == (2, 3) and model.kernel([]).shape == (0,)
    assert not model.kernel([-np.inf, -1e-9, 1e300, np.inf]).any()


@pytest.mark.parametrize("tick", [1e-12, 0.25])
@pytest.mark.parametrize("window", [(-3.0, 40.0), (5.0, 12.0), (5.0, 5.0), (100.0, 101.0), (-9.0, -8.0)])
def test_log_likelihood_of_a_window(model, window, tick):
    times = np.floor(echo()[:70] / tick) * tick
    expected = truth.log_likelihood(times, model.baseline, kernel_of(model), *window)
    assert model.log_likelihood(times[::-1], *window) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_window_leaves_out_its_start_and_includes_its_end(model):
    times = echo()[:70]
    expected = truth.log_likelihood(times, model.baseline, kernel_of(model), times[20], times[60])
    assert model.log_likelihood(times, start=times[20], end=times[60]) == pytest.approx(expected, rel=1e-9)
    assert model.log_likelihood([], start=0, end=2) == pytest.approx(-2 * model.baseline)


def test_by_default_every_event_is_scored(model):
    times = echo()[:70]
    rest = model.log_likelihood(times, start=times[0], end=times[-1])
    assert model.log_likelihood(times) == pytest.approx(np.log(model.baseline) + rest)


def test_windows_add_up_on_a_long_stream(model):
    times = stream(70_000)
    parts = [model.log_likelihood(times, *window) for window in [(0, 1234.5), (1234.5, 9000), (9000, 1e5)]]
    assert sum(parts) == pytest.approx(model.log_likelihood(times, 0, 1e5), rel=1e-10)
    scored = model.log_likelihood(times, start=times[0])
    assert model.residuals(times)[40_000:40_050] == pytest.approx(model.residuals(times[30_000:40_051])[-50:])
    assert scored == pytest.approx(model.log_likelihood(times) - np.log(model.baseline))


def test_residuals_are_the_integrals_of_the_intensity(model):
    times = np.floor(echo()[:70] * 20) / 20
    assert_close(model.residuals(times), np.diff(truth.compensator(times, times, model.baseline, kernel_of(model))))
    assert model.residuals([]).shape == model.residuals([1.0]).shape == (0,)


@pytest.mark.parametrize("options", STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize("count", [300, 6000])
def test_live_intensity_is_that_of_the_model_on_the_whole_history(options, count):
    times, live = echo()[:count], fed(echo()[: count - 100], **options)
    model = live.solve()
    live.update_many(times[-100:])
    at = times[-1] + np.array([1e-12, 0.1, 2.0, 1e6])
    expected = truth.intensity(at, times, model.baseline, kernel_of(model))
    assert_close([live.intensity(), *map(live.intensity, at[1:])], expected, 1e-6)
    live.advance(at[2])
    assert live.intensity() == pytest.approx(expected[2], rel=1e-6)


def test_a_merged_recording_does_not_excite_this_one():
    live = fed(stream(300), beta=5, order=3).merge(fed(stream(400, 1), beta=5, order=3))
    model, at = live.solve(), stream(300)[-1] + 0.1
    assert live.intensity(at) == pytest.approx(truth.intensity([at], stream(300), model.baseline, model.kernel)[0])


def test_forecast_mean_is_the_closed_form_of_an_exponential_kernel():
    live = fed(stream(2000), beta=4, order=1)
    model, now = live.solve(), live.intensity()
    steady, speed = model.baseline / (1 - model.branching_ratio), 4 * (1 - model.branching_ratio)
    for horizon in (0, 0.1, 3, 1e7):
        expected = steady * horizon - (now - steady) * np.expm1(-speed * horizon) / speed
        assert live.forecast(horizon).mean == pytest.approx(expected, rel=1e-8)
    assert live.forecast(3).quantile(0.05) < live.forecast(3).mean < live.forecast(3).quantile(0.95)


def test_simulation_is_seeded_and_passes_time_rescaling(model):
    times = model.simulate(5000, seed=1)
    assert (times == model.simulate(5000, seed=np.random.default_rng(1))).all()
    assert (np.diff(times) > 0).all() and 0 <= times[0] < times[-1] <= 5000
    assert stats.kstest(model.residuals(times), "expon").pvalue > 1e-3
    assert model.simulate(1e-12, seed=0).shape == (0,)


def test_simulation_keeps_families_that_cross_its_chunks():
    times = sh.HawkesModel.exponential(100.0, [0.5], [1e-3]).simulate(4000, seed=0)
    assert len(times) == pytest.approx(100 * (2 * 4000 + 2000 * np.expm1(-2)), rel=0.01)


def test_json_pickle_and_copy_give_back_the_same_model(model):
    read = sh.HawkesModel.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)))
    for twin in (read, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin == model and hash(twin) == hash(model) and repr(twin) == repr(model)
        assert twin.branching_interval() == model.branching_interval()
        assert_close(twin.kernel_band([0.1, 2.0]), model.kernel_band([0.1, 2.0]), 0)
    assert model != sh.HawkesModel.exponential(1.0, [], [])


@pytest.mark.parametrize("digits", [17, 4])
def test_printed_weights_get_a_certificate_again(model, digits):
    parts = [{"beta": c.beta, "weights": [float(f"{w:.{digits}g}") for w in c.weights]} for c in model.components]
    assert_valid(read := sh.HawkesModel.from_dict({"baseline": model.baseline, "components": parts}))
    assert_close(read.kernel(np.linspace(0, 5, 50)), model.kernel(np.linspace(0, 5, 50)), 5e-3)


def test_a_model_cannot_be_changed(model):
    for change in (
        lambda: setattr(model, "baseline", 2.0),
        lambda: setattr(model, "anything", 2.0),
        lambda: model.components[0].weights.fill(0),
        lambda: model.components[0].certificate[0].fill(0),
    ):
        with pytest.raises((AttributeError, ValueError)):
            change()
    before = model.to_dict()
    model.warnings.append("changed")
    model.to_dict()["components"].clear()
    assert model.to_dict() == before


def test_intervals_hold_the_estimate_and_widen_with_the_level(model):
    lags = np.linspace(0, 4, 30)
    (low, high), (lower, higher) = model.kernel_band(lags, 0.5), model.kernel_band(lags, level=0.99)
    assert (np.diff([0 * lags, lower, low, model.kernel(lags), high, higher], axis=0) >= 0).all()
    assert np.ptp(model.branching_interval(0.5)) < np.ptp(model.branching_interval())


def test_a_model_without_a_kernel_is_a_poisson_process():
    model = sh.HawkesModel.exponential(2.0, [], [])
    assert (model.branching_ratio, model.timescale, model.rate, model.kernel(1.0)) == (0, None, 2, 0)
    assert model.log_likelihood([1, 2, 4], 0, 5) == pytest.approx(3 * np.log(2) - 10)


def test_every_public_name_exists():
    assert all(getattr(sh, name) for name in sh.__all__) and set(sh.__all__) <= set(dir(sh))
    assert not hasattr(sh, "Engine")
