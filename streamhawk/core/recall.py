"""Give a model the history that a stream has had, so that it can predict from the present."""

import copy

import numpy as np

from streamhawk.core.arrays import ENTER, LEAVE, RESUME, Floats
from streamhawk.core.engine import Engine
from streamhawk.core.predictor import Predictor
from streamhawk.core.problem import Problem
from streamhawk.core.threads import one_thread


def recall(engine: Engine, predictor: Predictor) -> Predictor:
    """Bring a new predictor up to the last entry that the learner was fed."""
    learner = engine.learner
    if learner.learned is not None:
        sums = learner.learned.sums
        predictor.adopt(sums.ladder, sums.state, sums.now, max(learner.span, 1e-100))
    times, codes = learner.pending
    own = (np.cumsum(codes == ENTER) == np.cumsum(codes == LEAVE)) & (codes != LEAVE)
    predictor.run(times[own], codes[own])
    return predictor


def catch_up(engine: Engine, predictor: Predictor) -> Predictor:
    """Run a predictor on over the events that the clock still holds."""
    predictor.run(*copy.copy(engine.clock).flush(engine.options, engine.noise))
    return predictor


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
        return 2 * count
    return count + max(round(float(learned.sums.counts.sum()) / 4), min(count, 1024))


def working_model(engine: Engine, time: float) -> Predictor:
    """Return the best model to be had cheaply at ``time``, with its history. It has no certificate."""
    learner, options, tick = engine.learner, engine.options, engine.clock.tick
    learned = learner.learned
    if learned is None or not learned.guides.any():
        twin = learner.copy()
        learned = twin.finish(time, options, tick)
        if not learned.guides.any():
            problem = Problem(options, learned.sums, twin.pace, tick)
            with one_thread():
                for channel, row in enumerate(learned.guides):
                    row[:] = problem.fit(channel, problem.loss(channel, *learned.expansion.quadratic(channel)))[0]
    return recall(engine, Predictor.of_rows(learned.sums.ladder, learned.guides))
