"""The test of fit."""

import numpy as np
import pytest
from scipy import stats

from streamhawk.analysis.goodness import Histogram, count_residual
from tests import truth
from tests.analysis.support import FIXED, PAIR, monitor, ordinary


def judged(times, labels=None, **options):
    live = monitor(on_change="continue", **options)
    live.update_many(times, labels)
    return live.goodness_of_fit


@pytest.mark.parametrize("scale", [1.0, 1.03, 1.06])
def test_the_histogram_gives_the_p_value_of_the_whole_sample(scale):
    residuals, histogram = np.random.default_rng(0).exponential(scale, 5000), Histogram(learned=1e12)
    for residual in residuals:
        count_residual(histogram.recent, residual)
    exact = stats.kstest(residuals, "expon")
    # The histogram sees the distribution only at the edges of its bins, which are at most 0.007 apart in probability.
    assert exact.statistic - 0.002 <= stats.kstwobign.isf(histogram.test().p_value) / np.sqrt(5000) <= exact.statistic


def test_a_correct_model_is_rejected_at_about_the_nominal_rate():
    p_values = np.array([judged(ordinary(1000, seed), **FIXED).p_value for seed in range(150)])
    assert 0.01 <= np.mean(p_values < 0.05) <= 0.1
    # The allowance for a fitted model is set at the tail, which makes middling p-values too large, never too small.
    assert np.mean(p_values < 0.5) <= 0.6


def test_a_fixed_structure_that_can_hold_the_kernel_fits_a_long_stream():
    assert judged(truth.PAPER.simulate(10_000, 0), beta=5.0, order=5).p_value > 0.01


@pytest.mark.parametrize("jitter", [0, 4])
def test_refractory_spikes_are_rejected_as_too_regular(jitter):
    fit = judged(np.cumsum(3 + np.random.default_rng(0).gamma(2, jitter, 900)), recovery=False)
    assert fit.p_value < 1e-6 and "does not fit" in fit.verdict and "more regular" in fit.verdict


def test_a_kernel_that_is_too_slow_is_rejected_as_too_clustered():
    fit = judged(truth.Process(1.0, truth.exponential(0.5, 500)).simulate(2000, 0), beta=0.5, order=1)
    assert fit.p_value < 1e-6 and "more clustered" in fit.verdict


def test_a_network_is_judged_on_each_channels_own_gaps():
    fit = judged(*truth.simulate_network([1.0, 0.5], PAIR, 5000, 0), channels=[0, 1])
    expected, observed = fit.quantiles
    assert fit.p_value > 0.01
    np.testing.assert_allclose(observed[expected < 4], expected[expected < 4], atol=0.15)


def test_few_events_get_no_verdict():
    fit = judged(ordinary(50))
    assert (fit.p_value, fit.n_events) == (1, 0) and "Too few" in fit.verdict
