"""Model reduction: describe an average of many candidates by few rates, and carry its uncertainty over to them."""

from dataclasses import dataclass

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.fit.selection import Choice, KernelLoss

#: The log-likelihood that reduction may cost. It is far below what the data can tell apart.
TOLERANCE = 0.01
# The weight of the term that keeps the mass as it is, beside that of the least determined function.
_STIFFNESS = 1e4


@dataclass(frozen=True)
class Reduced:
    """Laguerre functions of the dictionary, rate by rate, and then the baseline."""

    columns: Indices
    values: Floats
    covariance: Floats


def reduce(choice: Choice, loss: KernelLoss, gradient_covariance: Floats | None) -> Reduced:
    """Keep the mass, and as few of the rates as cost under ``TOLERANCE``. Each is only scaled, so it stays positive."""
    dictionary, values = loss.dictionary, choice.values
    orders = np.zeros(len(dictionary.rates), np.int64)
    # A component keeps its order even where a mass is zero, since only rounding decides that.
    others = np.unique(np.concatenate([candidate.columns for candidate in choice.candidates]))
    used = np.union1d(np.flatnonzero(values[:-1]), others[others < dictionary.baseline])
    np.maximum.at(orders, dictionary.owners[used], dictionary.levels[used] + 1)
    columns = np.append(np.flatnonzero(dictionary.levels < orders[dictionary.owners]), dictionary.baseline)
    gram, massive = loss.gram(columns), columns != dictionary.baseline
    stiffness = _STIFFNESS * max(gram.diagonal()[:-1].min(), 1.0)
    gram = gram + stiffness * np.outer(massive, massive)
    gram[-1, :-1] = gram[:-1, -1] = 0.0

    owners = np.unique(dictionary.owners[columns[:-1]], return_inverse=True)[1]
    parts = np.zeros((owners.max() + 1, len(columns)))
    parts[owners, np.arange(len(owners))] = values[columns[:-1]]
    scales = fewest(parts @ gram @ parts.T)[owners]
    kept = np.append(scales > 0, True)
    masses = values[columns[:-1]] * scales
    masses *= values[:-1].sum() / masses.sum()

    # Each column that a candidate has is replaced by the nearest combination of the kept ones.
    is_baseline = others == dictionary.baseline
    across = loss.across(columns[kept], others) + stiffness * np.outer(massive[kept], ~is_baseline)
    across[-1], across[:-1, is_baseline] = gram[-1, -1] * is_baseline, 0.0
    factor = qp.cholesky(gram[np.ix_(kept, kept)])
    carry = qp.backward(factor, qp.forward(factor, across))
    covariance = carry @ _covariance(choice, loss, others, gradient_covariance) @ carry.T
    return Reduced(columns[kept], np.append(masses, values[-1])[kept], covariance)


def fewest(gram: Floats) -> Floats:
    """Return non-negative scales, few of them above zero, whose sum of parts is near that of all the parts.

    This is non-negative orthogonal matching pursuit.
    """
    linear, sizes = gram.sum(axis=1), np.sqrt(gram.diagonal())
    scales, chosen = np.zeros(len(gram)), np.zeros(len(gram), bool)
    while not chosen.all():
        slope = linear - gram @ scales
        if chosen.any() and slope @ (1 - scales) / 2 < TOLERANCE:
            return scales
        chosen[np.where(chosen, -np.inf, slope / sizes).argmax()] = True
        scales[chosen] = qp.non_negative(gram[np.ix_(chosen, chosen)], linear[chosen])
    return np.ones(len(gram))


def _covariance(choice: Choice, loss: KernelLoss, columns: Indices, gradient_covariance: Floats | None) -> Floats:
    """The sampling covariance within each candidate, plus the spread between them (Buckland and others, 1997)."""
    gram, massive, rows = loss.gram(columns), columns != loss.dictionary.baseline, loss.dictionary.columns[columns]
    spread = None if gradient_covariance is None else rows @ gradient_covariance @ rows.T
    # Whatever the data say, the mass lies between 0 and the bound: the precision of a uniform distribution.
    gram += 12 / loss.bound**2 * np.outer(massive, massive)
    total, points = np.zeros_like(gram), np.zeros((len(choice.weights), len(columns)))
    for candidate, weight, point in zip(choice.candidates, choice.weights, points, strict=True):
        at = np.searchsorted(columns, candidate.columns)
        np.add.at(point, at, candidate.values)
        at = np.unique(at)
        within = qp.inverse(gram[at[:, None], at])
        total[at[:, None], at] += weight * (within if spread is None else within @ spread[at[:, None], at] @ within)
    points -= choice.weights @ points
    return total + (points.T * choice.weights) @ points
