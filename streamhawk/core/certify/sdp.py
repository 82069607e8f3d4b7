"""The semidefinite program for one component, from Rong and Nair.

    minimise ½θᵀRθ − sᵀθ   over Q₁, Q₂ ⪰ 0,   where θ_k = ⟨F_k, Q₁⟩ + ⟨G_k, Q₂⟩,   subject to   limits · θ ≤ 1

cvxpy states it just so. Clarabel and SCS are called directly and get its dual, which has a few variables for each
function where the primal has two matrices. With ``R = CCᵀ``, the multipliers of its two semidefinite constraints are
``Q₁`` and ``Q₂``:

    minimise ½|z|² + Σν   over z, ν ≥ 0,   where y = Cz − s + limitsᵀν,   subject to   Σ y_k F_k, Σ y_k G_k ⪰ 0
"""

import math
import signal
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.certify import cone
from streamhawk.core.qp import backward, cholesky, forward
from streamhawk.errors import SolverError

SETTINGS: dict[str, dict[str, Any]] = {
    # The problem is scaled to be well conditioned, so refining each linear solve would only cost time.
    "clarabel": {"max_threads": 1, "iterative_refinement_enable": False, "chordal_decomposition_enable": False},
    "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
    "cvxpy": {"solver": "CLARABEL"},
}
# Entries of F and G below this are zeros, blurred by the rounding of their quadrature.
_ROUNDING = 1e-13
# A certificate from the roots is the optimum if its masses are this near to the free optimum.
_EXACT = 1e-10
# The least size of θ that the problem is scaled for.
_SMALLEST = 1e-9


class Program(NamedTuple):
    """The numbers of the problem above."""

    factor: Floats  # C
    cross: Floats  # s
    limits: Floats


class _Dual:
    """The dual as ``minimise ½xᵀPx + qᵀx`` subject to ``b − Ax`` in a product of cones, for ``x = (z, y, ν)``."""

    def __init__(self, order: int, n_limits: int, triangle: Callable[[int], tuple[Indices, Indices]]) -> None:
        self.order, self.n_limits, self.triangle = order, n_limits, triangle
        self.sizes = [size for size in cone.sizes(order) if size]
        self.quadratic = sparse.csc_matrix(np.diag(np.arange(2 * order + n_limits) < order).astype(np.float64))
        self.linear = np.append(np.zeros(2 * order), np.ones(n_limits))
        packed = np.hstack([self._pack(maps) for maps in cone.trace_maps(order)]).T
        self._matrix = np.zeros((order + n_limits + len(packed), len(self.linear)))
        self._matrix[: order + n_limits, order:] = np.diag(np.append(np.ones(order), -np.ones(n_limits)))
        self._matrix[order + n_limits :, order : 2 * order] = -packed * (np.abs(packed) > _ROUNDING)

    def _pack(self, matrices: Floats) -> Floats:
        """List each symmetric matrix's triangle, scaled so that inner products stay the same."""
        rows, columns = self.triangle(matrices.shape[-1])
        return matrices[:, rows, columns] * np.where(rows == columns, 1.0, math.sqrt(2))

    def constraints(self, program: Program) -> tuple[sparse.csc_matrix, Floats]:
        """Return ``A`` and ``b``."""
        order, matrix = self.order, self._matrix.copy()
        matrix[:order, :order], matrix[:order, 2 * order :] = -program.factor, -program.limits.T
        return sparse.csc_matrix(matrix), np.append(-program.cross, np.zeros(len(matrix) - order))

    def certificate(self, multipliers: Floats) -> cone.Certificate:
        start, matrices = self.order + self.n_limits, []
        for size in cone.sizes(self.order):
            rows, columns = self.triangle(size)
            matrices.append(matrix := np.zeros((size, size)))
            values = multipliers[start : start + len(rows)] * np.where(rows == columns, 1.0, math.sqrt(0.5))
            matrix[rows, columns] = matrix[columns, rows] = values
            start += len(rows)
        return matrices[0], matrices[1]


@cache
def _dual(order: int, n_limits: int, solver: str) -> _Dual:
    # Both list a triangle column by column: Clarabel the upper one, and SCS the lower.
    return _Dual(order, n_limits, cache(np.tril_indices if solver == "clarabel" else np.triu_indices))


