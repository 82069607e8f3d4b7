"""The model that a monitor judges with: the best to be had cheaply from an engine, with no certificate."""

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.engine.history import recall
from streamhawk.core.engine.stream import Engine
from streamhawk.core.fit.pilot import quick_fit
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.threads import one_thread
from streamhawk.core.time.entries import RESUME


def experience(engine: Engine, time: float) -> tuple[Floats, Floats]:
    """Return the effective number of each channel's events behind ``working_model``, and their mean rates."""
    sums, options = engine.learner.sums, engine.options
    if sums is not None:
        counts, squares, duration = sums.moments.counts, sums.moments.squared_weights, sums.moments.duration
    else:
        times, codes = engine.learner.pending.times, engine.learner.pending.codes
        weights = np.exp(options.forgetting * np.minimum(times - time, 0.0))
        counts = np.bincount(codes[codes >= 0], weights[codes >= 0], options.n_channels).astype(np.float64)
        squares = float(weights[codes >= 0] @ weights[codes >= 0])
        spans = np.diff(weights, append=1.0) / options.forgetting if options.forgetting else np.diff(times, append=time)
        duration = float(spans[codes >= RESUME].sum())
    return counts * (counts.sum() / max(squares, TINY)), np.maximum(counts, 0.5) / max(duration, 1 / MAX_MAGNITUDE)


def working_model(engine: Engine, time: float) -> Predictor:
    """Return the model at ``time``, with its history."""
    learner, channels = engine.learner, engine.options.n_channels
    with one_thread():
        if learner.sums is None:
            learner = learner.copy()
            learner.finish(time, engine.clock)
        problem = learner.problem(engine.clock)
        masses, baselines = np.empty((channels, problem.bank.size)), np.empty(channels)
        for channel in range(channels):
            fits = [
                (quick_fit(problem, loss, prune=True), own.penalty, loss) for own, loss in problem.readings(channel)
            ]
            (row, _), _, loss = min(fits, key=lambda fit: fit[0].score + fit[1])
            kernel, routine = row[problem.layout.kernel], row[loss.baseline] * loss.exposure
            # The surrogate is biased by a common factor. The true optimum expects just the events that were seen.
            scale = problem.rates[channel] / (kernel @ problem.integral + routine)
            masses[channel], baselines[channel] = kernel * scale * problem.duration, routine * scale
        return recall(engine, Predictor.of_masses(problem.bank, masses, baselines))
