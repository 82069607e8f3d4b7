"""The search, the reduction and the placement of poles, each on a problem whose answer is known."""

from itertools import combinations

import numpy as np
import pytest

from streamhawk.core import qp
from streamhawk.core.design import poles
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.translation import translation
from streamhawk.core.fit import prior, reduction
from streamhawk.core.fit.dictionary import Dictionary, Grid
from streamhawk.core.fit.prior import Extent
from streamhawk.core.fit.selection import KernelLoss, select
from streamhawk.core.fit.subsets import Atoms, best_subsets
from streamhawk.core.options import MAX_CHANNELS, MAX_FEATURES, Options
from tests import truth

BANK = FilterBank(tuple(3.0 ** np.arange(-1, 5)), (10,) * 6, 1)
LAGS, WIDTHS = truth.lag_quadrature(300)


def functions(bank, lags=LAGS):
    """Each feature's unit-mass function, pole by pole."""
    pairs = zip(bank.rates, bank.orders, strict=True)
    return np.vstack([truth.laguerre(lags, rate, order) * np.sqrt(rate / 2) for rate, order in pairs])


def noiseless(kernel, events, bound=0.999):
    """The loss `events · ∫(φ − kernel)² / 2`, beside a baseline of 1 that is known on its own."""
    basis, hessian, grid = functions(BANK), np.eye(BANK.size + 1), Grid.of(BANK, 3)
    hessian[:-1, :-1] = basis * WIDTHS @ basis.T
    linear = np.append(basis * WIDTHS @ kernel(LAGS), 1.0)
    return KernelLoss(
        hessian * events, linear * events, Dictionary(grid, grid.orders, Extent(1e5, 1e5), False), bound, 1e-3
    )


def kernel_of(loss, columns, values):
    return lambda lags: values @ loss.dictionary.columns[columns, :-1] @ functions(BANK, lags)


def chosen(loss, choice):
    return kernel_of(loss, np.arange(len(choice.values)), choice.values)


def test_one_exponential_is_chosen_as_one_atom():
    choice = select(loss := noiseless(kernel := truth.exponential(0.5, 9.0), 1e5))
    (atom,) = choice.candidates[0].atoms
    assert loss.dictionary.rates[atom] == pytest.approx(9.0) and not choice.candidates[0].components
    assert truth.kernel_error(chosen(loss, choice), kernel) < 1e-5
    assert choice.weights.sum() == pytest.approx(1.0) and choice.values[-1] == pytest.approx(1.0)


def test_a_delay_needs_a_component_which_stays_non_negative():
    choice = select(loss := noiseless(kernel := truth.gamma(0.6, 6, 0.1), 1e5))
    found = chosen(loss, choice)
    assert choice.candidates[0].components and truth.kernel_error(found, kernel) < 1e-3
    assert found(LAGS).min() > -1e-3 * found(LAGS).max()


def test_the_evidence_grows_with_the_data_and_starts_against_a_kernel():
    evidence = [select(noiseless(truth.exponential(0.05, 3.0), events)).evidence for events in (1e2, 1e4, 1e5)]
    assert evidence[0] < 5 < evidence[1] < evidence[2]
    # With much data it is what the true kernel gains, less a few units for its freedom.
    assert evidence[2] == pytest.approx(1e5 * 0.05**2 * 3 / 4, abs=8)
    assert select(noiseless(np.zeros_like, 1e4)).evidence <= 0


def test_the_bound_on_the_mass_holds_for_every_candidate():
    choice = select(noiseless(truth.PAPER.kernel, 1e4, bound=0.5))
    assert max(candidate.values[:-1].sum() for candidate in choice.candidates) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(5))
def test_the_beam_finds_the_best_subset_that_enumeration_does(seed):
    rng = np.random.default_rng(seed)
    design = np.exp(-np.outer(np.geomspace(0.3, 30, 11), np.linspace(0, 3, 400))) * 15
    linear = design @ (rng.random(11) * (rng.random(11) < 0.3) @ design + rng.normal(size=400))
    hessian, penalties, scores = design @ design.T + np.eye(11) / 20, rng.random(11), {}
    for subset in (own for size in range(1, 9) for own in combinations(range(11), size)):
        gram, at = hessian[np.ix_(subset, subset)], list(subset)
        if (masses := np.linalg.solve(gram, linear[at])).min() > 0:
            occam = np.log(np.linalg.det(np.eye(len(at)) + prior.MASS**2 * gram)) / 2
            scores[subset] = occam + penalties[at].sum() - masses @ linear[at] / 2
    best, *rest = best_subsets(Atoms(design, design, np.full(11, 1 / 20), linear, penalties))
    assert best.subset == min(scores, key=scores.get, default=())
    assert [found.score for found in rest] == pytest.approx([scores[found.subset] for found in rest])