def _require_solved(status: str) -> None:
    """An inaccurate answer serves, since it is made feasible afterwards."""
    if not status.lower().startswith(("solved", "almostsolved", "optimal")):
        raise ArithmeticError(f"it ended as {status}")


def _by_clarabel(program: Program) -> cone.Certificate:
    import clarabel

    dual, settings = _dual(len(program.cross), len(program.limits), "clarabel"), clarabel.DefaultSettings()
    for name, value in (SETTINGS["clarabel"] | {"verbose": False}).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(dual.order), clarabel.NonnegativeConeT(dual.n_limits)]
    cones += map(clarabel.PSDTriangleConeT, dual.sizes)
    answer = clarabel.DefaultSolver(dual.quadratic, dual.linear, *dual.constraints(program), cones, settings).solve()
    _require_solved(str(answer.status))
    return dual.certificate(np.array(answer.z))


def _by_scs(program: Program) -> cone.Certificate:
    import scs

    dual = _dual(len(program.cross), len(program.limits), "scs")
    matrix, right = dual.constraints(program)
    data = {"P": dual.quadratic, "A": matrix, "b": right, "c": dual.linear}
    answer = scs.SCS(
        data, {"z": dual.order, "l": dual.n_limits, "s": dual.sizes}, verbose=False, **SETTINGS["scs"]
    ).solve()
    if answer["info"]["status_val"] == scs.SIGINT:
        signal.raise_signal(signal.SIGINT)  # SCS took a Ctrl-C that was meant for the program.
    _require_solved(answer["info"]["status"])
    return dual.certificate(answer["y"])


def _by_cvxpy(program: Program) -> cone.Certificate:
    import cvxpy as cp

    order = len(program.cross)
    pairs = [(maps, cp.Variable(maps.shape[1:], PSD=True)) for maps in cone.trace_maps(order) if maps.size]
    masses: Any = sum(maps.reshape(order, -1) @ cp.vec(matrix, order="C") for maps, matrix in pairs)
    loss = cp.sum_squares(program.factor.T @ masses) / 2 - program.cross @ masses
    problem = cp.Problem(cp.Minimize(loss), [program.limits @ masses <= 1])
    problem.solve(**SETTINGS["cvxpy"])
    _require_solved(problem.status)
    first, second, *_ = [*(matrix.value for _, matrix in pairs), np.zeros((0, 0))]
    return np.asarray(first), np.asarray(second)


_SOLVERS = {"clarabel": _by_clarabel, "scs": _by_scs, "cvxpy": _by_cvxpy}


def solve(gram: Floats, cross: Floats, limits: Floats, solver: str) -> cone.Certificate:
    """Return the optimal certificate for ``R = gram`` and ``s = cross``. If a solver fails, a direct one is tried."""
    factor = cholesky(gram)
    free = backward(factor, forward(factor, cross))
    if (limits @ free <= 1).all() and (cone.grid_rows(len(free)) @ free > 0).all():
        # No constraint binds if the free optimum has a certificate, and then no solver can do better.
        certificate = cone.factorise(free)
        if np.abs(cone.masses_of(certificate) - free).max() <= _EXACT * np.abs(free).max():
            return certificate

    # Solve for θ / size, with a unit diagonal, so that the solvers' tolerances mean the same for any data.
    unit = max(float(gram.diagonal().mean()), TINY)
    slope = math.hypot(*cross)
    size = min(max(slope / unit, _SMALLEST), 1.0)
    scale = max(unit * size, slope)
    program = Program(factor * math.sqrt(size / scale), cross / scale, limits * size)
    if not all(np.isfinite(numbers).all() for numbers in program):
        raise SolverError("no solver found a model: the problem is not finite")
    failures = []
    for name in dict.fromkeys([solver, "clarabel", "scs"]):
        try:
            first, second = cone.clip(_SOLVERS[name](program))
            if np.isfinite(first).all() and np.isfinite(second).all():
                return first * size, second * size
            failures.append(f"{name}: its answer is not finite")
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # Each solver has its own exceptions, and Clarabel's panics are no Exception.
            failures.append(f"{name}: {error}")
    raise SolverError(f"no solver found a model ({'; '.join(failures)})")
