"""Each compiled loop against a slow, obvious version."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from streamhawk.core.compiler import simd
from streamhawk.core.design import filters, laguerre
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.loss import moments, surrogate
from streamhawk.core.loss.lyapunov import solve_lyapunov
from streamhawk.core.model import trace
from streamhawk.core.time import ties
from tests import truth
from tests.api.support import assert_close, network, stream

BANKS = [
    FilterBank((5.0,), (1,), 1),
    FilterBank((2.0,), (40,), 1),
    FilterBank((3.0, 9.0, 1.0, 27.0, 0.3), (7, 7, 3, 1, 1), 2),
]


def features(bank, at, times, codes):
    """The unit-mass functions summed over earlier events, one row per time in `at`."""
    rows = np.zeros((len(at), simd.padded(bank.size)))
    for rate, block in zip(bank.rates, bank.by_pole, strict=True):
        for source in range(bank.channels):
            rows[:, block + source] = truth.memory(at, times[codes == source], rate, len(block)).T * np.sqrt(rate / 2)
    return rows


def swept(bank, times, codes, weights):
    state, pairs = bank.rest(), np.zeros((bank.channels,) * 2)
    rows = np.full((len(times) + 2, simd.padded(bank.size)), np.nan)
    filters.sweep(filters.Events(times, codes, np.empty(0)), -np.inf, state, bank.lanes, bank.offsets, rows[:-1])
    moments.count_ties(times, codes, weights, -np.inf, np.zeros(bank.channels), pairs)
    assert np.isnan(rows[-1]).all(), "it wrote past the spare row"
    return rows[:-2], state, pairs


def test_vector_exponential_is_right_to_rounding():
    @numba.njit
    def apply(values):
        for start in range(0, len(values), simd.WIDTH):
            simd.store(values, start, simd.decay(simd.load(values, start)))
        return values

    x = np.append(np.random.default_rng(0).uniform(-5, 199, 4000), np.geomspace(1e-300, 1, 80))
    assert_allclose(apply(x.copy()), np.exp(-x), rtol=1e-15)
    assert not apply(np.array([simd.CUTOFF, 1e3, 1e9, 1e18, 1e30, 1e100, 1e300, np.inf])).any()


def test_basis_is_the_papers_at_unit_mass():
    x = np.append(np.linspace(0, 150, 400), 1e300)
    assert_close(laguerre.laguerre(x, 40).T * np.sqrt(2), truth.laguerre(x, 1, 40), 1e-12)
    assert_array_equal(laguerre.generator(6), truth.laguerre_system(1, 6)[0])
    assert np.abs(truth.laguerre(laguerre.horizon(40), 1, 40)).max() < 1e-15


@pytest.mark.parametrize("gap", [0.0, 1e-12, 0.01, 1.0, 30.0, 1e9, np.inf])
def test_step_is_the_matrix_exponential(gap):
    bank = FilterBank((2.0,), (40,), 1)
    state, before = bank.rest(), np.random.default_rng(0).normal(size=40)
    state[:-1, 0], state[-1, 0] = before, 3
    filters.step(state, bank.lanes, gap, 0, 1.0, filters.scratch())
    a, b = truth.laguerre_system(2, 40)
    assert_allclose(bank.features(state), linalg.expm(a * min(gap, 1e3)) @ (before + 3 * b) + b, atol=1e-11)


@pytest.mark.parametrize("bank", BANKS)
def test_sweep_writes_the_memory_before_each_event_and_counts_ties(bank):
    times, codes = network(60)
    times, codes, weights = np.floor(times * 8) / 8, (codes % bank.channels).astype(np.int8), np.linspace(1, 2, 60)
    rows, _, pairs = swept(bank, times, codes, weights)
    assert_close(rows, features(bank, times, times, codes), 1e-12)
    expected = np.zeros_like(pairs)
    for later, earlier in np.argwhere(np.tril(times[:, None] == times, -1)):
        expected[codes[later], codes[earlier]] += weights[later]
    assert expected.any()
    assert_close(pairs, expected)


@pytest.mark.parametrize("rate", [5.0, 0.01])
@pytest.mark.parametrize("order", [1, 5, 7, 8, 16, 40])
def test_stretches_side_by_side_equal_one_sweep(order, rate):
    bank, times = FilterBank((rate,), (order,), 1), stream(5003).copy()
    state, rows = bank.rest(), np.full((len(times) + 1, simd.padded(bank.size)), np.nan)
    done = filters.sweep_stretches(times, -np.inf, state, rate, laguerre.horizon(order) / rate, rows)
    assert len(times) - simd.WIDTH < done <= len(times)
    expected_rows, expected_state, _ = swept(bank, times[:done], np.zeros(done, np.int8), np.ones(done))
    assert_close(rows[:done], expected_rows, 1e-12)
    assert_close(state, expected_state, 1e-12)


def test_stretches_decline_ties():
    bank, times = FilterBank((5.0,), (3,), 1), stream(5003).copy()
    state, rows = bank.rest(), np.empty((len(times) + 1, simd.padded(bank.size)))
    times[3000] = times[2999]
    assert filters.sweep_stretches(times, -np.inf, state, 5.0, 10.0, rows) == 0
    assert not state.any()


def test_add_rows():
    rng = np.random.default_rng(0)
    rows, weights, out = rng.normal(size=(200, 24)), rng.random(200), np.ones((3, 24))
    codes = np.append(np.full(100, 2), rng.integers(0, 3, 100)).astype(np.int8)
    moments.add_rows(rows, codes, weights, out)
    assert_close(out, 1 + (weights * (codes == np.arange(3)[:, None])) @ rows, 1e-13)


@pytest.mark.parametrize(("every", "tolerance"), [(1, 1e-12), (5, 0.05)])
def test_the_surrogate_is_the_expansion_of_the_likelihood(every, tolerance):
    rng, count = np.random.default_rng(0), 20_000
    rows, weights, own = rng.random((2 * count, 16)), rng.random(2 * count), np.arange(0, 2 * count, 2)
    # One event alone bears on the first column, and a sample that missed it would know nothing of that.
    rows[:, 0], rows[own[777], 0], intensities = 0.0, 1e4, rng.uniform(0.5, 2, count)
    baselines = rng.random((2, count))
    design = moments.DesignMatrix(rows, weights, [own], np.ones(1), np.ones(1), np.empty(0), 1.0, 1.0)
    gradient, sample = surrogate.expand(
        design, surrogate.Events(own, 14, baselines, intensities), surrogate.Sampling(7, every, 8)
    )
    ratios = np.column_stack([rows[own, :14], baselines.T]) / intensities[:, None]
    hessian = (ratios.T * weights[own]) @ ratios
    assert_close(gradient, 2 * weights[own] @ ratios, tolerance)
    assert_close(sample[:, 1:].T @ sample[:, 1:], hessian[1:, 1:], tolerance)
    assert_close(sample[:, 0] @ sample, hessian[0], 1e-12)
    assert count / every <= len(sample) <= 2 * count / every


def test_combine_is_a_product_with_some_rows():
    rng = np.random.default_rng(0)
    rows, picks, weights = (
        rng.normal(size=(50, 24)),
        rng.integers(50, size=9),
        rng.normal(size=(2, 20)) * (rng.random((2, 20)) < 0.3),
    )
    assert_close(surrogate.combine(rows, picks, weights), weights @ rows[picks, :20].T, 1e-13)


def test_spread_is_uniform_within_each_tick_and_shuffles_channels():
    stamps = np.repeat(np.arange(6000.0), np.tile([1, 2, 7], 2000))
    codes = (np.diff(stamps, prepend=-1) > 0).astype(np.int8)
    times, shuffled = stamps.copy(), codes.copy()
    ties.spread(times, shuffled, np.empty(0), ties.Lattice(0.5, 0.0), np.inf, 0, -np.inf)
    assert (np.diff(times) > 0).all()
    for size in range(3):
        assert stats.kstest((times - stamps)[stamps % 3 == size] / 0.5, "uniform").pvalue > 1e-3
    assert_array_equal(np.bincount(stamps.astype(int), shuffled), 1)
    assert stats.kstest((times - stamps)[(shuffled == 1) & (stamps % 3 == 2)] / 0.5, "uniform").pvalue > 1e-3


def test_spread_stops_short_of_the_next_stamp_and_above_the_floor():
    times = np.array([0.0, 0.0, 0.0, 0.1, 0.1, 5.0])
    assert ties.spread(times, np.zeros(6, np.int8), np.empty(0), ties.Lattice(1.0, 0.0), 5.0, 0, 0.05) == (5, 0.1)
    assert (np.diff(times) >= 0).all() and times[0] >= 0.05 and times[2] < 0.1 < times[3] and times[5] == 5


@pytest.mark.parametrize("shift", [0.0, 0.1])
def test_lyapunov_recursion_agrees_with_scipy(shift):
    rates, order = np.array([1.0, 3.0, 0.5]), 6
    a = np.kron(truth.laguerre_system(1, order)[0], np.diag(rates)) + shift * np.eye(18)
    right = np.random.default_rng(0).normal(size=(18, 18))
    found = solve_lyapunov(FilterBank(tuple(rates), (order,) * 3, 1), shift, right)
    assert_close(found, linalg.solve_continuous_lyapunov(a, right), 1e-11)


@pytest.mark.parametrize("bank", BANKS)
def test_trace_reads_the_state_before_each_entry_and_the_change_since_the_last(bank):
    times, codes = network(40)
    times, codes = times.copy(), np.where(np.arange(40) % 5 == 4, -1, codes % bank.channels).astype(np.int8)
    readout, out = np.zeros((1, 2, *bank.rest().shape)), np.empty((40, 1, 4))
    # The first function of the first lane, with a mass of 0.5: an exponential kernel on channel 0.
    rate = bank.rates[0]
    readout[0, 0, 0, 0], readout[0, 1, 0, 0], readout[0, 1, -1, 0] = 0.5, 0.5 / rate, 0.5
    model = trace.Model(bank.rest(), bank.lanes, readout, trace.steps_of({}, 1), np.full(1, -np.inf))
    trace.trace(filters.Events(times, codes, np.empty(0)), times[0], model, out)
    kernel, sources = truth.exponential(0.5, rate), times[codes == 0]
    assert_close(out[:, 0, 0], truth.intensity(times, sources, 0, kernel))
    assert_close(out[1:, 0, 1], np.diff(truth.compensator(times, sources, 0, kernel)))


@pytest.mark.parametrize("columns", [None, np.array([0, 3, 4, 7])])
def test_the_quadratic_is_that_after_a_commit(columns):
    old, new = np.random.default_rng(0).normal(size=(2, 20, 8))
    sums = surrogate.Surrogate(np.triu(old.T @ old)[None], old[:1].copy())
    hessian, gradient = sums.quadratic(0, surrogate.Terms(new[0], new), 0.5, columns)
    read = np.ix_(*[np.arange(8) if columns is None else columns] * 2)
    assert_close(hessian[read], (old.T @ old / 2 + new.T @ new)[read], 1e-13)
    assert_close(gradient, old[0] / 2 + new[0], 1e-13)
