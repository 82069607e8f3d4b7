"""Small convex quadratic programs."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs
from scipy.optimize import nnls

from streamhawk.core.arrays import Floats
from streamhawk.errors import SolverError


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor, after adding as little to the diagonal as rounding demands."""
    factor, failed = dpotrf(matrix, lower=1)
    ridge = 1e-12
    while failed:
        if ridge > 10:
            raise SolverError("the statistics are not positive definite")
        factor, failed = dpotrf(matrix + np.diag(ridge * np.abs(matrix.diagonal()) + 1e-300), lower=1)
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


def without_baseline(hessian: Floats) -> Floats:
    """Profile out the last variable. The best baseline for given masses is linear in them, as in the paper."""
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
        return nnls(system, right, maxiter=30 * system.shape[1])[0]
    except (RuntimeError, ValueError) as error:
        raise SolverError(f"the constrained fit did not converge: {error}") from error


def non_negative(hessian: Floats, linear: Floats) -> Floats:
    """Minimise ``½xᵀHx − bᵀx`` over ``x ≥ 0``."""
    sizes = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    factor = cholesky(hessian / sizes / sizes[:, None])
    return _nnls(factor.T, forward(factor, linear / sizes)) / sizes


def minimise(factor: Floats, linear: Floats, rows: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Minimise ``½xᵀHx − bᵀx`` subject to ``rows · x ≥ limits``. Returns ``x`` and which rows bind.

    Given the factor of ``H = LLᵀ``, this asks for the point of a polyhedron nearest to ``L⁻¹b``, which Lawson
    and Hanson reduce to non-negative least squares.
    """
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
