"""The compiled non-negative fits, against SciPy's on the rows themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from streamhawk.core import qp
from streamhawk.core.design.laguerre import erlang_masses
from streamhawk.core.fit import prior, stepwise
from streamhawk.errors import SolverError


@pytest.mark.parametrize("n_rows", [6, 40])
def test_non_negative_least_squares_from_any_start(n_rows):
    for random in map(np.random.default_rng, range(30)):
        rows = (random.normal(size=(n_rows, 12)) + 2) * np.geomspace(1e-6, 1e6, 12)
        target, warm = random.normal(1, 1, n_rows), random.integers(2, size=12) / rows.mean(axis=0)
        qp.active_set(rows.T @ rows, rows.T @ target, warm)
        for found in (warm, qp.non_negative(rows.T @ rows, rows.T @ target)):
            assert found.min() >= 0
            assert_allclose(rows @ found, rows @ nnls(rows, target)[0], atol=1e-5)


def test_a_hessian_that_is_no_number_is_an_error():
    with pytest.raises(SolverError):
        qp.active_set(np.full((2, 2), np.nan), np.ones(2), np.ones(2))


def test_the_terms_that_made_the_data_are_found():
    """Two sources have two poles of order 3 each, whose columns are interleaved. The baseline is column 12."""
    random, erlang = np.random.default_rng(0), erlang_masses(3)
    features, starts, levels = np.arange(12).reshape(6, 2).T.copy(), np.tile([0, 3], 3), np.repeat([0, 1, 2], 2)
    terms = np.zeros((13, 13))
    for term in range(12):
        terms[term, features[term // 6, starts[term % 6] :][:3]] = erlang[levels[term % 6]]
    terms[12, 12], rows = 1.0, random.normal(size=(5000, 13))
    target = rows @ (0.5 * terms[1] + 0.3 * terms[10] + terms[12]) + random.normal(size=5000)
    loss = stepwise.Terms(rows.T @ rows, rows.T @ target, features, starts, levels, erlang, 12, 0.1)
    count = stepwise.grow(loss, np.zeros(2), chosen := stepwise.Chosen.empty(2, 6))
    ridged = np.vstack([rows @ terms.T, np.sqrt(prior.RIDGE) * np.eye(13)[:12]])
    padded = np.append(target, np.zeros(12))
    assert_allclose(stepwise.spell_out(loss, chosen, count), nnls(ridged, padded)[0] @ terms, atol=1e-7)
    count = stepwise.prune(np.ones(12), chosen, count)
    kept = chosen.terms[:count]
    assert sorted(kept) == [1, 10, 12]
    assert_allclose(stepwise.spell_out(loss, chosen, count), nnls(ridged[:, kept], padded)[0] @ terms[kept], atol=1e-7)
