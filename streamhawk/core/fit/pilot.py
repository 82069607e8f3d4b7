"""Quick fits of one channel, with no certificate: the pilot estimate, and the model that a monitor judges with."""

from typing import NamedTuple

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.certify.cone import grid_rows
from streamhawk.core.fit import prior
from streamhawk.core.fit.links import choose_links, join_links
from streamhawk.core.fit.problem import Loss, Problem
from streamhawk.core.fit.selection import kernel_constraints

# The effort of the search: its rounds, and the densities that each may add beyond two for every source.
_ROUNDS, _ADDED = 12, 16


class Pilot(NamedTuple):
    row: Floats  # the masses and the baseline's weight
    score: float


def quick_fit(problem: Problem, loss: Loss, prune: bool) -> Pilot:
    """Fit in the quickest way that suits the options. At one given rate, densities alone would be too stiff.

    An expansion point has only to follow the events. A model that is to be read needs ``prune``, which drops what the
    evidence does not support.
    """
    if problem.options.beta is None:
        return _Stepwise(loss, problem.duration).run(prune)
    if problem.is_given:
        return _given_structure(loss)
    reading = join_links(loss, choose_links(loss))
    return Pilot(reading.row, reading.score)


def _given_structure(loss: Loss) -> Pilot:
    """Fit a single stream's one component, non-negative on a grid."""
    order, row = loss.support.bank.size, np.zeros(len(loss.linear))
    columns = np.append(np.arange(order), loss.baseline)
    hessian = loss.hessian[columns[:, None], columns] + np.diag(np.append(np.full(order, prior.RIDGE), 0.0))
    constraints = kernel_constraints([grid_rows(order)], loss.bounds[0], loss.floor)
    row[columns] = qp.minimise(hessian, loss.linear[columns], constraints)[0]
    row[loss.baseline] = max(row[loss.baseline], loss.floor)
    return Pilot(row, loss.value(row))


class _Stepwise:
    """Greedy non-negative least squares on the Erlang densities at the bank's own poles, from every source at once.

    A density is added if it would pay for a link. Nothing is averaged, and the stability bound is left out. Densities
    are numbered by source, and the baseline follows them.
    """

    def __init__(self, loss: Loss, duration: float) -> None:
        self.loss, (self.densities, rates) = loss, loss.support.densities
        self.sources, self.count = len(loss.bounds), len(rates)
        self.features = loss.support.features + np.arange(self.sources)[:, None]
        own = loss.hessian[self.features[:, :, None], self.features[:, None]]
        diagonal = np.einsum("sij,ij->si", self.densities @ own, self.densities) + prior.RIDGE
        self.diagonal = np.append(diagonal, loss.hessian[loss.baseline, loss.baseline])
        self.needed = np.append(
            np.repeat(np.where(loss.bounds > 0, prior.link_penalty(self.sources), np.inf), self.count), 0
        )
        self.penalties = np.append(np.tile(prior.rate_penalty(rates * duration), self.sources), 0.0)
        # The densities chosen, after the baseline; their rows of the Hessian; and their masses, above the floor.
        self.chosen, self.gram = np.array([self.sources * self.count]), self._project(loss.hessian[[loss.baseline]])
        self.linear = self._project(loss.linear[None])[0] - loss.floor * self.gram[0]
        self.masses = np.maximum(self.linear[-1:] / max(self.diagonal[-1], TINY), 0.0)

    def _project(self, rows: Floats) -> Floats:
        projected = (rows[:, self.features] @ self.densities.T).reshape(len(rows), -1)
        return np.hstack([projected, rows[:, [self.loss.baseline]]])

    def _refit(self, kept: np.ndarray | slice) -> None:
        chosen, gram = self.chosen[kept], self.gram[kept]
        masses = qp.non_negative(gram[:, chosen], self.linear[chosen])
        alive = np.append(True, masses[1:] > 0)
        self.chosen, self.gram, self.masses = chosen[alive], gram[alive], masses[alive]

    def _promising(self) -> Indices:
        along = qp.forward(qp.cholesky(self.gram[:, self.chosen]), self.gram)
        precision = np.maximum(self.diagonal - np.einsum("ij,ij->j", along, along), qp.ROUNDING * self.diagonal + TINY)
        gains = np.maximum(self.linear - self.masses @ self.gram, 0.0) ** 2 / (2 * precision)
        gains -= self.needed
        gains[self.chosen] = 0.0
        # Neighbours gain much the same, so only those that stand out from theirs are added.
        grid = gains[:-1].reshape(self.sources, self.count)
        beside = np.pad(grid, ((0, 0), (1, 1)))
        grid[(grid < beside[:, :-2]) | (grid < beside[:, 2:])] = 0.0
        best = np.argsort(-gains)[: _ADDED + 2 * self.sources]
        return best[gains[best] > 0]

    def _add(self, added: Indices) -> None:
        rows, (sources, kinds) = np.empty((len(added), len(self.loss.linear))), np.divmod(added, self.count)
        for source in np.unique(sources):
            rows[sources == source] = (
                self.densities[kinds[sources == source]] @ self.loss.hessian[self.features[source]]
            )
        rows = self._project(rows)
        rows[np.arange(len(added)), added] = self.diagonal[added] * (1 + qp.ROUNDING)
        self.chosen, self.gram = np.append(self.chosen, added), np.vstack([self.gram, rows])
        self._refit(slice(None))

    def _drop_one(self) -> bool:
        precisions = 1 / qp.inverse(self.gram[:, self.chosen]).diagonal()[1:]
        costs = (self.penalties + self.needed)[self.chosen[1:]] + prior.occam_of_one(precisions)
        worth = self.masses[1:] ** 2 * precisions / 2 - costs
        if worth.min(initial=0.0) < 0:
            self._refit(np.arange(len(self.chosen)) != 1 + worth.argmin())
        return bool(worth.min(initial=0.0) < 0)

    def run(self, prune: bool) -> Pilot:
        for _ in range(_ROUNDS):
            if not len(added := self._promising()):
                break
            self._add(added)
        while prune and self._drop_one():
            pass
        masses, row = np.zeros(len(self.linear)), np.zeros(len(self.loss.linear))
        masses[self.chosen] = self.masses
        row[self.features] = masses[:-1].reshape(self.sources, self.count) @ self.densities
        row[self.loss.baseline] = masses[-1] + self.loss.floor
        last = np.roll(np.arange(len(self.chosen)), -1)
        occam = prior.occam(qp.profile_last(self.gram[last[:, None], self.chosen[last]]))
        return Pilot(row, self.loss.value(row) + float(occam + self.penalties[self.chosen].sum()))
