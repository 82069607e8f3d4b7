"""The cone of non-negative kernels, as sums of squares in well-conditioned coordinates.

With the orthonormal functions ``a_i(x) = L_i(x) e^{−x/2}`` and ``b_i(x) = L_i^{(1)}(x) e^{−x/2} / √(i+1)``,

    φ(t) = β [ a(βt)ᵀ Q₁ a(βt) + βt · b(βt)ᵀ Q₂ b(βt) ],      Q₁, Q₂ ⪰ 0

is every non-negative kernel of its order, and its branching ratio is ``tr Q₁ + tr Q₂``. This is the paper's cone,
but the paper's own matrices grow to 5e9 by order 25, where these stay below 2.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.laguerre import lagroots, lagtrim
from scipy.special import eval_genlaguerre, roots_laguerre

from streamhawk.core.arrays import Floats, frozen
from streamhawk.core.design.laguerre import at_zero, laguerre
from streamhawk.core.qp import ROUNDING

Certificate = tuple[Floats, Floats]

# A leading coefficient under this share of the largest is only rounding.
_NEGLIGIBLE = 1e-13


def sizes(order: int) -> tuple[int, int]:
    """The sizes of ``Q₁`` and ``Q₂``."""
    return (order + 1) // 2, order // 2


def half_functions(x: Floats, order: int) -> tuple[Floats, Floats]:
    """Return ``a(x)`` and ``√x b(x)``, along a new last axis."""
    x = np.minimum(x, 1e4)[..., None]
    first, second = (np.arange(size) for size in sizes(order))
    fade = np.exp(-x / 2)
    return (
        eval_genlaguerre(first, 0, x) * fade,
        eval_genlaguerre(second, 1, x) * fade * np.sqrt(x / (second + 1)),
    )


@cache
def trace_maps(order: int) -> tuple[Floats, Floats]:
    """Return ``F`` and ``G`` with masses ``θ_k = ⟨F_k, Q₁⟩ + ⟨G_k, Q₂⟩``, by exact Gauss–Laguerre quadrature."""
    nodes, weights = roots_laguerre(order + 2)
    against = laguerre(nodes / 2, order) * (weights * np.exp(nodes))[:, None]
    first, second = (np.einsum("nk,ni,nj->kij", against, half, half) for half in half_functions(nodes / 2, order))
    return frozen(first), frozen(second)


def masses_of(certificate: Certificate) -> Floats:
    """Return the masses of the kernel that a certificate describes."""
    order = sum(len(matrix) for matrix in certificate)
    first, second = (
        maps.reshape(order, -1) @ matrix.ravel() for maps, matrix in zip(trace_maps(order), certificate, strict=True)
    )
    return first + second


def square_root(matrix: Floats) -> Floats:
    """Return ``L`` such that ``L Lᵀ`` is the nearest positive semidefinite matrix."""
    if len(matrix) < 2:
        return np.sqrt(np.maximum(matrix, 0.0))
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def clip(certificate: Certificate) -> Certificate:
    """Remove the negative eigenvalues that a solver's tolerance leaves."""
    first, second = (square_root(matrix) for matrix in certificate)
    return first @ first.T, second @ second.T


def factorise(masses: Floats) -> Certificate:
    """Return a certificate for ``masses`` from the roots of their polynomial ``p``, without a solver.

    If ``p ≥ 0`` on ``[0, ∞)`` then ``p(y²) = |q(y)|²``, where ``q`` takes the roots ``y`` in the upper half-plane,
    and the real and imaginary parts of ``q`` are the two squares. Where ``p`` dips below zero, the two roots of
    the dip are merged. The certificate is always valid; the caller checks that its masses are near enough.
    """
    order = len(masses)
    series = lagtrim(masses * at_zero(order), _NEGLIGIBLE * np.abs(masses).max())
    roots = lagroots(series).astype(complex) / 2
    # A kernel that starts at zero has a root there, which rounding can put on either side.
    roots[np.abs(roots) < ROUNDING] = 0.0
    crossing = (roots.imag == 0) & (roots.real > 0)
    real = np.sort(roots.real[crossing])
    if len(real) % 2:
        real, roots, crossing = _without_lone_root(real, series, roots, crossing)
    double = np.sqrt((real[::2] + real[1::2]) / 2)
    nodes, first, second = _projections(order)
    zeros = np.concatenate([1j * np.sqrt(-roots[~crossing]), double, -double])
    values = np.prod((np.sqrt(nodes)[:, None] - zeros) / (1j * (1 + np.abs(zeros))), axis=1)
    a, b = first @ values.real, second @ values.imag
    shape = np.outer(a, a), np.outer(b, b)
    unit = masses_of(shape)
    scale = max(float(unit @ masses), 0.0) / (unit @ unit)
    return shape[0] * scale, shape[1] * scale


def _without_lone_root(real: Floats, series: Any, roots: Any, crossing: Any) -> tuple[Floats, Any, Any]:
    """Mend a kernel that starts or ends below zero, by moving the crossing to 0 or to infinity."""
    if series.sum() < 0:
        return real[1:], np.append(roots, 0.0), np.append(crossing, False)
    return real[:-1], roots, crossing


@cache
def _projections(order: int) -> tuple[Floats, Floats, Floats]:
    """Quadrature nodes, and the maps from a polynomial's values there to its coefficients in ``a`` and ``b``."""
    nodes, weights = roots_laguerre(order + 2)
    first, second = (half.T * (weights * np.exp(nodes / 2)) for half in half_functions(nodes, order))
    return nodes, first, second


@cache
def grid_rows(order: int) -> Floats:
    """Return unit rows ``V`` such that ``Vθ ≥ 0`` nearly describes the cone, and exactly so below order 3.

    The points are spaced like the zeros of a Laguerre polynomial, and the last row is the sign at infinity.
    """
    if order == 1:
        return frozen([[1.0]])
    inner = 0 if order == 2 else 8 * order
    x = 2.4 * order * np.linspace(0, 1, inner + 1) ** 2
    rows = np.vstack([laguerre(x if order == 2 else np.append(x, [3 * order, 5 * order]), order), np.eye(order)[-1]])
    return frozen(rows / np.linalg.norm(rows, axis=1, keepdims=True))
