"""Small convex quadratic programs."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs
from scipy.optimize import nnls

from streamhawk.core.arrays import TINY, Floats
from streamhawk.errors import SolverError

#: The share of a diagonal entry that rounding can blur, in the statistics of a bank whose features nearly depend on
#: one another. A smaller remainder of a precision counts as none.
ROUNDING = 1e-9
# The active-set method of Lawson and Hanson rarely needs more than three steps for each variable.
_STEPS = 30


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
    sizes = np.sqrt(np.maximum(hessian.diagonal(), TINY))
    factor = cholesky(hessian / sizes / sizes[:, None])
    return _nnls(factor.T, forward(factor, linear / sizes)) / sizes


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
