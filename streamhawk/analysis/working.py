"""The model that a monitor judges with: the best to be had cheaply from an engine, with no certificate."""

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import RESUME, Floats
from streamhawk.core.engine import Engine
from streamhawk.core.guide import quick_fit
from streamhawk.core.ladder import Ladder
from streamhawk.core.links import Loss
from streamhawk.core.predictor import Predictor
from streamhawk.core.problem import Problem
from streamhawk.core.recall import recall
from streamhawk.core.selection import PRIOR
from streamhawk.core.threads import one_thread

# A rate must gain 1 in log-likelihood, and this much for each unit of the standard error of its mass, up to a limit.
_TOLL, _MAX_TOLL = 60.0, 8.0


def experience(engine: Engine, time: float) -> tuple[Floats, Floats]:
    """Return the effective number of each channel's events behind ``working_model``, and their mean rates."""
    learned, options = engine.learner.learned, engine.options
    if learned is not None:
        counts, squares, duration = learned.sums.counts, learned.sums.squared_weights, learned.sums.duration
    else:
        times, codes = engine.learner.pending
        weights = np.exp(options.forgetting * np.minimum(times - time, 0.0))
        counts = np.bincount(codes[codes >= 0], weights[codes >= 0], options.n_channels).astype(np.float64)
        squares = float(weights[codes >= 0] @ weights[codes >= 0])
        spans = np.diff(weights, append=1.0) / options.forgetting if options.forgetting else np.diff(times, append=time)
        duration = float(spans[codes >= RESUME].sum())
    return counts * (counts.sum() / max(squares, 1e-300)), np.maximum(counts, 0.5) / max(duration, 1e-100)


def next_refit(engine: Engine, count: int) -> int:
    """The count at which to replace a working model made at ``count``. In the warm-up a fit is dear, later cheap."""
    learned = engine.learner.learned
    if learned is None:
        return count * (2 if engine.options.n_channels < 4 else 3)
    return count + max(round(float(learned.sums.counts.sum()) / 4), min(count, 1024))


def working_model(engine: Engine, time: float) -> Predictor:
    """Return the model at ``time``, with its history."""
    learner, options, tick = engine.learner, engine.options, engine.clock.tick
    with one_thread():
        if (learned := learner.learned) is None:
            learner = learner.copy()
            learned = learner.finish(time, options, tick)
        problem, rows = Problem(options, learned.sums.closed(), learner.pace, tick), learned.guides.copy()
        for channel, row in enumerate(rows):
            loss = problem.loss(channel, *learned.expansion.quadratic(channel))
            # Least squares needs no guide, so it keeps one only to place a ladder.
            if options.beta is not None or not row.any():
                row[:] = quick_fit(problem, channel, loss)
            if options.beta is None:
                row[:] = _prune(row, loss, problem.ladder)
            # The expansion is biased by a common factor. The true optimum expects just the events that were seen.
            if options.loss == "likelihood" and (expected := row @ problem.integral) > 0:
                row *= problem.rates[channel] * problem.duration / expected
        return recall(engine, Predictor.of_rows(problem.ladder, rows))


def _prune(guide: Floats, loss: Loss, ladder: Ladder) -> Floats:
    """Drop the rates of a guide that chance explains, and rescale the rest. Slow ones would pass for excitation."""
    used = np.append(np.flatnonzero(guide[: ladder.constant]), ladder.constant)
    lanes = np.append(ladder.places[1], ladder.offsets[1])[used]
    # A row of unit mass for each rate and source, and the baseline last.
    parts = (np.unique(lanes)[:, None] == lanes) * np.append(guide[used[:-1]], 1.0)
    parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-12 * np.abs(parts).max(axis=1, keepdims=True))
    hessian, linear = parts @ loss.hessian[used[:, None], used] @ parts.T, parts @ loss.linear[used]
    hessian[np.diag_indices(len(parts) - 1)] += PRIOR
    linear, kept = linear - loss.floor * hessian[-1], np.arange(len(parts))
    while True:
        values = quadratic.non_negative(hessian[kept[:, None], kept], linear[kept])
        alive = np.append(values[:-1] > 0, True)
        kept, values = kept[alive], values[alive]
        variances = quadratic.inverse(hessian[kept[:, None], kept]).diagonal()[:-1]
        worth = values[:-1] ** 2 / (2 * variances) / np.minimum(1 + _TOLL * np.sqrt(variances), _MAX_TOLL)
        if worth.min(initial=1.0) >= 1:
            break
        kept = np.delete(kept, worth.argmin())
    row = np.zeros_like(guide)
    row[used] = values @ parts[kept]
    row[ladder.constant] += loss.floor
    return row
