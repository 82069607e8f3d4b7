"""The Laguerre functions, scaled to unit mass.

Inside the engine a kernel is ``φ(t) = β Σ_k θ_k ℓ_k(βt)`` with ``ℓ_k(x) = (−1)^k L_k(2x) e^{−x}``. Each ``ℓ_k``
integrates to 1, so the *masses* ``θ`` carry no unit and add up to the branching ratio. The paper's
orthonormal functions are ``h_k(t) = √(2β) ℓ_k(βt)``, and its weights are ``α = θ √(β/2)``.
"""

from functools import cache

import numpy as np
from scipy.special import comb

from streamhawk.core.arrays import Floats


def horizon(order: int) -> float:
    """The ``x`` beyond which the first ``order`` functions are below rounding error."""
    return 40.0 + 4.0 * order


def laguerre(x: Floats, order: int) -> Floats:
    """Return ``ℓ_k(x)`` for ``k < order``, along a new last axis.

    The recursion starts from ``e^{−x}``, so a large ``x`` gives zeros and never NaN.
    """
    x = np.minimum(x, 1e4)
    values = np.empty((order, *x.shape))
    before, values[0] = np.zeros_like(x), np.exp(-x)
    for k in range(order - 1):
        values[k + 1] = ((2 * x - (2 * k + 1)) * values[k] - k * before) / (k + 1)
        before = values[k]
    return np.moveaxis(values, 0, -1)


def generator(order: int) -> Floats:
    """Return the paper's ``A`` at ``β = 1``, for which ``ℓ' = A ℓ``."""
    below = np.subtract.outer(np.arange(order), np.arange(order))
    return np.where(below > 0, -2.0 * (-1.0) ** below, 0.0) - np.eye(order)


def at_zero(order: int) -> Floats:
    """Return ``ℓ(0)``, the jump of the state at an event."""
    return np.resize(np.array([1.0, -1.0]), order)


@cache
def erlang_masses(order: int) -> Floats:
    """Return in row ``k`` the masses of the Erlang density ``xᵏe⁻ˣ/k!``, which are binomial. Do not write to it."""
    levels = np.arange(order)
    return comb(levels[:, None], levels) / 2.0 ** levels[:, None]


def tail_masses(masses: Floats, axis: int = -1) -> Floats:
    """Return ``ψ = −A⁻ᵀθ``, for which ``∫_x^∞ θᵀℓ = ψᵀℓ(x)``."""
    return 2 * np.flip(np.cumsum(np.flip(masses, axis), axis), axis) - masses
