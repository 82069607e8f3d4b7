"""Keep the guide close to the best model, by iterating on a batch of events before it is let go."""

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.expansion import Expansion, Guard, Part
from streamhawk.core.ladder import Ladder
from streamhawk.core.links import Loss
from streamhawk.core.problem import Problem
from streamhawk.core.sketch import sketch, whole_block
from streamhawk.core.sums import Rows

_MAX_ROUNDS = 8
# The mean squared relative change in λ̂ below which one more round would not matter.
_SETTLED = 0.004


def surprise(ladder: Ladder, rows: Rows, guide: Floats, guard: Guard, channel: int, part: Part) -> float:
    """How badly the guide missed this batch, in events. A sound guide stays under 6.

    Under a true guide each ``Σ ξ/λ̂`` is near ``∫ξ dt``, and the events are about as many as it expected.
    """
    lanes, slopes, count = int(ladder.offsets[1]), part.slopes[0], rows.counts[channel]
    unforeseen = (guard.masses[:lanes] * (part.slopes[2, :lanes] - 2 * guard.exposure[:lanes])).max()
    steady = guard.baselines[channel] * (slopes[ladder.constant] - 2 * rows.duration)
    return float(max(unforeseen, steady, (guard.expected(guide) - 3 * count) / 16))


def first_guess(problem: Problem, rows: Rows, channel: int) -> Floats:
    """Fit plain exponentials to the batch alone by expectation-maximisation, which cannot overshoot."""
    ladder, picks = problem.ladder, rows.picks[channel]
    rungs = problem.dictionary.rungs
    lanes = (rungs[:, None] * ladder.channels + np.arange(ladder.channels)).ravel()
    lanes = lanes[rows.counts[lanes % ladder.channels] > 0]
    features = np.append(lanes, ladder.constant)
    values, weights = rows.values[picks[:, None], features], rows.weights[picks]
    exposure = np.append(rows.counts[lanes % ladder.channels], max(rows.duration, 1e-100))
    masses = np.append(np.full(len(lanes), 0.5 / max(len(lanes), 1)), 0.5) * max(rows.counts[channel], 1e-9) / exposure
    for _ in range(20):
        masses *= (weights / np.maximum(values @ masses, 1e-200)) @ values / exposure
    guide = np.zeros(ladder.size)
    guide[features] = masses
    return guide


def quick_fit(problem: Problem, channel: int, loss: Loss) -> Floats:
    """Return a row with no certificate. At a single rate a sketch would be too stiff, since it only adds up."""
    if problem.options.beta is None:
        return sketch(loss, problem.dictionary)
    if problem.dictionary.forced:
        return whole_block(loss, problem.ladder.constant)
    return problem.fit(channel, loss)[0]


def study(
    problem: Problem, expansion: Expansion, rows: Rows, guard: Guard, channel: int, guide: Floats
) -> tuple[Floats, Part]:
    """Newton's method on the batch's true likelihood plus the quadratic of the past. Changes nothing."""
    count = problem.counts[channel] - rows.counts[channel]
    part = expansion.weigh(channel, rows, guide, guard, count)
    for _ in range(_MAX_ROUNDS):
        loss = problem.loss(channel, *expansion.quadratic(channel, part, rows.fade))
        proposal, before = quick_fit(problem, channel, loss), part.intensities
        part = expansion.weigh(channel, rows, proposal, guard, count)
        change = float(np.sum((before / part.intensities - 1) ** 2)) / max(len(before), 1)
        if change > 0.25:
            # A full step can fall far below an intensity, and Newton's method then only doubles it each round.
            proposal = 0.75 * proposal + 0.25 * guide
            part = expansion.weigh(channel, rows, proposal, guard, count)
        guide = proposal
        if change < _SETTLED:
            break
    return guide, part
