"""Quick fits of one channel, good enough to guide the expansion and to place the ladder."""

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats
from streamhawk.core.cone import grid_rows
from streamhawk.core.links import Dictionary, Loss
from streamhawk.core.selection import PRIOR

# The log-likelihood that an exponential must gain to be tried, and a delayed peak.
_PLAIN, _PEAK = 0.3, 2.0
_ADDED, _ROUNDS = 16, 12


def sketch(loss: Loss, dictionary: Dictionary) -> Floats:
    """Return a row of masses and baseline, by non-negative least squares on a growing set of densities.

    They are the Erlang densities at the ladder's own rates, from every source at once. Nothing is averaged, and the
    stability bound is left out.
    """
    ladder, (densities, delayed) = dictionary.ladder, dictionary.densities
    sources, count = ladder.channels, len(densities)
    features = dictionary.features + np.arange(sources)[:, None]
    own = loss.hessian[features[:, :, None], features[:, None]]
    diagonal = np.append(np.einsum("sij,ij->si", densities @ own, densities), 0.0) + PRIOR
    diagonal[-1] = loss.hessian[ladder.constant, ladder.constant]
    needed = np.append(np.where(loss.bounds[:, None] > 0, np.where(delayed, _PEAK, _PLAIN), np.inf), np.inf)
    needed[:-1] += np.log(sources)

    def project(rows: Floats) -> Floats:
        return np.hstack([(rows[:, features] @ densities.T).reshape(len(rows), -1), rows[:, [ladder.constant]]])

    linear = project(loss.linear[None])[0]
    chosen, masses = np.array([sources * count]), np.maximum(linear[-1:] / max(diagonal[-1], 1e-300), loss.floor)
    gram = project(loss.hessian[[ladder.constant]])
    for _ in range(_ROUNDS):
        along = quadratic.forward(quadratic.cholesky(gram[:, chosen]), gram)
        precision = np.maximum(diagonal - np.einsum("ij,ij->j", along, along), 1e-9 * diagonal + 1e-300)
        gains = np.maximum(linear - masses @ gram, 0.0) ** 2 / (2 * precision) - needed
        gains[chosen] = 0.0
        # Neighbours gain much the same, so only those that stand out from theirs are added.
        grid = gains[:-1].reshape(sources, count)
        beside = np.pad(grid, ((0, 0), (1, 1)))
        grid[(grid < beside[:, :-2]) | (grid < beside[:, 2:])] = 0.0
        added = np.argsort(-gains)[: _ADDED + 2 * sources]
        if not len(added := added[gains[added] > 0]):
            break
        rows = np.empty((len(added), ladder.size))
        for source in np.unique(added // count):
            mine = added // count == source
            rows[mine] = densities[added[mine] % count] @ loss.hessian[features[source]]
        rows = project(rows)
        rows[np.arange(len(added)), added] = diagonal[added] * (1 + 1e-10)
        chosen, gram = np.append(chosen, added), np.vstack([gram, rows])
        masses = quadratic.non_negative(gram[:, chosen], linear[chosen] - loss.floor * gram[0, chosen])
        masses[0] += loss.floor
        chosen, gram, masses = chosen[masses > 0], gram[masses > 0], masses[masses > 0]
    spread, row = np.zeros(len(linear)), np.zeros(ladder.size)
    spread[chosen] = masses
    row[features], row[ladder.constant] = spread[:-1].reshape(sources, count) @ densities, spread[-1]
    return row


def whole_block(loss: Loss, order: int) -> Floats:
    """Fit a single stream of fixed structure, with the kernel non-negative on a grid."""
    size, grid = order + 1, grid_rows(order)
    rows, limits = np.zeros((len(grid) + 2, size)), np.zeros(len(grid) + 2)
    rows[:-2, :-1], rows[-2, -1], rows[-1, :-1] = grid, 1.0, -1.0
    limits[-2:] = loss.floor, -loss.bounds[0]
    factor = quadratic.cholesky(loss.hessian[:size, :size] + np.diag(np.append(np.full(order, PRIOR), 0.0)))
    row = np.zeros(len(loss.linear))
    row[:size] = quadratic.minimise(factor, loss.linear[:size], rows, limits)[0]
    row[order] = max(row[order], loss.floor)
    return row
