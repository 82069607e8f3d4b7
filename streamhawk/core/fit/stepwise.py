"""The loops of greedy non-negative least squares over Erlang densities.

A *term* is one density of one source. Terms are numbered by source, and the baseline follows them.
"""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.fit.prior import MASS, RIDGE
from streamhawk.core.qp import ROUNDING, ZERO, active_set, factorise

# The effort of the search: its rounds, and the terms that each may add beyond two for every source.
_ROUNDS, _ADDED = 12, 16


class Terms(NamedTuple):
    """A loss, and how its terms are made of its columns."""

    hessian: Floats
    linear: Floats
    features: Indices  # the columns of each source, pole by pole
    starts: Indices  # where each density begins among those
    levels: Indices  # the power of the lag in each, which is its row of ``erlang``
    erlang: Floats
    baseline: int  # its column
    floor: float  # of its weight


class Chosen(NamedTuple):
    """The baseline, and then the terms in use. There is room for more than those."""

    terms: Indices
    masses: Floats  # the baseline's is above its floor
    gram: Floats  # their rows of the terms' Hessian
    linear: Floats  # of every term

    @classmethod
    def empty(cls, sources: int, densities: int) -> "Chosen":
        size = sources * densities + 1
        room = min(size, 1 + _ROUNDS * (_ADDED + 2 * sources))
        return cls(np.empty(room, np.int64), np.empty(room), np.empty((room, size)), np.empty(size))


@compiled
def _project(loss: Terms, row: Floats, out: Floats) -> None:
    """Turn a row over the loss's columns into one over the terms."""
    features, starts, levels, erlang = loss.features, loss.starts, loss.levels, loss.erlang
    for source in range(len(features)):
        for kind in range(len(starts)):
            value = 0.0
            for k in range(levels[kind] + 1):
                value += erlang[levels[kind], k] * row[features[source, starts[kind] + k]]
            out[source * len(starts) + kind] = value
    out[-1] = row[loss.baseline]


@compiled
def _block(chosen: Chosen, count: int) -> Floats:
    """The Hessian of the first ``count`` chosen terms."""
    block = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            block[i, j] = chosen.gram[i, chosen.terms[j]]
    return block


@compiled
def _refit(chosen: Chosen, count: int, barred: int) -> int:
    """Fit the masses without the term at the place ``barred``, drop those that are zero, and return the new count."""
    terms, masses, gram, linear = chosen
    own, kept = np.empty(count), 1
    for i in range(count):
        own[i] = -np.inf if i == barred else linear[terms[i]]
        masses[i] *= i != barred
    active_set(_block(chosen, count), own, masses)
    for i in range(1, count):
        if masses[i] > 0:
            terms[kept], masses[kept] = terms[i], masses[i]
            for j in range(len(linear) if kept < i else 0):
                gram[kept, j] = gram[i, j]
            kept += 1
    return kept


@compiled
def _whitened(chosen: Chosen, count: int, right: Floats) -> Floats:
    """The squared length of each column of ``L⁻¹ right``, where ``LLᵀ`` is the Hessian of the chosen terms."""
    factor, size = np.empty((count, count)), right.shape[1]
    factorise(_block(chosen, count), np.arange(count), ZERO, count, 0.0, factor)
    along, squares = np.empty((count, size)), np.zeros(size)
    for i in range(count):
        row = along[i]
        for j in range(size):
            row[j] = right[i, j]
        for k in range(i):
            share, earlier = factor[i, k], along[k]
            for j in range(size):
                row[j] -= share * earlier[j]
        for j in range(size):
            row[j] /= factor[i, i]
            squares[j] += row[j] ** 2
    return squares


@compiled
def grow(loss: Terms, needed: Floats, chosen: Chosen) -> int:
    """Fill ``chosen``, and return its count. A term is added if it would gain what is ``needed`` of its source."""
    hessian, _, features, starts, levels, erlang, baseline, floor = loss
    (terms, masses, gram, linear), kinds = chosen, len(starts)
    size, count = len(linear) - 1, ZERO + 1
    diagonal, gains, peaks, row = np.empty(size), np.empty(size + 1), np.empty(size), np.empty(len(hessian))
    _project(loss, hessian[baseline], gram[0])
    _project(loss, loss.linear, linear)
    for term in range(size + 1):
        linear[term] -= floor * gram[0, term]
    terms[0], masses[0] = size, max(linear[size] / max(gram[0, size], TINY), 0.0)
    for term in range(size):
        columns, level, value = features[term // kinds, starts[term % kinds] :], levels[term % kinds], RIDGE
        for k in range(level + 1):
            for m in range(level + 1):
                value += erlang[level, k] * erlang[level, m] * hessian[columns[k], columns[m]]
        diagonal[term] = value
    for _ in range(_ROUNDS):
        known, before = _whitened(chosen, count, gram), count
        for term in range(size):
            slope = linear[term]
            for i in range(count):
                slope -= masses[i] * gram[i, term]
            precision = max(diagonal[term] - known[term], ROUNDING * diagonal[term] + TINY)
            gains[term] = max(slope, 0.0) ** 2 / (2 * precision) - needed[term // kinds]
        for i in range(count):
            gains[terms[i]] = 0.0
        # Neighbours gain much the same, so only those that stand out from theirs are added.
        for term in range(size):
            is_below = term % kinds > 0 and gains[term] < gains[term - 1]
            is_below |= (term + 1) % kinds > 0 and gains[term] < gains[term + 1]
            peaks[term] = 0.0 if is_below else gains[term]
        for _ in range(_ADDED + 2 * len(features)):
            best, most = -1, 0.0
            for term in range(size):
                if peaks[term] > most:
                    best, most = term, peaks[term]
            if best < 0:
                break
            columns, level = features[best // kinds, starts[best % kinds] :], levels[best % kinds]
            for j in range(len(row)):
                row[j] = 0.0
            for k in range(level + 1):
                share, own = erlang[level, k], hessian[columns[k]]
                for j in range(len(row)):
                    row[j] += share * own[j]
            _project(loss, row, gram[count])
            gram[count, best] = diagonal[best] * (1 + ROUNDING)
            terms[count], masses[count], peaks[best], count = best, 0.0, 0.0, count + 1
        if count == before:
            break
        count = _refit(chosen, count, ZERO - 1)
    return count


@compiled
def prune(costs: Floats, chosen: Chosen, count: int) -> int:
    """Drop the term that is worth least, while that lowers the score. ``costs`` are before Occam's factor."""
    while count > 1:
        unit = np.zeros((count, count))
        for i in range(count):
            unit[i, i] = 1.0
        variances, worst, least = _whitened(chosen, count, unit), ZERO, 0.0
        for i in range(1, count):
            worth = (chosen.masses[i] ** 2 / variances[i] - np.log1p(MASS**2 / variances[i])) / 2
            if worth - costs[chosen.terms[i]] < least:
                worst, least = i, worth - costs[chosen.terms[i]]
        if not worst:
            break
        count = _refit(chosen, count, worst)
    return count


@compiled
def spell_out(loss: Terms, chosen: Chosen, count: int) -> Floats:
    """Return the weights of the loss's own columns."""
    row, kinds = np.zeros(len(loss.linear)), len(loss.starts)
    row[loss.baseline] = chosen.masses[0] + loss.floor
    for i in range(1, count):
        source, kind = divmod(chosen.terms[i], kinds)
        for k in range(loss.levels[kind] + 1):
            row[loss.features[source, loss.starts[kind] + k]] += chosen.masses[i] * loss.erlang[loss.levels[kind], k]
    return row
