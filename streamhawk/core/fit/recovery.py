"""Decide whether a channel has a recovery, and fit it in turn with the kernel."""

from dataclasses import replace

import numpy as np

from streamhawk.core.arrays import TINY
from streamhawk.core.design.baseline import Baseline
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.fit.pilot import Pilot, quick_fit
from streamhawk.core.fit.problem import Loss, Problem, Record

# The turns of the kernel and of the recovery. They stop once the score falls by less than _PROGRESS.
_TURNS, _PROGRESS = 4, 1.0


def choose_recovery(problem: Problem, channel: int, record: Record, baseline: Baseline) -> Ages:
    """Return the channel's ages with the best factors, or with none.

    A slow recovery and a heavy kernel can pass for one another. So the search starts from no kernel at all, and ends at
    the reading with the least excitation that fits.
    """
    best = replace(record.ages, factors=None)
    plain = problem.loss(channel, record._replace(ages=best), baseline)
    row, lowest = 1.0 * (np.arange(len(plain.linear)) == plain.baseline), np.inf
    for _ in range(_TURNS):
        if (found := best.fit(row, problem.information)) is None:
            return replace(best, factors=None)
        best = replace(best, factors=found.factors)
        row, score = _stable_fit(problem, problem.loss(channel, record._replace(ages=best), baseline))
        lowest, progress = score + found.score, lowest - score - found.score
        if progress < _PROGRESS:
            break
    return best if lowest < _stable_fit(problem, plain).score else replace(best, factors=None)


def _stable_fit(problem: Problem, loss: Loss) -> Pilot:
    """A quick fit, with its kernels scaled down to the stability bound if they pass it."""
    (row, score), kernel = quick_fit(problem, loss), problem.layout.kernel
    if (load := float(row[kernel] @ (1 / np.maximum(loss.bounds, TINY))[problem.bank.sources])) <= 1:
        return Pilot(row, score)
    stable, last = row / load, loss.baseline
    stable[last] += (loss.linear[last] - loss.hessian[last] @ stable) / loss.hessian[last, last]
    return Pilot(stable, score + loss.value(stable) - loss.value(row))
