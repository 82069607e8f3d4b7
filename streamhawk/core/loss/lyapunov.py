"""The Lyapunov equation of a filter bank."""

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.design.bank import FilterBank


def solve_lyapunov(bank: FilterBank, shift: float, right: Floats) -> Floats:
    """Solve ``(A + sI) M + M (A + sI)ᵀ = right`` over the bank's features, for ``s = shift`` below every rate."""
    level, lane = bank.places
    cells = level[:, None], lane[:, None], level, lane
    grid = np.zeros((bank.orders[0], bank.n_lanes) * 2)
    grid[cells] = right
    return _recurse(bank.lanes[0, : bank.n_lanes], shift, grid)[cells]


@compiled
def _recurse(rates: Floats, shift: float, right: Floats) -> Floats:
    """Solve the equation with both sides indexed ``[k, lane, k', lane']``.

    With the shift matrix ``N``, ``(I + N)(A + sI) = (β + s) N − (β − s) I``. Multiplying by ``I + N`` on both
    sides therefore ties each entry to three earlier ones.
    """
    order, lanes = right.shape[0], right.shape[1]
    out = np.empty(right.shape)
    for k in range(order):
        for a in range(lanes):
            for j in range(order):
                for b in range(lanes):
                    p, q = rates[a], rates[b]
                    value = -right[k, a, j, b]
                    if k:
                        value += (p - q + 2 * shift) * out[k - 1, a, j, b] - right[k - 1, a, j, b]
                    if j:
                        value += (q - p + 2 * shift) * out[k, a, j - 1, b] - right[k, a, j - 1, b]
                    if k and j:
                        value += (p + q + 2 * shift) * out[k - 1, a, j - 1, b] - right[k - 1, a, j - 1, b]
                    out[k, a, j, b] = value / (p + q - 2 * shift)
    return out
