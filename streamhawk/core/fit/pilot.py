"""Quick fits of one channel, with no certificate: the pilot estimate, and the model that a monitor judges with."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.certify.cone import grid_rows
from streamhawk.core.design.baseline import Baseline
from streamhawk.core.fit import prior
from streamhawk.core.fit.links import choose_links, join_links
from streamhawk.core.fit.problem import Loss, Problem
from streamhawk.core.fit.selection import kernel_constraints

# The effort of the search: its rounds, and the densities that each may add beyond two for every source.
_ROUNDS, _ADDED = 12, 16
#: Two readings differ if the shares of the events that they take for triggered are this far apart.
APART = 0.03
# Occam's window, and how far a quick fit's score can be from that of the full search.
_QUICK_WINDOW = 5 * prior.WINDOW


class Pilot(NamedTuple):
    row: Floats  # the masses and the baseline's weight
    score: float


class QuickReading(NamedTuple):
    """A channel's quick fit beside one kind of baseline."""

    baseline: Baseline
    loss: Loss
    row: Floats
    score: float


def best_predictor(problem: Problem, loss: Loss) -> Floats:
    """Return weights that follow the events closely, at any rate that the data support, whatever its evidence."""
    row = _Stepwise(replace(loss, support=problem.support()), problem.duration).grow().row()
    if len(columns := problem.layout.baselines) == 1:
        return row
    # The other kinds of baseline may take a share, while the kernel keeps its shape.
    parts = np.zeros((len(columns) + 1, len(row)))
    parts[np.arange(len(columns)), columns], parts[-1, problem.layout.kernel] = 1.0, row[problem.layout.kernel]
    # A part has no curvature if it is empty, or if no time has been observed.
    if len(used := parts[(parts @ loss.hessian * parts).sum(axis=1) > 0]):
        row = qp.non_negative(used @ loss.hessian @ used.T, used @ loss.linear) @ used
    row[loss.baseline] = max(row[loss.baseline], loss.floor)
    return row


def quick_fit(problem: Problem, loss: Loss) -> Pilot:
    """Fit what the evidence supports, in the quickest way. At one given rate, densities alone would be too stiff."""
    if problem.options.beta is None:
        search = _Stepwise(loss, problem.duration).grow().prune()
        return Pilot(row := search.row(), loss.value(row) + search.complexity())
    if problem.is_given:
        return _given_structure(loss)
    reading = join_links(loss, choose_links(loss))
    return Pilot(reading.row, reading.score)


def plausible_readings(problem: Problem, channel: int, readings: list[tuple[Baseline, Loss]]) -> list[QuickReading]:
    """Fit each of a channel's readings quickly. Returns the best, then those that a full search might yet prefer."""
    fits = [(quick_fit(problem, loss), baseline, loss) for baseline, loss in readings]
    scored = (QuickReading(baseline, loss, fit.row, fit.score + baseline.penalty) for fit, baseline, loss in fits)
    best, *others = sorted(scored, key=lambda reading: reading.score)

    def is_open(other: QuickReading) -> bool:
        # With the same kernel, quick fits err alike, and their order is sure.
        apart = abs(((other.row - best.row) * best.loss.integrals)[problem.layout.kernel].sum())
        return bool(apart > APART * problem.counts[channel] and other.score < best.score + _QUICK_WINDOW)

    return [best, *filter(is_open, others)]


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

    Nothing is averaged, and the stability bound is left out. The densities are numbered by source, and the baseline
    follows them.
    """

    def __init__(self, loss: Loss, duration: float) -> None:
        self.loss, (self.densities, rates) = loss, loss.support.densities
        self.sources, self.count = len(loss.bounds), len(rates)
        self.features, self.size = loss.support.features + np.arange(self.sources)[:, None], self.sources * self.count
        own = loss.hessian[self.features[:, :, None], self.features[:, None]]
        diagonal = np.einsum("sij,ij->si", self.densities @ own, self.densities) + prior.RIDGE
        self.diagonal = np.append(diagonal, loss.hessian[loss.baseline, loss.baseline])
        # A density is added if it would pay for a link.
        needed = np.where(loss.bounds > 0, prior.link_penalty(self.sources), np.inf)
        self.needed = np.append(np.repeat(needed, self.count), 0.0)
        penalties = prior.rate_penalty(rates * duration, loss.support.slope_error)
        self.penalties = np.append(np.tile(penalties, self.sources), 0.0)
        # The densities chosen, after the baseline; their rows of the Hessian; and their masses, above the floor.
        self.chosen, self.gram = np.array([self.size]), self._project(loss.hessian[[loss.baseline]])
        self.linear = self._project(loss.linear[None])[0] - loss.floor * self.gram[0]
        self.masses = np.maximum(self.linear[self.chosen] / max(self.diagonal[self.size], TINY), 0.0)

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
        gains = np.maximum(self.linear - self.masses @ self.gram, 0.0) ** 2 / (2 * precision) - self.needed
        gains[self.chosen] = 0.0
        # Neighbours gain much the same, so only those that stand out from theirs are added.
        grid = gains[: self.size].reshape(self.sources, self.count)
        falls, rises = grid[:, 1:] < grid[:, :-1], grid[:, :-1] < grid[:, 1:]
        grid[:, 1:][falls] = grid[:, :-1][rises] = 0.0
        best = np.argsort(-gains)[: _ADDED + 2 * self.sources]
        return best[gains[best] > 0]

    def _add(self, added: Indices) -> None:
        rows, hessian = np.empty((len(added), len(self.loss.linear))), self.loss.hessian
        sources, kinds = np.divmod(added, self.count)
        for source in set(sources.tolist()):
            rows[sources == source] = self.densities[kinds[sources == source]] @ hessian[self.features[source]]
        rows = self._project(rows)
        rows[np.arange(len(added)), added] = self.diagonal[added] * (1 + qp.ROUNDING)
        self.chosen, self.gram = np.append(self.chosen, added), np.vstack([self.gram, rows])
        self._refit(slice(None))

    def grow(self) -> Self:
        for _ in range(_ROUNDS):
            if not len(added := self._promising()):
                break
            self._add(added)
        return self

    def prune(self) -> Self:
        """Drop the density that is worth least, while that lowers the score."""
        while len(self.chosen) > 1:
            precisions = 1 / qp.inverse(self.gram[:, self.chosen]).diagonal()[1:]
            costs = (self.penalties + self.needed)[self.chosen[1:]] + prior.occam_of_one(precisions)
            if (worth := self.masses[1:] ** 2 * precisions / 2 - costs).min() >= 0:
                break
            self._refit(np.arange(len(self.chosen)) != 1 + worth.argmin())
        return self

    def row(self) -> Floats:
        masses, row = np.zeros(len(self.linear)), np.zeros(len(self.loss.linear))
        masses[self.chosen] = self.masses
        row[self.features] = masses[: self.size].reshape(self.sources, self.count) @ self.densities
        row[self.loss.baseline] = masses[-1] + self.loss.floor
        return row

    def complexity(self) -> float:
        """What the score adds to the loss."""
        last = np.roll(np.arange(len(self.chosen)), -1)
        occam = prior.occam(qp.profile_last(self.gram[last[:, None], self.chosen[last]]))
        return float(occam + self.penalties[self.chosen].sum())
