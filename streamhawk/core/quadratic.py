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


def minimise(hessian: Floats, linear: Floats, rows: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Minimise ``½xᵀHx − bᵀx`` subject to ``rows · x ≥ limits``. Returns ``x`` and which rows bind.

    With ``H = LLᵀ`` this asks for the point of a polyhedron nearest to ``L⁻¹b``, which Lawson and Hanson reduce
    to non-negative least squares.
    """
    factor = cholesky(hessian)
    point, normals = forward(factor, linear), forward(factor, rows.T)
    shortfall = limits - point @ normals
    binding = np.zeros(len(rows))
    if shortfall.max() > 0:
        norms = np.sqrt(np.einsum("ij,ij->j", normals, normals)) + (~rows.any(axis=1))
        distance = (shortfall / norms).max()
        system, unit = np.empty((len(point) + 1, len(rows))), np.zeros(len(point) + 1)
        system[:-1], system[-1], unit[-1] = normals, shortfall / distance, 1.0
        system /= norms
        try:
            binding = nnls(system, unit, maxiter=30 * len(rows))[0]
        except (RuntimeError, ValueError) as error:
            raise SolverError(f"the constrained fit did not converge: {error}") from error
        residual = system @ binding - unit
        point = point + residual[:-1] * (distance / (residual @ residual))
    return backward(factor, point), binding
