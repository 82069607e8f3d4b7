"""Quick fits of one channel, with no certificate: the pilot estimate, and the model that a monitor judges with."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import Floats
from streamhawk.core.certify.cone import grid_rows
from streamhawk.core.design.baseline import Baseline
from streamhawk.core.design.laguerre import erlang_masses
from streamhawk.core.fit import prior, stepwise
from streamhawk.core.fit.links import choose_links, join_links
from streamhawk.core.fit.problem import Loss, Problem
from streamhawk.core.fit.selection import kernel_constraints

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
    row = _Stepwise(replace(loss, support=problem.support())).row()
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
        search = _Stepwise(loss).prune()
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

    Nothing is averaged, and the stability bound is left out.
    """

    def __init__(self, loss: Loss) -> None:
        self.support, sources = loss.support, len(loss.bounds)
        features, (starts, levels, _) = loss.features, loss.support.densities
        erlang = erlang_masses(loss.support.bank.orders[0])
        self.loss = stepwise.Terms(
            loss.hessian, loss.linear, features, starts, levels, erlang, int(loss.baseline), float(loss.floor)
        )
        # A density is added if it would pay for a link.
        self.needed = np.where(loss.bounds > 0, loss.support.link_penalty, np.inf)
        self.chosen = stepwise.Chosen.empty(sources, len(starts))
        self.count = stepwise.grow(self.loss, self.needed, self.chosen)

    @cached_property
    def penalties(self) -> Floats:
        """Of each density."""
        extent, rates = self.support.extent, self.support.densities.rates
        return extent.slowness(rates) + extent.lent(rates)

    def prune(self) -> Self:
        self.count = stepwise.prune((self.needed[:, None] + self.penalties).ravel(), self.chosen, self.count)
        return self

    def row(self) -> Floats:
        return stepwise.spell_out(self.loss, self.chosen, self.count)

    def complexity(self) -> float:
        """What the score adds to the loss."""
        if self.count == 1:
            return 0.0
        terms, last = self.chosen.terms[: self.count], np.arange(1, self.count + 1) % self.count
        occam = prior.occam(qp.profile_last(self.chosen.gram[last[:, None], terms[last]]))
        return float(occam + self.penalties[terms[1:] % len(self.penalties)].sum())
