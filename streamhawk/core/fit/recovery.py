"""Fit a channel's recovery in turn with its kernel, and decide whether it has one.

A slow recovery and a heavy kernel can pass for one another. So the turns start from no kernel at all, and end at the
reading with the least excitation that fits.
"""

from dataclasses import replace

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.baseline import Baseline
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.fit.pilot import Pilot, quick_fit
from streamhawk.core.fit.problem import Loss, Problem, Record


def choose_recovery(problem: Problem, channel: int, record: Record, baseline: Baseline, row: Floats | None) -> Ages:
    """Return the channel's ages with the best factors for the intensity with these weights, or for no kernel."""
    if row is None:
        row = 1.0 * (np.arange(problem.layout.width) == problem.layout.column(type(baseline)))
    else:
        row = _stable(problem, problem.loss(channel, record, baseline), row)
    found = record.ages.fit(row, problem.information)
    return replace(record.ages, factors=found and found.factors, score=found.score if found else 0.0)


def pays(problem: Problem, channel: int, record: Record, baseline: Baseline, fit: Pilot) -> bool:
    """Whether the recovery, with its quick ``fit``, does better than a kernel alone."""
    plain = problem.loss(channel, record._replace(ages=replace(record.ages, factors=None)), baseline)
    return fit.score + record.ages.score < quick_fit(problem, plain).score


def _stable(problem: Problem, loss: Loss, row: Floats) -> Floats:
    """A quick fit leaves out the stability bound. Scale each pole's part of it anew, within that bound."""
    bank, kernel = problem.bank, problem.layout.kernel
    loads = problem.layout.row(1 / np.maximum(loss.bounds, TINY**0.5)[bank.sources], 0.0)
    if row @ loads <= 1:
        return row
    lanes = bank.places[1]
    parts = np.array(
        [*(problem.layout.row(row[kernel] * (lanes == lane), 0.0) for lane in np.unique(lanes[row[kernel] != 0]))]
    )
    parts = np.vstack([parts, np.arange(len(row)) == loss.baseline])
    limits = np.append(np.zeros(len(parts) - 1), [loss.floor, -1.0])
    constraints = qp.Constraints(np.vstack([np.eye(len(parts)), -parts @ loads]), limits)
    return qp.minimise(parts @ loss.hessian @ parts.T, parts @ loss.linear, constraints)[0] @ parts
