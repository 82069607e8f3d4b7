"""The semidefinite program for one block of Laguerre functions.

minimise ½θᵀRθ − sᵀθ   over Q₁, Q₂ ⪰ 0,   where θ = θ(Q₁, Q₂),   subject to   limits · θ ≤ 1
"""

import math
import threading
import warnings
from typing import Any

import numpy as np

from streamhawk.core import cone
from streamhawk.core.arrays import Floats
from streamhawk.core.quadratic import backward, cholesky, forward
from streamhawk.errors import SolverError

_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {"solver": "CLARABEL", "max_threads": 1},
    "scs": {"solver": "SCS", "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
}
# A cvxpy problem holds its parameters' values, so the compiled ones are shared under a lock.
_LOCK = threading.Lock()
_PROGRAMS: dict[tuple[int, str], "_Program"] = {}


class _Program:
    """The problem of one order, compiled once and then given new numbers."""

    def __init__(self, order: int) -> None:
        import cvxpy as cp

        self.numbers = cp.Parameter((order + 3, order))
        self.matrices = [cp.Variable((size, size), PSD=True) for size in cone.sizes(order) if size]
        masses = cp.Variable(order)
        spanned = sum(
            maps.reshape(order, -1) @ cp.vec(matrix, order="C")
            for maps, matrix in zip(cone.trace_maps(order), self.matrices, strict=False)
        )
        objective = cp.sum_squares(self.numbers[:order] @ masses) / 2 - self.numbers[order] @ masses
        self.problem = cp.Problem(cp.Minimize(objective), [masses == spanned, self.numbers[-2:] @ masses <= 1])

    def solve(self, numbers: Floats, solver: str) -> cone.Certificate:
        self.numbers.value = numbers
        with warnings.catch_warnings():
            # An inaccurate answer is still made feasible by the caller.
            warnings.simplefilter("ignore")
            self.problem.solve(warm_start=False, **_SETTINGS[solver])
        values = [matrix.value for matrix in self.matrices]
        if self.problem.status not in ("optimal", "optimal_inaccurate") or not np.isfinite(values[0]).all():
            raise ArithmeticError(f"it ended as {self.problem.status}")
        first, second = (*values, np.zeros((0, 0)))[:2]
        return first, second


def solve_block(gram: Floats, cross: Floats, limits: Floats, solver: str) -> cone.Certificate:
    """Return the optimal certificate. ``limits`` has two rows. If one solver fails, the other is tried."""
    factor = cholesky(gram)
    free = backward(factor, forward(factor, cross))
    if (limits @ free <= 1).all() and (cone.grid_rows(len(free)) @ free > 0).all():
        # No constraint binds if the free optimum has a certificate, and then no solver can do better.
        certificate = cone.factorise(free)
        if np.abs(cone.masses_of(certificate) - free).max() <= 1e-10 * np.abs(free).max():
            return certificate

    # Solve for θ / size, with a unit diagonal, so that the solvers' tolerances mean the same for any data.
    unit = max(float(gram.diagonal().mean()), 1e-300)
    slope = math.hypot(*cross)
    size = min(max(slope / unit, 1e-9), 1.0)
    scale = max(unit * size, slope)
    numbers = np.vstack([factor.T * math.sqrt(size / scale), cross / scale, limits * size])
    failures = []
    for name in sorted(_SETTINGS, key=lambda name: name != solver):
        with _LOCK:
            if (key := (len(cross), name)) not in _PROGRAMS:
                _PROGRAMS[key] = _Program(len(cross))
            try:
                first, second = cone.clip(_PROGRAMS[key].solve(numbers, name))
            except Exception as error:  # Each solver has its own exceptions.
                failures.append(f"{name}: {error}")
                continue
        return first * size, second * size
    raise SolverError(f"no solver found a model ({'; '.join(failures)})")
