"""The semidefinite program, against the paper's own formulation and between solvers."""

import os
import signal
import threading
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import streamhawk as sh
from streamhawk.core.certify import cone, sdp
from tests import truth
from tests.api.support import assert_close, assert_valid, fed


@cache
def delayed():
    """A kernel that starts at zero, so that positivity binds at every order."""
    return truth.DELAYED.simulate(400, seed=3)


def objective(statistics, weights):
    return weights @ statistics.gram @ weights / 2 - weights @ statistics.cross


def papers_matrices(beta, order):
    """F_k and G_k, by the recursion of the paper's sum-of-squares theorem."""

    def rho(j):
        return 2 * beta / (j + 1)

    def kappa(j):
        return (2 * j + 1) / (j + 1)

    @cache
    def f(m, k):
        if k <= 0:
            return np.sqrt(2 / beta) * np.eye(m) * (k == 0)
        k -= 1
        beside = np.diag([1 / rho(j) for j in range(m - 1)], 1)
        jacobi = np.diag([kappa(j) / rho(j) for j in range(m)]) + beside + beside.T
        out = (rho(k) * jacobi - kappa(k) * np.eye(m)) @ f(m, k) - k / (k + 1) * f(m, k - 1)
        out[-1] += rho(k) / rho(m - 1) * f(m + 1, k)[-1, :m]
        return out

    def g(m, k):
        return k / (2 * beta) * f(m, k - 1) + kappa(k) / rho(k) * f(m, k) + f(m, k + 1) / rho(k)

    return [f((order - 1) // 2 + 1, k) for k in range(order)], [g(order // 2, k) for k in range(order)]


@pytest.mark.parametrize(("order", "bound"), [(2, 0.999), (3, 0.999), (4, 0.3), (5, 0.999), (6, 0.999), (7, 0.5)])
def test_the_papers_own_coordinates_give_the_same_optimum(order, bound):
    live = fed(delayed(), beta=2, order=order, loss="least-squares", max_branching=bound)
    statistics, model, (f, g) = live.statistics, live.solve(), papers_matrices(2, order)
    first, second = cp.Variable(f[0].shape, PSD=True), cp.Variable(g[0].shape, PSD=True)
    alpha = cp.hstack([cp.trace(f[j] @ first) + cp.trace(g[j] @ second) for j in range(order)])
    loss = cp.quad_form(alpha, statistics.gram) / 2 - alpha @ statistics.cross
    best = cp.Problem(cp.Minimize(loss), [cp.sum(alpha) <= bound * np.sqrt(2 / 2)]).solve(solver="CLARABEL")
    (component,) = model.components
    assert objective(statistics, component.weights) == pytest.approx(best, rel=1e-6)
    assert_close(component.weights, alpha.value, 1e-3)
    assert model.baseline == pytest.approx(statistics.rate - statistics.mean @ component.weights, rel=1e-9)
    assert best > objective(statistics, np.linalg.solve(statistics.gram, statistics.cross)) + 1e-6


@pytest.mark.parametrize("order", [1, 2, 3, 5, 10, 17, 25, 32, 40])
def test_every_solver_reaches_the_same_certified_optimum(order):
    values = []
    for solver in ("clarabel", "scs", "cvxpy"):
        live = fed(delayed(), beta=5, order=order, loss="least-squares", solver=solver)
        assert_valid(model := live.solve())
        values.append(objective(live.statistics, model.components[0].weights))
    assert values[:2] == pytest.approx([values[2]] * 2, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("order", [12, 40])
def test_high_orders_reach_the_optimum_under_positivity_on_a_fine_grid(order):
    live = fed(delayed(), beta=5, order=order, loss="least-squares")
    statistics, alpha = live.statistics, cp.Variable(order)
    rows = truth.laguerre(order * np.linspace(0, 1, 1500) ** 2, 5, order).T
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    loss = cp.quad_form(alpha, statistics.gram) / 2 - alpha @ statistics.cross
    limits = [rows @ alpha >= 0, cp.sum(alpha) <= 0.999 * np.sqrt(5 / 2)]
    relaxed = cp.Problem(cp.Minimize(loss), limits).solve(solver="CLARABEL")
    assert objective(statistics, live.solve().components[0].weights) == pytest.approx(relaxed, rel=1e-4)


def test_where_no_constraint_binds_the_answer_is_plain_least_squares():
    live = fed(truth.PAPER.simulate(3000, seed=0), beta=5, order=3, loss="least-squares")
    statistics = live.statistics
    assert_close(live.solve().components[0].weights, np.linalg.solve(statistics.gram, statistics.cross))


@pytest.mark.parametrize("order", [1, 2, 3, 8, 21, 40])
def test_any_certificate_has_the_masses_of_its_kernel(order):
    rng = np.random.default_rng(order)
    roots = [rng.normal(size=(size, size)) for size in cone.sizes(order)]
    certificate, lags = tuple(root @ root.T for root in roots), np.linspace(0, 3 * order, 50)
    masses = cone.masses_of(certificate)
    assert_close(masses @ truth.laguerre(lags, 1, order) / np.sqrt(2), truth.certified_kernel(lags, 1, *certificate))
    assert masses.sum() == pytest.approx(sum(map(np.trace, certificate)))


@pytest.mark.parametrize("order", [1, 2, 3, 6, 11])
def test_a_certificate_is_found_from_the_roots(order):
    masses = cone.masses_of(tuple(np.diag(np.linspace(1, 2, size)) for size in cone.sizes(order)))
    assert_close(cone.masses_of(cone.factorise(masses)), masses)


@pytest.mark.parametrize("rounding", [-1e-16, 0.0, 1e-16, 3e-16])
def test_a_kernel_that_starts_at_zero_and_dips_later_gets_the_nearest_certificate(rounding):
    masses = np.array([0.2342511, 0.08548054, -0.0842511, 0.06451946 + rounding])
    assert np.abs(cone.masses_of(cone.factorise(masses)) - masses).max() < 1e-3


def break_solvers(monkeypatch, *names):
    for name in names:
        monkeypatch.setitem(sdp.SETTINGS, name, sdp.SETTINGS[name] | {"no_such_setting": 1})


@pytest.mark.parametrize(("broken", "other"), [("clarabel", "scs"), ("scs", "clarabel")])
def test_when_one_solver_fails_the_other_answers(monkeypatch, broken, other):
    options = {"beta": 5, "order": 8, "loss": "least-squares"}
    expected = sh.fit(delayed(), solver=other, **options)
    break_solvers(monkeypatch, broken)
    assert sh.fit(delayed(), solver=broken, **options) == expected
    assert_valid(sh.fit(delayed(), solver=other, **options))


@pytest.mark.parametrize("solver", ["clarabel", "scs", "cvxpy"])
def test_each_solver_answers_by_itself(monkeypatch, solver):
    break_solvers(monkeypatch, *{"clarabel", "scs"} - {solver})
    assert_valid(sh.fit(delayed(), beta=5, order=8, loss="least-squares", solver=solver))


def test_when_both_fail_the_last_model_stays_and_the_failure_is_reported(monkeypatch, caplog):
    live = fed(delayed()[:500], beta=5, order=8, loss="least-squares", solve_every=500)
    good = live.model
    break_solvers(monkeypatch, "clarabel", "scs")
    live.update_many(delayed()[500:])
    assert "periodic solve failed" in caplog.text
    with pytest.raises(sh.SolverError, match=r"clarabel.*scs"):
        live.solve()
    assert live.model is good and live.n_events == len(delayed())


def test_a_sloppy_answer_is_still_certified(monkeypatch):
    monkeypatch.setitem(sdp.SETTINGS, "scs", sdp.SETTINGS["scs"] | {"eps_abs": 0.1, "eps_rel": 0.1})
    assert_valid(sh.fit(delayed(), beta=5, order=15, loss="least-squares", solver="scs", max_branching=0.4), 0.4)


def test_a_solve_does_not_depend_on_the_one_before():
    options = {"beta": 5, "order": 9, "loss": "least-squares", "solver": "scs"}
    first = sh.fit(delayed(), **options)
    sh.fit(delayed()[:100], **options)
    assert sh.fit(delayed(), **options) == first


def test_a_ctrl_c_that_scs_catches_reaches_the_program(monkeypatch):
    options, caught = {"beta": 5, "order": 15, "loss": "least-squares", "solver": "scs"}, []
    sh.fit(delayed(), **options)
    monkeypatch.setitem(sdp.SETTINGS, "scs", {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 10**9})
    before = signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    done = threading.Event()

    def interrupt():
        while not done.wait(0.3):
            os.kill(os.getpid(), signal.SIGINT)

    (thread := threading.Thread(target=interrupt)).start()
    try:
        assert_valid(sh.fit(delayed(), **options))
    finally:
        done.set()
        thread.join()
        signal.signal(signal.SIGINT, before)
    assert caught
