"""Describe an average of many candidates by few rates, and carry its uncertainty over to them."""

from dataclasses import dataclass

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.selection import Choice, Restricted

# The log-likelihood that thinning may cost.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Thinned:
    """Laguerre functions of the menu, rate by rate, and then the baseline."""

    columns: Indices
    values: Floats
    covariance: Floats


def thin(choice: Choice, loss: Restricted, noise: Floats | None, bound: float) -> Thinned:
    """``noise`` is the covariance of the loss's gradient, where that is not the Hessian."""
    menu, values = loss.menu, choice.values
    orders = np.zeros(len(menu.rates), np.int64)
    used = np.flatnonzero(values[:-1])
    np.maximum.at(orders, menu.owners[used], menu.levels[used] + 1)
    columns = np.append(np.flatnonzero(menu.levels < orders[menu.owners]), menu.constant)
    # A stiff term keeps the mass as it is.
    gram, massive = loss.gram(columns), columns < menu.constant
    stiffness = 1e4 * max(gram.diagonal()[:-1].min(), 1.0)
    gram = gram + stiffness * np.outer(massive, massive)
    gram[-1, :-1] = gram[:-1, -1] = 0.0

    owners = np.unique(menu.owners[columns[:-1]], return_inverse=True)[1]
    parts = np.zeros((owners.max() + 1, len(columns)))
    parts[owners, np.arange(len(owners))] = values[columns[:-1]]
    scales = _fewest(parts @ gram @ parts.T)[owners]
    kept = np.append(scales > 0, True)
    masses = values[columns[:-1]] * scales
    masses *= values[:-1].sum() / masses.sum()

    # Each column that a candidate has is replaced by the nearest combination of the kept ones.
    others = np.unique(np.concatenate([candidate.columns for candidate in choice.candidates]))
    across = loss.across(columns[kept], others) + stiffness * np.outer(massive[kept], others != menu.constant)
    across[-1], across[:-1, others == menu.constant] = gram[-1, -1] * (others == menu.constant), 0.0
    factor = quadratic.cholesky(gram[np.ix_(kept, kept)])
    carry = quadratic.backward(factor, quadratic.forward(factor, across))
    covariance = carry @ _covariance(choice, loss, others, noise, bound) @ carry.T
    return Thinned(columns[kept], np.append(masses, values[-1])[kept], covariance)


def _fewest(gram: Floats) -> Floats:
    """Return non-negative scales, few of them above zero, whose sum of parts is near that of all the parts."""
    linear, sizes = gram.sum(axis=1), np.sqrt(gram.diagonal())
    scales, chosen = np.zeros(len(gram)), np.zeros(len(gram), bool)
    while not chosen.all():
        slope = linear - gram @ scales
        if chosen.any() and slope @ (1 - scales) / 2 < _TOLERANCE:
            return scales
        chosen[np.where(chosen, -np.inf, slope / sizes).argmax()] = True
        scales[chosen] = quadratic.non_negative(gram[np.ix_(chosen, chosen)], linear[chosen])
    return np.ones(len(gram))


def _covariance(choice: Choice, loss: Restricted, columns: Indices, noise: Floats | None, bound: float) -> Floats:
    """The sampling covariance within each candidate, plus the spread between them."""
    gram, massive = loss.gram(columns), columns != loss.menu.constant
    spread = None if noise is None else loss.menu.columns[columns] @ noise @ loss.menu.columns[columns].T
    # Whatever the data say, the mass lies between 0 and the bound.
    gram += 12 / bound**2 * np.outer(massive, massive)
    total, points = np.zeros_like(gram), np.zeros((len(choice.weights), len(columns)))
    for candidate, weight, point in zip(choice.candidates, choice.weights, points, strict=True):
        at = np.searchsorted(columns, candidate.columns)
        np.add.at(point, at, candidate.values)
        at = np.unique(at)
        within = quadratic.inverse(gram[at[:, None], at])
        total[at[:, None], at] += weight * (within if spread is None else within @ spread[at[:, None], at] @ within)
    points -= choice.weights @ points
    return total + (points.T * choice.weights) @ points