@pytest.mark.parametrize("kernel", [truth.PAPER.kernel, truth.POWER_LAW.kernel, truth.ECHO.kernel])
def test_reduction_keeps_the_mass_with_fewer_rates_at_no_cost(kernel):
    choice = select(loss := noiseless(kernel, 3e3))
    reduced, owners = reduction.reduce(choice, loss, None), loss.dictionary.owners
    assert len(set(owners[reduced.columns[:-1]])) < len(set(owners[np.flatnonzero(choice.values[:-1])]))
    assert reduced.values[:-1].sum() == pytest.approx(choice.values[:-1].sum())
    moved = truth.squared_error(kernel_of(loss, reduced.columns, reduced.values), chosen(loss, choice), 300)
    assert 3e3 * moved / 2 < 1.5 * reduction.TOLERANCE
    assert np.linalg.eigvalsh(reduced.covariance).min() > -1e-12


def test_parts_that_are_alike_become_one_and_parts_that_differ_stay():
    assert sorted(reduction.fewest(np.ones((3, 3)) + 1e-6 * np.eye(3))) == pytest.approx([0, 0, 3], abs=1e-4)
    assert reduction.fewest(np.eye(3)) == pytest.approx(np.ones(3))


@pytest.mark.parametrize("seed", range(5))
def test_a_quadratic_program_meets_its_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    root, linear, rows = rng.normal(size=(6, 9)), rng.normal(size=6) * 5, rng.normal(size=(12, 6))
    x, binding = qp.minimise(root @ root.T, linear, qp.Constraints(rows, -np.ones(12)))
    multipliers = np.linalg.lstsq(rows[binding > 0].T, root @ root.T @ x - linear)[0]
    assert (rows @ x).min() > -1 - 1e-9 and rows[binding > 0] @ x == pytest.approx(-1)
    assert multipliers.min() > 0 and rows[binding > 0].T @ multipliers == pytest.approx(root @ root.T @ x - linear)


def full_rates(bank):
    return np.array(bank.rates)[np.array(bank.orders) > 1]


@pytest.mark.parametrize("gap", [1e-9, 1.0, 3e7])
def test_poles_centre_on_the_streams_own_pace(gap):
    bank = poles.place(Options(), gap, 0.0)
    assert np.sort(bank.rates) * gap == pytest.approx(np.sort(poles.place(Options(), 1.0, 0.0).rates))
    assert np.diff(np.log(np.sort(bank.rates))) == pytest.approx(np.log(poles.RATIO))
    assert 0.1 < np.exp(np.log(full_rates(bank)).mean()) * gap < 2


def placed(bank, masses, events=5000):
    return poles.place(Options(), 1.0, 0.0, poles.Findings(bank, masses, masses, events))


def test_the_bank_narrows_around_a_compact_kernel_and_widens_when_it_spreads():
    def masses(bank, *rates):
        return sum(0.3 * (np.abs(np.log(np.array(bank.rates) / rate)) < 0.55) for rate in rates)

    wide = poles.place(Options(), 1.0, 0.0)
    assert placed(wide, masses(wide, 2, 0.002), 1e6) is wide
    assert placed(wide, np.zeros(len(wide.rates)), 1e6) is wide
    narrow = placed(wide, masses(wide, 2), 1e6)
    assert len(full_rates(narrow)) == 8 and full_rates(narrow).min() < 0.1 and full_rates(narrow).max() > 20
    assert placed(narrow, masses(narrow, 2), 2e6) is narrow
    assert len(full_rates(placed(narrow, masses(narrow, 2, 0.002), 2e6))) == 16


def test_poles_stay_until_the_kernel_lies_far_off_and_then_keep_their_grid():
    bank = poles.place(Options(), 1.0, 0.0)
    rates = np.array(bank.rates)
    assert placed(bank, 0.7 * (rates == rates[rates < 5].max())) is bank
    far = rates[rates > 1e5].min()
    moved = placed(bank, 0.7 * (rates == far))
    assert full_rates(moved).min() < far / 100 and full_rates(moved).max() > far * 100
    assert np.isclose(moved.rates, far).any()


def test_poles_respect_the_tick_the_half_life_and_given_time_scales():
    assert max(poles.place(Options(), 1.0, 0.01).rates) <= poles.fastest_rate(0.01)
    assert min(poles.place(options := Options(half_life=50), 1.0, 0.0).rates) > options.slowest_rate
    given = poles.place(Options(timescales=(0.01, 20)), 1e6, 0.0).rates
    assert (min(given), max(given)) == pytest.approx((0.05, 100))
    assert poles.place(Options(beta=2, order=7), 1.0, 0.0) == FilterBank((2.0,), (7,), 1)


def test_no_network_has_more_features_than_the_limit():
    sizes = [poles.place(Options(channels=range(count)), 1.0, 0.0).size for count in range(1, MAX_CHANNELS + 1)]
    assert max(sizes) <= MAX_FEATURES


def test_translation_reproduces_the_functions_of_poles_in_between():
    new = FilterBank((2.0, 5.0), (4, 4), 1)
    matrix = translation(BANK, new, 1e4)[np.ix_(np.concatenate(new.by_pole), np.concatenate(BANK.by_pole))]
    miss = matrix @ functions(BANK) - functions(new)
    assert (miss**2 @ WIDTHS / (functions(new) ** 2 @ WIDTHS)).max() < 1e-6
