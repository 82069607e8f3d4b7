"""Small convex quadratic programs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs
from scipy.optimize import nnls

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.errors import SolverError

#: The share of a diagonal entry that rounding can blur, in the statistics of a bank whose features nearly depend on
#: one another. A smaller remainder of a precision counts as none.
ROUNDING = 1e-9
# The active-set method of Lawson and Hanson rarely needs more than three steps for each variable.
_STEPS = 30
#: Starts a counter. With a literal 0, numba would compile each loop that is given the counter a second time.
ZERO: Any = np.int64(0)


class Constraints(NamedTuple):
    """``rows · x ≥ limits``."""

    rows: Floats
    limits: Floats


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor, after adding as little to the diagonal as rounding demands."""
    factor, failed = dpotrf(matrix, lower=1)
    ridge = ROUNDING / 1000
    while failed:
        if ridge > 10:
            raise SolverError("the statistics are not positive definite")
        factor, failed = dpotrf(matrix + np.diag(ridge * np.abs(matrix.diagonal()) + TINY), lower=1)
        ridge *= 100
    return factor


def forward(factor: Floats, right: Floats) -> Floats:
    """Return ``L⁻¹ right``."""
    return dtrtrs(factor, right, lower=1)[0]


def backward(factor: Floats, right: Floats) -> Floats:
    """Return ``L⁻ᵀ right``."""
    return dtrtrs(factor, right, lower=1, trans=1)[0]


def inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix."""
    lower = dpotri(cholesky(matrix), lower=1)[0]
    return lower + lower.T - np.diag(lower.diagonal())


def profile_last(hessian: Floats) -> Floats:
    """Return the Hessian of the other variables when the last takes its best value: the Schur complement."""
    return hessian[:-1, :-1] - np.outer(hessian[-1, :-1], hessian[-1, :-1] / hessian[-1, -1])


def leading_gains(hessians: Floats, linears: Floats) -> Floats:
    """For a stack of losses ``½xᵀHx − bᵀx``, how far the first 1, 2, … variables can lower each."""
    hessians, linears, gains = hessians.copy(), linears.copy(), np.empty_like(linears)
    for k in range(linears.shape[1]):
        pivots = np.where(hessians[:, k, k] > 0, hessians[:, k, k], np.inf)
        gains[:, k] = linears[:, k] ** 2 / (2 * pivots)
        shares = hessians[:, k + 1 :, k] / pivots[:, None]
        linears[:, k + 1 :] -= shares * linears[:, k, None]
        hessians[:, k + 1 :, k + 1 :] -= shares[:, :, None] * hessians[:, None, k, k + 1 :]
    return gains.cumsum(axis=1)


def _nnls(system: Floats, right: Floats) -> Floats:
    try:
        return nnls(system, right, maxiter=_STEPS * system.shape[1])[0]
    except (RuntimeError, ValueError) as error:
        raise SolverError(f"the constrained fit did not converge: {error}") from error


def non_negative(hessian: Floats, linear: Floats) -> Floats:
    """Minimise ``½xᵀHx − bᵀx`` over ``x ≥ 0``."""
    active_set(np.ascontiguousarray(hessian), np.ascontiguousarray(linear), values := np.zeros(len(linear)))
    return values


@compiled
def factorise(matrix: Floats, order: Indices, start: int, end: int, ridge: float, factor: Floats) -> float:
    """``cholesky`` for compiled loops, of the rows and columns ``order[:end]``. Returns the ridge that it took.

    The first ``start`` rows of ``factor`` are known already, with the given ``ridge``.
    """
    i = start
    while i < end:
        row, own = factor[i], matrix[order[i]]
        pivot = own[order[i]] + ridge * abs(own[order[i]]) + TINY
        for j in range(i):
            value = own[order[j]]
            for k in range(j):
                value -= row[k] * factor[j, k]
            row[j] = value / factor[j, j]
            pivot -= row[j] ** 2
        if pivot > 0:
            row[i], i = np.sqrt(pivot), i + 1
        elif ridge < 1:
            ridge, i = max(100 * ridge, ROUNDING / 1000), 0
        else:
            raise SolverError("the statistics are not positive definite")
    return ridge


@compiled
def active_set(hessian: Floats, linear: Floats, values: Floats) -> None:
    """The method of Lawson and Hanson for ``non_negative``, in place from any ``values`` that are not negative."""
    size, count, done, ridge = len(linear), ZERO, ZERO, 0.0
    # The variables above zero, and the factor of their Hessian, of which ``done`` rows are up to date.
    free, factor, best, is_refused = np.empty(size, np.int64), np.empty((size, size)), np.empty(size), np.zeros(size)
    for i in range(size):
        free[count] = i
        count += values[i] > 0
    for _ in range(_STEPS * size + 1):
        ridge, done = factorise(hessian, free, done, count, ridge, factor), count
        for i in range(count):
            value = linear[free[i]]
            for k in range(i):
                value -= factor[i, k] * best[k]
            best[i] = value / factor[i, i]
        step, blocking = 1.0, -1
        for i in range(count - 1, -1, -1):
            best[i] /= factor[i, i]
            for k in range(i):
                best[k] -= factor[i, k] * best[i]
            share = values[free[i]] / (values[free[i]] - best[i] + TINY)
            if best[i] <= 0 and share <= step:
                step, blocking = share, i
        if blocking >= 0 and values[free[blocking]] == 0:
            is_refused[free[blocking]] = 1.0  # only rounding had let it in
        before, count = count, ZERO
        for i in range(before):
            values[free[i]] = max(values[free[i]] + step * (best[i] - values[free[i]]), 0.0) * (i != blocking)
            if values[free[i]] > 0:
                free[count], count = free[i], count + 1
            else:
                done = min(done, i)
        if count < before:
            continue
        steepest = 0.0
        for i in range(size):
            if values[i] == 0 and not is_refused[i]:
                slope = linear[i]
                for k in range(count):
                    slope -= hessian[i, free[k]] * values[free[k]]
                slope /= np.sqrt(max(hessian[i, i], TINY))
                if slope > steepest:
                    steepest, free[count] = slope, i
        if not steepest:
            return
        count += 1
    raise SolverError("the constrained fit did not converge")


def minimise(hessian: Floats, linear: Floats, constraints: Constraints) -> tuple[Floats, Floats]:
    """Minimise ``½xᵀHx − bᵀx`` under the constraints. Returns ``x``, and numbers that are above 0 for rows that bind.

    With ``H = LLᵀ``, this asks for the point of a polyhedron nearest to ``L⁻¹b``. Lawson and Hanson (*Solving Least
    Squares Problems*) reduce that to non-negative least squares.
    """
    (rows, limits), factor = constraints, cholesky(hessian)
    point, normals = forward(factor, linear), forward(factor, rows.T)
    shortfall = limits - point @ normals
    binding = np.zeros(len(rows))
    if shortfall.max() > 0:
        norms = np.sqrt(np.einsum("ij,ij->j", normals, normals)) + (~rows.any(axis=1))
        distance = (shortfall / norms).max()
        system, unit = np.empty((len(point) + 1, len(rows))), np.zeros(len(point) + 1)
        system[:-1], system[-1], unit[-1] = normals, shortfall / distance, 1.0
        system /= norms
        binding = _nnls(system, unit)
        residual = system @ binding - unit
        point = point + residual[:-1] * (distance / (residual @ residual))
    return backward(factor, point), binding
