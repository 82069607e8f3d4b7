"""The semidefinite program for one block of Laguerre functions.

minimise ½θᵀRθ − sᵀθ   over Q₁, Q₂ ⪰ 0,   where θ = θ(Q₁, Q₂),   subject to   limits · θ ≤ 1
"""

import math
import signal
import threading
from typing import Any

import numpy as np

from streamhawk.core import cone
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.quadratic import backward, cholesky, forward
from streamhawk.errors import SolverError

_SETTINGS: dict[str, dict[str, Any]] = {
    # The problem is scaled to be well conditioned, so refining each linear solve would only cost time.
    "clarabel": {"max_threads": 1, "iterative_refinement_enable": False, "chordal_decomposition_enable": False},
    "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
}
_SCS_INTERRUPTED = -5
# Far above any entry of F and G.
_FIRST_TAG = 1000
# A compiled problem holds its latest numbers, so they are shared under a lock.
_LOCK = threading.Lock()
_PROGRAMS: dict[tuple[int, str], "_Program"] = {}


class _Program:
    """The problem of one order, compiled once and then given new numbers.

    The solvers get its dual, which has a few variables for each function where the primal has two matrices. With
    ``R = CCᵀ``, the multipliers of the two semidefinite constraints are ``Q₁`` and ``Q₂``:

        minimise ½|z|² + Σν   over z, ν ≥ 0,   where y = Cz − s + limitsᵀν,   subject to   Σ y_k F_k, Σ y_k G_k ⪰ 0
    """

    def __init__(self, order: int, solver: str) -> None:
        import cvxpy as cp

        # cvxpy takes longer to fill in parameters than a small problem takes to solve. So it compiles a problem
        # whose numbers are tags, which show where each number goes in the solver's matrices.
        used = np.r_[np.tri(order, dtype=bool).T, np.ones((3, order), bool)]
        numbers = (_FIRST_TAG + np.arange(used.size).reshape(used.shape)) * used
        z, y, prices = cp.Variable(order), cp.Variable(order), cp.Variable(2)
        cones = [
            cp.reshape(maps.reshape(order, -1).T @ y, maps.shape[1:], order="C") >> 0
            for maps in cone.trace_maps(order)
            if maps.size
        ]
        slope = y == numbers[:order].T @ z - numbers[order] + numbers[-2:].T @ prices
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(z) / 2 + cp.sum(prices)), [slope, prices >= 0, *cones])
        self.solver, self.places = solver, []
        self.data, self.chain, _ = self.problem.get_problem_data(solver.upper(), solver_opts={})
        for values in (self.data["A"].data, self.data["b"]):
            tags = values[at := np.flatnonzero(np.abs(values) >= _FIRST_TAG)]
            self.places.append((values, at, np.abs(tags).astype(np.int64) - _FIRST_TAG, np.sign(tags)))
        if not np.array_equal(np.sort(np.concatenate([place[2] for place in self.places])), np.flatnonzero(used)):
            raise ArithmeticError("cvxpy did not pass each number on once, unchanged")
        # The multipliers end with each matrix's triangle, column by column: the upper for Clarabel, the lower for SCS.
        self.matrices: list[tuple[Indices, Floats]] = []
        end = len(self.data["b"])
        for size in reversed(cone.sizes(order)):
            cells = np.tril_indices(size) if solver == "clarabel" else np.triu_indices(size)
            at = np.zeros((size, size), np.int64)
            end -= len(cells[0])
            at[cells] = at.T[cells] = end + np.arange(len(cells[0]))
            self.matrices.insert(0, (at, np.where(np.eye(size), 1.0, math.sqrt(0.5))))
        if list(self.data["dims"].psd) != [size for size in cone.sizes(order) if size]:
            raise ArithmeticError("cvxpy did not keep the semidefinite constraints")

    def solve(self, numbers: Floats) -> cone.Certificate:
        """``numbers`` has the rows of ``Cᵀ``, then ``s``, then the limits.

        ``Problem.solve`` would take longer than the solver, and gives warnings that no thread can silence safely.
        """
        if not np.isfinite(numbers).all():
            raise ArithmeticError("the problem is not finite")
        for values, at, which, signs in self.places:
            values[at] = signs * numbers.flat[which]
        answer = self.chain.solve_via_data(self.problem, self.data, solver_opts=dict(_SETTINGS[self.solver]))
        if self.solver == "scs":
            if answer["info"]["status_val"] == _SCS_INTERRUPTED:
                signal.raise_signal(signal.SIGINT)  # SCS took a Ctrl-C that was meant for the program.
            status, multipliers = answer["info"]["status"], answer["y"]
        else:
            status, multipliers = str(answer.status), np.array(answer.z)
        # An inaccurate answer serves, since the caller makes it feasible.
        if not status.lower().startswith(("solved", "almostsolved")):
            raise ArithmeticError(f"it ended as {status}")
        first, second = (multipliers[at] * scale for at, scale in self.matrices)
        if not (np.isfinite(first).all() and np.isfinite(second).all()):
            raise ArithmeticError("its answer is not finite")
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
            try:
                if (key := (len(cross), name)) not in _PROGRAMS:
                    _PROGRAMS[key] = _Program(*key)
                first, second = cone.clip(_PROGRAMS[key].solve(numbers))
            except Exception as error:  # Each solver has its own exceptions.
                failures.append(f"{name}: {error}")
                continue
        return first * size, second * size
    raise SolverError(f"no solver found a model ({'; '.join(failures)})")
